"""Turns a numerical model into a table of evidences, working on until the error is small, or else refusing the series.

Independent draws show the noise, but they share their proposals, and so would all miss the same mode. An audit by
tempering shows that. If it finds a gap, the search for modes is made again with far more effort. If importance sampling
still fails, sequential Monte Carlo takes over. A series that is too long for a table carries its draws through the
filter instead.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np

from cppjax.errors import AccuracyWarning
from cppjax.integration import audit
from cppjax.integration.given_evidence import tabled
from cppjax.integration.laplace import THOROUGH, USUAL, SearchEffort
from cppjax.integration.proposals import proposed, proposed_after, reproposed, with_draws
from cppjax.integration.tabulation import (
    AIM,
    TOLERANCE,
    Report,
    Tabulated,
    by_importance,
    on_tables,
    one_estimate,
    overall,
    with_sequential,
)
from cppjax.models.base import Model, is_traced
from cppjax.models.given_evidence import FromEvidence
from cppjax.models.numerical import is_numerical, parts
from cppjax.models.series import Series, is_sound, within
from cppjax.models.table import Table, refuse
from cppjax.numerics.loops import Span
from cppjax.numerics.types import Values
from cppjax.recursions import filter as filtering
from cppjax.recursions.forward import forward
from cppjax.runtime import plans, resources
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import run
from cppjax.runtime.layout import padded_length
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.threads import alongside, in_threads

MAX_TABLE = 2048  # values; a longer series carries its draws through the filter
MAX_ROUNDS, ROUNDS_WORK = 32, 8e5  # of importance sampling; and the most rounds times the square of the length
MAX_SEQUENTIAL, SEQUENTIAL_ROUNDS = 512, 150  # values, and further rounds, of sequential Monte Carlo
PROBE_SLOTS = 64
CLOSER_AUDIT = 8  # times the particles, for a gap that may be the first audit's own error
BEYOND_CHANCE = 1.0  # in log evidence; tempering that finds so much more has reached a mode, and may not do so twice


class Workload(NamedTuple):
    """The effort that a numerical model turned out to need."""

    effort: SearchEffort = USUAL
    rounds: int = 1
    is_sequential: bool = False


class Integrated(NamedTuple):
    """A batch that the recursions can run on.

    `evidence` serves whatever needs only evidences, and `proposed` keeps the model itself, with its proposals. `error`
    is None for a model with a closed form.
    """

    evidence: Batch
    error: Values | None = None
    proposed: Batch | None = None
    share: float = 1.0
    workload: Workload = Workload()

    @property
    def is_table(self) -> bool:
        return self.proposed is not None and self.proposed.n <= MAX_TABLE

    @property
    def full(self) -> Batch:
        """The batch for whatever needs parameters or forecasts too."""
        if self.proposed is None and isinstance(self.evidence.series.model, Table):
            refuse()
        return with_draws(self.proposed, share=self.share) if self.proposed and self.is_table else self.evidence


class _Attempt(NamedTuple):
    """The integrator's answer, before its audit. Arrays have a row for each series."""

    ready: Integrated
    in_evidence: Values  # the error in the log evidence
    leads: audit.Likeliest
    estimates: Callable[[int], list[Series]]  # a series' independent stand-ins for its evidence
    tables: Tabulated | None = None


def _on_tables(batch: Batch, tables: Model, workload: Workload, error: Values | None = None) -> Integrated:
    return Integrated(on_tables(batch, tables), error, batch, min(workload.rounds, 4), workload)


def _tabled(batch: Batch, outputs: Tabulated, workload: Workload) -> _Attempt:
    spare, groups = padded_length(batch.n) - batch.n, outputs["groups"]
    ready = _on_tables(batch, outputs["model"], workload, outputs["distance"])

    def estimates(row: int) -> list[Series]:
        tables = np.pad(groups[row].transpose(2, 0, 1), [(0, 0), (0, spare), (0, spare)])
        return [ready.evidence.one(row)._replace(model=Table.of(table)) for table in tables]

    return _Attempt(ready, outputs["in_evidence"], audit.Likeliest(*outputs["leads"]), estimates, outputs)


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


def _compare_seeds(batch: Batch, effort: SearchEffort, may_grow: bool) -> _Attempt:
    """Estimate a long series' error as the gap between two pruned passes with different draws."""
    xp = batch.xp
    for share in (1.0, 4.0):
        pair = [with_draws(batch, share=share, seed=seed) for seed in (0, 1)]
        timed = {"last": 1, "leads": 1}
        ours, theirs = (run(_probe, each, plans.forward("Integrating", each, PROBE_SLOTS), timed) for each in pair)
        below = abs(xp.cumsum(ours["last"] - theirs["last"], -1)).max(-1)
        errors = xp.maximum(below, abs(xp.exp(ours["leads"][1]) - xp.exp(theirs["leads"][1])).max(-1))
        if is_traced(errors) or not may_grow or errors.max() <= AIM:
            break
    leads = audit.Likeliest(*ours["leads"])
    outcome = Integrated(pair[0], errors, batch, workload=Workload(effort, int(share)))
    return _Attempt(outcome, 0 * errors, leads, lambda row: [each.one(row) for each in pair])


def _audited(batch: Batch, attempt: _Attempt, rows: np.ndarray, report: Report) -> np.ndarray:
    """Return how far the audit shows the log evidence of each of these series to be too low."""
    errors = np.asarray(attempt.ready.error)

    def of_series(row: int) -> float:
        given = batch.one(row), attempt.estimates(row), audit.Likeliest(*(leaf[row] for leaf in attempt.leads))
        gap = audit.of_numerical(*given, effort=1)
        # Among a batch's many segments, a few show a small gap by chance. That matters if the series may yet pass.
        is_in_doubt = _probability_error(gap) > AIM and gap < BEYOND_CHANCE and errors[row] <= TOLERANCE
        return audit.of_numerical(*given, effort=CLOSER_AUDIT) if is_in_doubt else gap

    return np.array(in_threads(of_series, rows.tolist(), resources.cores(), report))


def _probability_error(gap: np.ndarray | float) -> np.ndarray:
    """Return the most that a probability moves if the log evidences in its odds are off by `gap`."""
    return np.tanh(np.asarray(gap) / 2)


def _attempt(batch: Batch, effort: SearchEffort, may_grow: bool, report: Report) -> _Attempt:
    if batch.n > MAX_TABLE:
        return _compare_seeds(batch, effort, may_grow)
    most = min(MAX_ROUNDS, max((1 if effort is USUAL else 16) * ROUNDS_WORK / batch.n**2, 2)) if may_grow else 1
    outputs, done = by_importance(batch, 1, most, report)
    return _tabled(batch, outputs, Workload(effort, done))


def _checked_attempt(batch: Batch, may_grow: bool, report: Report) -> tuple[_Attempt, np.ndarray]:
    """Try ever costlier methods. Return the last attempt, and the gap that its audit shows in each series."""
    fitted = proposed(batch, USUAL)
    attempt = _attempt(fitted, USUAL, may_grow, report)
    if not batch.on_host:
        return attempt, np.zeros(batch.size)
    gaps = _audited(batch, attempt, np.arange(batch.size), report)

    def failing(allowed_gap: float) -> np.ndarray:
        """Draws that stay noisy however many there are point to a missed mode too."""
        errors = overall(attempt.ready.error + _probability_error(gaps), attempt.in_evidence + gaps)
        return np.flatnonzero((may_grow & (errors > TOLERANCE)) | (_probability_error(gaps) > allowed_gap))

    if len(rows := failing(AIM)):
        fitted = reproposed(batch, fitted, rows, THOROUGH)
        attempt = _attempt(fitted, THOROUGH, may_grow, report)
        gaps[rows] = _audited(batch, attempt, rows, report)
    if attempt.tables and may_grow and batch.n <= MAX_SEQUENTIAL and len(rows := failing(TOLERANCE)):
        # A closed form of the user's own, mixed in, has no prior to draw from.
        with contextlib.suppress(NotImplementedError):
            tables = with_sequential(fitted, attempt.tables, rows, SEQUENTIAL_ROUNDS, report)
            attempt = _tabled(fitted, tables, attempt.ready.workload._replace(is_sequential=True))
            gaps[rows] = _audited(batch, attempt, rows, report)
    return attempt, gaps


def _refuse(distance: np.ndarray, gaps: np.ndarray, batch: Batch) -> None:
    def reason(row: int) -> str:
        cause = "The draws stay too noisy."
        if _probability_error(gaps[row]) > AIM:
            cause = "An audit by tempering finds modes that were missed. Order or sign like parameters to leave one."
        shorter = f"at most {MAX_SEQUENTIAL} values at a time or " * (batch.n > MAX_SEQUENTIAL)
        return (
            f"could not be integrated under this model: its probabilities may be off by {distance[row]:.2g}. {cause} "
            f"Narrow the prior, or use {shorter}fewer parameters. To accept a rough answer, give the model draws= "
            "(nodes= for Custom and Robust)."
        )

    raise SeriesError.of_all(distance > TOLERANCE, batch.shape, reason)


def with_workload(batch: Batch, workload: Workload) -> Integrated:
    """Integrate at trial values of unknowns: with no audit, and with the same random numbers for every row."""
    fitted = proposed(batch, workload.effort)
    if batch.n > MAX_TABLE:
        return Integrated(with_draws(fitted, share=float(workload.rounds)), None, fitted)
    tables = by_importance(fitted, workload.rounds, workload.rounds, lambda done: None)[0]
    if workload.is_sequential:
        tables = with_sequential(fitted, tables, np.arange(batch.size), SEQUENTIAL_ROUNDS, lambda done: None)
    return _on_tables(fitted, tables["model"], workload)


def at_samples(batch: Batch, workload: Workload, leaders: np.ndarray) -> Integrated:
    """As `with_workload`, for values that importance sampling has drawn. `leaders` is as in `proposed_after`.

    This is the pseudo-marginal method. Each row gets one rough estimate with noise of its own, which averages out over
    the rows, and which shows in the scatter of their weights.
    """
    if batch.n > MAX_TABLE or workload.is_sequential:
        return with_workload(batch, workload)
    fitted = proposed_after(batch, leaders, workload.effort)
    return _on_tables(fitted, one_estimate(fitted, workload.rounds), workload)


def integrated(batch: Batch) -> Integrated:
    """Integrate a batch's model if it is numerical. Raise, or with fixed draws warn, if the error stays large."""
    if not is_numerical(model := batch.series.model):
        return Integrated(batch)
    if isinstance(model, FromEvidence):
        return Integrated(tabled(batch))
    fixed = [
        f"{count} {name}" for part in parts(model) for name in ("nodes", "draws") if (count := getattr(part, name, 0))
    ]
    with progress_bar("Integrating", 0.5) as report, alongside(functools.partial(audit.prepare, batch)):
        attempt, gaps = _checked_attempt(batch, not fixed, report)
    if is_traced(attempt.ready.error):
        return attempt.ready
    gaps = gaps.astype(batch.series.x.dtype)
    distance, in_evidence = np.minimum(attempt.ready.error + _probability_error(gaps), 1), attempt.in_evidence + gaps
    if not fixed and (distance > TOLERANCE).any():
        _refuse(distance, gaps, batch)
    if not overall(distance, in_evidence).max() <= TOLERANCE:
        warnings.warn(
            f"With {fixed[0] if fixed else 'all the draws allowed'}, probabilities may be off by {distance.max():.2g} "
            f"in total variation, and the log evidence by {in_evidence.max():.2g} or more. Raise draws= (nodes= for "
            "Custom and Robust), narrow the prior, or use fewer parameters.",
            AccuracyWarning,
            stacklevel=5,
        )
    return attempt.ready._replace(error=batch.xp.asarray(distance))
