"""The evidence of the segments that begin in a block of neighbouring starts, by sequential Monte Carlo.

This is iterated batch importance sampling (Chopin, 2002). Particles are drawn from the prior, and take in one value
after another. Whenever too few stay effective, they are resampled and moved by Metropolis steps. It fits no law to the
posterior, so it copes with jumps, ridges and long tails, at many times the cost of `segments.log_evidences`.

The particles follow an equal mixture of the starts' posteriors. Neighbours then share most of their error, which
cancels from the odds between them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.series import contexts
from cppjax.numerics.loops import select
from cppjax.numerics.special import floored, is_possible

BLOCK = 8  # starts
POWERS = 4.0 ** -np.arange(16)  # the parts of a value's log likelihood that one stage may take in
MOST_STAGES = 20  # for one value


class _BlockParticles(NamedTuple):
    vectors: Array  # (particles, parameters)
    log_prior: Array
    log_before: Array  # (particles, starts) the log likelihood of the values that are wholly in
    log_latest: Array  # the same of the value that is being taken in

    def log_likelihood(self, power: Array) -> Array:
        return self.log_before + power * self.log_latest


class _SamplerState(NamedTuple):
    particles: _BlockParticles
    log_base: Array  # the density that each particle was drawn from, over the prior's
    power: Array  # to which the latest value's likelihood has been raised
    key: Array
    stages: Array


def _log_mean(log_terms: Array, axis: int) -> Array:
    return jax.nn.logsumexp(log_terms, axis) - math.log(log_terms.shape[axis])


def _log_evidence(run: _SamplerState, power: Array) -> Array:
    return floored(_log_mean(run.particles.log_likelihood(power) - run.log_base[:, None], 0))


def _log_mixture(particles: _BlockParticles, power: Array, log_evidence: Array) -> Array:
    """The mixture's density over the prior's. A start whose segment has become impossible has no part in it."""
    return floored(
        _log_mean(particles.log_likelihood(power) - jnp.where(is_possible(log_evidence), log_evidence, 0), 1)
    )


def _is_effective(run: _SamplerState, power: Array) -> Array:
    """Whether half of the particles are effective for the mixture, and a quarter of its share for each start."""
    weights = jax.nn.softmax(run.particles.log_likelihood(power) - run.log_base[:, None], 0)
    count = len(weights)
    return (count * (weights.mean(1) ** 2).sum() <= 2) & (count * (weights**2).sum(0).max() <= 4 * BLOCK)


def _steps(vectors: Array, key: Array) -> Array:
    """Differential evolution along some of the coordinates. A whole difference can jump from one mode to another."""
    uniform = jax.random.uniform(key, (len(vectors), 5 + vectors.shape[1]), np.float32).astype(vectors.dtype)
    pair, kind, shrinking, share, turns = jnp.split(uniform, [2, 3, 4, 5], 1)
    left, right = vectors[(len(vectors) * pair.T).astype(jnp.int32)]
    is_moved = turns <= jnp.maximum(share, turns.min(1, keepdims=True))
    usual = 2 * 0.01 ** (shrinking**3) / jnp.sqrt(is_moved.sum(1, keepdims=True).astype(vectors.dtype))
    return jnp.where(is_moved, jnp.where(kind < 0.15, 1, usual) * (left - right), 0)


def _of_one_model(model: Model, data: coordinates.SeriesRows, first: Array, stop: Array, key: Array) -> Array:
    dtype, size, starts = data[0].dtype, coordinates.dimension(model), first + np.arange(BLOCK, dtype=np.int32)
    count, zero = max(1024, 2**14 // size), jnp.zeros((), dtype)  # few parameters are cheap, and may hide a narrow mode

    def scored(vectors: Array, since: Array, t: Array) -> _BlockParticles:
        params, log_prior = jax.vmap(lambda vector: coordinates.decode(model, vector))(vectors)

        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            row = jax.tree.map(lambda leaf: leaf[k], data)

            def terms(one: dict[str, Array]) -> Array:
                return jax.vmap(lambda start: coordinates.log_likelihood(model, one, start, *row))(starts)

            return sums[0] + sums[1], jax.vmap(terms)(params)

        nothing = jnp.zeros((count, BLOCK), dtype)
        return _BlockParticles(vectors, log_prior, *lax.fori_loop(since, t + 1, add, (nothing, nothing)))

    def stage(run: _SamplerState, t: Array) -> _SamplerState:
        """Take in part of the value, and then resample and move the particles."""
        powers = run.power + (1 - run.power) * POWERS.astype(dtype)
        # The least that is too steep is taken, so that every stage gains something.
        gentle = lax.while_loop(lambda k: (k < len(POWERS)) & ~_is_effective(run, powers[k]), lambda k: k + 1, 1)
        power = powers[gentle - 1]
        log_evidence, (key, pick_key, move_key) = _log_evidence(run, power), jax.random.split(run.key, 3)
        log_base = _log_mixture(run.particles, power, log_evidence)
        below = jnp.cumsum(jax.nn.softmax(log_base - run.log_base))
        places = (jnp.arange(count, dtype=dtype) + jax.random.uniform(pick_key, (), dtype)) / count
        picks = jnp.minimum(jnp.searchsorted(below, below[-1] * places), count - 1)
        resampled = jax.tree.map(lambda leaf: leaf[picks], (run.particles, log_base))

        def move(old: tuple[_BlockParticles, Array], key: Array) -> tuple[tuple[_BlockParticles, Array], None]:
            (step_key, test_key), (particles, log_base) = jax.random.split(key), old
            tried = scored(particles.vectors + _steps(resampled[0].vectors, step_key), first, t)
            log_tried = _log_mixture(tried, power, log_evidence)
            gain = tried.log_prior - particles.log_prior + log_tried - log_base
            # A draw beyond the reach of its coordinates has no density, so it keeps its weight and never moves.
            is_taken = (gain > -jax.random.exponential(test_key, gain.shape, dtype)) & (gain < jnp.inf)
            return jax.vmap(select)(is_taken, (tried, log_tried), old), None

        particles, log_base = lax.scan(move, resampled, jax.random.split(move_key, 4 + size))[0]
        return _SamplerState(
            particles,
            log_base - jnp.log(is_possible(log_evidence).mean(dtype=dtype).clip(1 / BLOCK)),
            power,
            key,
            run.stages + 1,
        )

    def take_value(t: Array, carry: tuple[_SamplerState, Array]) -> tuple[_SamplerState, Array]:
        (run, evidences), one = carry, zero + 1
        latest = scored(run.particles.vectors, t, t)._replace(log_before=run.particles.log_likelihood(one))
        run = lax.while_loop(
            lambda run: ~_is_effective(run, one) & (run.stages < MOST_STAGES),
            lambda run: stage(run, t),
            run._replace(particles=latest, power=zero, stages=jnp.int32(0)),
        )
        return run, jnp.where(np.arange(len(data[0]), dtype=np.int32)[:, None] >= t, _log_evidence(run, one), evidences)

    key, prior_key = jax.random.split(key)
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(prior_key, count)).astype(dtype)
    run = _SamplerState(scored(drawn, first, first - 1), jnp.zeros(count, dtype), zero, key, jnp.int32(0))
    return lax.fori_loop(first, stop, take_value, (run, jnp.zeros((len(data[0]), BLOCK), dtype)))[1]


def log_evidences(model: Model, x: Array, first: Array, stop: Array, key: Array) -> Array:
    """log m(first + k, b + 1) at [b, k], for the values before `stop`, from the prior and the likelihood alone."""
    data = contexts(model, x)
    each = [
        jnp.asarray(share, x.dtype) + _of_one_model(part, data, first, stop, key)
        for share, part in model.alternatives()
    ]
    is_begun = np.arange(len(x), dtype=np.int32)[:, None] >= first + np.arange(BLOCK, dtype=np.int32)
    return jnp.where(is_begun, floored(jax.nn.logsumexp(jnp.stack(each), 0)), 0)
