"""Runs MCMC on a batch, a round at a time, until each series' answer is precise enough or the budget is spent.

It chooses the sampler, diagnoses the chains each time that the number of draws has doubled, and drops the series that
are done. Chains that have not converged get a second run, with better proposals.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.integration import independence
from cppjax.models import coordinates
from cppjax.models.base import is_traced
from cppjax.models.joined import is_joined
from cppjax.models.numerical import parts
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Key
from cppjax.runtime import resources
from cppjax.runtime.arguments import as_key, one_of, positive, whole_number
from cppjax.runtime.batch import Batch
from cppjax.truth.chains import MultipleTryChains
from cppjax.truth.diagnostics import PROBABILITIES, Diagnosis, Draws, diagnose
from cppjax.truth.gradient_chains import NutsChains
from cppjax.truth.joined import MetropolisChains

MAX_LENGTH = {"tries": 5000, "nuts": 1000, "gibbs": 1000, "metropolis": 1000}
MAX_TRIED_PARAMETERS = 12  # beyond this, too few candidates fit a long segment
MORE_EFFORT = 8  # times the particles behind the proposals, for chains that did not converge
FEWEST_TO_JUDGE = 200  # draws a chain; with a smaller budget, poor proposals are not the likely cause
PREPARING = 0.2  # about the share of the time that goes by before the first draw
FIRST_LOOK = 5e7  # about this many (start, value) pairs are sampled before the first diagnosis


class Budget(NamedTuple):
    sampler: str
    target: float
    draws: int
    warmup: int
    chains: int
    changes: int | None = None  # their number, if it is known

    def checked(self) -> "Budget":
        return Budget(
            one_of("sampler", self.sampler, ("auto", *MAX_LENGTH)),
            positive("target", self.target),
            whole_number("draws", self.draws, 4),
            whole_number("warmup", self.warmup, 0),
            whole_number("chains", self.chains, 2),
            None if self.changes is None else whole_number("changes", self.changes, 0),
        )


class SeriesSummary(NamedTuple):
    """One series' part of a `Truth`."""

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    diagnosis: Diagnosis
    divergences: int
    draws: int
    stopped: str


def _choose(batch: Batch, sampler: str, changes: int | None) -> str:
    series = batch.one(0)
    if is_joined(series.model) and sampler in ("auto", "metropolis"):
        return "metropolis"
    if is_joined(series.model) or sampler == "metropolis":
        raise InputError('JoinedTrend takes sampler="metropolis", and no other model does. Leave out sampler=.')
    with scope():
        size = max(coordinates.dimension(part) for _, part in series.model.alternatives())
        is_discrete = any(coordinates.choices(part) for part in parts(series.model))
    is_discrete |= bool(series.unknowns and series.unknowns.choices.any())
    suits = size <= MAX_TRIED_PARAMETERS
    if sampler == "tries" and not suits:
        raise InputError(f'sampler="tries" takes segments of at most {MAX_TRIED_PARAMETERS} parameters. Use "nuts".')
    if changes is not None and not (suits and sampler in ("auto", "tries")):
        raise InputError(
            f'Only sampler="tries" takes changes=, with segments of at most {MAX_TRIED_PARAMETERS} parameters. '
            "Use that, or smooth(changes=)."
        )
    if is_discrete and not (suits and sampler in ("auto", "tries")):
        raise InputError(
            'Gradients cannot move a discrete parameter. Use sampler="tries", which takes up to '
            f"{MAX_TRIED_PARAMETERS} parameters, or give each of its values a model and join them in models.Mixture."
        )
    return ("tries" if suits else "nuts") if sampler == "auto" else sampler


def check_size(batch: Batch, budget: Budget, count: int) -> str:
    """The sampler that will run, unless `count` of these series are too much for it."""
    if is_traced(batch):
        raise InputError("MCMC cannot run under jit. Use cppjax.truth.marginal_model with a NumPyro kernel.")
    sampler = _choose(batch, budget.sampler, budget.changes)
    if (longest := int(batch.series.length.max())) > MAX_LENGTH[sampler]:
        raise InputError(
            f"MCMC by {sampler} takes at most {MAX_LENGTH[sampler]:,} values a series, since a draw costs their "
            f"square; this has {longest:,}. Use a stretch of it (--tail on the command line)."
        )
    _check_memory(count, longest, budget.chains * min(budget.draws, 250))
    return sampler


def _check_memory(count: int, n: int, draws: float) -> None:
    resources.refuse_above(
        40.0 * count * n * draws, resources.host_budget(), "Keeping these draws", "Use fewer series or draws."
    )


def _summary(draws: Draws, target: float) -> SeriesSummary:
    diagnostics = diagnose(draws)
    last, second_last, change = (draws[name].mean((0, 1), dtype=np.float64) for name in PROBABILITIES)
    stopped = "target" if diagnostics.converged and diagnostics.error <= target else "budget"
    diverging = draws["diverging"]
    return SeriesSummary(last, second_last, change, diagnostics, diverging.sum(), diverging.shape[1], stopped)


def _marginals(batch: Batch, draws: Draws) -> dict[str, Marginal]:
    weight = np.ones(draws["log_joint"].size)
    return {
        place.name: Marginal._of(
            draws["shared"][place.name].reshape(-1, *place.shape), weight, place.lowest, place.choices
        )
        for place in (batch.series.unknowns.places if batch.series.unknowns else ())
    }


def _run(
    batch: Batch, key: Array, budget: Budget, sampler: str, effort: int, report: Callable[[float], None]
) -> list[tuple[SeriesSummary, Draws]]:
    """Each series' summary and draws."""
    rounds: dict[int, list[Draws]] = {row: [] for row in range(batch.size)}
    results: dict[int, tuple[SeriesSummary, Draws]] = {}
    given = batch, key, budget.chains, budget.warmup
    chains: MultipleTryChains | MetropolisChains | NutsChains
    if sampler == "tries":
        chains = MultipleTryChains(*given, effort, budget.changes, lambda done: report(PREPARING * done))
    else:
        chains = MetropolisChains(*given, budget.changes) if sampler == "metropolis" else NutsChains(*given, sampler)
    # A small job is all compiling, so it may as well have more draws before the first look.
    plenty = FIRST_LOOK / (batch.size * batch.n**2 * budget.chains) if sampler == "tries" else 250
    due, made = min(budget.draws, int(np.clip(plenty, 60 if batch.n > 256 else 200, 1000))), 0
    while rounds:
        _check_memory(len(rounds), batch.n, budget.chains * due)
        while made < chains.warmup + due:
            for row, drawn in zip(rounds, chains.advance(list(rounds)), strict=True):
                rounds[row].append(drawn)
            made += chains.round
            done = (len(results) + 0.9 * len(rounds) * min(made / (chains.warmup + due), 1)) / batch.size
            report(PREPARING + (1 - PREPARING) * done)
        kept = slice(chains.warmup, min(made, chains.warmup + budget.draws))
        for row in list(rounds):
            draws = jax.tree.map(lambda *pieces, kept=kept: np.concatenate(pieces, 1)[:, kept], *rounds[row])
            summary = _summary(draws, budget.target)
            if summary.stopped == "target" or summary.draws >= budget.draws or np.isnan(summary.diagnosis.error):
                results[row] = summary, draws
                del rounds[row]
        due = min(budget.draws, 2 * due)
    return [results[row] for row in range(batch.size)]


def sample(batch: Batch, key: Key, budget: Budget, report: Callable[[float], None]) -> dict[str, Any]:
    """Sample every series, and return the fields of a `Truth`. `report` is told roughly what fraction is done."""
    budget = budget.checked()
    sampler = check_size(batch, budget, batch.size)
    batch = independence.checked(dataclasses.replace(batch, home=None))
    with scope():
        results = _run(batch, as_key(key), budget, sampler, 1, report)
        stuck = [row for row, (summary, _) in enumerate(results) if not summary.diagnosis.converged]
        if stuck and sampler == "tries" and budget.draws >= FEWEST_TO_JUDGE:
            again = _run(batch.rows(np.array(stuck)), as_key(key), budget, sampler, MORE_EFFORT, report)
            for row, result in zip(stuck, again, strict=True):
                results[row] = result
    samples = np.array([{"series": batch.one(row), "draws": draws} for row, (_, draws) in enumerate(results)])

    def stack(*leaves: np.ndarray) -> np.ndarray:
        return np.stack([np.pad(leaf, (0, batch.n - len(leaf))) if np.ndim(leaf) else leaf for leaf in leaves])

    fields = batch.unflatten(jax.tree.map(stack, *(summary for summary, _ in results)))._asdict()
    fields |= fields.pop("diagnosis")._asdict()
    each = [_marginals(batch, draws) for _, draws in results]
    shared = batch.unflatten(jax.tree.map(lambda *leaves: np.stack(leaves), *each)) or None
    return fields | {"_samples": samples.reshape(batch.shape), "sampler": sampler, "shared": shared}
