"""Independent draws from the whole posterior, and their summaries as a Dataset, a table of segments or bands for a
plot.

The draws are made by ancestral sampling. The unknowns are drawn first, from their nodes. The changes are then drawn by
backward sampling, and each segment's parameters from their posterior given its values. Each summary is of the parameter
in force at a time, so it allows for doubt about where the changes are.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import jax
import numpy as np
from jax import Array

from cppjax.errors import AccuracyWarning, InputError
from cppjax.inference import further_passes
from cppjax.inference.results import View, as_coordinates
from cppjax.integration.evidence import Integrated
from cppjax.integration.proposals import seeded, with_draws
from cppjax.integration.unknowns.conditional import joined
from cppjax.integration.unknowns.density import Nodes, series_starts
from cppjax.models.base import Model, is_users_class
from cppjax.models.joined import is_joined
from cppjax.models.numerical import angles_of
from cppjax.models.series import Output, Series
from cppjax.numerics.locations import Location, locations_of
from cppjax.numerics.loops import Span
from cppjax.numerics.types import Key, Values
from cppjax.recursions.joined.lines import draw_kernel
from cppjax.recursions.segmented import parameters_in_force
from cppjax.runtime import plans, resources
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, Kernel, run
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.unknowns import with_values

if TYPE_CHECKING:
    import pandas as pd
    import xarray

SHARE = 2.0  # of a numerical model's usual number of points, among which one draw is chosen
BYTES_AT_ONCE = 2**26  # of the series, and the model, repeated for each draw
TRIAL_SIZE, FEWEST_SEGMENTS = 128, 16  # so that few programs serve any number of draws and of segments
DRAWS_FOR_A_TABLE, DRAWS_FOR_A_PLOT = 4000, 1000  # a 5% quantile is then off by 0.03 and 0.07 standard deviations
PLOTTED_COVERAGE, PLOTTED_TIMES = 0.9, 2000
PLOTTED_CELLS, FEWEST_FOR_A_PLOT = 2e7, 50  # a long series gets fewer draws, so that its plot takes seconds


LineKernel = Kernel[Output[dict[str, Array]]]


class SmoothedBatch(NamedTuple):
    """A smoothed flat batch. If it has unknowns, `nodes` stand for their posterior."""

    ready: Integrated
    nodes: Nodes | None
    slots: int | None
    changes: int | None

    def of_row(self, row: int) -> "SmoothedBatch":
        ready, rows = self.ready, np.array([row])
        ready = Integrated(ready.evidence.rows(rows), None, ready.proposed and ready.proposed.rows(rows))
        return self._replace(ready=ready, nodes=self.nodes and self.nodes.at(self.nodes.row == row))


class DrawBlock(NamedTuple):
    """Some draws. `place` is each one's position among (series, draw), flattened."""

    place: np.ndarray
    change: Values
    shared: dict[str, np.ndarray]
    batch: Batch  # with proposals, where the model is numerical
    row: np.ndarray  # of `batch`, for each draw


def draw_blocks(source: SmoothedBatch, count: int, key: Key) -> Iterator[DrawBlock]:
    nodes, rng = source.nodes, further_passes.generator(key)
    if nodes is None:
        batch = source.ready.proposed or source.ready.evidence
        drawn = further_passes.segmentations(source.ready.evidence, source.slots, source.changes, count, key)
        place = np.arange(batch.size * count)
        yield DrawBlock(place, drawn.swapaxes(1, 2).reshape(-1, batch.n), {}, batch, place // count)
        return
    each = np.split(np.arange(len(nodes.row)), series_starts(nodes.row)[1:])
    picked = np.concatenate([rng.choice(some, count, p=nodes.weight[some]) for some in each])
    shared = nodes.values_near(picked, rng.random((len(picked), nodes.vector.shape[1])))
    used, which, copies = np.unique(picked, return_inverse=True, return_counts=True)
    order, turn = np.argsort(which, kind="stable"), np.empty_like(which)
    turn[order] = np.arange(len(which)) - np.repeat(copies.cumsum() - copies, copies)
    most = 1 << int(copies.max() - 1).bit_length()
    for some, ready in nodes.at(used).pieces(most * source.ready.evidence.n / 4):
        drawn = further_passes.segmentations(
            ready.evidence, source.slots, source.changes, most, int(rng.integers(2**31))
        )
        place = np.flatnonzero((which >= some.start) & (which < some.stop))
        row, values = which[place] - some.start, {name: value[place] for name, value in shared.items()}
        batch = ready.proposed or ready.evidence
        unknowns = jax.tree.map(lambda leaf, some=some: leaf[nodes.row[used[some]]], nodes.conditional.unknowns)
        yield DrawBlock(place, drawn[row, :, turn[place]], values, batch.having(unknowns=unknowns), row)


def _kernel(series: Series, span: Span, changes: Array, key: Array, *, most: int) -> Output[dict[str, Array]]:
    # Each draw has points of its own, or many would coincide.
    series = series._replace(model=seeded(series.model, key[0], SHARE))
    return {"value": parameters_in_force(series, changes, jax.random.wrap_key_data(key), most)}


def _warn_if_marginal(model: Model, names: list[str]) -> None:
    """A user's `posterior` gives each parameter by itself, and our joint draws know nothing of their changes to it."""
    owners = [
        next(kind for kind in type(model).__mro__ if name in vars(kind)) for name in ("posterior", "posterior_draw")
    ]
    if is_users_class(owners[0]) and not is_users_class(owners[1]) and (len(names) > 1 or owners[1] is not Model):
        warnings.warn(
            f"{type(model).__name__} has a posterior method of its own but no posterior_draw, so these draws may lack "
            "the dependence among its parameters. Give it posterior_draw(stats, key).",
            AccuracyWarning,
            stacklevel=5,
        )


class Drawn(TypedDict):
    """Along (series, draw)."""

    change: np.ndarray
    parameters: dict[str, np.ndarray]
    shared: dict[str, np.ndarray]


def _given_changes(
    batch: Batch, change: Values, most: int, keys: np.ndarray, of_lines: LineKernel
) -> dict[str, Values]:
    """Draw the parameters of each row, which has fewer than `most` changes."""
    if is_joined(batch.series.model):
        return dict(
            run(of_lines, batch, plans.joined_lines("Drawing", batch), {"value": 1}, Along(change), keys)["value"]
        )
    plan = plans.one_pass("Drawing", with_draws(batch.rows(np.arange(1)), share=SHARE), segments=most)
    return dict(run(_kernel, batch, plan, {"value": 1}, Along(change), keys, most=most)["value"])


def drawn(
    source: SmoothedBatch, count: int, key: Key, times: np.ndarray | None = None, of_lines: LineKernel = draw_kernel
) -> Drawn:
    """`times` keeps only some indices of each series. `of_lines` says what to draw of a `JoinedTrend`."""
    whole = source.ready.evidence
    if not whole.on_host:
        raise InputError("Parameters cannot be drawn under jit. Use .sample and .parameters there.")
    kept = 32.0 * whole.size * count * (whole.n if times is None else times.shape[1] + whole.n / 16)
    resources.refuse_above(kept, resources.host_budget(), f"{count:,} draws", "Ask for fewer, or use fewer series.")
    rng, places, outputs = further_passes.generator(key), [], []
    with progress_bar("Drawing") as report:
        for piece in draw_blocks(source, count, key):
            each = sum(leaf[0].nbytes for leaf in jax.tree.leaves(piece.batch.series)) + 64 * whole.n
            size, most = max(BYTES_AT_ONCE // each, 1), FEWEST_SEGMENTS
            most_changes = piece.change.sum(1).max()
            while most <= most_changes:
                most *= 4
            for some in (slice(low, low + size) for low in range(0, len(piece.row), size)):
                batch, change = piece.batch.rows(piece.row[some]), piece.change[some]
                shared = {name: value[some] for name, value in piece.shared.items()}
                series = with_values(batch.series, shared) if shared else batch.series
                batch = dataclasses.replace(batch, series=series, trial_size=TRIAL_SIZE)
                keys = rng.integers(2**32, size=(batch.size, 2), dtype=np.uint32)
                parameters = _given_changes(batch, change, most, keys, of_lines)
                if times is not None:
                    cells = np.arange(batch.size)[:, None], times[piece.place[some] // count]
                    change, parameters = jax.tree.map(lambda leaf, cells=cells: leaf[cells], (change, parameters))
                places.append(piece.place[some])
                outputs.append({"change": change > 0, "parameters": parameters, "shared": shared})
                report(sum(map(len, places)) / (whole.size * count))
    _warn_if_marginal(whole.series.model, list(parameters))
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda leaf: leaf[order].reshape(whole.size, count, *leaf.shape[1:]), joined(outputs))


def dataset(source: SmoothedBatch, view: View, count: int, key: Key) -> "xarray.Dataset":
    import xarray

    batch, draws = source.ready.evidence, drawn(source, count, key)
    axes = {str(axis.name): axis for axis in view.axes(batch.shape)}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    groups = (
        ({"change": draws["change"]}, "", True),
        (draws["parameters"], "segment_", True),
        (draws["shared"], "shared_", False),
    )
    for arrays, prefix, has_time in groups:
        for name, array in arrays.items():
            title = prefix + name if name in (*variables, *axes, "draw", "time", "chain", "changes") else name
            dims = ("draw", *axes, *["time"] * has_time)
            shaped = array.swapaxes(0, 1).reshape(count, *batch.shape, *array.shape[2:])
            variables[title] = (*dims, *(f"{title}_dim_{k}" for k in range(shaped.ndim - len(dims)))), shaped
    indexes = as_coordinates(axes | {"time": view.time(batch.n)})
    classes = {"shares_dim_0": list(view.labels.classes)} if len(view.labels.classes) > 1 else {}
    return xarray.Dataset(variables, indexes | classes | {"draw": ("draw", np.arange(count))})


def _quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Over the first axis, without NaN. NumPy's own function warns of a column that has nothing else."""
    known = np.count_nonzero(~np.isnan(values), 0)
    ranks = np.rint(np.multiply.outer(levels, np.maximum(known - 1, 0))).astype(int)
    return np.take_along_axis(np.sort(values, 0), ranks, 0)


def _estimates(
    source: SmoothedBatch, view: View, count: int, key: Key, times: np.ndarray, coverage: float
) -> dict[str, np.ndarray]:
    """For each parameter, or entry of one: its median, low and high along axes (3, series, times)."""
    angles = angles_of((source.ready.proposed or source.ready.evidence).series.model)
    estimates: dict[str, np.ndarray] = {}
    for name, values in drawn(source, count, key, times)["parameters"].items():
        values = values.swapaxes(0, 1)
        if name in angles:  # the interval runs either side of the circular mean
            middle = (np.angle(np.exp(1j * values).mean(0)) - angles[name]) % (2 * np.pi) + angles[name]
            values = (values - middle + np.pi) % (2 * np.pi) + middle - np.pi
        ends = _quantiles(values, [0.5, (1 - coverage) / 2, (1 + coverage) / 2])
        estimates |= {view.entry(name, place): ends[(..., *place)] for place in np.ndindex(ends.shape[3:])}
    return estimates


def table(
    source: SmoothedBatch, view: View, best: np.ndarray, change: np.ndarray, coverage: float, key: Key
) -> "pd.DataFrame":
    import pandas as pd

    batch = source.ready.evidence
    rows, starts = np.nonzero(best | (np.arange(batch.n) == 0))
    stops = np.where(np.roll(starts, -1) > 0, np.roll(starts, -1), batch.series.length[rows])
    numbers = np.arange(len(rows)) - np.searchsorted(rows, rows)
    middles = np.zeros((batch.size, numbers.max() + 1), int)
    middles[rows, numbers] = (starts + stops - 1) // 2
    time = view.time(batch.n).to_flat_index()
    columns = {"first": time[starts], "last": time[stops - 1], "length": stops - starts}
    for name, ends in _estimates(source, view, DRAWS_FOR_A_TABLE, key, middles, coverage).items():
        title = f"segment_{name}" if name in columns else name
        columns |= {title + end: array[rows, numbers] for end, array in zip(("", "_low", "_high"), ends, strict=True)}
    located = []
    for marks, chances, n in zip(best, change, batch.series.length, strict=True):
        located += [Location(np.nan, (0, 0)), *locations_of(np.flatnonzero(marks).tolist(), chances[:n], coverage)]
    lows, highs = np.array([location.interval for location in located]).T
    opening = {"change_probability": [location.probability for location in located]}
    columns |= opening | {"first_low": time[lows], "first_high": time[highs]}
    index = pd.Index(numbers, name="segment")
    if batch.shape:
        places = np.unravel_index(rows, batch.shape)
        labels = [axis.to_flat_index()[place] for axis, place in zip(view.axes(batch.shape), places, strict=True)]
        index = pd.MultiIndex.from_arrays([*labels, index])
    return pd.DataFrame(columns, index)


def bands(source: SmoothedBatch, view: View, row: int) -> dict[str, np.ndarray]:
    """For one series, each parameter's median, low and high along time."""
    source = source.of_row(row)
    index = np.arange(source.ready.evidence.n)
    stride = -(-len(index) // PLOTTED_TIMES)
    count = int(np.clip(PLOTTED_CELLS / len(index), FEWEST_FOR_A_PLOT, DRAWS_FOR_A_PLOT))
    estimates = _estimates(source, view, count, 0, index[None, ::stride], PLOTTED_COVERAGE)
    return {name: ends[:, 0, index // stride] for name, ends in estimates.items()}
