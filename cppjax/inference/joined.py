"""What `exact` and `predict` give for a `JoinedTrend`, from the weighted draws of `integration/joined.py`.

Backward draws describe the posterior after one value. So whatever is wanted after every value takes draws of its own
from each, and `changed` waits until it is read.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.inference.draws import SmoothedBatch, drawn
from cppjax.inference.posterior import when_read
from cppjax.integration import joined
from cppjax.integration.evidence import Integrated
from cppjax.integration.unknowns.integral import integrate
from cppjax.models.base import Context, Model, parameter, unchecked
from cppjax.models.lazy import Distribution, dist
from cppjax.numerics.marginal import Marginal
from cppjax.recursions.filter import State
from cppjax.recursions.joined.lines import forecast_kernel
from cppjax.recursions.predictive import Forecast
from cppjax.runtime import jobs, plans
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Fields

CERTAIN = 1 - 1e-7  # the filter's P(any change), beyond which draws could not show a difference
FORECAST_CELLS, FEWEST_DRAWS, MOST_DRAWS = 2**24, 512, 8192


def _is_inside(batch: Batch) -> np.ndarray:
    return np.arange(batch.n) < batch.series.length[:, None]


def history_of(batch: Batch, last_of: Callable[[Batch], np.ndarray]) -> np.ndarray:
    """Return P(i+) after each value, given how to find it after the last."""
    plans.require_room_for_history(batch)
    history = np.zeros((batch.size, batch.n, batch.n), batch.series.x.dtype)
    history[_is_inside(batch)] = joined.of_prefixes(batch, _is_inside(batch), last_of)
    return history


def _changed(batch: Batch, slots: int | None) -> np.ndarray:
    rough = integrate(batch, slots, every_time=True).along if batch.series.unknowns else jobs.run_merging(batch, slots)
    changed = np.where(_is_inside(batch), rough["changed"], np.nan)
    changed[changed < CERTAIN] = joined.of_prefixes(
        batch, changed < CERTAIN, lambda rows: 1 - joined.weighted(rows, slots, None, "last").estimates["last"][:, 0]
    )
    return changed


def posterior_fields(batch: Batch, slots: int | None, second_last: bool, history: bool) -> Fields:
    """Return the fields of a `Posterior`, in the batch's shape."""
    batch = dataclasses.replace(batch, series=jax.tree.map(np.array, batch.series))  # the caller may change the input
    found = joined.weighted(batch, slots, None, *joined.DISTRIBUTIONS[: 1 + bool(second_last)])
    fields: Any = found.estimates | {"log_evidence": found.log_evidence, "error": found.error, "valid": batch.valid}
    fields |= {"shared": found.shared} if found.shared else {}
    if not history:
        return batch.unflatten(fields) | {"changed": when_read(lambda: batch.unflatten(_changed(batch, slots)))}
    fields["history"] = history_of(batch, lambda rows: joined.weighted(rows, None, None, "last").estimates["last"])
    fields["history"][np.arange(batch.size), batch.series.length - 1] = fields["last"]
    return batch.unflatten(fields | {"changed": np.where(_is_inside(batch), 1 - fields["history"][..., 0], np.nan)})


class NormalComponents(Model):
    """It lets a `Predictive` hold a mixture of normals. Each slot's statistics are a mean and a standard deviation."""

    unit: Any = parameter()

    def empty(self, first: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(self.unit), self.unit

    def predictive(self, stats: tuple[Array, Array], at: Context) -> Distribution:
        return dist.Normal(*stats)


def forecast(batch: Batch, slots: int | None, known: np.ndarray) -> tuple[Forecast, dict[str, Marginal] | None]:
    """Return the next value's law, as a mixture over drawn segmentations. `known` is its error bar, if it has one."""
    found, dtype = joined.weighted(batch, slots, None, "last"), batch.series.x.dtype
    count = int(np.clip(1 << (FORECAST_CELLS // (batch.size * batch.n)).bit_length(), FEWEST_DRAWS, MOST_DRAWS))
    source, first = SmoothedBatch(Integrated(batch), found.nodes, slots, None), np.zeros((batch.size, 1), int)
    parts = {
        name: values.reshape(batch.size, -1)
        for name, values in drawn(source, count, 0, first, forecast_kernel)["parameters"].items()
    }
    stats = parts["mean"], np.hypot(parts["spread"], parts["sigma"] * known.prod(1, keepdims=True))
    with np.errstate(divide="ignore"):
        log_weight = np.log(parts["share"] / count)
    starts, ones = np.zeros(log_weight.shape, np.int32), np.ones(batch.size, dtype)
    state = State._make(
        [stats, log_weight, starts, batch.series.length, known[:, :0], starts, np.ones_like(log_weight)]
    )
    return Forecast(unchecked(NormalComponents, {"unit": ones}), state, 0 * ones, known[:, :0]), found.shared
