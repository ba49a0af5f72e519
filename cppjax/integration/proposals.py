"""Gives a numerically integrated model its proposals, and the draws from them.

`proposed` fits the proposals of `stretches.py` to each series of a batch, and `with_draws` adds standard draws. The
model then starts each segment from `Proposals.weighted_points`. That is multiple importance sampling with the balance
heuristic, in which the prior is one more proposal, so that the weights are bounded.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration import independence, stretches
from cppjax.integration.laplace import ProductStudent, student_points
from cppjax.integration.modes import USUAL, SearchEffort
from cppjax.models import coordinates
from cppjax.models.base import Model, is_traced
from cppjax.models.composite import with_own_data
from cppjax.models.numerical import Numerical, is_numerical, map_parts, parts
from cppjax.models.series import Output, Series
from cppjax.numerics.loops import Span
from cppjax.numerics.scope import scope
from cppjax.numerics.special import floored
from cppjax.runtime import compiling
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import run
from cppjax.runtime.layout import Plan, padded_length

SURPLUS = 64  # draws from the prior, for each that is kept


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Proposals:
    """One series' proposals, and the draws that every start places by them."""

    laws: ProductStudent  # along axes (stretch, mode)
    length: int = dataclasses.field(metadata={"static": True})  # of the series that they were fitted to
    standard: Any = None  # t draws for each length of stretch, and then draws from the prior

    def weighted_points(self, model: Model, start: Array) -> tuple[Array, Array]:
        """Return the `(parameters, draws)` points of a segment that begins at `start`, and their log weights."""
        laws = stretches.for_start(self.laws, self.length, start)
        (count, modes, size), each = laws.centre.shape, self.standard.shape[1]
        # The modes of one stretch take its points in turn.
        placed = jax.vmap(ProductStudent.place)(laws, self.standard[:-1].reshape(count, -1, modes, size))
        points = jnp.concatenate([placed.reshape(-1, size), self.standard[-1]])
        laws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), laws)
        log_prior = jax.vmap(lambda point: coordinates.decode(model, point)[1])(points)
        is_regular = jnp.isfinite(log_prior)
        log_prior = jnp.where(is_regular, log_prior, 0)
        log_fitted = jax.vmap(lambda law: law.log_prob(points))(laws) - math.log(modes)
        log_weight = log_prior - lax.stop_gradient(jax.nn.logsumexp(jnp.concatenate([log_fitted, log_prior[None]]), 0))
        # The prior's draws alone stand for what lies beyond the range of floats.
        beyond = jnp.where(jnp.arange(len(points)) >= len(points) - each, 0, -jnp.inf).astype(points.dtype)
        return points.T, floored(jnp.where(is_regular, log_weight, beyond) - math.log(each))


def _with_proposals(part: Numerical, **fields: Any) -> Numerical:
    return part.having(proposals=dataclasses.replace(part.proposals, **fields))


def _without_spare_modes(part: Numerical) -> Numerical:
    """Keep no more slots for modes than a flat batch on the host needs. Their number is a power of two."""
    centres = np.asarray(part.proposals.laws.centre)
    # The first law comes round again after the last mode.
    needed = 1 + (centres[:, :, 1:] != centres[:, :, :1]).any(-1).cumprod(-1).sum(-1).max()
    slots = 1 << int(needed - 1).bit_length()
    return _with_proposals(part, laws=jax.tree.map(lambda leaf: leaf[:, :, :slots], part.proposals.laws))


def _seeded(part: Numerical, key: Array, share: float) -> Numerical:
    centres = stretches.for_start(part.proposals.laws, part.proposals.length, jnp.int32(0)).centre
    (count, modes, size), dtype = centres.shape, centres.dtype
    asked = part.asked_draws(size)
    draws = asked * min(share, 1) if asked else share * 256 * 2 ** min(size, 4)
    each, (student_key, prior_key) = modes * math.ceil(draws / (count + 1) / modes), jax.random.split(key)
    standard = student_points(each, size, student_key, dtype, (count,))
    constant = lax.stop_gradient(part)
    # With few parameters the prior's draws would be most of the noise, so they are stratified from many.
    surplus = SURPLUS if size <= 2 else 1
    drawn = jax.vmap(lambda key: coordinates.draw(constant, key)[1])(jax.random.split(prior_key, each * surplus))
    if surplus > 1:
        order = jnp.argsort(drawn[:, 0]).reshape(each, surplus)
        drawn = drawn[order[:, jax.random.randint(key, (), 0, surplus, np.int32)]]
    return _with_proposals(part, standard=jnp.concatenate([standard, drawn[None].astype(dtype)]))


def for_stream(part: Numerical) -> Numerical:
    """Give every start the points of the first, since a stream's later values are not known."""
    cloud = part.proposals.weighted_points(part, jnp.int32(0))
    # Renewal draws from one normal law, which cannot stand for a discrete parameter.
    renews = len(cloud[1]) >= 128 and not coordinates.choices(part)
    return part.having(cloud=cloud, proposals=None, renews=renews)


def fitted_to(model: Model, x: Array, effort: SearchEffort = USUAL, span: Span | None = None) -> Model:
    """Fit proposals to one series, in each numerical part of its model."""

    def fit(part: Numerical, seen: Array) -> Numerical:
        proposals = Proposals(stretches.fit(part, seen, span or Span(len(x)), effort), len(x))
        return part.having(proposals=proposals, cloud=None, renews=False)

    fitted = iter([fit(part, seen) for each, seen in with_own_data(model, x) for part in parts(each)])
    return map_parts(lambda _: next(fitted), model)


def _kernel(series: Series, span: Span, *, effort: SearchEffort) -> Output[Model]:
    return {"value": fitted_to(series.model, series.x, effort, span)}


def proposed(batch: Batch, effort: SearchEffort = USUAL) -> Batch:
    """Return the batch with proposals fitted in any numerical model."""
    if not is_numerical(batch.series.model):
        return batch
    batch, n = independence.checked(batch), padded_length(batch.n)
    held, kept = 500 * effort.modes * n, 200 * effort.modes * n
    plan = Plan("Fitting proposals", "Use a shorter series.", 1e5, stretches.WIDTH, held, kept, stages=1, slowness=25)
    model = run(_kernel, batch, plan, {}, effort=effort)["value"]
    return batch.having(model=model if is_traced(model) else map_parts(_without_spare_modes, model))


def reproposed(plain: Batch, earlier: Batch, rows: np.ndarray, effort: SearchEffort) -> Batch:
    """Fit the proposals of some rows again with more effort, in a batch from `proposed`."""
    fresh = iter(parts(proposed(plain.rows(rows), effort).series.model))

    def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        slots = np.arange(max(old.shape[2], new.shape[2]))  # of modes, whose laws come round again
        whole = old.take(slots, 2, mode="wrap")
        whole[rows] = new.take(slots, 2, mode="wrap")
        return whole

    def refitted(part: Numerical) -> Numerical:
        return part.having(proposals=jax.tree.map(replaced, part.proposals, next(fresh).proposals))

    return earlier.having(model=map_parts(refitted, earlier.series.model))


def seeded(model: Model, seed: Array | int, share: float) -> Model:
    """Give one series' model fresh draws: `share` times the number that it takes by default."""
    return map_parts(lambda part: _seeded(part, jax.random.fold_in(jax.random.key(0), seed), share), model)


def _with_draws(model: Model, seed: Array, *, share: float, stream: bool) -> Model:
    model = jax.vmap(lambda one: seeded(one, seed, share))(model)
    return jax.vmap(lambda one: map_parts(for_stream, one))(model) if stream else model


def with_draws(batch: Batch, *, share: float = 1.0, seed: int = 0, stream: bool = False) -> Batch:
    """Add draws to a batch from `proposed`, which makes it ready for the filter."""
    if not is_numerical(batch.series.model):
        return batch
    with scope(batch.on_host):
        return batch.having(
            model=compiling.call(_with_draws, batch.series.model, np.int32(seed), share=share, stream=stream)
        )
