"""Each series' changes, given the draws of a panel's events. They are summed out exactly in every draw."""

import collections

import numpy as np

from cppjax.panels.links import Members, flow_at_events, lifts_of
from cppjax.panels.sampler import Sampler, State


def _shares_of(states: list[State]) -> dict[State, float]:
    return {state: count / len(states) for state, count in collections.Counter(states).items()}


def _acting(sampler: Sampler, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`(event, series)` The flow before and after each event, its scale, and its lift over that."""
    lifts = lifts_of(sampler.prior.shares[state.ranks], sampler.prior.backgrounds[state.level])
    before, after, scales = flow_at_events(sampler.table_at(state.level), sampler.points(state), lifts)
    return before[:-1], after[:-1], scales, lifts[:, None] / scales


def moved_by(sampler: Sampler, states: list[State]) -> np.ndarray:
    """`(candidate, series)` The probability that an event there moved that series."""
    moved = np.zeros((len(sampler.places), sampler.table.shape[-1]))
    for state, weight in _shares_of(states).items():
        before, after, _, lifts = _acting(sampler, state)
        moved[sampler.points(state)] += weight * lifts * before * after
    return np.minimum(moved, 1)


def _pairs(sampler: Sampler, weights: dict[State, float], places: np.ndarray) -> np.ndarray:
    """`(series, a, b)` The weight of all that lies outside a and b, if those two events act and none between them does.

    Both count `places`, but the first a is the series' start, and the last b is its end.
    """
    size, ones = len(places) + 1, np.ones((1, sampler.table.shape[-1]))
    pairs = np.zeros((size, size, ones.size))
    for state, weight in weights.items():
        (before, after, scales, lifts), points = _acting(sampler, state), np.searchsorted(places, state.indices)
        openings, closings, ends = (
            np.vstack([ones, lifts * before]),
            np.vstack([lifts * after, ones]),
            [*points, size - 1],
        )
        for k, start in enumerate([-1, *points]):
            passed = np.cumprod(np.vstack([weight * openings[k], 1 / scales[k:]]), 0)
            pairs[start + 1, ends[k:]] += passed * closings[k:]
    return np.moveaxis(pairs, -1, 0)


def changes_of(members: Members, sampler: Sampler, states: list[State]) -> np.ndarray:
    """`(series, n)` P(i). It takes a pass over the data for each background that was drawn."""
    change, weights = np.zeros((members.size, members.n)), _shares_of(states)
    for level in sorted({state.level for state in weights}):
        at_level = {state: weight for state, weight in weights.items() if state.level == level}
        places = np.unique([index for state in at_level for index in state.indices]).astype(int)
        pairs = _pairs(sampler, at_level, places)
        for rows, links in members.links(places, sampler.prior.backgrounds[level]):
            links.later[np.arange(len(links.columns)), links.columns] = 0  # an event at the index itself counts once
            earlier = np.concatenate([np.ones_like(links.earlier[:1]), links.earlier[:-1]])
            weighed = pairs[rows] @ np.ascontiguousarray(np.moveaxis(links.later, -1, 0), float)
            change[rows] += np.einsum("sac,acs->sc", weighed, earlier)[:, :-1]
    change[:, 0] = 0
    return np.minimum(change, 1)
