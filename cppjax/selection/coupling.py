"""Channels whose noises are correlated. By the chain rule, each is modelled given those before it.

For each channel, three accounts compete by evidence: it is independent of the earlier ones, it follows them by fixed
weights, or it follows them by a factor that changes. The weights are on a few single channels and a few common factors,
so there can be more channels than rows.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from cppjax.selection.account import Account, Pins, ScoreRequest
from cppjax.selection.contest import best
from cppjax.selection.joint import at_rows
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.robust import spread
from cppjax.selection.scales import PENALTY, Scale, SeriesView
from cppjax.selection.scoring import AccountSearch, run_together
from cppjax.selection.shapes import Coupled, Shape

MOST_FACTORS, MOST_TERMS = 5, 10
FEWEST_FOR_FACTORS = 3  # earlier channels
FEWEST_VALUES, VALUES_A_TERM = 12, 8
SHORTEST_BLOCK = 16  # values, over which a correlation is estimated
WORTH_AN_ENTRY = 2.0  # log likelihood that blocks with their own correlations must gain, beyond naming the partner
FINEST = 1e-8  # of a channel's variance; what is left of one that is a sum of others


class Coupling(NamedTuple):
    """The channels of one series, each given those before it."""

    accounts: tuple[Account, ...]
    weights: np.ndarray  # (channel, earlier channel) between the values of their own accounts' views
    partners: np.ndarray  # the channel that each follows most, or -1
    noises: np.ndarray  # (channel, rows) what each one's own account leaves, or 0 where it is missing
    units: np.ndarray  # of each account's view here, in those of the channel's own

    @property
    def words(self) -> str:
        if any(isinstance(account.shape, Coupled) for account in self.accounts):
            return "whose correlation changes"
        return "correlated" if self.weights.any() else "independent"


class _Terms(NamedTuple):
    """What a channel may be regressed on. Each row of `loadings` is a sum of the earlier channels."""

    loadings: np.ndarray
    noises: np.ndarray
    log_counts: np.ndarray  # of the terms of its kind, which is what naming it costs


def _noise_of(account: Account) -> np.ndarray:
    view, starts = account.view, np.array([0, *account.changes])
    pieces = fit_pieces(view.values, view.observed.seen.times, view.seen_bars**-2.0, starts, account.shape.lines)
    return np.nan_to_num(at_rows(pieces.residuals, account))


def _whitened(noises: np.ndarray, phi: float) -> np.ndarray:
    steps = noises[..., 1:] - phi * noises[..., :-1]
    return steps - steps.mean(-1, keepdims=True)


def _factors(noises: np.ndarray, accounts: tuple[Account, ...]) -> np.ndarray:
    """`(factor, channel)` Principal components that stand above those of independent noise (Marchenko and Pastur)."""
    white = np.array([_whitened(noise, account.noise.carried) for noise, account in zip(noises, accounts, strict=True)])
    sizes, (count, n) = white.std(1) + 1e-12, white.shape
    vectors, singular, _ = np.linalg.svd(white / sizes[:, None], full_matrices=False)
    return vectors.T[: min(np.sum(singular > np.sqrt(n) + np.sqrt(count)), MOST_FACTORS)] / sizes


def _terms(noises: np.ndarray, factors: np.ndarray, channel: int) -> _Terms:
    common = factors[: len(factors) * (channel >= FEWEST_FOR_FACTORS), :channel]
    counts = np.repeat([channel, len(common)], [channel, len(common)])
    return _Terms(
        np.vstack([np.eye(channel), common]), np.vstack([noises[:channel], common @ noises[:channel]]), np.log(counts)
    )


def _forward_selection(target: np.ndarray, columns: np.ndarray, log_counts: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients of the terms that pay for themselves, one at a time; and their cost in log evidence."""
    n, rest, others, picked, cost = len(target), target, columns, [], 0.0
    sizes, least = (columns**2).sum(1), FINEST * target @ target + 1e-300
    for _ in range(min(MOST_TERMS, n // VALUES_A_TERM)):
        squares, left = (others**2).sum(1) + FINEST * sizes + 1e-300, rest @ rest + least
        log_shrinks = np.log(left / np.maximum(left - (others @ rest) ** 2 / squares, least))
        costs = (np.log(n) + log_shrinks) / 2 + log_counts + PENALTY
        if (gains := n * log_shrinks / 2 - costs).max() <= 0:
            break
        picked.append(term := int(gains.argmax()))
        cost, unit = cost + costs[term], others[term] / np.sqrt(squares[term])
        rest, others = rest - unit * (unit @ rest), others - np.outer(others @ unit, unit)
    coefficients = np.zeros(len(columns))
    coefficients[picked] = np.linalg.lstsq(columns[picked].T, target)[0] if picked else ()
    return coefficients, float(cost)


def _most_variable(rest: np.ndarray, columns: np.ndarray, log_counts: np.ndarray) -> int | None:
    """The term whose correlation with the rest varies most from block to block, if it may vary by more than chance."""
    products, gains, blocks = columns * rest, np.full(len(columns), -np.inf), 2
    products = (products - products.mean(1, keepdims=True)) / (products.std(1, keepdims=True) + 1e-300)
    while len(rest) >= SHORTEST_BLOCK * blocks:
        starts = np.arange(blocks) * len(rest) // blocks
        ratios = np.maximum(
            (np.add.reduceat(products, starts, 1) ** 2).mean(1) * blocks**2 / (blocks - 1) / len(rest), 1
        )
        gains, blocks = np.maximum(gains, (blocks - 1) * (ratios - 1 - np.log(ratios)) / 2 - log_counts), 2 * blocks
    return int(gains.argmax()) if gains.max() > WORTH_AN_ENTRY else None


def _given(
    view: SeriesView, earlier: list[SeriesView], weights: np.ndarray, cost: float, variance: float
) -> SeriesView:
    """The view less the weighted earlier channels. A value is less certain where any of those is missing."""
    rows, values, doubts = view.observed.rows, view.values.copy(), np.zeros(len(view.observed.frame.times))
    for k in np.flatnonzero(weights):
        other = earlier[k]
        values -= weights[k] * np.interp(rows, other.observed.rows, other.values)
        doubts[np.setdiff1d(rows, other.observed.rows, assume_unique=True)] += (
            weights[k] ** 2 * np.diff(other.values).var()
        )
    bars = view.bars if not doubts.any() else np.sqrt((1.0 if view.bars is None else view.bars**2) + doubts / variance)
    rounding_variance = view.rounding_variance + FINEST * view.values.var()
    return SeriesView(
        view.observed,
        Scale(),
        Regressors(),
        values,
        0.0,
        1.0,
        rounding_variance,
        bars,
        view.log_extra - cost,
        view.floor,
    )


def _chosen(alone: Account, requests: list[ScoreRequest]) -> AccountSearch:
    return best([alone, *(yield requests)])


def coupling_of(winners: tuple[Account, ...], read: tuple[Account, ...], pins: Pins) -> Coupling:
    """Model each channel given the earlier ones.

    `read` are the accounts that would be searched. One that has no evidence to compare stays independent.
    """
    noises, views, count = np.array([*map(_noise_of, winners)]), [each.view for each in winners], len(winners)
    weights, partners, searches = np.zeros((count, count)), np.full(count, -1), [_chosen(read[0], [])]
    factors = _factors(noises, winners) if noises.shape[1] >= FEWEST_VALUES else np.zeros((0, count))
    for channel, account in enumerate(read[1:], 1):
        view, requests = account.view, []
        if account is winners[channel] and len(view.values) >= FEWEST_VALUES and not view.observed.is_blank:
            terms, rows, phi = _terms(noises, factors, channel), view.observed.rows, account.noise.carried
            target, columns = _whitened(noises[channel, rows], phi), _whitened(terms.noises[:, rows], phi)
            coefficients, cost = _forward_selection(target, columns, terms.log_counts)
            weights[channel, :channel], rest = coefficients @ terms.loadings, target - coefficients @ columns
            variance = float(spread(rest)) ** 2 + FINEST * target.var() + 1e-300
            given = _given(view, views, weights[channel], cost, variance)
            requests += [ScoreRequest(Gaussian, given, Shape(), pins)] * bool(cost)
            leaning = weights[channel, :channel]
            if (term := _most_variable(rest, columns, terms.log_counts)) is not None:
                named = dataclasses.replace(given, log_extra=given.log_extra - terms.log_counts[term])
                requests.append(
                    ScoreRequest(Gaussian, named, Coupled(partner=terms.noises[term] / terms.noises[term].std()), pins)
                )
                leaning = terms.loadings[term]
            partners[channel] = np.argmax(abs(leaning) * noises[:channel].std(1))
        searches.append(_chosen(account, requests))
    accounts = tuple(run_together(searches))
    is_alone = np.array([account is alone for account, alone in zip(accounts, read, strict=True)])
    weights[is_alone], partners[is_alone] = 0, -1
    return Coupling(accounts, weights, partners, noises, np.where(is_alone, 1, [each.view.unit for each in accounts]))
