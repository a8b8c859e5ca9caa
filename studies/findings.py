"""Rewrite the numbers and figures of docs/findings.md, and the README's answer.

python studies/findings.py STORE
"""

import re
import sys
from itertools import product
from pathlib import Path

import numpy as np
from findings_figures import draw_figures

import lyapdist as ld
from lyapdist.analysis.intervals import bootstrap_mean
from lyapdist.analysis.report.findings import entries, with_interval
from lyapdist.analysis.table import case_table, distinct

ROOT = Path(__file__).parents[1]
METHODS = ["paper", "newton", "max_xi"]
CRITERIA = {
    "A stable model exists": {},
    "ξ ≥ 0.9": {"criterion": "xi"},
    "ξ ≥ 95% of its best": {"criterion": "xi", "share_of_best": 0.95},
    "The statistics match": {"criterion": "statistics"},
}
EXISTS, XI, _, STATISTICS = CRITERIA
SCORES = {"xi": "ξ", "covariance_error": "Covariance error", "spectrum_error": "Spectrum error"}
OTHER_CRITERIA = {
    "Exists, `center_ratio` ≤ 0.1": {"max_center_ratio": 0.1},
    "Exists, any centre": {"max_center_ratio": np.inf},
    "Exists, from every start": {"share_of_starts": 1},
    "ξ ≥ 0.8": {"criterion": "xi", "level": 0.8},
    "ξ ≥ 0.95": {"criterion": "xi", "level": 0.95},
    "Statistics, all three errors ≤ 0.75": {"criterion": "statistics", "tolerance": 0.75},
    "Statistics, from any one start": {"criterion": "statistics", "share_of_starts": 0},
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def by_method(label, rows):
    return table([*label, *(f"`{method}`" for method in METHODS)], rows)


class Findings:
    """Each public method gives the block of the same name."""

    def __init__(self, results):
        self.results, self.analysis = results, results.lyapdist
        self.minima = {
            name: self.analysis.minimum_basis(**arguments).sel(stabilizer=METHODS)
            for name, arguments in (CRITERIA | OTHER_CRITERIA).items()
        }
        self.solves = distinct(case_table(results))

    def _fit(self, minimum, method):
        return entries(self.analysis.fit_laws(minimum.sel(stabilizer=[method]), pool=True))[0]

    def _ratios(self, minimum):
        """For each method: c in N = c·n, and how many thresholds it rests on."""
        fits = [self._fit(minimum, method) for method in METHODS]
        return [
            f"{with_interval(fit, 'ratio')}, {fit['measured']:.0f}/"
            f"{fit['measured'] + fit['unmeasured']:.0f}"
            for fit in fits
        ]

    def size(self):
        statuses = self.solves["status"].value_counts()
        return (
            f"It has {self.results.sizes['case']:,} cases, {len(self.solves):,} of them distinct: "
            f"{', '.join(f'{count:,} `{name}`' for name, count in statuses.items())}."
        )

    def answer(self):
        rows = [[name, *self._ratios(self.minima[name])] for name in (EXISTS, XI, STATISTICS)]
        return by_method(["N/n needed so that"], rows)

    def outcomes(self):
        kinds = ["measured", "not_reached", "at_smallest", "still_rising"]
        rows = []
        for name in CRITERIA:
            for method in METHODS:
                minimum = self.minima[name].sel(stabilizer=method)
                counts = [int((minimum.outcome == kind).sum()) for kind in kinds]
                by_rule = int((minimum.first_sufficient <= 10 * minimum.n_modes).sum())
                holds = int((minimum.holds_above >= 0.5).sum())
                rows.append([name * (method == METHODS[0]), f"`{method}`", *counts, by_rule, holds])
        header = ["Criterion", "Method", "Measured", "Never met", "Met at once", "Still rising"]
        return table([*header, "Met by N = 10n", "Most larger N pass too"], rows)

    def laws(self):
        rows = []
        for name in (EXISTS, XI):
            for method in METHODS:
                fit = self._fit(self.minima[name], method)
                errors = (f"{fit[f'{law}_error']:.2f}" for law in ("ratio", "offset", "power"))
                terms = [with_interval(fit, "offset"), with_interval(fit, "exponent", ".2f")]
                rows.append([name * (method == METHODS[0]), f"`{method}`", *terms, *errors])
        header = ["Criterion", "Method", "c in n + c", "b in a·nᵇ"]
        return table([*header, "Error of c·n", "of n + c", "of a·nᵇ"], rows)

    def datasets(self):
        rows = [
            [name * (index == 0), dataset, *self._ratios(self.minima[name].sel(dataset=[dataset]))]
            for name in (EXISTS, XI, STATISTICS)
            for index, dataset in enumerate(self.minima[name].dataset.values)
        ]
        return by_method(["Criterion", "Dataset"], rows)

    def reynolds(self):
        rows = []
        for name in (EXISTS, XI):
            trends = self.analysis.reynolds_trend(self.minima[name])
            for index, flow in enumerate(trends.flow.values):
                found = entries(trends.sel(flow=[flow], stabilizer=METHODS))
                cells = [with_interval(one, "exponent", "+.2f") for one in found]
                rows.append([name * (index == 0), flow, *cells])
        return by_method(["Criterion", "Flow"], rows)

    def parity(self):
        rows = []
        for name in (EXISTS, XI, STATISTICS):
            minimum = self.minima[name]
            for rest, word in enumerate(["even", "odd"]):
                chosen = minimum.sel(n_modes=minimum.n_modes % 2 == rest)
                rows.append([f"{name}: N/n" * (rest == 0), word, *self._ratios(chosen)])
        results = self.results
        for rest, word in enumerate(["even", "odd"]):
            roomy = results.sel(case=(results.basis_ratio >= 3) & (results.n_modes % 2 == rest))
            found = entries(roomy.lyapdist.convergence("stabilizer").sel(stabilizer=METHODS))
            cells = [with_interval(one, "share", ".1%") for one in found]
            rows.append(["Starts that converge at N ≥ 3n" * (rest == 0), word, *cells])
        errors = self._medians_at(10)["covariance_error"].unstack("stabilizer")
        for rest, word in enumerate(["even", "odd"]):
            medians = errors[errors.index.get_level_values("n_modes") % 2 == rest].median()
            cells = [f"{medians[one]:.2f}".replace("nan", "–") for one in METHODS]
            rows.append(["Median covariance error at 10n" * (rest == 0), word, *cells])
        return by_method(["", "n"], rows)

    def _medians_at(self, ratio):
        """Over the converged starts at the grid's N nearest to `ratio`·n, by curve."""
        solves = self.solves[self.solves["rotates"]]
        distance = (solves["n_basis"] - ratio * solves["n_modes"] + 0.1).abs()
        nearest = solves[distance == distance.groupby(solves["n_modes"]).transform("min")]
        curves = nearest[nearest["converged"]].groupby(["stabilizer", "dataset", "n_modes"])
        return curves[list(SCORES)].median()

    def quality(self):
        small, large, rows = self._medians_at(3), self._medians_at(10), []
        for score, name in SCORES.items():
            for label, medians in [("at 3n", small), ("at 10n", large)]:
                cells = [f"{medians.loc[one, score].median():.2f}" for one in METHODS]
                rows.append([name * (medians is small), label, *cells])
            changes = [(large - small).loc[one, score].dropna() for one in METHODS]
            means = [bootstrap_mean(one.groupby("n_modes").mean()).columns("c") for one in changes]
            rows.append(["", "mean change", *(with_interval(one, "c", "+.2f") for one in means)])
        return by_method(["", ""], rows)

    def rivals(self):
        results, rows = self.results, []
        for rest, word in enumerate(["even", "odd"]):
            roomy = results.sel(case=(results.basis_ratio >= 3) & (results.n_modes % 2 == rest))
            compared = roomy.lyapdist.compare().reindex(stabilizer=METHODS)
            for rival, score in product(("skew", "oscillator", "noise_floor"), list(SCORES)[1:]):
                cells = [
                    f"{with_interval(one, 'difference', '+.2f')}, {one['wins']:.0%}"
                    if one["pairs"] > 0
                    else "–"
                    for one in entries(compared.sel(rival=[rival], score=[score]))
                ]
                rows.append([word, rival.replace("_", " "), score.split("_")[0], *cells])
        return by_method(["n", "Rival", "Error"], rows)

    def floors(self):
        floors = self.solves[self.solves["converged"]].groupby("dataset")["covariance_error_floor"]
        listed = ", ".join(f"{value:.2f} (`{name}`)" for name, value in floors.median().items())
        return f"The median noise floors of the covariance error are {listed}."

    def inertia(self):
        near = self.results.sel(case=self.results.basis_ratio <= 4)
        found = entries(near.lyapdist.inertia_skill().sel(stabilizer=METHODS))
        rows = [["Right", *(with_interval(one, "accuracy", ".1%") for one in found)]]
        for name, text in [("false_alarms", "≥ 0, but no"), ("misses", "< 0, but a")]:
            rows.append([f"Margin {text} solution", *(f"{one[name]:.0f}" for one in found)])
        return by_method([""], rows)

    def spread(self):
        results, rows = self.results, []
        at_rule = results.sel(case=(results.n_modes == 10) & (results.n_basis == 100))
        for size in (0.1, 0.5):
            spread = at_rule.sel(case=at_rule.perturbation == size).lyapdist.solution_spread()
            angles = (
                spread.largest_angle.sel(stabilizer=METHODS).squeeze().transpose("stabilizer", ...)
            )
            rows.append(
                [size, *(f"{np.nanmin(one):.1f}° to {np.nanmax(one):.1f}°" for one in angles)]
            )
        return by_method(["Perturbation"], rows)

    def sensitivity(self):
        rows = [[name, *self._ratios(self.minima[name])] for name in OTHER_CRITERIA]
        return by_method(["Criterion"], rows)


def rewrite(page, findings):
    def block(match):
        return f"<!-- {match[1]} -->\n{getattr(findings, match[1])()}\n<!-- end -->"

    page.write_text(re.sub(r"(?s)<!-- (\w+) -->\n.*?<!-- end -->", block, page.read_text()))


if __name__ == "__main__":
    findings = Findings(ld.open_results(sys.argv[1]))
    rewrite(ROOT / "docs" / "findings.md", findings)
    rewrite(ROOT / "README.md", findings)
    shown = {name: findings.minima[name] for name in (EXISTS, XI, STATISTICS)}
    draw_figures(findings.results, shown, ROOT / "docs" / "figures")
