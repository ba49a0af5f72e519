"""Histograms of all of a series' values, for the accounts that assume no shape of distribution."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

GROUPS = (4, 8, 16, 32)
EQUAL = 1e-6  # of a step; values that are this near differ only by rounding


class Bins(NamedTuple):
    """`cuts` index the sorted values, and `edges` are the bounds between them."""

    cuts: np.ndarray
    edges: np.ndarray


def bins_of(ordered: np.ndarray, step: float, groups: int, tails: bool = False) -> Bins:
    """Bins that share sorted values out evenly. None splits equal values, and a common value gets one of its own."""
    n, tolerance = len(ordered), EQUAL * step
    firsts = np.append(np.flatnonzero(np.diff(ordered, prepend=-np.inf) > tolerance), n)
    wanted = np.arange(1, groups) * n // groups
    if tails:
        outer = n // groups // np.array([4, 16, 64])
        wanted = np.concatenate([wanted, outer[outer > 1], n - outer[outer > 1]])
    above = np.searchsorted(firsts, wanted)
    nearest = np.where(firsts[above] - wanted <= wanted - firsts[above - 1], firsts[above], firsts[above - 1])
    common = np.flatnonzero(np.diff(firsts) >= max(n / groups, 3))
    cuts = np.unique(np.concatenate([[0, n], nearest, firsts[common], firsts[common + 1]]))
    least = max(step / 2, EQUAL * (ordered[-1] - ordered[0]) / n)
    ends = [max(ordered[1] - ordered[0], least), max(ordered[-1] - ordered[-2], least)]
    inner = (ordered[cuts[1:-1] - 1] + ordered[cuts[1:-1]]) / 2
    return Bins(cuts, np.concatenate([[ordered[0] - ends[0]], inner, [ordered[-1] + ends[1]]]))


def edges_within(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For a forecast, which must not go below zero if no value has."""
    return np.append(max(edges[0], 0) if values.min() >= 0 else edges[0], edges[1:])


def margin_of(values: np.ndarray, atom: float) -> tuple[Bins, float]:
    """The best of a few histograms, and the log evidence of independent draws from it.

    Each pays for its shares, and for edges that were read off the values. A bin of equal values is `atom` wide.
    """
    ordered, n = np.sort(values), len(values)

    def scored(groups: int) -> tuple[Bins, float]:
        bins = bins_of(ordered, atom, groups, tails=True)
        counts, widths = np.diff(bins.cuts), np.diff(bins.edges)
        is_atom = (counts > 1) & (ordered[bins.cuts[1:] - 1] - ordered[bins.cuts[:-1]] <= EQUAL * atom)
        shares = (gammaln(counts + 0.5) - gammaln(0.5)).sum() + gammaln(len(counts) / 2) - gammaln(n + len(counts) / 2)
        return bins, float(shares - counts @ np.log(np.where(is_atom, atom, widths)) - len(bins.edges))

    tried = [groups for groups in GROUPS if groups <= max(n // 4, GROUPS[0])]
    return max(map(scored, tried), key=lambda margin: margin[1])
