"""How a build reports on itself."""

from collections.abc import Callable

# Called with the name of the present stage and the share of that stage that is done, from 0 to 1.
Progress = Callable[[str, float], None]


def silent(stage: str, done: float) -> None:
    """The `Progress` that shows nothing."""
