"""What the segments between changes look like, and what changed at each boundary."""

import itertools
from typing import NamedTuple

import numpy as np

from cppjax.accounts.account import Account

REACH = 1.96
PLAIN = 3.0  # standard errors


class Piece(NamedTuple):
    """A level or a line, fitted by least squares."""

    count: int  # type: ignore[assignment]
    middle: float  # the mean time
    mean: float
    slope: float
    leverage: float  # the sum of squared times about their mean; infinite for a level
    squares: float  # of the residuals

    def at(self, times: np.ndarray | float) -> np.ndarray:
        return self.mean + self.slope * (np.asarray(times) - self.middle)

    def uncertainty(self, time: float) -> float:
        """The variance of the fit there, over that of the noise."""
        return 1 / self.count + (time - self.middle) ** 2 / self.leverage

    @property
    def variance(self) -> float:
        return self.squares / max(self.count - 1 - np.isfinite(self.leverage), 1)


def fit_piece(values: np.ndarray, times: np.ndarray, lines: bool) -> Piece:
    n, middle, mean = len(values), times.sum() / len(times), values.sum() / len(values)
    offsets, rest = times - middle, values - mean
    level = Piece(n, middle, mean, 0.0, np.inf, rest @ rest)
    if not lines or n < 3 or not (leverage := offsets @ offsets):
        return level
    slope = offsets @ rest / leverage
    squares = float(np.sum((rest - slope * offsets) ** 2))
    return Piece(n, middle, mean, slope, leverage, squares) if squares * n ** (1 / n) < level.squares else level


def fit_pieces(values: np.ndarray, times: np.ndarray, changes: list[int], lines: bool) -> list[Piece]:
    return [fit_piece(values[a:b], times[a:b], lines) for a, b in itertools.pairwise([0, *changes, len(values)])]


class Contrast(NamedTuple):
    """What changed, which way, and by how many standard errors."""

    kind: str
    sign: float
    strength: float


def contrast(before: Piece, after: Piece, times: tuple[float, float], correlation: float = 0.0) -> Contrast:
    """`times` are those of the two values either side of the change."""
    pooled = (before.squares + after.squares) / max(before.count + after.count - 2, 1) + 1e-24
    pooled *= min((1 + correlation) / max(1 - correlation, 1e-9), 9)
    # Two lines that meet near the change are a bend, however far apart they are at it.
    jumps = [float(after.at(time) - before.at(time)) for time in (2 * times[0] - times[1], times[1])]
    jump = min(jumps, key=abs) * (jumps[0] * jumps[1] > 0)
    level = jump / np.sqrt(pooled * (before.uncertainty(times[1]) + after.uncertainty(times[1])))
    slope = (after.slope - before.slope) / np.sqrt(pooled * (1 / before.leverage + 1 / after.leverage) + 1e-300)
    spread = np.log((after.variance + 1e-24) / (before.variance + 1e-24)) / np.sqrt(2 / before.count + 2 / after.count)
    spread *= min(before.count, after.count) > 2
    is_step = abs(level) > PLAIN and (abs(jump) > 2 * np.sqrt(pooled) or abs(level) > max(abs(slope), abs(spread)) / 2)
    kind, size = max({"level": level, "slope": slope, "spread": spread}.items(), key=lambda item: abs(item[1]))
    kind, size = ("level", level) if is_step else (kind, size)
    return Contrast(kind, float(np.sign(size)), float(abs(size)))


def bands(account: Account, seen: np.ndarray, times: np.ndarray, changes: list[int]) -> np.ndarray:
    """`(n + 1, 3)` The level and bounds for 95% of values, without the season; the last row is the next value's.

    `changes` count observed values, and `times` has one more entry than the series.
    """
    index, phi = np.flatnonzero(seen), account.noise.correlation
    found = np.empty((len(times), 3))
    rows = [0, *index[changes], len(times)]
    for (a, b), (low, high) in zip(
        itertools.pairwise([0, *changes, len(index)]), itertools.pairwise(rows), strict=True
    ):
        values, own = account.values[a:b], times[index[a:b]]
        piece = fit_piece(values, own, account.lines)
        level, residuals = piece.at(times[low:high]), values - piece.at(own)
        if phi == 1 and len(values) > 2:
            # A walk has no level but where it last stood.
            drift = np.diff(values).mean() * account.lines
            latest = np.maximum(np.searchsorted(index[a:b], np.arange(low, high)) - 1, 0)
            level, residuals = (
                values[latest] + drift * (np.arange(low, high) - index[a:b][latest]),
                np.diff(values) - drift,
            )
        if account.kind in ("ranks", "histogram") and len(values) >= 10:
            bounds = np.quantile(residuals, [0.025, 0.975])
        else:
            variance = (
                residuals.var() * (1 + 2 / len(values))
                if len(values) > 2
                else account.noise.variance * (account.kind == "gaussian")
            )
            bounds = REACH * np.sqrt(variance) * np.array([-1, 1])
        found[low:high] = level[:, None] + np.append(0, bounds)
    if 0 < phi < 1 and account.kind == "gaussian":
        carried = phi ** (len(seen) - index[-1])
        found[-1] = found[-1, 0] + carried * residuals[-1] + (found[-1] - found[-1, 0]) * np.sqrt(1 - carried**2)
    return account.centre + account.unit * found
