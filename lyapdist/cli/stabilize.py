"""`lyapdist stabilize`: one solve on one model."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli.common import (
    READ_OPTIONS,
    Row,
    WithFields,
    echo_rows,
    insist_option,
    load_with_flags,
    overwrite_option,
    stabilizer_options,
)
from lyapdist.cli.forecast import read_series
from lyapdist.errors import LyapdistError
from lyapdist.files import check_output

if TYPE_CHECKING:
    from lyapdist.galerkin.model import FlowModel
    from lyapdist.methods import StabilizationResult
    from lyapdist.simulation.scores import LongTimeStatistics

_PAIRED = 0.7  # the least ratio of the energies of two modes that form a pair


@click.command(cls=WithFields, tables=[READ_OPTIONS])
@click.argument("source", metavar="MODEL")
@click.option("-n", "--n-modes", type=int, help="Modes to keep.  [default: about 10, or N/3]")
@click.option("-N", "--n-basis", type=int, help="Modes to rotate in.  [default: up to 10 n]")
@click.option(
    "--stabilizer",
    default="max_xi",
    metavar="NAME",
    show_default=True,
    help="Such as langevin or newton.",
)
@stabilizer_options
@click.option(
    "--signal",
    "signals",
    multiple=True,
    metavar="NAME=FILE",
    help="A signal to export, such as lift: text or .npy, with a row for each snapshot.",
)
@click.option("--perturbation", type=float, default=0.0, help="A random change to the first guess.")
@click.option("--seed", type=int, default=0, help="The seed of that change.")
@click.option("--allow-energy-defect", is_flag=True, help="Go on though Q changes the energy.")
@click.option("--simulate", is_flag=True, help="Also run the result and score it.")
@click.option("--initial-energy", type=float, help="That run's TKE, for a model without data.")
@click.option("--out", metavar="FILE", help="Export the result to a .mat, .npz or .nc file.")
@overwrite_option
@insist_option
def stabilize(
    source: str,
    n_modes: int | None,
    n_basis: int | None,
    stabilizer: str,
    options: dict[str, Any],
    signals: tuple[str, ...],
    perturbation: float,
    seed: int,
    allow_energy_defect: bool,
    simulate: bool,
    initial_energy: float | None,
    out: str | None,
    overwrite: bool,
    insist: bool,
    **flags: Any,
) -> None:
    """Stabilize one model, and export the result.

    MODEL is a file, a folder or bundled:NAME. A model that is known to be bad is not exported
    without --insist: the command then fails, and keeps any earlier file.
    """
    from lyapdist import methods
    from lyapdist.formats.export import export_model
    from lyapdist.formats.model_file import EXPORT
    from lyapdist.galerkin.recordings import with_signals
    from lyapdist.simulation import scores
    from lyapdist.simulation.settings import SimulationSettings

    method = methods.get_stabilizer(stabilizer)
    options = dict[str, Any](method.resolve(options))
    if out is not None:
        check_output(out, EXPORT, overwrite)
    model = load_with_flags(source, flags | {"insist": insist})
    if signals:
        model = with_signals(model, **dict(_read_signal(one, flags["decimal"]) for one in signals))
    if n_modes is None:
        n_modes = _default_size(model, n_basis)
    if n_basis is None:
        n_basis = min(model.n_modes, 10 * n_modes)
    run = SimulationSettings(initial_energy=initial_energy)
    simulate = simulate or initial_energy is not None
    if simulate:
        run.check(model, n_modes)

    start: dict[str, Any] = {"perturbation": perturbation, "seed": seed}
    allowed: dict[str, Any] = {"allow_energy_defect": allow_energy_defect, "insist": insist}
    result = methods.stabilize(model, n_modes, n_basis, method, **start, **allowed, **options)
    echo_rows([("Model", source), *_outcome(result)])
    if simulate:
        echo_rows(_scores(scores.simulate(model, result, run), result.is_fitted))
    if out is not None:
        case = {"model": source, "n_modes": n_modes, "n_basis": n_basis}
        given = {name: value for name, value in flags.items() if value is not None}
        attributes = case | start | options | result.parameters
        attributes["reader_options"] = given
        export_model(result, out, attributes=attributes, overwrite=overwrite, insist=insist)
        echo_rows([("Exported", out)])


def _default_size(model: "FlowModel", n_basis: int | None) -> int:
    """Choose n: 10 or a third of N, and one less where that would split a pair of modes."""
    from lyapdist.galerkin.model import optimal_energies
    from lyapdist.galerkin.symmetry import splits_pair

    available = model.n_modes if n_basis is None else min(n_basis, model.n_modes)
    n = min(10, max(2, available // 3), max(1, available))
    energies = optimal_energies(model)
    if model.shift_angles is None and energies is not None and 1 < n < len(energies):
        # A travelling wave has two modes of like energy. After a lone mode, they begin at even n.
        is_first = n % 2 or energies[n - 1] <= _PAIRED * energies[n - 2]
        is_split = is_first and energies[n] > _PAIRED * energies[n - 1]
    else:
        is_split = splits_pair(model.shift_angles, n)
    return n - 1 if is_split and n > 1 else n


def _read_signal(given: str, decimal: str | None) -> tuple[str, Any]:
    name, _, path = given.partition("=")
    if not path:
        raise LyapdistError(f"--signal {given} names no file. Write it as in lift=lift.csv.")
    series = read_series(path, decimal)
    return name, series[:, 0] if series.shape[1] == 1 else series


def _outcome(result: "StabilizationResult") -> Iterable[Row]:
    n_basis, n_modes = result.transform.shape
    yield "Stabilizer", f"{result.stabilizer}, n = {n_modes}, N = {n_basis}"
    steps = f" after {result.iterations} iterations" if result.iterations else ""
    reason = f". {result.message}" if result.message else ""
    yield "Status", f"{result.status}{steps}{reason}"
    if math.isnan(result.xi):
        yield "ξ", "missing: the model has neither POD eigenvalues nor coefficients"
    else:
        yield "ξ", f"{result.xi:.4f}"
        yield "Energy ratio", f"{result.energy_ratio:.4f}"
    yield "Center ratio", f"{result.center_ratio:.3g}"
    if not result.closure:  # the damping bounds such a model, whatever the margin
        yield "Inertia margin", str(result.inertia_margin)
    if not math.isnan(result.residual):
        yield "Residual", f"{result.residual:.1e}"
    yield from ((name, f"{value:.4g}") for name, value in result.parameters.items())
    certificate = result.certificate()
    if result.closure:
        yield "Absorbing radius", f"{certificate['absorbing_radius']:.3g}"
        yield "Bound on mean TKE", f"{certificate['mean_tke_bound']:.3g}"
    else:
        yield "Largest growth rate", f"{certificate['largest_growth_rate']:.1e}"
    yield "Provably bounded", "yes" if result.is_certified else "no"
    yield from (("Fault", fault) for fault in result.data.faults)


def _scores(statistics: "LongTimeStatistics", held_out: bool) -> Iterable[Row]:
    scores = statistics.scores
    scope = ", scored on the data's second half, which was held out" if held_out else ""
    yield "Run", statistics.status + scope
    shown = ("blowup_time", "tke_mean", "tke_error", "covariance_error", "spectrum_error")
    for name in (*shown, "third_moment_error", "forecast_horizon", "energy_drift"):
        floor = scores.get(f"{name}_floor", math.nan)
        if not math.isnan(scores[name]):
            note = "" if math.isnan(floor) else f" (noise floor {floor:.2g})"
            if scores.get(f"{name}_is_lower_bound") == 1:
                note = " (a lower bound: the record or the run ended first)"
            yield f"  {name}", f"{scores[name]:.3g}{note}"
