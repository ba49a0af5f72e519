"""Weighs the accounts that are near the best, for Bayesian model averaging.

Only those within Occam's window count (Madigan and Raftery, 1994). Accounts that find the same changes have nearly the
same posterior, so the best of them stands for all, with their summed weight. That leaves few to run the recursions on.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cppjax.selection.account import Account
from cppjax.selection.adequacy import with_richer_noise

MOST_CHECKED, MOST_AVERAGED = 3, 3
CHECKED_WITHIN = 20.0  # log evidence, beyond what the richer noise has gained the best account
LEAST_WEIGHT = 0.02


class Weighted(NamedTuple):
    account: Account
    weight: float


def ranked(accounts: Iterable[Account]) -> list[Account]:
    return sorted(accounts, key=lambda account: -account.log_evidence)


def _groups(accounts: list[Account]) -> list[list[Account]]:
    """Gather ranked accounts by their changes."""
    groups: list[list[Account]] = []
    for account in accounts:
        if group := next((group for group in groups if group[0].agrees_with(account)), None):
            group.append(account)
        else:
            groups.append([account])
    return groups


def with_rivals(scored: list[Account]) -> list[Account]:
    """Rank the distinct accounts that a search has scored, with the richer noise tried on the best few."""
    accounts = ranked(scored)
    if not accounts[0].changes:
        return accounts[:1]
    first = with_richer_noise(accounts[0])
    if first is None and accounts[0].noise.is_white:
        return accounts[:1]
    # An account may have been scored several times, as its regressors were fitted again.
    accounts = list({(each.words, bool(each.changes)): each for each in accounts[::-1]}.values())
    reach = CHECKED_WITHIN + max(first.log_evidence - scored[0].log_evidence, 0) if first else CHECKED_WITHIN
    near = [each for each in ranked(accounts) if each.log_evidence > scored[0].log_evidence - reach]
    others = [with_richer_noise(group[0]) for group in _groups(near)[1:MOST_CHECKED]]
    return ranked(filter(None, [*near, first, *others]))


def weighted(accounts: list[Account]) -> list[Weighted]:
    """Return the accounts to average, the heaviest first, from ranked ones."""
    if len(accounts) == 1:
        return [Weighted(accounts[0], 1.0)]
    groups = _groups(accounts)
    weights = np.array([sum(np.exp(each.log_evidence - accounts[0].log_evidence) for each in one) for one in groups])
    kept = [k for k in np.argsort(-weights)[:MOST_AVERAGED] if weights[k] > LEAST_WEIGHT * weights.max()]
    return [Weighted(groups[k][0], float(weights[k] / weights[kept].sum())) for k in kept]
