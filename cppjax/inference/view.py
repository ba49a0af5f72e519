"""A result in its input's labels: as text, a table, a Dataset or a figure."""

import dataclasses
import html
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cppjax.engine.batch import Batch, ModelLike, prepare
from cppjax.engine.shown import Shown
from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.models.base import is_traced
from cppjax.models.rows import values_in
from cppjax.numerics.kinds import Data, SeriesPick
from cppjax.numerics.marginal import shared_in_words
from cppjax.numerics.scope import scope
from cppjax.tables.labels import Labels, taken_apart

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure

SHOWN = 10  # series listed in a repr


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """`values` and `lengths` are those of the flat batch, or None if they are not known."""

    labels: Labels = dataclasses.field(default_factory=Labels)
    values: Any = None
    lengths: Any = None

    def time(self, n: int) -> "pd.Index":
        import pandas as pd

        return pd.RangeIndex(n, name="index") if self.labels.time is None else self.labels.time

    def axes(self, shape: tuple[int, ...]) -> list["pd.Index"]:
        """An index for each batch axis. A hazard or a model may have added axes before the input's own."""
        import pandas as pd

        named_axes = [None] * (len(shape) - len(self.labels.axes)) + list(self.labels.axes)
        names = ["series"] if len(shape) == 1 else [f"batch_{k}" for k in range(len(shape))]
        return [
            pd.RangeIndex(size, name=name) if index is None or len(index) != size else index
            for index, size, name in zip(named_axes, shape, names, strict=True)
        ]

    def names(self, shape: tuple[int, ...], most: int | None = None) -> list[str]:
        from cppjax.tables.text import label

        if not shape:
            return [label(self.labels.name or "series")]
        axes, count = self.axes(shape), min(math.prod(shape), most or math.prod(shape))
        places = zip(*np.unravel_index(np.arange(count), shape), strict=True)
        return [",".join(label(axis[k]) for axis, k in zip(axes, place, strict=True)) for place in places]

    def row(self, shape: tuple[int, ...], series: Any) -> int:
        """The place in the flat batch of a series given by position or name."""
        if isinstance(series, str) and series in (names := self.names(shape)):
            return names.index(series)
        try:
            return int(np.arange(math.prod(shape)).reshape(shape if isinstance(series, tuple) else -1)[series])
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"There is no series {series!r}. Give a name, or a position in shape {shape}.") from error

    def last_change(self, last: np.ndarray, time: "pd.Index") -> str:
        """P(i+) in words."""
        from cppjax.tables.text import label

        if not np.isfinite(last).all():
            return "not computed"
        if last[0] >= 0.5:
            return f"no change, probability {last[0]:.2f}"
        mode, below = 1 + int(last[1:].argmax()), np.cumsum(last[1:]) / last[1:].sum()
        low, high = (label(time[1 + np.searchsorted(below, level)]) for level in (0.05, 0.95))
        words = f"last change at {label(time[mode])}, probability {last[mode]:.2f}; 90% between {low} and {high}"
        return words + f"; no change has probability {last[0]:.2f}" * bool(last[0] >= 0.05)

    def dataset(self, result: Shown) -> "xarray.Dataset":
        import xarray

        shape, along, rest = result._parts()
        axes, time = self.axes(shape), self.time(next(iter(along.values())).shape[len(shape)])
        dims = [str(axis.name) for axis in axes]
        variables: dict[str, tuple[Sequence[str], np.ndarray]] = {
            name: ((*dims, "time", "start")[: np.ndim(field)], np.asarray(field)) for name, field in along.items()
        }
        variables |= {name: (dims, np.asarray(field)) for name, field in rest.items()}
        indexes = dict(zip(dims, axes, strict=True)) | {"time": time} | ({"start": time} if "history" in along else {})
        return xarray.Dataset(
            variables, {dim: (dim, index.to_flat_index().rename(dim)) for dim, index in indexes.items()}
        )

    def frame(self, result: Shown) -> "pd.DataFrame":
        import pandas as pd

        shape, along, _ = result._parts()
        along.pop("history", None)
        time = self.time(next(iter(along.values())).shape[-1])
        axes = [axis.to_flat_index() for axis in (*self.axes(shape), time.rename(time.name or "time"))]
        index = pd.MultiIndex.from_product(axes) if shape else time
        frame = pd.DataFrame({name: np.asarray(field).ravel() for name, field in along.items()}, index)
        return frame if self.lengths is None else frame[(np.arange(len(time)) < self.lengths[:, None]).ravel()]

    def _lines(self, result: Shown) -> tuple[str, list[tuple[str, str]], str]:
        shape, along, rest = result._parts_in_words()
        kind = type(result).__name__
        if is_traced((along, rest)):
            return f"{kind} of a batch of shape {shape}, being traced", [], ""
        count, n = math.prod(shape), next(iter(along.values())).shape[len(shape)]
        title = f"{kind} of {f'{count:,} series of ' * bool(shape)}{n:,} value{'s' * (n != 1)}"
        lines = []
        for row, name in enumerate(self.names(shape, SHOWN)):
            fields = {key: np.asarray(leaf)[np.unravel_index(row, shape)] for key, leaf in (along | rest).items()}
            fields["length"] = n if self.lengths is None else self.lengths[row]
            lines.append((name, result._finding(fields, self.time(n)) if fields.get("valid", True) else "not valid"))
        return title, lines, f"... and {count - SHOWN:,} more; see .to_frame()" * (count > SHOWN)

    def text(self, result: Shown) -> str:
        title, lines, rest = self._lines(result)
        if len(lines) == 1 and not result._parts_in_words()[0]:
            return f"{title}: {lines[0][1]}"
        return "\n".join([title, *(f"  {name}: {finding}" for name, finding in lines), *[f"  {rest}"] * bool(rest)])

    def html(self, result: Shown) -> str:
        title, lines, rest = self._lines(result)
        rows = "".join(
            f'<tr><th>{html.escape(name)}</th><td style="text-align: left">{html.escape(finding)}</td></tr>'
            for name, finding in lines
        )
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><table>{rows}</table>{rest}</div>'

    def plot(self, result: Shown, series: SeriesPick) -> "Figure":
        from cppjax.plots import results

        shape, shaped, _ = result._parts()
        along = {name: np.asarray(field).reshape(-1, *field.shape[len(shape) :]) for name, field in shaped.items()}
        count, n = next(iter(along.values())).shape[:2]
        if series is None and count > 1:
            return results.overview(along, self.time(n), self.names(shape))
        row = self.row(shape, series or 0)
        n = n if self.lengths is None else self.lengths[row]
        fields = {name: leaf[row][(slice(n),) * (leaf.ndim - 1)] for name, leaf in along.items()}
        values = None if self.values is None else np.asarray(self.values[row, :n])
        bands = {name: band[:, :n] for name, band in result._bands(row).items()}
        return results.one_series(fields, self.time(n)[:n], values, self.names(shape, row + 1)[row], bands)


class Result(Shown):
    """A result of this package."""

    @property
    def _viewer(self) -> View:
        return self._view or View()

    if TYPE_CHECKING:  # the engine, where these are written, may not name pandas or Matplotlib

        def to_frame(self) -> "pd.DataFrame": ...
        def plot(self, series: SeriesPick = None) -> "Figure": ...


def labelled(
    x: Data,
    model: ModelLike,
    hazard: HazardLike,
    lengths: Data | None,
    by: Callable[..., Batch] = prepare,
    **options: Any,
) -> tuple[Batch, View]:
    """The checked batch, and the view that its results will have. `options` are those of `prepare`."""
    labels, given = taken_apart(x, model, hazard, lengths)
    batch = by(*given, takes_unknowns=True, **options)
    if not batch.is_known:
        return batch, View(labels)
    with scope():
        return batch, View(labels, values_in(batch.series.model, batch.series.x), np.asarray(batch.series.length))


def with_error(finding: str, fields: dict[str, np.ndarray]) -> str:
    return finding + shared_in_words(fields) + (f" (error up to {fields['error']:.3f})" if "error" in fields else "")
