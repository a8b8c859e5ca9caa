"""The store, judged by what bare xarray reads from it."""

import contextlib
import errno
import itertools
import json
import os
import stat

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from stalls import Killed, killed_after, stalled_at

import lyapdist as ld
from lyapdist.store.commit import find_damage, read_commit
from lyapdist.store.rows import from_records
from lyapdist.store.schema import ARRAYS, COORDINATES, RESULTS, Column
from lyapdist.store.writer import StoreWriter

ALL = COORDINATES | RESULTS | ARRAYS
VARIABLES = {
    name: ALL[name] for name in ("case", "dataset", "seed", "status", "xi", "bounded", "transform")
}


def records(first, count, shape):
    return [
        {
            "seed": number,
            "status": f"état {number}",
            "xi": number / 7,
            "bounded": number % 2 == 1,
            "transform": np.random.default_rng(number).random(shape),
        }
        for number in range(first, first + count)
    ]


def make_store(path, rows=()):
    with StoreWriter(path) as store:
        store.declare(VARIABLES, {"name": "test", "datasets": "{}"})
        if rows:
            store.append(from_records(rows))
    return path


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def assert_holds(path, rows, **how):
    found = xr.open_zarr(path, **how).compute()
    assert found["case"].values.tolist() == list(range(len(rows)))
    for name in ("seed", "status", "xi", "bounded"):
        assert found[name].values.tolist() == [row[name] for row in rows]
    for stored, row in zip(found["transform"].values, rows, strict=True):
        height, width = row["transform"].shape
        np.testing.assert_array_equal(stored[:height, :width], row["transform"])
        assert np.isfinite(stored).sum() == height * width


@pytest.mark.filterwarnings("ignore:Object at")
def test_rows_of_growing_size_read_back_across_writers(tmp_path):
    path, rows = make_store(tmp_path / "s.zarr"), []
    assert_holds(path, rows)
    for count, shape in [(3, (4, 2)), (300, (6, 3)), (2, (200, 20)), (10, (5, 5))]:
        rows += (new := records(len(rows), count, shape))
        with StoreWriter(path) as store:
            store.append(from_records(new))
        assert_holds(path, rows)
    assert_holds(path, rows, consolidated=False)
    assert not find_damage(read_commit(path), read_chunks=True).files
    np.testing.assert_array_equal(ld.open_results(path).transform, xr.open_zarr(path).transform)


def test_a_new_variable_is_blank_in_old_rows(tmp_path):
    path = make_store(tmp_path / "s.zarr", records(0, 3, (2, 2)))
    with StoreWriter(path) as store:
        store.declare({"mu": Column("option mu", is_coordinate=True)}, {})
        store.append(from_records([records(3, 1, (2, 2))[0] | {"mu": 2.0}]))
    np.testing.assert_array_equal(xr.open_zarr(path).coords["mu"], [np.nan] * 3 + [2])


def test_a_kill_before_any_rename_leaves_a_whole_commit(tmp_path):
    old, lost, new = records(0, 250, (3, 2)), records(900, 20, (130, 2)), records(250, 4, (4, 2))
    outcomes = []
    while not outcomes or outcomes[-1] == "before":
        path = make_store(tmp_path / f"{len(outcomes)}.zarr", old)
        with StoreWriter(path) as store, killed_after(len(outcomes)), pytest.raises(Killed):
            store.append(from_records(lost))
        kept = old if read_commit(path).n_cases == len(old) else old + lost
        outcomes.append("before" if kept is old else "after")
        assert_holds(path, kept)
        with StoreWriter(path) as store:
            store.append(from_records(new))
        assert_holds(path, kept + new)
        assert not list(path.rglob("*.partial"))
    assert len(outcomes) > len(VARIABLES)


@pytest.mark.parametrize("renames", range(6))
def test_a_kill_while_a_store_is_made_does_not_block_the_next_run(tmp_path, renames):
    path = tmp_path / "s.zarr"
    with killed_after(renames), pytest.raises(Killed):
        make_store(path)
    if (path / ".zmetadata").exists():
        assert_holds(path, [], consolidated=True)
    assert_holds(make_store(path, rows := records(0, 2, (2, 2))), rows)


def test_an_overwritten_row_changes_its_status_last(tmp_path):
    old, (new,) = records(0, 3, (3, 2)), records(77, 1, (130, 2))
    for renames in range(100):
        path = make_store(tmp_path / f"{renames}.zarr", old)
        with StoreWriter(path) as store, killed_after(renames), contextlib.suppress(Killed):
            store.overwrite(np.array([1]), from_records([new]), last=["status"])
        if ld.open_results(path).status[1] == new["status"]:
            break
    assert renames > len(VARIABLES)
    assert_holds(path, [old[0], new, old[2]])


def test_chunks_and_their_folders_are_synced_before_the_commit(tmp_path, monkeypatch):
    path, synced, at_commit = make_store(tmp_path / "s.zarr"), set(), []
    fsync, rename = os.fsync, os.replace

    def note_sync(descriptor):
        fsync(descriptor)
        synced.add(os.fstat(descriptor).st_ino)

    def note_rename(source, target):
        if target.name == ".zmetadata":
            chunks = list(path.glob("*/0*"))
            at_commit.extend(one.stat().st_ino in synced for c in chunks for one in (c, c.parent))
            at_commit.append(source.stat().st_ino in synced)
        rename(source, target)

    with StoreWriter(path) as store:
        monkeypatch.setattr(os, "fsync", note_sync)
        monkeypatch.setattr(os, "replace", note_rename)
        store.append(from_records(records(0, 2, (2, 2))))
    assert at_commit == [True] * (2 * len(VARIABLES) + 1)


@pytest.mark.parametrize("harm", ["delete", "empty", "truncate", "flip"])
def test_damage_is_found_and_never_read_as_nan(tmp_path, harm):
    path = make_store(tmp_path / "s.zarr", records(0, 600, (3, 2)))
    chunk = path / "transform" / "1.0.0"
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.write_bytes({"flip": data, "truncate": chunk.read_bytes()[:-5]}.get(harm, b""))
    if harm == "delete":
        chunk.unlink()
    damage = find_damage(read_commit(path), read_chunks=True)
    assert damage.files == [chunk]
    assert np.flatnonzero(damage.mask(600)).tolist() == list(range(256, 512))
    with pytest.raises(ld.LyapdistError, match="--repair"):
        ld.open_results(path).compute()


def test_foreign_folders_and_newer_formats_are_refused_untouched(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.tex").write_text("mine")
    (tmp_path / "file").write_text("mine")
    xr.Dataset({"x": ("case", [1])}).to_zarr(tmp_path / "other.zarr", zarr_format=2)
    newer = make_store(tmp_path / "newer.zarr")
    metadata = json.loads((newer / ".zmetadata").read_text())
    metadata["metadata"][".zattrs"]["schema_version"] += 1
    (newer / ".zmetadata").write_text(json.dumps(metadata))
    before = sorted(tmp_path.rglob("*"))
    for name in ("notes", "file", "other.zarr", "newer.zarr"):
        for attempt in (StoreWriter, ld.open_results):
            reason = "Upgrade lyapdist" if name == "newer.zarr" else "not a lyapdist store"
            with pytest.raises(ld.LyapdistError, match=reason):
                attempt(tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before


def test_tensorstore_reads_the_arrays_and_checks_their_checksums(tmp_path):
    tensorstore = pytest.importorskip("tensorstore")
    path = make_store(tmp_path / "s.zarr", records(0, 300, (3, 2)))

    def read(name):
        place = {"driver": "file", "path": str(path / name)}
        return tensorstore.open({"driver": "zarr", "kvstore": place}).result().read().result()

    for name in ("seed", "xi", "bounded", "transform"):
        np.testing.assert_array_equal(read(name), xr.open_zarr(path)[name])
    chunk = path / "xi" / "0"
    chunk.write_bytes(chunk.read_bytes()[:-4] + b"oops")  # the checksum alone
    with pytest.raises(ValueError, match=r"(?i)checksum"):
        read("xi")


def test_a_second_writer_is_refused(tmp_path):
    refusal = pytest.raises(ld.LyapdistError, match=f"being written by process {os.getpid()}")
    with StoreWriter(tmp_path / "s.zarr"), refusal:
        StoreWriter(tmp_path / "s.zarr")


def test_a_file_system_that_cannot_sync_folders_is_written_all_the_same(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    assert_holds(make_store(tmp_path / "s.zarr", rows := records(0, 2, (2, 2))), rows)


def test_a_name_that_is_too_long_gets_one_message(tmp_path):
    with pytest.raises(ld.LyapdistError, match="shorter name"):
        StoreWriter(tmp_path / ("s" * 300))
    with pytest.raises(ld.LyapdistError, match="no store at"):
        ld.open_results(tmp_path / ("s" * 300))


@pytest.mark.slow
def test_a_writer_that_is_taken_over_at_any_step_commits_nothing_more(tmp_path, unshared):
    first, late, theirs = records(0, 2, (2, 2)), records(10, 3, (2, 2)), records(20, 1, (2, 2))
    for step in itertools.count():
        unshared.host = "first"
        path, found = make_store(tmp_path / f"{step}.zarr", first), []

        def take_over(path=path, found=found):
            unshared.host = "second"
            with StoreWriter(path) as successor:
                found.append(successor.commit.n_cases)
                successor.append(from_records(theirs))

        with (
            StoreWriter(path) as stalled,
            stalled_at(step, take_over, calls=["rename", "replace"]),
            contextlib.suppress(ld.LyapdistError),
        ):
            stalled.append(from_records(late))
        if not found:
            break
        assert_holds(path, (first + late)[: found[0]] + theirs)
    assert step > len(VARIABLES)


def test_an_evicted_writer_that_wakes_as_it_opens_or_drops_harms_nothing(tmp_path, unshared):
    theirs = records(20, 2, (2, 2))
    for step in itertools.count():
        unshared.host = "first"
        path, found = make_store(tmp_path / f"{step}.zarr"), []
        with StoreWriter(path) as killed, killed_after(3), pytest.raises(Killed):
            killed.append(from_records(records(0, 1, (2, 2))))

        def take_over(path=path, found=found):
            unshared.host = "second"
            found.append(make_store(path, theirs))

        with (
            stalled_at(step, take_over, calls=["unlink", "replace"]),
            contextlib.suppress(ld.LyapdistError),
            StoreWriter(path) as stalled,
        ):
            if not stalled.commit.n_cases:
                stalled.drop_variables_but(VARIABLES.keys() - {"xi"})
        if not found:
            break
        assert read_commit(path).read(["xi"])["xi"].tolist() == [row["xi"] for row in theirs]
        assert not find_damage(read_commit(path), read_chunks=True).files
    assert step > 5


STEPS = st.tuples(
    st.sampled_from(["append", "append", "overwrite", "declare"]),
    st.sampled_from([1, 2, 255]),
    st.sampled_from([(2, 2), (129, 3), (3, 17)]),
    st.none() | st.integers(0, 14),  # the renames before a kill
)


@settings(max_examples=15)
@given(st.lists(STEPS, min_size=2, max_size=5))
def test_any_sequence_of_writes_and_kills_keeps_the_committed_rows(tmp_path_factory, steps):
    path = make_store(tmp_path_factory.mktemp("s") / "s.zarr", rows := records(0, 2, (2, 2)))
    for number, (action, size, shape, renames) in enumerate(steps, 1):
        new, place = records(1000 * number, size, shape), size % len(rows)
        kill = contextlib.nullcontext() if renames is None else killed_after(renames)
        with StoreWriter(path) as store, kill, contextlib.suppress(Killed):
            if action == "append":
                store.append(from_records(new))
            elif action == "overwrite":
                store.overwrite(np.array([place]), from_records(new[:1]), last=["status"])
            else:
                store.declare({f"new{number}": Column("new")}, {})
        commit = read_commit(path)
        assert not find_damage(commit, read_chunks=True).files
        if action == "append" and (renames is None or commit.n_cases > len(rows)):
            rows += new
        elif action == "overwrite":
            is_done = commit.arrays["status"].read()[place] == new[0]["status"]
            assert is_done or renames is not None
            rows[place] = new[0]
            if not is_done:  # the row still counts as failed, so the next run does it again
                with StoreWriter(path) as store:
                    store.overwrite(np.array([place]), from_records(new[:1]), last=["status"])
    assert_holds(path, rows)


def test_a_rewritten_file_keeps_its_mode(tmp_path):
    path = make_store(tmp_path / "s.zarr", records(0, 2, (2, 2)))
    files = [path / ".zmetadata", path / "xi" / "0", path / "xi" / ".zarray"]
    for file in files:
        file.chmod(0o640)
    with StoreWriter(path) as store:
        store.append(from_records(records(2, 2, (2, 2))))
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o640}


def test_a_tilde_that_names_no_user_is_part_of_the_name():
    with pytest.raises(ld.LyapdistError, match="no store at"):
        ld.open_results("~no-such-user.zarr")
