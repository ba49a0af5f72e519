"""Runs Jacobi, exact and MCMC on the same series."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from cppjax.comparison.result import Comparison, distance
from cppjax.engine import evidence as integration
from cppjax.engine import jobs
from cppjax.engine.arrays import probability, whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, SeriesError, family_of, prepare, takes_rows
from cppjax.engine.progress import progress_bar
from cppjax.errors import DataWarning, InputError
from cppjax.inference import sampling
from cppjax.inference.labels import Labels
from cppjax.inference.posterior import Posterior
from cppjax.inference.view import View
from cppjax.tables.labelled import Labelled
from cppjax.tables.series import collect, stack

LADDER = (2, 5, 10, 20, 50, 100, 200, 500, 1000)  # sweeps tried
LADDER_WORK = 4e10  # matrix entries read at one rung


def _batch_of(x: Any, model: ModelLike, hazard: Any, lengths: Any) -> tuple[Batch, list[Labelled], tuple[str, ...]]:
    if hasattr(x, "__array_namespace__"):
        batch, notes = prepare(np.asarray(x), model, hazard, lengths), []
        if batch.n <= 10 and batch.size >= 5 * batch.n:
            notes = [
                f"Time was taken as the last axis, so shape {np.shape(x)} is {batch.size:,} series of "
                f"{batch.n} values. "
                "If time runs down the rows, pass x.T."
            ]
            warnings.warn(notes[0], DataWarning, stacklevel=3)
        names = [",".join(map(str, place)) or "series" for place in np.ndindex(batch.shape)]
        values = [own[:n] for own, n in zip(batch.series.x, batch.series.length, strict=True)]
        return (
            batch,
            [Labelled(name, own, pd.RangeIndex(len(own))) for name, own in zip(names, values, strict=True)],
            tuple(notes),
        )
    labelled = collect(x, rows=takes_rows(family_of(model)))
    if failed := [series for series in labelled if series.error]:
        raise InputError(f"{failed[0].name}: {failed[0].error}")
    padded, own_lengths = stack(labelled)
    try:
        batch = prepare(padded, model, hazard, own_lengths if lengths is None else lengths)
    except SeriesError as error:
        raise InputError(f"Series {labelled[error.index % len(labelled)].name!r} {error.reason}") from error
    return batch, labelled * (batch.size // len(labelled)), ()


def _sweeps_needed(
    batch: Batch, right: np.ndarray, off: np.ndarray, sweeps: int, tolerance: float, order: str
) -> tuple[np.ndarray, int]:
    """For each series the first number tried that is within the tolerance, or infinity; and the most tried."""
    needed, tried = np.where(off, np.inf, sweeps), sweeps
    for count in (count for count in LADDER if count > sweeps):
        rows = np.flatnonzero(np.isinf(needed))
        if not len(rows) or len(rows) * count * batch.n**3 > LADDER_WORK:
            break
        last, tried = jobs.run_jacobi(batch.rows(rows), sweeps=count, order=order)["last"], count
        needed[rows[distance(last, right[rows]) <= tolerance]] = count
    return needed, tried


def _spread_out(truth: Any, rows: np.ndarray, size: int) -> Any:
    """MCMC's results with a row for every series, blank where it was not run."""

    def spread(leaf: np.ndarray) -> np.ndarray:
        blank = {"f": np.nan, "O": None, "U": ""}.get(leaf.dtype.kind, 0)
        whole = np.full((size, *leaf.shape[1:]), blank, leaf.dtype)
        whole[rows] = leaf
        return whole

    arrays = {field.name: getattr(truth, field.name) for field in dataclasses.fields(truth) if field.name != "sampler"}
    return dataclasses.replace(truth, **jax.tree.map(spread, arrays))


def compare(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    sweeps: int = 1,
    order: str = "jacobi",
    evidence: str = "marginal",
    tolerance: float = 0.05,
    key: Any = 0,
    sampler: str = "auto",
    target: float = sampling.TARGET,
    draws: int = sampling.DRAWS,
    warmup: int = sampling.WARMUP,
    chains: int = sampling.CHAINS,
    lengths: Any = None,
    mcmc_on: int | str = 4,
) -> Comparison:
    """Is Jacobi good enough for these series? It is held against exact on all, and exact against MCMC on the worst.

    x may be anything that `detect` takes, and the report uses its labels. `tolerance` is the total variation
    up to which Jacobi counts as right. `mcmc_on` is how many series MCMC is run on, or "all".
    The other arguments are those of `jacobi` and `mcmc`.
    """
    from cppjax.truth.sampler import Budget, check_size, sample

    tolerance, budget = (
        probability("tolerance", tolerance),
        Budget(sampler, target, draws, warmup, chains).checked(),
    )
    batch, labelled, notes = _batch_of(x, model, hazard, lengths)
    batch = dataclasses.replace(batch, shape=(batch.size,))
    count = batch.size if mcmc_on == "all" else min(whole_number('mcmc_on, unless it is "all",', mcmc_on), batch.size)
    check_size(batch, budget, count)
    with progress_bar("Comparing") as report:
        ready = integration.ready(batch)
        approximate = jobs.run_jacobi(
            ready.evidence, sweeps=sweeps, order=order, evidence=evidence, key=key, history=True
        )
        right = jobs.run_exact(ready.evidence, second_last=True, history=True)
        gaps = distance(approximate["last"], right["last"])
        report(0.1)
        needed, tried = np.where(gaps > tolerance, math.nan, sweeps), sweeps
        if evidence == "marginal":  # no number of sweeps mends the paper's evidence
            needed, tried = _sweeps_needed(ready.evidence, right["last"], gaps > tolerance, sweeps, tolerance, order)
        rows = np.sort(np.argsort(-gaps, kind="stable")[:count])
        truth = sample(batch.rows(rows), key, budget, lambda done: report(0.2 + 0.8 * done))
    time = (
        labelled[0].time
        if all(own.time.equals(labelled[0].time) for own in labelled) and len(labelled[0].time) == batch.n
        else None
    )
    view = View(
        Labels(time, (pd.Index([own.name for own in labelled], name="series"),)), batch.series.x, batch.series.length
    )
    posteriors = [Posterior(**own, **ready.fields)._seen_through(view) for own in (approximate, right)]
    truth = _spread_out(truth, rows, batch.size)._seen_through(view)
    return Comparison(posteriors[0], posteriors[1], truth, tolerance, labelled, rows, needed, tried, notes)
