"""Finds the posterior of a batch's unknowns, and says how exact that is.

It chooses between quadrature and importance sampling by the number of unknowns, sets the tolerances, and gathers the
results of each window of time. A series whose integral does not settle is refused.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.integration import evidence
from cppjax.integration.evidence import Integrated, Workload
from cppjax.integration.tabulation import TOLERANCE
from cppjax.integration.unknowns import importance, lattice
from cppjax.integration.unknowns.conditional import MOST_DIMENSIONS, Conditional, joined
from cppjax.integration.unknowns.density import (
    Density,
    Nodes,
    Window,
    blank_rows,
    density_of,
    weighted_sums,
)
from cppjax.models.numerical import is_numerical
from cppjax.numerics.special import is_possible
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import UNSOUND, Fields
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.unknowns import NamedValues, with_values

CLOSED = lattice.Tolerances(1e-3, 4e-3)
SEVERAL = lattice.Tolerances(1e-3, 2e-3)  # the errors along the axes add up
TIED = lattice.Tolerances(1e-10, 2e-3)  # NormalSharedSigma stands for a closed form, and is held to one's accuracy
NOISY = lattice.Tolerances(2e-3, 2e-2)  # the draws of a numerical model make its density rough at any step
SAMPLED, SAMPLED_NUMERICALLY = importance.SamplingGoal(0.01, 8192), importance.SamplingGoal(0.02, 2048)
CELLS_AT_ONCE = 2**17  # series that are searched together, times their length


AtTimes = Callable[[Nodes, np.ndarray], Mapping[str, object]]
"""Given a window's nodes and its indices `(series, times)`, it computes arrays that lead with those two axes."""


class Integral(NamedTuple):
    """`along` has the fields that hold after each value, and "scores"."""

    nodes: Nodes
    fields: Fields
    along: dict[str, Any]


def is_cheap_at_every_time(batch: Batch) -> bool:
    """Whether the weights after every value come with the search for those after the last."""
    unknowns = batch.series.unknowns
    return unknowns.size == 1 and not (unknowns.are_in_model and is_numerical(batch.series.model))


def at_values(batch: Batch, values: NamedValues) -> Batch:
    return dataclasses.replace(batch, series=with_values(batch.series, values))


def _lattice_goal(conditional: Conditional) -> lattice.Tolerances:
    batch = conditional.batch
    if conditional.workload:
        goal = NOISY
    elif not conditional.unknowns.laws:
        goal = TIED
    else:
        goal = CLOSED if conditional.unknowns.size == 1 else SEVERAL
    rounding = np.finfo(batch.series.x.dtype).eps * batch.n
    return lattice.Tolerances(max(goal.smooth, min(rounding, CLOSED.smooth)), max(goal.rough, 10 * rounding))


def _groups(conditional: Conditional, density: Density, every_time: bool, by_stages: bool) -> list[Iterator[Window]]:
    batch, size = conditional.batch, conditional.unknowns.size
    if size > MOST_DIMENSIONS:
        if conditional.unknowns.choices.any():
            raise InputError(
                f"A discrete unknown can be one of at most {MOST_DIMENSIONS}, and there are {size}. Give each "
                "of its values a model, and compare them with cppjax.rank."
            )
        goal = SAMPLED_NUMERICALLY if conditional.workload else SAMPLED
        return [importance.windows(conditional, density, row, goal, every_time=every_time) for row in range(batch.size)]
    count = max(CELLS_AT_ONCE // (batch.n * 16 ** (size - 1)), 1)
    options = {"every_time": every_time, "by_stages": by_stages}
    return [
        lattice.windows(conditional, density, series, _lattice_goal(conditional), **options)
        for series in np.split(np.arange(batch.size), range(count, batch.size, count))
    ]


def _scores(log_evidence: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Two windows' evidences differ by their errors, which must not be put down to a missing value."""
    latest = np.maximum.accumulate(np.where(is_blank, 0, 1 + np.arange(is_blank.shape[1])), 1)
    return np.diff(np.take_along_axis(np.pad(log_evidence, [(0, 0), (1, 0)]), latest, 1), prepend=0)


def _integrated(
    conditional: Conditional, slots: int | None, allowed: np.ndarray | None, every_time: bool, at_times: AtTimes | None
) -> Integral:
    batch, dtype = conditional.batch, conditional.batch.series.x.dtype
    groups = _groups(conditional, density_of(conditional, slots, allowed), every_time, allowed is None)
    least = _lattice_goal(conditional).smooth / 100
    along: dict[str, Any] = {}
    error, finals = np.zeros(batch.size), []
    with progress_bar("Integrating the unknowns", 1 / len(groups)) as report:
        for done, windows in enumerate(groups):
            for window in windows:
                if not (is_sound := is_possible(window.log_evidence).all(1)).all():
                    raise SeriesError.of_all(
                        np.isin(np.arange(batch.size), window.series[~is_sound]), batch.shape, UNSOUND
                    )
                error[window.series] = np.maximum(error[window.series], window.error)
                if every_time:
                    arrays: dict[str, object] = {
                        "changed": weighted_sums(window.weight, window.evaluations.changed, window.row).astype(dtype)
                    }
                    arrays["log_evidence"] = window.log_evidence
                    arrays.update(at_times(Nodes.of(conditional, window, least), window.counts - 1) if at_times else {})
                    along = along or jax.tree.map(
                        lambda leaf: np.full((batch.size, batch.n, *leaf.shape[2:]), np.nan, leaf.dtype), arrays
                    )
                    for whole, part in zip(jax.tree.leaves(along), jax.tree.leaves(arrays), strict=True):
                        whole[window.series[:, None], window.counts - 1] = part
            weight = window.weight[:, -1]
            fields = {
                name: weighted_sums(weight, array, window.row) for name, array in window.evaluations.outputs.items()
            }
            nodes = Nodes.of(conditional, window._replace(weight=weight[:, None]), least)
            finals.append(
                (
                    (nodes.row, nodes.vector, nodes.weight[:, 0], nodes.spans),
                    fields | {"log_evidence": window.log_evidence[:, -1]},
                )
            )
            report((done + 1) / len(groups))
    of_nodes, fields = joined(finals)
    if every_time:
        along["scores"] = _scores(along.pop("log_evidence"), blank_rows(batch.series.x)).astype(dtype)
    at_end = cast(Fields, {name: array.astype(dtype) for name, array in (fields | {"error": error}).items()})
    return Integral(Nodes(conditional, *of_nodes), at_end | {"valid": np.ones(batch.size, bool)}, along)


def _require_settled(integral: Integral, shape: tuple[int, ...]) -> None:
    conditional, errors = integral.nodes.conditional, integral.fields["error"]

    def reason(row: int) -> str:
        names = ", ".join(place.name for place in conditional.unknowns.places)
        return (
            f"has an integral over {names} that has not settled, so its probabilities may be off by {errors[row]:.2g}. "
            "The posterior may have a sharp edge, several modes, or a spread that goes to 0. Change the prior, give "
            "some unknowns as numbers, or sample them with cppjax.mcmc."
        )

    if (is_off := ~(errors <= TOLERANCE)).any():
        raise SeriesError.of_all(is_off, shape, reason)


def integrate(
    batch: Batch,
    slots: int | None,
    allowed: np.ndarray | None = None,
    *,
    every_time: bool = False,
    at_times: AtTimes | None = None,
) -> Integral:
    """`allowed` limits the number of changes, as in `jobs.run_counted`. `at_times` adds to `along`."""
    if not batch.on_host:
        raise InputError(
            "Under jit, only exact can integrate out an unknown, and only a single continuous one. Call this outside "
            "jit, or sample the unknowns in a NumPyro model that calls cppjax.factor."
        )
    options = slots, allowed, every_time or bool(at_times), at_times
    if batch.series.unknowns.are_in_model and is_numerical(batch.series.model):
        integral = _integrated(Conditional(batch, workload=Workload()), *options)
        # A typical value is audited as a plain call would be, and shows how many draws all of them need.
        typical: Integrated = evidence.integrated(at_values(batch, integral.nodes.typical()))
        # More draws are needed only on a lattice. Among samples their noise averages out.
        is_sampled = batch.series.unknowns.size > MOST_DIMENSIONS
        if (typical.workload._replace(rounds=1) if is_sampled else typical.workload) != Workload():
            integral = _integrated(Conditional(batch, workload=typical.workload), *options)
    else:
        typical = evidence.integrated(batch)
        integral = _integrated(Conditional(typical.evidence, typical.proposed, share=typical.share), *options)
    _require_settled(integral, batch.shape)
    error = np.minimum(integral.fields["error"] + (0 if typical.error is None else typical.error), 1)
    return integral._replace(fields=integral.fields | {"error": error, "shared": integral.nodes.marginals()})
