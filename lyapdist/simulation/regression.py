"""The regression behind every forecast, and its error bars.

    truth(t + τ) ≈ trust(τ) · run(t + τ) + W(τ) x(t),    0 ≤ trust ≤ 1.

`run` is the model's noiseless run from the state at t, and x is what is known at t. Each lead τ has
its own fit, so nothing can become unstable. The ridge and the trust are those that do best on
blocks of the data that were held out in turn, and a member is the prediction plus the held-out
errors of one start. Only the first half of the data is used. Leads are counted in its samples.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary, proxy

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.simulation.running import noiseless_runs
from lyapdist.simulation.samples import Records, kinetic_energy
from lyapdist.simulation.spectra import common_segment
from lyapdist.times import data_interval, sampled_records

PAST_STATES = 8
PAST_READINGS = 32
FEWEST_SNAPSHOTS = 48
RIDGES = 10.0 ** np.arange(-9, 2)
FOLDS = 5
FADE_FROM = 0.75  # of the longest lead. From there to the end, the members fade into the data.
_FIRST_LEADS = 48
_PREDICTED = (
    0.1  # a longer forecast doubles the leads while this share of the variance is predicted
)
_MOST_LEADS = 768
_MOST_STARTS = 4096
_MOST_ERRORS = 2**23  # starts × leads × columns
_MOST_FEATURES = 1024
_QUADRATIC_MODES = 24


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """One ridge regression a lead, with its held-out `errors` (start, lead, k).

    x is scaled and turned by `axes` (p, p) so that its columns are uncorrelated, with `variances`.
    """

    mean: Array
    axes: Array
    variances: Array
    weights: Array
    offsets: Array
    trust: Array
    errors: Array
    most_leverage: float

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
        return float(((x - self.mean) @ self.axes) ** 2 @ (1 / self.variances) / self.most_leverage)


def fit_ridge(x: Array, truth: Array, runs: Array, starts: np.ndarray, gap: int) -> RidgeFit:
    """Regress `truth` (start, lead, k) on `x` (start, p) and on the `runs`, of the truth's shape.

    A block is predicted from the `starts` (rising sample numbers) that are over `gap` away from it.
    """
    sizes = x.std(axis=0)
    sizes[sizes <= 1e-12 * np.abs(x).max(axis=0)] = np.inf  # a constant tells nothing
    mean = x.mean(axis=0)
    x = (x - mean) / sizes
    # The errors are linear in the trust, so the truth and the runs are regressed side by side.
    both = np.stack([truth, runs], axis=1)
    level = both.mean(axis=0)
    both -= level
    folds = [(part, *_solved(x[part], x[rest], both[rest])) for part, rest in _folds(starts, gap)]
    products = np.zeros((len(RIDGES), *truth.shape[1:2], 2, 2))
    for part, z, variances, slopes, offset in folds:
        products += _error_products(z, variances, slopes, both[part] - offset)
    own, mixed, other = products[..., 0, 0], products[..., 0, 1], products[..., 1, 1]
    trusts = np.divide(mixed, other, out=np.zeros_like(other), where=other > 1e-12 * own).clip(0, 1)
    best = (own - 2 * trusts * mixed + trusts**2 * other).argmin(axis=0)
    trust = np.take_along_axis(trusts, best[None], 0)[0]

    def rest(pair: Array) -> Array:
        """The truth less the trusted part of the run: (..., 2, lead, k) -> (..., lead, k)."""
        return pair[..., 0, :, :] - trust[:, None] * pair[..., 1, :, :]

    def weights(variances: Array, slopes: Array) -> Array:
        return rest(slopes) / (variances[:, None] + RIDGES[best])[..., None]

    errors = rest(both)
    least = RIDGES[best[1:].min(initial=best[-1])]
    leverages = [1.0]
    for part, z, variances, slopes, offset in folds:
        errors[part] -= rest(offset) + np.tensordot(z, weights(variances, slopes), 1)
        leverages.append((z**2 @ (1 / (variances + least))).max())
    axes, variances, slopes, _ = _solved(np.eye(len(sizes)) + x.mean(axis=0), x, both)
    fitted = weights(variances, slopes), rest(level), trust, errors, max(leverages)
    return RidgeFit(mean, axes / sizes[:, None], variances + least, *fitted)


def _folds(starts: np.ndarray, gap: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each block of the starts, and the starts that are more than `gap` away from it."""
    for part in np.array_split(np.arange(len(starts)), FOLDS):
        yield part, (starts < starts[part[0]] - gap) | (starts > starts[part[-1]] + gap)


def _solved(tested: Array, x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Give `tested` on the principal axes of `x`, their variances, mean(x y) there and mean(y)."""
    mean = x.mean(axis=0)
    x = x - mean
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    slopes = np.tensordot((x @ axes).T / len(x), y, 1)
    return (tested - mean) @ axes, variances.clip(0), slopes, y.mean(axis=0)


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


@dataclass(frozen=True, eq=False)
class Regression:
    """Forecasts from what is `known`, at the `leads`. `truth` (sample, k) is what is forecast."""

    forecaster: "Forecaster"
    known: Known
    leads: np.ndarray
    starts: np.ndarray
    truth: Array
    present: RidgeFit | None
    future: RidgeFit
    observe: Callable[[Array], Array]

    def predict(self, past: Array, last: int) -> Array:
        """Predict (start, lead, k) up to the lead `last`, from `past` (start, depth, column)."""
        x = self.known.features(past)
        states = self.present.predict(x, 0.0)[:, 0] if self.present else past[:, -1]
        count = np.searchsorted(self.leads, last, side="right")
        runs = np.zeros((len(x), *self.future.offsets.shape))
        runs[:, :count] = self.observe(self.forecaster.run(states, self.leads[:count]))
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


def extent(data: Array) -> tuple[Array, float]:
    """Give the mean of `data` (sample, k), and the distance of the farthest sample from it."""
    mean = data.mean(axis=0)
    return mean, float(np.linalg.norm(data - mean, axis=1).max())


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
        self.extents = {name: extent(part) for name, part in parts.items()}
        self._energy = float(kinetic_energy(self.series[""]).mean())
        # Most starts must have room for their past and their leads, and leave others to fit to.
        self._room = min(common_segment(records) // 3, len(self.records.values) // 6)
        self.regression = lru_cache(maxsize=8)(self._regression)

    def columns(self, signals: tuple[str, ...]) -> Array:
        """Join these signals, or else give the states: (sample, column)."""
        return np.hstack([self.series[name] for name in signals or ("",)])

    def depth(self, signals: tuple[str, ...]) -> int:
        """Count the samples of the past that are used, at most."""
        width = sum(self.series[name].shape[1] for name in signals or ("",))
        most = PAST_READINGS if signals else PAST_STATES
        return max(min(most, self._room * 3 // 4, _MOST_FEATURES // width), 1)

    def longest(self, known: Known, of: str, wanted: float) -> int:
        """Choose the longest lead to fit for a forecast of `wanted` samples."""
        longest = min(_FIRST_LEADS, self._room)
        while wanted > FADE_FROM * longest and 2 * longest <= min(_MOST_LEADS, self._room):
            errors = self.regression(known, of, longest).future.errors[:, int(FADE_FROM * longest)]
            if (errors**2).mean() > (1 - _PREDICTED) * self.series[of].var(axis=0).mean():
                break
            longest *= 2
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

    def _regression(
        self, known: Known, of: str, longest: int, some: tuple[int, ...] = ()
    ) -> Regression:
        """Fit the forecast of the signal `of`, or of the state, at all leads or at `some`."""
        leads = np.array([*some, longest] if some else range(longest + 1))
        truth = self.series[of]
        most = min(_MOST_STARTS, max(_MOST_ERRORS // ((longest + 1) * truth.shape[1]), 256))
        starts = self.records.starts(most, known.depth - 1, longest)
        if longest < 2 or len(starts) < 2 * FOLDS:
            raise LyapdistError(
                "The flow's data has too few snapshots in a row to measure a forecast's errors. "
                f"Give at least {FEWEST_SNAPSHOTS}, and 12 between pauses."
            )
        past = self.columns(known.signals)[starts[:, None] + np.arange(1 - known.depth, 1)]
        x = known.features(past)
        states = self.series[""][starts]
        present = None
        if known.signals:
            present = fit_ridge(x, states[:, None], 0 * states[:, None], starts, longest)
            states = states - present.errors[:, 0]
        observe = self._observer(of) if of else np.asarray
        runs = observe(self.run(states, leads))
        future = fit_ridge(x, truth[starts[:, None] + leads], runs, starts, longest)
        return Regression(self, known, leads, starts, truth, present, future, observe)

    def _observer(self, of: str) -> Callable[[Array], Array]:
        """Fit the signal as a quadratic function of the state: (start, lead, n) -> (..., k)."""
        j, k = np.triu_indices(min(self.series[""].shape[1], _QUADRATIC_MODES))

        def terms(states: Array) -> Array:
            return np.hstack([states, states[:, j] * states[:, k]])

        starts = self.records.starts(_MOST_STARTS, 0, 0)
        truth = self.series[of][starts, None]
        gap = min(_FIRST_LEADS, self._room)
        fit = fit_ridge(terms(self.series[""][starts]), truth, 0 * truth, starts, gap)
        slopes = fit.axes @ fit.weights[:, 0]
        offset = fit.offsets[0] - fit.mean @ slopes
        return lambda runs: np.stack([terms(run) @ slopes + offset for run in runs])


_forecasters: WeakKeyDictionary[ReducedModel, Forecaster] = WeakKeyDictionary()


def forecaster_of(reduced: ReducedModel) -> Forecaster | None:
    """Give the model's forecaster, which lives as long as it does, or None with too little data."""
    if reduced not in _forecasters:
        flow = reduced.flow
        if flow is None or flow.coefficients is None or flow.times is None:
            return None
        if len(flow.times) < FEWEST_SNAPSHOTS:
            return None
        _forecasters[reduced] = Forecaster(reduced)
    return _forecasters[reduced]
