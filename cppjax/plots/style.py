"""What the figures share: their colours, their size, the time axis, and the safe drawing of users' text.

Matplotlib reads dollar signs as TeX, and draws a box for a character that its font lacks. So every name that comes from
a user goes through `literal`.
"""

import functools
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cppjax.errors import DataWarning
from cppjax.io.text import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
GREY, BLUE, ORANGE, GREEN = "#777777", "#0072B2", "#D55E00", "#009E73"
PALETTE = BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", "#E69F00", "#000000", "#999999"
CHARACTER_WIDTH = 0.01  # of a small label, as a share of the time axis


class _NotebookFigure(Figure):
    """Shows itself in Jupyter although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(heights: list[float], columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = _NotebookFigure(figsize=(9, sum(heights) + 0.5), layout="constrained")
    axes = figure.subplots(len(heights), columns, height_ratios=heights, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


@functools.cache
def _font_with(characters: frozenset[str]) -> str | None:
    """The name of an installed font that has all of these; "" for the default one."""

    def covers(path: str) -> bool:
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):
            return False
        return all(font.get_char_index(ord(character)) for character in characters)

    if covers(font_manager.findfont(font_manager.FontProperties())):
        return ""
    # Matplotlib's last resort has a box for every character.
    fonts = [font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name]
    return next((font.name for font in fonts if covers(font.fname)), None)


def literal(text: object) -> dict[str, Any]:
    """Arguments for `Text.set` that show a user's text as it is, never as TeX, and never as empty boxes."""
    shown: dict[str, Any] = {"text": printable(text)[:100], "parse_math": False, "usetex": False}
    font = _font_with(frozenset(char for char in shown["text"] if not char.isascii()))
    if font is None:
        warnings.warn(
            f"No installed font can draw {shown['text']!r}, so it is shown by its character codes. Install a font for "
            "its script, such as Noto Sans CJK, and delete Matplotlib's font cache.",
            DataWarning,
            stacklevel=2,
        )
        shown["text"] = shown["text"].encode("ascii", "backslashreplace").decode()
    return shown | ({"fontfamily": [*rcParams["font.family"], font]} if font else {})


def name_ticks(axis: Axis, names: list[str]) -> None:
    axis.set_ticks(np.arange(len(names)), [literal(name)["text"] for name in names])
    for label, name in zip(axis.get_ticklabels(), names, strict=True):
        label.set(**literal(name))


def time_axis(time: pd.Index, axis: Axes) -> np.ndarray:
    """Horizontal positions for a time axis, with `axis` labelled to match. Labels of text are spaced evenly."""
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    dated = pd.api.types.infer_dtype(time) in ("datetime64", "datetime", "date")
    placed = (dated or time.dtype.kind in "iuf") and time.is_monotonic_increasing
    axis.xaxis.label.set(**literal(time.name if placed and time.name is not None else "time" if dated else "index"))
    if not placed and not (dated or time.dtype.kind in "iuf"):

        def label(place: float, _: object) -> str:
            return literal(time[int(place)])["text"].replace("$", r"\$") if 0 <= place < len(time) else ""

        axis.xaxis.set(major_locator=MaxNLocator(8, integer=True), major_formatter=FuncFormatter(label))
        axis.xaxis.label.set(**literal(time.name or "time"))
    if not placed:
        return np.arange(len(time))
    if not dated:
        return time.to_numpy(float)
    locator = dates.AutoDateLocator()
    axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return dates.date2num(pd.DatetimeIndex(time).tz_localize(None))


def label_apart(axis: Axes, labels: list[tuple[float, float, str]], span: float) -> None:
    """Write labels, each at its x and y. One that would touch an earlier one is left out."""
    taken: list[tuple[float, float]] = []
    for x, y, label in labels:
        reach = CHARACTER_WIDTH * span * (len(label) + 1) / 2
        if all(abs(x - other) >= reach + its_reach for other, its_reach in taken):
            axis.text(x, y, label, ha="center", fontsize=8)
            taken.append((x, reach))


def draw_values(axis: Axes, time: np.ndarray, values: Any) -> None:
    axis.plot(time, values, ".-", color=GREY, linewidth=0.5, markersize=3 if len(time) < 1000 else 0, zorder=1)
    axis.set_ylabel("value")
