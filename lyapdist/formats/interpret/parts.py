"""From the variables of a MATLAB, NumPy, NetCDF, HDF5 or Zarr file to a model."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, NoReturn

import numpy as np

from lyapdist.errors import LyapdistError, option, suggest
from lyapdist.formats.containers.variables import REAL, FileVariable
from lyapdist.formats.interpret.draft import (
    Draft,
    Reading,
    is_positive_definite,
    read_linear,
    read_quadratic,
)
from lyapdist.formats.interpret.series import (
    TIME_NAME,
    is_diagonal,
    no_equations,
    select_eigenvalues,
    split_coefficients,
)
from lyapdist.formats.model_file import VERSION_KEY, read_own
from lyapdist.formats.options import ReadOptions
from lyapdist.formats.tables import NumberTable
from lyapdist.galerkin.model import check_mode_count
from lyapdist.galerkin.system import GalerkinSystem, UnknownSystem
from lyapdist.times import without_overlaps

_CONSTANT_LIKE = re.compile(r"[bcf](_\w+|\d+|hat|r)?|const\w*|forc\w*|bias", re.IGNORECASE)
# xarray stores dates and durations as whole numbers of whichever unit suits them.
_NOT_SECONDS = re.compile(r"(nano|micro|milli)seconds?|minutes?|hours?|days?", re.IGNORECASE)


class Part(NamedTuple):
    """A variable with one of `names` must be this part. One with a `common` name may be."""

    label: str
    names: tuple[str, ...]
    common: tuple[str, ...] = ()
    required: bool = False

    @property
    def option(self) -> str:
        return f"{self.label}_name"


LINEAR = Part("linear", ("L", "L_star", "Lstar", "linear"), required=True)
QUADRATIC = Part("quadratic", ("Q", "Q_star", "Qstar", "quadratic"), required=True)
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
_Test = Callable[[FileVariable], bool]


class _Finder:
    def __init__(
        self, variables: Sequence[FileVariable], options: ReadOptions, reading: Reading
    ) -> None:
        self.unused = list(variables)
        self._options = options
        self._reading = reading
        self._group: str | None = None
        listed = ", ".join(map(str, variables[:_LISTED])) or "no variables"
        self._contents = f"The file holds {listed}{', …' if len(variables) > _LISTED else ''}."

    def find(self, part: Part, fits: _Test, needed: str) -> FileVariable | None:
        """Find the variable for `part`. `needed` describes the shapes that `fits` accepts."""
        name = getattr(self._options, part.option, None)
        if name is not None and name.lower() == "none" and not part.required:
            return None
        found = self._by_convention(part, fits) if name is None else self._by_option(part, name)
        if found is None:
            return None
        if not (found.is_numeric and fits(found)):
            self.reject(part, found, f"must be a plain array of numbers: {needed}")
        self.unused.remove(found)
        self._reading.variables[part.label] = str(found)
        if self._group is None:
            self._group = found.group
        return found

    def require(self, part: Part, fits: _Test, needed: str) -> FileVariable:
        if found := self.find(part, fits, needed):
            return found
        raise LyapdistError(
            f"There is no {part.label} term {part.names[0]}. {self._contents} Name it with the "
            f"option {option(part.option)}."
        )

    def is_guess(self, part: Part, variable: FileVariable) -> bool:
        """Tell whether only a common name, which may mean something else, ties it to `part`."""
        return not getattr(self._options, part.option) and variable.short_name not in part.names

    def reject(self, part: Part, variable: FileVariable, problem: str) -> NoReturn:
        other = ""
        if part.option in ReadOptions.model_fields:
            none = "" if part.required else ' (or "none")'
            other = f", or name another variable{none} with the option {option(part.option)}"
        raise LyapdistError(f"{variable} {problem}. Correct it{other}.")

    def _by_option(self, part: Part, name: str) -> FileVariable:
        path = name.replace(".", "/").strip("/")
        exact = [v for v in self.unused if v.name in (name, path)]
        alike = [v for v in self.unused if v.name.lower() in (name.lower(), path.lower())]
        inside = [v for v in self.unused if v.short_name.lower() == name.lower()]
        if matches := exact or alike or inside:
            return self._only(part, matches)
        hint = suggest(name, [v.name for v in self.unused]) if self.unused else self._contents
        raise LyapdistError(
            f"{option(part.option)} is {name!r}, but no free variable is so named. {hint}"
        )

    def _by_convention(self, part: Part, fits: _Test) -> FileVariable | None:
        known = [name.lower() for name in part.names + part.common]
        named = [v for v in self.unused if v.short_name.lower() in known and v.size]
        # The other parts belong beside L, in its struct or group, or else at the top.
        groups = [v.group for v in named] if self._group is None else [self._group]
        for allowed in ([self._group or ""], [*groups, ""]):
            fitting = [v for v in named if v.group in allowed and v.is_numeric and fits(v)]
            if part not in (LINEAR, QUADRATIC, CONSTANT):
                # T beside t, or complex eigenvalues beside the POD's, are something else.
                ours = [v for v in fitting if v.short_name in part.names]
                real = [v for v in fitting if v.kind == REAL]
                fitting = ours or [v for v in real if v.short_name != "T"] or real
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
        for variable in (v for v in named if v.size > 1):
            self._reading.notes.append(f"{variable} was passed over as unfit for the {part.label}.")
        return None

    def _only(self, part: Part, matches: list[FileVariable]) -> FileVariable:
        if len(matches) > 1 and part.option in ReadOptions.model_fields:
            raise LyapdistError(
                f"{' and '.join(map(str, matches[:_LISTED]))} could each be the {part.label} "
                f"part. Choose one with the option {option(part.option)}."
            )
        return matches[0]


def _extents(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Drop the axes of length one from a shape, so that rows and columns are both vectors."""
    return tuple(length for length in shape if length != 1)


def _is(variable: FileVariable, *shapes: tuple[int, ...]) -> bool:
    return _extents(variable.shape) in map(_extents, shapes)


def find_parts(variables: Sequence[FileVariable], format_name: str, options: ReadOptions) -> Draft:
    """Find each part of a model among a file's variables, by its name and its shape."""
    if any(variable.name == VERSION_KEY for variable in variables):
        return read_own(variables, format_name, options)
    reading = Reading(format_name)
    options = _with_opinf_names(variables, options)
    finder = _Finder(variables, options, reading)
    system = _unknown_system(variables, options, reading) or _find_system(finder, options, reading)
    draft = Draft(reading, system)
    size = draft.system.n_modes

    _add_mass(draft, finder)
    if found := finder.find(COVARIANCE, lambda v: _is(v, (size, size)), f"{size} × {size}"):
        draft.data["covariance"] = found.read().reshape(size, size)
    if found := finder.find(REYNOLDS, lambda v: v.size == 1, "one number"):
        draft.data["reynolds"] = found.read().item()
    if not options.eigenvalues_file:
        _add_eigenvalues(draft, finder, options)
    if not options.coefficients_file:
        _add_coefficients(draft, finder, options)
    _add_time_series(draft, finder, options)
    _add_spatial_modes(draft, finder)

    lacks_constant = "constant" not in reading.variables and options.constant_name is None
    if lacks_constant and not isinstance(system, UnknownSystem):
        reading.notes.append("There is no constant term, so C = 0.")
        spare = (v for v in finder.unused if _CONSTANT_LIKE.fullmatch(v.short_name))
        if listed := " or ".join(str(v) for v in spare if _is(v, (size,))):
            raise LyapdistError(
                f"No variable is named C, but {listed} could be it. Set the option "
                f'{option("constant_name")} to its name, or to "none".'
            )
    return draft


def _with_opinf_names(variables: Sequence[FileVariable], options: ReadOptions) -> ReadOptions:
    """Take Operator Inference's names, as in c + A a + H (a ⊗ a), in the absence of ours."""
    names = {variable.short_name for variable in variables if variable.size > 1}
    ours = {name.lower() for name in LINEAR.names + QUADRATIC.names}
    is_named = options.linear_name or options.quadratic_name or ours & set(map(str.lower, names))
    if is_named or not {"A", "H"} <= names:
        return options
    if not options.continuous:
        raise LyapdistError(
            "The file has Operator Inference's A and H, which may be continuous or discrete. "
            f"If they give da/dt, set the option {option('continuous')}."
        )
    return options.model_copy(update={"linear_name": "A", "quadratic_name": "H"})


def _find_system(finder: _Finder, options: ReadOptions, reading: Reading) -> GalerkinSystem:
    # A scalar L is more likely a length than a model of one mode.
    has_matrix = any(len(_extents(v.shape)) > 1 and v.size for v in finder.unused)

    def is_square(variable: FileVariable) -> bool:
        extents = _extents(variable.shape)
        return (len(extents) == 2 and extents[0] == extents[1] > 0) or not (has_matrix or extents)

    linear = finder.require(LINEAR, is_square, "N × N")
    size = max(linear.shape, default=1)
    check_mode_count(size)
    pairs = size * (size + 1) // 2
    shapes = [(size,) * 3, (size, size**2), (size**2, size), (size, pairs), (pairs, size)]
    needed = f"{size} × {size} × {size}, {size} × {size**2} or, packed, {size} × {pairs}"
    match = f", to match {linear}"
    quadratic = finder.require(QUADRATIC, lambda v: _is(v, *shapes), needed + match)
    constant = finder.find(CONSTANT, lambda v: _is(v, (size,)), f"a vector of {size}{match}")
    equations = constant.dims[0] if constant and len(constant.dims) == 1 else None
    return GalerkinSystem(
        constant.read().ravel() if constant else np.zeros(size),
        read_linear(linear, equations, options, reading),
        read_quadratic(quadratic, size, equations, options, reading),
    )


def _add_mass(draft: Draft, finder: _Finder) -> None:
    size = draft.system.n_modes

    def fits(variable: FileVariable) -> bool:
        # A scalar or a vector M is more likely a count or a Mach number.
        if finder.is_guess(MASS, variable) and variable.short_name.upper() == "M":
            return size > 1 and variable.shape == (size, size)
        return _is(variable, (size, size), (size,))

    if found := finder.find(MASS, fits, f"{size} × {size}, or its diagonal"):
        stored = found.read()
        mass = draft.mass = stored.reshape(size, size) if found.size > size else np.diagflat(stored)
        if finder.is_guess(MASS, found) and not is_positive_definite(mass):
            raise LyapdistError(
                f"{found} may be the mass matrix, though it is not symmetric and positive "
                f'definite. Set the option {option("mass_name")} to "{found.name}" or to "none".'
            )


def _add_eigenvalues(draft: Draft, finder: _Finder, options: ReadOptions) -> None:
    size = draft.system.n_modes

    def fits(variable: FileVariable) -> bool:
        if variable.short_name == "pod_eigenvalues" and not options.data_modes:
            return _is(variable, (size,), (size, size))
        length = max(variable.shape, default=1)
        return length >= size and _is(variable, (length,), (length, length))

    needed = f"a vector of {size}, or a longer one with the option {option('data_modes')}"
    if found := finder.find(EIGENVALUES, fits, needed):
        values = np.atleast_1d(found.read().squeeze())
        values = np.diag(values) if values.ndim == 2 and is_diagonal(values) else values
        if values.ndim == 2 or not values.min() > -1e-6 * values.max():
            finder.reject(EIGENVALUES, found, "is not a list of positive POD eigenvalues")
        draft.data["pod_eigenvalues"] = select_eigenvalues(values, found.name, size, options)


def _add_coefficients(draft: Draft, finder: _Finder, options: ReadOptions) -> None:
    size = draft.system.n_modes

    def fits(variable: FileVariable) -> bool:
        if len(variable.shape) != 2:
            return False
        if not finder.is_guess(COEFFICIENTS, variable):
            return max(variable.shape) >= size
        # An A that is square is an operator; one that is not a series of the modes is an extra.
        is_operator = variable.shape == (size, size) and variable.short_name == "A"
        return size in variable.shape and not is_operator

    if size > 1:  # a vector `a` is one state, such as an initial condition
        finder.unused = [
            v for v in finder.unused if v.short_name.lower() != "a" or _extents(v.shape)[1:]
        ]
    found = finder.find(COEFFICIENTS, fits, f"time × {size} or {size} × time")
    if found is None or not found.size:
        return
    order = _named_axes(found)
    is_matlab = draft.reading.format.startswith("MATLAB")
    if not order and found.name == "a" and found.shape[1] == size and not is_matlab:
        order = "time_mode"  # as the manual has it
    table = NumberTable(found.read())
    draft.data |= split_coefficients(table, found.name, size, options, draft.reading, order)


def _named_axes(series: FileVariable) -> str | None:
    """Tell the order of the coefficients, if one of their dimensions is named as the time."""
    order = "_".join("time" if TIME_NAME.match(dim) else "mode" for dim in series.dims)
    return order if order in ("time_mode", "mode_time") else None


def _add_time_series(draft: Draft, finder: _Finder, options: ReadOptions) -> None:
    """Add the times and the TKE. Without coefficients in the file, any length will do."""
    samples = len(draft.data["a"]) if "a" in draft.data else None

    def fits(variable: FileVariable) -> bool:
        return len(_extents(variable.shape)) == 1 if samples is None else _is(variable, (samples,))

    needed = "a vector" if samples is None else f"a vector of {samples}, one for each snapshot"
    if found := finder.find(TKE, fits, needed):
        draft.data["tke"] = found.read().ravel()
    is_useful = samples or options.coefficients_file or "tke" in draft.data
    if not is_useful or options.time_step or options.times_file:
        return
    if found := finder.find(TIMES, fits, needed):
        times = found.read().ravel()
        if without_overlaps(times) is None:
            finder.reject(TIMES, found, "does not increase, as times must")
        if (unit := _NOT_SECONDS.match(found.units)) and not options.times_name:
            raise LyapdistError(
                f"{found.name} counts {unit[0]}, which may not be the equations' unit of time. If "
                f"it is, set {option('times_name', found.name)}. If not, set {option('time_step')}."
            )
        draft.data["t"] = times


def _add_spatial_modes(draft: Draft, finder: _Finder) -> None:
    size = draft.system.n_modes

    def fits(variable: FileVariable) -> bool:
        first = variable.shape[:1] == (size,)
        last = variable.shape[-1:] == (size,)
        if variable.short_name == "spatial_modes":
            return first or last
        return len(_extents(variable.shape)) > 1 and first != last

    needed = f"an array in which either the first axis or the last has length {size}"
    if found := finder.find(MODES, fits, needed):
        try:
            modes = found.read()
        except LyapdistError as error:
            finder.reject(MODES, found, f"is unusable: {str(error).partition('. ')[0]}")
        draft.data["spatial_modes"] = modes if len(modes) == size else np.moveaxis(modes, -1, 0)
        shape = draft.data["spatial_modes"].shape[1:]
        for variable in finder.unused:
            with suppress(LyapdistError):  # the equations do not need these
                if variable.name == "mean_flow" and _is(variable, shape):
                    draft.data["mean_flow"] = variable.read().reshape(shape)
                elif variable.name == "spatial_weights" and _is(variable, shape[1:]):
                    draft.data["spatial_weights"] = variable.read().reshape(shape[1:])


def _unknown_system(
    variables: Sequence[FileVariable], options: ReadOptions, reading: Reading
) -> UnknownSystem | None:
    """Stand in for the equations, if the file has coefficients and nothing that could be L or Q."""

    def named(part: Part) -> list[FileVariable]:
        chosen = getattr(options, part.option, None)
        names = {name.lower() for name in ([chosen] if chosen else part.names + part.common)}
        arrays = [v for v in variables if v.size > 1 or not v.is_numeric]
        return [v for v in arrays if {v.name.lower(), v.short_name.lower()} & names]

    series = next((v for v in named(COEFFICIENTS) if len(v.shape) == 2), None)
    is_named = options.linear_name or options.quadratic_name
    if is_named or named(LINEAR) or named(QUADRATIC) or series is None:
        return None
    order = options.coefficients_order or _named_axes(series)
    lengths = {times.size for times in named(TIMES)}
    if not order and lengths.isdisjoint(series.shape):
        raise LyapdistError(
            f"There is no linear term L, so {series} is read as coefficients alone, but no times "
            f"of its length say which axis is which. Save them as t, or set {option('time_step')} "
            f"and {option('coefficients_order')}. If the file has equations, name them with "
            f"{option('linear_name')} and {option('quadratic_name')}."
        )
    is_by_row = order == "time_mode" if order else series.shape[0] in lengths
    size = series.shape[1 if is_by_row else 0]
    others = (v for v in variables if v not in (series, *named(COVARIANCE)))
    if size > 1 and any(v.shape in ((size, size), (size, size, size)) for v in others):
        return None  # the equations are there, under other names
    return no_equations(size, options, reading)
