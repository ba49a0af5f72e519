"""Makes a numerical model ready for the recursions: it adds draws until the error is small, or warns."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine import plans
from cppjax.engine.batch import Batch, SeriesError
from cppjax.engine.driver import Along, run
from cppjax.engine.layout import Plan
from cppjax.engine.progress import progress_bar
from cppjax.engine.proposals import proposed, seeded, with_draws
from cppjax.engine.sizes import padded_length
from cppjax.errors import AccuracyWarning
from cppjax.models.base import is_traced
from cppjax.models.integration.sampled import is_numerical, parts
from cppjax.models.integration.table import log_evidences
from cppjax.models.series import Series, within
from cppjax.numerics.loops import Span
from cppjax.numerics.sums import is_possible
from cppjax.recursions import error, exact

GROUPS = 4  # independent estimates, whose scatter is the error
MAX_TABLE = 2048  # values; a longer series carries its draws through the filter
AIM, TOLERANCE = 0.02, 0.05  # on the error; a log evidence may be off by ten times as much
MAX_ROUNDS = 32
MAX_ROUNDS_WORK = 8e5  # rounds times the square of the length
PROBE_SLOTS = 64


class Ready(NamedTuple):
    """`evidence` is a batch for what needs only evidences. `error` is None for a model with a closed form."""

    evidence: Batch
    error: Any = None
    proposed: Batch | None = None
    share: float = 1.0

    @property
    def is_table(self) -> bool:
        return self.proposed is not None and self.proposed.n <= MAX_TABLE

    @property
    def full(self) -> Batch:
        """A batch for what needs parameters or forecasts too."""
        return with_draws(self.proposed, share=self.share) if self.proposed and self.is_table else self.evidence

    @property
    def fields(self) -> dict[str, Any]:
        return {} if self.error is None else {"error": self.error}


def _round(series: Series, span: Span, so_far: Array, done: Array) -> dict[str, Any]:
    """Add one more estimate to each group's running mean."""
    seeds = GROUPS * done + np.arange(GROUPS, dtype=np.int32)
    fresh = lax.map(lambda seed: log_evidences(seeded(series.model, seed, 1 / GROUPS), series.x, span), seeds)
    done = done.astype(fresh.dtype)
    groups = jnp.where(
        done > 0, jnp.logaddexp(so_far.transpose(2, 0, 1) + jnp.log(done), fresh) - jnp.log1p(done), fresh
    )
    table = jax.nn.logsumexp(groups, 0) - math.log(GROUPS)
    distance, in_evidence = error.estimate(lax.stop_gradient(series), span, lax.stop_gradient(groups))
    return {
        "groups": groups.transpose(1, 2, 0),
        "model": error.on_table(series, table).model,
        "error": jnp.stack([distance, jnp.maximum(distance, in_evidence / 10)]),
        "possible": within(series, is_possible(table).sum(0) > np.arange(len(table) - 1, -1, -1), True),
        "valid": jnp.array(True),
    }


def _tabulate(batch: Batch, may_grow: bool, report: Any) -> tuple[Ready, Any]:
    n, xp = padded_length(batch.n), batch.xp
    plan = Plan("Integrating", "Use fewer series a call.", 2048 * n, 8 * GROUPS * n**2, 2 * GROUPS * n**2, stages=1)
    most = min(MAX_ROUNDS, max(MAX_ROUNDS_WORK / batch.n**2, 2)) if may_grow else 1
    groups, done = xp.zeros((batch.size, 1, 1, GROUPS), batch.series.x.dtype), 0
    while True:
        found = run(
            _round, batch, plan, {"groups": 2, "possible": 1}, Along(groups, 2), xp.full(batch.size, done, np.int32)
        )
        groups, done, errors = found["groups"], done + 1, found["error"]
        if not is_traced(found["possible"]) and not found["possible"].all():
            row, index = np.argwhere(~np.asarray(found["possible"]))[0]
            reason = f"has a value at index {index} that no parameter can produce. Mend it, or widen the prior."
            raise SeriesError(row, batch.shape, reason)
        if is_traced(errors) or done >= most or errors[:, 1].max() <= AIM:
            break
        report(done / most)
    x = xp.where(xp.arange(batch.n) < batch.series.length[:, None], 0, xp.nan).astype(batch.series.x.dtype)
    return Ready(batch.having(x=x, model=found["model"]), errors[:, 0], batch, min(done, 4)), errors[:, 1]


def _compare_seeds(batch: Batch, may_grow: bool) -> tuple[Ready, Any]:
    """For a long series: the gap between two pruned passes with different draws."""
    for share in (1.0, 4.0):
        one, other = (with_draws(batch, share=share, seed=seed) for seed in (0, 1))
        options = {"slots": PROBE_SLOTS, "second_last": False, "history": False}
        ours, theirs = (run(exact.kernel, each, plans.exact(each, PROBE_SLOTS), {}, **options) for each in (one, other))
        below = abs(batch.xp.cumsum(ours["last"] - theirs["last"], -1)).max(-1)
        errors = batch.xp.maximum(below, batch.xp.nanmax(abs(ours["changed"] - theirs["changed"]), -1))
        if is_traced(errors) or not may_grow or errors.max() <= AIM:
            break
    return Ready(one, errors, batch), errors


def ready(batch: Batch) -> Ready:
    if not is_numerical(model := batch.series.model):
        return Ready(batch)
    fixed = [
        f"{count} {name}" for part in parts(model) for name in ("nodes", "draws") if (count := getattr(part, name, 0))
    ]
    with progress_bar("Integrating") as report:
        batch = proposed(batch)
        found, errors = (
            _tabulate(batch, not fixed, report) if batch.n <= MAX_TABLE else _compare_seeds(batch, not fixed)
        )
    if not is_traced(errors) and not errors.max() <= TOLERANCE:
        warnings.warn(
            f"With {fixed[0] if fixed else 'all the draws allowed'}, probabilities may be off by "
            f"{found.error.max():.2g} in total variation, and the log evidence by up to {10 * errors.max():.2g}. "
            "Raise draws= (for Custom, nodes=), narrow the prior, or use fewer parameters. cppjax.compare holds the "
            "answer against MCMC.",
            AccuracyWarning,
            stacklevel=5,
        )
    return found
