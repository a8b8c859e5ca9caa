"""Cases that OpenFOAM itself has run and converted."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from building.samples import assert_same_model, distance

import lyapdist as ld

pv = pytest.importorskip("pyvista")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("icoFoam"), reason="needs OpenFOAM"),
    pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning"),
]
EXAMPLE = Path(__file__).parents[2] / "examples" / "cylinder"
HEADER = "FoamFile { version 2.0; format ascii; class dictionary; object dictionary; }\n"


def run(folder, *command):
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_example_goes_from_a_case_to_a_picture(tmp_path):
    run(tmp_path, EXAMPLE / "run.sh", ".")
    assert all(
        (tmp_path / name).stat().st_size
        for name in ("wake.png", "modes.png", "run.pvd", "lift.png")
    )
    results = ld.open_results(tmp_path / "study.zarr").lyapdist
    drawn = results.select(stabilizer="max_xi", n_modes=2, n_basis=16)
    assert drawn.status.values.tolist() == ["converged"]
    model = results.flow_model("wake")
    assert model.system.energy_defect < 0.03
    assert_fits_the_wake(model)
    assert model.metadata["rhs_misfit"] < 0.009 and not model.metadata["warnings"]

    last = ld.project(model, velocity_in(tmp_path / "case/114/U"))
    assert np.linalg.norm(last - model.coefficients[-1]) < 1e-3 * np.linalg.norm(last)
    for factor in (3, 1 / 3):
        wrong = ld.build_model(snapshots=tmp_path / "case", viscosity=factor / 160, insist=True)
        assert "The data fits a viscosity of 0.00" in wrong.faults[0]
        assert wrong.metadata["best_viscosity"] == pytest.approx(1 / 160, rel=0.3)


def velocity_in(file):
    """(component, cell), in the solver's own order."""
    inside = file.read_text().partition("internalField")[2].partition("boundaryField")[0]
    return np.array(re.findall(r"\((\S+) (\S+) \S+\)", inside), float).T


def assert_fits_the_wake(model):
    def frequency(states):
        return np.polyfit(model.times, np.unwrap(np.arctan2(states[:, 1], states[:, 0])), 1)[0]

    states = ld.integrate(model.system, model.coefficients[0], model.times).states[0]
    assert frequency(states) == pytest.approx(frequency(model.coefficients), rel=0.02)
    assert model.metadata["rhs_misfit"] < 0.03


@pytest.mark.parametrize(("scheme", "upwinding"), [("linear", 0), ("linearUpwind grad(U)", 1)])
def test_a_short_coarse_wake_fits_too(scheme, upwinding, tmp_path):
    case = shutil.copytree(EXAMPLE / "case", tmp_path / "case")
    blocks = case / "system" / "blockMeshDict"
    text = re.sub(r"\(20 (-?[\d.]+ [01])\)", r"(10 \1)", blocks.read_text())
    for old, new in [
        ("(64 ", "(24 "),
        (" 18 1)", " 12 1)"),
        ("(18 12", "(12 12"),
        ("(16 12", "(12 12"),
    ]:
        text = text.replace(old, new)
    blocks.write_text(text)
    edit(
        case / "system" / "fvSchemes",
        "divSchemes           {",
        f"divSchemes {{ div(phi,U) Gauss {scheme};",
    )
    control = case / "system" / "controlDict"
    control.write_text(control.read_text() + "endTime 70; deltaT 0.04; writeInterval 5;")
    run(case, "blockMesh")
    run(case, "icoFoam")
    model = ld.build_model(snapshots=case)
    assert_fits_the_wake(model)
    assert model.metadata["upwinding"] == pytest.approx(upwinding, abs=0.25)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """The first ten snapshots of the example's case, and their model."""
    case = shutil.copytree(EXAMPLE / "case", tmp_path_factory.mktemp("foam") / "case")
    control = case / "system" / "controlDict"
    control.write_text(control.read_text() + "endTime 2;\n")
    run(case, "blockMesh")
    run(case, "icoFoam")
    return case, ld.build_model(snapshots=case, modes=4)


@pytest.fixture
def case(start, tmp_path):
    return shutil.copytree(start[0], tmp_path / "case")


def convert(case, settings):
    control = case / "system" / "controlDict"
    control.write_text(control.read_text() + settings)
    run(case, "foamFormatConvert")


def decompose(case):
    (case / "system" / "decomposeParDict").write_text(
        HEADER + "numberOfSubdomains 4; method simple; coeffs { n (2 2 1); }"
    )
    run(case, "decomposePar", "-time", "0:")
    for folder in (*case.glob("0.*"), *case.glob("[1-9]*"), case / "constant" / "polyMesh"):
        shutil.rmtree(folder)


@pytest.mark.parametrize(
    "change",
    [
        lambda case: convert(case, "writeFormat binary;"),
        lambda case: convert(case, "writeCompression on;"),
        decompose,
    ],
    ids=["binary", "compressed", "decomposed"],
)
def test_every_copy_gives_the_same_model(change, case, start):
    change(case)
    case = case.rename(case.with_name("my case é"))
    before = sorted(case.rglob("*"))
    assert_same_model(ld.build_model(snapshots=case, modes=4), start[1], 1e-5)
    assert sorted(case.rglob("*")) == before


@pytest.mark.parametrize("flags", [[], ["-legacy"]])
def test_a_vtk_copy_gives_the_same_modes(flags, case, start):
    run(case, "foamToVTK", *flags)
    viscosity = start[1].metadata["viscosity"]
    model = ld.build_model(snapshots=case / "VTK", modes=4, viscosity=viscosity, start=0.1)
    np.testing.assert_allclose(model.pod_eigenvalues, start[1].pod_eigenvalues, rtol=1e-4)
    if flags:  # these files have the inside alone
        assert "poorer model" in model.metadata["assumptions"]["boundary"]
    else:
        assert_same_model(model, start[1], 1e-4)


def test_cyclic_patches_are_a_periodic_axis(tmp_path):
    case = shutil.copytree(EXAMPLE / "case", tmp_path / "case")
    blocks, cyclic = case / "system" / "blockMeshDict", "{ type cyclic; neighbourPatch"
    edit(blocks, "sides\n    {\n        type patch;", f"sides {cyclic} top;")
    edit(blocks, "(2 3 23 22) (12", f"(2 3 23 22)); }} top {cyclic} sides; faces ((12")
    blocks.write_text(re.sub(r"( -?)8 ([01]\))", r"\g<1>2 \2", blocks.read_text(), count=16))
    edit(case / "0/U", "sides    { type slip; }", '"sides|top" { type cyclic; }')
    edit(case / "0/p", "sides    { type zeroGradient; }", '"sides|top" { type cyclic; }')
    edit(case / "system" / "controlDict", "endTime        90", "endTime 2")
    for command in ("blockMesh", "icoFoam", "foamToVTK"):
        run(case, command)
    options = {"snapshots": case / "VTK", "modes": 4, "viscosity": 0.00625, "start": 0.1}
    truth = ld.build_model(**options, periodic={"y": 4})
    for change in (lambda case: None, decompose):
        change(case)
        model = ld.build_model(snapshots=case, modes=4)
        assert model.metadata["assumptions"]["axes"].endswith("periodic in y")
        assert_same_model(model, truth, 1e-5)


def test_the_viscosity_and_the_turbulence_model(case, start):
    assert start[1].times[0] == pytest.approx(0.2)
    (case / "constant" / "transportProperties").write_text(
        HEADER + "// nu 1;\nother { nu 2; }\nvalue 3e-2;\nnu nu [0 2 -1 0 0 0 0] $value;"
    )
    (case / "constant" / "turbulenceProperties").write_text(HEADER + "simulationType LES;")
    with pytest.raises(ld.LyapdistError, match=r"turbulence model.*model_from_coefficients"):
        ld.build_model(snapshots=case, modes=4)
    model = ld.build_model(snapshots=case, modes=4, insist=True)
    assert model.metadata["viscosity"] == 0.03
    assert "the stresses of a turbulence model (LES" in model.faults[0]
    assert (
        distance(model, ld.build_model(snapshots=start[0], modes=4, viscosity=0.03, insist=True))
        < 1e-9
    )


def test_a_run_that_went_on_in_parallel_has_all_its_times(case, start):
    whole = shutil.copytree(case, case.with_name("whole"))
    decompose(case)
    for name in ("0.2", "0.4", "0.6", "0.8", "1", "constant/polyMesh"):
        shutil.copytree(whole / name, case / name)
    for folder in case.glob("processor*/0.*"):
        shutil.rmtree(folder)
    assert_same_model(ld.build_model(snapshots=case, modes=4), start[1], 1e-5)


def test_the_one_region_with_a_velocity_is_read(case, start):
    for folder in (*case.glob("[0-9]*"), case / "constant", case / "system"):
        parts = [part for part in folder.iterdir() if part.name != "controlDict"]
        (folder / "fluid").mkdir()
        for part in parts:
            part.rename(folder / "fluid" / part.name)
    shutil.copytree(case / "constant/fluid/polyMesh", case / "constant/solid/polyMesh")
    model = ld.build_model(snapshots=case, modes=4)
    assert_same_model(model, start[1])
    assert model.metadata["assumptions"]["region"] == "fluid"


def test_dimensions_may_be_given_by_name(case, start):
    for file in case.glob("[0-9]*/U"):
        edit(file, "[0 1 -1 0 0 0 0]", "[m/s]")
    assert_same_model(ld.build_model(snapshots=case, modes=4), start[1])


def test_an_inlet_that_changes_in_time_is_named(tmp_path):
    case = shutil.copytree(EXAMPLE / "case", tmp_path / "case")
    ramp = "inlet { type uniformFixedValue; uniformValue table ((0 (1 0 0)) (2 (1.2 0 0))); }"
    field = case / "0/U"
    field.write_text(re.sub(r"inlet\s*\{[^}]*\}", ramp, field.read_text()))
    edit(case / "system" / "controlDict", "endTime        90", "endTime 2")
    run(case, "blockMesh")
    run(case, "icoFoam")
    faults = ld.build_model(snapshots=case, modes=4, insist=True).faults
    assert any("'inlet' changes in time" in fault for fault in faults)


def driven_cube(folder, cells, times, patches=""):
    """A case of a unit cube at rest, whose lid is the example's inlet."""
    case = shutil.copytree(EXAMPLE / "case", folder / "case")
    (case / "system" / "blockMeshDict").write_text(
        HEADER + "vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));"
        f"blocks (hex (0 1 2 3 4 5 6 7) ({cells}) simpleGrading (1 1 1));"
        "defaultPatch { name cylinder; type wall; }"
        f"boundary (inlet {{ type wall; faces ((3 7 6 2)); }} {patches});"
    )
    edit(case / "0" / "U", "(1 0.5 0)", "(0 0 0)")
    edit(
        case / "system" / "fvSolution", "nCorrectors 2;", "nCorrectors 2; pRefCell 0; pRefValue 0;"
    )
    control = case / "system" / "controlDict"
    control.write_text(f"{control.read_text()}{times}\n")
    return case


def test_a_cavity_that_starts_from_rest_fits_with_its_lids_own_values(tmp_path):
    flat = "flat { type empty; faces ((0 3 2 1) (4 5 6 7)); }"
    case = driven_cube(tmp_path, "48 48 1", "endTime 10; deltaT 0.01;", flat)
    edit(case / "constant" / "transportProperties", "0.00625", "0.0025")
    run(case, "blockMesh")
    run(case, "icoFoam")
    model = ld.build_model(snapshots=case, modes=8)
    assert model.metadata["rhs_misfit"] < 0.05 and not model.metadata["warnings"]


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda case: (case / "1/U").unlink(), "1/U is missing"),
        (lambda case: cut(case / "2/U"), "2/U: a file is half written"),
        (lambda case: (case / "0.2/U").write_text(""), "0.2/U: a"),
        (
            lambda case: (convert(case, "writeFormat binary;"), cut(case / "1/U")),
            "1/U: a file is half",
        ),
        (lambda case: (decompose(case), cut(case / "processor2/1/U")), "processor2/1/U"),
        (lambda case: (decompose(case), shutil.rmtree(case / "processor3")), "processor3 is miss"),
        (lambda case: cut(case / "constant/polyMesh/faces"), "polyMesh/faces"),
        (lambda case: shutil.copytree(case / "constant/polyMesh", case / "1/polyMesh"), "moves"),
        (lambda case: (case / "constant/transportProperties").unlink(), "as viscosity"),
    ],
)
def test_a_bad_case_names_the_file(spoil, message, case):
    spoil(case)
    with pytest.raises(ld.LyapdistError, match=message):
        ld.build_model(snapshots=case, modes=4)


def test_a_stride_does_not_hide_a_changed_mesh(case):
    shutil.copytree(case / "constant/polyMesh", case / "0.4/polyMesh")
    with pytest.raises(ld.LyapdistError, match=r"0\.4/polyMesh"):
        ld.build_model(snapshots=case, stride=2)


def test_polyhedra_in_three_dimensions(tmp_path):
    """A driven cube, whose hexahedra OpenFOAM has turned into their dual."""
    case = driven_cube(tmp_path, "12 12 12", "endTime 6;")
    run(case, "blockMesh")
    run(case, "polyDualMesh", "60", "-overwrite", "-doNotPreserveFaceZones")
    run(case, "icoFoam")
    model = ld.build_model(snapshots=case, modes=3, start=1, spatial_modes=True)
    assert 42 in model.mesh.cell_types and model.mesh.axes == "xyz"
    volumes = pv.UnstructuredGrid(model.mesh.cells, model.mesh.cell_types, model.mesh.points)
    assert volumes.volume == pytest.approx(1, rel=0.01) and model.metadata["divergence"] < 0.1
    ld.export_fields(model, model.coefficients, tmp_path / "run.pvd")
    viscosity = model.metadata["viscosity"]
    again = ld.build_model(
        snapshots=tmp_path / "run.pvd", modes=3, viscosity=viscosity, insist=True
    )
    np.testing.assert_allclose(again.pod_eigenvalues, model.pod_eigenvalues, rtol=1e-4)
    ld.plot_modes(model).savefig(tmp_path / "modes.png")
