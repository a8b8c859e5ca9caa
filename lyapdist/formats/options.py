"""Every option of the model readers: for `load_model`, the command line and study specs."""

import os
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from lyapdist.validation import Options, Positive, Truth, optional

PATH_OPTIONS = ("eigenvalues_file", "coefficients_file", "times_file")
DISCRETE = (
    "A discrete model gives the next state, not da/dt, and the stabilizers need da/dt. "
    "Fit a continuous model (in opinf, a ContinuousModel)."
)


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _expand_ranges(value: Any) -> Any:
    """Turn text such as "1-3, 9" into [1, 2, 3, 9]."""
    if not isinstance(value, str):
        return value
    numbers: list[int] = []
    for item in value.replace(",", " ").split():
        bounds = re.fullmatch(r"(\d{1,5})(?:[-:](\d{1,5}))?", item)
        if not bounds:
            raise ValueError('list mode numbers from 1, as in "1-3,9"')
        numbers += range(int(bounds[1]), int(bounds[2] or bounds[1]) + 1)
    return numbers


_Order = Literal["ijk", "ikj", "jik", "kij", "jki", "kji"]
_Packing = Literal["lower", "upper", "lower_half", "upper_half"]
_File = Annotated[str, BeforeValidator(_path_as_text)]
_ModeNumbers = Annotated[
    tuple[Annotated[int, Field(ge=1)], ...], BeforeValidator(_expand_ranges), Field(min_length=1)
]


class ReadOptions(Options):
    """How to read a model. None leaves the matter to the file."""

    constant_name: str | None = optional("The variable that holds C, or none.")
    linear_name: str | None = optional("The variable that holds L.")
    quadratic_name: str | None = optional("The variable that holds Q.")
    mass_name: str | None = optional("The mass matrix's variable, or none.")
    eigenvalues_name: str | None = optional("The POD eigenvalues' variable, or none.")
    coefficients_name: str | None = optional("The coefficients' variable, or none.")
    times_name: str | None = optional("The times' variable, or none.")
    modes_name: str | None = optional("The spatial modes' variable, or none.")
    linear_order: Literal["ij", "ji"] | None = optional("L's stored axes; i is the equation.")
    quadratic_order: _Order | None = optional("Q's stored axes; i is the equation.")
    packing: _Packing | None = optional("How a packed Q lists the products.")
    coefficients_order: Literal["time_mode", "mode_time"] | None = optional(
        "The coefficients' stored axes."
    )
    eigenvalues_file: _File | None = optional("POD eigenvalues, as text, CSV or .npy.")
    coefficients_file: _File | None = optional("Coefficients, as text, CSV or .npy.")
    times_file: _File | None = optional("The snapshots' times, as text, CSV or .npy.")
    data_modes: _ModeNumbers | None = optional(
        "Which of the data's modes are the model's, such as 1-2,9."
    )
    time_column: Truth | None = optional("Whether the coefficients begin with the time.")
    time_step: Positive | None = optional("The time between snapshots.")
    decimal: Literal[".", ","] | None = optional("The decimal mark of the text files.")
    viscosity: Positive | None = optional("NekROM: the viscosity.")
    reynolds: Positive | None = optional("The Reynolds number, as a label.")
    continuous: Truth | None = optional("opinf: whether the model gives da/dt.")
    orthonormalize: Truth | None = optional("With a mass matrix: change to orthonormal modes.")
    insist: Truth | None = None
