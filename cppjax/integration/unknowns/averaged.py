"""Each recursion's results, averaged over the unknowns. For a batch that has some, these replace `runtime/jobs.py`.

Probabilities are averaged with the nodes' weights. A quantile needs all of its mixture at once, so for forecasts and
tracked parameters a series' nodes are put side by side in one kernel.
"""

from collections.abc import Callable

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.integration.evidence import Integrated
from cppjax.integration.unknowns import in_trace
from cppjax.integration.unknowns.conditional import joined
from cppjax.integration.unknowns.density import Nodes, series_starts, weighted_sums
from cppjax.integration.unknowns.integral import Integral, integrate
from cppjax.models import NormalMean
from cppjax.models.base import map_parameters
from cppjax.models.numerical import is_numerical
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.types import Tree, Values
from cppjax.recursions import segmented, tracking
from cppjax.recursions.predictive import Forecast
from cppjax.recursions.smooth import Smoothing
from cppjax.runtime import jobs, plans
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, Fields, fields_in, run, with_added_error
from cppjax.runtime.layout import Plan, padded_length, rounded_up

MOST_CANDIDATES = 8  # for the likeliest segmentation, among those that are the likeliest at some node
MOST_NODES = 256  # in a mixture; a series that has more keeps an even sample of them
FEWEST_NODES = 8  # mixtures are padded to a multiple of this, so that few programs serve


def fits_a_trace(batch: Batch) -> bool:
    unknowns = batch.series.unknowns
    return unknowns.size == 1 and not (unknowns.choices.any() or is_numerical(batch.series.model))


def plan_in_trace(batch: Batch, history: bool = False) -> Plan:
    plan = plans.exact(batch, None, history)
    passes = in_trace.passes(padded_length(batch.n))
    return plan._replace(step=passes * plan.step, cached=plan.cached or plan.step, stages=1, slowness=2)


def run_in_trace(batch: Batch, second_last: bool, history: bool) -> Fields:
    options = {"second_last": bool(second_last), "history": bool(history)}
    return run(in_trace.kernel, batch, plan_in_trace(batch, history), jobs.TIME_AXES, **options)


def second_last_of(nodes: Nodes, slots: int | None) -> Values:
    return nodes.average(lambda ready: jobs.run_exact(ready.evidence, slots, second_last=True)["second_last"])


def with_history(batch: Batch) -> Integral:
    def histories(nodes: Nodes, times: np.ndarray) -> Fields:
        def job(ready: Integrated) -> Fields:
            return {"history": jobs.run_exact(ready.evidence, history=True)["history"]}

        return nodes.average(job, 2 * batch.n**2, times)

    plans.require_room_for_history(batch)
    integral = integrate(batch, None, at_times=histories)
    np.nan_to_num(integral.along["history"], copy=False)
    return integral


def run_exact(batch: Batch) -> tuple[Fields, Nodes]:
    """All the fields of a `Posterior`, at once."""
    nodes, fields, along = with_history(batch)
    return fields | fields_in(along, "changed", "history") | {"second_last": second_last_of(nodes, None)}, nodes


def has_priors(batch: Batch) -> bool:
    """Whether there is an unknown besides the sigma of NormalSharedSigma, which the paper's methods pool themselves."""
    return bool(batch.series.unknowns and batch.series.unknowns.laws)


def run_jacobi(batch: Batch, options: jobs.JacobiOptions) -> Fields:
    """As `jobs.run_jacobi`, for a batch with or without unknowns."""
    if has_priors(batch):
        return _averaged_jacobi(batch, options)
    solution = None
    if batch.series.unknowns and options.solves:
        exact = with_history(batch).along if batch.on_host else run_in_trace(batch, False, True)
        solution = exact["history"]
    return jobs.run_jacobi(batch.having(unknowns=None), options, solution)


def _averaged_jacobi(batch: Batch, options: jobs.JacobiOptions) -> Fields:
    """Jacobi gives no evidence, so its answer at each value of the unknowns has the exact weight of that value."""
    if options.evidence not in (None, "marginal"):
        raise InputError(
            f'evidence="{options.evidence}" uses no prior, so it gives no weights with which to average over an '
            'unknown. Use evidence="marginal", or give a number.'
        )
    if history := options.history:
        plans.require_room_for_history(batch)
    timed = ("changed", "sweeps", "residual", "solved", "history")

    def swept(*names: str) -> Callable[[Integrated], Fields]:
        return lambda ready: fields_in(jobs.run_jacobi(ready.evidence, options), *names)

    def at_times(nodes: Nodes, times: np.ndarray) -> Fields:
        return nodes.average(swept(*timed), 2 * history * batch.n**2, times)

    nodes, exact, along = integrate(batch, plans.slots_needed(batch, None), at_times=at_times)
    along["sweeps"] = np.nan_to_num(along["sweeps"]).round().astype(np.int32)
    along |= {"history": np.nan_to_num(along["history"])} if history else {}
    along |= {"solved": along["solved"] > 0.5} if options.solves else {}
    fields = fields_in(along, *timed) | nodes.average(swept("last", "second_last"), history * batch.n**2)
    measured = None if options.solves else np.abs(fields["last"] - exact["last"]).sum(-1) / 2
    return with_added_error(fields | fields_in(exact, "valid", "error", "shared"), measured)


def _likeliest(nodes: Nodes, best: np.ndarray, log_evidence: np.ndarray) -> np.ndarray:
    """Of the segmentations that are the best at some node, the one with the most probability over all nodes."""
    starts, candidates = series_starts(nodes.row), []
    for masks, weight in zip(np.split(best, starts[1:]), np.split(nodes.weight, starts[1:]), strict=True):
        _, places, which = np.unique(np.packbits(masks, 1), axis=0, return_index=True, return_inverse=True)
        order = np.argsort(-np.bincount(which.ravel(), weight), kind="stable")
        candidates.append(masks[places[np.resize(order, MOST_CANDIDATES)]].T)
    choices = np.stack(candidates)
    if (choices == choices[..., :1]).all():
        return choices[..., 0]
    pieces = []
    for some, ready in nodes.pieces(MOST_CANDIDATES * best.shape[1]):
        plan = plans.one_pass("Scoring segmentations", ready.evidence, MOST_CANDIDATES)
        pieces.append(run(segmented.joint_kernel, ready.evidence, plan, {}, Along(choices[nodes.row[some]]))["value"])
    log_shares = np.concatenate(pieces) + (np.log(nodes.weight) - log_evidence)[:, None]
    winners = np.logaddexp.reduceat(np.nan_to_num(log_shares, nan=-np.inf), starts).argmax(1)
    return choices[np.arange(len(choices)), :, winners]


def log_prior_of(batch: Batch, slots: int | None, allowed: np.ndarray) -> Values:
    """log P(an allowed number of changes), which is their posterior when every value is missing."""
    nothing = batch.xp.full((batch.size, batch.n), np.nan, batch.series.x.dtype)
    model = map_parameters(lambda _, leaf, __: batch.xp.full(batch.size, leaf, nothing.dtype), NormalMean())
    blank = batch.having(x=nothing, model=model, unknowns=None)
    log_prior = jobs.run_counted(blank, slots, allowed)["log_evidence"]  # it raises if no such number is possible
    if batch.series.unknowns is None or (hazard := batch.series.unknowns.of_hazard()) is None:
        return log_prior
    return integrate(blank.having(unknowns=hazard), slots, allowed).fields["log_evidence"]


def run_smooth(batch: Batch, slots: int | None, allowed: np.ndarray | None) -> tuple[Smoothing, Fields, Nodes]:
    """As `jobs.run_smooth`, or with `allowed` as `jobs.run_counted`. The fields have "error" and "shared"."""
    if allowed is not None and batch.on_host:
        log_prior_of(batch.having(unknowns=None), slots, allowed)
    (nodes, fields, _), pieces = integrate(batch, slots, allowed), []
    for _, ready in nodes.pieces():
        given = ready.evidence, slots
        outputs = jobs.run_smooth(*given) if allowed is None else jobs.run_counted(*given, allowed)
        pieces.append(
            [*map(np.asarray, (outputs["change"], outputs["changed"], outputs["best"], outputs["log_evidence"]))]
        )
    change, changed, best, log_evidence = joined(pieces)
    smoothing = Smoothing(
        change=weighted_sums(nodes.weight, change, nodes.row).astype(change.dtype),
        changed=weighted_sums(nodes.weight, changed, nodes.row).astype(changed.dtype),
        best=_likeliest(nodes, best, log_evidence),
        log_evidence=fields["log_evidence"],
        valid=fields["valid"],
    )
    return smoothing, fields, nodes


def typical(nodes: Nodes) -> Integrated:
    """The whole batch, at a typical value of its unknowns."""
    batch = nodes.conditional.batch
    return nodes.conditional.ready(np.arange(batch.size), nodes.typical())


def _side_by_side(nodes: Nodes) -> tuple[Batch, np.ndarray]:
    """A batch with equally many rows for each series, and their weights `(series, nodes, times)`."""
    starts, weight, each = series_starts(nodes.row), nodes.weight.reshape(len(nodes.row), -1), []
    for places in np.split(np.arange(len(weight)), starts[1:]):
        shares = weight[places]
        if len(places) > MOST_NODES:
            mean = shares.mean(1)
            sampled = np.searchsorted(mean.cumsum(), (np.arange(MOST_NODES) + 0.5) / MOST_NODES)
            kept, copies = np.unique(sampled, return_counts=True)
            places, shares = places[kept], shares[kept] * (copies / mean[kept])[:, None]
        each.append((places, shares / shares.sum(0)))
    count = rounded_up(-(-max(len(places) for places, _ in each) // FEWEST_NODES), 16) * FEWEST_NODES
    picked = np.concatenate([np.pad(places, (0, count - len(places)), "edge") for places, _ in each])
    shares = np.stack([np.pad(shares, [(0, count - len(shares)), (0, 0)]) for _, shares in each])
    rows, stops = nodes.row[picked], None if nodes.stop is None else nodes.stop[picked]
    batch = nodes.conditional.with_draws(rows, nodes.conditional.decode(rows, nodes.vector[picked])[0], stops)
    return batch, shares.astype(batch.series.x.dtype)


def _by_series(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // count, count, *leaf.shape[1:]), tree)


def forecast(batch: Batch, slots: int | None, known: np.ndarray) -> tuple[Forecast, dict[str, Marginal]]:
    nodes, fields, _ = integrate(batch, slots)
    wide, shares = _side_by_side(nodes)
    plan = plans.forward("A forecast", wide, slots)
    outputs = run(tracking.state_kernel, wide, plan._replace(kept=plan.step), {}, None, slots=slots)
    model, state, hazard, recent = _by_series(
        (wide.series.model, outputs["state"], wide.series.hazard, outputs["recent"]), shares.shape[1]
    )
    return Forecast(model, state, hazard, known, recent, shares[..., 0]), fields["shared"]


def track(batch: Batch, slots: int | None, coverage: float) -> tuple[dict[str, tracking.Estimate], dict[str, Marginal]]:
    def at_times(nodes: Nodes, times: np.ndarray) -> dict[str, dict[str, tracking.Estimate]]:
        wide, shares = _side_by_side(nodes)
        count, column = shares.shape[1], (np.arange(batch.n) - times[:, :1]).clip(0, times.shape[1] - 1)
        shares = np.take_along_axis(shares.swapaxes(1, 2), column[..., None], 1)
        first, plan = wide.rows(np.arange(0, wide.size, count)), plans.tracking(wide, slots)
        plan = plan._replace(step=count * plan.step, width=count * plan.width, held=count * plan.held, cached=np.inf)
        given = _by_series((wide.series.model, wide.series.hazard), count), Along(shares)
        coverages = np.full(first.size, coverage, shares.dtype)
        along = run(tracking.mixed_kernel, first, plan, {"value": 1}, *given, coverages, slots=slots)["value"]
        return {"estimates": jax.tree.map(lambda leaf: leaf[np.arange(first.size)[:, None], times], along)}

    _, fields, along = integrate(batch, slots, at_times=at_times)
    return along["estimates"], fields["shared"]
