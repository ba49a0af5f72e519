"""Fitting what repeats with a period."""

from typing import NamedTuple

import numpy as np

from cppjax.accounts.views import median, spread

SMOOTH = 6  # harmonics, where a period is refined or is no whole number
SHORTEST_PLATEAU = 6
FINEST = 0.005


class Season(NamedTuple):
    period: float
    harmonics: np.ndarray
    amplitudes: np.ndarray  # complex
    log_cost: float

    @property
    def smooth_part(self) -> "Season":
        """The harmonics that `jointly` fits."""
        low = self.harmonics <= SMOOTH
        return self._replace(harmonics=self.harmonics[low], amplitudes=self.amplitudes[low])

    def at(self, index: np.ndarray) -> np.ndarray:
        if self.period % 1 == 0 and len(index) > self.period:
            return self.at(np.arange(int(self.period)))[index % int(self.period)]
        return (np.exp(2j * np.pi * np.outer(index, self.harmonics) / self.period) @ self.amplitudes).real


def without_drift(values: np.ndarray, period: float) -> np.ndarray:
    """The values less their average over one period, which has no season in it."""
    width = round(period)
    sums, starts = (
        np.concatenate([[0], np.cumsum(values)]),
        np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width),
    )
    means = (sums[starts + width] - sums[starts]) / width
    offsets = np.arange(len(values)) - starts - (width - 1) / 2
    return values - means - offsets * median(np.diff(means[width // 2 : len(values) - width // 2], append=means[-1]))


def without_steps(values: np.ndarray, period: float) -> np.ndarray:
    """As `without_drift`. But a jump that few cycles share is taken out first, since an average would smear it."""
    if period % 1 == 0 and len(values) >= 5 * period:
        steps, index = np.diff(values), np.arange(len(values) - 1)
        odd = steps - _typical(steps, index, int(period))[index % int(period)]
        values = values - np.append(0, np.cumsum(odd * (abs(odd) > 8 * spread(odd))))
    return without_drift(values, period)


def folded(values: np.ndarray, index: np.ndarray, period: int) -> np.ndarray:
    """The mean at each phase."""
    return np.bincount(index % period, values, period) / np.maximum(np.bincount(index % period, minlength=period), 1)


def _typical(values: np.ndarray, index: np.ndarray, period: int) -> np.ndarray:
    """The median at each phase."""
    phase = index % period
    counts, ordered = np.bincount(phase, minlength=period), values[np.lexsort((values, phase))]
    first = np.cumsum(counts) - counts
    middle = ordered.take(first + (counts - 1) // 2, mode="clip") + ordered.take(first + counts // 2, mode="clip")
    return np.where(counts > 0, middle / 2, 0)


def fitted(residuals: np.ndarray, index: np.ndarray, period: float) -> Season:
    """The harmonics that stand out of the noise, for values from which levels and lines have been taken."""
    n, is_whole = len(residuals), period % 1 == 0
    harmonics = np.arange(1, int(period / 2) + 1)[: None if is_whole else SMOOTH]

    def amplitudes_of(values: np.ndarray) -> np.ndarray:
        if is_whole:
            return (
                np.fft.rfft(folded(values, index, int(period)))[1:] * np.where(2 * harmonics == period, 1, 2) / period
            )
        angles = 2 * np.pi * np.outer(index, harmonics) / period
        cosines, sines = np.linalg.lstsq(np.hstack([np.cos(angles), np.sin(angles)]), values)[0].reshape(2, -1)
        return cosines - 1j * sines

    whole = Season(period, harmonics, amplitudes_of(residuals), 0.0)
    # What lies far from the typical cycle is a spike or a step, and must not be averaged into it.
    typical = _typical(residuals, index, int(period))[index % int(period)] if is_whole else whole.at(index)
    reach = 5 * np.sort(abs(residuals - typical))[4 * n // 5] + 1e-12
    residuals = typical + np.clip(residuals - typical, -reach, reach)
    whole = whole._replace(amplitudes=amplitudes_of(residuals))
    noise = residuals - whole.at(index)
    variance = noise @ noise / max(n - 2 * len(harmonics), 1) + 1e-24
    phi = np.clip(noise[1:] @ noise[:-1] / (noise @ noise + 1e-300), 0, 0.95)
    spectrum = variance * (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(2 * np.pi * harmonics / period))
    ratio = n * abs(whole.amplitudes) ** 2 / (4 * spectrum)
    # Either the few harmonics that stand out, each paying to be named; or all up to some order.
    costs = 1 + np.log1p(ratio)
    worth = ratio - costs
    kept, order = worth > np.log(1 + harmonics), int(np.cumsum(worth).argmax()) + 1
    cost = (costs + np.log(1 + harmonics))[kept].sum()
    if worth[:order].sum() - np.log(1 + order) > ratio[kept].sum() - cost:
        kept, cost = harmonics <= order, costs[:order].sum() + np.log(1 + order)
    return Season(
        period,
        harmonics[kept],
        whole.amplitudes[kept],
        -float(cost + np.log(period * n if not is_whole else period**2)),
    )


def jointly(
    values: np.ndarray, index: np.ndarray, period: float, shapes: np.ndarray, phi: float
) -> tuple[float, np.ndarray]:
    """A better period, and the levels and lines beneath the season, by least squares on the columns of `shapes`.

    A long cycle is seen only a few times, so the spectrum places its period poorly, and a slight error in it would
    leave slow waves behind. Gauss-Newton steps refine it. It is rounded where the data cannot tell the difference.
    """
    harmonics, time = np.arange(1, min(int((period - 1) / 2), SMOOTH) + 1), index - index.mean()

    def solve(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.column_stack([*columns, values])
        rows = rows[1:] - min(phi, 0.9) * rows[:-1]
        gram = rows.T @ rows
        inverse = np.linalg.inv(gram[:-1, :-1] + np.diag(1e-10 * np.diagonal(gram)[:-1] + 1e-30))
        found = inverse @ gram[:-1, -1]
        return found, np.sqrt(abs(np.diagonal(inverse) * (gram[-1, -1] - found @ gram[:-1, -1])) / len(rows))

    def waves() -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * np.outer(time, harmonics) / period
        return np.cos(angles), np.sin(angles)

    count, error = len(harmonics), 0.2
    for _ in range(3 * bool(count)):
        cosines, sines = waves()
        found = solve(cosines, sines, shapes)[0]
        rate = (cosines * found[count : 2 * count] - sines * found[:count]) @ harmonics * 2 * np.pi * time / period
        found, errors = solve(rate, cosines, sines, shapes)
        limit = period / len(values) / 4
        period, error = period / (1 + np.clip(found[0], -limit, limit)), period * errors[0]
    period = next(
        (
            float(near)
            for near in (12 * round(period / 12), round(period))
            if near >= 2 and abs(near - period) < 3.5 * error
        ),
        period,
    )
    return max(period, 2.0), shapes @ solve(*waves(), shapes)[0][2 * count :]


def missing_noise(rest: np.ndarray, index: np.ndarray, season: Season) -> np.ndarray:
    """What each value's noise lacks, as a standard deviation, of that at the noisiest phase; 0 if phases are alike.

    A cycle is never fitted perfectly, so nothing finer than a small share of its swing is believed.
    """
    bins = int(np.clip(min(season.period, len(rest) / 24), 1, 96))
    phase = (index % season.period * bins / season.period).astype(int)
    steps = abs(np.diff(rest))
    spreads = _typical((np.append(steps, steps[-1]) + np.append(steps[0], steps)) / 2, phase, bins) / 1.1
    least = FINEST * np.ptp(season.at(np.arange(int(season.period) + 1)))
    low, high = np.quantile(spreads, [0.1, 0.9])
    if low > max(high / 2.5, least):
        return np.zeros(len(rest))
    return np.sqrt(np.maximum(max(high, least) ** 2 - spreads[phase] ** 2, 0))


def looks_like_steps(values: np.ndarray, index: np.ndarray, season: Season) -> bool:
    """Whether a cycle is long, flat plateaus. Even stairs and teeth repeat, but people see each step as a change."""
    power, is_even = abs(season.amplitudes) ** 2, season.harmonics % 2 == 0
    if power[is_even].sum() > 0.9 * power.sum():  # two cycles were taken for one
        half = Season(season.period / 2, season.harmonics[is_even] // 2, season.amplitudes[is_even], season.log_cost)
        return looks_like_steps(values, index, half)
    period = round(season.period)
    if period < SHORTEST_PLATEAU or abs(period - season.period) * len(values) > 3 * period:
        return False
    if period >= 96 and period % 48 == 0 and len(values) >= 5 * period:  # days, read every few minutes
        return False
    cycle = season.at(np.arange(period))
    slope = np.polyfit(index, values - season.at(index), 1)[0]
    dense = np.interp(np.arange(index[-1] + 1), index, values)
    residuals = without_drift(dense, period)[index]
    profile = folded(residuals, index, period)
    noise = (
        np.mean((residuals - profile[index % period]) ** 2) / max(len(values) / period - 1, 1)
        + 1e-4 * cycle.var() / period
    )
    smooth = ((profile - profile.mean() - cycle) ** 2).sum() / noise + 4 * len(season.harmonics)
    turns = profile[(np.arange(period)[:, None] + np.arange(period)) % period]
    stairs = (turns + slope * np.arange(period)).var(1).min() * period / noise + 4
    widths = np.arange(SHORTEST_PLATEAU, period // 2 + 1)
    # Working hours and weekends are plateaus too, but of unequal lengths within days or weeks.
    widths = widths[2 * widths >= period] if period % 24 == 0 or period % 7 == 0 else widths
    heads = np.cumsum(turns - profile.mean(), 1)[:, widths - 1]
    explained = (heads**2 * period / (widths * (period - widths))).max(initial=0)
    teeth = (period * profile.var() - explained) / noise + 8
    whole = period * profile.var() / noise
    if len(season.harmonics) > 2 and teeth - period - 5 < 0.1 * whole:  # plateaus leave a fifth of a sine unexplained
        return True
    # A sawtooth that so nearly cancels the slope is no coincidence.
    return bool(min(stairs, teeth) < max(smooth + 4, 0.05 * whole) or stairs < min(0.35 * whole, 5 * period))
