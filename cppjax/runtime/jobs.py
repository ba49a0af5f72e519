"""One function for each recursion, which runs it on a flat batch.

Each checks its options, plans the work, and hands the kernel to the driver. They take a model whose evidence has a
closed form or has been tabulated, and no unknowns. `integration/` deals with the rest, and then calls these.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.models.base import Model, holds_users_code, is_traced
from cppjax.models.numerical import is_numerical
from cppjax.models.paper import PaperEvidence
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Key, Values
from cppjax.recursions import counted, exact, links, open_segments, segmented, smooth
from cppjax.recursions.jacobi import kernels as jacobi
from cppjax.recursions.jacobi import staged
from cppjax.recursions.jacobi.schedule import Schedule
from cppjax.recursions.joined import filter as joined
from cppjax.recursions.open_segments import uses_moments
from cppjax.runtime import long_series, placement, plans
from cppjax.runtime.arguments import as_key, one_of, positive, whole_number
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import Along, Fields, fields_in, run, series_keys
from cppjax.runtime.layout import Plan, padded_length

EVIDENCES = ("marginal", "draw", "plugin")
DEFAULT_CAP = 1000  # on sweeps, given a tolerance
TIME_AXES = dict.fromkeys(("last", "second_last", "changed", "sweeps", "residual", "solved"), 1) | {"history": 2}


def _is_in_stretches(batch: Batch, slots: int | None) -> bool:
    return bool(slots) and batch.on_host and batch.n > long_series.STRETCH


def run_scored(batch: Batch, slots: int | None, second_last: bool = False, history: bool = False) -> exact.Filtered:
    """Compute the fields of a `Posterior`, and each value's log predictive density as "scores"."""
    options = {"slots": slots, "second_last": second_last, "history": history}
    return run(exact.kernel, batch, plans.exact(batch, slots, history), TIME_AXES | {"scores": 1}, **options)


def for_each(allowed: np.ndarray | None, batch: Batch) -> np.ndarray | None:
    return None if allowed is None else np.tile(allowed, (batch.size, 1))


def run_merging(batch: Batch, slots: int | None, allowed: np.ndarray | None = None) -> joined.FilteredLines:
    """Run the filter of a `JoinedTrend`. Its answer is approximate, and `integration/joined.py` has the right one."""
    plan, timed = plans.joined(batch, slots, allowed), TIME_AXES | {"scores": 1}
    return run(joined.kernel, batch, plan, timed, for_each(allowed, batch), slots=slots)


def _first_pass(batch: Batch, slots: int | None, second_last: bool, history: bool) -> tuple[Fields, Values | None]:
    """Return the fields, and apart from them the scores. A pass in stretches keeps no scores."""
    if slots and _is_in_stretches(batch, slots):
        return long_series.run_pruned(batch, slots, second_last), None
    outputs = run_scored(batch, slots, second_last, history)
    return fields_in(outputs, *outputs.keys() - {"scores"}), outputs["scores"]


def run_exact(batch: Batch, slots: int | None = None, *, second_last: bool = False, history: bool = False) -> Fields:
    return _first_pass(batch, slots, bool(second_last), bool(history))[0]


def can_defer(batch: Batch, slots: int | None) -> bool:
    """Whether P(i++) takes a pass of its own, which would give the same answer at any later time.

    A user's code may change meanwhile, and a numerical model's table is too large to hold on to.
    """
    model = batch.series.model
    is_steady = batch.is_known and not (holds_users_code(model) or is_numerical(model))
    return is_steady and (bool(slots) or padded_length(batch.n) > exact.SHORT)


def run_deferring(batch: Batch, slots: int | None) -> tuple[Fields, Callable[[], Values]]:
    """Return the fields of a `Posterior` except P(i++), and a function that computes that."""
    outputs, scores = _first_pass(batch, slots, False, False)
    # The caller may go on to change the input, or the results.
    with scope():
        series, last = jax.tree.map(batch.xp.array, (batch.series, outputs["last"]))
    batch, device = dataclasses.replace(batch, series=series), placement.chosen()
    scores = None if slots else scores

    def second_pass() -> Values:
        with jax.default_device(device):
            if slots and _is_in_stretches(batch, slots):
                return long_series.second_last_of(batch, slots, last)
            plan = plans.second_last(batch, slots)
            given = Along(last), Along(scores)
            return run(exact.second_last_kernel, batch, plan, {"value": 1}, *given, slots=slots)["value"]

    return outputs, second_pass


def check_evidence(evidence: str, key: Key | None, model: Model) -> None:
    one_of("evidence", evidence, EVIDENCES)
    if evidence != "marginal" and (model.given or not isinstance(model, PaperEvidence)):
        raise InputError(
            f'evidence="{evidence}" is the paper\'s rule for Normal, NormalMean and NormalSharedSigma, '
            'without error bars. Use evidence="marginal" with this model.'
        )
    if evidence == "draw" and key is None:
        raise InputError('evidence="draw" is random, so it needs key=, a whole number or a JAX key.')


def keys_for(key: Key | None, batch: Batch) -> Values:
    with scope(batch.is_known):
        return series_keys(as_key(0 if key is None else key), batch)


class JacobiOptions(NamedTuple):
    """The keywords of `cppjax.jacobi`, with None for any that was not given."""

    sweeps: int | None = None
    order: str | None = None
    tol: float | None = None
    window: int | None = None
    evidence: str | None = None
    key: Key | None = None
    history: bool = False

    @property
    def solves(self) -> bool:
        """Whether to take the solution where a sweep falls short. Any choice about the iteration asks for it alone."""
        return all(choice is None for choice in (self.sweeps, self.order, self.tol, self.window, self.evidence))


def _schedule(batch: Batch, options: JacobiOptions, width: float) -> tuple[Schedule, int, np.ndarray]:
    """Return the schedule of sweeps, the most sweeps after a value, and each series' `Run.budget`."""
    sweeps, order, tol = options.sweeps, options.order, options.tol
    count = whole_number("sweeps", (1 if tol is None else DEFAULT_CAP) if sweeps is None else sweeps)
    gauss_seidel = order is not None and one_of("order", order, ("jacobi", "gauss-seidel")) != "jacobi"
    # On a CPU one program serves any number of sweeps.
    is_open = count > 1 and batch.on_host and batch.devices_for(batch.size * width)[0].platform == "cpu"
    limits = np.asarray([count, 0.0 if tol is None else positive("tol", tol)], batch.series.x.dtype)
    return Schedule(gauss_seidel, tol is not None, None if is_open else count), count, np.tile(limits, (batch.size, 1))


def run_jacobi(batch: Batch, options: JacobiOptions, solution: Values | None = None) -> Fields:
    """Run the Jacobi recursion in the form that the options call for.

    `solution` is the exact history of a model whose segments share a parameter, which the sweeps pool.
    """
    evidence = "marginal" if options.evidence is None else options.evidence
    check_evidence(evidence, options.key, batch.series.model)
    window, history = options.window, bool(options.history)
    if window is not None and whole_number("window", window, 3) >= batch.n:
        window = None
    moments = solution is not None if options.solves else uses_moments(batch.series.model, evidence)
    n, width = padded_length(batch.n), (window or batch.n) ** 2 / 2
    schedule, count, budget = _schedule(batch, options, width)
    square, filtering = (window or n) ** 2, 0 if moments else plans.forward("", batch, window).held
    advice = "Use cppjax.exact or cppjax.pruned, or pass window=" + ", and leave out history=True" * history + "."
    held = (8 if moments or window else 6) * square + filtering + history * n**2 + 6 * n
    kept = 5 * n + history * batch.n**2
    plan = Plan("jacobi", advice, 2 * square * min(count, 10), width, held, kept)
    sweeping = count / min(count, 10)  # the plan counts only the first ten
    static = {"schedule": schedule, "history": history}
    if moments or window is not None:
        plan = plan._replace(cached=2 * square, slowness=8 * sweeping)
        given = budget, keys_for(options.key, batch), Along(solution, 2)
        return Fields(
            **run(jacobi.from_summaries, batch, plan, TIME_AXES, *given, size=window, evidence=evidence, **static)
        )
    plan = plans.in_tiles(plan._replace(cached=2 * filtering, multiple=staged.MULTIPLE), batch, None)
    plan = plan._replace(stages=8, is_snug=True, slowness=0.2 * min(sweeping, 10 if options.tol else np.inf))
    plan = plan._replace(cached=np.inf, minds_gaps=False) if plan.minds_gaps else plan
    return Fields(**run(jacobi.marginal, batch, plan, TIME_AXES, budget, solves=options.solves, **static))


def run_single(batch: Batch, evidence: str, key: Key | None, certain: bool) -> open_segments.Last:
    """Compute `last` by the paper's direct methods, for at most one change."""
    check_evidence(evidence, key, batch.series.model)
    n = padded_length(batch.n)
    plan = Plan("A direct method", "Use fewer series a call.", 3 * n, 3 * n, 20 * n, n)
    if not uses_moments(batch.series.model, evidence):
        plan = plans.forward(plan.name, batch, None, advice=plan.alternative)
    return run(
        open_segments.one_change_kernel,
        batch,
        plan,
        TIME_AXES,
        keys_for(key, batch),
        evidence=evidence,
        certain=certain,
    )


def run_smooth(batch: Batch, slots: int | None) -> smooth.Smoothing:
    """Compute the fields of `Smoothed`, and P(any change)."""
    return run(
        smooth.kernel, batch, plans.smoothing("smooth", batch, slots, 3, 0), {"change": 1, "best": 1}, slots=slots
    )


def run_links(batch: Batch, places: np.ndarray, width: int) -> links.LinksOutput:
    """Run `links.kernel` at the same places in every series. The last place is repeated up to `width`."""
    places = np.pad(places, (0, width - len(places)), "edge")
    each = np.tile(places.astype(np.int32), (batch.size, 1))
    return run(links.kernel, batch, plans.pair_probabilities(batch, width), {"earlier": 1, "later": 1}, each)


def run_counted(
    batch: Batch, slots: int | None, allowed: np.ndarray, *, key: Key | None = None, draws: int = 0, keep: bool = False
) -> counted.Counted:
    """Smooth as `run_smooth` does, given that the number of changes is one at which `allowed` is true."""
    plan = plans.counted(batch, slots, len(allowed) + 1, batch.n * (draws + keep * (slots or batch.n)))
    timed = {"change": 1, "best": 1, "sample": 1, "segments": 1 if slots else 2}
    keys, rows = keys_for(key, batch) if draws else None, for_each(allowed, batch)
    outputs = run(counted.kernel, batch, plan, timed, rows, keys, slots=slots, draws=draws, keep=keep)
    possible, count = outputs["possible"], len(allowed) - 1
    if is_traced(possible):
        outputs["change"] = batch.xp.where(possible[:, None], outputs["change"], np.nan)
        return outputs | {"valid": outputs["valid"] & possible}
    if not (possible.all() or batch.trial_size):
        reason = (
            f"cannot have {'at most ' * bool(allowed[0])}{count} change(s): no such segmentation fits its length and "
            "the prior on changes. Ask for another number, or relax the minimum length or the forced changes."
        )
        raise SeriesError.of_all(~np.asarray(possible), batch.shape, reason)
    return outputs


def run_fitted(batch: Batch, changes: Values) -> tuple[Values, Values]:
    """Return the typical value, low and high of given segments: at every time, and for the next value."""
    with scope(batch.on_host):
        size, n = plans.stats_size(batch.series.model), padded_length(batch.n)
    advice = "Use a shorter series, or a simpler model."
    plan = Plan("Fitting segments", advice, size * 64, size, (size + 12) * n, 3 * n, stages=1)
    outputs = run(segmented.bands_kernel, batch, plan, {"bands": 1}, Along(changes))
    return outputs["bands"], outputs["next"]
