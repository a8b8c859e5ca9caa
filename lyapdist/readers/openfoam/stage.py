"""Showing VTK one time of a run, as a small case of links in a temporary folder.

VTK then never sees the run's dictionaries, its other regions or its other times. It rejects units
that are written by name, so a field that has them is copied without.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import pyvista as pv
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from lyapdist.errors import LyapdistError
from lyapdist.readers.meshes.vtk import vtk_errors
from lyapdist.readers.openfoam.case import Results, contents
from lyapdist.text import decode

_CONTROL = "FoamFile { version 2.0; format ascii; class dictionary; object controlDict; }\n"
_HEAD_BYTES = 4096
_NAMED_DIMENSIONS = re.compile(rb"(\bdimensions\s*)\[(?![-+.\d\s]+\])[^\]\n]*\]")
_UNIT = re.compile(rb"(?<=[\d)]) +\[[A-Za-z][-\w/^*. ]*\](?=\s*[;)])")
_TYPE = re.compile(r"(\"[^\"\n]+\"|[^\s{}();]+)\s*\{[^{}]*?\btype\s+([\w:]+)\s*;")
_NOT_PLAIN = re.compile(rb"[^\s -~]+")  # the values of a binary field
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)


class Stage:
    """A case of links for the times from `first` to `last`, with the type of its `patches`."""

    def __init__(self, run: Results, folder: Path, first: float, last: float) -> None:
        self._run = run
        self._roots = {root: folder / root.relative_to(run.case) for root in run.roots}
        self._originals: dict[Path, Path] = {}
        self._turn = 0
        self.patches: dict[str, str] = {}
        for root, staged in self._roots.items():
            for name in ("constant/polyMesh", "1", "2"):
                (staged / name).mkdir(parents=True)
            files = run.mesh_files(root, first, last)
            for file in files:
                self._originals[staged / "constant/polyMesh" / file.name] = file
                (staged / "constant/polyMesh" / file.name).symlink_to(file.absolute())
            self.patches.update(_TYPE.findall(_COMMENT.sub(" ", decode(contents(files[-1])))))
        (folder / "system").mkdir()
        (folder / "system/controlDict").write_text(_CONTROL)
        # PyVista's own reader fails on a decomposed case that lacks the whole mesh.
        self._reader = reader = vtkPOpenFOAMReader()
        reader.SetFileName(str(folder / "system/controlDict"))
        kind = reader.DECOMPOSED_CASE if run.is_decomposed else reader.RECONSTRUCTED_CASE
        reader.SetCaseType(kind)
        reader.SetCreateCellToPoint(False)

    def read(self, time: str, fields: list[str], patches: Collection[str]) -> pv.MultiBlock:
        """Read the inner mesh and these `patches`, with the `fields`. The velocity comes first."""
        # VTK reads anew only when its time changes, so two folders take turns.
        self._turn = 1 + self._turn % 2
        for field in fields:
            for root, file in self._run.files(time, field).items():
                self._put(file, self._roots[root] / str(self._turn) / field)
        try:
            with vtk_errors(self._run.name_of(time, fields[0])):
                return self._update(fields, patches)
        except LyapdistError as error:
            message = str(error)
            for staged, original in self._originals.items():
                message = message.replace(str(staged), str(original))
            raise LyapdistError(message) from None

    def _update(self, fields: list[str], patches: Collection[str]) -> pv.MultiBlock:
        reader = self._reader
        reader.UpdateInformation()
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            is_wanted = name.startswith("patch/") and name.removeprefix("patch/") in patches
            reader.SetPatchArrayStatus(name, is_wanted or name == "internalMesh")
        for field in fields:
            reader.SetCellArrayStatus(field, 1)
        reader.UpdateTimeStep(self._turn)
        blocks = pv.MultiBlock(reader.GetOutput())
        mesh = blocks["internalMesh"]
        if not isinstance(mesh, pv.DataSet) or fields[0] not in mesh.cell_data:
            raise ValueError("it holds no field on the cells")
        return blocks

    def _put(self, file: Path, staged: Path) -> None:
        self._originals[staged] = file
        staged.unlink(missing_ok=True)
        data = contents(file)
        head, inside, patches = _sections(data)
        plain_head = _NAMED_DIMENSIONS.sub(rb"\1[0 0 0 0 0 0 0]", head)
        plain_patches = _UNIT.sub(b"", patches)
        if file.suffix != ".gz" and (plain_head, plain_patches) == (head, patches):
            staged.symlink_to(file.absolute())
        else:
            staged.write_bytes(b"".join([plain_head, inside, plain_patches]))


def conditions(file: Path, patches: Collection[str]) -> dict[str, str]:
    """Read the type of each patch's condition in a field's file, where that names the patch."""
    listed = dict(_TYPE.findall(decode(_NOT_PLAIN.sub(b" ", _sections(contents(file))[2]))))
    by_pattern: dict[str, str] = {}
    for key in (key for key in listed if key.startswith('"')):
        with suppress(re.error):
            by_pattern |= {name: listed[key] for name in patches if re.fullmatch(key[1:-1], name)}
    return by_pattern | {name: listed[name] for name in patches if name in listed}


def _sections(data: bytes) -> tuple[bytes, memoryview, bytes]:
    """Split a field into its header, its values inside, and its boundary."""
    start = max(0, data.find(b"internalField", 0, _HEAD_BYTES))
    end = data.rfind(b"boundaryField", start)
    end = len(data) if end < 0 else end
    return data[:start], memoryview(data)[start:end], data[end:]
