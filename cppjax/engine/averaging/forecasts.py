"""Forecasts and tracked parameters, as mixtures over the unknowns. A quantile needs all of its mixture at once."""

import jax
import numpy as np

from cppjax.engine import plans
from cppjax.engine.averaging.density import firsts
from cppjax.engine.averaging.integral import integrate
from cppjax.engine.averaging.nodes import Nodes
from cppjax.engine.batch import Batch
from cppjax.engine.driver import Along, run
from cppjax.engine.sizes import rounded_up
from cppjax.numerics.kinds import Tree
from cppjax.numerics.marginal import Marginal
from cppjax.recursions import tracking
from cppjax.recursions.predictive import Forecast

MOST_NODES = 256  # in a mixture; a series that has more keeps an even sample of them
FEWEST_NODES = 8  # mixtures are padded to a multiple of this, so that few programs serve


def _side_by_side(nodes: Nodes) -> tuple[Batch, np.ndarray]:
    """A batch with equally many rows for each series, and their weights `(series, nodes, times)`."""
    starts, weight, each = firsts(nodes.row), nodes.weight.reshape(len(nodes.row), -1), []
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
        along = run(tracking.mixed_kernel, first, plan, {"along": 1}, *given, coverages, slots=slots)["along"]
        return {"estimates": jax.tree.map(lambda leaf: leaf[np.arange(first.size)[:, None], times], along)}

    _, fields, along = integrate(batch, slots, at_times=at_times)
    return along["estimates"], fields["shared"]
