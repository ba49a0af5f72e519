"""Modes that tempering from the prior cannot reach, found by a random search far beyond and far within its draws.

Where the likelihood is flat around the prior's draws, nothing leads the particles to a peak elsewhere.
Every array has a leading axis of independent populations, as in `tempering.py`.
"""

import numpy as np

from cppjax.numerics.tempering import Choices, Densities, Population, move

FACTORS = [(1, 8)] * 2 + [(4, 40)] * 3 + [(1e-2, 1), (1e-4, 1e-2), (1e-5, 1e-3)]  # on the draws, in each round
HIGHER, WITHIN = 2.0, 10.0  # in log density above and below a population's best, for a mode that it has missed
SETTLING = 12  # rounds of moves, in which particles spread over a mode that was found


def _best_scouts(densities: Densities, first: np.ndarray, rng: np.random.Generator) -> Population:
    """For each population, the highest scout of all, and the highest beyond the range of the prior's draws."""
    rounds, centre = [], np.median(first, (0, 1))
    for low, high in FACTORS:
        factors = np.exp(rng.uniform(np.log(low), np.log(high), (*first.shape[:2], 1)))
        scaled = factors * first if high <= 1 else centre + factors * (first - centre)
        vectors = np.where((rng.random(first.shape) < 0.5) & (first.shape[-1] > 1), first, scaled)
        rounds.append((vectors, *densities(vectors)))
    scouts = Population(*(np.concatenate(leaves, 1) for leaves in zip(*rounds, strict=True)))
    is_beyond = ((scouts.vectors < first.min((0, 1))) | (scouts.vectors > first.max((0, 1)))).any(-1)
    best = np.column_stack([scouts.heights.argmax(1), np.where(is_beyond, scouts.heights, -np.inf).argmax(1)])
    return Population(*(leaf[np.arange(len(first))[:, None], best] for leaf in scouts))


@np.errstate(all="ignore")  # a vague prior's draws may be of any size
def with_distant_modes(
    densities: Densities,
    population: Population,
    first: np.ndarray,
    moves: int,
    choices: Choices,
    rng: np.random.Generator,
) -> Population:
    """The tempered particles, with half of a population moved to any mode that it has missed.

    They then show where the modes are, but no longer their masses.
    """
    scouts, (rows, count, _) = _best_scouts(densities, first, rng), first.shape
    top, leader = population.heights.max(1), population.vectors[np.arange(rows), population.heights.argmax(1)][:, None]
    way = leader + np.linspace(0, 1, count)[:, None] * (scouts.vectors[:, 1:] - leader)
    is_parted = np.add(*densities(way)).min(1) < np.minimum(scouts.heights[:, 1], top) - HIGHER
    is_higher = scouts.heights[:, 0] > top + HIGHER
    if not (has_missed := is_higher | (is_parted & (scouts.heights[:, 1] > top - WITHIN))).any():
        return population
    found = np.where(is_higher[:, None], scouts.vectors[:, 0], scouts.vectors[:, 1])[:, None].repeat(count, 1)
    settlers = Population(found, *densities(found))
    for _ in range(SETTLING):
        move(densities, settlers, np.ones(rows), first, moves, choices, rng)
    for old, new in zip(population, settlers, strict=True):
        old[has_missed, ::2] = new[has_missed, ::2]
    return population
