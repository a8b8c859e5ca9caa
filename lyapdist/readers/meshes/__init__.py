"""Snapshots on unstructured meshes. The modules in here need PyVista."""

from importlib.util import find_spec

from lyapdist.errors import LyapdistError


def has_pyvista() -> bool:
    return find_spec("pyvista") is not None


def need_pyvista(purpose: str) -> None:
    if not has_pyvista():
        raise LyapdistError(
            f'{purpose} needs PyVista. Install it with `pip install "lyapdist[mesh]"` (in a '
            'checkout, `pip install ".[mesh]"`).'
        )
