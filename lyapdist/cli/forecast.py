"""`lyapdist forecast`: from an exported model and its past to a file of forecasts."""

import re
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli.common import PATH, insist_option, overwrite_option
from lyapdist.errors import LyapdistError
from lyapdist.files import Kind, check_output, writing

if TYPE_CHECKING:
    import xarray as xr

    from lyapdist.galerkin.arrays import Array
    from lyapdist.galerkin.reduced import ReducedModel

_USUAL_SAMPLES = 32


def _forecast_of(reduced: "ReducedModel") -> Kind:
    """A table has no place for a mark, so its columns must be the state's or a signal's."""
    import xarray as xr

    names = "|".join(map(re.escape, ["a", *reduced.data.signals]))

    def recognises(path: Path) -> bool:
        if path.suffix.lower() == ".nc":  # xarray keeps the mark in files that hold more
            with xr.open_dataarray(path, engine="h5netcdf") as members:
                return members.attrs.get("source") == "lyapdist forecast"
        with path.open("rb") as file:
            return bool(re.match(rf"member,time(,({names})\d*)+\r?\n0,".encode(), file.read(2**16)))

    return Kind("a forecast", (".nc", ".csv"), recognises)


@click.command()
@click.argument("model", type=PATH)
@click.argument("start", type=PATH)
@click.option(
    "--signal",
    "signals",
    multiple=True,
    metavar="NAME",
    help="START has readings of this signal. Repeat it in the order of the columns.",
)
@click.option("--of", metavar="NAME", help="A signal to forecast in place of the state.")
@click.option("--duration", type=float, help="How far ahead.  [default: 32 of the data's samples]")
@click.option("--step", type=float, help="The time between outputs.  [default: the data's]")
@click.option("--time", type=float, help="The time of START's last row.  [default: its own, or 0]")
@click.option("--members", type=int, default=64, show_default=True, help="The ensemble's size.")
@click.option("--seed", type=int, default=0, show_default=True, help="Chooses the members.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in START.")
@click.option("--out", type=PATH, required=True, metavar="FILE", help="Ends in .nc or .csv.")
@overwrite_option
@insist_option
def forecast(
    model: Path,
    start: Path,
    signals: tuple[str, ...],
    duration: float | None,
    step: float | None,
    time: float | None,
    decimal: str | None,
    out: Path,
    overwrite: bool,
    **options: Any,
) -> None:
    """Forecast with an exported model, with error bars.

    MODEL is an export. START is a text or .npy file with the past, spaced like the flow's data and
    the latest last: a row of n coefficients, or of readings, for each sample. One row will do, and
    a missing reading is NaN. A first column of times needs a header, such as t.
    """
    from lyapdist.formats.export import load_reduced
    from lyapdist.simulation.forecast import forecast

    reduced = load_reduced(model)
    kind = _forecast_of(reduced)
    out = check_output(out, kind, overwrite)
    series = read_series(start, decimal)
    if time is None:
        time = float(series["time"][-1]) if "time" in series.coords else 0.0
    times = time + _leads(reduced, duration, step)
    ensemble = forecast(reduced, _split_past(series, start, reduced, signals), times, **options)
    with writing(out, kind, overwrite) as scratch:
        if out.suffix.lower() == ".nc":
            ensemble.to_netcdf(scratch, engine="h5netcdf")
        elif ensemble.ndim == 2:
            ensemble.to_series().to_csv(scratch)
        else:
            ensemble.to_series().unstack().add_prefix(options["of"] or "a").to_csv(scratch)
    count = len(ensemble)
    click.echo(
        f"Wrote {count:,} members at {len(times):,} times, up to t = {times[-1]:g}, to {out}."
    )


def read_series(path: str | Path, decimal: str | None) -> "xr.DataArray":
    """Read a table as (time, column). A first column that is labelled as time gives the times."""
    import xarray as xr

    from lyapdist.formats.interpret.series import TIME_NAME, read_array

    table = read_array(str(path), decimal, allow_missing=True)
    if table.header and TIME_NAME.match(table.header[0]):
        return xr.DataArray(table.values[:, 1:], {"time": table.values[:, 0]}, ("time", "column"))
    return xr.DataArray(table.values, dims=("time", "column"))


def _split_past(
    series: "xr.DataArray", path: Path, reduced: "ReducedModel", signals: tuple[str, ...]
) -> Any:
    """Turn a table into the `start` of a forecast: states, or the readings of each signal."""
    from lyapdist.simulation.forecast import signal_of

    widths = [signal_of(reduced, name)[0].size for name in signals] or [len(reduced.center)]
    edges = [0, *accumulate(widths)]
    if "time" not in series.coords and series.shape == (edges[-1], 1):  # one sample, upright
        series = series.rename(time="column", column="time").T
    if series.shape[1] != edges[-1]:
        wanted = "readings" if signals else "coefficients, or name its signals with --signal"
        raise LyapdistError(
            f"{path} has {series.shape[1]:,} columns of numbers. Give rows of {edges[-1]} "
            f"{wanted}. A first column of times needs a header, such as t."
        )
    parts = [series[:, first:last] for first, last in pairwise(edges)]
    return dict(zip(signals, parts, strict=True)) if signals else series


def _leads(reduced: "ReducedModel", duration: float | None, step: float | None) -> "Array":
    import numpy as np

    from lyapdist.simulation.regression import forecaster_of
    from lyapdist.simulation.settings import MAX_VALUES
    from lyapdist.validation import Positive, checked

    if (known := reduced.calibration.get("forecast_leads")) is not None:
        spacing, usual = known[0], known[-1]
    elif forecaster := forecaster_of(reduced):
        spacing, usual = forecaster.interval, _USUAL_SAMPLES * forecaster.interval
    elif duration is None:
        raise LyapdistError("The model has no data to take it from, so give --duration.")
    else:
        spacing, usual = duration / 100, duration
    duration = checked("--duration", usual if duration is None else duration, Positive)
    step = checked("--step", min(spacing, duration) if step is None else step, Positive)
    if not 1 <= (count := duration / step) <= MAX_VALUES:
        raise LyapdistError(
            f"--duration is {count:.3g} times --step. Make that from 1 to {MAX_VALUES:,}."
        )
    return step * np.arange(int(count + 1e-6) + 1, dtype=np.float64)
