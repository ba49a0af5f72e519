"""What the whole series says about every change."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine.arrays import as_key, scope, whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, Series, prepare
from cppjax.engine.driver import Span, run, series_keys
from cppjax.errors import InputError
from cppjax.models.base import select
from cppjax.recursions import backward, forward
from cppjax.recursions.filter import State, over_slots


def _changes_only(series: Series, values: Array) -> Array:
    """Messages without the series' two ends, which bound segments but are not changes."""
    return forward.within(series, values[:-1], jnp.zeros((), values.dtype)).at[0].set(jnp.zeros((), values.dtype))


def _kernel(series: Series, span: Span, *, slots: int | None) -> dict[str, Array]:
    """Sum-product for P(i) and max-product for the best segmentation, in one pass."""

    def extend(message: Any, log_weight: Array, k: Array) -> Any:
        mass, (score, _) = message
        return mass * jnp.exp(log_weight), (score + log_weight, jnp.broadcast_to(k, log_weight.shape))

    def join(ours: Any, theirs: Any) -> Any:
        return ours[0] + theirs[0], select(theirs[1][0] > ours[1][0], theirs[1], ours[1])

    zero, n = jnp.zeros((), series.x.dtype), len(series.x)
    rule = backward.Rule((zero + 1, (zero, jnp.int32(n))), (zero, (zero - jnp.inf, jnp.int32(n))), extend, join)
    (mass, (_, following)), log_evidence, log_none = backward.backward(series, span, slots, rule)
    _, best = lax.while_loop(
        lambda path: path[0] < series.length,
        lambda path: (following[path[0]], path[1].at[path[0]].set(True, mode="drop")),
        (following[0], jnp.zeros(n, bool)),
    )
    return {
        "change": jnp.minimum(_changes_only(series, mass), 1),
        "best": best,
        "changed": 0 - jnp.expm1(log_none),
        "log_evidence": log_evidence,
        "valid": forward.is_sound(log_evidence),
    }


def _count_kernel(series: Series, span: Span, *, slots: int | None, most: int) -> dict[str, Array]:
    def extend(segments: Array, log_weight: Array, k: Array) -> Array:
        one_more = jnp.append(jnp.zeros_like(segments[0]), segments[:-1]).at[-1].add(segments[-1])
        return jnp.exp(log_weight)[:, None] * one_more

    zero = jnp.zeros(most + 2, series.x.dtype)
    segments, log_evidence, _ = backward.backward(
        series, span, slots, backward.Rule(zero.at[0].set(1), zero, extend, jnp.add)
    )
    return {"count": segments[0, 1:], "valid": forward.is_sound(log_evidence)}


def _sample_kernel(series: Series, span: Span, key: Array, *, slots: int | None, draws: int) -> dict[str, Array]:
    def extend(ends_here: Array, log_weight: Array, k: Array) -> Array:
        cumulative = jnp.cumsum(jnp.exp(log_weight))
        uniform = jax.random.uniform(jax.random.fold_in(jax.random.wrap_key_data(key), k), (draws,), cumulative.dtype)
        reached = (cumulative[:, None] >= (1 - uniform) * cumulative[-1] * (1 - 1e-6)) & (log_weight > -jnp.inf)[
            :, None
        ]
        return ends_here & (jnp.arange(len(log_weight))[:, None] == jnp.argmax(reached, 0))

    rule = backward.Rule(jnp.ones(draws, bool), jnp.zeros(draws, bool), extend, jnp.logical_or)
    starts, log_evidence, _ = backward.backward(series, span, slots, rule)
    return {"sample": _changes_only(series, starts), "valid": forward.is_sound(log_evidence)}


def _parameter_kernel(series: Series, span: Span, change: Array, *, slots: int | None) -> dict[str, Any]:
    """A segment's posterior mean, times its probability, enters a running sum at its start and leaves at its end."""
    n = len(series.x)
    ends = jnp.pad(change[1:], (0, n + 1 - len(change))).at[series.length - 1].set(1)

    def means(state: State) -> dict[str, Array]:
        def one(stats: Any, _: Any) -> dict[str, Array]:
            return {name: law.mean for name, law in series.model.posterior(stats).items()}

        return over_slots(one, state, jnp.zeros(0), 0)

    # Sums of differences from a typical value do not cancel when the data sit far from zero.
    final = forward.forward(series, span, slots).state
    typical = jax.tree.map(lambda mean: jnp.nan_to_num(mean[jnp.argmax(final.log_weight)], posinf=0), means(final))

    def credit(state: State, t: Array) -> dict[str, Array]:
        chance = forward.at(ends, t) * jnp.exp(state.log_weight)
        return jax.tree.map(
            lambda mean, base: jnp.where(chance > 0, chance * (mean - base).T, 0).T, means(state), typical
        )

    def leaving(state: State, t: Array) -> dict[str, Array]:
        return jax.tree.map(lambda part: part.sum(0), credit(state, t))

    def total(entered: Array, left: Array, base: Array) -> Array:
        return forward.within(series, base + jnp.cumsum(entered - left, 0) + left)

    done = forward.forward(series, span, slots, observe=leaving, credit=credit)
    return {
        "parameters": jax.tree.map(total, done.credited, done.observed, typical),
        "valid": forward.is_sound(done.scores.sum()),
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smoothed:
    """The posterior given the whole series. Each method makes further passes over the data.

    Attributes:
        change: `(..., n)` P(i), that there is a change at i. Slot 0 is 0.
        best: `(..., n)` True at the changes of the most probable segmentation.
        log_evidence: `(...)` The log density of the whole series.
        valid: `(...)` False for a series that was unusable under `jit`.
    """

    change: Any
    best: Any
    log_evidence: Any
    valid: Any
    _batch: Batch = dataclasses.field(repr=False)
    _slots: int | None = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def changepoints(self) -> list[int]:
        """The changes of the most probable segmentation of one series."""
        if self._batch.shape:
            raise InputError("changepoints is for one series. For a batch, use .best, a mask along time.")
        return np.flatnonzero(self.best).tolist()

    def count(self, most: int | None = None) -> Any:
        """`(..., most + 1)` The probability of each number of changes; the last slot is `most` or more.

        By default `most` is n - 1, up to 100.
        """
        batch = self._batch
        most = min(batch.n - 1, 100) if most is None else whole_number("most", most, 0)
        cost = backward.plan("count", batch, self._slots, most + 2, most + 1)
        return batch.unflatten(run(_count_kernel, batch, cost, {}, slots=self._slots, most=most)["count"])

    def sample(self, draws: int, *, key: Any) -> Any:
        """`(draws, ..., n)` Independent segmentations from the posterior, True at each change."""
        batch, draws = self._batch, whole_number("draws", draws)
        with scope(batch.on_host):
            keys = series_keys(as_key(key), batch)
        cost = backward.plan("sample", batch, self._slots, draws, draws * batch.n / 4)
        outputs = run(_sample_kernel, batch, cost, {"sample": 1}, keys, slots=self._slots, draws=draws)
        return batch.xp.moveaxis(batch.unflatten(outputs["sample"]), -1, 0)

    def parameters(self) -> dict[str, Any]:
        """`(..., n)` The posterior mean of each parameter of the segment that covers each time."""
        batch = self._batch
        cost = forward.plan("parameters", batch, self._slots, held=20 * batch.n, kept=4 * batch.n)
        change = self.change.reshape(batch.size, batch.n)
        return batch.unflatten(
            run(_parameter_kernel, batch, cost, {"parameters": 1}, change, slots=self._slots)["parameters"]
        )


def solve(batch: Batch, slots: int | None) -> dict[str, Any]:
    """The fields of `Smoothed` and P(any change), for a flat batch."""
    return run(_kernel, batch, backward.plan("smooth", batch, slots, 3, 0), {"change": 1, "best": 1}, slots=slots)


def smooth(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    candidates: int | None = None,
    lengths: Any = None,
) -> Smoothed:
    """P(i) given the whole series, and the most probable segmentation.

    With `candidates` it runs on `pruned`, in linear time. Other arguments are those of `exact`.
    """
    batch = prepare(x, model, hazard, lengths)
    if batch.on_host:
        # The result's methods read the data again, so it must not change under them.
        batch = dataclasses.replace(batch, series=batch.series._replace(x=batch.series.x.copy()))
    slots = forward.slots_needed(batch, candidates)
    outputs = solve(batch, slots)
    del outputs["changed"]
    return Smoothed(**batch.unflatten(outputs), _batch=batch, _slots=slots)
