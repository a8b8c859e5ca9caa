"""The process that runs the cases of one slot, so that a crash or a hang costs one case only."""

import contextlib
import faulthandler
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods import stabilize
from lyapdist.simulation.scores import simulate
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store.schema import Case
from lyapdist.study.case import CaseSetup, run_or_fail, run_task
from lyapdist.study.task import Task
from lyapdist.study.worker.packing import map_model

# A run that was killed cannot end its processes on a borrowed cluster, so they end when idle.
IDLE_SECONDS = 15
_ORPHAN_GRACE_SECONDS = 60


def serve(connection: Connection) -> None:
    """Answer the requests of a `slot.Slot` until it leaves."""
    connection.send(__version__)
    packed = connection.recv()
    try:
        setup: CaseSetup = pickle.loads(packed)  # which imports the user's modules
    except Exception as error:
        connection.send(f"{type(error).__name__}: {error}")
        return
    connection.send(None)
    _warm_up(setup)
    connection.send(None)
    models: dict[str, FlowModel] = {}
    while connection.poll(IDLE_SECONDS):
        name, kept, request = connection.recv()
        models = {other: models[other] for other in kept if other in models}
        if name is not None and name not in models:
            descriptor = recv_handle(connection)
            models[name] = map_model(descriptor)
            os.close(descriptor)
        if callable(request):
            connection.send(None)
            connection.send(_call(request, connection.send if name is None else models[name]))
        else:
            _run_tasks(connection, models[name], setup, *request)


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except Exception as error:
        traceback.print_exc()
        is_ours = isinstance(error, LyapdistError)
        return LyapdistError(str(error) if is_ours else f"{type(error).__name__}: {error}")


def _run_tasks(
    connection: Connection, model: FlowModel, setup: CaseSetup, tasks: list[Task], seconds: float
) -> None:
    """Send each record, and before it the name of each of the user's scores as that begins."""
    deadline = time.monotonic() + seconds
    connection.send(None)  # after which the slot sets its own deadline, a little later
    for task in tasks:
        # The slot enforces the time limit. This ends a hang that outlives the slot's worker.
        signal.setitimer(signal.ITIMER_REAL, setup.time_limit + _ORPHAN_GRACE_SECONDS)
        record = run_or_fail(task, model, setup, announce=connection.send)
        is_late = time.monotonic() > deadline
        connection.send((record, is_late))
        if is_late:
            break
    signal.setitimer(signal.ITIMER_REAL, 0)


def _warm_up(setup: CaseSetup) -> None:
    """Import and compile before any case's clock starts. No code of the user's runs here."""
    generator = np.random.default_rng(0)
    rotation = np.kron(np.eye(2), [[0.0, 1.0], [-1.0, 0.0]])
    linear = rotation + np.diag([0.1, 0.1, -0.2, -0.3])
    system = GalerkinSystem(np.zeros(4), linear, 0.1 * generator.standard_normal((4, 4, 4)))
    data = generator.standard_normal((64, 4))
    model = FlowModel(system.energy_preserving(), np.ones(4), data, np.arange(64.0))
    settings = SimulationSettings(duration=0 if setup.simulation.duration == 0 else 40)
    toy = replace(setup, simulation=settings, scores=())
    for name in setup.stabilizers:
        if name not in setup.own_stabilizers:
            with contextlib.suppress(Exception):  # a toy's failure says nothing about the study
                run_task(Task(Case("toy", name, 2, 4, 0.0, 0), True), model, toy)
    result = stabilize(model, 2, 2, "skew")  # a study may hold users' stabilizers alone
    if settings.duration:
        simulate(model, result, settings)


def _exit_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


if __name__ == "__main__":
    faulthandler.enable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore", LyapdistWarning)  # the driver has shown them
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        serve(Connection(int(sys.argv[1])))
