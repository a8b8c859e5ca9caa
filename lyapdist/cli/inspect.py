"""`lyapdist inspect`: the audit of one model."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli.common import READ_OPTIONS, Row, WithFields, echo_rows, load_with_flags
from lyapdist.errors import LyapdistError, LyapdistWarning

if TYPE_CHECKING:
    from lyapdist.galerkin.audit import Audit
    from lyapdist.galerkin.model import FlowModel

_MODES_A_LINE = 10
_SHOWN_SIZES = (2, 4, 6, 8, 10, 12, 16, 20, 30, 40, 60)


@click.command(cls=WithFields, tables=[READ_OPTIONS])
@click.argument("source", metavar="MODEL")
def inspect(source: str, **flags: Any) -> None:
    """Check a model, and predict the N that each n needs.

    MODEL is a file, a folder or bundled:NAME.
    """
    from lyapdist.galerkin.audit import audit_model

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapdistWarning)
        model = load_with_flags(source, flags | {"insist": True})
    audit = audit_model(model, all_modes=True)
    faults = list(dict.fromkeys(model.faults + audit.faults + _defect_faults(model)))
    findings = [str(one.message) for one in caught if one.category is LyapdistWarning]
    findings += audit.warnings + model.metadata.get("warnings", [])
    echo_rows([("Model", source), *_contents(model)])
    if model.has_equations:
        click.echo()
        echo_rows(_checks(model, audit))
    click.echo()
    rows = [("Fault", text) for text in faults]
    rows += [("Warning", text) for text in findings if text not in faults]
    echo_rows(rows or [("Warnings", "none")])


def _defect_faults(model: "FlowModel") -> list[str]:
    """Say what the default stabilizer would refuse."""
    from lyapdist.methods import get_stabilizer
    from lyapdist.methods.stabilization import check_energy_defect

    try:
        check_energy_defect(model, get_stabilizer("max_xi"))
    except LyapdistError as finding:
        return [str(finding)]
    return []


def _contents(model: "FlowModel") -> Iterable[Row]:
    from lyapdist.galerkin.audit import READING

    reading = model.metadata.get(READING, {})
    if reading:
        layout = (f"{option} {value}" for option, value in reading["layout"].items())
        yield "Format", ", ".join([reading["format"], *layout])
        yield "Read", ", ".join(f"{part}: {name}" for part, name in reading["variables"].items())
    yield from (("Note", note) for note in reading.get("notes", []))
    yield "Modes", str(model.n_modes)
    if model.reynolds is not None:
        yield "Reynolds number", f"{model.reynolds:,.10g}"
    if model.coefficients is None or not len(model.coefficients):
        yield "Snapshots", "none"
    elif model.times is None:
        yield "Snapshots", f"{len(model.coefficients):,}, without times"
    else:
        first, last = model.times[[0, -1]]
        yield "Snapshots", f"{len(model.times):,}, from t = {first:g} to {last:g}"
    if model.spatial_modes is not None:
        yield "Spatial modes", " × ".join(map(str, model.spatial_modes.shape))


def _percent(fraction: float) -> str:
    """Write a misfit in six characters. NaN is that of a mode that never moves."""
    if math.isnan(fraction):
        return "     –"
    return f"{fraction:6.1%}" if fraction < 9.99 else " >999%"


def _checks(model: "FlowModel", audit: "Audit") -> Iterable[Row]:
    from lyapdist.galerkin.audit import LEADING_MODES
    from lyapdist.galerkin.inertia import quick_bounds, required_basis
    from lyapdist.galerkin.model import energy_defect

    positive, negative, zero = model.system.inertia
    yield "Energy defect", f"{energy_defect(model):.2g}"
    yield "Inertia of sym(L)", f"{positive} positive, {negative} negative, {zero} zero"
    yield "Largest n promised", f"{audit.largest_n}, with all {model.n_modes} modes as the basis"
    needed = required_basis(model, [n for n in _SHOWN_SIZES if n <= model.n_modes])
    sizes = [f"{size} for n = {n}" for n, size in needed.items() if size]
    if lacking := [n for n, size in needed.items() if not size]:
        sizes.append(f"more than its {model.n_modes} modes for n = {lacking[0]} or more")
    yield "Basis N needed", ", ".join(sizes)
    if bounds := quick_bounds(model, _SHOWN_SIZES):
        texts = (
            f"{one.searched or 'none'} for n = {n} ({'proved' if one.is_proved else 'searched'})"
            for n, one in bounds.items()
        )
        yield "Lower bound on N", ", ".join(texts)
    if audit.eigenvalues_sorted is not None:
        text = "sorted" if audit.eigenvalues_sorted else "not sorted"
        if (mismatch := audit.eigenvalue_mismatch) is not None:
            text += f", and {mismatch:.1%} away from the coefficients' mean squares"
    elif model.second_moments is None:
        text = "none, so ξ cannot be computed"
    else:
        text = f"none; ξ uses the {'coefficients' if model.covariance is None else 'covariance'}"
    yield "Eigenvalues", text
    yield "Index order", audit.index_order
    if fit := audit.fit:
        pooled_modes = min(LEADING_MODES, model.n_modes)
        yield "Misfit to da/dt", f"{fit.pooled:.1%}, pooled over the first {pooled_modes} modes"
        for start in range(0, model.n_modes, _MODES_A_LINE):
            misfits = fit.by_mode[start : start + _MODES_A_LINE]
            yield f"  modes {start + 1}–{start + len(misfits)}", " ".join(map(_percent, misfits))
        for index, (option, misfit) in enumerate(fit.other_layouts.items()):
            yield "" if index else "Other orders", f"{_percent(misfit)} with {option}"
