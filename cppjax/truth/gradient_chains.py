"""Runs NUTS, alone or within Gibbs, on some of a batch's series, a round of draws at a time.

It samples the NumPyro models of `numpyro_models.py`. It is slower than the multiple-try sampler, but copes with
segments that have many parameters.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_sample

from cppjax.errors import InputError
from cppjax.integration.tempering.evidence import prior_draws
from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.series import Series, contexts
from cppjax.numerics.loops import Span
from cppjax.runtime import compiling, placement, resources
from cppjax.runtime.batch import Batch
from cppjax.runtime.threads import in_threads
from cppjax.truth import pseudo_prior, segmentations
from cppjax.truth.diagnostics import PROBABILITIES, Draws
from cppjax.truth.joint import standing_alone
from cppjax.truth.numpyro_models import marginal, sample_shared, sample_starts, with_indicators

REACH_DRAWS, MAX_BEYOND_REACH = 4096, 0.02  # losing that share of a prior moves no probability by over 0.01
DRAWS_A_LAUNCH = ((64, 50), (160, 10), (400, 2), (np.inf, 1))  # by length, so that NUTS comes back about every second


def _kernel(sampler: str) -> Any:
    nuts = functools.partial(NUTS, target_accept_prob=0.85, max_tree_depth=7, init_strategy=init_to_sample)
    return nuts(marginal) if sampler == "nuts" else DiscreteHMCGibbs(nuts(with_indicators), modified=True)


def _start(key: Array, arguments: Any, *, sampler: str, warmup: int) -> Any:
    return _kernel(sampler).init(key, warmup, None, arguments, {})


def _advance(state: Any, arguments: Any, *, sampler: str, warmup: int, draws: int) -> tuple[Any, Mapping[str, object]]:
    """The next state, and one chain's part of `Draws`."""
    kernel, (series, fit) = _kernel(sampler), arguments
    kernel.init(jnp.zeros(2, jnp.uint32), warmup, None, arguments, {})  # sets the kernel up; its state is not needed

    def one_draw(state: Any, _: None) -> tuple[Any, Mapping[str, object]]:
        state = kernel.sample(state, arguments, {})
        sites, hmc = kernel.postprocess_fn(arguments, {})(state.z), getattr(state, "hmc_state", state)
        with numpyro.handlers.substitute(data=sites):
            given, shared = sample_shared(series)
            x, model, hazard = given[:3]
            options = sample_starts(model, len(x), fit)
        data, key = contexts(model, x), jax.random.fold_in(hmc.rng_key, 1)
        transitions = segmentations.sum_out(options, data, hazard, len(x), Span(len(x)))[1]
        uniform = jax.random.uniform(key, (2, len(x)), transitions.dtype)
        kept = segmentations.in_force(options, *segmentations.draw(options, data, transitions, len(x), uniform))
        kept |= {name: sites[name].astype(np.float32) for name in PROBABILITIES}
        statistics = {"diverging": hmc.diverging, "energy": hmc.energy, "acceptance_rate": hmc.accept_prob}
        return state, kept | statistics | {"n_steps": hmc.num_steps, "log_joint": sites["log_joint"], "shared": shared}

    return lax.scan(one_draw, state, length=draws)


def _log_priors(model: Model, vectors: Array) -> Array:
    return jax.vmap(lambda vector: coordinates.decode(model, vector)[1])(vectors)


def _require_reach(series: Series) -> None:
    for _, part in standing_alone(series):
        vectors = prior_draws(part, (REACH_DRAWS,), np.random.default_rng(0))
        if (beyond := np.mean(~np.isfinite(compiling.call(_log_priors, part, vectors)))) > MAX_BEYOND_REACH:
            raise InputError(
                f"About {beyond:.0%} of this prior lies beyond the range of {vectors.dtype}, where gradients cannot "
                'take a chain. Use sampler="tries", or a narrower prior.'
            )


class NutsChains:
    """Each length of series is compiled for itself.

    The chains run on the host, whichever device was chosen. A launch has one chain, which waits at every leapfrog
    step, and its gradients are scatters that a GPU would not repeat bit for bit.
    """

    def __init__(self, batch: Batch, key: Array, chains: int, warmup: int, sampler: str) -> None:
        for row in range(batch.size):
            _require_reach(batch.one(row))
        self.batch, self.keys, self.chains = batch, jax.random.split(key, batch.size), chains
        self.warmup, self.round = warmup, next(draws for most, draws in DRAWS_A_LAUNCH if batch.n <= most)
        self.options: dict[str, Any] = {"sampler": sampler, "warmup": warmup}
        self.running: dict[int, Any] = {}

    def _begin(self, row: int) -> list[tuple[Any, Any]]:
        """Each chain's first state, and its arguments.

        Several pseudo-priors are fitted. If they have found different modes, each chain gets its own, so that R-hat
        shows it. Otherwise all get the first, since R-hat would take even harmless differences for a fault.
        """
        series, (fit_key, *keys) = self.batch.one(row), jax.random.split(self.keys[row], self.chains + 1)
        with jax.enable_x64(series.x.dtype == np.float64):
            fit_keys = [fit_key, *(jax.random.fold_in(fit_key, chain) for chain in range(1, self.chains))]
            fits = [pseudo_prior.fitted(series, key) for key in fit_keys]
        if all(pseudo_prior.are_alike(fits[0], other) for other in fits[1:]):
            fits = [fits[0]] * self.chains
        return [
            (compiling.call(_start, jax.random.key_data(key), (series, fit), **self.options), (series, fit))
            for key, fit in zip(keys, fits, strict=True)
        ]

    def _advance_one(self, row: int) -> Draws:
        if row not in self.running:
            self.running[row] = self._begin(row)
        chains, device = self.running[row], placement.host()
        launch = compiling.launcher(
            _advance, *chains[0], device=device, work=np.inf, each=compiling.BRIEF, draws=self.round, **self.options
        )
        states, kept = zip(*in_threads(lambda chain: launch(*chain), chains, resources.cores()), strict=True)
        self.running[row] = [(state, arguments) for state, (_, arguments) in zip(states, chains, strict=True)]
        return jax.tree.map(lambda *chains: np.stack(chains), *kept)

    def advance(self, series: list[int]) -> list[Draws]:
        with jax.default_device(placement.host()):
            return [self._advance_one(row) for row in series]
