"""Making an accessor's methods from functions, so that their arguments are written once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def method(
    function: Callable[Concatenate[Any, _Arguments], _Result],
    subject: Callable[[xr.Dataset], Any] = lambda results: results,
) -> Callable[Concatenate[Any, _Arguments], _Result]:
    """Make a method of a function whose first argument is the results, or their `subject`."""

    @wraps(function)
    def call(self: Any, /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        return function(subject(self._results), *arguments, **keywords)

    signature = inspect.signature(function)
    first, *others = signature.parameters.values()
    own = first.replace(name="self", annotation=first.empty)
    call.__signature__ = signature.replace(parameters=[own, *others])  # type: ignore[attr-defined]
    return call
