import gc
import runpy
import subprocess
import sys
import weakref
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from galerkin.systems import bundled, in_other_units, linear_system, lorenz, random_system
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from lyapdist import (
    FlowModel,
    GalerkinSystem,
    LyapdistError,
    load_model,
    simulate,
    stabilize,
)
from lyapdist.galerkin.basis import basis_of
from lyapdist.galerkin.reduced import rebuild_reduced_model
from lyapdist.methods import get_stabilizer, stabilizer_names

SOLVERS = ["paper", "newton", "max_xi"]


def recomputed_residual(model, result):
    """From X and h alone, by the definitions."""
    modes, h = result.transform, result.center
    size, n = modes.shape
    basis = model.system.energy_preserving().truncate(size)
    q = np.einsum("pqr,pi,qj,rk->ijk", basis.quadratic, modes, modes, modes, optimize=True)
    linear = modes.T @ basis.linear @ modes
    a, f = linear + q @ h + h @ q, modes.T @ basis.constant + linear @ h + q @ h @ h
    rate, radius = np.linalg.norm(basis.linear) / size**0.5, model.pod_eigenvalues[:n].sum() ** 0.5
    return np.hypot(np.linalg.norm(a + a.T) / 2, np.linalg.norm(f) / radius) / rate


@given(
    st.sampled_from(SOLVERS), st.integers(1, 6), st.integers(0, 24), st.sampled_from([0, 0.1, 1.0])
)
def test_the_status_tells_the_truth(name, n, extra, perturbation):
    model = bundled()
    result = stabilize(model, n, n + extra, name, perturbation, seed=extra)
    modes, eigenvalues = result.transform, model.pod_eigenvalues
    residual = recomputed_residual(model, result)
    assert (result.status == "converged") == (residual <= 1e-10)
    assert result.residual == pytest.approx(residual, abs=1e-13)
    assert_allclose(modes.T @ modes, np.eye(n), atol=1e-12)
    captured = eigenvalues[: n + extra] @ modes**2
    assert result.xi == pytest.approx((captured**2).sum() / (eigenvalues[:n] ** 2).sum())
    assert result.energy_ratio == pytest.approx(captured.sum() / eigenvalues[:n].sum())
    assert result.center_ratio**2 == pytest.approx((result.center**2).sum() / eigenvalues[:n].sum())
    assert len(result.history) == result.iterations + 1
    if result.status == "converged":
        centered = result.centered_system
        assert not centered.constant.any() and not (centered.linear + centered.linear.T).any()
    else:
        assert result.message


@pytest.mark.parametrize("name", SOLVERS)
def test_units_do_not_change_x(name):
    plain = stabilize(bundled(), 6, 40, name)
    scaled = stabilize(in_other_units(bundled(), 3e-4, 7e5), 6, 40, name)
    assert plain.status == scaled.status == "converged"
    assert_allclose(scaled.transform, plain.transform, atol=1e-7)
    assert_allclose(scaled.center / 7e5, plain.center, atol=1e-8)


def test_paper_agrees_with_a_plain_port_of_the_appendix():
    port = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "solvers_plain_port.py")
    modes, converged = port["plain_port"](bundled().system.energy_preserving(), 4)
    result = stabilize(bundled(), 4, 40, "paper")
    assert converged and result.status == "converged"
    assert np.linalg.norm(result.transform - modes) < 0.1 * np.linalg.norm(modes - np.eye(40, 4))
    assert stabilize(bundled(), 4, 40, "paper", column_scaling=True).xi < result.xi


def test_max_xi_ends_at_a_constrained_maximum():
    def merit(result):
        moments = result.transform.T * bundled().pod_eigenvalues @ result.transform
        best = (bundled().pod_eigenvalues[:6] ** 2).sum()
        return (moments**2).sum() / best - 3 * result.center_ratio**2

    best = stabilize(bundled(), 6, 40, "max_xi")
    assert best.optimality < 1e-5 and merit(best) == pytest.approx(
        best.xi - 3 * best.center_ratio**2
    )
    for seed in range(10):  # stable neighbours are worse, and only to second order
        neighbour = stabilize(bundled(), 6, 40, "newton", 1e-3, seed, initial=best)
        assert neighbour.status == "converged" and 0 < merit(best) - merit(neighbour) < 1e-4
    assert stabilize(bundled(), 6, 40, "max_xi", mu=300.0).center_ratio < best.center_ratio / 3


def test_max_xi_cut_short_is_stable_and_says_so():
    budget = stabilize(bundled(), 6, 40, "newton").iterations + 1
    result = stabilize(bundled(), 6, 40, "max_xi", max_iterations=budget)
    assert result.status == "converged" and result.iterations == budget
    assert result.optimality > 1e-3 and "could still rise" in result.message


def test_failures_are_statuses():
    assert stabilize(bundled(), 6, 40, max_iterations=2).status == "max_iterations"
    hopeless = stabilize(linear_system(np.diag([1.0, -1, -2, -3, -4])), 2, 5, perturbation=0.1)
    assert hopeless.status == "stalled" and hopeless.iterations < 40
    assert hopeless.inertia_margin == -1 and "inertia" in hopeless.message
    drifting = GalerkinSystem([1, 1], np.zeros((2, 2)), np.zeros((2, 2, 2)))
    assert stabilize(drifting, 2, 2, "paper").status == "no_fixed_point"


@pytest.mark.parametrize("name", ["pod", "skew", "oscillator", *SOLVERS])
@pytest.mark.parametrize("n_basis", [6, 40])
def test_a_result_can_be_rebuilt_exactly(name, n_basis):
    result = stabilize(bundled(), 4, n_basis, name)
    rebuilt = rebuild_reduced_model(bundled(), result.stored_terms(), name != "oscillator")
    for part in ("constant", "linear", "quadratic"):
        assert_array_equal(getattr(rebuilt.system, part), getattr(result.system, part))


def test_baselines():
    pod, skew = stabilize(bundled(), 4, 9, "POD", 0.5), stabilize(bundled(), 4, 40, "skew")
    linear = bundled().system.linear[:4, :4]
    assert pod.status == skew.status == "baseline" and pod.xi == pytest.approx(1)
    assert_array_equal(pod.transform, np.eye(9, 4))
    assert_array_equal(pod.system.linear, linear)
    assert_array_equal(skew.system.linear, (linear - linear.T) / 2)
    assert_allclose(skew.system.quadratic, pod.system.quadratic, atol=1e-7)
    assert skew.inertia_margin == bundled().system.inertia_margin(4) > pod.inertia_margin


def test_the_perturbed_start_depends_only_on_the_seed_and_the_sizes():
    def start(model, name, seed):
        return stabilize(model, 4, 40, name, 0.1, seed, max_iterations=0).transform

    first = start(bundled(), "newton", 1)
    assert_allclose(start(bundled("mixing_layer_re500"), "paper", 1), first, atol=1e-14)
    assert np.abs(start(bundled(), "newton", 2) - first).max() > 0.01
    assert first[4:].std() == pytest.approx(0.1 / 40**0.5, rel=0.2)


@pytest.mark.parametrize("n", [4, 5])
def test_an_earlier_solution_is_continued(n):
    earlier = stabilize(bundled(), n, 30, "newton")
    again = stabilize(bundled(), n, 40, "newton", initial=earlier.transform, tolerance=1e-8)
    assert again.status == "converged" and again.iterations == 0
    assert_allclose(again.center, earlier.center, atol=1e-9)
    assert stabilize(bundled(), n, 40, "max_xi", initial=earlier).xi > earlier.xi


def test_a_fresh_process_gives_the_same_bits_and_starts_light():
    code = """
import sys, lyapdist.methods, lyapdist.simulation.settings
assert not {"numba", "scipy"} & sys.modules.keys()
from galerkin.systems import bundled
print(lyapdist.stabilize(bundled(), 5, 30, "max_xi", 0.1, 3).transform.tobytes().hex())
"""
    tests = Path(__file__).parents[1]
    fresh = subprocess.run([sys.executable, "-c", code], cwd=tests, capture_output=True, text=True)
    stabilize(bundled(), 3, 30)
    here = stabilize(bundled(), 5, 30, "max_xi", 0.1, 3)
    assert fresh.stdout.strip() == here.transform.tobytes().hex(), fresh.stderr


def test_the_callers_blas_threads_change_nothing_and_are_kept():
    model = bundled(size=100)
    with threadpool_limits(1):
        alone = stabilize(model, 10, 100, "paper")
    with threadpool_limits(2):
        before = threadpool_info()
        assert_array_equal(stabilize(model, 10, 100, "paper").transform, alone.transform)
        assert threadpool_info() == before


def test_the_cache_is_bounded_and_lets_go_of_dead_models():
    system = random_system(0, 30)
    first = weakref.ref(basis_of(system, 1))
    assert basis_of(system, 1) is first()
    for size in range(2, 31):
        last = weakref.ref(basis_of(system, size))
    assert first() is None and last() is not None
    del system
    gc.collect()
    assert last() is None


def test_xi_without_pod_eigenvalues():
    system, eigenvalues = bundled().system, bundled().pod_eigenvalues
    bare = stabilize(system, 4, 40)
    assert bare.status == "converged" and np.isnan([bare.xi, bare.energy_ratio]).all()
    from_data = stabilize(replace(bundled(), pod_eigenvalues=None), 4, 40)
    assert from_data.xi == pytest.approx(stabilize(bundled(), 4, 40).xi, rel=1e-3)
    backwards = FlowModel(system, covariance=np.diag(eigenvalues[::-1]))
    ratio = stabilize(backwards, 4, 40, "pod").energy_ratio
    assert ratio == pytest.approx(eigenvalues[-4:].sum() / eigenvalues[:4].sum())


@pytest.mark.filterwarnings("error")
def test_a_large_energy_defect_is_refused_and_an_outflow_is_named():
    def leaky(leak):
        return replace(lorenz(), quadratic=lorenz().quadratic + leak)

    assert 0.01 < stabilize(leaky(0.01), 2, 3, "skew").energy_defect < 0.2
    with pytest.raises(LyapdistError, match=r"outflow.*langevin.*allow_energy_defect"):
        stabilize(leaky(1.0), 2, 3, "skew")
    assert stabilize(leaky(1.0), 2, 3, "skew", allow_energy_defect=True).energy_defect > 0.2


@cache
def wake_with_outflow():
    """Noack's mean-field wake, whose shift mode gets only 0.4 of what the others lose."""
    quadratic = np.zeros((3, 3, 3))
    quadratic[0, 0, 2] = quadratic[0, 2, 0] = quadratic[1, 1, 2] = quadratic[1, 2, 1] = -0.5
    quadratic[2, 0, 0] = quadratic[2, 1, 1] = 0.4
    system = GalerkinSystem(np.zeros(3), [[0.1, -1, 0], [1, 0.1, 0], [0, 0, -1]], quadratic)
    t = np.arange(0, 100, 0.25)
    return FlowModel(system, None, np.c_[np.cos(t) / 2, np.sin(t) / 2, 0.1 + 0 * t], t)


@pytest.mark.parametrize(
    ("name", "error"), [("pod", 1e-6), ("eddy_viscosity", 0.02), ("langevin", 0.1)]
)
def test_an_outflow_neither_stops_nor_bends_these(name, error):
    model = wake_with_outflow()
    result = stabilize(model, 3, 3, name)
    assert result.energy_defect > 0.2 and not result.faults
    assert abs(simulate(result.flow, result).scores["tke_error"]) < error


def test_a_row_gives_q_back_as_given_and_an_older_row_as_it_was_made():
    model = wake_with_outflow()
    terms = stabilize(model, 3, 3, "pod").stored_terms()
    now = rebuild_reduced_model(model, terms, True)
    assert_array_equal(now.system.quadratic, model.system.quadratic)
    older = rebuild_reduced_model(model, terms | {"quadratic_as_given": np.nan}, True)
    assert_allclose(older.system.quadratic, model.system.energy_preserving().quadratic, atol=1e-15)


def test_the_default_is_near_the_mean_and_a_bad_solve_has_faults():
    model = bundled("kolmogorov_re40", 100)
    default = stabilize(model, 10, 100)
    assert default.stabilizer == "max_xi" and default.center_ratio < 0.3 and not default.faults
    assert "far from" in stabilize(model, 10, 100, "newton").faults[0]
    assert "failed" in stabilize(bundled(), 10, 12).faults[0]


def test_only_a_fit_that_needs_whole_pairs_refuses_to_split_one():
    model = load_model("bundled:couette_re500")
    with pytest.raises(LyapdistError, match=r"pair.*9 or 11.*insist"):
        stabilize(model, 10, 10, "langevin")
    assert "pair" in stabilize(model, 10, 10, "langevin", insist=True, tuning_runs=1).faults[-1]
    assert not stabilize(model, 10, 10, "oscillator").faults


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": "cavity.npz"}, "load_model"),
        ({"n_modes": 0}, "n_modes"),
        ({"n_modes": 2.5}, "n_modes"),
        ({"n_basis": 1}, "n_basis"),
        ({"n_basis": 4}, "n_basis"),
        ({"stabilizer": "newtn"}, "Did you mean 'newton'"),
        ({"stabilizer": "dissipative"}, "snapshots"),
        ({"perturbation": -1}, "perturbation"),
        ({"seed": -1}, "seed"),
        ({"tolerence": 1e-8}, "Did you mean 'tolerance'"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_iterations": 1.5}, "max_iterations"),
        ({"stabilizer": "paper", "column_scaling": 2}, "true or false"),
        ({"stabilizer": "pod", "mu": 1}, "no option"),
        ({"initial": np.ones((3, 2))}, "dependent"),
        ({"initial": np.eye(4, 2)}, "rows"),
        ({"simulation": {"duration": 1}}, "SimulationSettings"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(LyapdistError, match=cause):
        stabilize(**{"model": lorenz(), "n_modes": 2, "n_basis": 3} | change)


def test_the_guide_describes_every_built_in_stabilizer():
    guide = (Path(__file__).parents[2] / "docs" / "stabilizers.md").read_text(encoding="utf-8")
    for method in map(get_stabilizer, stabilizer_names()):
        if method.solve.__module__.startswith("lyapdist."):
            assert all(f"`{name}`" in guide for name in (method.name, *method.options))
