"""`smooth`, the posterior of every change given the whole series, and its result.

The call computes P(i) and the likeliest segmentation. `Smoothed` keeps the batch, and makes a further pass over it for
anything else that is asked: counts, draws and parameters.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference import further_passes
from cppjax.inference.draws import SmoothedBatch, bands, dataset, draw_blocks, table
from cppjax.inference.results import Parts, Result, labelled, with_error
from cppjax.integration import evidence as integration
from cppjax.integration import joined
from cppjax.integration.evidence import Integrated
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.density import Nodes
from cppjax.models import Regression, Trend
from cppjax.models.base import is_traced
from cppjax.models.joined import is_joined
from cppjax.models.numerical import angles_of
from cppjax.models.series import values_in
from cppjax.models.table import Table
from cppjax.numerics.locations import are_jumps, locations_of
from cppjax.numerics.marginal import Marginal, summaries
from cppjax.numerics.types import Data, ForArviz, Key, Values
from cppjax.runtime import jobs, plans
from cppjax.runtime.arguments import probability, whole_number
from cppjax.runtime.batch import Batch
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray


CHAINS = 4  # into which independent draws are cut, since ArviZ compares chains
MOST_LISTED = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Smoothed(Result):
    """The posterior given the whole series. Each method makes further passes over the data.

    Attributes:
        change: `(..., n)` P(i), that there is a change at i. Slot 0 is 0.
        best: `(..., n)` True at the changes of the most probable segmentation.
        log_evidence: `(...)` The log density of the whole series; with `changes=`, given that number.
        valid: `(...)` False for a series that was unusable under `jit`.
        error: `(...)` For a numerical model or unknowns, as in `Posterior`. For a `JoinedTrend`, an estimated bound on
            the error of any one P(i).
        shared: The posterior of each unknown, as in `Posterior`.
        jump: `(..., n)` For a `JoinedTrend`, the probability of a change at i with a new level. The rest are bends.
    """

    change: Values
    best: Values
    log_evidence: Values
    valid: Values
    _batch: Batch
    _slots: int | None = dataclasses.field(metadata={"static": True})
    _changes: int | None = dataclasses.field(default=None, metadata={"static": True})
    _proposed: Batch | None = None  # a numerical model's, for which `_batch` may hold only a table of evidences
    error: Values | None = None
    shared: dict[str, Marginal] | None = None
    _nodes: Nodes | None = None
    jump: Values | None = None

    @property
    def _source(self) -> SmoothedBatch:
        if self._nodes is not None and is_traced(self):
            raise InputError("A result with unknowns cannot make further passes under jit. Call this outside it.")
        return SmoothedBatch(
            Integrated(self._batch.fetched(), None, self._proposed), self._nodes, self._slots, self._changes
        )

    @property
    def changepoints(self) -> list[int]:
        """The changes of the most probable segmentation of one series."""
        if self._batch.shape:
            raise InputError("changepoints is for one series. For a batch, use .best, a mask along time.")
        return np.flatnonzero(self.best).tolist()

    @anywhere
    def count(self, most: int | None = None) -> Values:
        """`(..., most + 1)` The probability of each number of changes; the last slot is `most` or more.

        By default `most` is n - 1, up to 100.
        """
        batch = self._batch
        most = min(batch.n - 1, 100) if most is None else whole_number("most", most, 0)
        if self._changes is not None:
            certain = np.arange(most + 1) == min(self._changes, most)
            return batch.unflatten(batch.xp.tile(certain.astype(batch.series.x.dtype), (batch.size, 1)))
        if self._nodes and (nodes := self._source.nodes):
            return batch.unflatten(
                nodes.average(lambda ready: further_passes.counts(ready.evidence, self._slots, most))
            )
        return batch.unflatten(further_passes.counts(batch, self._slots, most))

    @anywhere
    def sample(self, draws: int, *, key: Key) -> Values:
        """`(draws, ..., n)` Independent segmentations from the posterior, True at each change."""
        batch, draws = self._batch, whole_number("draws", draws)
        if self._nodes is None:
            flat = further_passes.segmentations(batch, self._slots, self._changes, draws, key) > 0
        else:
            flat = np.empty((batch.size, batch.n, draws), bool)
            for piece in draw_blocks(self._source, draws, key):
                flat[piece.place // draws, :, piece.place % draws] = piece.change
        drawn = batch.unflatten(flat)
        return drawn.transpose(-1, *range(drawn.ndim - 1))

    def draws(self, count: int = 1000, *, key: Key = 0) -> "xarray.Dataset":
        """Independent draws of everything: `change`, and each parameter in force, along `(draw, ..., time)`.

        Each unknown is there too, without `time`. If a parameter has its name, it is `shared_` and then that name.
        """
        return dataset(self._source, self._view, whole_number("count", count), key)

    def segments(self, coverage: float = 0.9, *, key: Key = 0) -> "pd.DataFrame":
        """A row for each segment of the likeliest segmentation, with each parameter's median and credible interval.

        These are of the parameter in force at the segment's middle, so they allow for doubt about the changes.
        `change_probability` is the posterior mass near the change that opens the segment, and `first_low` and
        `first_high` bound a credible interval for its place.
        """
        best, change = (np.asarray(field).reshape(self._batch.size, -1) for field in (self.best, self.change))
        return table(self._source, self._view, best, change, probability("coverage", coverage), key)

    def to_arviz(self, count: int = 1000, *, key: Key = 0) -> ForArviz:
        """Four chains of `count` independent `draws`, as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

        The posterior also has the number of `changes`.
        """
        from cppjax.truth.inference_data import from_groups

        count, batch = whole_number("count", count), self._proposed or self._batch
        drawn = self.draws(CHAINS * count, key=key).drop_vars("draw")
        drawn = drawn.assign(changes=drawn["change"].sum("time")).coarsen(draw=count).construct(draw=("chain", "draw"))
        values = np.asarray(values_in(batch.series.model, batch.series.x))
        dims = (*drawn["change"].dims[2:], *["channel"] * (values.ndim - 2))
        observed = (
            drawn[["change"]].drop_vars("change").assign(y=(dims, values.reshape(batch.shape + values.shape[1:])))
        )
        drawn = drawn.assign_coords(chain=np.arange(CHAINS), draw=np.arange(count))
        has_values = not isinstance(batch.series.model, Table)
        return from_groups({"posterior": drawn} | ({"observed_data": observed} if has_values else {}))

    def _bands(self, row: int) -> dict[str, np.ndarray]:
        return bands(self._source, self._view, row) if self._batch.is_known else {}

    def _fitted(self, row: int, bands: dict[str, np.ndarray]) -> np.ndarray | None:
        if self.jump is not None:
            bands.pop("jump", None)
            return bands.pop("level")
        if not isinstance(self._batch.series.model, Regression | Trend) or self._nodes or not self._batch.is_known:
            return None
        best = np.asarray(self.best).reshape(self._batch.size, -1)[[row]]
        return np.asarray(jobs.run_fitted(self._batch.fetched().rows(np.array([row])), best)[0])[0, :, 0]

    @anywhere
    def parameters(self) -> dict[str, Values]:
        """`(..., n)` The posterior mean of each parameter of the segment that covers each time.

        A `from_numpyro` model's deterministic sites and discrete latents are among them. Those with an entry for each
        value are averaged over drawn segmentations, are NaN where the value is missing, and are left out under `jit`.
        """
        (ready, nodes, slots, changes), batch = self._source, self._batch
        if nodes is None:
            return batch.unflatten(
                further_passes.parameter_means(ready, slots, changes, self.change.reshape(batch.size, batch.n))
            )
        angles = angles_of((self._proposed or batch).series.model)

        def means_at(ready: Integrated) -> dict[str, Values]:
            means = further_passes.parameter_means(ready, slots, changes)
            return means | {name: np.stack([np.cos(means[name]), np.sin(means[name])], -1) for name in angles}

        means = nodes.average(means_at, 32 * batch.n)
        for name, low in angles.items():
            means[name] = (np.arctan2(means[name][..., 1], means[name][..., 0]) - low) % (2 * np.pi) + low
        return batch.unflatten(means)

    def _parts(self) -> Parts:
        rest = {
            name: field for name in ("log_evidence", "valid", "error") if (field := getattr(self, name)) is not None
        }
        shape = self.change.shape[:-1]
        along = {"change": self.change, "best": self.best} | ({} if self.jump is None else {"jump": self.jump})
        return shape, along, rest | summaries(self.shared, len(shape))

    def _finding(self, fields: dict[str, np.ndarray], time: "pd.Index") -> str:
        from cppjax.io.text import label

        changes = np.flatnonzero(fields["best"])
        located = locations_of(changes.tolist(), fields["change"][: fields["length"]])
        kinds = [""] * len(changes)
        if "jump" in fields:
            jumps = are_jumps(changes.tolist(), fields["change"], fields["jump"])
            kinds = ["a jump; " if is_jump else "a bend; " for is_jump in jumps]
        listed = ", ".join(
            f"{label(time[k])} ({kind}probability {near:.2f}; 90% between {label(time[low])} and {label(time[high])})"
            for k, kind, (near, (low, high)) in zip(changes[:MOST_LISTED], kinds, located, strict=False)
        )
        best = f"{len(changes)} change{'s' * (len(changes) > 1)}, at {listed}" if len(changes) else "no change"
        more = ", ..." * (len(changes) > MOST_LISTED)
        return with_error(f"most probably {best}{more}; {fields['change'].sum():.1f} changes expected", fields)


def _of_joined(batch: Batch, slots: int | None, changes: int | None, allowed: np.ndarray | None) -> Smoothed:
    log_prior = 0 if allowed is None else averaged.log_prior_of(batch, slots, allowed)
    found = joined.weighted(batch, slots, allowed, "change", "jump")
    arrays = found.estimates | {"log_evidence": found.log_evidence - log_prior, "valid": batch.valid}
    fields: dict[str, Any] = batch.unflatten(
        arrays | {"best": found.best, "error": found.error, "shared": found.shared}
    )
    return Smoothed(**fields, _batch=batch, _slots=slots, _changes=changes, _nodes=found.nodes)


@anywhere
def smooth(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    candidates: int | None = None,
    lengths: Data | None = None,
    changes: int | None = None,
) -> Smoothed:
    """P(i) given the whole series, and the most probable segmentation. Other arguments are those of `exact`.

    Args:
        candidates: Prune to this many starts, as `pruned` does, so that time is linear in the length.
        changes: Take it as known that there are exactly this many changes.

    Returns:
        A `Smoothed`, whose `change[..., i]` is the probability of a change at i itself.

    Raises:
        InputError: If a value does not suit the model, or no segmentation has that many changes.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> cppjax.smooth(x).changepoints
        [10]
    """
    batch, view = labelled(x, model, hazard, lengths, takes_resident=changes is None, takes_joined=True)
    if batch.on_host:
        # The result's methods read the data again, so it must not change under them.
        batch = batch.having(x=batch.series.x.copy())
    slots = plans.slots_needed(batch, candidates)
    allowed = None if changes is None else further_passes.exactly(changes, batch.n)
    if is_joined(batch.series.model):
        return _of_joined(batch, slots, changes, allowed)._seen_through(view)
    if batch.series.unknowns:
        outputs, fields, nodes = averaged.run_smooth(batch, slots, allowed)
        ready, shared = (
            Integrated(nodes.conditional.batch, fields["error"], nodes.conditional.proposed),
            fields["shared"],
        )
    else:
        ready, nodes, shared = integration.integrated(batch), None, None
        outputs = (
            jobs.run_smooth(ready.evidence, slots)
            if allowed is None
            else jobs.run_counted(ready.evidence, slots, allowed)
        )
    if allowed is not None:
        outputs["log_evidence"] = outputs["log_evidence"] - averaged.log_prior_of(batch, slots, allowed)
    arrays = batch.unflatten((outputs["change"], outputs["best"], outputs["log_evidence"], outputs["valid"]))
    error, shared = batch.unflatten((ready.error, shared))
    smoothed = Smoothed(
        *arrays,
        error=error,
        shared=shared,
        _batch=ready.evidence,
        _slots=slots,
        _changes=changes,
        _proposed=ready.proposed,
        _nodes=nodes,
    )
    return smoothed._seen_through(view)
