import numpy as np
import pytest

from lyapdist.times import MAX_DROPPED, join_runs, split_records, without_overlaps


def test_records_in_the_wrong_order_are_sorted_and_disorder_is_not():
    assert np.array_equal(without_overlaps(np.r_[10.0:20, 0:10]), np.r_[10:20, 0:10])
    assert without_overlaps(np.r_[0.0:20, 0]) is None
    assert without_overlaps(np.arange(40.0) // 2) is None


@pytest.mark.parametrize(("steps", "count"), [((0.1, 0.1, 0.1), 3), ((0.1, 2, 1e-3), 40)])
def test_joined_runs_stay_apart(steps, count):
    runs = [step * np.arange(count) for step in steps]
    joined = join_runs(runs)
    records = [joined[record] for record in split_records(joined, MAX_DROPPED)]
    np.testing.assert_allclose([one - one[0] for one in records], runs, atol=1e-9)
    assert np.array_equal(join_runs([runs[0], runs[0] + 500]), np.r_[runs[0], runs[0] + 500])
