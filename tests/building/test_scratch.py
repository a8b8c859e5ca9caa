import subprocess
import sys

import pytest
from building.samples import OPTIONS, waves

from lyapdist import model_from_snapshots
from lyapdist.scratch import scratch_folder

KILLED = """
import os, pathlib, sys
from lyapdist.scratch import scratch_folder
with scratch_folder(pathlib.Path(sys.argv[1])) as folder:
    (folder / "snapshots").write_text("abandoned")
    os.kill(os.getpid(), 9)
"""


@pytest.mark.slow
def test_the_next_build_removes_a_killed_builds_copy_and_no_other(tmp_path):
    work = tmp_path / "work"
    with scratch_folder(work) as running:
        (running / "snapshots").write_text("in use")
        assert subprocess.run([sys.executable, "-c", KILLED, work]).returncode == -9
        assert len(list(work.rglob("snapshots"))) == 2
        model_from_snapshots(waves([0.1 * k for k in range(9)]), cache_dir=tmp_path, **OPTIONS)
        assert [file.read_text() for file in work.rglob("snapshots")] == ["in use"]
    assert not list(work.iterdir())
