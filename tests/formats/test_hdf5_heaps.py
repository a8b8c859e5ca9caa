"""The HDF5 library loops forever on these files, so they are read in a process of their own."""

import subprocess
import sys

from formats import samples as s

SCRIPT = """
import sys
import lyapdist as ld

for read in (
    lambda path: ld.load_model(path),
    lambda path: ld.build_model(snapshots=path, viscosity=1.0, cache_dir=path + ".cache"),
):
    try:
        read(sys.argv[1])
    except ld.LyapdistError as error:
        print(error)
"""


def test_a_zeroed_heap_is_refused_as_a_model_and_as_snapshots(tmp_path):
    path = s.netcdf4(tmp_path, C=s.C, L=s.L, Q=s.Q)
    data = bytearray(path.read_bytes())
    first_object = data.index(b"GCOL") + 16
    data[first_object : first_object + 16] = bytes(16)
    path.write_bytes(data)
    command = [sys.executable, "-c", SCRIPT, path]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert run.stdout.count("heap at byte") == 2
