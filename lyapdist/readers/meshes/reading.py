"""What reading any file through VTK needs: its errors as ours."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyvista as pv
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

from lyapdist.errors import LyapdistError

_ERROR = re.compile(r"^ERROR: .*\n(?:vtk\w+ \(\w+\): )?(.*)", re.MULTILINE)


@contextmanager
def vtk_errors(file: Path | str) -> Iterator[None]:
    """VTK logs an error and goes on with what it has read so far. Raise it instead."""
    usual = vtkOutputWindow.GetInstance()
    log = vtkStringOutputWindow()
    failure = ""
    vtkOutputWindow.SetInstance(log)
    try:
        with (
            pv.vtk_verbosity("off"),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            yield
    except (OSError, RuntimeError, ValueError, LookupError) as error:
        failure = str(error)
    finally:
        vtkOutputWindow.SetInstance(usual)
    text = log.GetOutput()  # bytes, if it quotes a damaged file
    logged = _ERROR.search(text.decode(errors="replace") if isinstance(text, bytes) else text)
    if reason := " ".join((logged[1] if logged else failure).split()):
        raise LyapdistError(
            f"Cannot read {file}: a file is half written, damaged or of another mesh "
            f"({reason[:400]}). Write it again, or leave its time out with start or stop."
        )
