"""`Predictive`, the distribution of each series' next value.

It holds the filter's final state, and evaluates the mixture of `recursions/predictive.py` at whatever arguments it is
given, a bounded number at a time.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.inference.results import SHOWN, Result, and_more
from cppjax.integration import surprises
from cppjax.io.report import Paragraph
from cppjax.models.base import Model, is_traced
from cppjax.models.lazy import recorded_laws
from cppjax.models.numerical import is_numerical
from cppjax.models.user_models import lacks
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Alike, Data, Key, SeriesPick, Values
from cppjax.recursions import predictive
from cppjax.recursions.predictive import Forecast
from cppjax.runtime import compiling, placement, plans, resources
from cppjax.runtime.arguments import as_array, as_key, whole_number
from cppjax.runtime.layout import padded_count
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.placement import Origin
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.threads import in_threads

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure


CELLS_AT_ONCE = 2**22
WORK_A_LAUNCH = 1e9  # about a second, so that Ctrl-C is heard between launches
RETRIED_AT_ONCE, RETRY_WORK = 4, 2e5
QUANTILES_FOR_A_MEAN = 200  # on a bent scale, where the tails of a Student law would give no mean at all
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Restoring(Protocol):
    """A rising map from a model's values to a series' own."""

    @property
    def is_straight(self) -> bool: ...

    def outward(self, y: Values) -> Values: ...

    def inward(self, x: Alike) -> tuple[Alike, Alike]:
        """The inverse, and the log of its slope."""


def _cells(forecasts: Forecast) -> int:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(forecasts.state))


def _evaluate(forecasts: Forecast, rows: Array, arguments: Array, *, what: Callable[[Forecast, Array], Array]) -> Array:
    """what(forecast of each row, its argument), a bounded number at a time."""
    return lax.map(
        lambda pair: what(jax.tree.map(lambda leaf: leaf[pair[0]], forecasts), pair[1]),
        (rows, arguments),
        batch_size=min(len(rows), max(1, CELLS_AT_ONCE // _cells(forecasts))) or None,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Predictive(Result):
    """The distribution of each series' next value. Arguments broadcast against the batch, as in NumPyro.

    For a model of several channels a value is a row. `log_prob` is then joint, while `cdf` and `quantile`
    describe each channel by itself.

    Attributes:
        shared: The posterior of each unknown, as in `Posterior`.
    """

    _forecasts: Forecast = dataclasses.field(repr=False)
    batch_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _from_host: bool = dataclasses.field(metadata={"static": True})
    _home: Origin | None = dataclasses.field(default=None, metadata={"static": True})
    _restoring: Restoring | None = dataclasses.field(default=None, metadata={"static": True})
    shared: dict[str, Marginal] | None = None

    @property
    def _on_host(self) -> bool:
        return self._from_host and not is_traced(self._forecasts)

    @property
    def _event(self) -> tuple[int, ...]:
        return self._forecasts.model._value_shape

    def _evaluated(
        self, function: Callable[[Forecast, Array], Array], rows: np.ndarray, flat: Any, on_host: bool
    ) -> Any:
        if not on_host:
            return compiling.traced(_evaluate, self._forecasts, rows, flat, what=function)
        cells = _cells(self._forecasts)
        # A draw only picks among the starts; anything else evaluates a law at each.
        costs: dict[object, float] = {
            predictive.sample: 1.0,
            predictive.quantile: plans.interval_cost(self._forecasts.model) / 2,
        }
        each = costs.get(function, 100.0) * cells
        if self._home and self._home.sharding is not None:
            device = self._home.devices[0]
        else:
            device = placement.device_for_call(len(rows) * each, len(rows) * cells)
        if device.platform != "cpu":
            size = min(padded_count(len(rows)), max(1, CELLS_AT_ONCE // cells))
        elif len(rows) * each > WORK_A_LAUNCH:
            size = max(1, int(min(WORK_A_LAUNCH / each, CELLS_AT_ONCE / cells)))
        else:
            return compiling.call(_evaluate, self._forecasts, rows, flat, work=len(rows) * each, what=function)
        with jax.default_device(device):
            return self._in_groups(function, rows, flat, size, size * each)

    def _in_groups(
        self, function: Callable[[Forecast, Array], Array], rows: np.ndarray, flat: np.ndarray, size: int, work: float
    ) -> np.ndarray:
        """A fixed number at a launch, so that it is compiled once."""

        def evaluate(some: np.ndarray) -> np.ndarray:
            forecasts = jax.tree.map(lambda leaf: leaf[rows[some]], self._forecasts)
            return compiling.call(
                _evaluate, forecasts, np.arange(size, dtype=np.int32), flat[some], work=work, what=function
            )

        groups = np.pad(np.arange(len(rows)), (0, -len(rows) % size), "edge").reshape(-1, size)
        with progress_bar("Forecasting", 1 / len(groups)) as report:
            return np.concatenate(in_threads(evaluate, list(groups), resources.cores(), report))[: len(rows)]

    @anywhere
    def _apply(self, function: Any, argument: Any, event: tuple[int, ...], failing_that: Any = None) -> Any:
        """`failing_that` is a costlier function, for the arguments at which the first gives NaN."""
        on_host = self._on_host and not is_traced(argument)
        xp: ModuleType = np if on_host else jnp
        try:
            shape = np.broadcast_shapes(argument.shape, self.batch_shape + event)
        except ValueError as error:
            raise InputError(
                f"Shape {argument.shape} does not broadcast against {self.batch_shape + event}."
            ) from error
        outer = shape[: len(shape) - len(event)]
        rows = np.arange(len(self._forecasts.known), dtype=np.int32).reshape(self.batch_shape)
        with scope(on_host):
            flat = xp.broadcast_to(argument, shape).reshape(-1, *event)
            rows = np.broadcast_to(rows, outer).ravel()
            result = self._evaluated(function, rows, flat, on_host)
            if failing_that and not on_host:
                result = jnp.where(jnp.isnan(result), self._evaluated(failing_that, rows, flat, False), result)
            elif failing_that and len(failed := np.flatnonzero(np.isnan(result))):
                result[failed] = self._in_groups(failing_that, rows[failed], flat[failed], RETRIED_AT_ONCE, RETRY_WORK)
        result = result.reshape(outer + result.shape[1:])[()]
        return self._home.receive(result) if self._home and on_host else result

    @scope(False)
    def _outward(self, values: Values) -> Values:
        return values if self._restoring is None else self._restoring.outward(values)

    @scope(False)
    def _inward(self, value: Any) -> tuple[Any, Any]:
        values = self._floats(value, "value")
        if self._restoring is None:
            return values, None
        return self._restoring.inward(values + np.zeros(self._event, values.dtype))

    @scope(False)
    def _floats(self, values: Data, name: str) -> Values:
        dtype = self._forecasts.known.dtype
        values = as_array(values, name)
        return (
            values
            if is_traced(values) and self._on_host
            else (np.asarray(values) if self._on_host else values).astype(dtype)
        )

    @property
    def mean(self) -> Values:
        """The mean; infinite or NaN where the tails are too heavy to have one."""
        if lacks(self._forecasts.model, "mean"):
            raise recorded_laws.lacking("mean")
        if self._restoring and not self._restoring.is_straight:
            levels = (np.arange(QUANTILES_FOR_A_MEAN) + 0.5) / QUANTILES_FOR_A_MEAN
            return self.quantile(levels.reshape(-1, *[1] * len(self.batch_shape))).mean(0)
        return self._outward(self._apply(predictive.mean, self._floats(0, ""), ()))

    def log_prob(self, value: Data) -> Values:
        """The log density, or log probability of a count."""
        value, log_slope = self._inward(value)
        if is_numerical(self._forecasts.model):
            return self._apply(surprises.usual_log_prob, value, self._event, surprises.log_prob)
        log_prob = self._apply(predictive.log_prob, value, self._event)
        return log_prob if log_slope is None else log_prob + log_slope

    def cdf(self, value: Data) -> Values:
        """P(next value <= value)."""
        return self._apply(predictive.cdf, self._inward(value)[0], self._event)

    @scope(False)
    def quantile(self, level: Data) -> Values:
        """The least value whose `cdf` reaches `level`."""
        level = self._floats(level, "level")
        if not is_traced(level) and not ((level > 0) & (level < 1)).all():
            raise InputError(f"level must be strictly between 0 and 1, not {level}.")
        return self._outward(self._apply(predictive.quantile, level, ()))

    def sample(self, draws: int, *, key: Key) -> Values:
        """`(draws, ...)` Independent draws of the next value."""
        with scope(self._on_host and not is_traced(key)):
            keys = jax.random.key_data(jax.random.split(as_key(key), (whole_number("draws", draws), *self.batch_shape)))
        return self._outward(self._apply(predictive.sample, keys, keys.shape[-1:]))

    def _quantiles(self) -> np.ndarray:
        """`(levels, series x channels)`, from draws if the model has no CDF."""
        try:
            quantiles = self.quantile(np.reshape(LEVELS, (-1, *[1] * len(self.batch_shape))))
        except InputError:
            quantiles = np.quantile(self.sample(4000, key=0), LEVELS, axis=0)
        return np.asarray(quantiles).reshape(len(LEVELS), -1)

    def _names(self) -> list[str]:
        channels = [f"[{k}]" for k in range(*self._event)] if self._event else [""]
        return [name + channel for name in self._view.names(self.batch_shape) for channel in channels]

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame with a row for each series: the next value's quantiles, and its mean if the model has one."""
        import pandas as pd

        columns = {f"{level:.0%}": quantile for level, quantile in zip(LEVELS, self._quantiles(), strict=True)}
        mean = {} if lacks(self._forecasts.model, "mean") else {"mean": np.ravel(self.mean)}
        return pd.DataFrame(mean | columns, pd.Index(self._names(), name="series"))

    def to_xarray(self) -> "xarray.Dataset":
        """The same as a Dataset. Its one `time` is that of the last value, from which the forecast is made."""
        n = int(np.max(self._forecasts.state.seen))
        return self.to_frame().to_xarray().expand_dims(time=self._view.time(n)[-1:].rename("time"), axis=-1)

    def plot(self, series: SeriesPick = None) -> "Figure":
        """One series, by position or name, followed by its next value's intervals; or every series' intervals."""
        from cppjax.plots import results

        view, quantiles, names = self._view, self._quantiles(), self._names()
        if self._event or (series is None and len(names) > 1):
            return results.forecast(quantiles, None, None, names)
        row = view.row(self.batch_shape, series or 0)
        values = None if view.values is None else view.values[row, : view.lengths[row]]
        time = None if values is None else view.time(len(values))[: len(values)]
        return results.forecast(quantiles[:, [row]], values, time, [names[row]])

    def _paragraphs(self) -> list[Paragraph]:
        from cppjax.io.text import number

        try:
            quantiles = None if is_traced(self) else self._quantiles()
        except InputError:
            quantiles = None
        if quantiles is None:
            return [Paragraph(f"Predictive of a batch of shape {self.batch_shape}")]
        lines = [
            f"{name}: next value about {number(middle, high - low)}; 90% between {number(low, high - low)} and "
            f"{number(high, high - low)}"
            for name, (low, _, middle, _, high) in zip(self._names()[:SHOWN], quantiles.T, strict=False)
        ]
        if len(lines) == 1:
            return [Paragraph(f"Predictive of {lines[0]}")]
        return [Paragraph("Predictive", remarks=[*(f"  {line}" for line in lines), *and_more(quantiles.shape[1])])]


def known_columns(model: Model, known: Data | None, shape: tuple[int, ...], dtype: np.dtype, xp: ModuleType) -> Any:
    """The next row's given columns, for a flat batch."""
    if (known is None) == bool(model.given):
        need = (
            f"the next row's {model.given} given column(s)" if model.given else "nothing, since it has no given columns"
        )
        raise InputError(f"For this {type(model).__name__}, known= must hold {need}.")
    known = as_array(() if known is None else known, "known")
    try:
        return xp.broadcast_to(known, (*shape, model.given)).reshape(int(np.prod(shape)), model.given).astype(dtype)
    except ValueError as error:
        raise InputError(f"known has shape {known.shape}, but must broadcast to {(*shape, model.given)}.") from error
