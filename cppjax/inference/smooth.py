"""What the whole series says about every change."""

import dataclasses
from typing import Any

import jax
import numpy as np

from cppjax.engine import evidence as integration
from cppjax.engine import jobs, plans
from cppjax.engine.arrays import whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike
from cppjax.engine.driver import Along, run
from cppjax.engine.meshes import anywhere
from cppjax.engine.proposals import with_draws
from cppjax.errors import InputError
from cppjax.inference import along
from cppjax.inference.view import Result, labelled, with_error
from cppjax.models import NormalMean
from cppjax.models.base import map_parameters
from cppjax.recursions import smooth as smoothing

MOST_LISTED = 8


def _exactly(changes: int) -> np.ndarray:
    return np.arange(changes + 1) == changes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Smoothed(Result):
    """The posterior given the whole series. Each method makes further passes over the data.

    Attributes:
        change: `(..., n)` P(i), that there is a change at i. Slot 0 is 0.
        best: `(..., n)` True at the changes of the most probable segmentation.
        log_evidence: `(...)` The log density of the whole series; with `changes=`, given that number.
        valid: `(...)` False for a series that was unusable under `jit`.
        error: `(...)` For a numerical model, as in `Posterior`.
    """

    change: Any
    best: Any
    log_evidence: Any
    valid: Any
    _batch: Batch
    _slots: int | None = dataclasses.field(metadata={"static": True})
    _changes: int | None = dataclasses.field(default=None, metadata={"static": True})
    _proposed: Batch | None = None  # where `_batch` holds only a table of evidences
    error: Any = None

    @property
    def changepoints(self) -> list[int]:
        """The changes of the most probable segmentation of one series."""
        if self._batch.shape:
            raise InputError("changepoints is for one series. For a batch, use .best, a mask along time.")
        return np.flatnonzero(self.best).tolist()

    @anywhere
    def count(self, most: int | None = None) -> Any:
        """`(..., most + 1)` The probability of each number of changes; the last slot is `most` or more.

        By default `most` is n - 1, up to 100.
        """
        batch = self._batch
        most = min(batch.n - 1, 100) if most is None else whole_number("most", most, 0)
        if self._changes is not None:
            certain = np.arange(most + 1) == min(self._changes, most)
            return batch.unflatten(batch.xp.tile(certain.astype(batch.series.x.dtype), (batch.size, 1)))
        plan = plans.smoothing("count", batch, self._slots, most + 2, most + 1)
        return batch.unflatten(run(smoothing.count_kernel, batch, plan, {}, slots=self._slots, most=most)["count"])

    @anywhere
    def sample(self, draws: int, *, key: Any) -> Any:
        """`(draws, ..., n)` Independent segmentations from the posterior, True at each change."""
        batch, draws, slots = self._batch, whole_number("draws", draws), self._slots
        if self._changes is not None:
            outputs = jobs.run_counted(batch, slots, _exactly(self._changes), key=key, draws=draws)
        else:
            plan, keys = plans.smoothing("sample", batch, slots, draws, draws * batch.n / 4), jobs.keys_for(key, batch)
            outputs = run(smoothing.sample_kernel, batch, plan, {"sample": 1}, keys, slots=slots, draws=draws)
        drawn = batch.unflatten(outputs["sample"])
        return drawn.transpose(-1, *range(drawn.ndim - 1))

    @anywhere
    def parameters(self) -> dict[str, Any]:
        """`(..., n)` The posterior mean of each parameter of the segment that covers each time.

        A `from_numpyro` model's deterministic sites and discrete latents are among them. Those with an entry for each
        value are averaged over drawn segmentations, are NaN where the value is missing, and are left out under `jit`.
        """
        batch, slots = self._batch if self._proposed is None else with_draws(self._proposed, share=2.0), self._slots
        if self._changes is None and self._proposed is None:
            change, segments = self.change.reshape(batch.size, batch.n), None
        else:
            # The weights must be those of the pass that takes the means.
            known = self._changes is not None
            found = (
                jobs.run_counted(batch, slots, _exactly(self._changes or 0), keep=True)
                if known
                else jobs.run_smooth(batch, slots)
            )
            change, segments = found["change"], found.get("segments")
        plan = plans.forward("parameters", batch, slots, held=20 * batch.n, kept=4 * batch.n)._replace(slowness=16)
        extra = Along(change), Along(segments, 1 if slots else 2)
        means = run(smoothing.parameter_kernel, batch, plan, {"parameters": 1}, *extra, slots=slots)["parameters"]
        if batch.on_host and along.has_sites_along(batch.series.model):
            drawn = self.sample(along.segmentations_for(batch), key=0)
            means |= along.means_along(batch, np.asarray(drawn).reshape(-1, batch.size, batch.n))
        return batch.unflatten(means)

    def _parts(self) -> tuple[tuple[int, ...], dict[str, Any], dict[str, Any]]:
        rest = {name: own for name in ("log_evidence", "valid", "error") if (own := getattr(self, name)) is not None}
        return self.change.shape[:-1], {"change": self.change, "best": self.best}, rest

    def _finding(self, own: dict[str, Any], time: Any) -> str:
        from cppjax.tables.text import label

        found = np.flatnonzero(own["best"])
        listed = ", ".join(f"{label(time[k])} (probability {own['change'][k]:.2f})" for k in found[:MOST_LISTED])
        best = f"{len(found)} change{'s' * (len(found) > 1)}, at {listed}" if len(found) else "no change"
        more = ", ..." * (len(found) > MOST_LISTED)
        return with_error(f"most probably {best}{more}; {own['change'].sum():.1f} changes expected", own)


def _log_prior_of(batch: Batch, slots: int | None, changes: int) -> Any:
    """log P(that many changes), which is their posterior when every value is missing."""
    nothing = batch.xp.full((batch.size, batch.n), np.nan, batch.series.x.dtype)
    model = map_parameters(lambda _, leaf, __: batch.xp.full(batch.size, leaf, nothing.dtype), NormalMean())
    return jobs.run_counted(batch.having(x=nothing, model=model), slots, _exactly(changes))["log_evidence"]


@anywhere
def smooth(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    candidates: int | None = None,
    lengths: Any = None,
    changes: int | None = None,
) -> Smoothed:
    """P(i) given the whole series, and the most probable segmentation. Other arguments are those of `exact`.

    Args:
        candidates: Prune to this many starts, as `pruned` does, so that time is linear in the length.
        changes: Take it as known that there are exactly this many changes.
    """
    batch, view = labelled(x, model, hazard, lengths)
    if changes is not None and whole_number("changes", changes, 0) >= batch.n:
        raise InputError(f"{batch.n} values have room for at most {batch.n - 1} changes, not {changes}. Ask for fewer.")
    if batch.on_host:
        # The result's methods read the data again, so it must not change under them.
        batch = batch.having(x=batch.series.x.copy())
    slots, ready = plans.slots_needed(batch, candidates), integration.ready(batch)
    if changes is None:
        outputs = jobs.run_smooth(ready.evidence, slots)
    else:
        outputs = jobs.run_counted(ready.evidence, slots, _exactly(changes))
        outputs["log_evidence"] = outputs["log_evidence"] - _log_prior_of(batch, slots, changes)
    fields = batch.unflatten(
        {name: outputs[name] for name in ("change", "best", "log_evidence", "valid")} | ready.fields
    )
    proposed = ready.proposed if ready.is_table else None
    return Smoothed(**fields, _batch=ready.evidence, _slots=slots, _changes=changes, _proposed=proposed)._seen_through(
        view
    )
