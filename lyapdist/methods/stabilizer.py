"""A stabilizer's description, and the checks of its options."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from lyapdist.errors import LyapdistError, suggest
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import CLOSURE_TERMS
from lyapdist.galerkin.system import check_known, check_whole
from lyapdist.methods.problem import Problem, Solution
from lyapdist.plugins import check_name
from lyapdist.simulation.settings import MIN_SNAPSHOTS
from lyapdist.validation import Truth, real_number, table_of, within

Option = float | bool | int
DEFAULT_TOLERANCE = 1e-10
_LARGEST_WHOLE = 10**18
_NEEDS = ("coefficients", "eigenvalues", "times", "pairs")
_ARGUMENTS = {
    *("model", "n_modes", "n_basis", "stabilizer", "perturbation", "seed", "initial"),
    *("allow_energy_defect", "simulation", "insist"),
}


@dataclass(frozen=True, eq=False)
class Stabilizer:
    """A way to make a reduced model, with its options.

    Parameters
    ----------
    name : str
        Lower-case letters, digits and underscores.
    solve : callable
        Turns a `Problem` into a `Solution`. The same problem must give the same answer.
    options, limits : mapping
        Each option's default, whose type it keeps, and its lowest and highest value.
    parameters : tuple of str
        The names of the values that it tunes.
    rotates : bool
        False if the result depends neither on N nor on the start.
    tuned : bool
        Whether it is fitted to the data, of which it is then shown only the first half.
    conservative : bool
        Whether its model conserves V. If it reports `converged`, that is verified.
    needs : tuple of str
        Any of "eigenvalues", "coefficients" and "times" that the model must have, and "pairs" if n
        must keep whole the pairs of modes that a shift of the flow turns into each other.
    version : int
        Raise it whenever the results change.
    rotates_if : str, optional
        An option that is true or false. Where it is false, the stabilizer does not rotate.
    terms : tuple of str
        The terms that its solutions give in `closure`.
    needs_equations : bool
        False if it also serves a model that has coefficients, but no C, L or Q.
    allows_defect : bool
        True if it also serves a flow whose Q is far from preserving energy.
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
    rotates_if: str | None = None
    terms: tuple[str, ...] = ()
    needs_equations: bool = True
    allows_defect: bool = False

    def __post_init__(self) -> None:
        if not callable(self.solve):
            raise LyapdistError(f"The solve of {self.name!r} is not a function. Give a function.")
        for key in ("parameters", "needs", "terms"):
            names = getattr(self, key)
            object.__setattr__(self, key, (names,) if isinstance(names, str) else tuple(names))
        object.__setattr__(self, "options", dict(self.options))
        object.__setattr__(self, "limits", dict(self.limits))
        for name in (self.name, *self.options, *self.parameters):
            check_name(name, "a stabilizer, an option or a parameter")
        if self.rotates_if and not isinstance(self.options.get(self.rotates_if), bool):
            raise LyapdistError(f"{self.rotates_if!r} is no option that is true or false. Add it.")
        for term in set(self.terms) - set(CLOSURE_TERMS):
            raise LyapdistError(f"A model has no term {term!r}. {suggest(term, CLOSURE_TERMS)}")
        for name, default in self.options.items():
            if name in _ARGUMENTS:
                raise LyapdistError(f"{name!r} is an argument of stabilize. Rename the option.")
            if not isinstance(default, bool):
                real_number(f"The default of {name}", default)
        for need in set(self.needs) - set(_NEEDS):
            raise LyapdistError(f"A stabilizer cannot need {need!r}. {suggest(need, _NEEDS)}")

    def rotates_with(self, options: Mapping[str, Any]) -> bool:
        """Whether the result depends on N and on the start, given these options."""
        switch = self.rotates_if
        return self.rotates and (not switch or bool(options.get(switch, self.options[switch])))

    def kind_of(self, option: str) -> Any:
        """The type of an option's default with its limits, as pydantic checks it."""
        default = self.options[option]
        low, high = self.limits.get(option, (-math.inf, math.inf))
        if isinstance(default, bool):
            return Truth
        if isinstance(default, int):
            low = math.ceil(max(low, -_LARGEST_WHOLE))
            high = math.floor(min(high, _LARGEST_WHOLE))
            return Annotated[int, within(low, high, whole=True)]
        return Annotated[float, within(low, high)]

    def resolve(self, options: Mapping[str, Any]) -> dict[str, Option]:
        """The defaults, overridden by the checked `options`."""
        for name in options:
            if name not in self.options:
                hint = suggest(name, self.options) if self.options else "It has no options."
                raise LyapdistError(f"{self.name} has no option {name!r}. {hint}")
        if not options:
            return dict(self.options)
        table = table_of(tuple((name, self.kind_of(name)) for name in options))
        return {**self.options, **table.parse(options).given()}

    def check(self, model: FlowModel, options: Mapping[str, Any] | None = None) -> None:
        """Raise for a bad option, or if `model` lacks data that this stabilizer needs."""
        self.resolve(options or {})
        if self.needs_equations:
            check_known(self.name, model.system)
        check_whole(self.name, model.system)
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
            fix = "Add them, or use max_xi." if model.has_equations else "Add them."
            raise LyapdistError(f"{self.name} needs {missing}, which the model lacks. {fix}")


def solver_options(max_iterations: int = 100, **more: Option) -> dict[str, Option]:
    """The options of an iterative stabilizer."""
    return {"tolerance": DEFAULT_TOLERANCE, "max_iterations": max_iterations, **more}


def solver_limits(problem: Problem, margin: float = 0.9) -> tuple[float, int]:
    """Give the residual to aim for, and the most iterations.

    The `margin` keeps rounding from failing the residual that `stabilize` recomputes.
    """
    return margin * problem.options["tolerance"], int(problem.options["max_iterations"])


SOLVER_LIMITS = {"tolerance": (1e-16, 0.1), "max_iterations": (0, 10_000)}
