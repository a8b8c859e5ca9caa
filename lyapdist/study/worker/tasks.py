"""What runs on Dask's workers.

Each task takes the driver's version first and its other input as bytes, so that a worker of any
version can be told that it is the wrong one.
"""

import pickle
import socket
import threading
import warnings
from typing import Any

from distributed import get_worker

import lyapdist
from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.store.rows import Rows, from_records
from lyapdist.study.worker.supervisor import Supervisor

# One child process for each run and each thread of this worker.
_supervisors: dict[tuple[str, int], Supervisor] = {}


def _require_version(version: str) -> None:
    if version != lyapdist.__version__:
        raise LyapdistError(
            f"A worker on {socket.gethostname()} has lyapdist {lyapdist.__version__}, and the "
            f"driver has {version}. Install the same version on both, and restart the workers."
        )


def hold_model(packed_model: bytes) -> bytes:
    """Unlike scattered data, a task's result is remade when the workers that hold it die."""
    return packed_model


def run_batch(version: str, order: bytes, packed_model: bytes) -> Rows:
    """The rows of the first cases of a batch: as many as fit its time box."""
    _require_version(version)
    run, packed_setup, time_limit, time_box, cases = pickle.loads(order)
    key = (run, threading.get_ident())
    if key not in _supervisors:
        for earlier, one in list(_supervisors.items()):  # what killed runs left to this thread
            if earlier[1] == key[1] and not one.is_running:
                _supervisors.pop(earlier, None)
        _supervisors[key] = Supervisor(packed_setup, time_limit)
    # Dask cannot stop a task that has begun. It marks it, also when the driver has died.
    state = get_worker().state.tasks.get(get_worker().get_current_task())
    records = _supervisors[key].run(
        cases, packed_model, time_box, lambda: state is not None and state.state != "cancelled"
    )
    return from_records(records)


def build_model(version: str, order: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the metadata of a recipe's model, from the cache or built into it."""
    _require_version(version)
    from lyapdist.flows.builds import build_cached
    from lyapdist.formats import load_model

    with warnings.catch_warnings(action="ignore", category=LyapdistWarning):
        model = load_model(build_cached(*pickle.loads(order)))
    return model.to_arrays(), dict(model.metadata)


def end_run(run: str) -> None:
    for key in [key for key in list(_supervisors) if key[0] == run]:
        _supervisors.pop(key).close()
