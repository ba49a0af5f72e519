"""The marginal posterior of one shared unknown, as results report it.

It is held as a mean and a table of quantiles, which is small enough to keep for every series of a batch and to store.
The table is built from weighted points, which may be quadrature nodes or MCMC draws.
"""

import dataclasses
from collections.abc import Mapping
from typing import Self

import jax
import numpy as np
import scipy
from numpy.typing import ArrayLike

from cppjax.errors import InputError

# Quantiles are kept at the levels of these normal scores, in which they are nearly linear.
SCORES = np.linspace(-4, 4, 81)
INTERVAL = (0.05, 0.95)  # the one that is printed
MOST_PRINTED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Marginal:
    """The posterior of an unknown that a series' segments share.

    Attributes:
        mean: Its mean, with the batch's shape and then the unknown's own.
    """

    mean: np.ndarray
    # Along a last axis: its quantiles; or, if it is discrete, its CDF at each whole number from `_lowest`.
    _table: np.ndarray
    _lowest: int | None = dataclasses.field(default=None, metadata={"static": True})

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The value below which it lies with probability q. The axes of an array q come first."""
        levels, table = np.asarray(q, float), np.asarray(self._table)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"q must be strictly between 0 and 1, not {levels}.")
        if self._lowest is not None:
            below = (table[..., :-1] < levels.reshape(*levels.shape, *[1] * table.ndim)).sum(-1)
            return (self._lowest + below + 0 * table[..., 0])[()]
        place = np.interp(scipy.special.ndtri(levels), SCORES, np.arange(len(SCORES)))
        low, table = np.minimum(place.astype(int), len(SCORES) - 2), np.moveaxis(table, -1, 0)
        part = (place - low).reshape(levels.shape + (1,) * (table.ndim - 1)).astype(table.dtype)
        return (table[low] * (1 - part) + table[low + 1] * part)[()]

    @classmethod
    def _of(cls, values: np.ndarray, weight: np.ndarray, lowest: int = 0, choices: int = 0) -> Self:
        """From one series' weighted points, along the first axis. A discrete unknown has so many `choices`."""
        columns, weight = values.reshape(len(values), -1).T, weight / weight.sum()

        def table_of(column: np.ndarray) -> np.ndarray:
            if choices:
                return np.bincount(np.rint(column).astype(int) - lowest, weight, choices).cumsum()
            order = np.argsort(column)
            return np.interp(scipy.special.ndtr(SCORES), weight[order].cumsum() - weight[order] / 2, column[order])

        table = np.stack([*map(table_of, columns)]).reshape(*values.shape[1:], -1).astype(values.dtype)
        return cls(np.tensordot(weight, values, 1).astype(values.dtype), table, lowest if choices else None)

    def _plain(self) -> dict[str, object]:
        """As it is stored."""
        return {"mean": np.asarray(self.mean).tolist(), "table": self._table.tolist(), "lowest": self._lowest}

    @classmethod
    def _from_plain(cls, mean: ArrayLike, table: ArrayLike, lowest: int | None) -> Self:
        return cls(np.array(mean)[()], np.array(table), lowest)

    def __repr__(self) -> str:
        if np.ndim(self.mean):
            mean = np.array2string(np.asarray(self.mean), precision=4)
            return f"Marginal of shape {np.shape(self.mean)}, with mean {mean}"
        low, high = self.quantile(INTERVAL)
        return f"Marginal: mean {self.mean:.4g}; 90% between {low:.4g} and {high:.4g}"


def summaries(shared: dict[str, Marginal] | None, batch_axes: int) -> dict[str, np.ndarray]:
    """For tables and Datasets: "shared_sigma", "shared_sigma_low" and "shared_sigma_high", and so on."""
    columns: dict[str, np.ndarray] = {}
    for name, marginal in (shared or {}).items():
        if isinstance(marginal.mean, jax.core.Tracer):
            continue
        arrays = np.asarray(marginal.mean), *marginal.quantile(INTERVAL)
        for place in np.ndindex(arrays[0].shape[batch_axes:]):
            title = f"shared_{name}{list(place) if place else ''}"
            columns |= {
                title + end: array[(..., *place)] for end, array in zip(("", "_low", "_high"), arrays, strict=True)
            }
    return columns


def shared_in_words(columns: Mapping[str, ArrayLike]) -> str:
    """One series' `summaries`, among other things, as clauses that follow a finding."""
    names = [name for name in columns if name.startswith("shared_") and f"{name}_high" in columns]
    clauses = [
        "; {} {:.3g} (90% between {:.3g} and {:.3g})".format(
            name.removeprefix("shared_"), *(columns[name + end] for end in ("", "_low", "_high"))
        )
        for name in names[:MOST_PRINTED]
    ]
    return "".join(clauses) + "; and more in .shared" * (len(names) > MOST_PRINTED)
