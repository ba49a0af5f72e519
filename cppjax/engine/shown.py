"""The ways in which every result shows itself."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cppjax.numerics.kinds import SeriesPick, Values

if TYPE_CHECKING:
    import xarray


Parts = tuple[tuple[int, ...], dict[str, Values], dict[str, Values]]
"""A result's batch shape, its arrays along time, and its other arrays."""


class Shown:
    """A result's view knows its input's labels. It is no part of the pytree, so labels never reach a compiler."""

    _view: Any = None

    def _seen_through(self, view: Any) -> Self:
        object.__setattr__(self, "_view", view)
        return self

    @property
    def _viewer(self) -> Any:
        return self._view

    def _parts(self) -> Parts:
        raise NotImplementedError

    def _finding(self, fields: dict[str, np.ndarray], time: Sequence[Hashable]) -> str:
        """One series' result in words."""
        raise NotImplementedError

    def _parts_in_words(self) -> Parts:
        """As much of `_parts` as printing needs."""
        return self._parts()

    def _bands(self, row: int) -> dict[str, np.ndarray]:
        """For one series' plot: each parameter's middle, low and high along time."""
        return {}

    def to_frame(self) -> Any:
        """A DataFrame with a row for each time, or for each series and time, indexed by the input's labels."""
        return self._viewer.frame(self)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset with a `time` dimension, and the input's labels as coordinates."""
        return self._viewer.dataset(self)

    def plot(self, series: SeriesPick = None) -> Any:
        """A Matplotlib figure of one series, chosen by position or name; or an overview of a batch."""
        return self._viewer.plot(self, series)

    def __repr__(self) -> str:
        return self._viewer.text(self)

    def _repr_html_(self) -> str:
        return self._viewer.html(self)
