"""A stabilizer's description, and the checks of its options."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lyapdist.errors import LyapdistError, suggest
from lyapdist.galerkin.checks import real_number, truth_value, whole_number
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.settings import MIN_SNAPSHOTS
from lyapdist.methods.problem import Problem
from lyapdist.methods.result import Solution

Option = float | bool | int
DEFAULT_TOLERANCE = 1e-10
_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
_ARGUMENTS = {
    *("model", "n_modes", "n_basis", "stabilizer", "perturbation", "seed", "initial"),
    *("allow_energy_defect", "simulation"),
}


@dataclass(frozen=True, eq=False)
class Stabilizer:
    """`solve` turns a Problem into a Solution.

    options: the default of each option, whose type it keeps. `limits` gives their ranges.
    parameters: the names of the values that it tunes.
    rotates: False if the result depends neither on N nor on the start.
    tuned: it is fitted to the data, of which it is shown only the first half.
    conservative: its model conserves V. If it reports `converged`, that is verified.
    needs: "eigenvalues", "coefficients" or "times", if the model must have them.
    version: raised whenever its results change.
    """

    name: str
    solve: Callable[[Problem], Solution]
    description: str = ""
    options: Mapping[str, Option] = field(default_factory=dict)
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    parameters: tuple[str, ...] = ()
    rotates: bool = True
    tuned: bool = False
    conservative: bool = False
    needs: tuple[str, ...] = ()
    version: int = 1

    def __post_init__(self) -> None:
        if not callable(self.solve):
            raise LyapdistError(f"The solve of {self.name!r} is not a function. Give a function.")
        for key in ("parameters", "needs"):
            names = getattr(self, key)
            object.__setattr__(self, key, (names,) if isinstance(names, str) else tuple(names))
        object.__setattr__(self, "options", dict(self.options))
        object.__setattr__(self, "limits", dict(self.limits))
        for name in (self.name, *self.options, *self.parameters):
            if not (isinstance(name, str) and _NAME.fullmatch(name)):
                raise LyapdistError(
                    f"{name!r} cannot name a stabilizer, an option or a parameter. Use up to 40 "
                    "lower-case letters, digits and underscores, starting with a letter."
                )
        for name, default in self.options.items():
            if name in _ARGUMENTS:
                raise LyapdistError(f"{name!r} is an argument of stabilize. Rename the option.")
            if not isinstance(default, bool):
                real_number(f"The default of {name}", default)
        for need in set(self.needs) - (known := {"eigenvalues", "coefficients", "times"}):
            raise LyapdistError(
                f"A stabilizer cannot need {need!r}. {suggest(need, sorted(known))}"
            )

    def resolve(self, options: Mapping[str, Any]) -> dict[str, Option]:
        """The defaults, overridden by the checked `options`."""
        resolved = dict(self.options)
        for name, value in options.items():
            if name not in resolved:
                hint = suggest(name, resolved) if resolved else "It has no options."
                raise LyapdistError(f"{self.name} has no option {name!r}. {hint}")
            low, high = self.limits.get(name, (-1e300, 1e300))
            if isinstance(resolved[name], bool):
                resolved[name] = truth_value(name, value)
            elif isinstance(resolved[name], int):
                resolved[name] = whole_number(
                    name, value, int(max(low, -1e18)), int(min(high, 1e18))
                )
            else:
                resolved[name] = real_number(name, value, low, high)
        return resolved

    def check(self, model: FlowModel, options: Mapping[str, Any] | None = None) -> None:
        """Raise for a bad option, or if `model` lacks data that this stabilizer needs."""
        self.resolve(options or {})
        snapshots = 0 if model.coefficients is None else len(model.coefficients)
        enough = 4 * MIN_SNAPSHOTS
        missing = None
        if (self.tuned or "coefficients" in self.needs) and snapshots < enough:
            missing = f"at least {enough} snapshots of coefficients (a)"
        elif "times" in self.needs and model.times is None:
            missing = "the snapshots' times (t)"
        elif "eigenvalues" in self.needs and model.second_moments is None:
            missing = "POD eigenvalues or coefficients (a)"
        if missing:
            raise LyapdistError(
                f"{self.name} needs {missing}, which the model lacks. Add them, or use newton."
            )


def solver_options(max_iterations: int = 100, **more: Option) -> dict[str, Option]:
    """The options of an iterative stabilizer."""
    return {"tolerance": DEFAULT_TOLERANCE, "max_iterations": max_iterations, **more}


SOLVER_LIMITS = {"tolerance": (1e-16, 0.1), "max_iterations": (0, 10_000)}
