"""`compare`, which runs Jacobi, exact and MCMC on the same series, and any other methods that the user enters.

Jacobi and exact run on every series. Where they differ, Jacobi is run again with more and more sweeps, to find how many
would do. MCMC is slow, so at first it runs only on the series where Jacobi is worst.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.comparison.mcmc_check import McmcCheck, distance
from cppjax.comparison.method_result import Measured, MethodComparison, measured
from cppjax.comparison.methods import MethodInput, Methods, require_methods, timed
from cppjax.comparison.result import Comparison
from cppjax.errors import DataWarning, InputError
from cppjax.hazards import HazardLike
from cppjax.inference import ground_truth, joined
from cppjax.inference.posterior import Posterior
from cppjax.inference.results import View
from cppjax.integration import evidence as integration
from cppjax.integration.given_evidence import tabled
from cppjax.integration.joined import filter_alone
from cppjax.integration.unknowns import averaged
from cppjax.io.labelled import Labelled
from cppjax.io.labels import Labels, coded, labels_of, matched, with_times
from cppjax.io.series import collect, stack
from cppjax.models import Model
from cppjax.models.joined import is_joined
from cppjax.numerics.types import Data, Key, Values
from cppjax.runtime import jobs
from cppjax.runtime.arguments import probability, whole_number
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import Fields, with_added_error
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, family_of, prepare, prepare_in_float64, takes_rows
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.threads import in_threads
from cppjax.truth.sampler import Budget, check_size

LADDER = (2, 5, 10, 20, 50, 100, 200, 500, 1000)  # sweeps tried
LADDER_WORK = 4e10  # matrix entries read at one rung
NODES_AN_UNKNOWN = 15  # about


class _DefaultCount(int):
    """A default that can be told from the same number given by the caller."""


AT_FIRST = _DefaultCount(4)  # series that MCMC is run on for the report


class _Input(NamedTuple):
    """The series, and what `methods` are given. Their `shape` is the user's, and the batches are flat."""

    batch: Batch
    precise: Batch  # in float64, for MCMC
    labelled: list[Labelled]
    notes: tuple[str, ...]
    problem: MethodInput


def _input_of(x: Any, model: ModelLike, hazard: HazardLike, lengths: Data | None) -> _Input:
    x, model, _ = coded(x, model)
    labelled, notes = [], []
    if not hasattr(x, "__array_namespace__"):
        labelled = collect(x, rows=takes_rows(family_of(model)))
        if failed := [series for series in labelled if series.error]:
            raise InputError(f"{failed[0].name}: {failed[0].error}")
        x, own_lengths = stack(labelled)
        labels = labels_of(labelled)
        model = with_times(model, x[0] if len(x) == 1 else x, labels.time)
        model, hazard, lengths = matched(labels, model, hazard, lengths)
        lengths = own_lengths if lengths is None else lengths
    else:
        model, hazard, lengths = matched(Labels(), model, hazard, lengths)

    def prepared(by: Callable[..., Batch]) -> Batch:
        # Some series may be sampled later, so their values are copied.
        return by(np.array(x), model, hazard, lengths, takes_unknowns=True, takes_joined=True)

    try:
        batch = prepared(prepare)
        precise = batch if batch.series.x.dtype == np.float64 else prepared(prepare_in_float64)
    except SeriesError as error:
        if not labelled:
            raise
        raise InputError(f"Series {labelled[error.index % len(labelled)].name!r} {error.reason}") from error
    shape = () if labelled and batch.size == 1 else batch.shape
    if not labelled:
        if batch.n <= 10 and batch.size >= 5 * batch.n:
            notes.append(
                f"Time was taken as the last axis, so shape {np.shape(x)} is {batch.size:,} series of "
                f"{batch.n} values. If time runs down the rows, pass x.T."
            )
            warnings.warn(notes[0], DataWarning, stacklevel=3)
        names = [",".join(map(str, place)) or "series" for place in np.ndindex(batch.shape)]
        values = [row[:n] for row, n in zip(batch.series.x, batch.series.length, strict=True)]
        labelled = [Labelled(name, row, pd.RangeIndex(len(row))) for name, row in zip(names, values, strict=True)]
    values = batch.series.x.reshape(shape + batch.series.x.shape[1:])
    problem = MethodInput(values, family_of(model), hazard, shape, batch.series.length)
    flat, precise = (dataclasses.replace(each, shape=(each.size,)) for each in (batch, precise))
    return _Input(flat, precise, labelled * (batch.size // len(labelled)), tuple(notes), problem)


def _sweeps_needed(
    batch: Batch, right: np.ndarray, off: np.ndarray, sweeps: int, tolerance: float, order: str
) -> tuple[np.ndarray, int]:
    """For each series the first number tried that is within the tolerance, or infinity; and the most tried."""
    needed, tried = np.where(off, np.inf, sweeps), sweeps
    passes = NODES_AN_UNKNOWN ** min(batch.series.unknowns.size, 3) if averaged.has_priors(batch) else 1
    for count in (count for count in LADDER if count > sweeps):
        rows = np.flatnonzero(np.isinf(needed))
        if not len(rows) or len(rows) * count * batch.n**3 * passes > LADDER_WORK:
            break
        last, tried = averaged.run_jacobi(batch.rows(rows), jobs.JacobiOptions(count, order))["last"], count
        needed[rows[distance(last, right[rows]) <= tolerance]] = count
    return needed, tried


def _exact_history(batch: Batch) -> Values:
    if is_joined(batch.series.model):
        return joined.posterior_fields(batch, None, False, True)["history"]
    if batch.series.unknowns:
        return averaged.run_exact(batch)[0]["history"]
    return jobs.run_exact(integration.integrated(batch).evidence, history=True)["history"]


def _measured(methods: Methods, problem: MethodInput, right: Values) -> dict[str, Measured]:
    if not isinstance(problem.model, Model):
        problem = problem._replace(model=problem.model.scaled(problem.x))
    history = np.asarray(right)
    return {name: measured(timed(name, method, problem), history, problem.lengths) for name, method in methods.items()}


def _view_of(batch: Batch, labelled: list[Labelled]) -> View:
    return View(labels_of(labelled), batch.series.x, batch.series.length)


def compare(
    x: Data | Sequence[Labelled],
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    methods: Methods | None = None,
    sweeps: int = 1,
    order: str = "jacobi",
    evidence: str = "marginal",
    tolerance: float = 0.05,
    key: Key = 0,
    sampler: str = "auto",
    target: float = ground_truth.TARGET,
    draws: int = ground_truth.DRAWS,
    warmup: int = ground_truth.WARMUP,
    chains: int = ground_truth.CHAINS,
    lengths: Data | None = None,
    mcmc_on: int | str = AT_FIRST,
) -> Comparison:
    """Is Jacobi good enough for these series? It is held against exact on all, and exact against MCMC on the worst.

    x may be anything that `detect` takes, and the report uses its labels. `tolerance` is the total variation
    up to which Jacobi counts as right. `mcmc_on` is how many series MCMC is run on, or "all". If it is left
    out, the report rests on the worst four, and the others are sampled when the result's `mcmc` is first read.
    The other arguments are those of `jacobi` and `mcmc`.

    `methods` holds other approximations by name, and the report is then about those. Each is an array of P(i+),
    `(..., n)` after the last value or `(..., n, n)` after each; or a function that returns one, or a `Posterior`. It is
    called as `f(x, model, hazard)`, with x an array and the model scaled to it, and with `history=True` if it takes
    that. It is called up to three times, to time it. Jacobi cannot take a `JoinedTrend`, so that model's own filter,
    without the draws that correct it, stands in for Jacobi and is the default method.

    Returns:
        A `Comparison`, which prints as a report; with `methods`, a `MethodComparison`.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model, or a
            method's answer is no distribution over the last change.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.compare(x, tolerance=0.5).exact.last.argmax())
        10
    """

    tolerance, budget = (
        probability("tolerance", tolerance),
        Budget(sampler, target, draws, warmup, chains).checked(),
    )
    if methods is not None:
        require_methods(methods)
    batch, precise, labelled, notes, problem = _input_of(x, model, hazard, lengths)
    view, is_wide = _view_of(batch, labelled), batch.series.x.dtype == np.float64
    precise = tabled(precise)
    batch = precise if is_wide else tabled(batch)
    count = batch.size if mcmc_on == "all" else min(whole_number('mcmc_on, unless it is "all",', mcmc_on), batch.size)
    check_size(batch, budget, count)
    with progress_bar("Comparing", step=0.1) as report:
        options = jobs.JacobiOptions(sweeps=sweeps, order=order, evidence=evidence, key=key, history=True)
        if is_joined(batch.series.model):
            # Jacobi needs independent segments. What approximates this model is its own filter, without the draws.
            history = joined.history_of(batch, filter_alone)
            last = history[np.arange(batch.size), batch.series.length - 1]
            ready, approximate = integration.Integrated(batch), Fields(last=last, valid=batch.valid, history=history)
            right, check = joined.posterior_fields(batch, None, True, True), McmcCheck(precise, batch, key, budget)
            methods = methods or {"the filter alone": history}
        elif batch.series.unknowns:
            ready, approximate = integration.Integrated(batch), averaged.run_jacobi(batch, options)
            right, nodes = averaged.run_exact(batch)
            check = McmcCheck(precise, batch, key, budget, nodes)
        else:
            ready = integration.integrated(batch)
            recursions = [
                functools.partial(jobs.run_jacobi, options=options),
                functools.partial(jobs.run_exact, second_last=True, history=True),
            ]
            # In threads, so that they compile side by side.
            approximate, right = in_threads(lambda method: method(ready.evidence), recursions, 2)
            check = McmcCheck(precise, ready.evidence, key, budget)
        gaps = distance(approximate["last"], right["last"])
        entered = (
            _measured(methods, problem, right["history"] if is_wide else _exact_history(precise)) if methods else {}
        )
        report(0.1)
        needed, tried = np.where(gaps > tolerance, math.nan, sweeps), sweeps
        if evidence == "marginal" and not methods:  # no number of sweeps mends the paper's evidence
            needed, tried = _sweeps_needed(
                ready.evidence, np.asarray(right["last"]), gaps > tolerance, sweeps, tolerance, order
            )
        rows = np.sort(np.argsort(-gaps, kind="stable")[:count])
        by_jacobi, by_exact = (
            Posterior(**with_added_error(outputs, ready.error))._seen_through(view) for outputs in (approximate, right)
        )
        checked = check.run(rows, by_exact, lambda done: report(0.2 + 0.8 * done))
    later = check if mcmc_on is AT_FIRST and count < batch.size else None
    fields = by_jacobi, by_exact, checked, tolerance, labelled, needed, tried, notes, later
    return MethodComparison(*fields, entered) if methods else Comparison(*fields)
