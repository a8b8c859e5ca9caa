import numpy as np
import pytest
from galerkin.systems import lorenz
from numpy.testing import assert_allclose

from lyapdist import GalerkinSystem
from lyapdist.methods.stabilizers.paper import newton_root


def solved(system, guess):
    quadratic = (system.quadratic + system.quadratic.swapaxes(1, 2)) / 2
    return newton_root(system.constant, system.linear, quadratic, np.array(guess, float), 0.0)


def test_the_fixed_points_of_lorenz():
    assert_allclose(solved(lorenz(), [5, 5, 20])[0], [72**0.5, 72**0.5, 27], rtol=1e-13)
    assert_allclose(solved(lorenz(), [0.1, 0.1, 0.1])[0], 0, atol=1e-14)


@pytest.mark.parametrize("guess", [0.0, 0.3, 5.0])
def test_without_a_root_the_search_ends_with_what_remains(guess):
    assert 1 <= solved(GalerkinSystem([1.0], [[0.0]], [[[1.0]]]), [guess])[1][0] <= 1 + guess**2
