"""Runs the NumPyro models, a round at a time, until the answer is precise enough or the budget is spent."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_sample

from cppjax.engine import resources
from cppjax.engine.arrays import as_key, one_of, positive, scope, whole_number
from cppjax.engine.batch import Batch, Series
from cppjax.engine.compiling import options_for
from cppjax.errors import InputError
from cppjax.models.base import is_traced
from cppjax.truth import diagnostics
from cppjax.truth.diagnostics import PROBABILITIES, Errors
from cppjax.truth.numpyro_models import indicator_model, marginal_model
from cppjax.truth.pseudo_prior import fit_pseudo_prior

MAX_LENGTH = 1000
ROUND = 50
MAX_RHAT = 1.05
MIN_ESS = 100
MAX_DIVERGING = 0.02


class Budget(NamedTuple):
    sampler: str
    target: float
    draws: int
    warmup: int
    chains: int

    def checked(self) -> "Budget":
        return Budget(
            one_of("sampler", self.sampler, ("nuts", "gibbs")),
            positive("target", self.target),
            whole_number("draws", self.draws, 4),
            whole_number("warmup", self.warmup, 0),
            whole_number("chains", self.chains, 2),
        )


@dataclasses.dataclass(frozen=True)
class Truth:
    """MCMC estimates, as NumPy arrays with the batch's leading axes.

    Attributes:
        last: `(..., n)` P(i+).
        second_last: `(..., n)` P(i++).
        change: `(..., n)` P(i).
        mcse: Their Monte Carlo standard errors: `mcse.last`, `mcse.second_last` and `mcse.change`.
        error: The total variation from the truth that those errors lead one to expect.
        rhat: The worst R-hat among the log joint density and the probabilities between 0.02 and 0.98.
        ess: The least bulk effective sample size among the same.
        divergences: Divergent transitions after warm-up.
        draws: Draws kept from each chain.
        converged: R-hat is at most 1.05, ESS at least 100, and at most 2% of transitions diverged.
        stopped: "target" if `error` reached the target, or "budget" if the draws ran out first.
    """

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    mcse: Errors
    error: Any
    rhat: Any
    ess: Any
    divergences: Any
    draws: Any
    converged: Any
    stopped: Any
    _samples: np.ndarray = dataclasses.field(repr=False)

    def to_arviz(self, series: int | tuple[int, ...] = ()) -> Any:
        """One series' draws, as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x). A batch needs its index."""
        if isinstance(samples := self._samples[series], np.ndarray):
            raise InputError(f"Series have their own chains. Pass the index of one, in shape {self._samples.shape}.")
        return diagnostics.to_arviz(samples)


def _kernel(sampler: str) -> Any:
    nuts = functools.partial(NUTS, target_accept_prob=0.85, max_tree_depth=7, init_strategy=init_to_sample)
    return nuts(marginal_model) if sampler == "nuts" else DiscreteHMCGibbs(nuts(indicator_model), modified=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(sampler: str, warmup: int, key: Array, arguments: Any) -> Any:
    return _kernel(sampler).init(key, warmup, None, arguments, {})


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(sampler: str, warmup: int, state: Any, arguments: Any) -> tuple[Any, dict[str, Array]]:
    kernel = _kernel(sampler)
    kernel.init(jax.random.key(0), warmup, None, arguments, {})  # sets the kernel up; its state is not needed

    def one_draw(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, arguments, {})
        sites = kernel.postprocess_fn(arguments, {})(state.z)
        kept = {name: sites[name].astype(np.float32) for name in PROBABILITIES}
        return state, kept | {
            "log_joint": sites["log_joint"],
            "diverging": getattr(state, "hmc_state", state).diverging,
        }

    return lax.scan(one_draw, state, length=ROUND)


def _sample_one(series: Series, key: Array, budget: Budget, report: Callable[[float], None]) -> dict[str, Any]:
    problem = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), series[:3])
    fit_key, *chain_keys = jax.random.split(key, budget.chains + 1)
    arguments = (*problem, fit_pseudo_prior(*problem, key=fit_key))
    # Strong types, so that the state that comes back from a round is the state that went in.
    states = [jax.tree.map(_strong, _start(budget.sampler, budget.warmup, own, arguments)) for own in chain_keys]
    lowered = _advance.lower(budget.sampler, budget.warmup, states[0], arguments)
    compiled = lowered.compile(options_for(resources.devices()[0]))

    def advance(state: Any) -> Any:
        with scope():
            return jax.block_until_ready(compiled(state, arguments))

    rounds: list[Any] = []
    total, due = budget.warmup + budget.draws, min(budget.draws, 5 * ROUND)
    with ThreadPoolExecutor(resources.cores()) as pool:
        while True:
            while len(rounds) * ROUND < budget.warmup + due:
                states, kept = map(list, zip(*pool.map(advance, states), strict=True))
                rounds.append(jax.tree.map(lambda *chains: np.stack(chains), *kept))
                report(min(len(rounds) * ROUND / total, 1))
            draws = jax.tree.map(lambda *parts, due=due: np.concatenate(parts, 1)[:, budget.warmup :][:, :due], *rounds)
            found = diagnostics.diagnose(draws)
            converged = found.rhat <= MAX_RHAT and found.ess >= MIN_ESS and draws["diverging"].mean() <= MAX_DIVERGING
            reached = converged and found.error <= budget.target
            if reached or due == budget.draws:
                break
            due = min(budget.draws, 2 * due)
    means = {name: draws[name].mean((0, 1), dtype=np.float64) for name in PROBABILITIES}
    return (
        means
        | found._asdict()
        | {
            "divergences": draws["diverging"].sum(),
            "draws": due,
            "converged": converged,
            "stopped": "target" if reached else "budget",
            "_samples": draws,
        }
    )


def _strong(leaf: Any) -> Any:
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def check_size(batch: Batch, budget: Budget) -> None:
    if is_traced(batch):
        raise InputError("MCMC cannot run under jit. Use cppjax.truth.marginal_model with a NumPyro kernel.")
    if (longest := int(batch.series.length.max())) > MAX_LENGTH:
        raise InputError(
            f"MCMC takes at most {MAX_LENGTH:,} values a series, since a gradient costs their square; "
            f"this has {longest:,}. Use a stretch of it (--tail on the command line)."
        )
    needed = 12.0 * (batch.size + 4) * longest * budget.chains * (budget.draws + budget.warmup)
    resources.refuse_above(needed, resources.host_budget(), "Keeping these draws", "Use fewer series or draws.")


def sample(batch: Batch, key: Any, budget: Budget, report: Callable[[float], None]) -> Truth:
    """Sample each series in turn, in float64. `report` hears what fraction of the budget has been used."""
    budget = budget.checked()
    check_size(batch, budget)
    with scope():
        keys = jax.random.split(as_key(key), batch.size)
        results = [
            _sample_one(batch.one(k), keys[k], budget, lambda done, k=k: report((k + done) / batch.size))  # type: ignore[misc]
            for k in range(batch.size)
        ]
    samples = np.array([result.pop("_samples") for result in results]).reshape(batch.shape)

    def stack(*leaves: Any) -> np.ndarray:
        return np.stack([np.pad(leaf, (0, batch.n - len(leaf))) if np.ndim(leaf) else leaf for leaf in leaves])

    return Truth(**batch.unflatten(jax.tree.map(stack, *results)), _samples=samples)
