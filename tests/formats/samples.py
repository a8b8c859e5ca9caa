"""Small models, and writers for other people's formats that share no code with the readers."""

import h5py
import numpy as np
import scipy.io
import xarray as xr

from lyapdist import FlowModel, GalerkinSystem

N = 4
_random = np.random.default_rng(7)
# Nothing here is symmetric, so that every transposition shows.
C, L, Q = (_random.normal(size=(N,) * rank) for rank in (1, 2, 3))
PRESERVING_Q = Q - Q.transpose(2, 1, 0)
EIGENVALUES = np.array([4.5, 2.25, 1.125, 0.0625])
COEFFICIENTS = _random.normal(size=(9, N)).round(4)
TIMES = 0.25 * np.arange(9)
STATE = _random.normal(size=N)


def rhs(a=STATE, constant=C, linear=L, quadratic=Q):
    return constant + linear @ a + np.einsum("ijk,j,k->i", quadratic, a, a)


def assert_same_equations(model, expected=None, rtol=1e-12):
    expected = rhs() if expected is None else expected
    np.testing.assert_allclose(model.system.rhs(STATE), expected, rtol=rtol)


def full_model():
    modes = np.random.default_rng(1).normal(size=(N, 2, 5, 3))
    return FlowModel(
        GalerkinSystem(C, L, Q),
        EIGENVALUES,
        COEFFICIENTS,
        TIMES,
        reynolds=1234.5,
        tke=np.arange(9.0),
        covariance=L @ L.T,
        spatial_modes=modes,
        metadata={"recipe": {"flow": "café", "modes": N}},
    )


def packed(quadratic, packing):
    n = len(quadratic)
    if packing.startswith("lower"):
        pairs = [(j, k) for j in range(n) for k in range(j + 1)]
    else:
        pairs = [(j, k) for j in range(n) for k in range(j, n)]
    both = quadratic + quadratic.transpose(0, 2, 1)
    halved = packing.endswith("half")
    return np.stack([both[:, j, k] / (2 if j == k or halved else 1) for j, k in pairs], axis=1)


def cells(planes):
    cell = np.empty(len(planes), dtype=object)
    for index, plane in enumerate(planes):
        cell[index] = plane
    return cell


def npz(folder, /, **arrays):
    np.savez(folder / "model.npz", **arrays)
    return folder / "model.npz"


def mat5(folder, /, **arrays):
    scipy.io.savemat(folder / "model.mat", arrays)
    return folder / "model.mat"


def mat7(folder, /, **arrays):
    scipy.io.savemat(folder / "model.mat", arrays, do_compression=True, oned_as="column")
    return folder / "model.mat"


def mat73(folder, /, **arrays):
    path = folder / "model.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            _write_73(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _write_73(group, name, value):
    if isinstance(value, dict):
        node, label = group.create_group(name), "struct"
        for key, field in value.items():
            _write_73(node, key, field)
    elif hasattr(value, "indptr"):
        node, label = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
    elif np.asarray(value).dtype == object:
        store = group.file.require_group("#refs#")
        links = [_write_73(store, f"{name}{i}", cell).ref for i, cell in enumerate(value)]
        node, label = group.create_dataset(name, data=[links], dtype=h5py.ref_dtype), "cell"
    else:
        node, label = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(label)
    return node


def hdf5(folder, /, **arrays):
    with h5py.File(folder / "model.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = values
    return folder / "model.h5"


def _dataset(arrays):
    return xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
            for name, values in arrays.items()
        }
    )


def netcdf4(folder, /, **arrays):
    _dataset(arrays).to_netcdf(folder / "model.nc", engine="h5netcdf")
    return folder / "model.nc"


def netcdf3(folder, /, **arrays):
    _dataset(arrays).to_netcdf(folder / "model.nc", engine="scipy")
    return folder / "model.nc"


def zarr2(folder, /, **arrays):
    _dataset(arrays).to_zarr(folder / "model.zarr", mode="w", zarr_format=2)
    return folder / "model.zarr"


def zarr3(folder, /, **arrays):
    _dataset(arrays).to_zarr(folder / "model.zarr", mode="w", zarr_format=3, consolidated=False)
    return folder / "model.zarr"


FILE_WRITERS = [npz, mat5, mat7, mat73, hdf5, netcdf4, netcdf3]
WRITERS = [*FILE_WRITERS, zarr2, zarr3]


def opinf(folder, operators, size=N, **solver):
    with h5py.File(folder / "opinf.h5", "w") as file:
        file.create_dataset("meta", (0,), "f4").attrs.update(
            num_operators=len(operators), r=size, m=0
        )
        for index, (label, entries) in enumerate(operators):
            file.create_dataset(f"operator_{index}/meta", (0,), "f4").attrs["class"] = label
            if entries is not None:
                file[f"operator_{index}/entries"] = entries
        for name, values in solver.items():
            file[f"solver/{name}"] = values
    return folder / "opinf.h5"


def nekrom(folder, /, **files):
    (folder / "ops").mkdir(exist_ok=True)
    for name, values in files.items():
        lines = (f"{value:24.16E}\n" for value in np.ravel(values, order="F"))
        (folder / "ops" / name).write_text("".join(lines))
    return folder / "ops"
