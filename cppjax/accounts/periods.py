"""Finding the periods with which a series may repeat."""

import functools

import numpy as np

from cppjax.accounts.views import median

FEWEST_CYCLES = 3
LONGEST = 2100  # a week of five-minute values
HARMONICS = 12  # that vote for a period
PADDING = 8
BAND = 12  # frequencies whose median is the background
WORTH_TRYING = 6.0  # log evidence


@functools.lru_cache(maxsize=8)
def _votes(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    periods, harmonics = np.arange(2, min(n // FEWEST_CYCLES, LONGEST) + 1), np.arange(1, HARMONICS + 1)
    frequencies = harmonics / periods[:, None]
    return periods, np.rint(np.minimum(frequencies, 0.5) * PADDING * n).astype(int), frequencies <= 0.5


def likely(values: np.ndarray) -> list[float]:
    """Periods whose harmonics stand out of the spectrum around them. `values` has no gaps."""
    n = len(values)
    if n < 4 * FEWEST_CYCLES + 4:
        return []
    steps = np.diff(values)
    steps = steps - median(steps)
    # A lone step would otherwise raise the whole background. But the few edges of a long, square cycle must stay.
    sizes = np.sort(abs(steps))
    usual, edge = 1.5 * sizes[-max(n // 100, 3)], 1.5 * sizes[-2 * FEWEST_CYCLES]
    found = _periods_in(np.clip(steps, -usual, usual))
    found = found or (_periods_in(np.clip(steps, -edge, edge)) if edge > 2 * usual else [])
    # The spectrum may offer only a harmonic of a square cycle.
    if (whole := cycle_of(values, 4.9, 0.6) if found or edge > 2 * usual else None) and all(
        abs(whole / period - 1) > 0.1 for period in found
    ):
        found.insert(0, float(whole))
    return [_sharpened(values, period) for period in found]


def _misses(values: np.ndarray, period: float) -> np.ndarray:
    """How much values differ from those a period earlier, for the seven whole periods nearest this."""
    return np.array([np.var(values[lag:] - values[:-lag]) for lag in range(int(period) - 3, int(period) + 4)])


def _sharpened(values: np.ndarray, period: float) -> float:
    """Sharp edges tell a long, whole period from its neighbours better than the spectrum does."""
    if period % 1 or period < 4 * BAND:
        return period
    misses = _misses(values, period)
    return period - 3 + int(misses.argmin()) if misses.min() < 0.7 * misses[3] else period


def is_sharp(values: np.ndarray, period: float) -> bool:
    """Whether a long, whole period fits so much better than its neighbours that it needs no refining."""
    if period % 1 or period < 4 * BAND:
        return False
    misses = _misses(values, period)
    return bool(misses[3] < 0.3 * misses[[2, 4]].min())


def _periods_in(steps: np.ndarray) -> list[float]:
    n = len(steps) + 1
    power = abs(np.fft.rfft(steps - steps.mean(), PADDING * n)) ** 2
    band = min(BAND, n // 2)
    firsts = np.minimum(np.arange(0, n // 2, band), n // 2 - band) + 1
    background = median(power[PADDING * (firsts[:, None] + np.arange(band))]) / np.log(2) + 1e-12 * power.max() + 1e-300
    ratio = power / np.exp(np.interp(np.arange(len(power)), PADDING * (firsts + band / 2), np.log(background)))
    # The background is itself uncertain, so a peak counts as under an F law.
    gain = band / 2 * np.log1p(2 * ratio / band)
    periods, places, audible = _votes(n)
    scores = (np.maximum(gain[places] - 3, -0.5) * audible).sum(1) - np.log(periods)
    found = [float(periods[scores.argmax()])] if scores.max() > WORTH_TRYING - 5 else []
    lowest = PADDING * FEWEST_CYCLES
    peak = lowest + int(gain[lowest:-1].argmax())
    # A few long cycles raise their own background, but have few rivals.
    rivals = BAND if peak < PADDING * BAND and n > 50 * BAND else n
    if gain[peak] - np.log(rivals) > 3 and (
        not found or abs(peak / PADDING - n / found[0] * round(peak / PADDING * found[0] / n)) > 0.1
    ):
        left, top, right = np.log(power[peak - 1 : peak + 2] + 1e-300)
        found.append(PADDING * n / (peak + np.clip((left - right) / (2 * min(left - 2 * top + right, -1e-12)), -1, 1)))
    # A daily cycle often has a weekly one around it.
    return found + [7 * period for period in found[:1] if period % 12 == 0 and 7 * period <= min(n / 2.5, LONGEST)]


def recur(changes: tuple[int, ...], index: np.ndarray, period: float) -> bool:
    """Whether there are five cycles or more, and most of them have a change a period after another."""
    places, cycles = index[list(changes)], index[-1] / period
    repeats = (abs(places[:, None] - places - period) <= 2).any(1).sum()
    return bool(cycles >= 4.9 and repeats >= 0.6 * max(cycles - 1, len(places)))


def cycle_of(values: np.ndarray, fewest: float, likeness: float) -> int | None:
    """The first high peak of the autocorrelation after a trough, if it passes `likeness` and has `fewest` cycles.

    Unlike the spectrum, it finds cycles that keep no steady beat.
    """
    n = len(values)
    lagged = np.fft.irfft(abs(np.fft.rfft(values - values.mean(), 2 * n)) ** 2)[: int(n / fewest) + 2]
    lagged /= lagged[0] + 1e-300
    lags = 1 + np.flatnonzero((lagged[1:-1] > lagged[:-2]) & (lagged[1:-1] >= lagged[2:]))
    troughs = np.minimum.accumulate(lagged)[lags]
    lags = lags[(troughs < 0) & (lagged[lags] > likeness) & (lagged[lags] - troughs > 0.35)]
    return int(lags[np.argmax(lagged[lags] > 0.8 * lagged[lags].max())]) if len(lags) else None
