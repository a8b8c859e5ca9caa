"""One flow in XDMF, EnSight, Nek5000 and Tecplot gives the model of its VTK series."""

import numpy as np
import pytest
from building.samples import assert_same_model
from readers import writers as w

from lyapdist import LyapdistError, build_model
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import open_source

pv = pytest.importorskip("pyvista")
pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
OPTIONS = {"modes": 4, "viscosity": 1e-3}


@pytest.fixture(scope="module")
def truths(tmp_path_factory):
    """From values on the points, and from values on the cells."""
    models = []
    for on_cells in (False, True):
        folder = tmp_path_factory.mktemp("vtk")
        for index, time in enumerate(w.TIMES):
            w.snapshot(time, on_cells).save(folder / f"{index}.vtu")
        models.append(build_model(snapshots=folder, **OPTIONS))
    return models


# Each with whether its values are on the cells, whether it states times, and a file to cut short.
WRITERS = {
    "vtk parts": (w.vtk_in_changing_parts, True, True, "3_1.vtu"),
    "xdmf meshio": (w.xdmf_by_meshio, False, True, "a.h5"),
    "xdmf inline": (lambda folder: w.xdmf_by_meshio(folder, "XML", True), True, True, "a.xdmf"),
    "xdmf fields": (w.xdmf_for_each_field, False, True, "u3.h5"),
    "xdmf times": (w.xdmf_for_each_time, False, True, "a3.xmf"),
    "xdmf raw": (lambda folder: w.xdmf_for_each_time(folder, "Binary"), False, True, "v6_3.bin"),
    "ensight": (w.ensight, True, True, "a030.vel"),
    "nek5000": (w.nek5000, False, True, "a0.f00004"),
    "nek5000 index": (w.nek5000_with_index, False, True, "a1.f00004"),
    "tecplot": (w.tecplot_as_it_writes_itself, True, True, "a.dat"),
    "tecplot zones": (w.tecplot_in_two_zones, False, True, "a.plt"),
    "tecplot no times": (
        lambda folder: w.tecplot_in_two_zones(folder, False),
        False,
        False,
        "a.plt",
    ),
    "tecplot meshio": (w.tecplot_by_meshio, False, False, "3.tec"),
    "tecplot 9": (w.tecplot_of_version_9, False, False, "a.dat"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_model_and_a_truncated_file_is_named(name, truths, tmp_path, capfd):
    write, on_cells, has_times, spoilt = WRITERS[name]
    write(tmp_path)
    source = next(tmp_path.glob("*.plt"), tmp_path)
    options = OPTIONS if has_times else OPTIONS | {"spacing": 0.25}
    model = build_model(snapshots=source, **options)
    np.testing.assert_allclose(model.times, w.TIMES if has_times else w.TIMES - 2)
    np.testing.assert_allclose(model.pod_eigenvalues, truths[on_cells].pod_eigenvalues, rtol=1e-4)
    np.testing.assert_allclose(model.system.linear, truths[on_cells].system.linear, atol=1e-3)

    file = tmp_path / spoilt
    file.write_bytes(file.read_bytes()[: int(0.93 * file.stat().st_size)])
    with pytest.raises(LyapdistError, match=spoilt):
        build_model(snapshots=source, **options)
    assert not capfd.readouterr().err


def test_nek5000_in_three_dimensions_is_read_as_vtk_reads_it(tmp_path):
    w.nek5000(tmp_path, depth=5)
    model = build_model(snapshots=tmp_path / "a0.f*", spatial_modes=True, **OPTIONS)
    (tmp_path / "a.nek5000").write_text(
        "filetemplate: a%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: 1"
    )
    theirs = pv.read(tmp_path / "a.nek5000")
    first = model.mean_flow + np.tensordot(model.coefficients[0], model.spatial_modes, 1)
    nearest = np.linalg.norm(theirs.points[:, None] - model.mesh.points, axis=-1).argmin(axis=1)
    assert model.mesh.size == 5 * w.X.size
    np.testing.assert_allclose(first.T[nearest], theirs["Velocity"], atol=1e-5)


def test_a_truncated_ensight_geometry_is_named(tmp_path):
    w.ensight(tmp_path)
    (tmp_path / "a.geo").write_text((tmp_path / "a.geo").read_text()[:5500])
    with pytest.raises(LyapdistError, match=r"a\.geo"):
        build_model(snapshots=tmp_path, **OPTIONS)


def test_a_stale_index_of_nek5000_says_what_it_leaves_out(truths, tmp_path):
    w.nek5000(tmp_path)
    assert_same_model(build_model(snapshots=tmp_path / "a0.f*", **OPTIONS), truths[0], 1e-4)
    (tmp_path / "a.nek5000").write_text(
        "filetemplate: a%01d.f%05d\nfirsttimestep: 2\nnumtimesteps: 5"
    )
    with open_source(tmp_path, SourceOptions()) as source:
        np.testing.assert_allclose(source.times, w.TIMES[1:6])
        assert source.warnings[0].startswith("2 field files")


def test_marked_vectors_on_a_mesh_are_filled_in(truths, tmp_path):
    for index, time in enumerate(w.TIMES):
        mesh = w.snapshot(time)
        mesh["isValid"] = 1 * (np.arange(mesh.n_points) != 30 + 3 * index)
        mesh["U"][mesh["isValid"] == 0] = 50
        mesh.save(tmp_path / f"{index}.vtu")
    model = build_model(snapshots=tmp_path, **OPTIONS)
    assert model.metadata["filled_share"] == pytest.approx(1 / w.X.size)
    np.testing.assert_allclose(model.pod_eigenvalues, truths[0].pod_eigenvalues, rtol=0.05)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("B00001.vc7", b"\1\2", r"format \.vc7 is not supported. That is DaVis"),
        ("flow1.plt", b"#!TDV112", "binary Tecplot"),
        ("flow1.cgns", b"\x89HDF\r\n\x1a\n", "CGNS"),
        ("flow1.abc", b"\1\2", r"format \.abc is not supported. lyapdist reads .*XDMF"),
    ],
)
def test_another_format_is_refused_by_its_name(name, start, words, tmp_path):
    (tmp_path / name).write_bytes(start)
    for source in (tmp_path, tmp_path / name):
        with pytest.raises(LyapdistError, match=words):
            build_model(snapshots=source, **OPTIONS)
