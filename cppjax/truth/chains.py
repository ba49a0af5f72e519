"""Each sampler as a source of draws for some of a batch's series, a round at a time."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_sample

from cppjax.engine import compiling, placement, resources
from cppjax.engine.batch import Batch
from cppjax.engine.driver import Along, run
from cppjax.engine.layout import Plan
from cppjax.engine.sizes import padded_length
from cppjax.engine.tempered import DRAWN_AT_ONCE, Tempering, prior_draws, rows_of
from cppjax.engine.threads import in_threads
from cppjax.errors import InputError
from cppjax.models.base import Model, contexts
from cppjax.models.generative import coordinates
from cppjax.models.shared_sigma import whole_prior
from cppjax.numerics.loops import Span
from cppjax.truth import proposals, segmentations, tries
from cppjax.truth.diagnostics import PROBABILITIES
from cppjax.truth.numpyro_models import indicator_model, marginal_model, sample_starts
from cppjax.truth.proposals import Proposals
from cppjax.truth.pseudo_prior import are_alike, fit_pseudo_prior

REACH_DRAWS, MAX_BEYOND_REACH = 4096, 0.02  # losing that share of a prior moves no probability by over 0.01
DRAWS_A_LAUNCH = ((64, 50), (160, 10), (400, 2), (np.inf, 1))  # by length, so that NUTS comes back about every second

Draws = dict[str, Any]
"""Arrays along (chain, draw, ...)."""


def _supply(model: Model, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        yield from prior_draws(model, (max(DRAWN_AT_ONCE // math.prod(shape), 1), *shape), rng)


class Tries:
    """The multiple-try sampler. One compiled program serves every chain of every series."""

    def __init__(
        self, batch: Batch, key: Array, chains: int, warmup: int, effort: int, report: Callable[[float], None]
    ) -> None:
        """`effort` multiplies the particles from which proposals are made. `report` hears how far that has come."""
        n, advice = padded_length(batch.n), "Use a shorter series."
        self.batch, self.key, self.chains, self.rounds = batch, key, chains, 0
        self.round, self.warmup = 50 if n <= 256 and effort == 1 else 10, warmup // 10
        self.generators = np.random.default_rng([effort, *np.asarray(jax.random.key_data(key))]).spawn(batch.size)
        self.parts = [[part for _, part in batch.one(row).model.alternatives()] for row in range(batch.size)]
        fitted = np.zeros(batch.size)

        def fit(row: int) -> tuple[Proposals, ...]:
            def gained(fraction: float) -> None:
                fitted[row] += fraction / len(self.parts[row])
                report(fitted.mean())

            series, rng = batch.one(row), self.generators[row]
            data, sizes = rows_of(series.model, series.x), (len(series.x), n, chains)
            return tuple(
                proposals.fit(Tempering(part, data, effort, rng), *sizes, effort, rng, gained)
                for part in self.parts[row]
            )

        self.proposals = in_threads(fit, range(batch.size), resources.cores())
        sizes = [laws.size for laws in self.proposals[0]]
        self.supplies = [
            [_supply(part, (chains, batch.n), rng) for part in parts]
            for parts, rng in zip(self.parts, self.generators, strict=True)
        ]
        self.from_prior = [[np.zeros((chains, n, size), batch.series.x.dtype) for size in sizes] for _ in self.parts]
        self.plan = Plan(
            "Sampling", advice, 1e8, 2 * n**2 + 1000 * effort * n * sum(sizes), 8 * self.round * n, stages=1
        )
        # The step is overstated, so that any job gets a thorough build. A density takes about ten nanoseconds.
        densities = self.round * n * sum(map(tries.candidates_for, sizes))
        self.plan = self.plan._replace(slowness=10 * densities / self.plan.step)
        rows = (batch.size * chains, batch.n)
        # No start is in use yet.
        self.state: dict[str, np.ndarray] = {
            "start": np.full(rows, -1, np.int32),
            "alternative": np.zeros(rows, np.int8),
        }
        self.state["vector"] = np.zeros((*rows, max(sizes)), batch.series.x.dtype)

    def _from_prior(self, row: int) -> tuple[np.ndarray, ...]:
        """For each alternative, fresh candidates from the prior along axes (chain, start), except those in use."""
        state = {name: leaf[row * self.chains : (row + 1) * self.chains] for name, leaf in self.state.items()}
        n, candidates = self.batch.n, []
        for k, (supply, held) in enumerate(zip(self.supplies[row], self.from_prior[row], strict=True)):
            is_used = (state["start"] == np.arange(n)) & (state["alternative"] == k)
            is_used &= (state["vector"][..., : held.shape[-1]] == held[:, :n]).all(-1)
            held[:, :n] = np.where(is_used[..., None], held[:, :n], next(supply))
            candidates.append(held)
        return tuple(candidates)

    def advance(self, series: list[int]) -> list[Draws]:
        own = np.repeat(series, self.chains)
        rows, self.rounds = own * self.chains + np.tile(np.arange(self.chains), len(series)), self.rounds + 1
        keys = np.asarray(
            jax.random.key_data(jax.random.split(jax.random.fold_in(self.key, self.rounds), len(self.state["start"])))
        )
        each = [(self.proposals[row], self._from_prior(row)) for row in series]
        given = *jax.tree.map(lambda *leaves: np.concatenate(leaves), *each), keys[rows]
        state = [Along(leaf[rows]) for leaf in self.state.values()]
        timed = dict.fromkeys((*PROBABILITIES, *self.state), 1)
        found = run(tries.advance, self.batch.rows(own), self.plan, timed, *given, *state, draws=self.round)
        for name, leaf in self.state.items():
            leaf[rows] = found[name][:, :, -1]
        found = {
            name: leaf.swapaxes(1, 2) if name in timed else leaf for name, leaf in found.items() if name != "valid"
        }
        found |= {name: found[name].astype(np.float32) for name in PROBABILITIES}
        found["diverging"] = np.zeros(found["log_joint"].shape, bool)

        def of_series(k: int, length: int) -> Draws:
            chains = slice(k * self.chains, (k + 1) * self.chains)
            return {name: leaf[chains, :, :length] if name in timed else leaf[chains] for name, leaf in found.items()}

        return [of_series(k, self.batch.series.length[row]) for k, row in enumerate(series)]


def _kernel(sampler: str) -> Any:
    nuts = functools.partial(NUTS, target_accept_prob=0.85, max_tree_depth=7, init_strategy=init_to_sample)
    return nuts(marginal_model) if sampler == "nuts" else DiscreteHMCGibbs(nuts(indicator_model), modified=True)


def _start(key: Array, arguments: Any, *, sampler: str, warmup: int) -> Any:
    return _kernel(sampler).init(key, warmup, None, arguments, {})


def _advance(state: Any, arguments: Any, *, sampler: str, warmup: int, draws: int) -> tuple[Any, Draws]:
    kernel, (x, model, hazard, pseudo_prior) = _kernel(sampler), arguments
    kernel.init(jnp.zeros(2, jnp.uint32), warmup, None, arguments, {})  # sets the kernel up; its state is not needed

    def one_draw(state: Any, _: None) -> tuple[Any, Draws]:
        state = kernel.sample(state, arguments, {})
        sites, hmc = kernel.postprocess_fn(arguments, {})(state.z), getattr(state, "hmc_state", state)
        with numpyro.handlers.substitute(data=sites):
            options, shared = sample_starts(model, len(x), pseudo_prior)
        data, key = contexts(model, x), jax.random.fold_in(hmc.rng_key, 1)
        links = segmentations.sum_out(options, data, hazard, len(x), Span(len(x)))[1]
        uniform = jax.random.uniform(key, (2, len(x)), links.dtype)
        kept = segmentations.in_force(options, *segmentations.draw(options, data, links, len(x), uniform))
        kept |= {name: sites[name].astype(np.float32) for name in PROBABILITIES}
        statistics = {"diverging": hmc.diverging, "energy": hmc.energy, "acceptance_rate": hmc.accept_prob}
        return state, kept | statistics | {"n_steps": hmc.num_steps, "log_joint": sites["log_joint"], "shared": shared}

    return lax.scan(one_draw, state, length=draws)


def _log_priors(model: Model, vectors: Array) -> Array:
    return jax.vmap(lambda vector: coordinates.decode(whole_prior(model), vector)[1])(vectors)


def _require_reach(model: Model) -> None:
    for _, part in model.alternatives():
        vectors = prior_draws(part, (REACH_DRAWS,), np.random.default_rng(0))
        if (beyond := np.mean(~np.isfinite(compiling.call(_log_priors, part, vectors)))) > MAX_BEYOND_REACH:
            raise InputError(
                f"About {beyond:.0%} of this prior lies beyond the range of {vectors.dtype}, where gradients cannot "
                'take a chain. Use sampler="tries", or a narrower prior.'
            )


class Gradients:
    """NUTS, alone or within Gibbs. Each length of series is compiled for itself."""

    def __init__(self, batch: Batch, key: Array, chains: int, warmup: int, sampler: str) -> None:
        for row in range(batch.size):
            _require_reach(batch.one(row).model)
        self.batch, self.keys, self.chains = batch, jax.random.split(key, batch.size), chains
        self.warmup, self.round = warmup, next(draws for most, draws in DRAWS_A_LAUNCH if batch.n <= most)
        self.options: dict[str, Any] = {"sampler": sampler, "warmup": warmup}
        self.running: dict[int, Any] = {}

    def _begin(self, row: int) -> list[tuple[Any, Any]]:
        """Each chain's first state, and its arguments.

        Several pseudo-priors are fitted. If they have found different modes, each chain gets its own, so that R-hat
        shows it. Otherwise all get the first, since R-hat would take even harmless differences for a fault.
        """
        problem, (fit_key, *keys) = self.batch.one(row)[:3], jax.random.split(self.keys[row], self.chains + 1)
        with jax.enable_x64(problem[0].dtype == np.float64):
            fit_keys = [fit_key, *(jax.random.fold_in(fit_key, chain) for chain in range(1, self.chains))]
            fits = [jax.tree.map(np.asarray, fit_pseudo_prior(*problem, key=key)) for key in fit_keys]
        if all(are_alike(fits[0], other) for other in fits[1:]):
            fits = [fits[0]] * self.chains
        return [
            (compiling.call(_start, jax.random.key_data(key), (*problem, fit), **self.options), (*problem, fit))
            for key, fit in zip(keys, fits, strict=True)
        ]

    def _advance_one(self, row: int) -> Draws:
        if row not in self.running:
            self.running[row] = self._begin(row)
        chains, starts = self.running[row], self.batch.n
        device = self.batch.devices_for(starts * placement.NUMBERS_A_START)[0]
        launch = compiling.launcher(
            _advance, *chains[0], device=device, work=np.inf, each=compiling.BRIEF, draws=self.round, **self.options
        )
        states, kept = zip(*in_threads(lambda chain: launch(*chain), chains, resources.cores()), strict=True)
        self.running[row] = [(state, arguments) for state, (_, arguments) in zip(states, chains, strict=True)]
        return jax.tree.map(lambda *chains: np.stack(chains), *kept)

    def advance(self, series: list[int]) -> list[Draws]:
        return [self._advance_one(row) for row in series]
