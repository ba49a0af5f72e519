"""Ground truth for a `JoinedTrend`: its plain NumPyro model, and a Metropolis sampler of its changes.

Given where the changes are, the model is linear and Gaussian. So the sampler and the enumeration integrate the lines
out, by a textbook Kalman filter of the level and the slope. Nothing is merged or weighted, and no code is shared with
the recursions. `kinds` holds the kind of change at each index: none, `BEND` or `JUMP`.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.hazards import HazardLike, HazardTables, log_chances
from cppjax.models.joined import BEND, JUMP, JoinedTrend, is_joined
from cppjax.models.series import Output, Series
from cppjax.numerics.loops import Span, select
from cppjax.numerics.scope import scope
from cppjax.numerics.special import floored
from cppjax.numerics.types import Data
from cppjax.runtime import compiling, unknowns
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, run
from cppjax.runtime.layout import Plan
from cppjax.truth.diagnostics import PROBABILITIES, Draws
from cppjax.truth.joint import series_of
from cppjax.truth.numpyro_models import sample_shared

MOST_LISTED = 2**17  # segmentations
IMPOSSIBLE = -1e4  # a steep but finite log prior, so that a chain which starts in such a state can leave it
ROUND, STEPS_A_DRAW = 50, 128
POWERS = (1.0, 0.5, 0.2, 0.05)  # of the likelihood, in each chain's tempered copies


def _starts(kinds: Array) -> Array:
    return lax.cummax(jnp.where(kinds > 0, jnp.arange(len(kinds)), 0))


def _log_priors(series: Series, kinds: Array) -> Array:
    """Return the log prior probability of the kind at each index after the first."""
    index, jumps = jnp.arange(1, len(kinds)), series.model.jumps
    log_change, log_stay = log_chances(series.hazard, index, index - _starts(kinds)[:-1])
    log_kinds = jnp.log(jnp.where(kinds[1:] == JUMP, jumps, 1 - jumps))
    return jnp.where(index < series.length, jnp.where(kinds[1:] > 0, log_change + log_kinds, log_stay), 0)


def _observations(series: Series) -> tuple[Array, Array, Array, Array]:
    """Return whether each value was seen, the value, its noise's standard deviation, and the time since the last."""
    model, n = series.model, len(series.x)
    is_seen = ~jnp.isnan(series.x).reshape(n, -1).any(1)
    values, bars = (jnp.where(is_seen, each, 1) for each in (series.x.T if model.errors else (series.x, 1.0)))
    times = jnp.arange(n) if model.times is None else model.times[:n]
    return is_seen, values, model.sigma * bars, jnp.diff(times, prepend=times[:1])


@scope(False)
def joined_model(x: Data, model: JoinedTrend, hazard: HazardLike) -> None:
    """The model of one series of lines that join, for a Gibbs kernel such as `DiscreteHMCGibbs`. It mixes slowly.

    The site "kind" is 0, 1 for a bend or 2 for a jump, at every index but the first. Each index has a "slope" and a
    "level" of its own, which are used if a segment needs them. The deterministic site "line" is the values' mean.

    Examples:
        >>> from numpyro import handlers
        >>> model = handlers.seed(cppjax.truth.joined_model, 0)
        >>> handlers.trace(model).get_trace([0.0, 0.0, 9.0], cppjax.models.JoinedTrend(), 0.1)["line"]["value"].shape
        (3,)
    """
    if not is_joined(model):
        raise InputError("joined_model takes a models.JoinedTrend. For any other model, use marginal_model.")
    series = sample_shared(series_of(x, model, hazard))[0]
    (is_seen, values, noise, gaps), model, n = _observations(series), series.model, len(series.x)
    chance = 0.5 if isinstance(series.hazard, HazardTables) else series.hazard
    usual = dist.Categorical(
        jnp.array([1 - chance, chance * (1 - model.jumps), chance * model.jumps][: 2 + bool(model.jumps)])
    )
    kinds = jnp.append(JUMP, numpyro.sample("kind", usual.expand([n - 1])))
    # It is 0 unless the hazard varies.
    numpyro.factor("changes", (jnp.maximum(_log_priors(series, kinds), IMPOSSIBLE) - usual.log_prob(kinds[1:])).sum())
    slope = numpyro.sample("slope", dist.Normal(0, model.slope_scale).expand([n]))
    level = numpyro.sample("level", dist.Normal(model.mean, model.scale).expand([n]))
    risen, jumped = jnp.cumsum(slope[_starts(kinds)] * gaps), _starts(kinds == JUMP)
    line = numpyro.deterministic("line", level[jumped] + risen - risen[jumped])
    numpyro.sample("y", dist.Normal(line, noise).mask(is_seen), obs=values)


def log_likelihood(series: Series, kinds: Array) -> Array:
    """Return the log density of the values, given the changes."""
    model = series.model

    def step(state: Any, now: tuple[Array, ...]) -> tuple[Any, None]:
        kind, is_seen, value, noise, gap = now
        level, slope, a, b, c, total = state  # the covariance is [[a, b], [b, c]]
        slope, b, c = select(kind > 0, (0.0, 0.0, model.slope_scale**2), (slope, b, c))
        moved = level + gap * slope, a + 2 * gap * b + gap**2 * c, b + gap * c
        level, a, b = select(kind == JUMP, (model.mean, model.scale**2, 0.0), moved)
        variance, residual = a + noise**2, value - level
        gain, left = is_seen / variance, jnp.where(is_seen, noise**2 / variance, 1)
        total -= (is_seen * jnp.log(2 * np.pi * variance) + gain * residual**2) / 2
        return (
            level + a * gain * residual,
            slope + b * gain * residual,
            a * left,
            b * left,
            c - b**2 * gain,
            total,
        ), None

    rows = kinds.at[0].set(JUMP), *_observations(series)
    return floored(lax.scan(step, (jnp.zeros((), series.x.dtype),) * 6, rows)[0][-1])


def _log_joints(series: Series, kinds: Array) -> Array:
    return jax.vmap(lambda one: _log_priors(series, one).sum() + log_likelihood(series, one))(kinds)


def listed(series: Series) -> np.ndarray:
    """Return the log joint density of each segmentation, in the order of `enumeration.py`. Kinds are summed out."""
    n, choices = len(series.x), 3 if series.model.jumps else 2
    if choices ** (n - 1) > MOST_LISTED:
        raise InputError("With jumps, enumeration takes at most 11 values. Use cppjax.exact for more.")
    kinds = np.array([(0, *rest) for rest in itertools.product(range(choices), repeat=n - 1)], np.int8)
    log_joint = np.full(2 ** (n - 1), -np.inf)
    np.logaddexp.at(log_joint, (kinds > 0) @ 2 ** np.arange(n) // 2, compiling.call(_log_joints, series, kinds))
    return log_joint


class JoinedState(NamedTuple):
    kinds: Array
    vector: Array  # the unknowns, in unconstrained coordinates
    log_prior: Array
    log_likelihood: Array


def _evaluated(series: Series, kinds: Array, vector: Array) -> JoinedState:
    log_prior = jnp.zeros(())
    if series.unknowns:
        values, log_prior = unknowns.decode(series, vector)
        series = unknowns.with_values(series, values)
    log_prior += jnp.maximum(_log_priors(series, kinds), IMPOSSIBLE).sum()
    return JoinedState(kinds, vector, floored(log_prior), log_likelihood(series, kinds))


def _proposed(series: Series, state: JoinedState, uniform: Array, normal: Array, is_counted: bool) -> tuple[Array, ...]:
    """Propose one move. Return the new kinds and unknowns, and the log of Hastings' ratio."""
    (kinds, vector), n, choices = state[:2], series.length, 2 if series.model.jumps else 1
    index, rank = jnp.arange(len(kinds)), jnp.cumsum(kinds > 0)
    count, which = rank[-1], 1 + (uniform[1] * rank[-1]).astype(int)
    place, other = jnp.sum(rank < which), 1 + (uniform[2] * (n - 1)).astype(int)
    kind = (BEND + uniform[3] * choices).astype(kinds.dtype)
    # Most shifts are by a place or two, but any distance is possible.
    target = place + jnp.where(uniform[4] < 0.5, -1, 1) * (n ** uniform[5] ** 2).astype(int)
    is_open, without = (count > 0) & (target > 0) & (target < n), jnp.where(index == place, 0, kinds)
    log_births = jnp.log(choices * (n - 1.0))
    # Each move is new kinds, whether it can be made, and the ratio.
    moves: list[Any] = [
        (without.at[target].set(kinds[place]), is_open & (kinds[target] == 0), 0.0),
        (without.at[place].set(kind), count > 0, 0.0),
    ][:choices]
    if not is_counted:
        moves += [
            (kinds.at[other].set(kind), (kinds[other] == 0) & (n > 1), log_births - jnp.log(count + 1.0)),
            (without, count > 0, jnp.log(count * 1.0) - log_births),
        ]
    moves += [(kinds, jnp.array(True), 0.0)] * bool(series.unknowns)
    picked = (uniform[0] * len(moves)).astype(int)
    proposed, is_possible, log_ratio = (jnp.stack(parts)[picked] for parts in zip(*moves, strict=True))
    stride = jnp.where(picked == len(moves) - 1, 3 * 1e-3 ** uniform[5], 0)
    return proposed, vector + stride * normal, jnp.where(is_possible, log_ratio, -jnp.inf)


def _advance(series: Series, span: Span, kinds: Array, vector: Array, key: Array, *, is_counted: bool) -> Output[Any]:
    """Make a round of draws of one chain, whose tempered copies are along the last axis of `kinds`.

    A draw's probabilities are averaged over its steps. After each draw, neighbouring copies may swap.
    """
    powers, index = jnp.array(POWERS), jnp.arange(len(kinds))

    def metropolis(state: JoinedState, power: Array, uniform: Array, normal: Array) -> JoinedState:
        *proposed, log_ratio = _proposed(series, state, uniform, normal, is_counted)
        new = _evaluated(series, *proposed)
        log_ratio += new.log_prior - state.log_prior + power * (new.log_likelihood - state.log_likelihood)
        return select(jnp.log(uniform[6]) < log_ratio, new, state)

    def step(states: JoinedState, noise: tuple[Array, Array]) -> tuple[JoinedState, Array]:
        states = span.map(lambda each: metropolis(*each), (states, powers, *noise))
        is_change = states.kinds[0] > 0
        last = jnp.max(index * is_change)
        return states, jnp.stack([index == last, index == jnp.max(index * is_change * (index < last)), is_change])

    def draw(states: JoinedState, key: Array) -> tuple[JoinedState, dict[str, Any]]:
        keys, shape = jax.random.split(key, 4), (STEPS_A_DRAW, len(POWERS))
        noise = jax.random.uniform(keys[0], (*shape, 7)), jax.random.normal(keys[1], (*shape, vector.shape[1]))
        states, marks = lax.scan(step, states, noise)
        low = jax.random.randint(keys[2], (), 0, len(POWERS) - 1)
        log_ratio = (powers[low] - powers[low + 1]) * (states.log_likelihood[low + 1] - states.log_likelihood[low])
        high = low + (jnp.log(jax.random.uniform(keys[3])) < log_ratio)
        states = jax.tree.map(lambda leaf: leaf[jnp.arange(len(POWERS)).at[low].set(high).at[high].set(low)], states)
        start = _starts(states.kinds[0])
        along = dict(zip(PROBABILITIES, marks.mean(0, np.float32), strict=True))
        along |= {"start": start.astype(np.int32), "alternative": (states.kinds[0, start] == JUMP).astype(np.int8)}
        shared = unknowns.decode(series, states.vector[0])[0] if series.unknowns else {}
        return states, along | {"log_joint": states.log_prior[0] + states.log_likelihood[0], "shared": shared}

    states = jax.vmap(_evaluated, (None, 1, 0))(series, kinds, vector)
    states, drawn = span.scan(draw, states, jax.random.split(jax.random.wrap_key_data(key), ROUND))
    return {"value": (states.kinds.T, states.vector, drawn)}


class MetropolisChains:
    """Chains that add, remove and shift changes, with parallel tempering. Each (series, chain) has a row."""

    round = ROUND

    def __init__(self, batch: Batch, key: Array, chains: int, warmup: int, changes: int | None) -> None:
        self.batch, self.chains, self.warmup, self.is_counted = batch, chains, warmup, changes is not None
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        shape = batch.size * chains, len(POWERS)
        self.vectors = self.rng.normal(size=(*shape, batch.series.unknowns.size if batch.series.unknowns else 0))
        # Each copy starts with its own few changes, anywhere.
        self.kinds = np.zeros((shape[0], batch.n, shape[1]), np.int8)
        for row, copy in np.ndindex(shape):
            places = 1 + self.rng.permutation(batch.series.length[row // chains] - 1)
            self.kinds[row, places[: self.rng.integers(4) if changes is None else changes], copy] = BEND
        work = ROUND * STEPS_A_DRAW * len(POWERS)
        self.plan = Plan("Sampling", "Use a shorter series.", 1e8, batch.n, 100 * work, 9 * ROUND * batch.n, stages=1)
        self.plan = self.plan._replace(slowness=work / 1e7, loops=ROUND / batch.n, rows=shape[0])

    def advance(self, series: list[int]) -> list[Draws]:
        rows = (np.array(series)[:, None] * self.chains + np.arange(self.chains)).ravel()
        keys = self.rng.integers(2**32, size=(len(rows), 2), dtype=np.uint32)
        given = Along(self.kinds[rows]), self.vectors[rows], keys
        outputs = run(_advance, self.batch.rows(rows // self.chains), self.plan, {}, *given, is_counted=self.is_counted)
        kinds, self.vectors[rows], drawn = outputs["value"]
        self.kinds[rows] = kinds[:, : self.batch.n]

        def of_series(k: int, n: int) -> Draws:
            chains: Draws = jax.tree.map(lambda leaf: leaf[k * self.chains : (k + 1) * self.chains], drawn)
            for name in ("start", "alternative", *PROBABILITIES):
                chains[name] = chains[name][..., :n]
            shape = chains["start"].shape
            return chains | {"vector": np.zeros((*shape, 1), np.int8), "diverging": np.zeros(shape[:2], bool)}

        return [of_series(k, self.batch.series.length[row]) for k, row in enumerate(series)]
