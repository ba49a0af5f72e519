"""Classifies each change: what changed, which way, and by how much.

The segments either side are fitted by least squares, and compared by a z-score for each kind of change: level, slope,
spread and season. The kind with the largest score is reported, except that a clear step is always called one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cppjax.selection.account import Account, Bands, SegmentFit
from cppjax.selection.observed import places_among
from cppjax.selection.pieces import Pieces, fit_pieces

FAINT, PLAIN = 2.0, 3.0  # standard errors
CLEAR_STEP = 2.0  # standard deviations; a step as large as this is what one sees, whatever else changed with it
MOST_INFLATION = 9.0  # of a variance, for correlation
BEFORE, AFTER = slice(None, -1), slice(1, None)


class Contrast(NamedTuple):
    """One kind of difference between neighbouring segments, at each change."""

    score: np.ndarray  # in standard errors, with its sign
    size: np.ndarray  # in standard deviations of the noise


class Description(NamedTuple):
    """What one change was."""

    kind: str
    direction: str
    size: float
    strength: float  # in standard errors
    channels: tuple[str | int, ...] = ()


NOTHING = Description("distribution", "up", 0.0, 0.0)


def _pooled(pieces: Pieces, least: float) -> np.ndarray:
    squares, counts = pieces.squares, pieces.counts
    return (squares[BEFORE] + squares[AFTER]) / np.maximum(counts[BEFORE] + counts[AFTER] - 2, 1) + least


def _spread(pieces: Pieces, least: float) -> Contrast:
    counts, variances = pieces.counts, pieces.variances + least
    ratio = np.log(variances[AFTER] / variances[BEFORE]) * (np.minimum(counts[BEFORE], counts[AFTER]) > 2)
    return Contrast(ratio / np.sqrt(2 / counts[BEFORE] + 2 / counts[AFTER]), np.expm1(abs(ratio) / 2))


def _drifted(slopes: np.ndarray, times: np.ndarray, pieces: Pieces) -> np.ndarray:
    """How far two lines have parted, on average, over the shorter segment."""
    spans = times[pieces.starts + pieces.counts - 1] - times[pieces.starts]
    return abs(slopes) * np.minimum(spans[BEFORE], spans[AFTER]) / 2


def contrasts_of(
    pieces: Pieces, times: np.ndarray, correlation: float = 0.0, least: float = 1e-24
) -> dict[str, Contrast]:
    """`least` is a variance that the noise has at the least."""
    sigma = np.sqrt(_pooled(pieces, least))
    error = sigma * min((1 + correlation) / max(1 - correlation, 1e-9), MOST_INFLATION) ** 0.5
    now = times[pieces.starts[1:]]
    jump, turn = pieces.at(AFTER, now) - pieces.at(BEFORE, now), pieces.slope[AFTER] - pieces.slope[BEFORE]
    # Two lines that meet near the change are a bend, however far apart they are at it.
    earlier = jump - 2 * turn * (now - times[pieces.starts[1:] - 1])
    jump = np.where(abs(earlier) < abs(jump), earlier, jump) * (earlier * jump > 0)
    doubt = np.sqrt(pieces.uncertainty(BEFORE, now) + pieces.uncertainty(AFTER, now))
    turn_doubt = np.sqrt(1 / pieces.leverage[BEFORE] + 1 / pieces.leverage[AFTER] + 1e-200)
    return {
        "level": Contrast(jump / (error * doubt), abs(jump) / sigma),
        "slope": Contrast(turn / (error * turn_doubt), _drifted(turn, times, pieces) / sigma),
        "spread": _spread(pieces, least),
    }


def contrasts_of_walk(
    values: np.ndarray, times: np.ndarray, starts: np.ndarray, least: float = 1e-24
) -> dict[str, Contrast]:
    """By its steps: one that is out of the ordinary, a new drift, or a new size."""
    steps, gaps = np.diff(values, prepend=values[0]), np.maximum(np.diff(times, prepend=times[0]), 1e-9)
    weights = gaps.copy()
    weights[starts] = 0
    pieces = fit_pieces(steps / gaps, times, weights, starts, False)
    sigma, turn, at = np.sqrt(_pooled(pieces, least)), np.diff(pieces.mean), starts[1:]
    odd = [steps[at] - pieces.mean[side] * gaps[at] for side in (BEFORE, AFTER)]
    jump = np.where(abs(odd[0]) < abs(odd[1]), *odd) * (odd[0] * odd[1] > 0)
    noisier = np.sqrt((np.maximum(pieces.variances[BEFORE], pieces.variances[AFTER]) + least) * gaps[at])
    doubt = np.sqrt(1 / np.maximum(pieces.weight[BEFORE], 1e-9) + 1 / np.maximum(pieces.weight[AFTER], 1e-9))
    return {
        "level": Contrast(jump / noisier, abs(jump) / sigma),
        "slope": Contrast(turn / (sigma * doubt), _drifted(turn, times, pieces) / sigma),
        "spread": _spread(pieces, least),
    }


def _swing(account: Account, fit: SegmentFit, least: float) -> Contrast:
    """Of the segments' own versions of the seasons and covariates."""
    view, counts, coefficients = account.described_view, fit.pieces.counts, fit.departure.coefficients
    columns = account.shape.columns(view)[view.observed.rows]
    swings = view.regressors.swings(view.observed.seen)[:, None] / view.unit + columns @ coefficients.T
    size = np.diff(swings).std(0) / np.sqrt(_pooled(fit.pieces, least))
    sign = np.where(np.diff(swings.std(0)) < 0, -1, 1)
    return Contrast(sign * size / np.sqrt(1 / counts[BEFORE] + 1 / counts[AFTER]), size)


def descriptions_of(contrasts: dict[str, Contrast], kinds: tuple[str, ...], otherwise: str) -> list[Description]:
    """Describe each change by the most significant of `kinds`, or as `otherwise` if none is significant."""
    scores, sizes = ({kind: contrast[part].tolist() for kind, contrast in contrasts.items()} for part in (0, 1))

    def description(k: int) -> Description:
        kind = max(kinds, key=lambda kind: abs(scores[kind][k]))
        step, strongest = abs(scores["level"][k]), abs(scores[kind][k])
        kind = "level" if step > PLAIN and (sizes["level"][k] > CLEAR_STEP or step > strongest / 2) else kind
        score, size = scores[kind][k], sizes[kind][k]
        is_plain = abs(score) > (FAINT if len(kinds) > 1 else PLAIN)
        size = size if is_plain else max(sizes["level"][k], sizes["spread"][k])
        return Description(kind if is_plain else otherwise, "down" if score < 0 else "up", size, abs(score))

    return [description(k) for k in range(len(scores["level"]))]


def descriptions_under(account: Account, fit: SegmentFit) -> list[Description]:
    view, noise = account.described_view, account.noise
    times, least, kinds = view.observed.seen.times, float(np.mean(view.rounding_variance)) + 1e-12, noise.kinds
    if noise.carried == 1:
        contrasts = contrasts_of_walk(fit.values, times, fit.pieces.starts, least)
    else:
        contrasts = contrasts_of(fit.pieces, times, noise.carried, least)
    if fit.departure.coefficients.size:
        swung = "season" if view.regressors.seasons or view.regressors.swing else "effect"
        contrasts[swung], kinds = _swing(account, fit, least), (*kinds, swung)
    return descriptions_of(contrasts, kinds, noise.otherwise)


def at_indices(
    rows: np.ndarray, places: list[int], descriptions: list[Description], indices: list[int]
) -> list[Description]:
    """One channel's nature at each index, given its observed rows, the changes among those, and their natures."""
    by_place = dict(zip(places, descriptions, strict=True))
    return [by_place.get(place, NOTHING) for place in np.searchsorted(rows, indices).tolist()]


def strongest_of(channels: list[list[Description]], names: tuple[str | int, ...]) -> list[Description]:
    """At each change, from each channel's natures. With `names`, it names the channels that plainly moved."""
    strongest = []
    for descriptions in zip(*channels, strict=True):
        first, *others = np.argsort([-description.strength for description in descriptions], kind="stable")
        moved = [first, *(k for k in others if descriptions[k].strength > PLAIN)] if names else []
        strongest.append(descriptions[first]._replace(channels=tuple(names[k] for k in moved)))
    return strongest


def fit_at(account: Account, indices: list[int]) -> SegmentFit:
    return account.fit(places_among(account.view.observed.rows, indices))


def descriptions_at(account: Account, fit: SegmentFit, indices: list[int]) -> list[Description]:
    descriptions = descriptions_under(account, fit) if len(fit.pieces.starts) > 1 else []
    return at_indices(account.view.observed.rows, fit.pieces.starts[1:].tolist(), descriptions, indices)


def bands_of(accounts: Sequence[Account], fits: Sequence[SegmentFit], has_channel_axis: bool) -> Bands:
    each = [account.noise.bands(account, fit) for account, fit in zip(accounts, fits, strict=True)]
    return Bands(*(np.stack(parts, 1) for parts in zip(*each, strict=True))) if has_channel_axis else each[0]


def among(indices: list[int], account: Account, places: list[int]) -> list[int]:
    """Those of the indices that are at these places among the account's values."""
    at = np.searchsorted(account.view.observed.rows, indices).tolist()
    return [index for index, place in zip(indices, at, strict=True) if place in places]
