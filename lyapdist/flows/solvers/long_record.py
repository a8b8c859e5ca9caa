"""Recording beyond the snapshots: each later field is projected on the modes and then dropped."""

from pathlib import Path

import numpy as np

from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.progress import Progress
from lyapdist.flows.solvers.checkpoint import Checkpoint
from lyapdist.flows.solvers.lifeline import Lifeline
from lyapdist.flows.solvers.simulation import Simulation

_BATCH = 32  # fields that are projected in one product


def record_further(
    simulation: Simulation, rows: np.ndarray, samples: int, path: Path, progress: Progress
) -> tuple[np.ndarray, np.ndarray, int]:
    """The coefficients (sample, mode), the TKE (sample,) and the rewinds after the last snapshot.

    `rows` holds the mean and the modes, (1 + mode, coordinate). The record grows in `path`, with a
    checkpoint beside it.
    """
    solver = simulation.solver
    mean, modes = rows[0], rows[1:]
    record = DiskMatrix(path, samples, (len(modes) + 1,), np.dtype("<f8"))
    checkpoint = Checkpoint(path.with_suffix(".npz"), path)
    lifeline = Lifeline(simulation.schedule, from_start=False)
    done = 0
    if (saved := checkpoint.load()) and checkpoint.rows_are_whole(record.nbytes):
        solver.restore(saved)
        lifeline.restore(saved)
        done = int(saved["done"])
    else:
        path.with_suffix(".npz").unlink(missing_ok=True)
        record.create()
    while done < samples:
        fields = np.empty((min(_BATCH, samples - done), len(mean)))
        for sample, field in enumerate(fields, start=done):
            lifeline.mark(solver, sample)
            simulation.advance()
            field[:] = solver.coordinates() - mean
        rewound = lifeline.rewind(solver)
        if rewound is None:
            tke = np.sum(fields**2, axis=1) / 2
            record.write(np.column_stack([fields @ modes.T, tke]), row=done)
        done = done + len(fields) if rewound is None else rewound
        if checkpoint.due or done == samples or rewound is not None:
            checkpoint.save({"done": np.array(done), **lifeline.state(), **solver.state()})
        progress("Recording coefficients", done / samples)
    values = np.fromfile(path, record.dtype).reshape(samples, -1)
    return values[:, :-1], values[:, -1], lifeline.rewinds
