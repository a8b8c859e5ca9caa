"""Running a schedule in a folder: spin-up, the settling test, recording, and checkpoints."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.files import PARTIAL_SUFFIX
from lyapdist.flows.checkpoint import Checkpoint
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import Schedule, Stage
from lyapdist.flows.rewinding import Rewinder
from lyapdist.flows.settling import is_steady, judge_settling
from lyapdist.flows.solver import Solver
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.stages import Progress, silent

_RUNAWAY_ENERGY = 1e4  # no flow comes near it
_BATCH = 32  # fields that are projected in one product


class _Rewound(Exception):
    """The run has gone back in time, perhaps from the record into the spin-up."""


class Simulation:
    """One schedule's run. It goes on from the checkpoint in `folder`, if there is one.

    The caller makes sure that only one process at a time uses the folder.
    """

    def __init__(self, schedule: Schedule, folder: Path) -> None:
        self.schedule = schedule
        self._flow = FLOWS[schedule.flow]
        self._stage = 0
        self._spin_up: list[tuple[float, float]] = []  # this stage's energy and activity
        self._tails: list[float] = []  # one for each recorded snapshot
        self._rewinder = Rewinder(schedule, from_start=True)
        self._snapshot_file = folder / "snapshots.f32"
        self._checkpoint = Checkpoint(folder / "checkpoint.npz", self._snapshot_file)
        folder.mkdir(parents=True, exist_ok=True)
        for leftover in folder.glob(f"*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        if not self._resume():
            self._stage = 0
            self._spin_up = []
            self._tails = []
            self._rewinder = Rewinder(schedule, from_start=True)
            self.solver = make_solver(schedule, schedule.stages[0])

    @property
    def snapshots(self) -> DiskMatrix:
        """The solver's coordinates at each recorded time."""
        shape = self.solver.coordinates().shape
        return DiskMatrix(self._snapshot_file, self.schedule.n_snapshots, shape, np.dtype("<f4"))

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.schedule.n_snapshots) * self.schedule.spacing

    def run(self, progress: Progress = silent) -> None:
        """Do what is left. Raises `LyapdistError` if the flow is steady, laminar or diverges."""
        self._climb(progress)
        while True:
            with suppress(_Rewound):
                self._settle(progress)
                self._record(progress)
                return

    def report(self) -> tuple[dict[str, Any], dict[str, str]]:
        """What a finished run did, as JSON values, and its warnings by their kinds."""
        schedule = self.schedule
        main = self.schedule.main
        energy, activity = np.transpose(self._spin_up)
        settling = judge_settling(energy, activity, schedule.window)
        spin_up = len(energy) * schedule.spacing
        tail = float(np.mean(self._tails))
        warnings = {}
        if not settling.settled:
            was_stated = schedule.longest_spin_up == main.samples
            fix = "Raise spin_up, or leave it out." if was_stated else "Give a longer spin_up."
            warnings["not settled"] = (
                f"The flow had not settled after {spin_up:g} time units: over the last "
                f"{schedule.window * schedule.spacing:g} its energy moved by "
                f"{settling.energy_drift:+.1%} and its unsteadiness by "
                f"{settling.activity_ratio - 1:+.0%}. The model describes a transient. {fix}"
            )
        if tail > self._flow.tail_limit:
            warnings["under-resolved"] = (
                f"The flow is under-resolved: {tail:.2%} of its rms velocity is in the finest "
                f"scales, over the limit of {self._flow.tail_limit:.2%}. {self._finer_grid()}"
            )
        facts = {
            "resolution": main.resolution,
            "time_step": self.solver.time_step,
            "spin_up": spin_up,
            "n_snapshots": schedule.n_snapshots,
            "spacing": schedule.spacing,
            "spectral_tail": tail,
            "rewinds": self._rewinder.rewinds,
            **asdict(settling),
        }
        return facts, warnings

    def _climb(self, progress: Progress) -> None:
        while self._stage < len(self.schedule.stages) - 1:
            rung = self.schedule.stages[self._stage]
            self._spin_until(rung.samples, f"Climbing through Re {rung.reynolds:g}", progress)
            self.solver = make_solver(
                self.schedule, self.schedule.stages[self._stage + 1], self.solver
            )
            self._stage += 1
            self._spin_up = []

    def _settle(self, progress: Progress) -> None:
        schedule = self.schedule
        samples = schedule.main.samples
        label = "Spinning up"
        while True:
            self._spin_until(samples, label, progress)
            energy, activity = np.transpose(self._spin_up[:samples])
            if is_steady(activity[-max(2, schedule.window // 4) :]):
                self._save()
                raise LyapdistError(
                    f"At Re {schedule.main.reynolds:g} this flow is steady, so it has no "
                    f"modes to give. Raise reynolds: it is unsteady at {self._flow.unsteady_at:,}."
                )
            settled = judge_settling(energy, activity, schedule.window).settled
            if settled or samples + schedule.window > schedule.longest_spin_up:
                return
            samples += schedule.window
            label = f"Not settled yet; going on to t = {samples * schedule.spacing:g}"

    def _spin_until(self, samples: int, label: str, progress: Progress) -> None:
        while len(self._spin_up) < samples:
            before = self.solver.coordinates()
            energy = self._advance_or_rewind()
            change = np.linalg.norm(self.solver.coordinates() - before) / self.schedule.spacing
            self._spin_up.append((energy, float(change / np.sqrt(2 * energy))))
            self._save_if_due()
            progress(label, len(self._spin_up) / samples)

    def _record(self, progress: Progress) -> None:
        snapshots = self.snapshots
        if not self._tails:
            snapshots.create()
        while len(self._tails) < snapshots.rows:
            self._advance_or_rewind()
            snapshots.write(self.solver.coordinates()[None], row=len(self._tails))
            self._tails.append(self.solver.spectral_tail())
            if len(self._tails) == snapshots.rows:
                self._save()
            self._save_if_due()
            progress("Recording", len(self._tails) / snapshots.rows)

    def _advance_or_rewind(self) -> float:
        self._rewinder.mark(self.solver, len(self._spin_up) + len(self._tails))
        energy = self.advance()
        if (samples := self._rewinder.rewind(self.solver)) is not None:
            del self._tails[max(0, samples - len(self._spin_up)) :]
            del self._spin_up[samples:]
            self._save()  # before any snapshot that the last checkpoint counts is overwritten
            raise _Rewound
        return energy

    def advance(self) -> float:
        """Go on by one sampling interval, and return the energy."""
        with np.errstate(over="ignore", invalid="ignore"):
            self.solver.advance(self.schedule.stages[self._stage].steps_per_sample)
            energy = self.solver.energy()
        if not energy < _RUNAWAY_ENERGY:
            raise LyapdistError(
                f"The {self.schedule.flow} solver diverged with a time step of "
                f"{self.solver.time_step:.3g}. Give a smaller time_step, or the flow is "
                f"under-resolved. {self._finer_grid()}"
            )
        return energy

    def _finer_grid(self) -> str:
        main = self.schedule.main
        safe = self._flow.safe_resolution(main.reynolds)
        finer = safe if safe > main.resolution else 2 * round(0.625 * main.resolution)
        return f"Raise resolution from {main.resolution} to {finer}."

    def _save_if_due(self) -> None:
        if self._checkpoint.due:
            self._save()

    def _save(self) -> None:
        history = {"stage": self._stage, "spin_up": self._spin_up, "tails": self._tails}
        arrays = {name: np.asarray(values) for name, values in history.items()}
        self._checkpoint.save(arrays | self._rewinder.state() | self.solver.state())

    def _resume(self) -> bool:
        """Load the checkpoint. False if it is missing or damaged, or has lost its snapshots."""
        if not (saved := self._checkpoint.load()):
            return False
        self._stage = int(saved["stage"])
        self._spin_up, self._tails = saved["spin_up"].tolist(), saved["tails"].tolist()
        self.solver = make_solver(self.schedule, self.schedule.stages[self._stage])
        self.solver.restore(saved)
        self._rewinder.restore(saved)
        return not self._tails or self._checkpoint.rows_are_whole(self.snapshots.nbytes)


def make_solver(schedule: Schedule, stage: Stage, below: Solver | None = None) -> Solver:
    """Make the solver of one stage. `below` has just run the stage before it."""
    time_step = schedule.spacing / stage.steps_per_sample
    flow = FLOWS[schedule.flow]
    return flow.solver(stage.reynolds, stage.resolution, time_step, schedule.seed, below)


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
    rewinder = Rewinder(simulation.schedule, from_start=False)
    done = 0
    if (saved := checkpoint.load()) and checkpoint.rows_are_whole(record.nbytes):
        solver.restore(saved)
        rewinder.restore(saved)
        done = int(saved["done"])
    else:
        path.with_suffix(".npz").unlink(missing_ok=True)
        record.create()
    while done < samples:
        fields = np.empty((min(_BATCH, samples - done), len(mean)))
        for sample, field in enumerate(fields, start=done):
            rewinder.mark(solver, sample)
            simulation.advance()
            field[:] = solver.coordinates() - mean
        rewound = rewinder.rewind(solver)
        if rewound is None:
            tke = np.sum(fields**2, axis=1) / 2
            record.write(np.column_stack([fields @ modes.T, tke]), row=done)
        done = done + len(fields) if rewound is None else rewound
        if checkpoint.due or done == samples or rewound is not None:
            checkpoint.save({"done": np.array(done), **rewinder.state(), **solver.state()})
        progress("Recording coefficients", done / samples)
    values = np.fromfile(path, record.dtype).reshape(samples, -1)
    return values[:, :-1], values[:, -1], rewinder.rewinds
