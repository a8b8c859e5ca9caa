"""Rewrite docs/findings.md and its figures from the flagship's single values.

python studies/findings.py          # from the committed studies/rule_of_thumb.nc
python studies/findings.py STORE    # first replace that file with the values of a new run

The page's text is findings.md.jinja. After a new run, read it against the new numbers.
"""

import sys
from pathlib import Path

import jinja2
import numpy as np
import xarray as xr
from findings_figures import draw_figures
from findings_numbers import FLOWS, METHODS, Flagship

import lyapdist as ld

HERE = Path(__file__).parent
VALUES = HERE / "rule_of_thumb.nc"
DOCS = HERE.parent / "docs"


def rules(results):
    """For each case, the N of each form of the inertia rule, with its meaning."""
    table = results.lyapdist.table()
    known = {}
    for dataset, sizes in table.groupby("dataset").n_modes.unique().items():
        model = results.lyapdist.flow_model(dataset)
        plain = ld.required_basis(model, sizes)
        for n, bound in ld.basis_bounds(model, sizes).items():
            known[dataset, n] = plain[n], bound.searched, bound.proved
    cases = zip(results.dataset.values, results.n_modes.values, strict=True)
    plain, searched, proved = np.array([known[case] for case in cases], float).T
    return {
        "required_basis": (plain, "N by the inertia rule at the mean"),
        "lower_bound": (searched, "N by the inertia rule about the best centre that was found"),
        "proved_bound": (proved, "N below which no centre is proved to serve"),
    }


def save_values(store):
    """Keep each case's single values, with its flow and the N of the inertia rules."""
    results = ld.open_results(store)
    arrays = [name for name, one in results.variables.items() if one.dims != ("case",)]
    values = results.drop_vars(arrays).drop_encoding().load()
    for name, (sizes, meaning) in rules(results).items():
        values[name] = ("case", sizes, {"long_name": meaning})
    values["flow"] = ("case", [name.partition("_re")[0] for name in values.dataset.values])
    for private in ("store", "runs"):  # paths and host names
        values.attrs.pop(private, None)
    encoding = {name: {"zlib": True} for name in values.variables}
    for name, one in values.variables.items():
        if one.dtype.kind in "OUT":
            values[name] = one.copy(data=np.array(one.values.tolist(), object))
            encoding[name]["dtype"] = "S1"
    values.to_netcdf(VALUES, engine="h5netcdf", encoding=encoding)


def page(flagship):
    loader = jinja2.FileSystemLoader(HERE)
    environment = jinja2.Environment(
        loader=loader,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    template = environment.get_template("findings.md.jinja")
    return template.render(study=flagship, FLOWS=FLOWS, METHODS=METHODS)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        save_values(sys.argv[1])
    flagship = Flagship(xr.load_dataset(VALUES))
    (DOCS / "findings.md").write_text(page(flagship), encoding="utf-8")
    draw_figures(flagship, DOCS / "figures")
