"""Makes a numerical model ready for the recursions: it adds draws until the error is small, or warns.

Independent draws show the noise, but they share their proposals, and so would all miss the same mode. An audit by
tempering shows that. If it finds a gap, the search for modes is made again with far more effort.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine import audit, plans, resources
from cppjax.engine.batch import Batch
from cppjax.engine.driver import Along, run
from cppjax.engine.layout import Plan
from cppjax.engine.progress import progress_bar
from cppjax.engine.proposals import proposed, reproposed, seeded, with_draws
from cppjax.engine.series_error import SeriesError
from cppjax.engine.sizes import padded_length
from cppjax.engine.threads import alongside, in_threads
from cppjax.errors import AccuracyWarning
from cppjax.models.base import Model, is_traced
from cppjax.models.integration.modes import THOROUGH, USUAL, Effort
from cppjax.models.integration.table import MOST_STARTS_AT_ONCE, Table, log_evidences
from cppjax.models.positioned import is_numerical, parts
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.kinds import Values
from cppjax.numerics.loops import Span
from cppjax.numerics.pacing import repeated
from cppjax.numerics.sums import is_possible
from cppjax.recursions import error
from cppjax.recursions import filter as filtering
from cppjax.recursions.forward import forward

GROUPS = 4  # independent estimates, whose scatter is the error
DRAWS = 1024  # of all groups for one start, with two parameters
MAX_TABLE = 2048  # values; a longer series carries its draws through the filter
AIM, TOLERANCE = 0.02, 0.05  # on the error; a log evidence may be off by ten times as much
MAX_ROUNDS = 32
MAX_ROUNDS_WORK = 8e5  # rounds times the square of the length
PROBE_SLOTS = 64
CLOSER_AUDIT = 8  # times the particles, for a gap that may be the first audit's own error
BEYOND_CHANCE = 1.0  # in log evidence; tempering that finds so much more has reached a mode, and may not do so twice


class Recipe(NamedTuple):
    """How much a numerical model turned out to need."""

    effort: Effort = USUAL
    rounds: int = 1


class Ready(NamedTuple):
    """`evidence` is a batch for what needs only evidences. `error` is None for a model with a closed form."""

    evidence: Batch
    error: Values | None = None
    proposed: Batch | None = None
    share: float = 1.0
    recipe: Recipe = Recipe()

    @property
    def is_table(self) -> bool:
        return self.proposed is not None and self.proposed.n <= MAX_TABLE

    @property
    def full(self) -> Batch:
        """A batch for what needs parameters or forecasts too."""
        return with_draws(self.proposed, share=self.share) if self.proposed and self.is_table else self.evidence


class _Attempt(NamedTuple):
    """The integrator's answer, before its audit. Arrays have a row for each series."""

    ready: Ready
    in_evidence: Values  # the error in the log evidence
    leads: audit.Leads
    estimates: Callable[[int], list[Series]]  # a series' independent stand-ins for its evidence


class _Round(TypedDict):
    groups: Values
    model: Model
    distance: Values
    in_evidence: Values
    leads: tuple[Values, Values]
    possible: Values
    valid: Values


def _round(series: Series, span: Span, so_far: Array, done: Array) -> _Round:
    """Add one more estimate to each group's running mean."""
    seeds = GROUPS * done + np.arange(GROUPS, dtype=np.int32)
    with repeated(GROUPS):
        fresh = span.map(lambda seed: log_evidences(seeded(series.model, seed, 1 / GROUPS), series.x, span), seeds)
    done = done.astype(fresh.dtype)
    groups = jnp.where(
        done > 0, jnp.logaddexp(so_far.transpose(2, 0, 1) + jnp.log(done), fresh) - jnp.log1p(done), fresh
    )
    table = jax.nn.logsumexp(groups, 0) - math.log(GROUPS)
    scatter = error.estimate(lax.stop_gradient(series), span, lax.stop_gradient(groups))
    return {
        "groups": groups.transpose(1, 2, 0),
        "model": error.on_table(series, table).model,
        "distance": scatter.distance,
        "in_evidence": scatter.in_evidence,
        "leads": (scatter.log_history.argmax(1), scatter.log_history[:, 0]),
        "possible": within(series, is_possible(table).sum(0) > np.arange(len(table) - 1, -1, -1), True),
        "valid": jnp.array(True),
    }


def _overall(distance: Values, in_evidence: Values) -> np.ndarray:
    return np.maximum(distance, in_evidence / 10)


def _require_possible(is_possible: Values, shape: tuple[int, ...]) -> None:
    if not is_traced(is_possible) and not is_possible.all():
        reason = "has a value at index {} that no parameter can produce. Mend it, or widen the prior."
        raise SeriesError.of_all(~is_possible.all(1), shape, lambda row: reason.format(is_possible[row].argmin()))


def _tabulate(batch: Batch, may_grow: bool, report: Callable[[float], None], least: int = 1) -> _Attempt:
    n, xp = padded_length(batch.n), batch.xp
    width, kept = DRAWS * min(batch.n, MOST_STARTS_AT_ONCE), 2 * GROUPS * n**2
    # Placing a start's draws takes a few dozen numbers for each.
    held = 4 * kept + 32 * width
    plan = Plan("Integrating", "Use fewer series a call.", 2048 * n, width, held, kept, stages=1, slowness=4)
    most = min(MAX_ROUNDS, max(MAX_ROUNDS_WORK / batch.n**2, 2)) if may_grow else least
    groups, done = xp.zeros((batch.size, 1, 1, GROUPS), batch.series.x.dtype), 0
    while True:
        timed, count = {"groups": 2, "possible": 1, "leads": 1}, xp.full(batch.size, done, np.int32)
        outputs = run(_round, batch, plan, timed, Along(groups, 2), count)
        groups, done, errors = outputs["groups"], done + 1, (outputs["distance"], outputs["in_evidence"])
        if not batch.trial_size:
            _require_possible(outputs["possible"], batch.shape)
        if done >= least and (is_traced(errors) or done >= most or _overall(*errors).max() <= AIM):
            break
        report(done / most)
    x = xp.where(xp.arange(batch.n) < batch.series.length[:, None], 0, xp.nan).astype(batch.series.x.dtype)
    tabled = Ready(batch.having(x=x, model=outputs["model"]), errors[0], batch, min(done, 4), Recipe(rounds=done))

    def estimates(row: int) -> list[Series]:
        tables = np.pad(groups[row].transpose(2, 0, 1), [(0, 0), (0, n - batch.n), (0, n - batch.n)])
        return [tabled.evidence.one(row)._replace(model=Table.of(table)) for table in tables]

    return _Attempt(tabled, errors[1], audit.Leads(*outputs["leads"]), estimates)


class _Probe(TypedDict):
    last: Values
    leads: tuple[Values, Values]
    log_evidence: Values
    valid: Values


def _probe(series: Series, span: Span) -> _Probe:
    done = forward(series, span, PROBE_SLOTS, observe=lambda state, t: state.start[jnp.argmax(state.log_weight)])
    return {
        "last": filtering.by_index(done.state, len(series.x)),
        "leads": (done.observed, within(series, done.log_none, 0)),
        "log_evidence": done.scores.sum(),
        "valid": is_sound(done.scores.sum()),
    }


def _compare_seeds(batch: Batch, may_grow: bool) -> _Attempt:
    """For a long series: the gap between two pruned passes with different draws."""
    xp = batch.xp
    for share in (1.0, 4.0):
        pair = [with_draws(batch, share=share, seed=seed) for seed in (0, 1)]
        timed = {"last": 1, "leads": 1}
        ours, theirs = (run(_probe, each, plans.forward("Integrating", each, PROBE_SLOTS), timed) for each in pair)
        below = abs(xp.cumsum(ours["last"] - theirs["last"], -1)).max(-1)
        errors = xp.maximum(below, abs(xp.exp(ours["leads"][1]) - xp.exp(theirs["leads"][1])).max(-1))
        if is_traced(errors) or not may_grow or errors.max() <= AIM:
            break
    leads = audit.Leads(*ours["leads"])
    outcome = Ready(pair[0], errors, batch, recipe=Recipe(rounds=int(share)))
    return _Attempt(outcome, 0 * errors, leads, lambda row: [each.one(row) for each in pair])


def _audited(batch: Batch, attempt: _Attempt, report: Callable[[float], None]) -> np.ndarray:
    """`(series, 2)` How far each log evidence is shown to be too low, and too high."""

    def of_series(row: int) -> tuple[float, float]:
        given = batch.one(row), attempt.estimates(row), audit.Leads(*(leaf[row] for leaf in attempt.leads))
        too_low, too_high = audit.of_numerical(*given, effort=1)
        # The audit can miss a mode too, and among a batch's many segments a few show a small gap by chance.
        is_doubtful = _shift(max(too_low, too_high)) > AIM and too_low < BEYOND_CHANCE
        return audit.of_numerical(*given, effort=CLOSER_AUDIT) if is_doubtful else (too_low, too_high)

    return np.array(in_threads(of_series, range(batch.size), resources.cores(), report))


def _shift(gap: np.ndarray | float) -> np.ndarray:
    """The most that a probability moves when the log evidences on either side of its odds are off by this much."""
    return np.tanh(np.asarray(gap) / 2)


def _attempt(batch: Batch, may_grow: bool, report: Callable[[float], None]) -> _Attempt:
    return _tabulate(batch, may_grow, report) if batch.n <= MAX_TABLE else _compare_seeds(batch, may_grow)


def _checked_attempt(batch: Batch, may_grow: bool, report: Callable[[float], None]) -> tuple[_Attempt, np.ndarray]:
    """The last attempt, and for each series the gap in log evidence that its audit shows."""
    fitted = proposed(batch, USUAL)
    attempt = _attempt(fitted, may_grow, report)
    if not batch.on_host:
        return attempt, np.zeros(batch.size)
    assert attempt.ready.error is not None
    gaps = _audited(batch, attempt, report)
    # Draws that stay noisy however many there are point to a missed mode too.
    is_noisy = may_grow & (_overall(attempt.ready.error, attempt.in_evidence) > TOLERANCE)
    if len(rows := np.flatnonzero(is_noisy | (_shift(gaps[:, 0]) > AIM))):
        attempt = _attempt(reproposed(batch, fitted, rows, THOROUGH), may_grow, report)
        gaps = _audited(batch, attempt, report)
        attempt = attempt._replace(ready=attempt.ready._replace(recipe=attempt.ready.recipe._replace(effort=THOROUGH)))
    return attempt, gaps.max(1)


def _warn(distance: np.ndarray, in_evidence: Array, gap: float, fixed: list[str]) -> None:
    if _shift(gap) > AIM:
        cause = f"An audit by tempering puts the log evidence of a likely segment at least {gap:.2g} from ours, so"
        remedy = "The posterior may have modes that were missed. Order or sign like parameters so that one mode is left"
    else:
        cause = f"With {fixed[0] if fixed else 'all the draws allowed'},"
        remedy = "Raise draws= (for Custom, nodes=)"
    warnings.warn(
        f"{cause} probabilities may be off by {distance.max():.2g} in total variation, and the log evidence by "
        f"{in_evidence.max():.2g} or more. {remedy}, narrow the prior, or use fewer parameters. cppjax.compare holds "
        "the answer against MCMC.",
        AccuracyWarning,
        stacklevel=6,
    )


def by_recipe(batch: Batch, recipe: Recipe) -> Ready:
    """As `ready`, for trial values of unknowns: with no audit, and with the same random numbers for every row."""
    fitted = proposed(batch, recipe.effort)
    if batch.n > MAX_TABLE:
        return Ready(with_draws(fitted, share=float(recipe.rounds)), None, fitted)
    return _tabulate(fitted, False, lambda fraction: None, recipe.rounds).ready._replace(error=None)


def ready(batch: Batch) -> Ready:
    if not is_numerical(model := batch.series.model):
        return Ready(batch)
    fixed = [
        f"{count} {name}" for part in parts(model) for name in ("nodes", "draws") if (count := getattr(part, name, 0))
    ]
    with progress_bar("Integrating", 0.5) as report, alongside(functools.partial(audit.prepare, batch)):
        attempt, gap = _checked_attempt(batch, not fixed, report)
    if is_traced(attempt.ready.error):
        return attempt.ready
    gap = gap.astype(batch.series.x.dtype)
    distance, in_evidence = np.minimum(attempt.ready.error + _shift(gap), 1), attempt.in_evidence + gap
    if not _overall(distance, in_evidence).max() <= TOLERANCE:
        _warn(distance, in_evidence, gap.max(), fixed)
    return attempt.ready._replace(error=batch.xp.asarray(distance))
