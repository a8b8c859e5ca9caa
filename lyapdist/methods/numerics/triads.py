"""Correcting Q, without letting it change the energy, until the third moments match the data's.

Near a Gaussian with covariance B and drift A a, whose mean is held at 0, a change δQ moves the
third moments by δT. A acting on each index of δT cancels 2 δQ_iab B_aj B_bk, summed over the three
turns of (i, j, k). Inverting that with a ridge spends the change on the triads near resonance.
"""

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.methods.numerics.closure import GAIN, LEAST_DAMPING, ClosureFit, Evidence
from lyapdist.simulation.samples import Sample

RIDGE = 0.2  # the change in the third moments that a unit δQ must buy, over the rms frequency
_ITERATIONS = 20


def _along_each_axis(tensor: Array, first: Array, second: Array, third: Array) -> Array:
    return second @ np.tensordot(first, tensor, 1) @ third.T


def _turns(tensor: Array) -> Array:
    return tensor + tensor.transpose(1, 2, 0) + tensor.transpose(2, 0, 1)


def _preserving(tensor: Array) -> Array:
    tensor = symmetric_part(tensor)
    return tensor - _turns(tensor) / 3


class TriadResponse:
    """The map from δQ to δT, both flattened, for the drift `linear` (n, n)."""

    def __init__(self, linear: Array, data: Evidence) -> None:
        rates, self._axes = np.linalg.eig(linear)
        self._duals = np.linalg.pinv(self._axes)
        self._data = data
        rates = rates.real.clip(max=-LEAST_DAMPING * data.frequency) + 1j * rates.imag
        self._lifetimes = -1 / (rates[:, None, None] + rates[:, None] + rates)

    def _settled(self, tensor: Array, into: Array, back: Array) -> Array:
        modal = self._lifetimes * _along_each_axis(tensor, into, into, into)
        return np.real(_along_each_axis(modal, back, back, back))

    def forward(self, change: Array) -> Array:
        moments = self._data.moments
        change = _preserving(change.reshape(self._lifetimes.shape))
        forcing = 2 * _turns(moments @ change @ moments)
        return self._settled(forcing, self._duals, self._axes).ravel()

    def backward(self, misfit: Array) -> Array:
        """The transpose of `forward`."""
        moments = self._data.moments
        misfit = misfit.reshape(self._lifetimes.shape)
        forcing = 2 * _turns(self._settled(misfit, self._axes.T, self._duals.T))
        return _preserving(moments @ forcing @ moments).ravel()

    def corrected(self, fit: ClosureFit, galerkin: Array, run: Sample) -> ClosureFit:
        """Step towards the ridge's best Q. C and L make up for what that does on the data."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        data = self._data
        so_far = (fit.system.quadratic - galerkin).ravel()
        wanted = (data.sample.third_moments - run.third_moments).ravel() + self.forward(so_far)
        response = LinearOperator((len(wanted),) * 2, self.forward, self.backward, dtype=float)
        best = lsqr(response, wanted, RIDGE / data.frequency, iter_lim=_ITERATIONS)[0]
        step = GAIN * (best - so_far).reshape(galerkin.shape)
        linear = data.linearised(step, np.zeros(len(step)))
        return fit.changed(-np.tensordot(step, data.moments, 2), -linear, step)
