"""From a panel's series to the posterior of its events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cppjax.errors import InputError
from cppjax.models.event_prior import EventPrior
from cppjax.panels.changes import moved_by
from cppjax.panels.convergence import is_enough
from cppjax.panels.links import Members
from cppjax.panels.sampler import Chain, Sampler, State
from cppjax.panels.survey import steps_for, survey
from cppjax.runtime.progress import progress_bar

LONGEST = 10_000  # a series' n x n links are held at once
FIRST_STEPS, MOST_STEPS = 400, 10_000  # of each chain
FEWEST_DRAWS = 20
MOST_WORK = 2e10  # of the sampler, after which the chains are costly; about a minute's
WORK_A_LINK = 32  # costly chains may go on for about as long as the passes over the data took


class Joint(NamedTuple):
    """The posterior of a whole panel."""

    event: np.ndarray  # (n,)
    sampler: Sampler
    moved: np.ndarray  # (candidate, series) the probability that an event there moved that series
    added_hazard: np.ndarray  # (n,) the mean share of an event at each index, which is 0 in draws that have none
    background: float
    chains: list[Chain]
    states: list[State]  # of all the chains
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
) -> Joint:
    """Without `draws`, the chains are short. With `until_enough`, their length is doubled while they need it.

    `hints` are places at which some chains start with an event.
    """
    rng = np.random.default_rng(seed)
    with progress_bar("Panel", 0.5) as report:
        sampler, states, event, missed = survey(members, prior, hints, rng)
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
    return Joint(event, sampler, moved_by(sampler, drawn), added, float(background), chains, drawn, missed)
