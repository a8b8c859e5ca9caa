"""The HDF5 files of the Operator Inference package, `opinf`.

A discrete model is refused, whatever the user states, if its saved training data maps each snapshot
to the next, or if every eigenvalue of its linear operator is within 0.5 of 1.
"""

import h5py
import numpy as np

from lyapdist.errors import LyapdistError, option
from lyapdist.formats.containers.hdf5 import dataset_variable, text_attribute
from lyapdist.formats.containers.variables import MAX_VALUES, FileVariable, reporting_damage
from lyapdist.formats.interpret.draft import Draft, Reading
from lyapdist.formats.options import DISCRETE, ReadOptions
from lyapdist.galerkin.arrays import Array, unpack_quadratic
from lyapdist.galerkin.model import check_mode_count
from lyapdist.galerkin.system import GalerkinSystem


@reporting_damage()
def is_opinf(file: h5py.File) -> bool:
    return "meta" in file and "num_operators" in file["meta"].attrs


def read_opinf(file: h5py.File, options: ReadOptions) -> Draft:
    with reporting_damage():
        size = int(file["meta"].attrs.get("r", 0))
        groups = [file[f"operator_{i}"] for i in range(file["meta"].attrs["num_operators"])]
        operators = [(text_attribute(g["meta"], "class"), _find(g, "entries")) for g in groups]
        training = [_find(file, f"solver/{name}_matrix") for name in ("data", "lhs")]
    if size < 1:
        raise LyapdistError("The opinf model has no state and no entries. Fit it before saving it.")
    check_mode_count(size)
    shapes = {
        "ConstantOperator": (size,),
        "LinearOperator": (size, size),
        "QuadraticOperator": (size, size * (size + 1) // 2),
    }
    terms = {label: np.zeros(shape) for label, shape in shapes.items()}
    for label, entries in operators:
        if label not in shapes:
            raise LyapdistError(
                f"The opinf model has a {label}. Use only ConstantOperator, LinearOperator and "
                "QuadraticOperator, without inputs or parameters."
            )
        if not entries.is_numeric:
            raise LyapdistError(f"The {label} has no entries. Fit the model before saving it.")
        if entries.shape not in (shapes[label], (*shapes[label], 1)):
            raise LyapdistError(f"The {label} must have shape {shapes[label]}. Save it again.")
        terms[label] += entries.read().reshape(shapes[label])
    constant, linear, packed = terms.values()

    if evidence := _evidence_of_a_map(linear, *training):
        raise LyapdistError(f"This opinf model is discrete: {evidence}. {DISCRETE}")
    if not options.continuous:
        raise LyapdistError(
            "An opinf file does not say whether its model is continuous or discrete. If it was "
            f"saved by a ContinuousModel, set the option {option('continuous')}."
        )
    return Draft(Reading("opinf"), GalerkinSystem(constant, linear, unpack_quadratic(packed)))


def _find(group: h5py.Group, name: str) -> FileVariable:
    node = group.get(name)
    return dataset_variable(name, node) if isinstance(node, h5py.Dataset) else FileVariable(name)


def _evidence_of_a_map(linear: Array, inputs: FileVariable, targets: FileVariable) -> str | None:
    """Say what shows a discrete model. `inputs` and `targets` are its regression's, if saved."""
    if (
        len(inputs.shape) == len(targets.shape) == 2
        and inputs.shape[0] == targets.shape[1] > 2
        and 0 < targets.size <= inputs.size <= MAX_VALUES
    ):
        first_mode = targets.read()[0]
        follows = inputs.read()[1:] == first_mode[:-1, None]
        if np.ptp(first_mode) > 0 and follows.mean(axis=0).max() > 0.5:
            return "it was trained to give each snapshot from the one before"
    # As a rate, this would make every direction grow, and all at about one per unit of time.
    if len(linear) > 1 and np.abs(np.linalg.eigvals(linear) - 1).max() < 0.5:
        return "its linear operator is close to the identity, as that of a time step is"
    return None
