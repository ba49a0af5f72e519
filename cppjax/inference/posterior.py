"""What the forward recursions return."""

import dataclasses
from typing import Any

import jax

TIME_AXES = {"last": 1, "second_last": 1, "changed": 1, "history": 2, "sweeps": 1, "residual": 1}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """Changepoint probabilities. Slot 0 of a distribution holds "there is none".

    Past a ragged series' end, distributions are 0 and `changed` is NaN. What a method does not compute is None.

    Attributes:
        last: `(..., n)` P(i+), that the latest change is at i, after the final value.
        valid: `(...)` False for a series that was unusable under `jit`; its results are NaN.
        second_last: `(..., n)` P(i++), that the change before the latest is at i.
        changed: `(..., n)` P(at least one change so far) after each value: the paper's g_k.
        log_evidence: `(...)` The log density of the whole series; from `exact` and `pruned`.
        history: `(..., n, n)` Row k is P(i+) after k + 1 values; with `history=True`.
        sweeps: `(..., n)` The sweeps that `jacobi` made after each value.
        residual: `(..., n)` The total variation by which the last of them moved P(i+) or P(i++).
        merged: `(...)` The most of `last` that `pruned` has merged into any one start.
    """

    last: Any
    valid: Any
    second_last: Any = None
    changed: Any = None
    log_evidence: Any = None
    history: Any = None
    sweeps: Any = None
    residual: Any = None
    merged: Any = None
