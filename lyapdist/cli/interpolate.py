"""`lyapdist interpolate`: a model at a Reynolds number that nobody simulated."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli import common
from lyapdist.cli.common import PATH, echo_rows, echo_table, insist_option, overwrite_option
from lyapdist.errors import LyapdistError
from lyapdist.files import Kind, check_output, expanded, has_mark, writing

if TYPE_CHECKING:
    import xarray as xr

    from lyapdist.blending.family import Flows

_MARK = "lyapdist_picture"  # no words that a user's own slide might hold
_PICTURE = Kind("a picture", (".png", ".pdf", ".svg"), has_mark(_MARK))


@click.command()
@click.argument("sources", metavar="MODEL...", nargs=-1, required=True)
@click.option("--reynolds", type=float, required=True, help="Within the range of the flows.")
@click.option("-n", "--n-modes", type=int, required=True, help="The modes of the blend.")
@common.stabilizer_options
@click.option("--dataset", "names", multiple=True, help="Of a store, one to use. Repeat it.")
@click.option("--allow-energy-defect", is_flag=True, help="As for `lyapdist stabilize`.")
@click.option("--validate", is_flag=True, help="Also predict each inner flow from the others.")
@click.option("--plot", type=PATH, metavar="FILE.png", help="Draw TKE and frequency against Re.")
@click.option("--out", metavar="FILE", help="Export the blend to a .mat, .npz or .nc file.")
@overwrite_option
@insist_option
def interpolate(
    sources: tuple[str, ...],
    reynolds: float,
    n_modes: int,
    options: dict[str, Any],
    names: tuple[str, ...],
    allow_energy_defect: bool,
    validate: bool,
    plot: Path | None,
    out: str | None,
    overwrite: bool,
    insist: bool,
) -> None:
    """Predict the flow at a Reynolds number between those of your simulations.

    Give two or more model files with spatial modes on one grid or mesh, or one study's store.
    The stabilizer is langevin.
    """
    from lyapdist.blending import blend, validation
    from lyapdist.formats.export import export_model
    from lyapdist.formats.model_file import EXPORT

    options |= {"allow_energy_defect": allow_energy_defect, "insist": insist}
    if out is not None:
        check_output(out, EXPORT, overwrite)
    if plot is not None:
        check_output(plot, _PICTURE, overwrite)
    models = _models(sources, names)
    model, reduced = blend.interpolate(models, reynolds, n_modes, **options)
    errors = validation.cross_validate(models, n_modes, **options) if validate else None
    about = model.metadata["interpolation"]
    shares = zip(about["weights"], about["neighbours"], strict=True)
    echo_rows(
        [
            ("Blend", " and ".join(f"{share:.0%} of Re {one:g}" for share, one in shares)),
            ("Overlap of modes", f"{about['overlap']:.2f}, where 1 is best"),
            ("Bound on mean TKE", f"{reduced.certificate()['mean_tke_bound']:.3g}"),
            ("Provably bounded", "yes" if reduced.is_certified else "no"),
            *(("Fault", fault) for fault in [*model.faults, *reduced.faults]),
        ]
    )
    if out is not None:
        attributes = {"stabilizer": "langevin", "n_modes": n_modes, "interpolation": about}
        export_model(reduced, out, attributes=attributes, overwrite=overwrite, insist=insist)
        echo_rows([("Exported", out)])
    if plot is not None:
        from matplotlib.figure import Figure

        from lyapdist.analysis.plots.reynolds import FIGURE_SIZE, plot_reynolds

        figure = plot_reynolds(models, n_modes, Figure(FIGURE_SIZE), **options)
        with writing(plot, _PICTURE, overwrite) as scratch:
            kind = plot.suffix[1:].lower()
            figure.savefig(scratch, format=kind, dpi=140, metadata={"Creator": _MARK})
        echo_rows([("Picture", str(plot))])
    if errors is not None:
        _echo_errors(errors)


def _models(sources: tuple[str, ...], names: tuple[str, ...]) -> "Flows":
    from lyapdist.analysis import open_results, origins
    from lyapdist.blending.family import only_family
    from lyapdist.formats import load_model
    from lyapdist.store.commit import COMMIT_FILE

    if len(sources) == 1 and (expanded(sources[0]) / COMMIT_FILE).exists():
        results = open_results(sources[0])
        names = names or origins.record(results, "datasets")
        return only_family((name, origins.flow_model(results, name)) for name in names)
    if names:
        raise LyapdistError("--dataset chooses among the datasets of a store. Leave it out.")
    return [load_model(source) for source in sources]


def _echo_errors(errors: "xr.Dataset") -> None:
    table = errors.drop_vars("overlap").to_dataframe()
    rows = [
        [f"{reynolds:g}", prediction, *("–" if math.isnan(one) else f"{one:.3f}" for one in values)]
        for (reynolds, prediction), *values in table.itertuples()
    ]
    click.echo()
    echo_table(["Re", "prediction", *table.columns], rows, text_columns=2)
