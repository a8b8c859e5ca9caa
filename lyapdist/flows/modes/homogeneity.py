"""Telling whether users' snapshots can be averaged along the axes that they call homogeneous."""

from collections.abc import Iterator

import numpy as np

from lyapdist.errors import LyapdistError, suggest
from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.modes.lattice import Lattice
from lyapdist.flows.spaces.rectilinear import GridSpace
from lyapdist.flows.spaces.space import Space
from lyapdist.galerkin.arrays import Array

_PARTS = 5  # of the record
# A pattern along an axis is clear if it has this share of the mean square of the fluctuations,
# or changes that mean square by this share; and if this share of it is the same in all parts.
_OF_MEAN = 0.05
_OF_ENERGY = 0.2
_LASTING = 0.9


def lattice_of(space: Space, names: tuple[str, ...]) -> Lattice:
    """The grid with these homogeneous axes. Each must be periodic and evenly spaced."""
    if not isinstance(space, GridSpace):
        raise LyapdistError(
            "homogeneous needs snapshots on a rectilinear grid with periodic axes. Leave it out."
        )
    for name in names:
        if name not in space.points:
            raise LyapdistError(
                f"homogeneous names {name!r}, which is no axis. {suggest(name, space.points)}"
            )
        if name not in space.periods:
            raise LyapdistError(
                f"The axis {name} is not periodic, so it cannot be homogeneous. Give its period "
                "in periodic, or leave it out of homogeneous."
            )
        points = space.points[name]
        steps = (points - points[0]) * len(points) / space.periods[name]
        if np.abs(steps - np.arange(len(points))).max() > 0.05:
            raise LyapdistError(
                f"The points along {name} are not evenly spaced over its period, so it cannot be "
                "homogeneous. Check the period, or leave the axis out of homogeneous."
            )
    places = {name: place for place, name in enumerate(space.points, start=1) if name in names}
    return Lattice(space.shape, places, space.weights.reshape(space.shape[1:]))


def homogeneity_warnings(snapshots: DiskMatrix, lattice: Lattice) -> list[str]:
    """Name each axis along which the mean or the energy has one pattern throughout the record."""
    assert lattice.weights is not None
    root_weights = np.sqrt(lattice.weights)

    def fields(part: np.ndarray) -> Iterator[Array]:
        return (snapshots.read_row(row).reshape(lattice.shape) * root_weights for row in part)

    parts = np.array_split(np.arange(snapshots.rows), _PARTS)
    means = np.stack([sum(fields(part)) / len(part) for part in parts])
    mean = means.mean(axis=0)
    energies = np.stack(
        [sum((field - mean) ** 2 for field in fields(part)) / len(part) for part in parts]
    )
    total = energies.mean(axis=0).sum()

    warnings = []
    for name, place in lattice.axes.items():
        others = tuple(axis for axis in range(1, means.ndim) if axis != 1 + place)
        profiles = energies.sum(axis=others)
        of_mean = _lasting_square(means - means.mean(axis=1 + place, keepdims=True))
        of_energy = _lasting_square(profiles - profiles.mean(axis=1, keepdims=True))
        if of_mean > _OF_MEAN * total:
            varying = "mean flow"
        elif of_energy > (_OF_ENERGY * total) ** 2 / lattice.shape[place]:
            varying = "energy of the fluctuations"
        else:
            continue
        warnings.append(
            f"The snapshots do not look homogeneous along {name}: the {varying} varies along it, "
            f"in the same way throughout the record. Leave {name} out of homogeneous, unless the "
            "record is only too short for that pattern to move."
        )
    return warnings


def _lasting_square(patterns: Array) -> float:
    """The squared size of the mean of `patterns` (part, ...), or 0 if they differ much."""
    common = float(np.sum(patterns.mean(axis=0) ** 2))
    return common if common > _LASTING * np.sum(patterns**2) / len(patterns) else 0.0
