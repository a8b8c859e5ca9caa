import numpy as np
import pytest
from flows.layers import layer_with

from lyapdist.flows.mixing_layer import MixingLayer


def growth_rate(wavenumber):
    """Of a small wave on the inviscid layer, in the units of U = tanh(y)."""
    # Here U = tanh(2y) / 2: lengths are halved and so are speeds, which leaves rates as they are.
    inviscid = layer_with(length=np.pi / wavenumber, aspect=40, fringe_rate=0.0, noise=0.0)
    layer = inviscid(np.inf, 8, 0.1)
    state = layer.state()
    state["psi"][0, :20, 1] += 1e-9
    layer.restore(state)
    amplitudes = []
    for steps in (400, 100):
        layer.advance(steps)
        amplitudes.append(np.linalg.norm(layer.state()["psi"][..., 1]))
    return np.log(amplitudes[1] / amplitudes[0]) / 10


def test_growth_rate_of_the_tanh_layer_peaks_where_theory_says():
    below, peak, above = map(growth_rate, (0.38, 0.445, 0.51))
    assert peak == pytest.approx(0.1897, rel=0.002)
    assert below < peak > above


def test_time_stepping_is_fourth_order():
    def flow_after(steps):
        layer = layer_with(noise=0.3)(100, 128, 8 / steps)
        layer.advance(steps)
        return layer.coordinates()

    changes = np.linalg.norm(np.diff([flow_after(n) for n in (16, 32, 64)], axis=0), axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(4, abs=0.3)


def test_vortices_grow_downstream_and_the_fringe_restores_the_inflow():
    layer = MixingLayer(400, 256, 0.25)
    layer.advance(400)
    y = np.linspace(-12, 12, 97)
    u, v = layer.velocity(layer.coordinates()[None], np.array([0.0, 60, 65, 70]), y)[0]
    np.testing.assert_allclose(u[0], 1 + np.tanh(2 * y) / 2, atol=0.04)
    assert np.abs(v[1:]).max() > 10 * np.abs(v[0]).max()
    np.testing.assert_allclose(v[:, [0, -1]], 0, atol=1e-12)


def test_the_seed_decides_the_noise():
    def flow(seed):
        layer = MixingLayer(100, 64, 0.25, seed)
        layer.advance(20)
        return layer.coordinates()

    np.testing.assert_array_equal(flow(1), flow(1))
    assert not np.allclose(flow(1), flow(2), atol=1e-4)
