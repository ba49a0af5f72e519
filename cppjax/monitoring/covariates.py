"""Takes the effect of covariates out of a monitor's values.

Their slopes are fitted once, to the history, on the scale of each stream's account. Each value is then moved to what it
would have been with the covariates at their means, and the monitor sees only that.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cppjax.errors import InputError
from cppjax.numerics.types import Values
from cppjax.runtime.arguments import as_array
from cppjax.selection import contest
from cppjax.selection.account import Pins
from cppjax.selection.clock import Clock
from cppjax.selection.live.standardising import SCALES, Standardiser, StreamScale
from cppjax.selection.observed import observe
from cppjax.selection.scoring import run_together


class Effects(NamedTuple):
    """The fields are lists, which a checkpoint stores as they are. All but `names` have an entry for each stream."""

    names: list[str]
    means: list[list[float]]
    slopes: list[list[float]]
    scales: list[int]  # places among `SCALES`
    shifts: list[float]

    @classmethod
    def fitted(cls, values: np.ndarray, columns: np.ndarray, names: list[str], clock: Clock) -> "Effects":
        """Fit `(stream, time)` values to `(stream, time, covariate)` columns."""
        values, searches = np.where(np.isfinite(columns).all(2), values, np.nan), []
        if (~np.isnan(values)).sum(1).min() < 2 * len(names) + 3:
            raise InputError(f"A stream has too few complete rows for {len(names)} covariate(s). Give more history.")
        for row, table in zip(values, columns, strict=True):
            covariates = {name: np.append(column, np.nan) for name, column in zip(names, table.T, strict=True)}
            searches.append(contest.search_for(observe(row, clock.places[:-1], clock, covariates), Pins()))
        views, none = [account.described_view for account in run_together(searches)], [0.0] * len(names)
        fits = [view.regressors.covariates for view in views]
        return cls(
            names,
            [fit.means.tolist() if fit else none for fit in fits],
            [fit.slopes.tolist() if fit else none for fit in fits],
            [SCALES.index(type(view.scale)) for view in views],
            [getattr(view.scale, "shift", 0.0) for view in views],
        )

    def columns_from(self, given: Any, count: int) -> np.ndarray:
        """`(stream, time, covariate)` Read the covariates of so many times: by name, or with the covariates last."""
        shape = len(self.scales), count, len(self.names)
        try:
            if isinstance(given, Mapping) or hasattr(given, "columns"):
                columns = [np.asarray(as_array(given[name], name), float) for name in self.names]
            else:
                array = np.asarray(as_array(given, "covariates"), float)
                is_listed = array.shape[-1:] == shape[-1:] and (array.ndim > 1 or count == 1)
                columns = list(np.moveaxis(array, -1, 0)) if is_listed else [array]
            each = [column[:, None] if count == 1 and column.ndim == 1 else column for column in columns]
            return np.stack([np.broadcast_to(column, shape[:2]) for column in each], -1).reshape(shape)
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The monitor allows for {', '.join(self.names)}, which must come with the values: among their "
                f"columns, or as covariates= with one number of each for each of the {count} time(s)."
            ) from error

    def adjustment(self, columns: np.ndarray, shape: tuple[int, ...]) -> "Adjustment":
        """Return the map for `(stream, time, covariate)` columns, with the streams along last axes of this shape."""
        effects = np.einsum("stc,sc->ts", columns - np.array(self.means)[:, None], self.slopes)
        scales = Standardiser(
            0.0, np.ones(shape), scale=np.reshape(self.scales, shape), shift=np.reshape(self.shifts, shape)
        )
        return Adjustment(
            StreamScale(scales, effects.reshape(-1, *shape).squeeze(0) if len(effects) == 1 else effects),
            StreamScale(scales, np.zeros(shape)),
        )

    def adjusted(self, block: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Adjust `(stream, time)` values. One whose covariates are missing is missing too."""
        actual, usual, _ = self.adjustment(columns, (len(block),))
        return np.where(np.isinf(block), block, usual.outward(actual.inward(block.T)[0]).T)


class Adjustment(NamedTuple):
    """Maps a forecast of the adjusted values, whose own map is `inner`, to the values as they will come."""

    actual: StreamScale
    usual: StreamScale
    inner: Any = None

    @property
    def is_straight(self) -> bool:
        return self.actual.is_straight and self.inner.is_straight

    def outward(self, y: Values) -> Any:
        return self.actual.outward(self.usual.inward(self.inner.outward(y))[0])

    def inward(self, x: Any) -> tuple[Any, Any]:
        scaled, log_slope = self.actual.inward(x)
        y, log_inner = self.inner.inward(adjusted := self.usual.outward(scaled))
        return y, log_slope - self.usual.inward(adjusted)[1] + log_inner
