"""Bad input ends in one LyapdistError that names the cause."""

import contextlib
import io
import json
import pickle
import struct
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import zarr
from formats import samples as s
from formats.samples import C, L, N, Q
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from lyapdist import LyapdistError, LyapdistWarning, load_model
from lyapdist.formats.containers.matlab import write_matlab
from lyapdist.galerkin.audit import audit_model

GOOD = {"C": C, "L": L, "Q": Q}


@pytest.mark.parametrize("write", [s.npz, s.mat7, s.mat73])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"L": np.where(np.eye(N), np.nan, L)}, "L holds NaN"),
        ({"Q": Q * np.inf}, "Q holds NaN or infinity"),
        ({"Q": Q * 1e200}, "beyond"),
        ({"Q": Q + 1j}, "Q is complex"),
        ({"a": s.COEFFICIENTS + 1j}, "a is complex"),
        ({"C": C[:3]}, "vector of 4"),
        ({"L": L[:3]}, "N × N"),
        ({"Q": Q[:3, :3, :3]}, "4 × 4 × 4"),
        ({"pod_eigenvalues": np.ones(5)}, "vector of 4"),
        ({"pod_eigenvalues": -s.EIGENVALUES}, "positive"),
        ({"a": np.ones((9, 3))}, "but the model has 4 modes"),
        ({"a": s.COEFFICIENTS, "t": s.TIMES[:5]}, "vector of 9"),
        ({"a": s.COEFFICIENTS, "t": -s.TIMES}, "does not increase"),
        ({"mass_matrix": np.ones((N, N))}, "singular"),
    ],
)
def test_bad_values(write, change, cause, tmp_path):
    path = write(tmp_path, **GOOD | change)
    with pytest.raises(LyapdistError, match=cause) as caught:
        load_model(path)
    assert str(path) in str(caught.value)


def test_a_missing_term_lists_what_is_there(tmp_path):
    with pytest.raises(LyapdistError, match=r"tensor \(4 × 4 × 4\).*quadratic_name"):
        load_model(s.npz(tmp_path, L=L, tensor=Q))
    with pytest.raises(LyapdistError, match="Did you mean 'tensor'"):
        load_model(tmp_path / "model.npz", quadratic_name="tensr")
    with pytest.raises(LyapdistError, match="cells of different shapes"):
        load_model(s.mat5(tmp_path, L=L, Q=s.cells([L, L, L, L[:2]])))


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
        (b"<html>Not found</html>", "no known format"),
        (b"# Created by Octave 7.3.0\n", "save -v7"),
        (pickle.dumps(GOOD), "pickle"),
    ],
)
def test_files_that_are_no_models(contents, cause, tmp_path):
    (tmp_path / "model.mat").write_bytes(contents)
    with pytest.raises(LyapdistError, match=cause):
        load_model(tmp_path / "model.mat")


def test_bad_sources_and_options(tmp_path):
    path = s.npz(tmp_path, **GOOD)
    for source, options, cause in [
        (tmp_path / "absent.npz", {}, "does not exist"),
        (tmp_path, {}, "is a folder"),
        (None, {}, "must be a path"),
        ("bundled:cavity_re3000O", {}, "Did you mean 'cavity_re"),
        (path, {"viscosty": 1}, "Did you mean 'viscosity'"),
        (path, {"viscosity": 0.01}, "only to a NekROM"),
        (path, {"reynolds": float("nan")}, "reynolds is nan"),
        (path, {"linear_order": "ik"}, "'ij' or 'ji'"),
        (path, {"continuous": False}, "discrete"),
        (path, {"packing": "upper"}, "not packed"),
        (path, {"time_step": 0.1}, "coefficients_file"),
    ]:
        with pytest.raises(LyapdistError, match=cause):
            load_model(source, **options)


@pytest.mark.parametrize("write", s.FILE_WRITERS)
def test_truncated_files(write, tmp_path):
    path = write(tmp_path, **GOOD)
    contents = path.read_bytes()
    for length in (10, len(contents) // 2, len(contents) - 9):
        path.write_bytes(contents[:length])
        with pytest.raises(LyapdistError, match="truncated or damaged"):
            load_model(path)


@pytest.mark.parametrize("write", [s.npz, s.mat7])
def test_checksums_catch_a_changed_value(write, tmp_path):
    path = write(tmp_path, **GOOD)
    contents = bytearray(path.read_bytes())
    contents[-300] ^= 1
    path.write_bytes(contents)
    with pytest.raises(LyapdistError, match="damaged"):
        load_model(path)


def test_a_zarr_store_that_lost_a_chunk(tmp_path):
    group = zarr.open_group(tmp_path / "m.zarr", mode="w")
    group.create_array("L", data=L)
    group.create_array("Q", data=Q, chunks=(1, N, N))
    (tmp_path / "m.zarr/Q/c/2/0/0").unlink()
    with pytest.raises(LyapdistError, match="1 of the 4 chunks"):
        load_model(tmp_path / "m.zarr")
    assert "1 of the 4 chunks" in load_model(tmp_path / "m.zarr", insist=True).faults[0]


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    marker = LeavesAMark(tmp_path / "unpickled")
    with pytest.raises(LyapdistError, match="pickled"):
        load_model(s.npz(tmp_path, L=L, Q=s.cells([marker])))
    store = s.zarr2(tmp_path, **GOOD)
    metadata = json.loads((store / "Q/.zarray").read_text())
    (store / "Q/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    (store / "Q/0.0.0").write_bytes(pickle.dumps(marker))
    with pytest.raises(LyapdistError, match="pickled"):
        load_model(store)
    assert not marker.path.exists()


def declare_npz(folder, shapes):
    with zipfile.ZipFile(s.npz(folder, **{k: GOOD[k] for k in GOOD.keys() - shapes}), "a") as file:
        for name, shape in shapes.items():
            header = io.BytesIO()
            fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(header, fields)
            file.writestr(f"{name}.npy", header.getvalue())
    return folder / "model.npz"


def declare_hdf5(folder, shapes):
    with h5py.File(s.hdf5(folder, **{k: GOOD[k] for k in GOOD.keys() - shapes}), "a") as file:
        for name, shape in shapes.items():
            file.create_dataset(name, shape, "f8", chunks=True)
    return folder / "model.h5"


def declare_zarr(folder, shapes):
    group = zarr.open_group(s.zarr3(folder, **{k: GOOD[k] for k in GOOD.keys() - shapes}))
    for name, shape in shapes.items():
        group.create_array(name, shape=shape, dtype="f8")
    return folder / "model.zarr"


def declare_matlab(folder, shapes):
    path = s.mat5(folder, **GOOD, a=s.COEFFICIENTS)
    contents = path.read_bytes()
    for name, shape in shapes.items():
        old = (GOOD | {"a": s.COEFFICIENTS})[name].shape
        layout = f"<{len(shape) + 2}i"
        contents = contents.replace(*(struct.pack(layout, 5, 4 * len(x), *x) for x in (old, shape)))
    path.write_bytes(contents)
    return path


@pytest.mark.parametrize("declare", [declare_npz, declare_hdf5, declare_zarr, declare_matlab])
@pytest.mark.parametrize("shapes", [{"L": (2000,) * 2, "Q": (2000,) * 3}, {"a": (10**9, N)}])
def test_a_huge_declared_size_is_refused_before_it_is_allocated(declare, shapes, tmp_path):
    path = declare(tmp_path, shapes)
    tracemalloc.start()
    try:
        with pytest.raises(LyapdistError, match="the limit is"):
            load_model(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def ends_in_a_model_or_our_error(path, **options):
    with warnings.catch_warnings(), contextlib.suppress(LyapdistError):
        warnings.simplefilter("ignore", LyapdistWarning)
        model = load_model(path, **options)
        assert all(np.isfinite(array).all() for array in model.to_arrays().values())
        assert 0 <= audit_model(model).largest_n <= model.n_modes


@pytest.mark.parametrize("write", s.FILE_WRITERS)
def test_damaged_bytes(write, tmp_path):
    quadratic = s.cells(Q) if write in (s.mat5, s.mat7, s.mat73) else Q
    path = write(tmp_path, C=C, L=L, Q=quadratic, a=s.COEFFICIENTS, t=s.TIMES)
    contents, random = path.read_bytes(), np.random.default_rng(0)
    for _ in range(15):
        damaged = np.frombuffer(contents, np.uint8).copy()
        damaged[random.integers(len(damaged), size=2)] = random.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        ends_in_a_model_or_our_error(path)


@pytest.mark.slow
def test_every_damaged_tag_of_a_matlab_5_file(tmp_path):
    path = s.mat5(tmp_path, L=L[:2, :2], Q=s.cells(Q[:2, :2, :2]))
    contents = path.read_bytes()
    for position in range(124, len(contents), 4):
        path.write_bytes(contents[:position] + bytes([200]) + contents[position + 1 :])
        ends_in_a_model_or_our_error(path)


any_array = arrays.arrays(
    st.sampled_from(["f8", "f8", "f8", "f4", "i8", "c16", "?", "U2"]),
    st.sampled_from(
        [(), (0,), (1,), (N,), (6,), (N, N), (6, N), (N, 6), (6, N + 1), (0, N), (N, 10)]
    ),
)
names = ["C", "L", "Q", "M", "mass", "a", "A", "t", "T", "tke", "lambda", "pod_eigenvalues", "phi"]
names += ["Re", "covariance", "spatial_modes", "lyapdist_format", "lyapdist_metadata"]


@settings(max_examples=100)
@given(changes=st.dictionaries(st.sampled_from(names), any_array, max_size=3), change=st.booleans())
def test_arbitrary_arrays(changes, change, tmp_path_factory):
    path = s.npz(tmp_path_factory.getbasetemp(), **GOOD | changes)
    ends_in_a_model_or_our_error(path, orthonormalize=change)


pieces = [*'019,.;\t\n\n "#e-D', "t", "nan", "1e308", "0.5", "1,5", "2 3 4 5\n", "a1"]


@settings(max_examples=100)
@given(
    text=st.lists(st.sampled_from(pieces), max_size=40).map("".join) | st.text(max_size=20),
    option=st.sampled_from(["eigenvalues_file", "coefficients_file", "times_file"]),
    more=st.sampled_from([{}, {"decimal": ","}, {"time_column": True}, {"data_modes": "1-4"}]),
)
def test_arbitrary_text(text, option, more, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    (folder / "data.csv").write_text(text, encoding="utf-8")
    path = s.npz(folder, **GOOD, a=s.COEFFICIENTS)
    ends_in_a_model_or_our_error(path, **{option: folder / "data.csv"}, **more)


def test_a_variable_too_large_for_matlab_is_refused():
    with pytest.raises(LyapdistError, match=r"spatial_modes takes 4\.0 GiB.*\.nc"):
        write_matlab(io.BytesIO(), {"spatial_modes": np.broadcast_to(0.0, 2**29)})
