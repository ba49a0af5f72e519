"""What the results of inference share: their input's labels, and their text, tables and figures.

`labelled` takes the labels off a call's input and keeps them in a `View`. The view is attached to the result, but is no
part of its pytree, so labels never reach a compiler. A subclass of `Result` says which of its arrays run along time,
and describes one series in a sentence.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.io.labels import Labels, taken_apart
from cppjax.io.report import Paragraph, Printable
from cppjax.models.base import is_traced
from cppjax.models.conjugate import TwoTotals
from cppjax.models.series import values_in
from cppjax.numerics.marginal import shared_in_words
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, SeriesPick, Values
from cppjax.runtime.batch import Batch
from cppjax.runtime.preparation import ModelLike, prepare

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure


SHOWN = 10  # series listed in a repr


Parts = tuple[tuple[int, ...], dict[str, Values], dict[str, Values]]
"""A result's batch shape, its arrays along time, and its other arrays."""


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """`values` and `lengths` are those of the flat batch, or None if they are not known.

    `exposures` are what the values are counts out of, if the rows give that.
    """

    labels: Labels = dataclasses.field(default_factory=Labels)
    values: Any = None
    lengths: Any = None
    exposures: Any = None

    def entry(self, name: str, place: tuple[int, ...]) -> str:
        """Name one entry of a parameter: by its class if the values came as labels, or else by its position."""
        classes = dict(enumerate(self.labels.classes))
        return f"{name}[{', '.join(str(classes.get(k, k)) for k in place)}]" if place else name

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
        from cppjax.io.text import label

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
        from cppjax.io.text import label

        if not np.isfinite(last).all():
            return "not computed"
        if last[0] >= 0.5:
            return f"no change, probability {last[0]:.2f}"
        mode, below = 1 + int(last[1:].argmax()), np.cumsum(last[1:]) / last[1:].sum()
        low, high = (label(time[1 + np.searchsorted(below, level)]) for level in (0.05, 0.95))
        words = f"last change at {label(time[mode])}, probability {last[mode]:.2f}; 90% between {low} and {high}"
        return words + f"; no change has probability {last[0]:.2f}" * bool(last[0] >= 0.05)


class Result(Printable):
    """A result along time, which prints, plots and converts itself in its input's labels."""

    _view = View()

    def _seen_through(self, view: View) -> Self:
        object.__setattr__(self, "_view", view)
        return self

    def _parts(self) -> Parts:
        raise NotImplementedError

    def _parts_in_words(self) -> Parts:
        """Return as much of `_parts` as printing needs."""
        return self._parts()

    def _finding(self, fields: dict[str, np.ndarray], time: "pd.Index") -> str:
        """Describe one series' result in a sentence."""
        raise NotImplementedError

    def _bands(self, row: int) -> dict[str, np.ndarray]:
        """Return each parameter's middle, low and high along time, for one series' plot."""
        return {}

    def _fitted(self, row: int, bands: dict[str, np.ndarray]) -> np.ndarray | None:
        """Return the line to draw through one series' values, if there is one. It may be taken out of `bands`."""
        return None

    def _paragraphs(self) -> list[Paragraph]:
        (shape, along, rest), view, kind = self._parts_in_words(), self._view, type(self).__name__
        if is_traced((along, rest)):
            return [Paragraph(f"{kind} of a batch of shape {shape}, being traced")]
        count, n = math.prod(shape), next(iter(along.values())).shape[len(shape)]
        title = f"{kind} of {f'{count:,} series of ' * bool(shape)}{n:,} value{'s' * (n != 1)}"

        def finding(row: int) -> str:
            fields = {key: np.asarray(leaf)[np.unravel_index(row, shape)] for key, leaf in (along | rest).items()}
            fields["length"] = n if view.lengths is None else view.lengths[row]
            return self._finding(fields, view.time(n)) if fields.get("valid", True) else "not valid"

        if not shape:
            return [Paragraph(f"{title}: {finding(0)}", caption=view.labels.name or "")]
        lines = [f"  {name}: {finding(row)}" for row, name in enumerate(view.names(shape, SHOWN))]
        return [Paragraph(title, remarks=[*lines, *and_more(count)])]

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame with a row for each time, or for each series and time, indexed by the input's labels."""
        import pandas as pd

        (shape, along, _), view = self._parts(), self._view
        along.pop("history", None)
        time = view.time(next(iter(along.values())).shape[-1])
        axes = [axis.to_flat_index() for axis in (*view.axes(shape), time.rename(time.name or "time"))]
        index = pd.MultiIndex.from_product(axes) if shape else time
        frame = pd.DataFrame({name: np.asarray(field).ravel() for name, field in along.items()}, index)
        return frame if view.lengths is None else frame[(np.arange(len(time)) < view.lengths[:, None]).ravel()]

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset with a `time` dimension, and the input's labels as coordinates."""
        import xarray

        shape, along, rest = self._parts()
        axes, time = self._view.axes(shape), self._view.time(next(iter(along.values())).shape[len(shape)])
        dims = [str(axis.name) for axis in axes]
        variables: dict[str, tuple[Sequence[str], np.ndarray]] = {
            name: ((*dims, "time", "start")[: np.ndim(field)], np.asarray(field)) for name, field in along.items()
        }
        variables |= {name: (dims, np.asarray(field)) for name, field in rest.items()}
        indexes = dict(zip(dims, axes, strict=True)) | {"time": time} | ({"start": time} if "history" in along else {})
        return xarray.Dataset(variables, as_coordinates(indexes))

    def plot(self, series: SeriesPick = None) -> "Figure":
        """A Matplotlib figure of one series, chosen by position or name; or an overview of a batch."""
        from cppjax.plots import results

        (shape, shaped, _), view = self._parts(), self._view
        along = {name: np.asarray(field).reshape(-1, *field.shape[len(shape) :]) for name, field in shaped.items()}
        count, n = next(iter(along.values())).shape[:2]
        if series is None and count > 1:
            return results.overview(along, view.time(n), view.names(shape))
        row = view.row(shape, series or 0)
        n = n if view.lengths is None else view.lengths[row]
        fields = {name: leaf[row][(slice(n),) * (leaf.ndim - 1)] for name, leaf in along.items()}
        values = None if view.values is None else np.asarray(view.values[row, :n])
        exposures = None if view.exposures is None else np.asarray(view.exposures[row, :n])
        bands = {name: band[:, :n] for name, band in self._bands(row).items()}
        fitted = self._fitted(row, bands)
        shown = None if values is None else results.PlottedValues(values, exposures, fitted, view.labels.classes)
        return results.one_series(fields, view.time(n)[:n], shown, view.names(shape, row + 1)[row], bands)


def as_coordinates(indexes: "dict[str, pd.Index]") -> "dict[str, tuple[str, pd.Index]]":
    """Turn an index for each dimension into xarray's coordinates."""
    return {dim: (dim, index.to_flat_index().rename(dim)) for dim, index in indexes.items()}


def and_more(count: int) -> list[str]:
    """Return the line that ends a list of series, if there are more than are shown."""
    return [f"  ... and {count - SHOWN:,} more; see .to_frame()"] * (count > SHOWN)


def labelled(
    x: Data,
    model: ModelLike,
    hazard: HazardLike,
    lengths: Data | None,
    by: Callable[..., Batch] = prepare,
    takes_unknowns: bool = True,
    **options: Any,
) -> tuple[Batch, View]:
    """The checked batch, and the view that its results will have. `options` are those of `prepare`."""
    labels, given = taken_apart(x, model, hazard, lengths)
    batch = by(*given, takes_unknowns=takes_unknowns, **options)
    if not batch.is_known:
        return batch, View(labels)
    x, model = batch.series.x, batch.series.model
    with scope():
        exposures = x[..., 1] if isinstance(model, TwoTotals) and model.given else None
        return batch, View(labels, values_in(model, x), np.asarray(batch.series.length), exposures)


def with_error(finding: str, fields: dict[str, np.ndarray]) -> str:
    return finding + shared_in_words(fields) + (f" (error up to {fields['error']:.3f})" if "error" in fields else "")
