import numpy as np
import pytest

from lyapdist.projection import sums


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("m", "s"), [(3, 3), (1, 3), (2, 2), (1, 1)])
def test_pair_sums_are_the_plain_triple_products(m, s, sign):
    random, size, points = np.random.default_rng(0), 25, 500
    tests, first, second = (random.normal(size=(size, *k, points)) for k in ([m], [s], [m, s]))
    total = sums.no_pair_sums(size)
    sums.add_pair_sums(total, tests, first, second, sign)
    plain = np.einsum("imp,jsp,kmsp->ijk", tests, first, second, optimize=True)
    expected = plain + sign * plain.swapaxes(1, 2)
    np.testing.assert_allclose(sums.unpack_pairs(total, sign), expected, atol=1e-10)
