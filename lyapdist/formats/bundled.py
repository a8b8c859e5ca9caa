"""The datasets that ship inside the package."""

from pathlib import Path

from lyapdist.errors import LyapdistError, suggest

PREFIX = "bundled:"
_FOLDER = Path(__file__).parent / "data"


def bundled_names() -> list[str]:
    """List the names that may follow `bundled:`."""
    return sorted(path.stem for path in _FOLDER.glob("*.npz"))


def bundled_path(name: str) -> Path:
    """Find a bundled dataset, named with or without `bundled:`, in any letter case."""
    wanted = name.strip().lower().removeprefix(PREFIX).strip()
    names = bundled_names()
    if wanted not in names:
        raise LyapdistError(f"There is no bundled dataset {wanted!r}. {suggest(wanted, names)}")
    return _FOLDER / f"{wanted}.npz"
