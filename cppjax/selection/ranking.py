"""Ranks the accounts of one channel by their evidence, in stages that each start from the best so far.

The greedy search of `contest.py` comes first. The parts in `extras/`, lines that join (`bends.py`) and a richer noise
(`averaging.py`) then challenge its winner. Last, values may be set aside, and all of that is done again without them.
"""

import dataclasses
from collections.abc import Generator

import numpy as np

from cppjax.selection import averaging, contest
from cppjax.selection.account import Account, Pins, ScoreRequest
from cppjax.selection.bends import with_bends
from cppjax.selection.extras.resets import with_resets
from cppjax.selection.extras.sizes import growing_swings, log_of_counts, spread_curve
from cppjax.selection.extras.special_days import without_recurring_dates
from cppjax.selection.extras.transitions import without_transitions
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.rates import without_wild_counts
from cppjax.selection.observed import Observed
from cppjax.selection.regressors.shared import Regressors, SampledCurve
from cppjax.selection.scales import LogOfExcess, Scale
from cppjax.selection.shapes import Resized, Shape

Ranking = Generator[list[ScoreRequest], list[Account], list[Account]]
"""A search that returns accounts, the best first."""


def _contested(observed: Observed, pins: Pins) -> Ranking:
    """Run the contest, and return its winner with the other accounts that it scored."""
    search, scored = contest.search_for(observed, pins), []
    try:
        requests = next(search)
        while True:
            scored += (answers := (yield requests))
            requests = search.send(answers)
    except StopIteration as stop:
        winner = stop.value
    scored += [account.unchanged for account in scored if account.unchanged]
    # One with more evidence than the winner was passed over for a reason, such as a season of too few cycles.
    return [winner, *averaging.ranked(each for each in scored if each.log_evidence < winner.log_evidence)]


def _extra_requests(leader: Account, pins: Pins) -> list[ScoreRequest]:
    """Request resets, seasons that grow, and a spread that follows a curve, where the leader hints at them."""
    view, observed, noise, requests = leader.view, leader.view.observed, leader.noise, []
    is_bare = pins.season == "auto" and pins.scale in ("auto", "linear") and not observed.covariate_names
    if is_bare and (leader.slopes or noise.carried):
        for regressors, shape in with_resets(Scale().view(observed, Regressors()), leader.changes):
            requests.append(ScoreRequest(Gaussian, Scale().view(observed, regressors), shape, pins))
    if pins.scale in ("auto", "log") and pins.noise == "auto" and (counted := log_of_counts(leader, pins)):
        requests.append(counted)
    if view is not leader.described_view or not noise.is_normal or noise.has_lags:
        return requests

    def request(shape: Shape, **parts: SampledCurve) -> ScoreRequest:
        regressors = dataclasses.replace(view.regressors, **parts)  # type: ignore[arg-type]
        return ScoreRequest(Gaussian, view.scale.view(observed, regressors), shape, pins, leader.density)

    if isinstance(leader.shape, Resized) and view.regressors.seasons:
        requests.append(request(Shape(), swing=growing_swings(view)))
    if not leader.is_adequate and len(view.values) >= contest.FEWEST_FOR_A_CURVE:
        curve = spread_curve(view, noise.bands(leader, leader.first_fit).level if leader.slopes else None)
        requests += [request(leader.shape, spread_curve=curve)] if curve else []
    return requests


def _challenged(observed: Observed, pins: Pins, may_join: bool) -> Ranking:
    # Lines that join take their seasons from lines that need not.
    accounts = yield from _contested(observed, pins._replace(shape="line") if pins.shape == "joined" else pins)
    if pins.joint or observed.is_blank or pins.scale == "ranks" or pins.noise in contest.PINNED_LAWS:
        return accounts[:1]
    if accounts[0].changes and pins.shape != "joined" and (requests := _extra_requests(accounts[0], pins)):
        accounts = averaging.ranked([*accounts, *(yield requests)])
    accounts = with_bends(accounts, pins) if may_join else accounts
    return averaging.with_rivals(accounts) if pins.noise == "auto" else accounts[:1]


def _log_evidence(accounts: list[Account]) -> float:
    """Return that of the best account, and of the values which it has set aside."""
    return accounts[0].log_evidence + sum(each.log_evidence for each in accounts[0].view.observed.aside)


def ranking(ways: list[Observed], pins: Pins, may_join: bool) -> Ranking:
    """Rank the accounts of whichever way to observe a channel has the most evidence."""
    rankings = []
    for observed in ways:
        rankings.append((yield from _challenged(observed, pins, may_join)))
    accounts = max(rankings, key=_log_evidence)
    proposers = without_recurring_dates, without_wild_counts, *[without_transitions] * (pins.shape != "joined")
    for propose in () if pins.joint else proposers:
        if proposed := propose(accounts[0]):
            accounts = max(accounts, (yield from _challenged(proposed, pins, may_join)), key=_log_evidence)
    return accounts


def with_effects(account: Account) -> Account:
    """Fit what special days and transitions add to the values. That shapes the bands and the forecast, and no more."""
    view, forward = account.view, account.described_view.scale.forward
    if not view.observed.aside or isinstance(view.scale, LogOfExcess):  # its regressors would be on two scales
        return account
    typical = account.noise.bands(account, account.first_fit).values[:, 0]
    swing = view.regressors.swing or SampledCurve(view.observed.frame.times, np.zeros(len(typical)))
    for rows, values, codes, _, _, shares in view.observed.aside:
        if codes is not None:
            loads, residuals = 1.0 * (codes > 0), forward(values) - forward(typical[rows])
            loads[rows] = 1 if shares is None else shares
            along = np.bincount(codes[rows], loads[rows] * residuals, codes.max() + 1)
            sizes = np.bincount(codes[rows], loads[rows] ** 2, codes.max() + 1)
            swing = swing._replace(heights=swing.heights + loads * (along / (sizes + 1e-12))[codes])
    regressors = dataclasses.replace(view.regressors, swing=swing)
    return dataclasses.replace(account, view=dataclasses.replace(view, regressors=regressors))
