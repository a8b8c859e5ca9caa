"""Checking users' values with pydantic: kinds of value, tables of them, and one wording.

A kind is an annotated type, such as `Positive`. A table is a subclass of `Options`.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import cache, lru_cache
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    WrapValidator,
    create_model,
    field_validator,
    model_validator,
)

from lyapdist.errors import LyapdistError, suggest

MAX_WHOLE = 2**53  # up to here a float, as stores keep options, holds every whole number
_LONGEST_SHOWN = 80  # characters of a value in a message


def _wanting(
    wanted: str, holds: Callable[[Any], bool] = lambda _: True, takes_truth: bool = False
) -> WrapValidator:
    """Take NumPy's scalars too, check that the value `holds`, and else say what is `wanted`."""

    def validate(value: Any, handler: Any) -> Any:
        value = _plain(value)
        with suppress(ValidationError, OverflowError):
            if (takes_truth or not isinstance(value, bool)) and holds(value := handler(value)):
                return value
        raise ValueError(f"give {wanted}")

    return WrapValidator(validate)


@lru_cache(maxsize=4096, typed=True)
def within(low: float = -math.inf, high: float = math.inf, whole: bool = False) -> Any:
    """The limits of a number, both included: `Annotated[int, within(1, 300, whole=True)]`."""
    kind = "whole number" if whole else "number"
    style = "," if whole else "g"
    if high < math.inf:
        wanted = f"a {kind} from {low:{style}} to {high:{style}}"
    elif low > -math.inf:
        wanted = f"a {kind} of at least {low:{style}}"
    else:
        wanted = f"a finite {kind}"
    return _wanting(wanted, lambda value: low <= value <= high and abs(value) < math.inf)


def positive_up_to(high: float) -> Any:
    """As `within`, for a number above 0."""
    return _wanting(f"a number above 0, and up to {high:g}", lambda value: 0 < value <= high)


def lower_case(value: Any) -> Any:
    """A named choice as we spell it. What is not text is left for its kind to refuse."""
    return value.strip().lower() if isinstance(value, str) else value


def one_of(what: str, choices: Collection[str]) -> AfterValidator:
    """Take a name among `choices`, in any case, and offer the nearest for a mistyped one."""

    def check(written: str) -> str:
        name: str = lower_case(written)
        if name not in choices:
            raise LyapdistError(f"there is no {what} {written!r}. {suggest(name, choices)}")
        return name

    return AfterValidator(check)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


Positive = Annotated[float, _wanting("a finite number above 0", lambda one: 0 < one < math.inf)]
Truth = Annotated[bool, _wanting("true or false", takes_truth=True)]
Text = Annotated[
    str,
    Field(pattern=r"^[^\x00-\x1f\x7f]*[^\s\x00-\x1f\x7f][^\x00-\x1f\x7f]*$"),
    _wanting('one line of text in "quotes"'),
]
# For a tuple that may be given as a list, or as its only item.
ONE_OR_MORE = BeforeValidator(_as_tuple)


def optional(description: str) -> Any:
    """Make a field that is None unless it is given. The `description` is its flag's help."""
    return Field(default=None, description=description)


class Fault(NamedTuple):
    """What is wrong with one `key` of a table, or with all of it if that is empty."""

    key: str
    kind: Literal["unknown", "missing", "bad"]
    message: str


class BadValues(LyapdistError):
    """The `faults` of a table, so that a caller can say where each was written."""

    faults: tuple[Fault, ...] = ()


class Options(BaseModel):
    """A frozen table of checked values. A validator's ValueError is shown as the fix.

    A field that is a `Literal` takes its choices in any letter case.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def parse(cls, values: Mapping[str, Any], context: Any = None) -> Self:
        """The checked table, or one error for all that is wrong with it.

        Validators find the `context` in their `info`.
        """
        try:
            return cls.model_validate(dict(values), context=context)
        except ValidationError as error:
            faults = {fault.key: fault for fault in cls._faults(error, values)}
        refusal = BadValues(" ".join(fault.message for fault in faults.values()))
        refusal.faults = tuple(faults.values())
        raise refusal

    def given(self) -> dict[str, Any]:
        """The checked values of the keys that were given."""
        return {
            field.alias or name: getattr(self, name)
            for name, field in type(self).model_fields.items()
            if name in self.model_fields_set
        }

    @model_validator(mode="before")
    @classmethod
    def _ignore_letter_case(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        choices = _named_choices(cls)
        return {key: lower_case(one) if key in choices else one for key, one in values.items()}

    @classmethod
    def _faults(cls, error: ValidationError, values: Mapping[str, Any]) -> Iterator[Fault]:
        for finding in error.errors():
            key = str(finding["loc"][0]) if finding["loc"] else ""
            if finding["type"] == "extra_forbidden":
                hint = suggest(key, cls.known_keys())
                yield Fault(key, "unknown", f"There is no option {key!r}. {hint}")
            elif finding["type"] == "missing" and key not in values:
                yield Fault(key, "missing", f"Give {key}.")
            elif isinstance(cause := finding.get("ctx", {}).get("error"), _Worded):
                yield Fault(key, "bad", str(cause))
            else:  # of a Table's list, the input is the item at fault
                value = finding["input"] if issubclass(cls, Table) else values.get(key)
                yield Fault(key, "bad", _message(key, value, finding["msg"]))


class _Worded(ValueError):
    """A whole message, on its way through pydantic."""


class Table(Options):
    """Options whose values come with their types, as in TOML, so that "3" is no number.

    A validator may also raise a LyapdistError, whose message is shown as it is.
    """

    model_config = ConfigDict(strict=True)

    @field_validator("*", mode="wrap")
    @classmethod
    def _keep_the_key(cls, value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except LyapdistError as error:
            raise _Worded(str(error)) from None


@cache
def _named_choices(table: type[Options]) -> set[str]:
    """The keys whose values are among some words in lower case."""

    def is_choice(kind: Any) -> bool:
        if get_origin(kind) is Literal:
            return all(word == lower_case(word) for word in get_args(kind))
        return any(is_choice(part) for part in get_args(kind))

    return {
        field.alias or name
        for name, field in table.model_fields.items()
        if is_choice(field.annotation)
    }


@cache
def table_of(kinds: tuple[tuple[str, Any], ...]) -> type[Table]:
    """The table of some (key, kind), none of them required. Read its values with `given`."""
    # A user's key may be the name of one of pydantic's methods, so each is only an alias.
    definitions: dict[str, Any] = {
        f"field_{number}": (kind, Field(None, alias=key))
        for number, (key, kind) in enumerate(kinds)
    }
    return create_model("Values", __base__=Table, **definitions)


@cache
def table_of_fields(dataclass: Any) -> type[Table]:
    """The table of a dataclass whose fields are annotated with kinds."""
    kinds: dict[str, Any] = {field.name: field.type for field in fields(dataclass)}
    return table_of(tuple(kinds.items()))


def check_fields(instance: Any) -> None:
    """For the `__post_init__` of a frozen dataclass: replace its values by the checked ones."""
    values = {field.name: getattr(instance, field.name) for field in fields(instance)}
    for name, value in table_of_fields(instance.__class__).parse(values).given().items():
        object.__setattr__(instance, name, value)


def checked(name: str, value: object, kind: Any) -> Any:
    """The argument `name` of a function, as a value of its `kind`."""
    try:
        return _adapter(kind).validate_python(value, strict=True)
    except ValidationError as error:
        raise LyapdistError(_message(name, value, error.errors()[0]["msg"])) from None


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`checked` for a finite float from `low` to `high`."""
    if type(value) is float and low < value < high:  # every case passes here
        return value
    return float(checked(name, value, Annotated[float, within(low, high)]))


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`checked` for an int from `low` to `high`."""
    if type(value) is int and low <= value <= high:
        return value
    return int(checked(name, value, Annotated[int, within(low, high, whole=True)]))


@lru_cache(maxsize=4096)
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _message(name: str, value: object, reason: str) -> str:
    """Such as "size is 0. Give a whole number from 1 to 10."; without a `name`, only the fix."""
    fix = reason.removeprefix("Value error, ").replace("Input should be", "give")
    fix = fix[0].upper() + fix[1:].rstrip(".")
    if not fix.endswith("?"):
        fix += "."
    if not name:
        return fix
    shown = repr(_plain(value))
    if len(shown) > _LONGEST_SHOWN:
        shown = f"{shown[: _LONGEST_SHOWN - 3]}..."
    return f"{name} is {shown}. {fix}"
