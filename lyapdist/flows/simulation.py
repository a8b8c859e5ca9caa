"""Running a schedule in a folder: spin-up, settling, recording, rewinding and checkpoints."""

import math
import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.files import PARTIAL_SUFFIX, replacing, sync
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import Schedule, Stage
from lyapdist.flows.solver import Solver, Transient
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.stages import Progress, silent

# A death is certain some 200 time units after it begins, and the oldest mark must be before that.
_MARK_INTERVAL = 100
_MARKS = 5
# Rms velocities.
_FAINT = 1e-4
_LARGE = 0.3
_FREE_REWINDS = 3
_TIME_A_REWIND = 1000
CHECKPOINT_SECONDS = 20.0
_STEADY_RATE = 1e-7  # relative change of the velocity field in one time unit
_ENERGY_TOLERANCE = 0.005
_ACTIVITY_TOLERANCE = 1.25
_RUNAWAY_ENERGY = 1e4  # no flow comes near it
_BATCH = 32  # fields that are projected in one product


class _Rewound(Exception):
    """The simulation has gone back in time, perhaps from the record into the spin-up."""


class Checkpoint:
    """Named arrays in `path`, from which a simulation goes on bit for bit.

    They count the rows that have been written to `rows_file`.
    """

    def __init__(self, path: Path, rows_file: Path) -> None:
        self._path = path
        self._rows_file = rows_file
        self._saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= CHECKPOINT_SECONDS

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        if self._rows_file.exists():
            sync(self._rows_file)  # a checkpoint never counts rows that could be lost
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        self._saved_at = time.monotonic()

    def load(self) -> dict[str, np.ndarray] | None:
        """Read the arrays. None if they are missing, damaged or of another form."""
        try:
            with self._path.open("rb") as file, np.load(file) as saved:
                return dict(saved) if "rewinds" in saved else None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def rows_are_whole(self, nbytes: int) -> bool:
        return self._rows_file.exists() and self._rows_file.stat().st_size == nbytes


class Rewinder:
    """Goes back to an earlier state when turbulence dies by chance, as it does in a small box.

    A faint disturbance there gives the chaos another course, with no visible break in the record.
    Turbulence that dies too often is given up. If `from_start`, the marks begin with the spin-up.
    """

    def __init__(self, schedule: Schedule, from_start: bool) -> None:
        self.rewinds = 0
        self._schedule = schedule
        self._from_start = from_start
        self._marks: dict[int, np.ndarray] = {}

    def mark(self, solver: Solver, sample: int) -> None:
        """Note the state after this many samples, if one is due."""
        interval = math.ceil(_MARK_INTERVAL / self._schedule.spacing)
        if isinstance(solver, Transient) and sample % interval == 0 and sample not in self._marks:
            self._marks[sample] = solver.coordinates()
            self._marks = dict(list(self._marks.items())[-_MARKS:])

    def rewind(self, solver: Solver) -> int | None:
        """If the flow has turned laminar, take it back, and return how many samples remain."""
        if not (isinstance(solver, Transient) and solver.is_laminar()):
            return None
        schedule = self._schedule
        sample = min(self._marks)
        if self.rewinds >= _FREE_REWINDS + sample * schedule.spacing / _TIME_A_REWIND:
            raise LyapdistError(
                f"The {schedule.flow} flow at Re {schedule.main.reynolds:g} turned laminar, and "
                f"did so again on {self.rewinds} more tries from earlier states. Try another seed, "
                "or raise reynolds: its turbulence lasts for thousands of time units at "
                f"{FLOWS[schedule.flow].unsteady_at:,}."
            )
        self.rewinds += 1
        size = _LARGE if self._from_start and sample == 0 else _FAINT
        solver.restart(self._marks[sample], size, [schedule.seed, self.rewinds])
        self._marks = {sample: self._marks[sample]}
        return sample

    def state(self) -> dict[str, np.ndarray]:
        return {
            "rewinds": np.array(self.rewinds),
            "marked_samples": np.array(list(self._marks), int),
            "marks": np.array(list(self._marks.values())),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.rewinds = int(state["rewinds"])
        self._marks = dict(zip(state["marked_samples"].tolist(), state["marks"], strict=True))


class Simulation:
    """Runs one schedule. It goes on from the checkpoint in `folder`, if there is one.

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
        self.solver = make_solver(schedule, schedule.stages[0])
        if saved := self._checkpoint.load():
            self._resume(saved)

    @property
    def snapshots(self) -> DiskMatrix:
        """The solver's coordinates at each recorded time."""
        shape = self.solver.coordinates().shape
        return DiskMatrix(self._snapshot_file, self.schedule.n_snapshots, shape, np.dtype("<f4"))

    def run(self, progress: Progress = silent) -> None:
        """Do what is left. Raises `LyapdistError` if the flow is steady, laminar or diverges."""
        stages = self.schedule.stages
        for rung in stages[self._stage : -1]:
            self._spin_until(rung.samples, f"Climbing through Re {rung.reynolds:g}", progress)
            self._stage += 1
            self.solver = make_solver(self.schedule, stages[self._stage], self.solver)
            self._spin_up = []
        while True:
            with suppress(_Rewound):
                self._settle(progress)
                self._record(progress)
                return

    def report(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return what it did, as JSON values, and its warnings by their kinds."""
        schedule = self.schedule
        main = schedule.main
        energy, activity = np.transpose(self._spin_up)
        settling = judge_settling(energy, activity, schedule.window)
        spin_up = len(energy) * schedule.spacing
        tail = float(np.mean(self._tails))
        warnings = {}
        if not settling["settled"]:
            was_stated = schedule.longest_spin_up == main.samples
            fix = "Raise spin_up, or leave it out." if was_stated else "Give a longer spin_up."
            warnings["not settled"] = (
                f"The flow had not settled after {spin_up:g} time units: over the last "
                f"{schedule.window * schedule.spacing:g} its energy moved by "
                f"{settling['energy_drift']:+.1%} and its unsteadiness by "
                f"{settling['activity_ratio'] - 1:+.0%}. The model describes a transient. {fix}"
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
            **settling,
        }
        return facts, warnings

    def _settle(self, progress: Progress) -> None:
        schedule = self.schedule
        samples = schedule.main.samples
        label = "Spinning up"
        while True:
            self._spin_until(samples, label, progress)
            energy, activity = np.transpose(self._spin_up[:samples])
            if activity[-max(2, schedule.window // 4) :].max() < _STEADY_RATE:
                self._save()
                raise LyapdistError(
                    f"At Re {schedule.main.reynolds:g} this flow is steady, so it has no "
                    f"modes to give. Raise reynolds: it is unsteady at {self._flow.unsteady_at:,}."
                )
            settled = judge_settling(energy, activity, schedule.window)["settled"]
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
            if self._checkpoint.due:
                self._save()
            progress(label, len(self._spin_up) / samples)

    def _record(self, progress: Progress) -> None:
        snapshots = self.snapshots.create()
        while len(self._tails) < snapshots.rows:
            self._advance_or_rewind()
            snapshots.write(self.solver.coordinates()[None], row=len(self._tails))
            self._tails.append(self.solver.spectral_tail())
            if self._checkpoint.due or len(self._tails) == snapshots.rows:
                self._save()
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

    def _save(self) -> None:
        history = {"stage": self._stage, "spin_up": self._spin_up, "tails": self._tails}
        arrays = {name: np.asarray(values) for name, values in history.items()}
        self._checkpoint.save(arrays | self._rewinder.state() | self.solver.state())

    def _resume(self, saved: dict[str, np.ndarray]) -> None:
        """Go on from a checkpoint, unless it has lost its snapshots."""
        solver = make_solver(self.schedule, self.schedule.stages[int(saved["stage"])])
        size = 4 * self.schedule.n_snapshots * solver.coordinates().size
        if len(saved["tails"]) and not self._checkpoint.rows_are_whole(size):
            return
        self._stage = int(saved["stage"])
        self._spin_up, self._tails = saved["spin_up"].tolist(), saved["tails"].tolist()
        self.solver = solver
        solver.restore(saved)
        self._rewinder.restore(saved)


def judge_settling(energy: np.ndarray, activity: np.ndarray, window: int) -> dict[str, Any]:
    """Compare the mean energy and the rms rate of change of the last two windows of samples.

    The second shows an oscillation that still grows or dies away.
    """
    before, after = energy[-2 * window : -window], energy[-window:]
    drift = after.mean() - before.mean()
    # A drift that is small beside the flow's own swings cannot be told from them.
    swings = min(_spread_about_trend(before), _spread_about_trend(after))
    level = abs(drift) <= max(_ENERGY_TOLERANCE * after.mean(), 1.5 * swings)
    ratio = np.linalg.norm(activity[-window:]) / np.linalg.norm(activity[-2 * window : -window])
    settled = level and 1 / _ACTIVITY_TOLERANCE <= ratio <= _ACTIVITY_TOLERANCE
    drift = float(drift / after.mean())
    return {"settled": bool(settled), "energy_drift": drift, "activity_ratio": float(ratio)}


def _spread_about_trend(series: np.ndarray) -> float:
    time = np.linspace(-1, 1, len(series))
    return float(np.std(series - np.polyval(np.polyfit(time, series, 1), time)))


def make_solver(schedule: Schedule, stage: Stage, below: Solver | None = None) -> Solver:
    """Make the solver of one stage. `below` has just run the stage before it."""
    time_step = schedule.spacing / stage.steps_per_sample
    make = resolve_name(FLOWS[schedule.flow].solver)
    start = {} if below is None else {"below": below}
    return make(stage.reynolds, stage.resolution, time_step, schedule.seed, **start)


def record_further(
    simulation: Simulation, rows: np.ndarray, samples: int, path: Path, progress: Progress
) -> tuple[np.ndarray, np.ndarray, int]:
    """Simulate beyond the snapshots. Return coefficients (sample, mode), TKE and rewinds.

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
