"""The checked and flattened batch that every public function works on, and the error that names one of its series.

Whatever shape the user's data had, a `Batch` holds the values, the model and the hazard with one leading axis of
series. It remembers the original shape and kind of array, and `unflatten` gives results both back.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.models.base import is_traced
from cppjax.models.series import Series
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Tree, Values
from cppjax.runtime import placement
from cppjax.runtime.placement import Origin

MOST_EXPLAINED = 2**12  # series with a reason of their own; more than `detect` ever puts in a batch on a CPU


class SeriesError(InputError):
    """One series of a batch cannot be used. `index` is its place in the flattened batch.

    `reasons` holds, by place, that series and the others that failed the same check.
    """

    def __init__(
        self, index: int, shape: tuple[int, ...], reason: str, reasons: Mapping[int, str] | None = None
    ) -> None:
        self.index, self.shape, self.reason, self.reasons = index, shape, reason, reasons or {int(index): reason}
        place = tuple(int(k) for k in np.unravel_index(index, shape))
        name = f"Series {place[0] if len(place) == 1 else place}" if shape else "The series"
        super().__init__(f"{name} {reason}")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.index, self.shape, self.reason, self.reasons)

    @classmethod
    def of_all(cls, has_failed: ArrayLike, shape: tuple[int, ...], reason: str | Callable[[int], str]) -> Self:
        """Make the error from a mask over the flat batch, and the reason or a function of the row that gives it."""
        places = np.flatnonzero(has_failed)[:MOST_EXPLAINED].tolist()
        reasons = {place: reason if isinstance(reason, str) else reason(place) for place in places}
        return cls(places[0], shape, reasons[places[0]], reasons)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """Checked series along one leading axis, and the `shape` that this axis stands for.

    Rows that try out values of unknowns come in any number, and may be absurd. Their batch has a `trial_size`. It is
    laid out as if it had so many rows, so that one program serves, and an unsound row is no error.

    The arrays are NumPy's (`on_host`), JAX's on the accelerator that the input was on (`is_resident`), or traced.
    """

    series: Series
    valid: Values
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    from_host: bool = dataclasses.field(metadata={"static": True})
    home: Origin | None = dataclasses.field(default=None, metadata={"static": True})
    trial_size: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def on_host(self) -> bool:
        """Whether the values are known, so that they can be sorted, checked and spread over threads."""
        return self.from_host and not is_traced(self.series)

    @property
    def is_resident(self) -> bool:
        return self.home is not None and not (self.from_host or is_traced(self.series))

    @property
    def is_known(self) -> bool:
        """Whether it is computed now, and not as part of the caller's program."""
        return self.on_host or self.is_resident

    def fetched(self) -> "Batch":
        """Return the batch on the host, if it was on an accelerator."""
        return dataclasses.replace(jax.device_get(self), from_host=True) if self.is_resident else self

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        return () if not self.is_known else self.home.devices if self.home else placement.devices()

    def devices_for(self, width: float) -> tuple[jax.Device, ...]:
        """Choose the devices for a loop that works on `width` array elements side by side."""
        if not self.on_host or (self.home and self.home.sharding is not None):
            return self.devices
        is_small, is_64_bit = width < placement.FILLS_AN_ACCELERATOR, self.series.x.dtype == np.float64
        return placement.suited(self.devices, is_small=is_small, is_64_bit=is_64_bit)

    def rows(self, picked: np.ndarray | slice) -> "Batch":
        """Pick some of the series of a batch on the host, as a flat batch."""
        series, valid = jax.tree.map(lambda leaf: leaf[picked], (self.series, self.valid))
        return dataclasses.replace(self, series=series, valid=valid, shape=valid.shape)

    def having(self, **fields: Any) -> "Batch":
        """Return the batch with other values, model, hazard or lengths."""
        return dataclasses.replace(self, series=self.series._replace(**fields))

    @property
    def size(self) -> int:
        return self.series.x.shape[0]

    @property
    def n(self) -> int:
        return self.series.x.shape[1]

    @property
    def xp(self) -> ModuleType:
        return np if self.on_host else jnp

    def one(self, index: int) -> Series:
        """Return one series of a batch on the host, cut to its length."""
        series = jax.tree.map(lambda leaf: leaf[index], self.series)
        return series._replace(x=series.x[: series.length])

    def unflatten(self, tree: Tree) -> Tree:
        """Give results the batch shape, and the kind of array, that the input had."""
        with scope() if self.is_resident else contextlib.nullcontext():
            shaped = jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:])[()], tree)
        return jax.tree.map(self.home.receive, shaped) if self.home and self.is_known else shaped
