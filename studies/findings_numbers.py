"""The numbers of docs/findings.md. Each simulation counts as one point in every interval."""

import numpy as np
import pandas as pd
from scipy import stats

FLOWS = {
    "cavity": "Cavity",
    "mixing_layer": "Mixing layer",
    "kolmogorov": "Kolmogorov",
    "couette": "Couette",
}
# The n at which models are compared. In Couette flow, 10 would split a pair of modes.
SIZE = {"cavity": 10, "mixing_layer": 10, "kolmogorov": 10, "couette": 9}
SEARCHED = [2, 3, 4, 6, 7, 10, 14, 20, 30]
METHODS = ["paper", "newton", "max_xi"]
RIVALS = ["pod", "skew", "oscillator", "langevin_null", "langevin"]
LADDER = [4, 6, 10, 14, 20, 30]
NEAR = 0.3  # the largest center_ratio of a model near the mean
CURVE = ["flow", "dataset", "stabilizer", "n_modes"]


def with_interval(values, style):
    """The mean of one value for each simulation, and the half-width of Student's 95% interval."""
    values = values.dropna()
    if values.round(9).nunique() < 2:
        return f"{values.iloc[0]:{style}}" if len(values) else "–"
    half = stats.t.ppf(0.975, len(values) - 1) * values.sem()
    return f"{values.mean():{style}}±{half:{style.lstrip('+')}}"


def span(values, style=".0f"):
    low, high = f"{values.min():{style}}", f"{values.max():{style}}"
    return low if low == high else f"{low} to {high}"


class Flagship:
    """The study's rows, and its thresholds: the smallest N that gave a model near the mean."""

    def __init__(self, values):
        self.rows = rows = values.drop_vars("message").to_dataframe()
        rows["near"] = (rows.status == "converged") & (rows.center_ratio <= NEAR)
        rows["ratio"] = rows.n_basis / rows.n_modes
        self.simulations = rows.groupby("flow").dataset.nunique()
        searched = rows[rows.stabilizer.isin(METHODS) & rows.n_modes.isin(SEARCHED)]
        found = searched.n_basis.where(searched.near, np.inf)
        curves = searched.assign(found=found).groupby(CURVE)
        self.thresholds = curves.agg(
            N=("found", "min"),
            plain=("required_basis", "first"),
            shifted=("lower_bound", "first"),
            proved=("proved_bound", "first"),
        ).reset_index()

    def needed(self, method, flow=None, n=None):
        """Thresholds, which are infinite where the search found nothing."""
        return _where(self.thresholds, stabilizer=method, flow=flow, n_modes=n)

    def ratios(self, method, flow=None):
        needed = self.needed(method, flow)
        return _all_found(needed).N / needed.n_modes

    def misses(self, rule, flow, method="max_xi"):
        """Predicted / measured N − 1 on `flow`. Any constants are fitted to the other flows."""
        needed = _all_found(self.needed(method))
        fit, test = needed[needed.flow != flow], needed[needed.flow == flow]
        if rule in ("plain", "shifted"):
            predicted = test[rule]
        elif rule == "c·n":
            predicted = np.exp(np.log(fit.N / fit.n_modes).mean()) * test.n_modes
        else:
            predicted = float(rule.removesuffix("n")) * test.n_modes
        return test.assign(error=predicted / test.N - 1)

    def miss_text(self, rule, flow):
        misses = self.misses(rule, flow)
        return with_interval(misses.error.abs().groupby(misses.dataset).mean(), ".0%")

    def gaps(self, flow=None):
        """How far the smallest N that any method found lies above each lower bound."""
        every = _where(self.thresholds, flow=flow).groupby(["dataset", "n_modes"])
        best = every[["N", "shifted", "proved"]].min()
        return pd.DataFrame({"searched": best.N - best.shifted, "proved": best.N - best.proved})

    def share_enough(self, method, factor):
        """How often `factor` times the lower bound reaches the threshold: "k of all"."""
        needed = self.needed(method)
        return f"{(factor * needed.shifted >= needed.N).sum()} of {len(needed)}"

    def at(self, method, ratio, flow=None, n=None):
        """The rows of the ladder at N = ratio·n, or at the threshold if `ratio` is None."""
        rows = _where(self.rows, stabilizer=method, flow=flow, n_modes=n)
        if n is None:
            rows = rows[rows.n_modes.isin(LADDER)]
        if method in RIVALS:
            return rows.drop_duplicates(CURVE).set_index(CURVE)
        if ratio is not None:
            return rows[rows.ratio == ratio].set_index(CURVE)
        return rows[rows.near].sort_values("n_basis").groupby(CURVE).head(1).set_index(CURVE)

    def pairs(self, method, flow, ratio):
        """The same models at a smaller N and at 10n, where both are near the mean."""
        small, large = self.at(method, ratio, flow), self.at(method, 10, flow)
        small = small[small.near & (small.ratio < 10)]
        both = small.index.intersection(large[large.near].index)
        return small.loc[both], large.loc[both]

    def change(self, method, flow, ratio, score, style="+.2f"):
        small, large = self.pairs(method, flow, ratio)
        changes = large[score] - small[score]
        return with_interval(changes.groupby("dataset").mean(), style)

    def successes(self, method, flow, sizes):
        """How many of the searches at these n found a model by N = 10n."""
        needed = self.needed(method, flow)
        needed = needed[needed.n_modes.isin(sizes)]
        return f"{(10 * needed.n_modes >= needed.N).sum()}/{len(needed)}"

    def score(self, method, flow, score):
        """At N = 10n. A mean is given only if every simulation has the score."""
        rows = self.at(method, 10, flow, SIZE[flow])
        values = rows[score].where(rows.status.isin(["converged", "baseline"]))
        if values.isna().any():
            return "fails" if values.isna().all() else f"fails in {values.isna().sum()}"
        return with_interval(values, ".2f")

    def lead(self, method, rival, flow, score="covariance_error"):
        """The paired difference in a score at N = 10n."""
        ours, theirs = (self.at(one, 10, flow, SIZE[flow])[score] for one in (method, rival))
        return with_interval(ours.droplevel("stabilizer") - theirs.droplevel("stabilizer"), "+.2f")

    def floors(self, flow, score="covariance_error"):
        """The noise floor of the first POD modes, by simulation."""
        return self.at("oscillator", None, flow, SIZE[flow])[f"{score}_floor"]

    with_interval = staticmethod(with_interval)
    span = staticmethod(span)


def _where(table, **values):
    for name, value in values.items():
        table = table if value is None else table[table[name] == value]
    return table


def _all_found(needed):
    if np.isinf(needed.N).any():
        raise SystemExit("Some searches found nothing, so a ratio would describe only the others.")
    return needed
