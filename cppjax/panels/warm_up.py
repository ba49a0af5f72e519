"""Warms up the chains, and meanwhile chooses the places and the backgrounds that the sampler needs.

A sampler over every index would need a table of n x n numbers for each series. So it runs among a few candidates, and
its states are then scanned against every index. Whatever they would rather move to joins the candidates, and that is
repeated until little probability is left outside them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cppjax.models.event_prior import EventPrior
from cppjax.panels.links import WIDTHS, Members, lifts_of, log_gains, messages
from cppjax.panels.sampler import Chain, EventSampler, EventState, log_odds_of_more
from cppjax.runtime.progress import progress_bar

CHAINS = 4
WARM_UP, FEWEST_DRAWS = 150, 5  # steps of each chain in a round, and draws where there are many events
MOST_ROUNDS, MOST_MOVES = 8, 5  # the second is of the background, within a round
HIGH_BACKGROUND = (
    1 / 30
)  # a background at which both ends of a brief event show, though neither would without the other
WORTH_A_PLACE = 5e-4  # the probability of an event there
MOST_MISSED, TOO_MUCH_MISSED = 0.01, 0.05  # of an event's probability, or of the background's
FEW_MOVES = 10
NEARBY = 5  # places either side of a peak, which are taken to be its shoulders
RESTART_GAP = 10.0  # log probability below the best chain, from which a chain starts again where that one is
VARIANCE_INFLATION, PLAUSIBLE = (
    2.0,
    6.0,
)  # a factor on the variance of the background's rough posterior, and a drop in its log
LEAST_POWER, MOST_POWER = 0.05, 0.95


class Scan(NamedTuple):
    """What some states say about every index."""

    births: np.ndarray  # (n,) the log odds of one more event there
    moves: np.ndarray  # (event, n) where each event would be, given the others
    background: float  # at which it was made
    rate: float  # of the series' own changes, in the posterior

    @property
    def new(self) -> np.ndarray:
        """The probability of one more event at each index. Places near each other are rivals for it."""
        nearby = sliding_window_view(np.pad(self.births, NEARBY, constant_values=-np.inf), 2 * NEARBY + 1).max(1)
        return np.exp(self.births - np.logaddexp(0, nearby))

    def missed(self, places: np.ndarray) -> float:
        """The most of any one event's probability that is at other places than these."""
        is_left_out, new = ~np.isin(np.arange(len(self.births)), places), self.new
        moved = np.maximum(self.moves - new, 0) @ is_left_out
        # What is spread thinly over the whole series is no one event's, and is added in afterwards.
        above = np.maximum(new - np.median(new), 0) * is_left_out
        return float(min(max(moved.max(initial=0), np.convolve(above, np.ones(2 * NEARBY + 1)).max()), 1))


class RateCurve(NamedTuple):
    """How the posterior rate of the series' own changes follows the background: as a power of it, through one scan.

    The power is near 0 if those changes are plain to see, and near 1 if the data say little about them.
    """

    scan: Scan
    power: float

    @classmethod
    def through(cls, earlier: Scan, scan: Scan) -> "RateCurve":
        power = np.log(scan.rate / earlier.rate) / np.log(scan.background / earlier.background)
        return cls(scan, float(np.clip(power, LEAST_POWER, MOST_POWER)))

    def log_levels(self, prior: EventPrior, series: int) -> np.ndarray:
        """A rough log posterior of each background. Its slope in log f is the changes beyond the prior's."""
        rates = self.scan.rate * (prior.backgrounds / self.scan.background) ** self.power
        log_levels = series * prior.places * (rates / self.power - prior.backgrounds) / VARIANCE_INFLATION
        return log_levels - log_levels.max()


class WarmUp(NamedTuple):
    sampler: EventSampler
    states: list[EventState]  # of each chain
    elsewhere: np.ndarray  # (n,) the probability of an event at each index that is no candidate
    missed: float


def _scan(members: Members, prior: EventPrior, states: Sequence[EventState], background: float) -> Scan:
    bases = [[state, *map(state.without, range(len(state.events)))] for state in states]
    places = np.unique([index for state in states for index in state.indices]).astype(int)
    gains, own_changes = {base: np.zeros((len(prior.shares), members.n)) for each in bases for base in each}, 0.0
    for _, links in members.links(places, background):
        for base, gain in gains.items():
            points = np.searchsorted(places, base.indices).tolist()
            weighed = messages(links, points, lifts_of(prior.shares[base.ranks], background))
            change = weighed.change[:-1]
            gain += log_gains(change, prior.shares, background)
            if base in states:
                change[base.indices] /= weighed.scales
                own_changes += change[1:].sum() / len(states)

    def log_odds(base: EventState) -> np.ndarray:
        each = np.logaddexp.reduce(log_odds_of_more(prior, base, gains[base]))
        each[base.indices] = each[~members.is_open] = -np.inf
        return each

    moves = np.reshape([log_odds(base) for each in bases for base in each[1:]], (-1, members.n))
    moves = np.exp(moves - np.logaddexp(0, np.logaddexp.reduce(moves, 1, keepdims=True)))
    births = np.logaddexp.reduce([log_odds(state) for state in states]) - np.log(len(states))
    return Scan(births, moves, background, max(own_changes, 1e-30) / (members.size * prior.places))


def _at_best_level(members: Members, prior: EventPrior, states: Sequence[EventState], power: float) -> RateCurve:
    """Move the background by the secant method until it stays, and return the rate's curve there."""
    level, curve = states[0].level, None
    for _ in range(MOST_MOVES):
        moved = list(dict.fromkeys(EventState(level, state.events) for state in states))
        scan = _scan(members, prior, moved, prior.backgrounds[level])
        curve = RateCurve.through(curve.scan, scan) if curve else RateCurve(scan, power)
        log_levels = curve.log_levels(prior, members.size)
        if log_levels[level] > -PLAUSIBLE:
            break
        level = int(log_levels.argmax())
    assert curve is not None
    return curve


def _likeliest(wanted: np.ndarray, is_open: np.ndarray, most: int) -> np.ndarray:
    places = np.flatnonzero(is_open)
    count = np.clip(np.sum(wanted[places] > WORTH_A_PLACE), WIDTHS[0] - 1, min(most, WIDTHS[-1] - 1))
    return np.sort(places[np.argsort(-wanted[places], kind="stable")[:count]])


def steps_for(states: Sequence[EventState]) -> int:
    """Return the steps in a draw: enough that each event is likely to be drawn anew."""
    return 2 + max(len(state.events) for state in states)


def _warmed(sampler: EventSampler, states: list[EventState], rng: np.random.Generator) -> list[Chain]:
    def run(states: list[EventState], share: float) -> list[Chain]:
        steps = steps_for(states)
        return [
            sampler.run(state, math.ceil(share * max(WARM_UP / steps, FEWEST_DRAWS)), steps, rng) for state in states
        ]

    states = [chain.states[-1] for chain in run([*map(sampler.admitted, states)], 0.5)]
    masses = np.array([*map(sampler.log_mass, states)])
    return run([states[k] for k in np.where(masses < masses.max() - RESTART_GAP, masses.argmax(), range(CHAINS))], 1)


def _next_levels(sampler: EventSampler, chains: list[Chain], log_levels: np.ndarray) -> tuple[range, bool]:
    """Return the backgrounds for the next round, and whether this round's were enough."""
    mass, (low, high) = np.mean([chain.levels for chain in chains], (0, 1)), np.array(sampler.levels)[[0, -1]]
    wanted = np.flatnonzero(log_levels > -PLAUSIBLE).tolist()
    if not (min(wanted) < low and mass[0] > MOST_MISSED) and not (max(wanted) > high and mass[-1] > MOST_MISSED):
        return range(low, high + 1), True
    if min(wanted) <= high and low <= max(wanted):
        wanted += np.compress(mass > MOST_MISSED / 10, sampler.levels).tolist()
    return range(min(wanted), max(wanted) + 1), False


def _next_places(sampler: EventSampler, chains: list[Chain], scan: Scan, is_open: np.ndarray) -> np.ndarray:
    wanted = scan.new + scan.moves.max(0, initial=0)
    wanted[sampler.places] += np.mean([chain.event for chain in chains], (0, 1))
    wanted[[index for chain in chains for index in chain.states[-1].indices]] += 1
    return _likeliest(wanted, is_open, 2 * len(sampler.places) + 1)


def warm_up(members: Members, prior: EventPrior, hints: Sequence[int], rng: np.random.Generator) -> WarmUp:
    """Warm up four chains, round after round, until the sampler has the places and backgrounds that they need.

    Half of them start with no event, and half with one at each hint and each place that stands out.
    """
    with progress_bar("Looking for events", 0.2) as report:
        scans = [
            _scan(members, prior, [EventState(0)], background)
            for background in (HIGH_BACKGROUND, min(0.1 / members.n, HIGH_BACKGROUND / 4))
        ]
        curve, wanted = RateCurve.through(*scans), np.maximum(*(scan.new for scan in scans))
        level = int(curve.log_levels(prior, members.size).argmax())
        wanted[list(hints)] = 1
        peaks = np.flatnonzero(wanted > 0.5)
        places = _likeliest(wanted, members.is_open, max(WIDTHS[0] - 1, 2 * len(peaks)))
        levels = range(level, level + 1)
        crowded = EventState(level, tuple((int(index), len(prior.shares) // 2) for index in peaks))
        states = [EventState(level), crowded] * (CHAINS // 2)
        earlier: EventSampler | None = None
        for done in range(MOST_ROUNDS):
            report(1 - 0.7 ** (done + 1))
            sampler = EventSampler(members, prior, places, levels, earlier)
            chains = _warmed(sampler, states, rng)
            states, earlier = [chain.states[-1] for chain in chains], sampler
            scan, _ = curve = _at_best_level(members, prior, states[:2], curve.power)
            levels, has_levels = _next_levels(sampler, chains, curve.log_levels(prior, members.size))
            # The more events there are, the more the worst of them misses by chance alone.
            if scan.missed(places) > min(MOST_MISSED * max(len(scan.moves) / FEW_MOVES, 1), TOO_MUCH_MISSED):
                places = _next_places(sampler, chains, scan, members.is_open)
            if has_levels and np.array_equal(places, sampler.places):
                break
    elsewhere = scan.new
    elsewhere[sampler.places] = 0
    return WarmUp(sampler, states, elsewhere, scan.missed(sampler.places) if has_levels else 1.0)
