"""The options of the model readers, as flags."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from lyapdist.errors import LyapdistWarning

if TYPE_CHECKING:
    from lyapdist.galerkin.model import FlowModel

# A flag for each field of ReadOptions, which checks the values. No metavar makes an on/off flag.
_READER_FLAGS = {
    "constant_name": ("NAME", "The variable that holds C, or none."),
    "linear_name": ("NAME", "The variable that holds L."),
    "quadratic_name": ("NAME", "The variable that holds Q."),
    "mass_name": ("NAME", "The mass matrix's variable, or none."),
    "eigenvalues_name": ("NAME", "The POD eigenvalues' variable, or none."),
    "coefficients_name": ("NAME", "The coefficients' variable, or none."),
    "times_name": ("NAME", "The times' variable, or none."),
    "modes_name": ("NAME", "The spatial modes' variable, or none."),
    "linear_order": ("ij|ji", "L's stored axes; i is the equation."),
    "quadratic_order": ("ijk|jik|jki", "Q's stored axes; i is the equation."),
    "packing": ("KIND", "Of a packed Q: lower, upper, lower_half or upper_half."),
    "coefficients_order": ("time_mode|mode_time", "The coefficients' stored axes."),
    "eigenvalues_file": ("FILE", "POD eigenvalues, as text, CSV or .npy."),
    "coefficients_file": ("FILE", "Coefficients, as text, CSV or .npy."),
    "times_file": ("FILE", "The snapshots' times, as text, CSV or .npy."),
    "data_modes": ("LIST", "Which of the data's modes are the model's, such as 1-2,9."),
    "time_column": ("", "Whether the coefficients begin with the time."),
    "time_step": ("NUMBER", "The time between snapshots."),
    "decimal": (".|,", "The decimal mark of the text files."),
    "viscosity": ("NUMBER", "NekROM: the viscosity."),
    "reynolds": ("NUMBER", "The Reynolds number, as a label."),
    "continuous": ("", "opinf: whether the model gives da/dt."),
    "orthonormalize": ("", "With a mass matrix: change to orthonormal modes."),
}


def reader_flags(command: Callable[..., None]) -> Callable[..., None]:
    for name, (metavar, text) in reversed(_READER_FLAGS.items()):
        flag = name.replace("_", "-")
        if metavar:
            command = click.option(f"--{flag}", metavar=metavar, help=text)(command)
        else:
            command = click.option(f"--{flag}/--no-{flag}", default=None, help=text)(command)
    return command


def load_with_flags(source: str, flags: dict[str, Any]) -> tuple["FlowModel", list[str]]:
    """The model, and the doubts that reading it raised.

    From here to the end of the command, messages spell the reader options as flags.
    """
    from lyapdist.formats import load_model
    from lyapdist.spelling import AS_FLAGS

    click.get_current_context().call_on_close(partial(AS_FLAGS.reset, AS_FLAGS.set(True)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapdistWarning)
        model = load_model(source, **flags)
    return model, [str(one.message) for one in caught if issubclass(one.category, LyapdistWarning)]
