"""Chooses each stream's account from its latest values, as `detect` does, and converts it for a monitor.

All the streams must advance in one program. So whatever account wins is reduced to the parameters of `Live`: counts, or
a line in AR(1) noise with outliers. What that leaves out is made up for by simulating the stream's own residuals when
its threshold is calibrated.
"""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cppjax.selection import contest, robust
from cppjax.selection.account import Account, Pins
from cppjax.selection.clock import SPARSEST, Clock
from cppjax.selection.live.model import FARTHEST, Live
from cppjax.selection.live.residuals import Residuals, SeasonError, hidden_share, residuals_of
from cppjax.selection.live.standardising import SCALES, Profiles, Standardiser, Standardisers
from cppjax.selection.noises.rates import LEAST_FACTOR, Counts
from cppjax.selection.observed import Observed, observe
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.seasons import Cycle
from cppjax.selection.scoring import run_together

VALUES_AT_ONCE = 2**17
EXPECTED_EVERY = 4000  # values, over which the contest expects as many changes as `detect` does in a series
JUMP, LONGEST_JUMP = 2.5, 4.0  # the scale of a change of level: in the values' spread, and at most in the innovations'
LEAST_TURN, MOST_TURN = 0.05, 1.0  # the same for a change of slope, in standard deviations a step
BENDING = 20.0  # times a curve's curvature; the filter then lags behind it by a twentieth of the noise
CURVE_POINTS = 24  # at which its slope and curvature are taken
LARGEST_RATE = 1000  # larger counts are as good as normal
COUNT_ROUNDING_VARIANCE = 0.25  # keeps the law of wild values from giving a count a probability above 1

Drawing = Callable[[np.random.Generator, np.ndarray], np.ndarray]
"""Values without a change, in the model's units, for an array of sizes."""


class StreamAccount(NamedTuple):
    """One stream's account, as a monitor needs it."""

    standardiser: Standardiser
    model: dict[str, float]
    draw: Drawing
    words: str
    is_plain: bool  # whether its residuals are just as its law says, so that they add nothing to a simulation
    seasons: tuple[Cycle, ...] = ()
    seasonal_spread: Cycle | None = None


class StreamAccounts(NamedTuple):
    standardisers: Standardisers
    model: Live
    carried: list[StreamAccount]
    seeds: list[int]

    def simulated(self, stream: int, shape: tuple[int, int], launch: int) -> np.ndarray:
        """`(lanes, time, 4)` Rows that carry this stream on without a change."""
        rng, standardisers = np.random.default_rng([self.seeds[stream], launch]), self.standardisers.of_stream(stream)
        _, swing, size = (
            each.reshape(shape) for each in standardisers.ahead(standardisers.origin + np.arange(np.prod(shape)))
        )
        values = np.clip(self.carried[stream].draw(rng, size), -FARTHEST["float32"], FARTHEST["float32"])
        return np.stack([values, np.ones(shape), swing, size], -1)


def _with_noise(noise: Residuals, error: SeasonError, rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
    """The sizes have been widened for the seasons' error, which is drawn here."""
    drawn = noise.drawn(rng, (len(sizes), sizes.shape[1])) / np.sqrt(1 - error.share) + error.drawn(rng, sizes.shape)
    return drawn * sizes / np.sqrt(error.inflation)


def _blank(values: np.ndarray) -> StreamAccount:
    """Too few values, or all alike."""
    noise, last = Residuals(1.0, 0.0, 0.0, 0.0, len(values)), values[-1] if len(values) else np.nan
    is_constant = len(values) != 2 or values[0] == values[1]
    standardiser = Standardiser(last, np.nan if is_constant else abs(values[1] - values[0]))
    model = {"wild": hidden_share(len(values)), "blur": 1.0, "jump": JUMP**2}
    return StreamAccount(
        standardiser, model, functools.partial(_with_noise, noise, SeasonError()), "a constant, so far", True
    )


def _of_counts(account: Account) -> StreamAccount:
    view, starts, largest = account.view, np.array([0, *account.changes]), account.noise.largest_count
    counts, exposures, n = view.observed.values, Counts.exposures(view)[view.observed.rows], len(view.values)
    totals, mean = np.add.reduceat(np.stack([counts, exposures]), starts, 1), counts.mean()
    error = SeasonError.of(view.regressors.seasons, view.observed)
    means = exposures * (totals[0] / totals[1]).repeat(np.diff(starts, append=n))
    pearson = np.sum((counts - means) ** 2) / means.sum()
    dispersion = max(pearson, 1.0) * error.inflation if largest > 1 else 1.0
    least = max(LEAST_FACTOR, np.sqrt(error.share / mean))

    def draw(rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
        count, exposure = totals[:, -1]
        if largest == 1:
            return 1.0 * (rng.random(sizes.shape) < rng.beta(count + 0.5, exposure - count + 0.5, (len(sizes), 1)))
        # The seasons' errors are about as large at every phase, and so matter most where counts are low.
        rates = np.maximum(sizes + error.drawn(rng, sizes.shape) / np.sqrt(mean), 0)
        rates = rates * rng.gamma(count + 0.5, 1 / exposure, (len(sizes), 1))
        excess = max(pearson / (1 - error.share) - 1, 1e-6)
        return 1.0 * rng.poisson(rng.gamma(rates / excess, excess))

    model = {
        "wild": hidden_share(n),
        "blur": COUNT_ROUNDING_VARIANCE,
        "jump": JUMP**2,
        "largest": largest,
        "dispersion": dispersion,
    }
    seasons = account.shape.last_seasons(view, account.first_fit.departure)
    is_plain = bool(pearson < 1 + 3 * np.sqrt(2 / n)) and not error.fitted_period
    return StreamAccount(
        Standardiser(0.0, 1.0, rate=mean, least_size=least), model, draw, account.words, is_plain, seasons
    )


def _hidden_slope(span: float, count: int, phi: float) -> float:
    """The variance of a slope that these values could hide. A wider prior would take real steps for trends."""
    return min(12 / (count * span**2 * (1 - phi) ** 2 + 1e-300), 1 / span)


def _of_levels(account: Account, resolution: float) -> StreamAccount:
    """Any other law is taken as AR(1) noise with some wild values. Its own residuals then set the threshold."""
    view, lines, departure = account.described_view, account.shape.lines, account.first_fit.departure
    observed, regressors, scale, bars = view.observed, view.regressors, view.scale, view.seen_bars
    places, n = observed.seen.places, len(view.values)
    scaled = scale.forward(observed.values) - regressors.at(observed.seen)
    values = (scaled - view.centre) / view.unit - departure.values[observed.rows]
    cleaned = robust.despiked(values[None], bars[None], np.zeros((1, n)) + view.rounding_variance).values[0]
    starts = np.array([0, *account.changes])
    pieces = fit_pieces(cleaned, places, bars**-2.0, starts, lines)
    finest = resolution * np.ptp(cleaned[starts[-1] :]) + 1e-14 * (1 + abs(view.centre) / view.unit)
    # A run of the commonest value must not look like a quiet segment any more than its chance warrants.
    commonest = np.unique(observed.values, return_counts=True)[1].max() / n
    rounding_variance = (
        max(float(np.mean(view.rounding_variance)), commonest**2 * np.var(pieces.residuals / bars) / 2)
        + view.floor
        + finest**2
    )
    noise = residuals_of(
        pieces,
        values - cleaned,
        places,
        bars,
        rounding_variance,
        account.noise.carried == 1,
        account.noise.has_changing_variance,
    )

    curve, grid = regressors.curve, np.linspace(places[0], places[-1], CURVE_POINTS)
    heights = np.interp(grid, curve.times, curve.heights) if curve else 0 * grid
    slopes = np.gradient(heights, grid, edge_order=2)
    unit, slope = view.unit * noise.unit, view.unit * pieces.slope[-1] + slopes[-1]
    end = view.centre + view.unit * pieces.at(slice(-1, None), places[-1:])[0] + heights[-1]
    phi, error, shift = noise.cautious(), SeasonError.of(regressors.seasons, observed), getattr(scale, "shift", 0.0)
    is_sloping = lines or bool(regressors.curve)
    model = {
        "correlation": phi,
        "wild": noise.wild + hidden_share(n),
        "blur": rounding_variance / noise.unit**2,
        "jump": min(JUMP**2 / max(1 - phi**2, 1e-9), LONGEST_JUMP**2),
        "turn": np.clip(abs(slope) / unit, LEAST_TURN, MOST_TURN) ** 2,
        "first_slope": MOST_TURN**2 if is_sloping else _hidden_slope(np.ptp(places) + 1, n, phi),
        "bending": min(np.mean((BENDING * np.gradient(slopes, grid) / unit) ** 2), 1.0),
    }
    kind = SCALES.index(type(scale))
    standardiser = Standardiser(
        end - slope * places[-1],
        unit,
        slope,
        kind,
        shift,
        floor=(observed.values.min() + shift) / 2 - shift if kind else 1.0,
        widening=np.sqrt(error.inflation),
        is_held=observed.held > 0,
    )
    seasons, seasonal_spread = account.shape.last_seasons(view, departure), regressors.seasonal_spread
    draw = functools.partial(_with_noise, noise, error)
    return StreamAccount(
        standardiser,
        model,
        draw,
        account.words,
        not (len(noise.innovations) or error.fitted_period),
        seasons,
        seasonal_spread and (seasonal_spread.period, seasonal_spread.at),
    )


def _carried(account: Account, resolution: float) -> StreamAccount:
    view = account.view
    is_counted = (
        account.noise.largest_count and view.observed.values.mean() < LARGEST_RATE and not view.regressors.curve
    )
    carried = _of_counts(account) if is_counted else _of_levels(account, resolution)
    # One stream whose magnitudes defeat the arithmetic must not stop the others.
    is_sound = np.isfinite([*carried.standardiser, *carried.model.values()]).all() and carried.standardiser.unit > 0
    return carried if is_sound else _blank(view.observed.values)


def _observed(values: np.ndarray, clock: Clock) -> Observed | None:
    if np.isnan(values).all():
        return None
    observed = observe(values, clock.places[:-1], clock)
    return None if observed.is_blank else observed


def choose(
    values: np.ndarray,
    places: np.ndarray,
    calendar: tuple[float, ...],
    dtype: np.dtype,
    report: Callable[[float], None],
) -> StreamAccounts:
    """For `(streams, time)` values. Their places may be out of order, and a few may be far from the rest."""
    order = np.argsort(places, kind="stable")
    order = order[abs(places[order] - places[order[len(order) // 2]]) <= SPARSEST * len(places)]
    origin, carried, seeds = float(places[order[0]]), [], []
    clock = Clock(np.append(places[order], places[order[-1]] + 1) - origin, calendar)
    pins, size = Pins(sensitivity=min(len(order) / EXPECTED_EVERY, 1.0)), max(VALUES_AT_ONCE // len(order), 1)
    for start in range(0, len(values), size):
        report(start / len(values))
        group = values[start : start + size, order]
        observed = [_observed(row, clock) for row in group]
        accounts = iter(run_together([contest.search_for(each, pins) for each in observed if each]))
        for row, each in zip(group, observed, strict=True):
            carried.append(_carried(next(accounts), 100 * np.finfo(dtype).eps) if each else _blank(row[~np.isnan(row)]))
            # Streams must not share their luck, and a stream's must not depend on its units or its neighbours.
            seeds.append(zlib.crc32(np.argsort(row, kind="stable").astype(np.int64).tobytes()))
    each_standardiser = Standardiser(*map(np.array, zip(*(each.standardiser for each in carried), strict=True)))
    profiles = Profiles.of([each.seasons for each in carried], [each.seasonal_spread for each in carried])
    defaults = {name: value for name, value in vars(Live()).items() if name != "has_counts"}
    fields = {
        name: np.array([each.model.get(name, value) for each in carried], dtype) for name, value in defaults.items()
    }
    return StreamAccounts(Standardisers(each_standardiser, profiles, origin), Live.of(fields), carried, seeds)
