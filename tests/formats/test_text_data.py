"""Text files as people save them, and the eigenvalues and coefficients in them."""

import numpy as np
import pandas as pd
import pytest
from formats import samples as s
from formats.samples import COEFFICIENTS, EIGENVALUES, TIMES

from lyapdist import LyapdistError, LyapdistWarning, load_model
from lyapdist.text import read_text

TIMED = np.column_stack([TIMES, COEFFICIENTS])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"],
)
def test_encodings_and_line_endings(encoding, ending, tmp_path):
    text = 'name = "café – 1"\nn = 2\n'
    (tmp_path / "f").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "f") == text


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (bytes(range(60)), "binary"),
        ("ab".encode("utf-16")[:-1], "damaged"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"1\n" * 51, "limit"),
    ],
)
def test_unreadable_text(contents, cause, tmp_path):
    (tmp_path / "f").write_bytes(contents)
    with pytest.raises(LyapdistError, match=cause):
        read_text(tmp_path / "f", max_bytes=100)


@pytest.fixture
def load(tmp_path):
    model = s.npz(tmp_path, C=s.C, L=s.L, Q=s.Q)

    def load(part, text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return load_model(model, **{f"{part}_file": tmp_path / "data.csv"}, **options)

    return load


def rows(values, separator, style="{}", decimal="."):
    lines = (separator.join(style.format(x).replace(".", decimal) for x in row) for row in values)
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "4.5\n2.25\n1.125\n0.0625",
        "4.5, 2.25, 1.125, 0.0625\n",
        "4,5\n2,25\n1,125\n0,0625\n",
        "4,5 2,25 1,125 0,0625\n",
        "4,5E+00\n2,25E+00\n1,125E+00\n6,25E-02\n",
        " 0.45D+01\n 2.25d0\n 1.125Q+00\n 0.625-001\n",
        "% POD of run 5\nlambda\n\n4.5\n2.25\n1.125\n0.0625\n\n",
        "1 4.5\n2 2.25\n3 1.125\n4 0.0625\n",
        "mode;λ;share\n1;4,5;0,57\n2;2,25;0,28\n3;1,125;0,14\n4;0,0625;0,01\n",
        "mode 1,4.5\nmode 2,2.25\nmode 3,1.125\nmode 4,0.0625\n",
        pd.Series(EIGENVALUES).to_csv(),
        rows(np.diag(EIGENVALUES), " "),
    ],
)
def test_eigenvalues(text, load):
    assert np.array_equal(load("eigenvalues", text).pod_eigenvalues, EIGENVALUES)


FRAME = pd.DataFrame(TIMED, columns=["time", "a1", "a2", "a3", "a4"])


@pytest.mark.parametrize(
    "text",
    [
        *(rows(TIMED, separator) for separator in (",", ", ", ";", "\t", "   ", " | ")),
        *(rows(TIMED, separator, decimal=",") for separator in (";", "\t", " ")),
        rows(TIMED, ",", '"{}"', decimal=","),
        rows(TIMED.T, " "),
        rows(TIMED, "", "{:13.6E}").replace("E", "D"),
        rows(TIMED, ";").replace("\n", ";;\n").replace("-", "−") + ";;;;\n",
        "# t a1 a2 a3 a4\n" + rows(TIMED, " "),
        "sep=;\nRun 5\nt (s);a;b;c;d\ns;-;-;-;-\n" + rows(TIMED, ";"),
        "t,1,2,3,4\n" + rows(TIMED, ","),
        FRAME.to_csv(),
        FRAME.to_string(),
        FRAME.iloc[:, ::-1].to_csv(index=False),
        FRAME.assign(note="checked").to_csv(index=False),
        pd.DataFrame(TIMED).to_csv(index=False),
        pd.DataFrame(COEFFICIENTS, index=TIMES).to_csv(),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_coefficients_with_times(text, load):
    model = load("coefficients", text)
    assert np.array_equal(model.coefficients, COEFFICIENTS)
    assert np.array_equal(model.times, TIMES)


def test_times_from_elsewhere(load, tmp_path):
    text = pd.DataFrame(COEFFICIENTS).to_csv()
    assert load("coefficients", text).times is None
    assert np.array_equal(load("coefficients", text, time_step=0.25).times, TIMES)
    np.save(tmp_path / "t.npy", TIMES)
    model = load("coefficients", rows(COEFFICIENTS.T, ","), times_file=tmp_path / "t.npy")
    assert np.array_equal(model.times, TIMES)
    assert np.array_equal(model.coefficients, COEFFICIENTS)


def test_data_with_more_modes_than_the_model(load):
    wide = rows(np.column_stack([TIMED, 2 * COEFFICIENTS[:, :2]]), ",")
    with pytest.raises(LyapdistError, match="data_modes"):
        load("coefficients", wide)
    model = load("coefficients", wide, data_modes="1-3,6")
    assert np.array_equal(model.coefficients[:, 3], 2 * COEFFICIENTS[:, 1])
    with pytest.raises(LyapdistError, match='data_modes="1-4"'):
        load("eigenvalues", "9 8 7 6 5 4")
    chosen = load("eigenvalues", "9 8 7 6 5 4", data_modes=[1, 2, 3, 6])
    assert chosen.pod_eigenvalues.tolist() == [9, 8, 7, 4]


def test_ambiguous_commas_ask_for_the_option(load):
    text = "1,9\n2,7\n3,5\n4,3\n"
    with pytest.raises(LyapdistError, match="option decimal"):
        load("eigenvalues", text)
    assert load("eigenvalues", text, decimal=".").pod_eigenvalues.tolist() == [9, 7, 5, 3]
    assert load("eigenvalues", text, decimal=",").pod_eigenvalues.tolist() == [1.9, 2.7, 3.5, 4.3]


@pytest.mark.parametrize(
    ("part", "text", "cause"),
    [
        ("eigenvalues", "4.5x\n3\n2\n1\n0.5\n", "line 1: '4.5x'"),
        ("eigenvalues", "lambda\n#REF!\n3\n2\n1\n0.5\n", "line 2: '#REF!'"),
        ("eigenvalues", "4\n3\nNaN\n1\n", "line 3: 'NaN' is NaN"),
        ("eigenvalues", "4\n3+1j\n2\n1\n", "complex"),
        ("eigenvalues", "4\n9\n8\n7\n6\n", "looks like a count"),
        ("eigenvalues", "3\n2\n1\n", "3 eigenvalues"),
        ("eigenvalues", "lambda\n", "no row"),
        ("eigenvalues", "mode,lambda\n1,\n2,\n3,\n4,\n", "only a running number"),
        ("coefficients", rows(TIMED, ",") + "9,1\n", "line 10: 2 values"),
        ("coefficients", rows(TIMED, ",") + "9,1,,3,4\n", "line 10: a cell is empty"),
        ("coefficients", rows(TIMED[:, :4], ","), "like a time"),
        ("coefficients", rows(COEFFICIENTS[:4], ","), "coefficients_order"),
        ("coefficients", FRAME.iloc[[0, 1, 1, 2]].to_csv(), "0.25 follows 0.25"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_bad_tables_name_the_place(part, text, cause, load):
    with pytest.raises(LyapdistError, match=cause):
        load(part, text)


def test_a_title_is_not_a_header(load):
    numbered = rows(np.column_stack([[1, 2, 3, 4], EIGENVALUES]), " ")
    for text in (
        "# Eigenvalue spectrum\n" + numbered,
        "# Eigenvalues of the POD\n" + rows([EIGENVALUES], " "),
    ):
        assert np.array_equal(load("eigenvalues", text).pod_eigenvalues, EIGENVALUES)
    model = load("coefficients", "# time coefficients of POD\n" + rows(COEFFICIENTS, " "))
    assert np.array_equal(model.coefficients, COEFFICIENTS)


def test_a_weight_is_not_an_eigenvalue(load):
    table = pd.DataFrame({"weight": EIGENVALUES / EIGENVALUES.sum(), "energy": EIGENVALUES})
    with pytest.raises(LyapdistError, match="right column"):
        load("eigenvalues", table.to_csv(index=False))


def test_a_step_counter_is_not_the_time(load):
    counted = FRAME.rename_axis("time_step")
    assert np.array_equal(load("coefficients", counted.to_csv()).times, TIMES)
    assert load("coefficients", counted.drop(columns="time").to_csv()).times is None


@pytest.mark.parametrize("options", [{}, {"coefficients_order": "mode_time"}])
def test_pandas_index_of_modes_is_not_a_snapshot(options, load):
    model = load("coefficients", pd.DataFrame(COEFFICIENTS.T).to_csv(), **options)
    assert np.array_equal(model.coefficients, COEFFICIENTS)


def test_a_first_row_that_counts_is_data_only_below_a_header(load):
    rough = "0,1,2,3,4\n" + rows(TIMED * [1, 3, 3, 3, 3] + [0.25, 0, 0, 0, 0], ",")
    assert len(load("coefficients", rough).times) == 9
    assert len(load("coefficients", "t,a,b,c,d\n" + rough).times) == 10


@pytest.mark.parametrize("shift", [0, 1e-9, 0.1], ids=["same", "rounded", "between"])
def test_a_restart_replaces_what_it_overlaps(shift, load):
    first, second = (np.c_[0.25 * np.arange(20), np.full((20, 4), run)] for run in (1.0, 2.0))
    second[:, 0] += 4 - shift
    with pytest.warns(LyapdistWarning, match="4 of the 40 snapshots"):
        model = load("coefficients", "t,a,b,c,d\n" + rows([*first, *second], ","))
    assert np.array_equal(np.c_[model.times, model.coefficients], [*first[:16], *second])


def test_a_time_with_too_few_digits_is_not_offered_as_a_mode(tmp_path):
    size = len(s.C)
    values = np.random.default_rng(0).normal(size=(30, size))
    np.savetxt(
        table := tmp_path / "a.csv", np.c_[100 + np.arange(30) // 3 / 10, values], delimiter=","
    )
    path = s.npz(tmp_path, C=s.C, L=s.L, Q=s.Q)
    options = {"coefficients_file": table, "coefficients_order": "time_mode"}
    with pytest.raises(LyapdistError, match=f"2-{size + 1}"):
        load_model(path, **options)
    model = load_model(path, **options, data_modes=f"2-{size + 1}", time_step=1 / 3)
    np.testing.assert_array_equal(model.coefficients, values)


COUNTERS = {
    "step": 1000 + 50 * np.arange(9),
    "run": 1 + np.arange(9) // 5,
    "iteration": np.arange(9) % 100 + 7,
    "Re": np.full(9, 160.5),
    "phase": 0.3 * np.arange(9),
}


@pytest.mark.parametrize("place", [0, 1, 5])
@pytest.mark.parametrize("name", COUNTERS)
def test_a_column_that_only_counts_is_never_a_mode(name, place, load, tmp_path):
    table = FRAME.copy()
    table.insert(place, name, COUNTERS[name])
    for model in load("coefficients", table.to_csv()), load_model(tmp_path / "data.csv"):
        assert np.array_equal(np.c_[model.times, model.coefficients], TIMED)
    with pytest.raises(LyapdistError, match=f"column '{name}'"):
        load(
            "coefficients",
            table.drop(columns="a4").assign(**{name: np.arange(9)}).to_csv(index=False),
        )


def test_a_counter_without_a_header_is_not_taken_for_the_time(load):
    counted = rows(np.c_[COUNTERS["step"], COEFFICIENTS], " ")
    with pytest.raises(LyapdistError, match="only counts, set time_step"):
        load("coefficients", counted)
    assert np.array_equal(load("coefficients", counted, time_step=0.25).times, TIMES)
    assert load("coefficients", counted, time_column=True).times[1] == 1050
    model = load("coefficients", rows(np.c_[COUNTERS["step"], TIMED], " "))
    assert np.array_equal(np.c_[model.times, model.coefficients], TIMED)


def test_a_signal_beside_numbered_modes_is_not_taken_for_one(tmp_path):
    FRAME.assign(lift=COEFFICIENTS[::-1, 0]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(LyapdistError, match=r"column 'lift'.*data_modes"):
        load_model(path)
    assert np.array_equal(load_model(path, data_modes="1-4").coefficients, COEFFICIENTS)
