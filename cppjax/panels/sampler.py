"""A collapsed Gibbs sampler of a panel's events, among some candidate places.

Each series' own changes are summed out. A step removes one event, or none, and then draws the place and the share of
one more from their full conditional, in which "no event" is an option. That covers births, deaths and moves. The
conditionals are also averaged, which estimates each place's probability with less noise than counting does
(Rao-Blackwellisation).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cppjax.models.event_prior import EventPrior
from cppjax.panels.links import Links, Members, lifts_of, log_gains, messages, messages_at_events
from cppjax.runtime import resources, threads

LEFT_WHOLE = 0.25  # the share of steps that take no event out, and so can only add one
REMEMBERED_CELLS = 2**23  # of conditionals; states recur, most of all in large panels


class EventState(NamedTuple):
    """One state of a chain.

    `level` indexes the prior's backgrounds. Each event is an index, and which of the prior's shares it has.
    """

    level: int
    events: tuple[tuple[int, int], ...] = ()

    def without(self, which: int) -> "EventState":
        return EventState(self.level, self.events[:which] + self.events[which + 1 :])

    @property
    def indices(self) -> list[int]:
        return [index for index, _ in self.events]

    @property
    def ranks(self) -> list[int]:
        return [rank for _, rank in self.events]


class Chain(NamedTuple):
    """The draws of one chain, with a row for each."""

    states: list[EventState]
    event: np.ndarray  # the probability of an event at each candidate, given the rest
    levels: np.ndarray  # the same for each background that is in play
    log_joint: np.ndarray

    def then(self, more: "Chain") -> "Chain":
        return Chain(self.states + more.states, *map(np.concatenate, zip(self[1:], more[1:], strict=True)))


def log_odds_of_more(prior: EventPrior, state: EventState, gains: np.ndarray) -> np.ndarray:
    """Return the log odds of one more event against the state as it is, along (share, column)."""
    return gains + prior.log_shares[state.level][:, None] + prior.log_odds(len(state.events))


class EventSampler:
    """The sampler for events at `places`, under the backgrounds `levels`.

    Making one takes a pass over the data for each level that an `earlier` sampler does not have at the same places.
    """

    def __init__(
        self,
        members: Members,
        prior: EventPrior,
        places: np.ndarray,
        levels: Sequence[int],
        earlier: "EventSampler | None" = None,
    ) -> None:
        self.prior, self.places, self.levels = prior, places, list(levels)
        self.backgrounds, self.log_shares = prior.backgrounds[self.levels], prior.log_shares[self.levels]
        shape, what = (len(places) + 1, len(places) + 1, len(levels), members.size), "The table of this panel's events"
        resources.refuse_above(4 * math.prod(shape), resources.host_budget(), what, "Use fewer or shorter series.")
        self.table, self.log_evidences = np.empty(shape, np.float32), np.zeros(len(levels))
        for k, level in enumerate(levels):
            if earlier and level in earlier.levels and np.array_equal(places, earlier.places):
                self.table[:, :, k] = earlier.table_at(level)
                self.log_evidences[k] = earlier.log_evidences[earlier.levels.index(level)]
            else:
                self.log_evidences[k] = members.fill(self.table[:, :, k], places, self.backgrounds[k])
        remembered = functools.lru_cache(REMEMBERED_CELLS // (len(prior.shares) * len(places)))
        self._conditional, self.log_joints = remembered(self._one_more), remembered(self._at_each_level)

    @property
    def work(self) -> int:
        """The gains of a series, at a share and a place, that its steps have added up so far."""
        return self._conditional.cache_info().misses * len(self.prior.shares) * self.table[0, :, 0].size

    def points(self, state: EventState) -> list[int]:
        return np.searchsorted(self.places, state.indices).tolist()

    def table_at(self, level: int) -> np.ndarray:
        return self.table[:, :, self.levels.index(level)]

    def _one_more(self, base: EventState) -> tuple[np.ndarray, np.ndarray]:
        """Return the full conditional of one more event, and each place's probability under it.

        The first is cumulative, over each share and place and then "no event". Each state is weighted by the chance
        that a step would have made `base` of it, which keeps the chain exact.
        """
        prior, points, count = self.prior, self.points(base), len(base.events)
        background = prior.backgrounds[base.level]
        lifts = lifts_of(prior.shares[base.ranks], background)
        change = messages(Links.among_points(self.table_at(base.level)), points, lifts).change[:-1]
        log_odds = log_odds_of_more(prior, base, log_gains(change, prior.shares, background))
        log_odds[:, points] = -np.inf
        log_weights = np.append(log_odds + np.log((1 - LEFT_WHOLE) / (count + 1)), np.log(LEFT_WHOLE) if count else 0)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        event = weights[:-1].reshape(log_odds.shape).sum(0)
        event[points] = 1
        return weights.cumsum(), event

    def _at_each_level(self, events: tuple[tuple[int, int], ...]) -> np.ndarray:
        """The log joint density of the data and these events, at each background."""
        state = EventState(0, events)
        shares = self.prior.shares[state.ranks]
        lifts = lifts_of(shares[:, None, None], self.backgrounds[:, None])
        scales = messages_at_events(self.table, self.points(state), lifts).scales
        log_prior = self.log_shares[:, state.ranks].sum(1) + self.prior.log_odds(np.arange(len(events))).sum()
        return self.log_evidences + np.log(scales * (1 - shares[:, None, None])).sum((0, 2)) + log_prior

    def _step(self, state: EventState, rng: np.random.Generator) -> tuple[EventState, np.ndarray]:
        """Take an event out, or none; and then put one in anywhere, or none."""
        is_whole = not state.events or rng.random() < LEFT_WHOLE
        base = state if is_whole else state.without(int(rng.random() * len(state.events)))
        cumulative, event = self._conditional(base)
        rank, point = divmod(int(cumulative.searchsorted(rng.random() * cumulative[-1], "right")), len(self.places))
        if rank == len(self.prior.shares):
            return base, event
        return EventState(base.level, tuple(sorted([*base.events, (int(self.places[point]), rank)]))), event

    def log_mass(self, state: EventState) -> float:
        """Roughly, the log posterior of the state's whole mode, in which events could have other places and shares."""
        log_mass = float(self.log_joints(state.events).max())
        for which, (point, rank) in enumerate(zip(self.points(state), state.ranks, strict=True)):
            weights = np.diff(self._conditional(state.without(which))[0], prepend=0)
            log_mass -= np.log(max(weights[rank * len(self.places) + point], 1 / len(weights)))
        return log_mass

    def admitted(self, state: EventState) -> EventState:
        """The nearest state that this sampler can be in."""
        level = int(np.clip(state.level, self.levels[0], self.levels[-1]))
        least = int(np.isfinite(self.prior.log_shares[level]).argmax())
        return EventState(
            level, tuple((index, max(rank, least)) for index, rank in state.events if index in self.places)
        )

    def run(self, state: EventState, draws: int, steps: int, rng: np.random.Generator) -> Chain:
        """Run a chain. Each draw takes `steps` steps, and then a new background."""
        chain = Chain([], np.zeros((draws, len(self.places))), np.zeros((draws, len(self.levels))), np.zeros(draws))
        for draw in range(draws):
            threads.stop_if_asked()
            for _ in range(steps):
                state, event = self._step(state, rng)
                chain.event[draw] += event / steps
            log_joints = self.log_joints(state.events)
            weights = np.exp(log_joints - log_joints.max())
            picked = int(weights.cumsum().searchsorted(rng.random() * weights.sum(), "right"))
            state = EventState(self.levels[picked], state.events)
            chain.states.append(state)
            chain.levels[draw], chain.log_joint[draw] = weights / weights.sum(), log_joints[picked]
        return chain
