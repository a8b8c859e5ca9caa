"""The HTML report: one file that needs no network and runs no script."""

import warnings
from pathlib import Path

import jinja2
import xarray as xr

from lyapdist._version import __version__
from lyapdist.analysis.origins import record
from lyapdist.analysis.report import choices, figures, tables, verdict
from lyapdist.analysis.report.findings import Findings
from lyapdist.files import Kind, has_mark, writing
from lyapdist.store.schema import SOLVED

REPORT = Kind("a report", (".html", ".htm"), has_mark(": lyapdist report</title>"))


def write_report(results: xr.Dataset, path: Path, overwrite: bool = False) -> list[str]:
    """Write the report. Returns its answer, followed by its warnings."""
    findings = Findings(results)
    answer = verdict.answer(findings)
    cautions = verdict.cautions(findings)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the captions have the names too
        page = environment.get_template("report.html.jinja").render(
            name=results.attrs.get("name", "Study"),
            cautions=cautions,
            answer=answer,
            varies_basis=bool(findings.needing),
            has_solution=findings.table["status"].isin(SOLVED).any(),
            summary=verdict.summary(findings),
            remarks=list(verdict.remarks(findings)),
            advice=list(choices.advice(findings)),
            blends=list(choices.blends(findings)),
            thresholds=tables.thresholds(findings),
            rivals=tables.rivals(findings),
            causes=list(tables.causes(findings)),
            faults=tables.faults(findings),
            statuses=tables.statuses(findings),
            methods=findings.all_rows["stabilizer"].unique(),
            datasets=tables.datasets(findings),
            settings=record(results, "settings"),
            runs=record(results, "runs"),
            schema_version=results.attrs.get("schema_version"),
            version=__version__,
            opening=figures.opening(findings),
        )
    with writing(path, REPORT, overwrite) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return [answer, *(f"{subject}: {warning}" for subject, warning in cautions)]
