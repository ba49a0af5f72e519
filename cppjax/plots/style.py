"""What the figures share."""

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from cppjax.tables.text import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
GREY, BLUE, ORANGE, GREEN = "#777777", "#0072B2", "#D55E00", "#009E73"


class _NotebookFigure(Figure):
    """Shows itself in Jupyter although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(heights: list[float], **options: Any) -> tuple[Figure, Any]:
    figure = _NotebookFigure(figsize=(9, sum(heights) + 0.5), layout="constrained")
    axes = figure.subplots(len(heights), 1, height_ratios=heights, squeeze=False, **options)[:, 0]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: Any) -> dict[str, Any]:
    """Arguments for `Text.set` that show a user's text as it is, never as TeX."""
    return {"text": printable(text)[:100], "parse_math": False, "usetex": False}


def time_axis(time: pd.Index, axis: Any) -> np.ndarray:
    """Horizontal positions for a time axis, with `axis` labelled to match. Labels of text give way to indices."""
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    dated = pd.api.types.infer_dtype(time) in ("datetime64", "datetime", "date")
    placed = (dated or time.dtype.kind in "iuf") and time.is_monotonic_increasing
    axis.xaxis.label.set(**literal(time.name if placed and time.name is not None else "time" if dated else "index"))
    if not placed:
        return np.arange(len(time))
    if not dated:
        return time.to_numpy(float)
    locator = dates.AutoDateLocator()
    axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return dates.date2num(pd.DatetimeIndex(time).tz_localize(None))


def draw_values(axis: Any, time: np.ndarray, values: Any) -> None:
    axis.plot(time, values, ".-", color=GREY, linewidth=0.5, markersize=3 if len(time) < 1000 else 0, zorder=1)
    axis.set_ylabel("value")
