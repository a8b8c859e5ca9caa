"""Which files make a source, in what order, and in which format."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers import writers as w

from lyapdist import LyapdistError
from lyapdist.readers import listing
from lyapdist.readers.options import SourceOptions


def touched(folder, names):
    for name in names:
        (folder / name).write_text("1")
    return folder


def listed(source, **options):
    return [file.name for file in listing.list_source(source, SourceOptions(**options))[1]]


@pytest.mark.parametrize(
    "names",
    [
        ["f.2.vtu", "f.9.vtu", "f.10.vtu"],
        ["t0.05.nc", "t0.25.nc", "t0.5.nc"],
        ["Re1.5_9.75s.nc", "Re1.5_10s.nc", "Re1.5_10.25s.nc"],
        ["a2_9.nc", "a2_10.nc", "a10_1.nc"],
        ["flow-2.txt", "flow-9.txt", "flow-10.txt"],
        ["t-1.5.txt", "t-0.25.txt", "t0.txt", "t0.5.txt"],
        ["run1.8.txt", "run1.9.txt", "run1.10.txt", "run1.11.txt"],
        ["2020-01-31.nc", "2020-02-01.nc", "2021-01-01.nc"],
        ["case1E009.vec", "case1E010.vec", "case1E400.vec"],
        ["feb.nc", "jan.nc", "mar.nc"],
    ],
)
def test_numbers_in_names_sort_as_numbers(names, tmp_path):
    assert listed(touched(tmp_path, names)) == names


@given(
    ticks=st.lists(st.integers(-300, 300), min_size=2, max_size=12, unique=True),
    unit=st.sampled_from([1, 0.5, 0.02, 1e-3, 1e-7]),
    offset=st.sampled_from([0, 2, 1000]),
    style=st.sampled_from([".12g", ".7f", ".10e", "020.7f"]),
    name=st.sampled_from(["u_{}.txt", "Re1.5_t={}s.nc", "{}_cam2.dat"]),
)
def test_any_times_in_names_give_the_order(ticks, unit, offset, style, name, tmp_path_factory):
    times = [offset + unit * tick for tick in sorted(ticks)]
    names = [name.format(format(time, style)) for time in times]
    folder = touched(tmp_path_factory.mktemp("names"), names)
    assert listed(folder) == listed(folder / name.format("*")) == names
    np.testing.assert_allclose(
        listing.frame_numbers([folder / one for one in names]), times, atol=1e-9
    )


def test_stores_keep_their_list_of_files_whose_times_were_stated(tmp_path):
    touched(tmp_path, ["u_2.02.nc", "u_2.1.nc", "u_2.12.nc"])

    def behind(**options):
        return [file.stem for file in listing.files_behind(tmp_path, SourceOptions(**options))]

    assert behind() == ["u_2.1", "u_2.02", "u_2.12"]
    (other := tmp_path / ".other").mkdir()
    touched(other, ["u_9E-1.nc", "u_1E+0.nc"])
    assert listing.files_behind(other / "*", SourceOptions())[0].stem == "u_1E+0"
    assert behind(spacing=0.02) == ["u_2.02", "u_2.1", "u_2.12"]


def vtk_series(folder, name):
    for index, time in enumerate(w.TIMES):
        w.snapshot(time).save(folder / name.format(index))


def test_of_several_series_the_one_with_a_velocity_is_taken(tmp_path):
    vtk_series(tmp_path, "flow_{}.vtu")
    w.snapshot(0).save(tmp_path / "mean_100.vtu")
    (tmp_path / "history.csv").write_text("iteration,residual\n1,0.1\n2,0.01\n")
    scalar = w.snapshot(0)
    scalar.point_data.clear()
    for index in range(20):
        np.ones(50).tofile(tmp_path / f"restart_{index}.dat")
        scalar.save(tmp_path / f"pressure_{index}.vtu")
        w.snapshot(0).extract_feature_edges().save(tmp_path / f"surface_{index}.vtp")
    w.assert_the_flow(tmp_path)
    assert listing.files_behind(tmp_path, SourceOptions()) == sorted(tmp_path.glob("flow_*"))

    vtk_series(tmp_path, "average_{}.vtu")
    (tmp_path / "flow_0.vtu").write_text("<VTKFile")  # damage must not rule a series out
    with pytest.raises(
        LyapdistError, match=r'"average_\*.vtu" \(7 files\), "flow_\*.vtu" \(7 files\)\. '
    ):
        w.read(tmp_path)


def test_the_averages_of_nek5000_are_not_taken_for_the_flow(tmp_path):
    w.nek5000(tmp_path)
    w.nek5000(tmp_path, name="avga{}", times=np.ones(9))
    with pytest.raises(LyapdistError, match=r'"a\*.f\*".*"avga\*.f\*"'):
        w.read(tmp_path)
    w.assert_the_flow(tmp_path / "a0.f*")


@pytest.mark.parametrize("pattern", ["run*", "run*/a*.f*", "run*/a.nek5000"])
def test_restarts_in_folders_join_by_their_times(pattern, tmp_path):
    for number, times in [(9, w.TIMES[:5]), (10, w.TIMES[4:])]:
        w.nek5000(tmp_path / f"run{number}", processors=2, times=times, name="a{:02}")
        (tmp_path / f"run{number}/a.nek5000").write_text(
            f"filetemplate: a%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: {len(times)}"
        )
    w.assert_the_flow(tmp_path / pattern)


def test_an_index_of_each_restart_and_a_static_part(tmp_path):
    for leg, times in enumerate([w.TIMES[:4], w.TIMES[4:]]):
        (folder := tmp_path / f"leg{leg}").mkdir()
        w.pv.Line().save(folder / "wall.vtp")
        rows = '<DataSet timestep="0" part="1" file="wall.vtp"/>'
        for time in times:
            w.snapshot(time).save(folder / f"{time}.vtu")
            rows += f'<DataSet timestep="{time}" file="{time}.vtu"/>'
        (folder / "a.pvd").write_text(f"<VTKFile><Collection>{rows}</Collection></VTKFile>")
    w.assert_the_flow(tmp_path / "leg*")


def arrays(folder):
    fields = w.velocity(w.POINTS[w.NODES], w.TIMES[:, None, None])
    np.savez(folder / "a.npz", t=w.TIMES, x=w.X[0], y=w.Y[:, 0], u=fields[..., 0], v=fields[..., 1])


@pytest.mark.parametrize(
    ("write", "old", "new"),
    [
        (lambda folder: vtk_series(folder, "{}.vtu"), ".vtu", ".xml"),
        (lambda folder: vtk_series(folder, "{}.vtk"), ".vtk", ".dat"),
        (w.xdmf_for_each_field, ".xdmf", ".xml"),
        (w.tecplot_in_two_zones, ".plt", ".out"),
        (arrays, ".npz", ".dat"),
    ],
)
def test_a_format_is_told_by_its_contents(write, old, new, tmp_path):
    write(tmp_path)
    for file in tmp_path.glob(f"*{old}"):
        file.rename(file.with_suffix(new))
    w.assert_the_flow(tmp_path / f"*{new}")


def tables(folder, names):
    for name, time in zip(names, w.TIMES, strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        np.savetxt(folder / name, np.c_[w.POINTS, w.velocity(w.POINTS, time)])


@pytest.mark.parametrize(
    "words",
    [
        [f"{9.25 + step / 4:.3E}" for step in range(7)],
        [f"{step / 4 - 0.75:+.2f}" for step in range(7)],
        [f"{step / 4:.2f}".lstrip("0") for step in range(7)],
        [f"{20 * step:3}" for step in range(7)],
        ["2", "2p25", "2p5", "2p75", "3", "3p25", "3p5"],
        ["2", "2,25", "2,5", "2,75", "3", "3,25", "3,5"],
    ],
)
def test_numbers_as_fortran_and_people_write_them(words, tmp_path):
    tables(tmp_path, [f"u_{word}.txt" for word in words])
    w.assert_the_flow(tmp_path, w.TIMES - 2, spacing=0.25)


@pytest.mark.parametrize(
    ("names", "frames"),
    [
        (["leg1/u1", "leg1/u2", "leg2/u5", "leg2/u6"], [1, 2, 5, 6]),
        (["leg1/u1", "leg1/u2", "leg2/u1", "leg2/u2"], [0, 1, 2, 3]),
        (["s10_t0.5", "s20_t1", "s40_t2"], [0.5, 1, 2]),
        (["01-30", "01-31", "02-01"], [0, 1, 2]),
    ],
)
def test_the_frame_is_the_last_number_unless_that_starts_again(names, frames):
    assert listing.frame_numbers([Path(f"{name}.txt") for name in names]) == frames


def test_a_mean_that_a_pattern_matches_is_no_frame(tmp_path):
    tables(tmp_path, [*(f"B{frame}.txt" for frame in range(6)), "mean.txt"])
    with pytest.raises(LyapdistError, match=r"B5\.txt and .*mean\.txt are of different series"):
        w.read(tmp_path / "*.txt", spacing=1)


def test_a_restart_wins_whatever_its_folder_is_called(tmp_path):
    for leg, times in [("start", w.TIMES[:5]), ("restart", w.TIMES[3:])]:
        (tmp_path / leg).mkdir()
        (tmp_path / f"{leg}.log").write_text("done")
        for index, time in enumerate(times):
            mesh = w.snapshot(time)
            mesh["U"] *= 2 if leg == "start" and index > 2 else 1
            mesh.save(tmp_path / leg / f"{index}.vtu")
    w.assert_the_flow(tmp_path / "*start*")


def test_late_files_of_nek5000_find_the_mesh_of_all_processors(tmp_path):
    w.nek5000(tmp_path, processors=2, times=[1.75, *w.TIMES])
    w.assert_the_flow(tmp_path / "a?.f0000[2-8]")
