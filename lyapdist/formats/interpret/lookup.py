"""Which of a file's variables holds each part of the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from lyapdist.errors import LyapdistError, suggest
from lyapdist.formats.containers.variables import REAL, FileVariable
from lyapdist.formats.interpret.draft import Reading
from lyapdist.formats.options import ReadOptions
from lyapdist.spelling import option


@dataclass(frozen=True)
class Part:
    """A variable with one of `names` must be this part. One with a `common` name may be."""

    label: str
    names: tuple[str, ...]
    common: tuple[str, ...] = ()
    required: bool = False

    @property
    def option(self) -> str:
        return f"{self.label}_name"


LINEAR = Part("linear", ("L", "L_star", "Lstar", "linear"), required=True)
QUADRATIC = Part("quadratic", ("Q", "Q_packed", "Q_star", "Qstar", "quadratic"), required=True)
CONSTANT = Part("constant", ("C", "C_star", "Cstar", "constant"))
MASS = Part("mass", ("mass_matrix",), ("M", "mass"))
EIGENVALUES = Part(
    "eigenvalues", ("pod_eigenvalues",), ("eigenvalues", "lambda", "lambdas", "lam", "eigvals")
)
COEFFICIENTS = Part("coefficients", ("a", "coefficients"), ("coeffs", "a_star"))
TIMES = Part("times", ("t",), ("time", "times"))
MODES = Part("modes", ("spatial_modes",), ("modes", "phi"))
TKE = Part("tke", ("tke",))
COVARIANCE = Part("covariance", ("covariance",))
REYNOLDS = Part("reynolds", ("reynolds",), ("Re",))

_LISTED = 12


class Finder:
    """Looks parts up by name and shape."""

    def __init__(
        self, variables: Sequence[FileVariable], options: ReadOptions, reading: Reading
    ) -> None:
        self.unused = list(variables)
        self._options = options
        self._reading = reading
        self._group: str | None = None
        listed = ", ".join(map(str, variables[:_LISTED])) or "no variables"
        self._contents = f"The file holds {listed}{', …' if len(variables) > _LISTED else ''}."

    def find(
        self, part: Part, fits: Callable[[FileVariable], bool], needed: str
    ) -> FileVariable | None:
        """Find the variable for `part`. `needed` describes the shapes that `fits` accepts."""
        name = getattr(self._options, part.option, None)
        if name is not None and name.lower() == "none" and not part.required:
            return None
        found = self._by_convention(part, fits) if name is None else self._by_option(part, name)
        if found is None:
            return None
        if not found.is_numeric:
            raise LyapdistError(
                f"{found.name} holds {found.kind}. Save it as one plain array of numbers"
                f"{self._escape(part)}."
            )
        if not fits(found):
            raise LyapdistError(
                f"{found} has the wrong shape: it must be {needed}. Correct it{self._escape(part)}."
            )
        self.unused.remove(found)
        self._reading.variables[part.label] = str(found)
        if self._group is None:
            self._group = found.group
        return found

    def require(
        self, part: Part, fits: Callable[[FileVariable], bool], needed: str
    ) -> FileVariable:
        if found := self.find(part, fits, needed):
            return found
        raise LyapdistError(
            f"There is no {part.label} term {part.names[0]}. {self._contents} Name it with the "
            f"option {option(part.option)}."
        )

    def is_guess(self, part: Part, variable: FileVariable) -> bool:
        """Whether only a common name, which may mean something else, ties `variable` to `part`."""
        return not getattr(self._options, part.option) and variable.short_name not in part.names

    def reject(self, part: Part, variable: FileVariable, problem: str) -> NoReturn:
        """Refuse a variable whose values do not suit the part."""
        raise LyapdistError(f"{variable} {problem}. Correct it{self._escape(part)}.")

    def set_aside(self, is_extra: Callable[[FileVariable], bool]) -> None:
        self.unused = [variable for variable in self.unused if not is_extra(variable)]

    def _escape(self, part: Part) -> str:
        if part.option not in ReadOptions.model_fields:
            return ""
        none = "" if part.required else ' (or "none")'
        return f", or name another variable{none} with the option {option(part.option)}"

    def _by_option(self, part: Part, name: str) -> FileVariable:
        path = name.replace(".", "/").strip("/")
        for matches in (
            [v for v in self.unused if v.name in (name, path)],
            [v for v in self.unused if v.name.lower() in (name.lower(), path.lower())],
            [v for v in self.unused if v.short_name.lower() == name.lower()],
        ):
            if matches:
                return self._only(part, matches)
        hint = suggest(name, [v.name for v in self.unused]) if self.unused else self._contents
        raise LyapdistError(
            f"{option(part.option)} is {name!r}, but no free variable is so named. {hint}"
        )

    def _by_convention(
        self, part: Part, fits: Callable[[FileVariable], bool]
    ) -> FileVariable | None:
        known = [name.lower() for name in part.names + part.common]
        named = [v for v in self.unused if v.short_name.lower() in known and v.size]
        # The other parts belong beside L, in its struct or group, or else at the top.
        groups = [v.group for v in named] if self._group is None else [self._group]
        for allowed in ([self._group or ""], [*groups, ""]):
            fitting = [v for v in named if v.group in allowed and v.is_numeric and fits(v)]
            if part not in (LINEAR, QUADRATIC, CONSTANT):
                # T beside t, or complex eigenvalues beside the POD's, are something else.
                ours = [v for v in fitting if v.short_name in part.names]
                fitting = ours or [v for v in fitting if v.kind == REAL]
            if fitting:
                return self._only(part, fitting)
        # Nothing fits. A variable that clearly means this part is then an error, not an extra.
        for variable in named:
            is_array = variable.is_numeric and variable.size > 1
            has_own_name = variable.short_name in part.names
            if part is CONSTANT:
                means_this_part = is_array or has_own_name
            else:
                means_this_part = part.required or (is_array and has_own_name)
            if means_this_part and variable.group in [*groups, ""]:
                return variable
        self._reading.notes += [
            f"{v} does not fit as the {part.label}, and was passed over."
            for v in named
            if v.size > 1
        ]
        return None

    def _only(self, part: Part, matches: list[FileVariable]) -> FileVariable:
        if len(matches) > 1 and part.option in ReadOptions.model_fields:
            raise LyapdistError(
                f"{' and '.join(map(str, matches[:_LISTED]))} could each be the {part.label} "
                f"part. Choose one with the option {option(part.option)}."
            )
        return matches[0]
