"""`lyapdist forecast`: from an exported model and a start to a file of forecasts."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lyapdist.cli.common import PATH
from lyapdist.errors import LyapdistError

if TYPE_CHECKING:
    from lyapdist.galerkin.arrays import Array
    from lyapdist.galerkin.reduced import ReducedModel

_USUAL_STEPS = 100


@click.command()
@click.argument("model", type=PATH)
@click.argument("start", type=PATH)
@click.option("--duration", type=float, help="How far ahead.  [default: the calibrated leads]")
@click.option("--step", type=float, help="The time between outputs.  [default: the data's]")
@click.option("--time", type=float, default=0.0, show_default=True, help="The time of the start.")
@click.option("--members", type=int, default=64, show_default=True, help="The ensemble's size.")
@click.option("--seed", type=int, default=0, show_default=True, help="Chooses the noise.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in START.")
@click.option("--out", type=PATH, required=True, metavar="FILE", help="Ends in .nc or .csv.")
def forecast(
    model: Path,
    start: Path,
    duration: float | None,
    step: float | None,
    time: float,
    members: int,
    seed: int,
    decimal: str | None,
    out: Path,
) -> None:
    """Forecast with an exported model, with error bars.

    MODEL is a file from `lyapdist export`. START is a text or .npy file with one row or column:
    the state's n coefficients.
    """
    from lyapdist.files import replacing
    from lyapdist.formats.export import load_reduced
    from lyapdist.simulation import prediction

    out = out.expanduser()
    if out.suffix.lower() not in (".nc", ".csv"):
        raise LyapdistError(f"--out is {out}. Give a file name that ends in .nc or .csv.")
    reduced = load_reduced(model)
    state = _read_state(start, decimal, len(reduced.center))
    if out.exists() and any(os.path.samefile(out, one.expanduser()) for one in (model, start)):
        raise LyapdistError(f"--out {out} would overwrite an input. Choose another path.")
    ensemble = prediction.forecast(
        reduced, state, time + _leads(reduced, duration, step), members, seed
    )
    with replacing(out) as scratch:
        if out.suffix.lower() == ".nc":
            ensemble.to_netcdf(scratch, engine="h5netcdf")
        else:
            ensemble.to_series().unstack("mode").add_prefix("a").to_csv(scratch)
    times = ensemble["time"].to_numpy()
    click.echo(
        f"Wrote {members:,} members at {len(times):,} times, up to t = {times[-1]:g}, to {out}."
    )


def _read_state(path: Path, decimal: str | None, n: int) -> "Array":
    from lyapdist.formats.interpret.series import read_array

    values = read_array(str(path), decimal).values
    if sorted(values.shape) != [1, n]:
        raise LyapdistError(
            f"{path} has {len(values):,} rows and {values.shape[1]:,} columns of numbers. Give one "
            f"row or one column, with the model's {n} coefficients and no time."
        )
    return values.ravel()


def _leads(reduced: "ReducedModel", duration: float | None, step: float | None) -> "Array":
    import numpy as np

    from lyapdist.simulation.settings import MAX_VALUES
    from lyapdist.validation import Positive, checked

    known = reduced.calibration.get("forecast_leads")
    if duration is None:
        if known is None:
            raise LyapdistError("The model has no calibration to take it from, so give --duration.")
        duration = known[-1]
    duration = checked("--duration", duration, Positive)
    if step is None:
        step = duration / _USUAL_STEPS if known is None else min(known[0], duration)
    count = duration / checked("--step", step, Positive)
    if not 1 <= count <= MAX_VALUES:
        raise LyapdistError(
            f"--duration is {count:.3g} times --step. Make that from 1 to {MAX_VALUES:,}."
        )
    return step * np.arange(int(count + 1e-6) + 1, dtype=np.float64)
