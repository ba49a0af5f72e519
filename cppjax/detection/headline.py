"""The three rules that tell a headline change from a minor one. None deletes a change.

A long series gives strong evidence for small departures from any account. So a change is in the headline only if it
also stands by each rule that applies. The other two rules are in `selection/overrides.py`.
`python -m validation.rules` measures what each is worth.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from cppjax.detection.contrasts import PLAIN, contrasts_of, contrasts_of_walk, descriptions_of
from cppjax.selection.account import ABRUPT, NAMING_A_CHANGE, NEGLIGIBLE, SMOOTH, Account, SegmentFit
from cppjax.selection.observed import places_among
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.robust import has_long_tails, normal_scores, spread
from cppjax.selection.shapes import VALUES_A_COLUMN

DISTINCT = 4.0  # standard deviations of the noise, at which two levels no longer overlap
FEWEST_FOR_A_LEVEL = 4
FEWEST_FOR_SPIKES = 30  # in a shorter series, one or two values may well be a segment
FEWEST_CYCLES = 2  # in a segment that has a pattern of its own
UNLIKE = 3.0  # a ratio of spreads, or a step in units of them, that no likeness of patterns excuses
MOST_BLOCKS = 40
QUANTILES = np.arange(3, 18, 2) / 20  # the outer ones belong to the tails

ChangeTest = Callable[[int, int, int], float]
"""Of the change between two segments, given their three bounds. Below 1, it is minor."""

Rule = Callable[[Account, SegmentFit], ChangeTest | None]
"""None if it does not apply. The fit is between all the changes."""


def _misfits(rows: np.ndarray) -> Callable[..., float]:
    """The least squares that the last column has left, over the union of some (start, stop) ranges of rows."""

    def misfit(*ranges: tuple[int, int]) -> float:
        part = np.concatenate([rows[low:high] for low, high in ranges])
        part = part - part.mean(0)
        gram = part.T @ part
        return float(np.linalg.cholesky(gram + np.diag(1e-10 * np.diagonal(gram) + 1e-200))[-1, -1] ** 2)

    return misfit


def _gain_of_split(rows: np.ndarray) -> ChangeTest:
    """How much less the last column has left when each side of a change has a fit of its own."""
    misfit = _misfits(rows)
    return lambda low, index, high: misfit((low, high)) - misfit((low, index)) - misfit((index, high))


def _is_plainly_no_bend(values: np.ndarray, times: np.ndarray, index: int, phi: float) -> bool:
    """Smooth noise feigns steps, but a walk cannot feign a new size of step."""
    starts, kinds = np.array([0, index]), ("level", "slope", "spread")
    if phi == 1:
        return bool(abs(contrasts_of_walk(values, times, starts)["spread"].score[0]) > 2 * PLAIN)
    (description,) = descriptions_of(
        contrasts_of(fit_pieces(values, times, np.ones(len(values)), starts, True), times, phi), kinds, ""
    )
    return phi < SMOOTH and description.kind != "slope" and description.strength > 2 * PLAIN


def _is_wild(account: Account, fit: SegmentFit) -> bool:
    """Whether the noise has long tails that its law only makes do with."""
    view, noise = account.described_view, account.noise
    if noise.trusts_tails or noise.carried >= SMOOTH or noise.is_rough or noise.columns(account).size:
        return False
    n = len(fit.values)
    # Between lines that join, a very short segment is a rounded corner and no spike.
    has_spikes = view.is_spiky or (fit.pieces.counts.min() <= 2 and n >= FEWEST_FOR_SPIKES and not account.shape.joins)
    return has_spikes or (not account.is_adequate and has_long_tails(fit.pieces.residuals / view.seen_bars))


def _sides(account: Account, fit: SegmentFit, low: int, index: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """The values either side of a change, less the longer side's slope."""
    values, times = fit.values[low:high], account.view.observed.seen.times[low:high]
    if account.shape.lines:
        pieces = fit_pieces(values, times, np.ones(high - low), np.array([0, index - low]), True)
        values = values - pieces.slope[pieces.counts.argmax()] * (times - times[index - low])
    return values[: index - low], values[index - low :]


def _are_distinct(before: np.ndarray, after: np.ndarray, noise: float) -> bool:
    """Whether each side keeps to a level of its own, well apart from the other's."""
    if min(len(before), len(after)) < FEWEST_FOR_A_LEVEL:
        return False
    apart = abs(np.median(before) - np.median(after))
    return bool(apart > DISTINCT * max(float(spread(before)), float(spread(after)), noise))


def wild_runs(account: Account, fit: SegmentFit) -> ChangeTest | None:
    """Where noise has long tails, a few wild values in a row look like a segment. Their ranks do not."""
    if not (account.noise.is_normal and _is_wild(account, fit)):
        return None
    noise = float(spread(np.diff(fit.values))) / np.sqrt(2) + np.sqrt(np.mean(account.described_view.rounding_variance))

    def merit(low: int, index: int, high: int) -> float:
        if _are_distinct(*(sides := _sides(account, fit, low, index, high)), noise):
            return np.inf
        both, sizes = np.concatenate(sides), (index - low, high - index)

        def log_ratio(measure: np.ndarray) -> float:
            scores = normal_scores(measure)
            explained = scores[: sizes[0]].sum() ** 2 / (sizes[0] * sizes[1]) / (scores.var() + 1e-12)
            return -len(both) / 2 * np.log(max(1 - explained, 1e-12))

        return max(log_ratio(both), log_ratio(abs(both - np.median(both)))) / (np.log(len(both)) + NAMING_A_CHANGE)

    return merit


def _may_bend(account: Account) -> bool:
    return account.shape.lines or account.noise.carried >= SMOOTH


def faint_changes(account: Account, fit: SegmentFit) -> ChangeTest | None:
    """A real series bends and drifts by little amounts that are certain, but invisible beside its range.

    A change is measured by the hundredths of the series' variance that it explains. That is by least squares, or among
    long tails by the quantiles either side. A change that stands clear of the noise passes anyway.
    """
    if not ((is_wild := _is_wild(account, fit)) or _may_bend(account)):
        return None
    view, phi = account.described_view, account.noise.carried
    values, times, steps = fit.values, view.observed.seen.times, np.diff(fit.values)
    gain = _gain_of_split(np.column_stack([times, account.shape.columns(view)[view.observed.rows], view.values]))
    noise = float(spread(steps)) / np.sqrt(2) + 1e-12
    shown = values + view.regressors.bend(view.observed.seen) / view.unit
    ends = np.quantile(shown, [0.01, 0.99])
    whole = len(values) * np.clip(shown, *ends).var() + 1e-100

    def of_bend(low: int, index: int, high: int) -> float:
        nearby = np.delete(steps[max(index - 6, 0) : index + 5], min(index - 1, 5))
        if len(nearby) and abs(steps[index - 1] - np.median(nearby)) > ABRUPT * max(noise, nearby.std() / np.sqrt(2)):
            return np.inf
        if not account.noise.is_rough and _is_plainly_no_bend(values[low:high], times[low:high], index - low, phi):
            return np.inf
        return gain(low, index, high) / (NEGLIGIBLE * whole)

    def of_shift(low: int, index: int, high: int) -> float:
        sides = _sides(account, fit, low, index, high)
        before, after = (np.sort(side)[(QUANTILES * len(side)).astype(int)] for side in sides)
        # These quantiles of normal noise have a standard deviation of 0.67.
        moved, width = np.mean((after - before) ** 2), max(min(before.std(), after.std()) / 0.67, noise / 2)
        # A law of any shape is trusted in the tails too, where these quantiles see nothing.
        tails = 0 if account.noise.is_normal else np.subtract(*(np.clip(side, *ends).mean() for side in sides)) ** 2
        explained = max(moved, tails) * (index - low) * (high - index) / (high - low)
        return max(explained / (NEGLIGIBLE * whole), moved / (DISTINCT * width) ** 2)

    return of_shift if is_wild and not account.shape.joins else of_bend


def like_patterns(account: Account, fit: SegmentFit) -> ChangeTest | None:
    """No autoregression or few harmonics fit a real oscillation, so two of them must fit much better than one."""
    columns, view = account.noise.columns(account), account.view
    if not (count := columns.shape[1]):
        return None
    times = [view.observed.seen.times] * account.shape.lines
    rows, margin = np.column_stack([*times, columns, view.values]), count * account.noise.has_lags
    misfit = _misfits(rows)

    def log_misfit(*ranges: tuple[int, int]) -> float:
        size = sum(high - low for low, high in ranges)
        return (
            size
            * np.log(misfit(*ranges) / max(size - count - 2, 1) + np.mean(view.rounding_variance) + view.floor + 1e-12)
            / 2
        )

    def gain(before: tuple[int, int], after: tuple[int, int]) -> float:
        return log_misfit(before, after) - log_misfit(before) - log_misfit(after)

    def mispredicts(one: tuple[int, int], other: tuple[int, int]) -> bool:
        """One autoregression can fit two frequencies at once, though that of either fails on the other."""
        own, foreign = (rows[slice(*each)] - rows[slice(*each)].mean(0) for each in (one, other))
        errors = foreign @ np.append(np.linalg.lstsq(own[:, :-1], own[:, -1])[0], -1)
        return bool(np.log(np.median(abs(errors)) / 0.67 / UNLIKE + 1e-100) > log_misfit(other) / len(errors))

    n, period = len(columns), view.regressors.seasons[0].period if view.regressors.seasons else 1
    whole = view.values + view.regressors.swings(view.observed.seen) / view.unit
    shortest, inflation = FEWEST_FOR_A_LEVEL, 1.0
    if count > 1:
        # What telling two neighbouring blocks apart gains by chance, over what it would if the account were true.
        size, shortest = (
            int(np.ceil(VALUES_A_COLUMN * count / period) * period),
            max(2 * count, int(FEWEST_CYCLES * period)),
        )
        starts = np.linspace(0, n - 2 * size, min(n // size, MOST_BLOCKS) * (n >= 4 * size)).astype(int)
        chance = [gain((start, start + size), (start + size, start + 2 * size)) for start in starts]
        inflation = max(1 + float(np.median(chance or [0])) / ((count + 1) / 2), 1)

    def merit(low: int, index: int, high: int) -> float:
        # The lags of values near a change reach across it.
        before, after = (low + 2 * margin, index - margin), (index + 2 * margin, high - margin)
        if min(before[1] - before[0], after[1] - after[0]) < shortest:
            return max(index - low, high - index) / n - 1  # so that the ends of a run of them go last
        sides = [whole[slice(*each)] for each in (before, after)]
        narrow, wide = sorted(side.std() for side in sides)
        if wide > UNLIKE * narrow or abs(sides[0].mean() - sides[1].mean()) > UNLIKE * (narrow + wide) / 2:
            return np.inf
        if margin and mispredicts(before, after) and mispredicts(after, before):
            return np.inf
        return gain(before, after) / (inflation * (count + 1) * np.log(n) / 2)

    return merit


RULES: dict[str, Rule] = {"wild runs": wild_runs, "faint changes": faint_changes, "like patterns": like_patterns}


def _standing(bounds: list[int], test: ChangeTest) -> list[int]:
    """Drop the weakest of the inner bounds, and weigh its neighbours anew, until all pass."""
    merits = [test(*bounds[k : k + 3]) for k in range(len(bounds) - 2)]
    while merits and min(merits) < 1:
        weakest = int(np.argmin(merits))
        del bounds[weakest + 1], merits[weakest]
        for k in range(max(weakest - 1, 0), min(weakest + 1, len(merits))):
            merits[k] = test(*bounds[k : k + 3])
    return bounds[1:-1]


def headline(account: Account, fit: SegmentFit) -> list[int]:
    """Return those of the fit's changes that stand by every rule."""
    bounds = [*fit.pieces.starts.tolist(), len(fit.values)]
    tests = [test for rule in RULES.values() if len(bounds) > 2 and (test := rule(account, fit))]
    return _standing(bounds, lambda *three: min((test(*three) for test in tests), default=np.inf))


def _share_explained(account: Account) -> ChangeTest:
    """Measure a change in a channel by the hundredths of variance that it explains, of the values or of their steps."""
    view, values = account.described_view, account.described_view.values
    sizes, times = abs(np.diff(values, prepend=values[1:2])), [view.observed.seen.times] * _may_bend(account)
    measures = [(_gain_of_split(np.column_stack(each)), each[-1].var()) for each in ([*times, values], [sizes])]

    def merit(low: int, index: int, high: int) -> float:
        if account.shape.columns(account.view).size or _are_distinct(values[low:index], values[index:high], 0):
            return np.inf
        return max(gain(low, index, high) / (NEGLIGIBLE * len(sizes) * whole + 1e-100) for gain, whole in measures)

    return functools.cache(merit)


def faint_in_all(accounts: Sequence[Account], moves: dict[int, list[int]]) -> set[int]:
    """Return the faint changes of a series of several channels, one of which may be shifting all the time.

    `moves` has the channels that each change moved. What it explains is summed over those, and must reach the usual
    share for each channel that changes and that no account fits. The faintest goes first.
    """
    changing = {k: accounts[k] for channels in moves.values() for k in channels}
    tests = {k: _share_explained(each) for k, each in changing.items()}

    def merits(indices: list[int]) -> dict[int, float]:
        totals = dict.fromkeys(indices, 0.0)
        for k, account in changing.items():
            rows, own = account.view.observed.rows, [index for index in indices if k in moves[index]]
            bounds = [0, *places_among(rows, own), len(rows)]
            for index, j in zip(own, np.searchsorted(bounds, rows.searchsorted(own)).tolist(), strict=True):
                if 0 < j < len(bounds) - 1:
                    totals[index] += tests[k](*bounds[j - 1 : j + 2])
        return totals

    needed, standing = sum(not account.is_adequate for account in changing.values()), sorted(moves)
    while needed and standing and min((each := merits(standing)).values()) < needed:
        standing.remove(min(each, key=each.__getitem__))
    return set(moves) - set(standing)
