"""Files on which a library crashes or loops forever."""

import os

import numpy as np
import pytest
from formats import samples as s

import lyapdist as ld
from lyapdist.formats.containers import variables as guard


def test_a_zeroed_hdf5_heap_is_refused_as_a_model_and_as_snapshots(tmp_path, monkeypatch):
    monkeypatch.setattr(guard, "CPU_SECONDS", 0.3)
    path = s.netcdf4(tmp_path, C=s.C, L=s.L, Q=s.Q)
    data = bytearray(path.read_bytes())
    first_object = data.index(b"GCOL") + 16
    data[first_object : first_object + 16] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(ld.LyapdistError, match=r"model\.nc is damaged"):
        ld.load_model(path)
    with pytest.raises(ld.LyapdistError, match=r"model\.nc is damaged"):
        ld.build_model(snapshots=path, viscosity=1.0)


def test_results_errors_and_crashes_come_back(tmp_path):
    assert np.array_equal(guard.guarded(lambda: np.arange(10**5), tmp_path), np.arange(10**5))
    with pytest.raises(ZeroDivisionError):
        guard.guarded(lambda: 1 / 0, tmp_path)
    with pytest.raises(ld.LyapdistError, match="crashed"):
        guard.guarded(os.abort, tmp_path)
