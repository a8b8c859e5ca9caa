import codecs
import cProfile
import itertools
import pstats
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_helpers import AXES, small_model, write_spec

import lyapdist as ld
from lyapdist.study.spec.expansion import Expansion
from lyapdist.study.spec.grid import Range
from lyapdist.study.spec.loading import QUICKSTART

STUDIES = Path(__file__).parents[2] / "studies"
BUNDLED = {"cavity": "bundled:cavity_re30000"}
CLEAN = """name = "é"
[datasets]
cavity = "bundled:cavity_re30000"
[grid]
n_modes = [4, 10]
basis_ratio = 2
perturbation = [0.0, 0.1, 0.2, 0.3]
stabilizer = ["pod", "newton"]
"""


def load(folder, content):
    path = folder / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ld.load_study(path)


def cases(study, size=120):
    plan = Expansion(study, next(iter(study.datasets)), size)
    return [case for group in plan.groups() for one in group.scorings for case in group.cases(one)]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("[4, 10]", "[10.0, 4, 4]"),
        CLEAN.replace("[4, 10]", "{ from = 4, to = 12, step = 6 }"),
        CLEAN.replace('"newton"', '"Newton", " NEWTON"'),
        CLEAN.replace("[0.0, 0.1, 0.2, 0.3]", "[-0.0, { from = 0.1, to = 0.3, step = 0.1 }]"),
    ],
    ids=["bom", "crlf", "utf16", "cp1252", "floats", "range", "case", "decimal-range"],
)
def test_specs_as_people_save_them_give_the_clean_cases(tmp_path, saved):
    study, clean = load(tmp_path, saved), load(tmp_path, CLEAN)
    assert study.name == "é"
    assert [case.key() for case in cases(study)] == [case.key() for case in cases(clean)]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("n_modes", "n_mode", ["line 5", "[grid] n_mode", "Did you mean 'n_modes'"]),
        ("[grid]", "[gird]", ["line 4", "Did you mean 'grid'"]),
        ("basis_ratio = 2", "duration = 2", ["line 6", "under [simulation]"]),
        ("basis_ratio = 2", "basis_ratio = 2\nn_basis = 8", ["Keep one"]),
        ("n_modes = [4, 10]", "", ["n_modes", "missing"]),
        ("[4, 10]", "[4.5]", ["line 5", "whole number"]),
        ("[4, 10]", "[true]", ["whole number"]),
        ("[4, 10]", "[]", ["empty"]),
        ("[4, 10]", "4..10", ["line 5", "from = 2"]),
        ("[4, 10]", "{ start = 4, stop = 10 }", ["from = 2", "both ends"]),
        ("[4, 10]", "{ from = 10, to = 4 }", ["backwards"]),
        ("basis_ratio = 2", "tolerance = {from=1e-10, to=1e-4, step=10}", ["at once", "factor"]),
        ("basis_ratio = 2", "n_basis = {from=4, to=9, factor=10}", ["at once"]),
        ("basis_ratio = 2", "n_basis = {from=0, to=9, factor=2}", ["above 0"]),
        ("basis_ratio = 2", "n_basis = {from=1, to=9, factor=1}", ["never moves"]),
        ("basis_ratio = 2", "n_basis = {from=1, to=9, factor=2, step=1}", ["both ends"]),
        ("basis_ratio = 2", "seed = {from=0, to=1e300}", ["1.0e+300 values"]),
        ("basis_ratio = 2", "seed = {from=0, to=1e6}", ["1,000,001 values"]),
        ("basis_ratio = 2", "tolerance = [1e-8, 5]", ["line 6", "is 5.", "from 1e-16 to 0.1"]),
        ("0.3]", "nan]", ["perturbation", "nan"]),
        ('"newton"]', '"newton"]\n[search]\ncriterion = "x"', ["line 9", "mean 'xi'"]),
        ('"newton"]', '"newton"]\n[search]\nlevel = 0.9', ["another criterion"]),
        ("basis_ratio = 2", "search = true", ["no [search] table"]),
        ("basis_ratio = 2", 'dataset = "cavty"', ["mean 'cavity'"]),
        ("[grid]", "[[grid]]\nn_modes = 0.5\n[[grid]]", ["line 5"]),
        ("[grid]\nn_modes = [4", "[[grid]]\nn_modes = 2\n[[grid]]\nn_modes = [0", ["line 7"]),
        ('"newton"]', '"newton"]\n[output]\nscores = ["peek"]', ["no score 'peek'"]),
        ("0.3]", "-1]", ["perturbation", "from 0"]),
        ("basis_ratio = 2", "basis_ratio = 2,5", ["decimals with a point"]),
        ('"newton"', '"newtn"', ["Did you mean 'newton'"]),
        ('"newton"', "“newton”", ["curly quotes"]),
        ('"newton"', '"os:system"', ["no stabilizer"]),
        ("re30000", "re3000", ["line 3", "Did you mean"]),
        ('"bundled:cavity_re30000"', '"gone.npz"', ["[datasets] cavity", "does not exist"]),
        ('"bundled:cavity_re30000"', '"C:\\Users\\a.npz"', ["single quotes"]),
        ('"bundled:cavity_re30000"', '{ flow = "cavty", reynolds = 1e4 }', ["mean 'cavity'"]),
        ('"newton"]', '"newton"]\n[simulation]\nmembers = 0', ["line 10", "members"]),
        ('"newton"]', '"newton"]\n[output]\narrays = ["X"]', ["transform"]),
        ('"newton"]', '"newton"]\nseed = { from = 0, to = 1e15 }', ["limit is 1,000,000"]),
        (
            "[4, 10]",
            "{ from = 1, to = 1e4 }\nseed = { from = 1, to = 1e4 }",
            ["limit is 10,000,000"],
        ),
    ],
)
def test_a_mistake_gets_its_place_and_its_fix(tmp_path, old, new, words):
    with pytest.raises(ld.LyapdistError) as caught:
        load(tmp_path, CLEAN.replace(old, new))
    assert [word for word in ["study.toml", *words] if word not in str(caught.value)] == []


@pytest.mark.parametrize("written", ["~/mes données/a b.npz", "../mes données\\a b.npz"])
def test_paths_are_found_however_they_are_spelled(tmp_path, monkeypatch, written):
    monkeypatch.setenv("HOME", str(tmp_path))
    model = tmp_path / unicodedata.normalize("NFD", "mes données") / "a b.npz"
    model.parent.mkdir()
    model.touch()
    study = ld.load_study(write_spec(tmp_path / "x", "n_modes = 2", datasets=f"m = '{written}'"))
    assert Path(study.datasets["m"].location).samefile(model)


@pytest.mark.parametrize(
    ("axis", "written", "values"),
    [
        ("perturbation", "from = 1e-4, to = 0.1, factor = 10", (1e-4, 1e-3, 1e-2, 0.1)),
        ("perturbation", "from = 0.1, to = 1e-3, factor = 0.1", (1e-3, 1e-2, 0.1)),
        ("perturbation", "from = 1, to = 10, factor = 3.16228", (1, 3.16228, 10)),
        ("perturbation", "from = 0, to = 1, step = 0.333334", (0, 0.333334, 0.666668, 1)),
        ("n_basis", "from = 4, to = 25, factor = 1.5", (4, 6, 9, 14, 20)),
        ("n_basis", "from = 4, to = 4, step = 9", (4,)),
    ],
)
def test_ranges_give_the_values_that_one_would_type(tmp_path, axis, written, values):
    spec = write_spec(tmp_path, f"n_modes = 2\n{axis} = {{ {written} }}")
    assert getattr(ld.load_study(spec).grids[0], axis) == values


def test_a_list_of_reynolds_numbers_makes_a_dataset_each(tmp_path):
    recipe = '{ flow = "cavity", reynolds = [20000, 25000.0], modes = 150 }'
    study = load(tmp_path, CLEAN.replace('"bundled:cavity_re30000"', recipe))
    found = {name: (one.recipe.reynolds, one.recipe.modes) for name, one in study.datasets.items()}
    assert found == {"cavity_re20000": (20000, 150), "cavity_re25000": (25000, 150)}


def test_an_option_multiplies_only_the_stabilizers_that_use_it(tmp_path):
    grid = 'n_modes = 4\nstabilizer = ["pod", "newton", "max_xi"]\nmu = [1, 2, 3]\nalpha = [0, 1]'
    with pytest.warns(ld.LyapdistWarning, match="gamma"):
        study = ld.load_study(write_spec(tmp_path, f"{grid}\ngamma = [0.1, 0.2]"))
    names = [case.stabilizer for case in cases(study)]
    assert [names.count(name) for name in ("pod", "newton", "max_xi")] == [1, 2, 6]


def test_held_out_scoring_is_the_default_beside_a_tuned_stabilizer(tmp_path):
    assert not load(tmp_path, CLEAN).setup.simulation.held_out
    assert load(tmp_path, CLEAN.replace("pod", "dissipative")).setup.simulation.held_out


def lists(values):
    return st.lists(values, min_size=1, max_size=4, unique=True)


GRID_ORDER = (*AXES[1:], "energy_scale", "rotate")
GRIDS = st.fixed_dictionaries(
    {
        "stabilizer": lists(st.sampled_from(["pod", "skew", "newton", "langevin"])),
        "n_modes": lists(st.integers(1, 4)),
        "n_basis": lists(st.integers(1, 8)),
        "perturbation": lists(st.sampled_from([0.0, 0.1])),
        "seed": lists(st.integers(0, 2)),
        "energy_scale": lists(st.sampled_from([1.0, 2.0])),
        "rotate": lists(st.booleans()),
    }
)


@pytest.mark.filterwarnings("ignore:.*uses it")
@given(st.lists(GRIDS, min_size=1, max_size=3))
def test_the_cases_are_the_union_of_the_grids_without_impossible_points(grids):
    study = ld.load_study({"datasets": {"a": "bundled:cavity_re30000"}, "grid": grids})
    points = {
        (*point[:6], point[6] if point[0] == "langevin" else point[0] == "newton")
        for grid in grids
        for point in itertools.product(*(grid[name] for name in GRID_ORDER))
    }
    possible = {point for point in points if point[1] <= point[2] <= 6}
    solves = {
        (name, n, size, start, seed if start else None) if rotates else (name, n)
        for name, n, size, start, seed, _, rotates in possible
    }
    listed = [
        (*case[1:6], dict(case.scoring)["energy_scale"], dict(case.options).get("rotate"))
        for case in cases(study, 6)
    ]
    assert sorted(point[:6] for point in listed) == sorted(point[:6] for point in possible)
    assert len(set(listed)) == len(listed)
    expansion = Expansion(study, "a", 6)
    count = expansion.count()
    assert (count.cases, count.solves) == (len(possible), len(solves))
    assert len(list(expansion.groups())) == len(solves)
    if len(grids) == 1:
        assert count.too_small == sum(point[2] < point[1] for point in points)
        assert count.cases + count.too_small + count.too_large == len(points)


def test_lists_in_a_recipe_multiply_and_a_grid_may_choose_its_datasets():
    recipe = {"flow": "mixing_layer", "reynolds": 300, "seed": [0, 1], "n_snapshots": [500, 900]}
    datasets = {"a": recipe, "b": "bundled:cavity_re30000"}
    grids = [{"n_modes": 2, "dataset": "a"}, {"n_modes": 3, "dataset": "a_seed1_snapshots500"}]
    study = ld.load_study({"datasets": datasets, "grid": grids})
    chosen = study.datasets["a_seed1_snapshots500"].recipe
    assert (chosen.seed, chosen.n_snapshots) == (1, 500)
    assert [Expansion(study, name, 120).count().cases for name in study.datasets] == [1, 1, 2, 1, 0]


def test_a_mapping_is_the_spec_that_its_toml_gives(tmp_path):
    grid = {"n_modes": np.array([4, 10]), "basis_ratio": np.float32(2), "seed": range(1)}
    grid |= {"perturbation": (0, 0.1, 0.2, 0.3), "stabilizer": ("pod", "newton"), "n_basis": None}
    given = {"name": "é", "datasets": {"cavity": "bundled:cavity_re30000"}, "grid": grid}
    study = ld.load_study(given)
    assert cases(study) == cases(load(tmp_path, study.text)) == cases(load(tmp_path, CLEAN))
    with pytest.raises(ld.LyapdistError, match=r"given spec: \[grid\] n_modes"):
        ld.load_study(given | {"grid": {"n_modes": 0}})
    with pytest.raises(ld.LyapdistError, match=r"datasets\.a is a FlowModel.*save_model"):
        ld.load_study(given | {"datasets": {"a": small_model(2)}})


@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.text('[]{}=,."#\n-019aetrue ', max_size=6))
def test_a_mangled_spec_loads_or_gets_our_error(tmp_path_factory, place, cut, inserted):
    try:
        study = load(tmp_path_factory.mktemp("s"), CLEAN[:place] + inserted + CLEAN[place + cut :])
    except ld.LyapdistError as error:
        assert "study.toml" in str(error)
    else:
        assert study.grids[0].n_modes


def test_the_shipped_studies_load():
    studies = {path.stem: ld.load_study(path) for path in STUDIES.glob("*.toml")}
    assert studies["quickstart"].text == QUICKSTART.read_text()


@pytest.mark.parametrize(
    ("grid", "copies", "words"),
    [
        ({"seed": {"from": 1, "to": 10**6}}, 1000, "1,000,000,000 values in all"),
        ({"alpha": {"from": 1e-3, "to": 1, "factor": 1.00001}}, 20, "limit is 2,000,000"),
        ({"n_basis": {"from": 1, "to": 9, "factor": 1.00001}}, 1000, "values in all"),
        ({"seed": [{"from": 1, "to": 10**6}] * 9}, 1, "9,000,000 values in all"),
    ],
)
def test_a_spec_that_is_too_large_is_refused_before_a_range_is_listed(
    monkeypatch, grid, copies, words
):
    monkeypatch.delattr(Range, "values")
    with pytest.raises(ld.LyapdistError, match=words):
        ld.load_study({"datasets": BUNDLED, "grid": [{"n_modes": 2} | grid] * copies})


@pytest.mark.parametrize("stabilizer", ["newton", "pod"])
@pytest.mark.parametrize("shift", [0, 1])
def test_the_work_of_listing_grows_as_the_number_of_grids(stabilizer, shift):
    def calls(tables):
        grid = {"n_modes": 4, "perturbation": 0.1, "stabilizer": stabilizer}
        grids = [grid | {"seed": range(shift * i, shift * i + 4)} for i in range(tables)]
        study = ld.load_study({"datasets": BUNDLED, "grid": grids})
        with cProfile.Profile() as profile:
            listed = cases(study)
        assert len(listed) == 4 + shift * (tables - 1)
        return pstats.Stats(profile).total_calls

    assert calls(200) < 11 * calls(20)


def test_named_choices_ignore_letter_case():
    def chosen(spell):
        flow = {"flow": "cavity", "reynolds": 2e4, "basis": spell("dmd")}
        study = ld.load_study(
            {
                "datasets": {"built": flow, "ready": spell("bundled:cavity_re30000")},
                "grid": {"n_modes": 2, "stabilizer": spell("max_xi"), "dataset": spell("built")},
                "search": {"criterion": spell("xi")},
                "output": {"arrays": [spell("history")], "scores": [spell("tke_error")]},
            }
        )
        return study.datasets["built"].recipe, study.grids[0].datasets, study.search, study.setup

    assert chosen(str.upper) == chosen(str.title) == chosen(str.lower)


def test_letter_case_still_tells_two_datasets_apart():
    datasets = dict.fromkeys(["re", "Re"], "bundled:cavity_re30000")
    spec = {"datasets": datasets, "grid": {"n_modes": 2, "dataset": "Re"}}
    assert ld.load_study(spec).grids[0].datasets == {"Re"}
    with pytest.raises(ld.LyapdistError, match="no dataset 'RE'"):
        ld.load_study(spec | {"grid": {"n_modes": 2, "dataset": "RE"}})
