import numpy as np

from lyapdist.times import without_overlaps


def test_records_in_the_wrong_order_are_sorted_and_disorder_is_not():
    assert np.array_equal(without_overlaps(np.r_[10.0:20, 0:10]), np.r_[10:20, 0:10])
    assert without_overlaps(np.r_[0.0:20, 0]) is None
    assert without_overlaps(np.arange(40.0) // 2) is None
