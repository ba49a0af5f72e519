"""Runs the NumPyro models, a round at a time, until the answer is precise enough or the budget is spent."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from cppjax.engine import independence, resources
from cppjax.engine.arrays import as_key, one_of, positive, whole_number
from cppjax.engine.batch import Batch
from cppjax.engine.shown import Parts, Shown
from cppjax.errors import InputError
from cppjax.models.base import is_traced
from cppjax.models.generative import coordinates
from cppjax.models.positioned import parts
from cppjax.numerics.kinds import ForArviz, Key
from cppjax.numerics.marginal import Marginal, shared_in_words, summaries
from cppjax.numerics.scope import scope
from cppjax.truth import inference_data
from cppjax.truth.chains import Tries
from cppjax.truth.diagnostics import PROBABILITIES, Diagnosis, Draws, Errors, diagnose
from cppjax.truth.gradient_chains import Gradients

MAX_LENGTH = {"tries": 5000, "nuts": 1000, "gibbs": 1000}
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


@dataclasses.dataclass(frozen=True, repr=False)
class Truth(Shown):
    """MCMC estimates, as NumPy arrays with the batch's leading axes.

    Attributes:
        last: `(..., n)` P(i+).
        second_last: `(..., n)` P(i++).
        change: `(..., n)` P(i).
        mcse: Their Monte Carlo standard errors: `mcse.last`, `mcse.second_last` and `mcse.change`.
        error: The total variation from the truth that those errors lead one to expect.
        rhat: The worst R-hat among the log joint density, the probabilities between 0.02 and 0.98, the
            unknowns, and the parameters in force at a few times.
        ess: The least bulk effective sample size among the first three of those.
        divergences: Divergent transitions after warm-up.
        draws: Draws kept from each chain.
        converged: Every draw is finite, R-hat is at most 1.05, ESS at least 100, and at most 2% of
            transitions diverged.
        stopped: "target" if `error` reached the target, or "budget" if the draws ran out first.
        sampler: "tries", "nuts" or "gibbs".
        shared: The posterior of each unknown, as in `Posterior`.
    """

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    mcse: Errors
    error: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray
    draws: np.ndarray
    converged: np.ndarray
    stopped: np.ndarray
    _samples: np.ndarray
    sampler: str = "nuts"
    shared: dict[str, Marginal] | None = None

    def to_arviz(self, series: int | tuple[int, ...] = ()) -> ForArviz:
        """One series' draws, as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x). A batch needs its index.

        The posterior has the drawn `indicator` of a change and the parameters in force along `time`, their number
        `changes`, any unknowns, and along `index` the conditional probabilities `last`, `second_last` and `change`.
        """
        if isinstance(samples := self._samples[series], np.ndarray):
            raise InputError(f"Series have their own chains. Pass the index of one, in shape {self._samples.shape}.")
        if samples is None:
            raise InputError('MCMC was not run on this series. Pass mcmc_on="all" to compare.')
        n = len(samples["series"].x)
        time = np.arange(n) if self._view is None else self._view.time(n)[:n].to_flat_index().rename("time")
        return inference_data.to_arviz(samples["series"], samples["draws"], time)

    def _parts(self) -> Parts:
        along = {name: getattr(self, name) for name in PROBABILITIES}
        along |= {f"{name}_mcse": errors for name, errors in self.mcse._asdict().items()}
        rest = ("error", "rhat", "ess", "divergences", "draws", "converged", "stopped")
        shape = self.last.shape[:-1]
        return shape, along, {name: getattr(self, name) for name in rest} | summaries(self.shared, len(shape))

    def _finding(self, fields: dict[str, np.ndarray], time: Sequence[Hashable]) -> str:
        state = "converged" if fields["converged"] else "NOT converged"
        words = self._viewer.last_change(fields["last"], time) + shared_in_words(fields)
        return f"{words} ({state}: R-hat {fields['rhat']:.3f}, ESS {fields['ess']:.0f}, error {fields['error']:.3f})"


class Summary(NamedTuple):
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


def _summary(draws: Draws, target: float) -> Summary:
    diagnostics = diagnose(draws)
    last, second_last, change = (draws[name].mean((0, 1), dtype=np.float64) for name in PROBABILITIES)
    stopped = "target" if diagnostics.converged and diagnostics.error <= target else "budget"
    diverging = draws["diverging"]
    return Summary(last, second_last, change, diagnostics, diverging.sum(), diverging.shape[1], stopped)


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
) -> list[tuple[Summary, Draws]]:
    """Each series' summary and draws."""
    rounds: dict[int, list[Draws]] = {row: [] for row in range(batch.size)}
    results: dict[int, tuple[Summary, Draws]] = {}
    given = batch, key, budget.chains, budget.warmup
    chains = (
        Tries(*given, effort, budget.changes, lambda done: report(PREPARING * done))
        if sampler == "tries"
        else Gradients(*given, sampler)
    )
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


def sample(batch: Batch, key: Key, budget: Budget, report: Callable[[float], None]) -> Truth:
    """Sample every series until it is done. `report` hears roughly what fraction of the work has been."""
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
    return Truth(**fields, _samples=samples.reshape(batch.shape), sampler=sampler, shared=shared)
