"""Each sampler as a source of draws for some of a batch's series, a round at a time."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_sample

from cppjax.engine import compiling, resources
from cppjax.engine.batch import Batch
from cppjax.engine.driver import Along, run
from cppjax.engine.layout import Plan
from cppjax.engine.placement import scope
from cppjax.engine.sizes import padded_length
from cppjax.models.base import contexts
from cppjax.numerics.loops import Span
from cppjax.truth import segmentations, tries
from cppjax.truth.diagnostics import PROBABILITIES
from cppjax.truth.numpyro_models import indicator_model, marginal_model, sample_starts
from cppjax.truth.pseudo_prior import fit_pseudo_prior

Draws = dict[str, Any]
"""Arrays along (chain, draw, ...)."""


class Tries:
    """The multiple-try sampler. One compiled program serves every chain of every series."""

    def __init__(self, batch: Batch, key: Array, chains: int, warmup: int) -> None:
        n, advice = padded_length(batch.n), "Use a shorter series."
        self.batch, self.key, self.chains, self.rounds = batch, key, chains, 0
        self.round, self.warmup = 50 if n <= 256 else 10, warmup // 10
        plan = Plan("Fitting proposals", advice, 3e4, 2000 * n, 500 * n, stages=1)
        self.proposals = run(tries.fit_proposals, batch, plan, {})["proposals"]
        sizes = [laws.centre.shape[-1] for laws in self.proposals]
        self.plan = Plan("Sampling", advice, 1e8, 2 * n**2 + 1000 * n * sum(sizes), 8 * self.round * n, stages=1)
        rows = (batch.size * chains, batch.n)
        # No start is in use yet.
        self.state: dict[str, np.ndarray] = {
            "start": np.full(rows, -1, np.int32),
            "alternative": np.zeros(rows, np.int8),
        }
        self.state["vector"] = np.zeros((*rows, max(sizes)), batch.series.x.dtype)

    def advance(self, series: list[int]) -> list[Draws]:
        own = np.repeat(series, self.chains)
        rows, self.rounds = own * self.chains + np.tile(np.arange(self.chains), len(series)), self.rounds + 1
        keys = np.asarray(
            jax.random.key_data(jax.random.split(jax.random.fold_in(self.key, self.rounds), len(self.state["start"])))
        )
        given = jax.tree.map(lambda leaf: leaf[own], self.proposals), keys[rows]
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


class Gradients:
    """NUTS, alone or within Gibbs. Each length of series is compiled for itself."""

    round = 50

    def __init__(self, batch: Batch, key: Array, chains: int, warmup: int, sampler: str) -> None:
        self.batch, self.keys, self.chains = batch, jax.random.split(key, batch.size), chains
        self.warmup = warmup
        self.options: dict[str, Any] = {"sampler": sampler, "warmup": warmup}
        self.running: dict[int, Any] = {}

    def _begin(self, row: int) -> tuple[Any, Any]:
        problem, (fit_key, *keys) = self.batch.one(row)[:3], jax.random.split(self.keys[row], self.chains + 1)
        with jax.enable_x64(problem[0].dtype == np.float64):
            arguments = (*problem, jax.tree.map(np.asarray, fit_pseudo_prior(*problem, key=fit_key)))
        return arguments, [compiling.call(_start, jax.random.key_data(own), arguments, **self.options) for own in keys]

    def _advance_one(self, row: int) -> Draws:
        arguments, states = self.running.get(row) or self._begin(row)
        device = self.batch.devices[0]
        program = compiling.executable(
            _advance, states[0], arguments, device=device, work=np.inf, draws=self.round, **self.options
        )

        def advance(state: Any) -> Any:
            with scope():
                return jax.tree.map(np.asarray, program(state, arguments))

        with ThreadPoolExecutor(resources.cores()) as pool:
            states, kept = zip(*pool.map(advance, states), strict=True)
        self.running[row] = arguments, states
        return jax.tree.map(lambda *chains: np.stack(chains), *kept)

    def advance(self, series: list[int]) -> list[Draws]:
        return [self._advance_one(row) for row in series]
