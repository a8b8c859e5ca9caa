import pytest

import lyapdist as ld
from lyapdist.building.recipes import parse_recipe

TINY = {"flow": "cavity", "reynolds": 1000, "modes": 4, "resolution": 20, "n_snapshots": 30}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TINY | {"flow": "cavty"}, "Did you mean 'cavity'"),
        (TINY | {"mode": 3}, "Did you mean 'modes'"),
        (TINY | {"snapshots": 30}, "n_snapshots"),
        (TINY | {"reynolds": -5}, "reynolds is -5"),
        (TINY | {"reynolds": float("inf")}, "reynolds is inf"),
        (TINY | {"reynolds": 1e7}, "up to 100,000"),
        (TINY | {"modes": 301}, "300"),
        (TINY | {"modes": True}, "a whole number"),
        (TINY | {"modes": 30}, "at most 29"),
        (TINY | {"resolution": 33}, "even"),
        ({"flow": "cavity"}, "Give reynolds"),
        ({"snapshots": "a.nc", "reynolds": 1, "periodic": ["x"]}, "with its period"),
        ({"modes": 3}, "needs flow"),
    ],
)
def test_bad_recipes_get_a_clear_message(table, message):
    with pytest.raises(ld.LyapdistError, match=message):
        parse_recipe(table)
