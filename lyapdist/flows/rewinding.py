"""Going back to an earlier state when turbulence dies by chance, as it does in a small box.

A faint disturbance there is enough for the chaos to take another course, so the record goes on
without a visible break. Turbulence that dies too often is not rescued.
"""

import math
from collections.abc import Mapping

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import Schedule
from lyapdist.flows.solver import Solver, Transient

# A death is certain some 200 time units after it begins, and the oldest mark must be before that.
_MARK_INTERVAL = 100
_MARKS = 5
# Rms velocities.
_FAINT = 1e-4
_LARGE = 0.3
_FREE_REWINDS = 3
_TIME_A_REWIND = 1000


class Rewinder:
    """Earlier states of one simulation. If `from_start`, it begins with the spin-up."""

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
