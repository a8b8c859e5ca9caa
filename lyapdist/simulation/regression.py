"""The regression behind every forecast, and its error bars.

    truth(t + τ) ≈ trust(τ) · run(t + τ) + W(τ) x(t),    0 ≤ trust ≤ 1.

`run` is the model's noiseless run from the state at t, and x is what is known at t. Each lead τ has
its own fit, so nothing can become unstable. The ridge and the trust are those that do best on
blocks of the data that were held out in turn, and a member is the prediction plus the held-out
errors of one start. Only the first half of the data is used. Leads are counted in its samples.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple
from weakref import proxy

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import once_each
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.simulation.running import noiseless_runs
from lyapdist.simulation.samples import Records, kinetic_energy
from lyapdist.simulation.spectra import common_segment
from lyapdist.times import data_interval, sampled_records

PAST_STATES = 8
PAST_READINGS = 32
FEWEST_SNAPSHOTS = 48
TOO_SHORT = (
    "The flow's data is too short to measure a forecast's errors. Give it the times of at least "
    f"{FEWEST_SNAPSHOTS} snapshots, with 12 between any pauses."
)
RIDGES = 10.0 ** np.arange(-9, 2)
FOLDS = 5
FADE_FROM = 0.75  # of the longest lead. From there to the end, the members fade into the data.
_FIRST_LEADS = 48
# A longer forecast doubles the leads while the first share of the variance is predicted. Beyond
# what leaves room for a whole gap, it takes the second, as a periodic flow has.
_PREDICTED = (0.1, 0.9)
_MOST_LEADS = 768
_MOST_STARTS = 4096
_MOST_ERRORS = 2**23  # starts × leads × columns
_MOST_FEATURES = 1024
_QUADRATIC_MODES = 24


class RidgeFit:
    """Regresses `truth` (start, lead, k) on `x` (start, p) and on `runs` of the truth's shape.

    Each block of the `starts` (rising sample numbers) is predicted from those that are over `gap`
    away from it. That chooses each lead's ridge and `trust`, and gives the held-out `errors`.
    """

    def __init__(self, x: Array, truth: Array, runs: Array, starts: np.ndarray, gap: int) -> None:
        self.mean = x.mean(axis=0)
        sizes = x.std(axis=0)
        sizes[sizes <= 1e-12 * np.abs(x).max(axis=0)] = np.inf  # a constant tells nothing
        x = (x - self.mean) / sizes
        # The errors are linear in the trust, so the truth and the runs are regressed side by side.
        both = np.stack([truth, runs], axis=1)
        level = both.mean(axis=0)
        both -= level
        folds = []
        products = np.zeros((len(RIDGES), truth.shape[1], 2, 2))
        for block in np.array_split(np.arange(len(starts)), FOLDS):
            others = (starts < starts[block[0]] - gap) | (starts > starts[block[-1]] + gap)
            axes, variances, slopes = _principal_slopes(x[others], both[others])
            z = (x[block] - x[others].mean(axis=0)) @ axes
            y = both[block] - both[others].mean(axis=0)
            products += _error_products(z, variances, slopes, y)
            folds.append((z, variances, slopes, y))
        own, mixed, other = products[..., 0, 0], products[..., 0, 1], products[..., 1, 1]
        trusts = np.divide(mixed, other, out=0 * other, where=other > 1e-12 * own).clip(0, 1)
        best = (own - 2 * trusts * mixed + trusts**2 * other).argmin(axis=0)
        self.trust = trusts[best, np.arange(len(best))]

        def untrusted(pair: Array) -> Array:
            """Take the trusted run from the truth: (..., 2, lead, k) -> (..., lead, k)."""
            return np.asarray(pair[..., 0, :, :] - self.trust[:, None] * pair[..., 1, :, :])

        def weights(variances: Array, slopes: Array) -> Array:
            return untrusted(slopes) / (variances[:, None] + RIDGES[best])[..., None]

        self.errors = np.concatenate(
            [untrusted(y) - np.tensordot(z, weights(v, s), 1) for z, v, s, y in folds]
        )
        axes, variances, slopes = _principal_slopes(x, both)
        self.axes = axes / sizes[:, None]
        self.weights = weights(variances, slopes)
        self.offsets = untrusted(level)
        least = RIDGES[best[1:].min(initial=best[-1])]  # the lead 0 may be known exactly
        farthest = max(1.0, *((z**2 / (v + least)).sum(axis=1).max() for z, v, _, _ in folds))
        self._leverages = 1 / (variances + least) / farthest

    def predict(self, x: Array, runs: Array | float) -> Array:
        """Predict (start, lead, k), from `x` (start, p) and the model's `runs` of that shape."""
        linear = np.tensordot((x - self.mean) @ self.axes, self.weights, 1)
        return np.asarray(linear + self.offsets + self.trust[:, None] * runs)

    @cached_property
    def _ordered(self) -> Array:
        return np.sort(self.errors, axis=0)

    def typical(self, picks: np.ndarray, leads: np.ndarray) -> Array:
        """Give the errors of the starts `picks` at the places `leads`: (pick, lead, k).

        A few picks would misplace the edges of a band. So they keep their ranks among themselves,
        but take evenly spaced quantiles of all the errors (ensemble copula coupling).
        """
        errors = self.errors[picks[:, None], leads]
        outermost = 0.5 / len(picks)
        levels = np.linspace(0, 1, len(picks)).clip(outermost, 1 - outermost)
        ranks = (levels[:, None] * len(self.errors)).astype(np.intp)
        np.put_along_axis(errors, errors.argsort(axis=0), self._ordered[ranks, leads], 0)
        return errors

    def leverage(self, x: Array) -> float:
        """Measure how far `x` (p,) lies outside the data, against the farthest held-out start."""
        return float(((x - self.mean) @ self.axes) ** 2 @ self._leverages)


def _principal_slopes(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Give the principal axes of `x` (start, p), their variances and their covariances with y."""
    x = x - x.mean(axis=0)
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    return axes, variances.clip(0), np.tensordot((x @ axes).T / len(x), y, 1)


def _error_products(z: Array, variances: Array, slopes: Array, y: Array) -> Array:
    """Sum the products of the errors of `y` (start, 2, lead, k): (ridge, lead, 2, 2).

    Only the part of `y` in the span of `z` depends on the ridge, and that has far fewer rows.
    """

    def products(errors: Array) -> Array:
        return np.asarray(np.einsum("salk,sblk->lab", errors, errors))

    basis, triangle = np.linalg.qr(z)
    inside = np.tensordot(basis.T, y, 1)
    by_ridge = [inside - np.tensordot(triangle / (variances + one), slopes, 1) for one in RIDGES]
    return products(y - np.tensordot(basis, inside, 1)) + np.array(list(map(products, by_ridge)))


class Known(NamedTuple):
    """What a forecast starts from: the last `depth` states, or readings of the `signals`.

    `missing` are the places of absent readings in the flattened (depth, column).
    """

    depth: int
    signals: tuple[str, ...] = ()
    missing: tuple[int, ...] = ()

    def features(self, past: Array) -> Array:
        """Form x (start, p) from `past` (start, depth, column).

        States enter as backward differences, so that the ridge does not drown their small changes.
        """
        if self.signals:
            return np.delete(past.reshape(len(past), -1), self.missing, axis=1)
        return np.hstack([np.diff(past, order, axis=1)[:, -1] for order in range(self.depth)])


class Regression:
    """Forecasts the signal `of`, or else the state, from what is `known`.

    It is fitted at all the leads up to the `longest`, or else at `some` and that.
    """

    def __init__(
        self, data: "Forecaster", known: Known, of: str, longest: int, some: tuple[int, ...] = ()
    ) -> None:
        self.known = known
        self.run = data.run
        self.leads = np.array([*some, longest] if some else range(longest + 1))
        self.truth = data.series[of]
        most = np.clip(_MOST_ERRORS // ((longest + 1) * self.truth.shape[1]), 256, _MOST_STARTS)
        self.starts = starts = data.records.starts(most, known.depth - 1, longest)
        if longest < 2 or len(starts) < 2 * FOLDS:
            raise LyapdistError(TOO_SHORT)
        columns = np.hstack([data.series[name] for name in known.signals or ("",)])
        x = known.features(columns[starts[:, None] + np.arange(1 - known.depth, 1)])
        gap = min(longest, len(starts) // 4)
        states = data.series[""][starts]
        self.present = None
        if known.signals:
            self.present = RidgeFit(x, states[:, None], 0 * states[:, None], starts, gap)
            states = states - self.present.errors[:, 0]
        self.observe = data.observer(of) if of else np.asarray
        runs = self.observe(self.run(states, self.leads))
        self.future = RidgeFit(x, self.truth[starts[:, None] + self.leads], runs, starts, gap)

    def predict(self, past: Array, last: int) -> Array:
        """Predict (start, lead, k) up to the lead `last`, from `past` (start, depth, column)."""
        x = self.known.features(past[:, -self.known.depth :])
        states = self.present.predict(x, 0.0)[:, 0] if self.present else past[:, -1]
        count = np.searchsorted(self.leads, last, side="right")
        runs = np.zeros((len(x), *self.future.offsets.shape))
        runs[:, :count] = self.observe(self.run(states, self.leads[:count]))
        return self.future.predict(x, runs)[:, :count]

    def members(self, prediction: Array, leads: np.ndarray, count: int, seed: int) -> Array:
        """Add held-out errors to one `prediction` (lead, k): (member, len(`leads`), k).

        Towards the longest lead, each member fades into the data that followed its start. That
        shrinks the prediction just as it widens the errors, so the bands hold all the way.
        """
        random = np.random.default_rng(seed)
        picks = random.permutation(np.arange(count) + random.random()) * len(self.starts) / count
        picks = picks.astype(np.intp)
        places = np.searchsorted(self.leads, leads[leads < self.leads[-1]])
        values = np.zeros((count, len(leads), self.truth.shape[1]))
        values[:, : len(places)] = prediction[places] + self.future.typical(picks, places)
        faded = ((leads / self.leads[-1] - FADE_FROM) / (1 - FADE_FROM)).clip(0, 1)
        late = np.flatnonzero(faded)
        data = self.truth[(self.starts[picks, None] + leads[late]) % len(self.truth)]
        values[:, late] += faded[late, None] * (data - values[:, late])
        return values


class Forecaster:
    """The first half of a model's data, evenly sampled, and the regressions that it has given."""

    def __init__(self, reduced: ReducedModel) -> None:
        data = reduced.data
        assert data.coefficients is not None and data.times is not None
        self.reduced = proxy(reduced)
        half = len(data.times) // 2
        parts = {"": data.coefficients} | {
            name: values.reshape(len(values), -1) for name, values in data.signals.items()
        }
        self.interval = data_interval(data.times[:half])
        table = np.hstack(list(parts.values()))[:half]
        records = sampled_records(table, data.times[:half], self.interval)
        self.records = Records(records)
        edges = np.cumsum([part.shape[1] for part in parts.values()])[:-1]
        self.series = dict(zip(parts, np.split(self.records.filled, edges, axis=1), strict=True))
        self.extents = {  # the mean, and the distance of the farthest sample from it
            name: (part.mean(axis=0), np.linalg.norm(part - part.mean(axis=0), axis=1).max())
            for name, part in parts.items()
        }
        self._energy = float(kinetic_energy(self.series[""]).mean())
        # Most starts must have room for their past and their leads, and leave others to fit to.
        record, total = common_segment(records), len(self.records.values)
        self._room = min(2 * record // 5, total // 6)
        self._reach = min(3 * record // 5, 2 * total // 5, _MOST_LEADS)
        self.regression = lru_cache(maxsize=8)(partial(Regression, self))

    def depth(self, signals: tuple[str, ...]) -> int:
        """Count the samples of the past that are used, at most."""
        width = sum(self.series[name].shape[1] for name in signals or ("",))
        most = PAST_READINGS if signals else PAST_STATES
        return max(min(most, self._room * 3 // 4, _MOST_FEATURES // width), 1)

    def longest(self, known: Known, of: str, wanted: float) -> int:
        """Choose the longest lead to fit for a forecast of `wanted` samples."""
        longest = min(_FIRST_LEADS, self._room)
        while wanted > FADE_FROM * longest and longest < self._reach:
            errors = self.regression(known, of, longest).future.errors[:, int(FADE_FROM * longest)]
            share = _PREDICTED[2 * longest > self._room]
            if (errors**2).mean() > (1 - share) * self.series[of].var(axis=0).mean():
                break
            longest = min(2 * longest, self._reach)
        return longest

    def run(self, states: Array, leads: np.ndarray) -> Array:
        """Run the model without its noise from `states` (start, n): (start, lead, n)."""
        runs = noiseless_runs(self.reduced, states, self.interval * leads, self._energy)
        if np.isnan(runs[:, -1]).any():
            raise LyapdistError(
                "The model blows up within the leads of a forecast. Use one that is bounded, such "
                "as that of langevin or max_xi."
            )
        return runs

    def observer(self, of: str) -> Callable[[Array], Array]:
        """Fit the signal as a quadratic function of the state: (start, lead, n) -> (..., k)."""
        j, k = np.triu_indices(min(self.series[""].shape[1], _QUADRATIC_MODES))

        def terms(states: Array) -> Array:
            return np.hstack([states, states[:, j] * states[:, k]])

        starts = self.records.starts(_MOST_STARTS, 0, 0)
        truth = self.series[of][starts, None]
        gap = min(_FIRST_LEADS, self._room)
        fit = RidgeFit(terms(self.series[""][starts]), truth, 0 * truth, starts, gap)
        slopes = fit.axes @ fit.weights[:, 0]
        offset = fit.offsets[0] - fit.mean @ slopes
        return lambda runs: np.stack([terms(run) @ slopes + offset for run in runs])


@once_each
def forecaster_of(reduced: ReducedModel) -> Forecaster | None:
    """Give the model's forecaster, or None if it has too little data."""
    data = reduced.data
    if data.coefficients is None or data.times is None or len(data.times) < FEWEST_SNAPSHOTS:
        return None
    return Forecaster(reduced)
