"""`panel`, which finds when several of many series changed and which they were, and its result.

The series are lined up on one time axis, and each has its unknowns fixed at typical values. `posterior.py` then samples
the events, and the residuals are checked for noise that the series share.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.integration import evidence
from cppjax.integration.evidence import Integrated
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.integral import integrate
from cppjax.io import text
from cppjax.io.aligning import Alignment, aligned
from cppjax.io.labelled import Labelled
from cppjax.io.labels import labels_of, matched, repeats_in
from cppjax.io.report import Paragraph, Printable
from cppjax.io.series import collect
from cppjax.models.base import is_traced
from cppjax.models.error_bars import takes_any_number
from cppjax.models.event_prior import EventPrior
from cppjax.models.series import values_in
from cppjax.numerics.scope import scope
from cppjax.panels import shared_noise
from cppjax.panels.events import EVENT_HEADINGS, LIKELY, Event, EventSummary, event_headline, event_rows
from cppjax.panels.links import Members
from cppjax.panels.posterior import PanelDiagnostics, changes_of, joint_posterior, require_short
from cppjax.runtime import jobs, resources
from cppjax.runtime.arguments import as_key, probability, whole_number
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.preparation import ModelLike, family_of, prepare, takes_rows
from cppjax.runtime.progress import progress_bar

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


EVENT_COLUMNS = ("index", "time", "probability", "first", "last", "moved")
FEWEST_DRAWS = 8
BYTES_A_PLACE = 64  # in a draw of each of four chains, which is copied once; a draw has at most 512 places
FIXED_UNKNOWNS = "Each unknown was fixed at a typical value, which was inferred from its own series alone."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel(Printable):
    """The events that some of many series share.

    Attributes:
        event: `(n,)` The probability that each index is an event.
        change: `(series, n)` P(i) for each series, given all of them. It is 0 outside the series' own span of time.
        events: Those that are more likely than not, in order.
        time: The time axis, on which all the series were lined up.
        names: The series' names.
        hazard: The posterior mean of the background hazard, with which series change by themselves.
        diagnostics: How far the sampler's probabilities can be trusted.
        notes: What was noticed about the input and the answer.
    """

    event: np.ndarray
    change: np.ndarray
    events: tuple[Event, ...]
    time: pd.Index
    names: pd.Index
    hazard: float
    diagnostics: PanelDiagnostics
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """A row for each series of each event. An event that can name none has one row, with those columns empty.

        `first` and `last` bound the event's credible interval, and `moved` is how many series it is expected to move.
        """
        rows = [
            (event.index, event.time, event.probability, *event.interval, event.moved, name, probability)
            for event in self.events
            for name, probability in event.series.items() or [(None, np.nan)]
        ]
        frame = pd.DataFrame(rows, columns=[*EVENT_COLUMNS, "series", "series_probability"])
        return frame.assign(series=pd.Series([row[-2] for row in rows], dtype=object))

    def to_xarray(self) -> "xarray.Dataset":
        """`event` along time, and `change` along series and time."""
        import xarray

        variables = {"event": ("time", np.asarray(self.event)), "change": (("series", "time"), np.asarray(self.change))}
        axes = {"series": self.names, "time": self.time}
        return xarray.Dataset(variables, {dim: (dim, axis.to_flat_index().rename(dim)) for dim, axis in axes.items()})

    def plot(self) -> "Figure":
        """A heat map of each series' changes against time, with the events above it."""
        from cppjax.plots.panels import plot_panel

        return plot_panel(self.time, list(self.names), np.asarray(self.change), np.asarray(self.event), self.events)

    def _paragraphs(self) -> list[Paragraph]:
        converged, rhat, ess, *_ = self.diagnostics
        chains = (
            f"The chains {'have' if converged else 'have not'} converged: R-hat {rhat:.2f}, {ess:,.0f} effective draws."
        )
        remarks = [
            f"Background hazard {self.hazard:.2g}. {chains}",
            *(f"Note: {text.printable(note)}" for note in self.notes),
        ]
        headline = f"{event_headline(self.events, len(self.names))} of {len(self.time):,} values"
        return [Paragraph(headline, EVENT_HEADINGS, event_rows(self.events, self.time), remarks)]


def alignment_of(series: Sequence[Labelled]) -> Alignment:
    """Line the series up on one time axis, or refuse them if they make no panel."""
    if len(series) < 2:
        raise InputError(
            "A panel needs at least two series, and this is one. For a single series, use detect or smooth."
        )
    alignment = aligned(series)
    if len(alignment.time) < 2:
        raise InputError("A panel needs at least two times, and these series have one. Time is an array's last axis.")
    require_short(len(alignment.time))
    return alignment


def spans_of(x: np.ndarray) -> np.ndarray:
    """Return the first and the last index at which each series has a value, or an empty span."""
    is_seen = ~np.isnan(x).reshape(*x.shape[:2], -1).all(-1)
    return np.column_stack([is_seen.argmax(1), x.shape[1] - 1 - is_seen[:, ::-1].argmax(1)]) * is_seen.any(1)[:, None]


def with_typical_unknowns(batch: Batch) -> Integrated:
    """Fix each series' unknowns at values that are typical of its own posterior."""
    return averaged.typical(integrate(batch, None)[0]) if batch.series.unknowns else evidence.integrated(batch)


def _cut(series: list[Labelled], lengths: object) -> list[Labelled]:
    each = np.asarray(lengths)
    if each.shape != (len(series),):
        raise InputError(f"lengths has shape {each.shape}, but there are {len(series)} series. Give one for each.")
    cut = []
    for one, length in zip(series, each.tolist(), strict=True):
        if whole_number("lengths", length) > len(one.values):
            raise InputError(f"lengths holds {length}, but series {one.name} has only {len(one.values)} values.")
        values = one.values.astype(float)
        values[int(length) :] = np.nan
        cut.append(Labelled(one.name, values, one.time))
    return cut


def _names(x: object, series: list[Labelled]) -> pd.Index:
    """Positions if the input has no names; otherwise its own labels where they are plain to see, or else text."""
    names = [one.name for one in series]
    labels = x.columns if isinstance(x, pd.DataFrame) else x if isinstance(x, dict) else range(len(series))
    by_text = {str(label): label for label in labels}
    return pd.Index(
        [by_text[name] for name in names] if set(names) <= set(by_text) else names, name="series", tupleize_cols=False
    )


def _residuals(ready: Integrated, is_change: Any) -> np.ndarray:
    """Return each first channel's residuals, from a fit between these changes."""
    batch = ready.full
    given, bands = values_in(batch.series.model, batch.series.x), jobs.run_fitted(batch, is_change)[0]
    values, typical = (np.asarray(each).reshape(*is_change.shape, -1)[..., 0] for each in (given, bands))
    # A model that cannot say what its values are like is judged by their steps.
    return np.diff(values, prepend=np.nan) if np.isnan(typical).all() else values - typical


def _as_given(x: object, result: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return jax.numpy.asarray(result, dtype) if isinstance(x, jax.Array) else result.astype(dtype)  # type: ignore[return-value]


def panel(
    x: object,
    model: ModelLike = None,
    hazard: float | None = None,
    *,
    key: int | jax.Array = 0,
    draws: int | None = None,
    lengths: Sequence[int] | np.ndarray | None = None,
    columns: Hashable | Sequence[Hashable] = None,
    time: Hashable = None,
    by: Hashable | Sequence[Hashable] = None,
) -> Panel:
    """The posterior of the events at which several series changed, and of which series those were.

    Each index may be an event. An event changes each series with a probability of its own, which is unknown. Series
    also change by themselves, with the background hazard.

    Args:
        x: An array `(series, n)`, a list or dict of series, or a table. Series with different times are lined up.
        model: A model, or a family or its name, which is then scaled to each series. The default is `Normal`.
        hazard: The background hazard, if it is known. By default it is inferred.
        key: A whole number or a JAX key, for the sampler.
        draws: In each of four chains. By default they run until the probabilities are good to about 0.01.
        lengths: Each series' length, if an array is ragged.
        columns: As in `detect`, like `time` and `by`.
        time: A table's time column.
        by: The columns that name the series in a long table.

    Returns:
        A `Panel`. It warns if the chains have not converged, or if the series share noise that it cannot take out.

    Raises:
        InputError: If there are fewer than two series or more than 10,000 times, or a value does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10, batch=(8,))
        >>> [event.index for event in cppjax.panel(x).events]
        [10]
    """
    if is_traced((x, model)):
        raise InputError("panel cannot run under jit or grad, since its sampler adapts to the data. Call it outside.")
    hazard = None if hazard is None else probability("hazard", hazard)
    draws = None if draws is None else whole_number("draws", draws, FEWEST_DRAWS)
    with scope():
        seed = int(jax.random.bits(as_key(key), dtype=np.uint32))
    series = collect(x, columns=columns, time=time, by=by, rows=takes_rows(family_of(model)))
    if failed := next((one for one in series if one.error), None):
        raise InputError(f"{failed.name}: {failed.error}")
    dtype, names = np.result_type(np.float32, *{one.values.dtype for one in series}), _names(x, series)
    alignment = alignment_of(series)
    kept = BYTES_A_PLACE * (draws or 0) * (min(len(alignment.time), 512) + 64)
    resources.refuse_above(kept, resources.host_budget(), f"Keeping {draws or 0:,} draws", "Ask for fewer.")
    if len({one.values.shape[1:] for one in series}) > 1:
        raise InputError("The series have different numbers of columns, but one model must take them all.")
    model, _, lengths = matched(labels_of(series), model, None, lengths)
    values = alignment.placed([one.values for one in (series if lengths is None else _cut(series, lengths))])
    prepared = functools.partial(prepare, model=model, hazard=0.5 / len(alignment.time), takes_unknowns=True)
    try:
        batch = prepared(values)
    except SeriesError as error:
        raise InputError(f"Series {series[error.index].name} {error.reason}") from error
    if batch.shape != (len(series),):
        raise InputError(
            f"The model's parameters make a batch of shape {batch.shape}. Give one value, or one a series."
        )
    ready, common = with_typical_unknowns(batch), None
    if values.ndim == 2 and takes_any_number(batch.series.model):
        common = shared_noise.common_noise(
            values, lambda: _residuals(ready, jobs.run_smooth(ready.evidence, None)["best"])
        )
    if common is not None:
        ready = with_typical_unknowns(prepared((values - common.parts).astype(values.dtype)))
    members = Members([ready.evidence], [np.arange(batch.size)], repeats_in(alignment.time))
    prior = EventPrior.of(len(series), 1 + int(members.is_open.sum()), hazard)
    with progress_bar("Panel", 0.85) as report:
        posterior = joint_posterior(members, prior, seed, draws, until_enough=draws is None)
        report(0.85)
        change = changes_of(members, posterior.sampler, posterior.states)

    spans, index = spans_of(values), np.arange(batch.n)
    change *= (spans[:, :1] < index) & (index <= spans[:, 1:])
    _, events, diagnostics = outcome = EventSummary.of(posterior, alignment.time, names.tolist(), spans)
    is_change = (change > LIKELY) | np.isin(index, [event.index for event in events])
    doubts = outcome.warned(shared_noise.notes_on(_residuals(ready, is_change), events, common) if events else [], 2)
    event, change = _as_given(x, posterior.event, dtype), _as_given(x, change, dtype)
    remarks = (
        *alignment.notes,
        *[FIXED_UNKNOWNS] * bool(batch.series.unknowns),
        *[shared_noise.TAKEN_OUT] * (common is not None),
        *doubts,
    )
    return Panel(event, change, events, alignment.time, names, posterior.background, diagnostics, remarks)
