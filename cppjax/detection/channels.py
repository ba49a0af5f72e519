"""The changes of a series of several channels: which of them stand, and which channels each one moved.

The search sees each channel given the earlier ones. So a step in one channel also shows in those that follow it, and
a step that all share shows only in the first. This works back to the channels as they are.
"""

import collections
from typing import NamedTuple

import numpy as np

from cppjax.detection import headline
from cppjax.detection.contrasts import PLAIN, Description, among, descriptions_at, fit_at
from cppjax.selection.account import Account
from cppjax.selection.coupling import Coupling

SURE = 0.9  # the probability from which a channel is named, unless it is the likeliest
BEYOND_CHANCE = 2.0  # standard errors, beyond the largest that so many channels would show by chance
TIED = 6.0  # in squared standard errors; a channel that explains a shift this nearly as well cannot be ruled out
MOST_ACCOUNTS = 3  # in words


class ChannelChange(NamedTuple):
    """One change."""

    at: int
    description: Description  # its channels are positions
    is_headline: bool


def _descriptions(accounts: tuple[Account, ...], indices: list[int]) -> list[tuple[Description, ...]]:
    """`[change][channel]`"""
    return list(
        zip(*(descriptions_at(account, fit_at(account, indices), indices) for account in accounts), strict=True)
    )


def _standing(coupling: Coupling, indices: list[int], is_moved: np.ndarray) -> np.ndarray:
    """`(change, channel)` Whether the change is in that channel's own headline, and in the whole series'."""
    stands = np.zeros_like(is_moved)
    for channel in np.flatnonzero(is_moved.any(0)):
        account, moves = coupling.accounts[channel], np.compress(is_moved[:, channel], indices).tolist()
        stands[:, channel] = np.isin(indices, among(moves, account, headline.headline(account, fit_at(account, moves))))
    moves = {index: np.flatnonzero(row).tolist() for index, row in zip(indices, stands, strict=True) if row.any()}
    stands[np.isin(indices, list(headline.faint_in_all(coupling.accounts, moves)))] = False
    return stands


def _effects(coupling: Coupling) -> np.ndarray:
    """`(channel given the earlier, channel)` What a step in the second does to the first, over the first's noise."""
    noises = np.array([account.first_fit.pieces.residuals.std() for account in coupling.accounts]) * coupling.units
    return (np.eye(len(noises)) - coupling.weights) / (noises[:, None] + 1e-12)


def _explaining(effects: np.ndarray, given: tuple[Description, ...], known: list[int], clear: float) -> list[int]:
    """The channels whose steps, with those of `known`, account for what the search saw. They join one at a time."""
    signs = [
        (description.kind in ("level", "slope")) * (1 if description.direction == "up" else -1) for description in given
    ]
    scores, picked, named = signs * np.array([description.strength for description in given]), list(known), []
    effects = effects / np.linalg.norm(effects, axis=0)
    while len(picked) < len(given):
        basis = np.linalg.qr(effects[:, picked])[0]
        others = effects - basis @ (basis.T @ effects)
        gains = (scores @ others) ** 2 / ((others**2).sum(0) + 1e-12)
        if gains.max() < clear**2:
            break
        picked.append(int(gains.argmax()))
        named += [k for k in np.argsort(-gains).tolist() if gains[k] > max(gains.max() - TIED, clear**2)]
    return named


def _correlation_rose(coupling: Coupling, channel: int, bounds: list[int]) -> bool:
    low, index, high = bounds
    pair = coupling.noises[[channel, coupling.partners[channel]]]
    before, after = (
        part.prod(0).sum() / (np.sqrt((part**2).sum(1).prod()) + 1e-300)
        for part in (pair[:, low:index], pair[:, index:high])
    )
    return bool(after > before)


def _description(
    coupling: Coupling,
    effects: np.ndarray,
    alone: tuple[Description, ...],
    given: tuple[Description, ...],
    movers: list[int],
    bounds: list[int],
) -> Description:
    """Of one change, from each channel's nature there: by itself, and given the earlier ones."""
    clear, is_coupled = np.sqrt(2 * np.log(len(alone))) + BEYOND_CHANCE, coupling.partners >= 0
    is_involved = is_coupled | coupling.weights.any(0)
    named = [
        k for k, description in enumerate(alone) if (description.strength > clear if is_involved[k] else k in movers)
    ]
    named.sort(key=lambda k: -alone[k].strength)
    lead = max(movers, key=lambda k: given[k].strength)
    if named and (alone[named[0]].strength > clear or not is_involved[lead]):
        description = alone[named[0]]
    elif is_coupled[lead] and given[lead].kind in ("effect", "spread"):
        direction = "up" if _correlation_rose(coupling, lead, bounds) else "down"
        turned = [k for k in movers if is_coupled[k] and given[k].kind in ("effect", "spread")]
        channels = dict.fromkeys([lead, *turned, *coupling.partners[turned].tolist()])
        return given[lead]._replace(kind="correlation", direction=direction, channels=tuple(channels))
    else:
        description = given[lead]
    if is_involved[movers].any():
        named += _explaining(effects, given, named, clear)
    if description is given[lead] and lead in named:  # the first channel is the one that the nature describes
        named = [lead, *named]
    elif description is given[lead] and named and effects[lead, named[0]] < 0:
        description = description._replace(direction="up" if description.direction == "down" else "down")
    return description._replace(channels=tuple(dict.fromkeys(named or [lead])))


def named_changes(
    accounts: tuple[Account, ...], coupling: Coupling, indices: list[int], moved: np.ndarray | None, may_rank: bool
) -> list[ChannelChange]:
    """`moved` is `(change, channel)` the probability that the search gave each move, if it gave any."""
    if not indices:
        return []
    alone, given = _descriptions(accounts, indices), _descriptions(coupling.accounts, indices)
    strengths = np.array([[description.strength for description in descriptions] for descriptions in given])
    is_moved = strengths > PLAIN if moved is None else moved > SURE
    is_moved[np.arange(len(indices)), (strengths if moved is None else moved).argmax(1)] = True
    stands = _standing(coupling, indices, is_moved) if may_rank else is_moved
    bounds, effects, changes = [0, *indices, coupling.noises.shape[1]], _effects(coupling), []
    for k, index in enumerate(indices):
        movers = np.flatnonzero(stands[k] if stands[k].any() else is_moved[k]).tolist()
        changes.append(
            ChannelChange(
                index,
                _description(coupling, effects, alone[k], given[k], movers, bounds[k : k + 3]),
                bool(stands[k].any()),
            )
        )
    return changes


def in_words(accounts: tuple[Account, ...], coupling: Coupling) -> str:
    counts = collections.Counter(account.words for account in accounts)
    kinds = [f"{words} ({count})" if len(counts) > 1 else words for words, count in counts.most_common(MOST_ACCOUNTS)]
    rest = [f"and {len(counts) - MOST_ACCOUNTS} more"] * (len(counts) > MOST_ACCOUNTS)
    return "; ".join([f"{len(accounts)} channels, {coupling.words}", *kinds, *rest])
