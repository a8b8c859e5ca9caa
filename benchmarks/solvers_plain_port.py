"""The paper's appendix in plain NumPy, finite-difference Jacobian and all: the yardstick."""

import numpy as np
from scipy.optimize import fsolve


def plain_port(system, n, tolerance=1e-10, max_iterations=100):
    """X (N, n) for the N-mode, energy-preserving `system`, and whether it converged."""
    size = system.n_modes
    goal = tolerance * np.linalg.norm(system.linear) / np.sqrt(size)

    def orthonormal(x):
        x = x.reshape(size, n)
        values, vectors = np.linalg.eigh(x.T @ x)
        return x @ (vectors / np.sqrt(values)) @ vectors.T

    def hermitian(x):
        reduced = system.reduce(orthonormal(x))
        center = fsolve(reduced.rhs, np.zeros(n), xtol=1e-13, full_output=True)[0]
        jacobian = reduced.jacobian(center)
        return (jacobian + jacobian.T).ravel() / 2

    def surrogate(x):
        modes = orthonormal(x)
        linear = modes.T @ system.linear @ modes
        return (linear + linear.T).ravel() / 2

    x, damping = np.eye(size, n).ravel(), 1.0
    residual = hermitian(x)
    for _ in range(max_iterations):
        if np.linalg.norm(residual) <= goal:
            return orthonormal(x), True
        base = surrogate(x)
        jacobian = np.array([surrogate(x + 1e-8 * e) - base for e in np.eye(len(x))]).T / 1e-8
        normal = jacobian @ jacobian.T
        while damping < 1e4:
            damped = normal + damping * normal.diagonal().mean() * np.eye(n * n)
            trial = x - jacobian.T @ np.linalg.solve(damped, residual)
            trial_residual = hermitian(trial)
            if np.linalg.norm(trial_residual) < np.linalg.norm(residual):
                x, residual, damping = trial, trial_residual, max(damping / 10, 1e-12)
                break
            damping *= 10
        else:
            break
    return orthonormal(x), False
