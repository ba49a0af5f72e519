"""Fits importance-sampling proposals for a numerically integrated model, and draws from them.

A proposal is fitted to each mode of the posterior of each stretch of 1, 2, 4, ... values. Whatever a segment's length,
one of the stretches that begin with it is at least half as long, so an equal mixture of their proposals covers its
posterior. Long stretches change little from one start to the next, so neighbouring starts share them. The search for
modes starts from draws of the prior, and from points that the values suggest, since a likelihood with room for outliers
is flat away from the data.

`proposed` fits them to each series of a batch, and `with_draws` adds standard draws. The model then starts each segment
from `Proposals.weighted_points`. That is multiple importance sampling with the balance heuristic, in which the prior is
one more proposal, so that the weights are bounded.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration import independence, laplace
from cppjax.integration.laplace import USUAL, ProductStudent, SearchEffort, student_points
from cppjax.models import coordinates
from cppjax.models.base import Model, is_traced
from cppjax.models.composite import with_own_data
from cppjax.models.numerical import Numerical, is_numerical, map_parts, parts
from cppjax.models.series import Output, Series, contexts
from cppjax.numerics.linalg import materialised
from cppjax.numerics.loops import Span
from cppjax.numerics.scope import scope
from cppjax.numerics.special import floored, log_sums
from cppjax.runtime import compiling
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import run
from cppjax.runtime.layout import Plan, padded_length

SCATTERED_DRAWS = 1024
WIDEST = 50.0  # times the prior's spread
RUN = 4  # values that choose a place together
LONGEST = 4096
OVERLAP = 16  # stretches of one length that cover an index
BLOCK = 4  # values whose densities are taken together
AT_ONCE = 16
WIDTH = 8 * BLOCK * AT_ONCE  # densities that a step of the optimiser takes side by side, at about 8 points a stretch
CORRECTION_DRAWS = 64
SUGGESTED_RUNS = 4  # runs of a stretch whose own best places are among its guesses
SURPLUS = 64  # draws from the prior, for each that is kept


def _scattered(model: Model, dtype: np.dtype) -> Array:
    """Draw from the prior, and push some of each draw's coordinates outward."""
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(1), SCATTERED_DRAWS))
    rng, centre = np.random.default_rng(0), drawn.mean(0)
    turns = rng.random(drawn.shape)
    is_pushed = turns <= np.maximum(rng.random((SCATTERED_DRAWS, 1)), turns.min(1, keepdims=True))
    is_pushed[:, [place for place, _ in coordinates.choices(model)]] = False
    factors = np.where(is_pushed, WIDEST ** rng.random((SCATTERED_DRAWS, 1)), 1)
    return centre.astype(dtype) + factors.astype(dtype) * (drawn - centre).astype(dtype)


def _suggested_by_values(model: Model, data: coordinates.SeriesRows) -> Array:
    """For each run of values, pick the best of many points for a segment whose values were all like those."""
    n, scattered = len(data[0]), _scattered(model, data[0].dtype)

    def of_run(start: Array) -> Array:
        rows = jax.tree.map(lambda leaf: leaf[start + np.arange(RUN, dtype=np.int32)], data)

        def best_of(vectors: Array) -> Array:
            def log_posterior(vector: Array) -> Array:
                params, log_prior = coordinates.decode(model, vector)
                return log_prior + coordinates.along_series(model, params, start, rows).sum() * (n / RUN)

            log_densities = jax.vmap(log_posterior)(vectors)
            return vectors[jnp.argmax(floored(jnp.where(log_densities < jnp.inf, log_densities, jnp.nan)))]

        # Under a vague prior every draw may be far off, so a value itself is tried as each coordinate.
        best = best_of(scattered)
        return best_of(jnp.where(np.eye(len(best) + 1, len(best), -1, bool), rows[0].ravel()[0], best))

    return lax.map(of_run, np.arange(0, n, RUN, dtype=np.int32))


def _levels(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each level's length, the step between its stretches, and their number."""
    lengths = 2 ** np.arange((min(n, LONGEST) - 1).bit_length() + 1)
    strides = np.maximum(lengths // OVERLAP, 1)
    return lengths, strides, -(-n // strides)


def _stretch_for(n: int, level: Array | np.ndarray, start: Array) -> Array:
    """Return the index of the first stretch of a level that begins no earlier than `start`."""
    _, strides, counts = (jnp.asarray(each, np.int32) for each in _levels(n))
    place = jnp.minimum((start + strides[level] - 1) // strides[level], counts[level] - 1)
    return (jnp.cumsum(counts, dtype=np.int32) - counts)[level] + place


def _guesses(model: Model, count: int, standard: Array) -> tuple[Array, Array]:
    """Return starting points for the search for modes, and the prior's widths."""
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(0), count))
    drawn, size = drawn.astype(standard.dtype), standard.shape[1]
    moderate = standard[:: max(2 * len(standard) // count, 1)]
    # A vague prior's own draws may all be absurd, so moderate values are tried too.
    guesses = jnp.concatenate([drawn, 3 * moderate, jnp.zeros((1, size), drawn.dtype)])
    widths = jnp.minimum(abs(drawn[1:] - drawn[:-1]), 1e6).mean(0) / 2 + 1e-30
    for place, values in coordinates.choices(model):  # each is tried, however rare
        turns = np.random.default_rng(place).permutation(np.resize(values, len(guesses)))
        guesses, widths = guesses.at[:, place].set(turns.astype(drawn.dtype)), widths.at[place].set(0.1)
    return guesses, widths


def _stretches(n: int) -> Array:
    """List each stretch's start, length and level, in groups that are fitted together."""
    lengths, strides, counts = _levels(n)
    starts = np.concatenate([stride * np.arange(count) for stride, count in zip(strides, counts, strict=True)])
    levels = np.repeat(np.arange(len(counts)), counts)
    stretches = np.stack([starts, lengths[levels], levels], 1).astype(np.int32)
    return jnp.asarray(np.pad(stretches, [(0, -len(stretches) % AT_ONCE), (0, 0)], "edge").reshape(-1, AT_ONCE, 3))


def _stop_of(stretch: Array, data: coordinates.SeriesRows) -> Array:
    seen_until = jnp.where(data[1], 0, jnp.arange(1, len(data[1]) + 1, dtype=jnp.int32)).max()
    return jnp.minimum(stretch[0] + stretch[1], seen_until)


def _log_posterior(model: Model, data: coordinates.SeriesRows, start: Array, stop: Array, vectors: Array) -> Array:
    params, log_priors = jax.vmap(lambda vector: coordinates.decode(model, vector))(vectors)
    log_priors = jnp.where(log_priors < jnp.inf, log_priors, jnp.nan)

    def add(block: Array, total: Array) -> Array:
        index = start + BLOCK * block + np.arange(BLOCK, dtype=np.int32)
        values, missing, at = jax.tree.map(lambda leaf: leaf[index], data)
        return total + coordinates.log_likelihoods(model, params, start, (values, missing | (index >= stop), at)).sum(0)

    return floored(lax.fori_loop(np.int32(0), (stop - start + BLOCK - 1) // BLOCK, add, log_priors))


def fit_stretches(model: Model, x: Array, span: Span, effort: SearchEffort) -> ProductStudent:
    """Return proposals along axes (stretch, mode), for one series."""
    n, size, stretches = len(x), coordinates.dimension(model), _stretches(len(x))
    model, data = lax.stop_gradient((model, contexts(model, x)))
    standard = student_points(CORRECTION_DRAWS * max(size // 2, 1), size, jax.random.key(0), x.dtype)
    (guesses, widths), suggested = _guesses(model, effort.guesses, standard), _suggested_by_values(model, data)

    def log_prior(vector: Array) -> Array:
        return coordinates.decode(model, vector)[1]

    def fit_one(centres: Array, stretch: Array) -> ProductStudent:
        (start, length, level), stop = stretch, _stop_of(stretch, data)
        # A narrow mode, such as a frequency's, is easier to find in half of the stretch, and to follow from there.
        halves = _stretch_for(n, jnp.maximum(level - 1, 0), jnp.stack([start, start + length // 2]))
        spaced = start + jnp.maximum(stop - start, 0) * np.arange(SUGGESTED_RUNS, dtype=np.int32) // SUGGESTED_RUNS
        tried = jnp.concatenate([guesses, centres[halves].reshape(-1, size), suggested[spaced // RUN]])
        log_density = functools.partial(_log_posterior, model, data, start, stop)
        return laplace.fit_modes(log_density, log_prior, tried, widths, standard, effort)

    def fit_some(carry: tuple[Array, Array], some: Array) -> tuple[tuple[Array, Array], ProductStudent]:
        centres, done = carry
        laws = jax.vmap(fit_one, (None, 0))(centres, some)
        return (lax.dynamic_update_slice_in_dim(centres, laws.centre, done, 0), done + AT_ONCE), laws

    carry = jnp.zeros((len(stretches) * AT_ONCE, effort.modes, size), x.dtype), jnp.int32(0)
    _, laws = span.in_blocks(max(n // len(stretches), 1)).scan(fit_some, carry, stretches)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), laws)


def follow_stretches(model: Numerical, x: Array, span: Span) -> ProductStudent:
    """As `fit_stretches`, for a model that has the proposals of one much like it. Each only follows its own mode."""
    data = contexts(model, x)

    def follow(stretch: Array, law: ProductStudent) -> ProductStudent:
        log_density = functools.partial(_log_posterior, model, data, stretch[0], _stop_of(stretch, data))
        mode = laplace.find_mode(log_density, laplace.Mode(law.centre, law.root, log_density(law.centre[None])[0]))
        return ProductStudent.of(mode.centre, mode.root)

    def follow_some(some: tuple[Array, ProductStudent]) -> ProductStudent:
        is_padding = some[0][:, 0].min() >= span.limit
        return lax.cond(is_padding, lambda _, laws: laws, jax.vmap(jax.vmap(follow, (None, 0))), *some)

    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, AT_ONCE, *leaf.shape[1:]), model.proposals.laws)
    laws = lax.map(follow_some, (_stretches(len(x)), groups))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), laws)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Proposals:
    """One series' proposals, and the draws that every start places by them."""

    laws: ProductStudent  # along axes (stretch, mode)
    length: int = dataclasses.field(metadata={"static": True})  # of the series that they were fitted to
    standard: Any = None  # t draws for each length of stretch, and then draws from the prior

    def weighted_points(self, model: Model, start: Array, levels: slice = slice(None)) -> tuple[Array, Array]:
        """Return the `(parameters, draws)` points of a segment that begins at `start`, and their log weights.

        They come from the prior, and from the stretches of 2^k values for each k among the `levels`.
        """
        places = _stretch_for(self.length, np.arange(len(self.standard) - 1)[levels], start)
        laws, (_, each, size) = jax.tree.map(lambda leaf: leaf[places], self.laws), self.standard.shape
        # The modes of one stretch take its points in turn.
        standard = self.standard[:-1][levels].reshape(len(places), -1, modes := laws.centre.shape[1], size)
        placed = jax.vmap(ProductStudent.place)(laws, standard).reshape(-1, size)
        points = materialised(jnp.concatenate([placed, self.standard[-1]]).T)
        laws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), laws)
        log_prior = materialised(jax.vmap(lambda point: coordinates.decode(model, point)[1], 1)(points))
        is_regular = jnp.isfinite(log_prior)
        log_prior = jnp.where(is_regular, log_prior, 0)
        log_fitted = jax.vmap(ProductStudent.log_prob, (0, None))(laws, points) - math.log(modes)
        log_proposal = log_sums(materialised(jnp.concatenate([log_fitted, log_prior[None]])).T)
        log_weight = log_prior - lax.stop_gradient(log_proposal)
        # The prior's draws alone stand for what lies beyond the range of floats.
        beyond = np.where(np.arange(len(log_prior)) >= len(log_prior) - each, 0, -np.inf).astype(points.dtype)
        return points, floored(jnp.where(is_regular, log_weight, beyond) - math.log(each))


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
    (_, modes, size), dtype = part.proposals.laws.centre.shape, part.proposals.laws.centre.dtype
    count = len(_levels(part.proposals.length)[0])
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


def fitted_to(model: Model, x: Array, effort: SearchEffort | None = USUAL, span: Span | None = None) -> Model:
    """Fit proposals to one series, in each numerical part of its model. With no `effort`, follow those that it has."""

    def fit(part: Numerical, seen: Array) -> Numerical:
        given = part, seen, span or Span(len(x))
        proposals = Proposals(fit_stretches(*given, effort) if effort else follow_stretches(*given), len(x))
        return part.having(proposals=proposals, cloud=None, renews=False)

    fitted = iter([fit(part, seen) for each, seen in with_own_data(model, x) for part in parts(each)])
    return map_parts(lambda _: next(fitted), model)


def _kernel(series: Series, span: Span, *, effort: SearchEffort | None) -> Output[Model]:
    return {"value": fitted_to(series.model, series.x, effort, span)}


def _plan(batch: Batch, effort: SearchEffort) -> Plan:
    held, kept = (numbers * effort.modes * padded_length(batch.n) for numbers in (500, 200))
    return Plan("Fitting proposals", "Use a shorter series.", 1e5, WIDTH, held, kept, stages=1, slowness=25)


def proposed(batch: Batch, effort: SearchEffort = USUAL) -> Batch:
    """Return the batch with proposals fitted in any numerical model."""
    if not is_numerical(batch.series.model):
        return batch
    batch = independence.checked(batch)
    model = run(_kernel, batch, _plan(batch, effort), {}, effort=effort)["value"]
    return batch.having(model=model if is_traced(model) else map_parts(_without_spare_modes, model))


def proposed_after(batch: Batch, leaders: np.ndarray, effort: SearchEffort) -> Batch:
    """As `proposed`, but modes are searched for only in some rows. Each other row follows those of its leader."""
    searched, which = np.unique(leaders, return_inverse=True)
    found = iter(parts(proposed(batch.rows(searched), effort).rows(which).series.model))
    batch = batch.having(model=map_parts(lambda part: part.having(proposals=next(found).proposals), batch.series.model))
    return batch.having(model=run(_kernel, batch, _plan(batch, effort), {}, effort=None)["value"])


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
