"""Brings what earlier releases stored up to today's formats. Every migration is here.

A stored `Detection` and a cluster's folder have gained fields, and version 1 kept some kinds of time as text. A
monitor's checkpoint has changed more. In version 1, sums were not compensated and numerical models had grids. Up to
version 2, all the streams had one threshold, and the default model was `Tolerant`, with which such a monitor goes on.
"""

import datetime
import re
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from dateutil import tz
from jax import Array

from cppjax.models import coordinates
from cppjax.models.base import Context, Distribution, Stats, parameter, unchecked
from cppjax.models.lazy import laws
from cppjax.models.normal import NormalInverseGamma, NormalStats
from cppjax.models.numerical import Numerical, Particles, Positioned, map_parts
from cppjax.numerics.loops import select
from cppjax.numerics.scope import scope
from cppjax.numerics.special import LOG_2PI, floored, log, log1p
from cppjax.numerics.types import Values
from cppjax.runtime import compiling

ROUNDING_VARIANCE = 1 / 6  # the variance that a rounded value is given, in steps squared


def finding_record(record: dict[str, Any]) -> dict[str, Any]:
    """Give a stored finding the fields that later versions added."""
    record = dict.fromkeys(("account", "season", "read")) | {"shared": {}} | record  # by version 3
    record = {"minor": [], "spikes": [], "side": [], "channels": []} | record  # in versions 4 and 5
    record = {"earlier": None} | record | {"shapes": [*record["shapes"], [0]][:5]}  # version 6 may have a level
    return record | {name: [{"channels": []} | change for change in record[name]] for name in ("changes", "minor")}


def zone_in_dtype(text: str) -> datetime.tzinfo | str | None:
    """Read a time zone from its description, which is all that a `Detection` of version 1 has."""
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text):
        return tz.gettz(match[1]) or "UTC"
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return tz.tzoffset(None, int(match[1]))
    if match := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)", text):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    try:
        return pd.Timestamp(0, tz=text).tz
    except (KeyError, TypeError, ValueError):
        return "UTC"


def intervals_in_text(labels: list[Any], dtype: str) -> pd.Index | None:
    """Read an index of intervals, which version 1 wrote as text. Return None for any other kind of labels."""
    if not (match := re.fullmatch(r"interval\[(datetime|timedelta|).*, (\w+)\]", dtype)):
        return None
    convert = {"datetime": pd.to_datetime, "timedelta": pd.to_timedelta, "": pd.to_numeric}[match[1]]
    left, right = zip(*(label[1:-1].split(", ") for label in labels), strict=True)
    return pd.IntervalIndex.from_arrays(convert(list(left)), convert(list(right)), match[2])


def partitions(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a folder's rows the columns that versions 2, 3 and 5 added."""
    added = {"kind": None, "size": np.nan, "direction": None, "percent": np.nan, "earliest": None, "latest": None}
    added |= dict.fromkeys(("slope_before", "slope_after", "reverts_at"), np.nan)
    return frame.assign(**{name: empty for name, empty in added.items() if name not in frame})


def monitor_header(header: dict[str, Any]) -> dict[str, Any]:
    """Give a checkpoint's header the fields that later versions added."""
    added = dict.fromkeys(("names", "renews", "form", "learning"))
    return added | header | {"options": {"dtype": "float64"} | header["options"]}


def monitor_state(template: Any, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Any, dict[str, Any]]:
    """Return a fresh monitor's state reshaped to a checkpoint's, and the arrays that fill it, by their paths."""
    if header["version"] < 3:
        arrays = arrays | {".log_odds": np.full(len(arrays["previous"]), arrays[".log_odds"])}
    # A monitor that began in version 1 still has its grid's points, whichever version saved it last.
    template = _with_stored_points(template, arrays, header["renews"])
    return _with_grids_as_points(template, arrays) if header["version"] == 1 else (template, arrays)


def _cloud(model: Numerical, grid: Array) -> tuple[Array, Array]:
    """A grid of nodes and log steps, as weighted points."""
    points, log_steps = (jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1) for axes in grid)
    return points, floored(jax.vmap(lambda point: coordinates.decode(model, point)[1], 1)(points) + log_steps.sum(0))


def _clouds(model: Numerical, grid: Array) -> tuple[Array, Array]:
    return jax.vmap(_cloud)(model, grid)


def _with_grids_as_points(template: Any, arrays: dict[str, np.ndarray]) -> tuple[Any, dict[str, np.ndarray]]:
    """A state of today's shape, and the arrays to fill it with. A grid lives on as its points, which never move."""
    nodes = jax.tree.leaves_with_path(template.model, is_leaf=lambda node: isinstance(node, Positioned))
    grids = iter(
        [arrays[f".model{jax.tree_util.keystr(path)}.grid"] for path, node in nodes if isinstance(node, Positioned)]
    )
    clouds = []

    def with_grid(part: Numerical) -> Numerical:
        with scope():
            clouds.append(compiling.call(_clouds, part, next(grids)))
        return part.having(cloud=clouds[-1], renews=False)

    def with_points(stats: Stats) -> Stats:
        if not isinstance(stats, Particles):
            return stats
        slots = stats.log_mass.shape[-1]
        points, log_mass = jax.tree.map(lambda array: np.repeat(array[..., None], slots, -1), clouds.pop(0))
        return Particles(points, log_mass, stats.log_evidence)

    model = map_parts(with_grid, template.model)
    stats = jax.tree.map(with_points, template.state.stats, is_leaf=lambda node: isinstance(node, Particles))
    template = template._replace(model=model, state=template.state._replace(stats=stats))
    named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(template)}
    # A fresh state has what is new: the points, and no rounding lost yet.
    new = {name: leaf for name, leaf in named.items() if ".cloud" in name or name.endswith((".points", "_lost"))}
    return template, new | arrays


def _with_stored_points(template: Any, arrays: dict[str, np.ndarray], renews: list[bool] | None) -> Any:
    """The template, with as many points as the checkpoint has."""
    if not renews:
        return template
    flags = iter(renews)
    template = template._replace(model=map_parts(lambda part: part.having(renews=next(flags)), template.model))

    def stored(path: jax.tree_util.KeyPath, leaf: Values) -> Values:
        name = jax.tree_util.keystr(path)
        return arrays[name] if ".cloud" in name or name.endswith((".points", ".log_mass")) else leaf

    return jax.tree.map_with_path(stored, template)


class Tolerant(NormalInverseGamma):
    """`Normal`, for what a warm-up can reveal: rounding, correlation, a drift, and long tails.

    It models each value less `correlation` times the last. With all three allowances at 0 it is `Normal`.
    """

    step: Any = parameter(default=0.0, learn=False)
    correlation: Any = parameter(default=0.0, learn=False)
    tail: Any = parameter(default=0.0, learn=False)  # one over the degrees of freedom
    is_unscaled: Any = parameter(default=0.0, learn=False)  # 1 until a constant stream first moves

    @property
    def lags(self) -> int:
        return 1

    def _carried(self, at: Context) -> Array:
        return self.correlation * jnp.where(jnp.isnan(at.past[0]), 0, at.past[0] - self.mean)

    def _surprise(self, stats: NormalStats, value: Array, at: Context) -> tuple[Array, Array, Array]:
        """The residual, its square allowing for rounding, and the precision of the prediction."""
        residual = self._standard(value - self._carried(at)) - stats.mean
        precision = self._gain(stats, at)[1] * self._shape(stats.spread) / stats.spread.rate
        return residual, residual**2 + ROUNDING_VARIANCE * (self.step / self._unit) ** 2, precision

    def _is_given(self, at: Context) -> Array:
        return (self.correlation != 0) & jnp.isnan(at.past[0])

    def _freedom(self, stats: NormalStats) -> Array:
        return 2 * self._shape(stats.spread) / (1 + 2 * self._shape(stats.spread) * self.tail)

    def add(self, stats: NormalStats, value: Array, at: Context) -> NormalStats:
        (residual, square, precision), (gain, shrink) = self._surprise(stats, value, at), self._gain(stats, at)
        weight = (1 + self.tail) / (1 + self.tail * square * precision)
        spread = self._add_residual(stats.spread, jnp.sqrt(weight * square), shrink)
        return select(
            self._is_given(at), stats, NormalStats(spread, stats.mean + gain * jnp.minimum(weight, 1) * residual)
        )

    def log_predictive(self, stats: NormalStats, value: Array, at: Context) -> Array:
        (_, square, precision), freedom = self._surprise(stats, value, at), self._freedom(stats)
        # The square of Gamma(h + 1/2) / Gamma(h), over h, is close to this for any h from 1 up.
        height = jnp.where(
            self.tail > 0, 1 - 1 / (2 * freedom) + 1 / (8 * freedom**2), stats.spread.ratio**2 * 2 / freedom
        )
        density = (log(height * precision) - LOG_2PI) / 2 - (freedom + 1) / 2 * log1p(square * precision / freedom)
        return jnp.where(self._is_given(at), 0, density - jnp.log(self._unit))

    def predictive(self, stats: NormalStats, at: Context) -> Distribution:
        law = super().predictive(stats, at)
        return laws.StudentT(self._freedom(stats), law.loc + self._carried(at), law.scale)

    def posterior(self, stats: NormalStats) -> dict[str, Distribution]:
        by_name, lasting = super().posterior(stats), jnp.where(self.correlation < 1, 1 - self.correlation, jnp.nan)
        mean = by_name["mean"]  # a walk has none
        return by_name | {
            "mean": laws.StudentT(mean.df, self.mean + (mean.loc - self.mean) / lasting, mean.scale / lasting)
        }

    def rescaled(self, block: np.ndarray) -> Self:
        """A stream that has been constant takes its first move as its unit. Its statistics do not depend on that."""
        moves = np.nan_to_num(abs(block - self.mean[:, None]), posinf=0) * self.is_unscaled[:, None]
        first = np.take_along_axis(moves, (moves > 0).argmax(1)[:, None], 1)[:, 0].astype(self.mean.dtype)
        fields = {"step": first, "beta": self.alpha * ROUNDING_VARIANCE * first**2, "is_unscaled": 0 * first}
        return unchecked(
            type(self),
            vars(self) | {name: np.where(first > 0, field, getattr(self, name)) for name, field in fields.items()},
        )


def awaits_scale(model: object) -> bool:
    """Whether this is a `Tolerant` model of which some stream has not yet moved, so that it must be `rescaled`."""
    return type(model) is Tolerant and bool(np.count_nonzero(model.is_unscaled))
