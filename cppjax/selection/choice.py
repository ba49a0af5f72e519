"""The way into this package: from observed series to the accounts that the recursions are run on.

The evidence ranks the accounts of each channel (`contest.py`, and then `bends.py`). A series of one channel also has
its residuals checked (`adequacy.py`), and keeps the accounts that are near the best (`averaging.py`). A rule may put
another account first (`overrides.py`). Each channel of a multivariate series is modelled given those before it
(`coupling.py`).
"""

import dataclasses
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from cppjax.selection import averaging, contest
from cppjax.selection.account import Account, Pins, ScoreRequest
from cppjax.selection.averaging import Weighted
from cppjax.selection.bends import with_bends
from cppjax.selection.coupling import Coupling, coupling_of
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.observed import Observed
from cppjax.selection.overrides import with_override
from cppjax.selection.regressors.resets import with_resets
from cppjax.selection.regressors.shared import Regressors, Tabulated
from cppjax.selection.regressors.sizes import growing_swings, spread_curve
from cppjax.selection.scales import LogOfExcess, Scale
from cppjax.selection.scoring import run_together
from cppjax.selection.shapes import Resized, Shape
from cppjax.selection.special_days import without_recurring_dates
from cppjax.selection.transitions import without_transitions

ObservedChannels = list[list[Observed]]
"""For each channel of a series, the ways to observe it.

A period that the user gives may count rows or steps of time.
"""

Ranking = Generator[list[ScoreRequest], list[Account], list[Account]]
"""A search that returns accounts, the best first."""

ROUGH_WEIGHT = 0.75  # of an account that has no evidence by which to weigh it


class Selection(NamedTuple):
    """The accounts of one series, with an entry for each channel."""

    winners: tuple[Account, ...]
    accounts: tuple[Account, ...]  # the same, except where a rule has replaced one
    coupling: Coupling | None  # for several channels
    rivals: tuple[Weighted, ...] = ()  # for one channel, the other accounts in the average

    @property
    def searched(self) -> tuple[Account, ...]:
        """The accounts whose changes are reported."""
        return self.coupling.accounts if self.coupling else self.accounts


def _further_requests(leader: Account, pins: Pins) -> list[ScoreRequest]:
    """Request the parts that may explain the leader's changes away: resets, and a spread that follows a curve."""
    view, observed, requests = leader.described_view, leader.view.observed, []
    if not leader.changes or pins.noise in contest.PINNED_LAWS or pins.scale == "ranks":
        return []
    if (leader.slopes or leader.noise.carried) and pins.season == "auto" and pins.scale in ("auto", "linear"):
        forms = with_resets(Scale().view(observed, Regressors()), leader.changes) * (not observed.covariate_names)
        shapes = [(each, Shape()) for each in forms] + [(each, Resized()) for each in forms[1:3]]
        requests += [ScoreRequest(Gaussian, Scale().view(observed, each), shape, pins) for each, shape in shapes]
    if isinstance(leader.shape, Resized) and view is leader.view and view.regressors.seasons:
        grown = dataclasses.replace(view.regressors, swing=growing_swings(view))
        requests.append(ScoreRequest(Gaussian, view.scale.view(observed, grown), Shape(), pins, leader.density))
    may_vary = not leader.is_adequate and leader.noise.is_normal and not leader.noise.has_lags and view is leader.view
    level = leader.noise.bands(leader, leader.first_fit).level if may_vary and leader.slopes else None
    if may_vary and len(view.values) >= contest.FEWEST_FOR_A_CURVE and (curve := spread_curve(view, level)):
        curved = view.scale.view(observed, dataclasses.replace(view.regressors, spread_curve=curve))
        requests.append(ScoreRequest(Gaussian, curved, leader.shape, pins, leader.density))
    return requests


def _ranking(observed: Observed, pins: Pins, may_join: bool) -> Ranking:
    # Lines that join take their seasons from lines that need not.
    accounts = yield from contest.ranking(observed, pins._replace(shape="line") if pins.shape == "joined" else pins)
    if pins.joint or observed.is_blank:
        return accounts[:1]
    if pins.shape != "joined" and (requests := _further_requests(accounts[0], pins)):
        accounts = averaging.ranked([*accounts, *(yield requests)])
    accounts = with_bends(accounts, pins) if may_join else accounts
    return averaging.with_rivals(accounts) if pins.noise == "auto" else accounts[:1]


def _log_evidence(accounts: list[Account]) -> float:
    """Of the best account, with that of the values which it has set aside."""
    return accounts[0].log_evidence + sum(each.log_evidence for each in accounts[0].view.observed.aside)


def _of_channel(ways: list[Observed], pins: Pins, may_join: bool) -> Ranking:
    rankings = []
    for observed in ways:
        rankings.append((yield from _ranking(observed, pins, may_join)))
    accounts = max(rankings, key=_log_evidence)
    for propose in (without_recurring_dates, without_transitions) if not pins.joint else ():
        if pins.shape != "joined" and (observed_again := propose(accounts[0])):
            accounts = max(accounts, (yield from _ranking(observed_again, pins, may_join)), key=_log_evidence)
    return accounts


def _with_effects(account: Account) -> Account:
    """Fit what special days and transitions add to the values. That shapes the bands and the forecast, and no more."""
    view, observed = account.view, account.view.observed
    if not observed.aside or isinstance(view.scale, LogOfExcess):
        return account
    typical, forward = (
        account.noise.bands(account, account.first_fit).values[:, 0],
        account.described_view.scale.forward,
    )
    swing = view.regressors.swing or Tabulated(observed.frame.times, np.zeros(len(typical)))
    for rows, values, codes, _, _, shares in observed.aside:
        loads = 1.0 * (codes > 0)
        loads[rows] = 1 if shares is None else shares
        sums = (
            np.bincount(codes[rows], loads[rows] * each, codes.max() + 1)
            for each in (forward(values) - forward(typical[rows]), loads[rows])
        )
        swing = swing._replace(heights=swing.heights + loads * (next(sums) / (next(sums) + 1e-12))[codes])
    regressors = dataclasses.replace(view.regressors, swing=swing)
    return dataclasses.replace(account, view=dataclasses.replace(view, regressors=regressors))


def averages_of(series: list[ObservedChannels], pins: Pins, may_join: bool = True) -> list[list[list[Weighted]]]:
    """Return the accounts to average for each channel of each series, the heaviest first."""
    searches = [_of_channel(ways, pins._replace(joint=len(each) > 1), may_join) for each in series for ways in each]
    rankings = iter(run_together(searches))
    averages = [[averaging.weighted(next(rankings)) for _ in channels] for channels in series]
    return [[[Weighted(_with_effects(each), weight) for each, weight in one] for one in many] for many in averages]


def winners_of(channels: ObservedChannels, pins: Pins) -> list[Account]:
    """Return the heaviest account of each channel of one series."""
    return [accounts[0].account for accounts in averages_of([channels], pins)[0]]


def select(series: list[ObservedChannels], pins: Pins, may_join: bool = True) -> list[Selection]:
    """Choose the accounts of all these series together. A panel's sampler cannot take lines that join."""
    averages = averages_of(series, pins, may_join)
    searches = [with_override(one[0].account, pins._replace(joint=len(each) > 1)) for each in averages for one in each]
    overridden = iter(run_together(searches))

    def selection(average: list[list[Weighted]]) -> Selection:
        winners, accounts = tuple(one[0].account for one in average), tuple(next(overridden) for _ in average)
        if len(average) > 1:
            return Selection(winners, accounts, coupling_of(winners, accounts, pins))
        if accounts[0] is winners[0]:
            return Selection(winners, accounts, None, tuple(average[0][1:]))
        return Selection(
            winners, accounts, None, (Weighted(winners[0], (1 - ROUGH_WEIGHT) * accounts[0].noise.is_rough),)
        )

    return [*map(selection, averages)]
