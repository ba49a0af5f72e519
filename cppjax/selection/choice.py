"""The way into this package: from observed series to the accounts that the recursions are run on.

The evidence ranks the accounts of each channel (`ranking.py`), and those near the best are weighed (`averaging.py`). A
rule may put another account first (`overrides.py`). Each channel of a multivariate series is then modelled given those
before it (`coupling.py`).
"""

from typing import NamedTuple

from cppjax.selection import averaging
from cppjax.selection.account import Account, Pins
from cppjax.selection.averaging import WeightedAccount
from cppjax.selection.coupling import Coupling, coupling_of
from cppjax.selection.observed import Observed
from cppjax.selection.overrides import with_override
from cppjax.selection.ranking import ranking, with_effects
from cppjax.selection.scoring import run_together

ObservedChannels = list[list[Observed]]
"""For each channel of a series, the ways to observe it.

A period that the user gives may count rows or steps of time.
"""

ROUGH_WEIGHT = 0.75  # of an account that has no evidence by which to weigh it


Average = list[WeightedAccount]
"""The accounts of one channel, the heaviest first."""


class Selection(NamedTuple):
    """The accounts of one series, with an entry for each channel."""

    winners: tuple[Account, ...]
    accounts: tuple[Account, ...]  # the same, except where a rule has replaced one
    coupling: Coupling | None  # for several channels
    rivals: tuple[WeightedAccount, ...] = ()  # for one channel, the other accounts in the average

    @property
    def searched(self) -> tuple[Account, ...]:
        """The accounts whose changes are reported."""
        return self.coupling.accounts if self.coupling else self.accounts


def averages_of(series: list[ObservedChannels], pins: Pins, may_join: bool = True) -> list[list[Average]]:
    """Return the accounts to average for each channel of each series."""
    searches = [ranking(ways, pins._replace(joint=len(each) > 1), may_join) for each in series for ways in each]
    rankings = iter(run_together(searches))
    averages = [[averaging.weighted(next(rankings)) for _ in channels] for channels in series]
    return [
        [[WeightedAccount(with_effects(each), weight) for each, weight in one] for one in many] for many in averages
    ]


def winners_of(channels: ObservedChannels, pins: Pins) -> list[Account]:
    """Return the heaviest account of each channel of one series."""
    return [accounts[0].account for accounts in averages_of([channels], pins)[0]]


def select(series: list[ObservedChannels], pins: Pins, may_join: bool = True) -> list[Selection]:
    """Choose the accounts of all these series together. A panel's sampler cannot take lines that join."""
    averages = averages_of(series, pins, may_join)
    searches = [with_override(one[0].account, pins._replace(joint=len(each) > 1)) for each in averages for one in each]
    overridden = iter(run_together(searches))

    def selection(average: list[Average]) -> Selection:
        winners, accounts = tuple(one[0].account for one in average), tuple(next(overridden) for _ in average)
        if len(average) > 1:
            return Selection(winners, accounts, coupling_of(winners, accounts, pins))
        if accounts[0] is winners[0]:
            return Selection(winners, accounts, None, tuple(average[0][1:]))
        weight = 1 - ROUGH_WEIGHT if accounts[0].noise.is_rough else 0.0
        return Selection(winners, accounts, None, (WeightedAccount(winners[0], weight),))

    return [*map(selection, averages)]
