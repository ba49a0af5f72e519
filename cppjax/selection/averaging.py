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


class WeightedAccount(NamedTuple):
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


def with_rivals(accounts: list[Account]) -> list[Account]:
    """Keep the distinct ones of some ranked accounts that are near the best, and try the richer noise on a few."""
    best = accounts[0]
    if not best.changes:
        return [best]
    richer = with_richer_noise(best)
    # What that noise gains the best account, it may gain another too.
    reach = CHECKED_WITHIN + max(richer.log_evidence - best.log_evidence, 0) if richer else -np.log(LEAST_WEIGHT)
    near = [each for each in accounts if each.log_evidence > best.log_evidence - reach]
    if len(near) > 1:  # an account may have been scored several times, as its regressors were fitted again
        near = ranked({(each.words, bool(each.changes)): each for each in near[::-1]}.values())
    others = [with_richer_noise(group[0]) for group in _groups(near)[1:MOST_CHECKED]] if richer else []
    return ranked(filter(None, [*near, richer, *others]))


def weighted(accounts: list[Account]) -> list[WeightedAccount]:
    """Return the accounts to average, the heaviest first, from ranked ones."""
    if len(accounts) == 1:
        return [WeightedAccount(accounts[0], 1.0)]
    groups = _groups(accounts)
    weights = np.array([sum(np.exp(each.log_evidence - accounts[0].log_evidence) for each in one) for one in groups])
    kept = [k for k in np.argsort(-weights)[:MOST_AVERAGED] if weights[k] > LEAST_WEIGHT * weights.max()]
    return [WeightedAccount(groups[k][0], float(weights[k] / weights[kept].sum())) for k in kept]
