"""Ordinary variety: every container, name and layout gives the same equations."""

import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from formats import samples as s
from formats.samples import C, L, N, Q, assert_same_equations

from lyapdist import LyapdistError, load_model

MASS = np.eye(N) + 0.2 * L @ L.T


@pytest.mark.parametrize("write", s.WRITERS)
def test_every_container_gives_the_same_model(write, tmp_path):
    data = {"pod_eigenvalues": s.EIGENVALUES, "a": s.COEFFICIENTS, "t": s.TIMES, "Re": 100.0}
    model = load_model(write(tmp_path, C=C, L=L, Q=Q, **data, weights=np.ones((3, 7))))
    assert_same_equations(model)
    assert np.array_equal(model.system.quadratic, Q)
    assert np.array_equal(model.pod_eigenvalues, s.EIGENVALUES)
    assert np.array_equal(model.coefficients, s.COEFFICIENTS)
    assert np.array_equal(model.times, s.TIMES)
    assert model.reynolds == 100


@pytest.mark.parametrize("write", [s.mat5, s.mat7, s.mat73])
def test_the_papers_workspace(write, tmp_path):
    assert_same_equations(load_model(write(tmp_path, C_star=C, L_star=L, Q_star=s.cells(Q), n=2.0)))


@pytest.mark.parametrize("write", [s.mat5, s.mat7, s.mat73])
def test_a_struct_with_sparse_matrices(write, tmp_path):
    planes = s.cells([scipy.sparse.csc_matrix(np.triu(plane)) for plane in Q])
    rom = {"C": C, "L": scipy.sparse.csc_matrix(L), "Q": planes}
    path = write(tmp_path, rom=rom, other={"C": 2 * C}, L=2.0)
    assert_same_equations(load_model(path), s.rhs(quadratic=np.triu(Q)))
    named = load_model(path, constant_name="other.C")
    assert_same_equations(named, s.rhs(constant=2 * C, quadratic=np.triu(Q)))


def test_matlab_4(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"C": C, "L": L, "Q": Q.reshape(N, -1)}, format="4")
    assert_same_equations(load_model(tmp_path / "old.mat"))


@pytest.mark.parametrize(
    "arrays",
    [
        {"c": C, "l": L, "q": Q},
        {"C": C[None], "Linear": L, "QUADRATIC": Q},
        {"C": C[:, None], "L": np.asfortranarray(L), "Q": Q.astype(">f8")},
        {"C": C, "L": L, "Q": Q.reshape(N, N**2)},
        {"C": C, "L": L, "Q": Q.reshape(N, N**2).T},
        {"C": MASS @ C, "L": MASS @ L, "Q": np.tensordot(MASS, Q, 1), "M": MASS},
        {"C": 2 * C, "L": 2 * L, "Q": 2 * Q, "mass": np.full(N, 2.0)},
    ],
)
def test_names_and_shapes(arrays, tmp_path):
    assert_same_equations(load_model(s.npz(tmp_path, **arrays)))


def test_unrelated_variables_change_nothing(tmp_path):
    clean = load_model(s.npz(tmp_path, C=C, L=L, Q=Q))
    extras = {"M": 0.3, "m": C, "A": L, "a": C, "T": s.TIMES, "t": 0.0, "c": 340.0, "q": "text"}
    extras |= {"lambda": np.linalg.eigvals(L) + 1j, "modes": np.arange(N), "notes": s.cells([{}])}
    assert load_model(s.npz(tmp_path, C=C, L=L, Q=Q, **extras)).fingerprint == clean.fingerprint


def test_float32_and_a_missing_constant(tmp_path):
    model = load_model(s.mat5(tmp_path, L=L.astype("f4"), Q=Q.astype("f4"), C=[]))
    assert_same_equations(model, s.rhs(constant=0), rtol=1e-5)


def test_a_possible_constant_is_not_dropped_silently(tmp_path):
    path = s.npz(tmp_path, b=C, L=L, Q=Q)
    with pytest.raises(LyapdistError, match="constant_name"):
        load_model(path)
    assert_same_equations(load_model(path, constant_name="B"))
    assert_same_equations(load_model(path, constant_name="none"), s.rhs(constant=0))


@pytest.mark.parametrize("write", [s.npz, s.mat5])
def test_one_mode(write, tmp_path):
    model = load_model(write(tmp_path, C=[1.0], L=[[2.0]], Q=[[[3.0]]]))
    assert model.system.rhs([2.0]) == [17.0]


@pytest.mark.parametrize("order", ["ijk", "ikj", "jik", "kij", "jki", "kji"])
@pytest.mark.parametrize("shape", [(N, N, N), (N, N**2)])
def test_options_name_the_variables_and_the_order(order, shape, tmp_path):
    path = s.npz(tmp_path, f=C, lin=L.T, adv=np.einsum(f"ijk->{order}", Q).reshape(shape))
    names = {"constant_name": "f", "linear_name": "lin", "quadratic_name": "adv"}
    model = load_model(path, **names, linear_order="ji", quadratic_order=order.upper())
    assert np.array_equal(model.system.quadratic, Q)
    assert_same_equations(model)


def test_operator_inference_notation_must_be_stated_continuous(tmp_path):
    path = s.mat5(tmp_path, c=C, A=L, H=Q.reshape(N, -1))
    with pytest.raises(LyapdistError, match="option continuous"):
        load_model(path)
    assert_same_equations(load_model(path, continuous=True))


@pytest.mark.parametrize(
    ("extra", "option"),
    [({"L_star": 2 * L}, "linear_name"), ({"q": Q}, "quadratic_name"), ({"c": C}, "constant_name")],
)
def test_two_candidates_ask_for_the_option(extra, option, tmp_path):
    path = s.npz(tmp_path, C=C, L=L, Q=Q, **extra)
    with pytest.raises(LyapdistError, match=option):
        load_model(path)
    assert_same_equations(load_model(path, **{option: option[0].upper()}))


@pytest.mark.parametrize("packing", ["lower", "upper", "lower_half", "upper_half"])
def test_energy_preservation_decides_the_packing(packing, tmp_path):
    path = s.npz(tmp_path, C=C, L=L, Q=s.packed(s.PRESERVING_Q, packing))
    model = load_model(path)
    assert_same_equations(model, s.rhs(quadratic=s.PRESERVING_Q))
    stated = load_model(s.npz(tmp_path, C=C, L=L, Q=s.packed(Q, packing).T), packing=packing)
    assert_same_equations(stated)


def test_an_undecidable_packing_is_not_guessed_silently(tmp_path):
    path = s.npz(tmp_path, C=C, L=L, Q=s.packed(Q, "lower"))
    with pytest.raises(LyapdistError, match='packing="lower"'):
        load_model(path)
    assert_same_equations(load_model(path, packing="lower"))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", "zarr"])
def test_named_dimensions_state_the_order(engine, tmp_path):
    square = s.COEFFICIENTS[:N]
    dataset = xr.Dataset(
        {"C": ("i", C), "L": (("j", "i"), L.T), "Q": (("k", "j", "i"), Q.T)}
        | {"a": (("i", "t"), square.T)},
        attrs={"Re": 50.0},
    )

    def write(dataset):
        if engine == "zarr":
            dataset.to_zarr(tmp_path / "model", mode="w", consolidated=False)
        else:
            dataset.to_netcdf(tmp_path / "model", engine=engine)
        return tmp_path / "model"

    model = load_model(write(dataset))
    assert_same_equations(model)
    assert np.array_equal(model.coefficients, square)
    assert model.times is None  # t is a dimension without values
    assert model.reynolds == 50
    with pytest.raises(LyapdistError, match="linear_order"):
        load_model(write(dataset.rename(i="row", j="column")))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_scaling_and_fill_values(engine, tmp_path):
    dataset = xr.Dataset({"L": (("i", "j"), L.copy()), "Q": (("i", "j", "k"), Q)})
    encoding = {"L": {"dtype": "i4", "scale_factor": 1e-8, "add_offset": 1.0, "_FillValue": -9}}
    dataset.to_netcdf(tmp_path / "m.nc", engine=engine, encoding=encoding)
    np.testing.assert_allclose(load_model(tmp_path / "m.nc").system.linear, L, atol=1e-8)
    dataset.L[0, 0] = np.nan
    dataset.to_netcdf(tmp_path / "m.nc", engine=engine, encoding=encoding)
    with pytest.raises(LyapdistError, match="NaN"):
        load_model(tmp_path / "m.nc")


def test_orthonormalizing_keeps_the_physics(tmp_path):
    # A Galerkin model in the skewed modes φ = ψ R of the orthonormal ψ, so that b = R a.
    factor = np.linalg.cholesky(MASS).T
    modes = np.random.default_rng(0).normal(size=(N, 11))
    path = s.npz(
        tmp_path,
        C=factor.T @ C,
        L=factor.T @ L @ factor,
        Q=np.einsum("pqr,pi,qj,rk->ijk", s.PRESERVING_Q, factor, factor, factor),
        M=MASS,
        a=s.COEFFICIENTS @ np.linalg.inv(factor).T,
        phi=(factor.T @ modes).T,
    )
    with pytest.raises(LyapdistError, match="orthonormalize"):
        load_model(path)
    assert load_model(path, orthonormalize=False).system.energy_defect > 0.01
    model = load_model(path, orthonormalize=True)
    assert_same_equations(model, s.rhs(quadratic=s.PRESERVING_Q), rtol=1e-10)
    np.testing.assert_allclose(model.coefficients, s.COEFFICIENTS)
    np.testing.assert_allclose(model.spatial_modes, modes)


@pytest.mark.parametrize(
    ("extra", "option"),
    [
        ({"M": L}, "mass_name"),
        ({"lambda": -s.EIGENVALUES}, "eigenvalues_name"),
        ({"phi": np.full((9, N), np.nan)}, "modes_name"),
        ({"a": s.COEFFICIENTS, "T": -s.TIMES}, "times_name"),
    ],
)
def test_a_common_name_with_unsuitable_values_is_refused(extra, option, tmp_path):
    path = s.npz(tmp_path, C=C, L=L, Q=Q, **extra)
    with pytest.raises(LyapdistError, match=option):
        load_model(path)
    assert_same_equations(load_model(path, **{option: "none"}))


def test_square_coefficients_are_ambiguous_in_matlab_only(tmp_path):
    arrays = {"L": L, "Q": Q, "a": s.COEFFICIENTS[:N]}
    assert np.array_equal(load_model(s.npz(tmp_path, **arrays)).coefficients, arrays["a"])
    with pytest.raises(LyapdistError, match="coefficients_order"):
        load_model(s.mat5(tmp_path, **arrays))
    model = load_model(s.mat5(tmp_path, **arrays), coefficients_order="mode_time")
    assert np.array_equal(model.coefficients, arrays["a"].T)


def test_contents_not_names_decide_the_format(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    s.mat73(tmp_path, C=C, L=L, Q=Q).rename(tmp_path / "mon modèle.NPZ")
    assert_same_equations(load_model("~/mon modèle.NPZ"))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarrays_fill_value_in_zarr_is_a_missing_value(zarr_format, tmp_path):
    holed = s.COEFFICIENTS.copy()
    holed[3, 1] = np.nan
    parts = {"L": (("i", "j"), L), "Q": (("i", "j", "k"), Q), "a": (("time", "i"), holed)}
    encoding = {name: {"_FillValue": -9999.0} for name in parts}
    path = tmp_path / "model.zarr"
    xr.Dataset(parts).to_zarr(path, zarr_format=zarr_format, encoding=encoding, consolidated=False)
    with pytest.raises(LyapdistError, match=r"NaN.*\[3, 1\]"):
        load_model(path)
    assert np.array_equal(load_model(path, coefficients_name="none").system.linear, L)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", "zarr"])
def test_times_that_xarray_stored_as_milliseconds_are_refused(engine, tmp_path):
    parts = {"L": (("i", "j"), L), "Q": (("i", "j", "k"), Q), "a": (("time", "i"), s.COEFFICIENTS)}
    dataset = xr.Dataset(parts, {"time": (1000 * s.TIMES).astype("m8[ms]")})
    path = tmp_path / "model"
    if engine == "zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path, engine=engine)
    with pytest.raises(LyapdistError, match="milliseconds"):
        load_model(path)
    assert load_model(path, times_name="time").times[1] == 250
    assert np.array_equal(load_model(path, time_step=0.25).times, s.TIMES)


@pytest.mark.parametrize("in_struct", [False, True])
def test_octaves_overstated_length_of_short_text(in_struct, tmp_path):
    """Octave 7 declares ['x'; 'y'; 'z'] four bytes longer than it writes it."""
    parts = {"axes": np.array(["x", "y", "z"]), "C": C, "L": L, "Q": Q}
    path = s.mat5(tmp_path, **({"rom": parts} if in_struct else parts))
    data = bytearray(path.read_bytes())
    text = data.index(b"xyz") + 4 - 56  # its tag, flags, shape, name and data
    for tag in {128, text}:
        assert data[tag] == 14
        data[tag + 4] += 4
    path.write_bytes(data)
    with pytest.raises(LyapdistError, match="save -v7"):
        load_model(path)
    as_v7, start = data[:128], 128  # each variable is compressed, as it was written
    while start < len(data):
        end = start + 8 + int.from_bytes(data[start + 4 : start + 8], "little") // 8 * 8
        packed = zlib.compress(data[start:end])
        as_v7, start = as_v7 + struct.pack("<II", 15, len(packed)) + packed, end
    path.write_bytes(as_v7)
    assert_same_equations(load_model(path))


def test_logical_sparse_arrays(tmp_path):
    mask = scipy.sparse.csc_matrix(L > 0)
    model = load_model(s.mat7(tmp_path, C=C, L=mask, Q=Q, mesh={"mask": mask}))
    assert np.array_equal(model.system.linear, L > 0)


def test_a_matlab_string_object_beside_the_model(tmp_path):
    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    reference = s.mat5(tmp_path, x=np.arange(6, dtype="u4")).read_bytes()[128:]
    labels = b"".join(element(1, text) for text in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + labels + reference)
    path = s.mat5(tmp_path, C=C, L=L, Q=Q)
    path.write_bytes(path.read_bytes()[:128] + opaque + path.read_bytes()[128:])
    assert_same_equations(load_model(path))


def test_a_mean_flow_with_holes_is_left_out(tmp_path):
    fields = {"phi": np.ones((len(C), 30)), "mean_flow": np.full(30, np.nan)}
    model = load_model(s.npz(tmp_path, C=C, L=L, Q=Q, **fields))
    assert model.mean_flow is None and model.spatial_modes.shape == (len(C), 30)
