"""How messages spell a reader option: as in Python and study specs, or as a flag."""

from contextvars import ContextVar

AS_FLAGS = ContextVar("as_flags", default=False)


def option(name: str, value: str | bool | None = None) -> str:
    """`linear_order="ji"`, or `--linear-order ji` on the command line. The value is optional."""
    if not AS_FLAGS.get():
        written = str(value).lower() if isinstance(value, bool) else f'"{value}"'
        return name if value is None else f"{name}={written}"
    prefix = "--no-" if value is False else "--"
    flag = prefix + name.replace("_", "-")
    return f"{flag} {value}" if isinstance(value, str) else flag
