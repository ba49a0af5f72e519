"""Proposes periods for a season, from the periodogram, the autocorrelation, and the spacing of the changes.

These are only proposals: the evidence decides whether any is a season. So each method is generous, and between them
they cover smooth cycles, sharp-edged ones, and ones that keep no steady beat.
"""

import functools

import numpy as np

from cppjax.selection.robust import median

FEWEST_CYCLES = 3
LONGEST = 2100  # a week of five-minute values
VOTERS = 12  # harmonics that vote for a period
PADDING = 8
BAND = 12  # frequencies whose median is the background
CHANCE_PEAK = 3.0  # log odds; about 1 in 20 series of white noise has a peak that is higher than this
SAME_PHASE = 2  # steps
WORTH_A_SEASON = 5.0  # the same; a lower peak could hardly pay for naming a season
AGREEING = 0.1  # steps between two estimates of one period
IN_STEP = 0.1  # of a cycle, over the whole series


def on_grid(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A value for every step, with straight lines across gaps."""
    index = np.rint(places - places.min()).astype(int)
    counts = np.bincount(index)
    seen = np.flatnonzero(counts)
    return np.interp(np.arange(len(counts)), seen, np.bincount(index, values)[seen] / counts[seen])


def has_peak(residuals: np.ndarray, places: np.ndarray, calendar: list[float]) -> bool:
    """Whether noise that should be white has a peak in its spectrum. At the calendar's periods, a lower one will do."""
    grid = np.bincount(np.rint(places - places.min()).astype(int), residuals)
    size, usual = 2 << (len(grid) - 1).bit_length(), residuals @ residuals
    heights = abs(np.fft.rfft(grid, size))
    known = [round(size * order / period) for period in calendar for order in (1, 2, 3) if 2 * order <= period]
    return bool(
        heights.max() ** 2 > (np.log(len(grid)) + WORTH_A_SEASON) * usual
        or (known and heights[known].max() ** 2 > WORTH_A_SEASON * usual)
    )


@functools.lru_cache(maxsize=8)
def _votes(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    periods = np.arange(2, min(n // FEWEST_CYCLES, LONGEST) + 1)
    frequencies = np.arange(1, VOTERS + 1) / periods[:, None]
    return periods, np.rint(np.minimum(frequencies, 0.5) * PADDING * n).astype(int), frequencies <= 0.5


def _peaks(steps: np.ndarray) -> list[float]:
    """The whole period whose harmonics stand out most from the spectrum around them, and the highest lone peak."""
    n = len(steps) + 1
    power = abs(np.fft.rfft(steps - steps.mean(), PADDING * n)) ** 2
    # Steps make a spectrum rise with frequency, unless the series wanders. Half of that rise is taken out.
    power /= np.sin(np.pi * np.maximum(np.arange(len(power)), PADDING) / (PADDING * n))
    band = min(BAND, n // 2)
    firsts = np.minimum(np.arange(0, n // 2, band), n // 2 - band) + 1
    background = median(power[PADDING * (firsts[:, None] + np.arange(band))]) / np.log(2) + 1e-12 * power.max() + 1e-300
    ratio = power / np.exp(np.interp(np.arange(len(power)), PADDING * (firsts + band / 2), np.log(background)))
    # The background is itself uncertain, so a peak counts as under an F law.
    gain = band / 2 * np.log1p(2 * ratio / band)
    periods, places, audible = _votes(n)
    scores = (np.maximum(gain[places] - CHANCE_PEAK, -0.5) * audible).sum(1) - np.log(periods)
    peaks = [float(periods[scores.argmax()])] * bool(scores.max() > 0)
    lowest = PADDING * FEWEST_CYCLES - PADDING // 2
    # A slow cycle has fewer rivals than a fast one.
    odds = gain[lowest:-1] - np.log(np.arange(lowest, len(gain) - 1) / PADDING * np.log(n))
    if odds.max() > CHANCE_PEAK:
        near = (
            np.arange(max(odds.argmax() - PADDING // 2, 0), min(odds.argmax() + PADDING // 2 + 1, len(odds))) + lowest
        )
        peak = near[power[near].argmax()]
        left, top, right = np.log(power[peak - 1 : peak + 2] + 1e-300)
        peaks.append(PADDING * n / (peak + np.clip((left - right) / (2 * min(left - 2 * top + right, -1e-12)), -1, 1)))
    return peaks


def in_spectrum(grid: np.ndarray) -> list[float]:
    if (n := len(grid)) < 4 * FEWEST_CYCLES + 4:
        return []
    steps = np.diff(grid)
    steps = steps - median(steps)
    # A lone step would raise the whole background. But the few edges of a long, square cycle must stay.
    sizes = np.sort(abs(steps))
    usual, edge = 1.5 * sizes[-max(n // 100, 3)], 1.5 * sizes[-2 * FEWEST_CYCLES]
    return [
        period
        for clip in ([usual, edge] if edge > 2 * usual else [usual])
        for period in _peaks(steps.clip(-clip, clip))
    ]


def in_autocorrelation(values: np.ndarray, fewest_cycles: float, likeness: float) -> int | None:
    """The first high peak after a trough, if it passes `likeness`. It finds cycles that keep no steady beat."""
    n = len(values)
    lagged = np.fft.irfft(abs(np.fft.rfft(values - values.mean(), 2 * n)) ** 2)[: int(n / fewest_cycles) + 2]
    lagged /= lagged[0] + 1e-300
    lags = 1 + np.flatnonzero((lagged[1:-1] > lagged[:-2]) & (lagged[1:-1] >= lagged[2:]))
    troughs = np.minimum.accumulate(lagged)[lags]
    lags = lags[(troughs < 0) & (lagged[lags] > likeness) & (lagged[lags] - troughs > 0.35)]
    return int(lags[np.argmax(lagged[lags] > 0.8 * lagged[lags].max())]) if len(lags) else None


def agreed_first(peaks: list[float], cycle: int | None) -> list[float]:
    """The harmonics' vote may be one step off a long period, from where no fit can slide sharp edges into place."""
    is_off = cycle and any(abs(peak - cycle) == 1 for peak in peaks)
    return [float(cycle), *peaks] if cycle and is_off and any(abs(peak - cycle) < AGREEING for peak in peaks) else peaks


def between_changes(places: np.ndarray, jumps: np.ndarray) -> list[float]:
    """The distance at which most changes come again with a jump of like size. Sharp edges give it exactly."""
    if len(places) <= FEWEST_CYCLES:
        return []
    earlier, later = np.nonzero(np.triu(abs(jumps - jumps[:, None]) < 0.4 * abs(jumps), 1))
    counts = np.bincount(np.rint(abs(places[later] - places[earlier])).astype(int), minlength=3)
    counts[:2] = 0
    return [float(counts.argmax())] * bool(counts.max() >= max(FEWEST_CYCLES, len(places) / 3))


def recurring(places: np.ndarray, period: float) -> np.ndarray:
    """Which of these changes have another about a period before or after them."""
    return (abs(abs(places[:, None] - places) - period) <= min(SAME_PHASE, period / 8)).any(1)


def nested(proposed: list[float]) -> list[tuple[float, float]]:
    """The pairs in which the second is a multiple of the first."""
    return [(short, long) for short in proposed for long in proposed if long > short and long % short == 0]


def distinct(proposed: list[float], known: list[float], span: float) -> list[float]:
    """Without those that, over the whole series, stay in step with an earlier or a known one."""
    kept = list(known)
    for period in proposed:
        if all(abs(span / period - span / other) > IN_STEP for other in kept):
            kept.append(period)
    return kept[len(known) :]
