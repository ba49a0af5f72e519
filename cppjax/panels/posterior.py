"""Runs a panel's chains until they have converged, and turns their draws into probabilities.

The chains hold only events. Which series an event moved, and each series' P(i), are summed out exactly in every
distinct draw, and then averaged.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cppjax.errors import InputError
from cppjax.models.event_prior import EventPrior
from cppjax.panels.links import Members, lifts_of, messages_at_events
from cppjax.panels.sampler import Chain, EventSampler, EventState
from cppjax.panels.warm_up import TOO_MUCH_MISSED, steps_for, warm_up
from cppjax.runtime.progress import progress_bar

AIM = 0.01  # the Monte Carlo standard error of an event's probability at any one index
LONGEST = 10_000  # a series' n x n links are held at once
FIRST_STEPS, MOST_STEPS = 400, 10_000  # of each chain
FEWEST_DRAWS = 20
MOST_WORK = 2e10  # of the sampler, after which the chains are costly; about a minute's
WORK_A_LINK = 32  # costly chains may go on for about as long as the passes over the data took


class PanelDiagnostics(NamedTuple):
    """How far a panel's probabilities can be trusted.

    Attributes:
        converged: Whether the chains agree, are long enough, and had the places and the backgrounds that they needed.
        rhat: The largest split R-hat of the events' probabilities, their number, and the log density.
        ess: The smallest effective sample size of the same.
        mcse: The largest Monte Carlo standard error of an event's probability at an index.
        missed: The most of any event's probability that lies at places which the sampler left out.
        draws: In each of the four chains.
    """

    converged: bool
    rhat: float
    ess: float
    mcse: float
    missed: float
    draws: int

    @property
    def notes(self) -> list[str]:
        if self.converged:
            return []
        if self.missed > TOO_MUCH_MISSED:
            return [
                "There are more likely places for events than the sampler can hold, so some were left out. Check that "
                "the model fits the series, or analyse one stretch of time after another."
            ]
        return [
            f"The chains have not converged (R-hat {self.rhat:.2f}, {self.ess:.0f} effective draws), so the events' "
            "probabilities are rough. Check that the model fits the series, or give cppjax.panel more draws=."
        ]


def diagnose(chains: list[Chain], missed: float = 0.0) -> PanelDiagnostics:
    from cppjax.truth import diagnostics  # it loads NumPyro

    event = np.stack([chain.event for chain in chains])
    counts = np.array([[len(state.events) for state in chain.states] for chain in chains])
    others = np.stack([counts, [chain.log_joint for chain in chains]], -1)
    rhat, ess = diagnostics.mixing(np.concatenate([diagnostics.undecided(event), others], -1))
    converged = rhat <= diagnostics.MAX_RHAT and ess >= diagnostics.MIN_ESS and missed <= TOO_MUCH_MISSED
    return PanelDiagnostics(converged, rhat, ess, float(diagnostics.mcse_of(event).max()), missed, event.shape[1])


def is_enough(chains: list[Chain], is_costly: bool) -> bool:
    """Whether the chains may stop. Costly ones need only have converged, and the rest must also be precise."""
    diagnosis = diagnose(chains)
    return diagnosis.converged and (is_costly or diagnosis.mcse <= AIM)


class PanelPosterior(NamedTuple):
    """The posterior of a whole panel."""

    event: np.ndarray  # (n,)
    sampler: EventSampler
    moved: np.ndarray  # (candidate, series) the probability that an event there moved that series
    added_hazard: np.ndarray  # (n,) the mean share of an event at each index, which is 0 in draws that have none
    background: float
    chains: list[Chain]
    states: list[EventState]  # of all the chains
    missed: float


def require_short(n: int) -> None:
    if n > LONGEST:
        raise InputError(
            f"A panel may have at most {LONGEST:,} distinct times, since its memory grows with their square; this has "
            f"{n:,}. Resample the series to a coarser step, or analyse one stretch of time after another."
        )


def joint_posterior(
    members: Members,
    prior: EventPrior,
    seed: int,
    draws: int | None,
    until_enough: bool = False,
    hints: Sequence[int] = (),
) -> PanelPosterior:
    """Sample the events of a panel.

    Without `draws`, the chains are short. With `until_enough`, their length is doubled while they need it. `hints` are
    places at which some chains start with an event.
    """
    rng = np.random.default_rng(seed)
    with progress_bar("Panel", 0.5) as report:
        sampler, states, event, missed = warm_up(members, prior, hints, rng)
        chains, steps = [], steps_for(states)
        draws = draws or max(FIRST_STEPS // steps, FEWEST_DRAWS)
        for done, state in enumerate(states):
            report(0.5 + 0.4 * done / len(states))
            chains.append(sampler.run(state, draws, steps, rng))
        most_work = max(MOST_WORK, WORK_A_LINK * members.size * members.n**2)
        while until_enough and draws * steps < MOST_STEPS and sampler.work < most_work:
            if is_enough(chains, sampler.work >= MOST_WORK):
                break
            chains = [chain.then(sampler.run(chain.states[-1], draws, steps, rng)) for chain in chains]
            draws *= 2
    drawn = [state for chain in chains for state in chain.states]
    event[sampler.places], added = (
        np.minimum(np.mean([chain.event for chain in chains], (0, 1)), 1),
        np.zeros(members.n),
    )
    for state in drawn:
        added[state.indices] += prior.shares[state.ranks] / len(drawn)
    background = np.mean([chain.levels for chain in chains], (0, 1)) @ sampler.backgrounds
    return PanelPosterior(event, sampler, moved_by(sampler, drawn), added, float(background), chains, drawn, missed)


def _frequencies(states: list[EventState]) -> dict[EventState, float]:
    return {state: count / len(states) for state, count in collections.Counter(states).items()}


def _acting(sampler: EventSampler, state: EventState) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the messages before and after each event, its scale, and its lift over that, along (event, series)."""
    lifts = lifts_of(sampler.prior.shares[state.ranks], sampler.prior.backgrounds[state.level])
    before, after, scales = messages_at_events(sampler.table_at(state.level), sampler.points(state), lifts)
    return before[:-1], after[:-1], scales, lifts[:, None] / scales


def moved_by(sampler: EventSampler, states: list[EventState]) -> np.ndarray:
    """Return the probability that an event at each candidate moved each series."""
    moved = np.zeros((len(sampler.places), sampler.table.shape[-1]))
    for state, weight in _frequencies(states).items():
        before, after, _, lifts = _acting(sampler, state)
        moved[sampler.points(state)] += weight * lifts * before * after
    return np.minimum(moved, 1)


def _pairs(sampler: EventSampler, weights: dict[EventState, float], places: np.ndarray) -> np.ndarray:
    """Return the weight of all that lies outside events a and b, if those two act and none between them does.

    The axes are (series, a, b). Both count `places`, but the first a is the series' start, and the last b is its end.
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


def changes_of(members: Members, sampler: EventSampler, states: list[EventState]) -> np.ndarray:
    """Return P(i) along (series, n). It takes a pass over the data for each background that was drawn."""
    change, weights = np.zeros((members.size, members.n)), _frequencies(states)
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
