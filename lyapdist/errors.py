"""The one error and the one warning that users see."""

import warnings
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from difflib import get_close_matches

AS_FLAGS = ContextVar("as_flags", default=False)  # while a command reads a model


class LyapdistError(Exception):
    """Bad input. The message names the cause and the fix."""


class LyapdistWarning(UserWarning):
    """The result is right, but rests on less than you gave. The message says what was used."""

    kind = ""  # the same for every warning of one fact, whatever its figures


def warn(kind: str, message: str, stacklevel: int = 2) -> None:
    """Give a LyapdistWarning. `stacklevel` counts from the caller, as in `warnings.warn`."""
    warning = LyapdistWarning(message)
    warning.kind = kind
    warnings.warn(warning, stacklevel=stacklevel + 1)


def refuse(faults: Sequence[str], insist: bool) -> None:
    """Raise one error for the faults that a check has proved, unless the user insists."""
    if faults and not insist:
        raise LyapdistError(
            f"{' '.join(faults)} To go on all the same, set the option insist (on the command "
            "line, --insist)."
        )


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}."


def exceeds(value: float, limit: float, digits: int = 2) -> tuple[str, str]:
    """A value and the limit that it passes, with enough digits to tell them apart."""
    while digits < 17 and f"{value:.{digits}g}" == f"{limit:.{digits}g}":
        digits += 1
    first, second = (
        f"{one:,}" if isinstance(one, int) and abs(one) < 10**15 else f"{one:.{digits}g}"
        for one in (value, limit)
    )
    return first, second


def option(name: str, value: str | bool | None = None) -> str:
    """Spell an option as `linear_order="ji"`, or on the command line as `--linear-order ji`."""
    if not AS_FLAGS.get():
        written = str(value).lower() if isinstance(value, bool) else f'"{value}"'
        return name if value is None else f"{name}={written}"
    prefix = "--no-" if value is False else "--"
    flag = prefix + name.replace("_", "-")
    return f"{flag} {value}" if isinstance(value, str) else flag
