"""The HTML report: one file that needs no network and runs no script."""

from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from lyapdist._version import __version__
from lyapdist.analysis.report import figures, tables
from lyapdist.analysis.report.findings import Findings
from lyapdist.analysis.report.verdict import verdict
from lyapdist.analysis.table import record
from lyapdist.files import replacing


def write_report(results: xr.Dataset, path: Path) -> list[str]:
    """Write the report, and return the sentences of its verdict."""
    findings = Findings(results)
    sentences = verdict(findings)
    content: dict[str, Any] = {
        "name": results.attrs.get("name", "Study"),
        "verdict": sentences,
        "thresholds": tables.thresholds(findings),
        "comparison": tables.comparison(findings),
        "inertia": tables.inertia(findings),
        "figures": figures.sections(findings),
        "statuses": tables.statuses(findings),
        "failures": tables.failures(findings),
        "datasets": tables.datasets(findings),
        "settings": record(results, "settings"),
        "runs": record(results, "runs"),
        "schema_version": results.attrs.get("schema_version"),
        "version": __version__,
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.jinja").render(content)
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return sentences
