"""`Posterior`, the result of the forward recursions.

P(i++) takes a second pass over the series, which most callers never need. So a field may be given as a function, which
is called when the field is first read.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from cppjax.inference.results import Parts, Result, with_error
from cppjax.numerics.marginal import Marginal, summaries
from cppjax.numerics.types import Values
from cppjax.runtime.jobs import TIME_AXES

if TYPE_CHECKING:
    import pandas as pd


class _WhenRead:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: object, owner: type | None = None) -> Values | None:
        if result is None:
            return None  # the field's default
        if isinstance(value := vars(result).get(self.name), Deferred):
            value = vars(result)[self.name] = value.compute()
        return value

    def __set__(self, result: object, value: "Values | Deferred | None") -> None:
        vars(result)[self.name] = value


@dataclasses.dataclass(frozen=True)
class Deferred:
    compute: Callable[[], Values]


def when_read(compute: Callable[[], Values]) -> Values:
    """It stands for the array in a `Posterior`'s `second_last` or `changed`."""
    return cast(Values, Deferred(compute))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Posterior(Result):
    """Changepoint probabilities. Slot 0 of a distribution holds "there is none".

    Past a ragged series' end, distributions are 0 and `changed` is NaN. What a method does not compute is None.

    Attributes:
        last: `(..., n)` P(i+), that the latest change is at i, after the final value.
        valid: `(...)` False for a series that was unusable under `jit`; its results are NaN.
        second_last: `(..., n)` P(i++), that the change before the latest is at i. Where that takes a second pass,
            the pass is made when this is first read, or when the result is converted, pickled or used as a pytree.
        changed: `(..., n)` P(at least one change so far) after each value: the paper's g_k. With several
            unknowns, or one in a numerical model, this too waits until it is read.
        log_evidence: `(...)` The log density of the whole series; from `exact` and `pruned`.
        history: `(..., n, n)` Row k is P(i+) after k + 1 values; with `history=True`.
        sweeps: `(..., n)` The sweeps that `jacobi` made after each value.
        residual: `(..., n)` The total variation by which the last of them moved P(i+) or P(i++).
        solved: `(..., n)` True after each value at which plain `jacobi` took the solution, since a sweep had left
            P(i+) more than 0.01 from it. Over unknowns, where it did so for most of their posterior.
        merged: `(...)` The most of `last` that `pruned` has merged into any one start.
        error: `(...)` For a numerical model or unknowns, an estimated bound on the total variation of P(i+).
            For Jacobi's sweeps alone, the measured total variation of `last` from exact, plus any such bound.
        shared: The posterior of each parameter that was given as a distribution, with `.mean` and `.quantile(q)`.
    """

    last: Values
    valid: Values
    second_last: Values | None = _WhenRead()  # type: ignore[assignment]
    changed: Values | None = _WhenRead()  # type: ignore[assignment]
    log_evidence: Values | None = None
    history: Values | None = None
    sweeps: Values | None = None
    residual: Values | None = None
    merged: Values | None = None
    error: Values | None = None
    shared: dict[str, Marginal] | None = None
    solved: Values | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"second_last": self.second_last, "changed": self.changed}

    def _parts(self) -> Parts:
        return self._split({field.name: getattr(self, field.name) for field in dataclasses.fields(self)})

    def _parts_in_words(self) -> Parts:
        names = [field.name for field in dataclasses.fields(self) if field.name not in ("second_last", "changed")]
        return self._split({name: getattr(self, name) for name in names})

    def _split(self, fields: dict[str, Any]) -> Parts:
        shape, shared = self.last.shape[:-1], fields.pop("shared")
        present = {name: value for name, value in fields.items() if value is not None}
        along = {name: field for name, field in present.items() if name in TIME_AXES}
        return (
            shape,
            along,
            {name: field for name, field in present.items() if name not in along} | summaries(shared, len(shape)),
        )

    def _finding(self, fields: dict[str, np.ndarray], time: "pd.Index") -> str:
        finding = with_error(self._view.last_change(fields["last"], time), fields)
        if "solved" not in fields:
            return finding
        count = fields["solved"].sum()
        taken = f"the solution was taken at {count:,} of {fields['length']:,} values"
        return f"{finding}; {taken if count else 'one sweep was enough at every value'}"
