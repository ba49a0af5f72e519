"""The way into this package: from observed series to the accounts that the recursions are run on.

The evidence picks a winner for each channel (`contest.py`, and then `bends.py`), a rule may put another account in
its place (`overrides.py`), and each channel of a multivariate series is then modelled given those before it
(`coupling.py`).
"""

from typing import NamedTuple

from cppjax.runtime import threads
from cppjax.selection import contest
from cppjax.selection.account import Account, Pins
from cppjax.selection.bends import with_bends
from cppjax.selection.coupling import Coupling, coupling_of
from cppjax.selection.observed import Observed
from cppjax.selection.overrides import with_override
from cppjax.selection.scoring import run_together

ObservedChannels = list[list[Observed]]
"""For each channel of a series, the ways to observe it.

A period that the user gives may count rows or steps of time.
"""


class Selection(NamedTuple):
    """The accounts of one series, with an entry for each channel."""

    winners: tuple[Account, ...]
    accounts: tuple[Account, ...]  # the same, except where a rule has replaced one
    coupling: Coupling | None  # for several channels

    @property
    def searched(self) -> tuple[Account, ...]:
        """The accounts whose posterior is reported."""
        return self.coupling.accounts if self.coupling else self.accounts

    @property
    def passes_over_changes(self) -> bool:
        """Whether a winner has changes that the account in its place lacks."""
        return any(other.passes_over(one.changes) for one, other in zip(self.winners, self.accounts, strict=True))


def winners_of(series: list[ObservedChannels], pins: Pins, may_join: bool = True) -> list[tuple[Account, ...]]:
    """Return the account with the greatest evidence for each channel of each series."""
    # Lines that join take their seasons from lines that need not.
    apart = pins._replace(shape="line") if pins.shape == "joined" else pins
    searches = [
        contest.search_for(observed, apart._replace(joint=len(channels) > 1))
        for channels in series
        for ways in channels
        for observed in ways
    ]
    accounts = iter(run_together(searches))
    winners = [tuple(contest.best([next(accounts) for _ in ways]) for ways in channels) for channels in series]
    with threads.in_python:
        return [(with_bends(each[0], pins),) if may_join and len(each) == 1 else each for each in winners]


def select(series: list[ObservedChannels], pins: Pins, may_join: bool = True) -> list[Selection]:
    """Choose the accounts of all these series together. A panel's sampler cannot take lines that join."""
    winners = winners_of(series, pins, may_join)
    searches = [with_override(account, pins._replace(joint=len(each) > 1)) for each in winners for account in each]
    overridden = iter(run_together(searches))

    def selection(best: tuple[Account, ...]) -> Selection:
        accounts = tuple(next(overridden) for _ in best)
        return Selection(best, accounts, coupling_of(best, accounts, pins) if len(best) > 1 else None)

    return [selection(best) for best in winners]
