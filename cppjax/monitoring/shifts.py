"""Classifies the change behind an alarm, and measures it in the stream's own units.

The values before the change are fitted, and the kind is whichever single change best explains the residuals after it.
`detect` fits both sides instead, which an alarm cannot do, since it may have only one value after the change.
"""

from typing import NamedTuple

import numpy as np

from cppjax.io.stored_models import OF_ONE_PARAMETER, name_of
from cppjax.models import Model
from cppjax.numerics.summaries import average
from cppjax.selection.account import NAMING_A_CHANGE
from cppjax.selection.live.model import Live
from cppjax.selection.live.standardising import Standardisers, StreamScale
from cppjax.selection.scales import PENALTY

FEWEST_FOR_A_FIT = 8  # values before the change, for their slope or their spread
COSTS = {"level": 0.0, "spread": PENALTY, "slope": PENALTY, "season": NAMING_A_CHANGE}  # in log likelihood
FINEST = 1e-4  # of a change's square; a shape that leaves less than this fits it, however slight the noise
SLOPING = 0.1  # the variance of a stream's first slope, from which its account has lines


class Shift(NamedTuple):
    kind: str
    size: float


def _likeliest(rest: np.ndarray, cut: int, columns: dict[str, np.ndarray], phi: float = 0.0) -> Shift:
    """`rest` is what a fit to the values before `cut` leaves of them all. Each column may explain the others."""
    fresh = rest[1:] - phi * rest[:-1]
    after = fresh[cut - 1 :]
    was, now = np.mean(fresh[: cut - 1] ** 2), np.mean(after**2) + 1e-200
    was = max(was, FINEST * now)
    misfits = {Shift("spread", np.sqrt(now) - np.sqrt(was)): len(after) * (1 + np.log(now / was)) / 2}
    for kind, column in columns.items():
        column = column - phi * np.append(0, column[:-1])
        size = column @ after / (column @ column + 1e-200)
        misfits[Shift(kind, size)] = np.sum((after - size * column) ** 2) / (2 * was)
    return min(misfits, key=lambda shift: misfits[shift] + COSTS[shift.kind])


def under_family(values: np.ndarray, cut: int, model: Model) -> Shift:
    """Of the mean or the spread, in the channel whose mean moved most."""
    table = values.reshape(len(values), -1)[:, : -model.given or None]
    means = [average(side.T, np.nan) for side in (table[:cut], table[cut:])]
    shifts = means[1] - means[0]
    level, is_seen = Shift("level", shifts[np.nan_to_num(abs(shifts)).argmax()]), ~np.isnan(table[:, 0])
    is_level = table.shape[1] > 1 or model.given or name_of(model) in (*OF_ONE_PARAMETER, "normal-mean")
    if is_level or np.isnan(level.size) or (cut := int(is_seen[:cut].sum())) < FEWEST_FOR_A_FIT:
        return level
    shift = _likeliest(table[is_seen, 0] - means[0], cut, {"level": np.ones(is_seen.sum() - cut)})
    return level if shift.kind == "level" else shift


def under_account(values: np.ndarray, places: np.ndarray, cut: int, standardisers: Standardisers, model: Live) -> Shift:
    """For one stream, with its seasons and its trend allowed for."""
    is_seen = ~np.isnan(values)
    values, places, cut = values[is_seen], places[is_seen], int(is_seen[:cut].sum())
    if not 0 < cut < len(values):
        return Shift("level", np.nan)
    y, swing, size = (each[:, 0] for each in standardisers.standard(values[:, None], places))
    if model.largest:
        return Shift("level", y[cut:].mean() - size[cut:].mean() * y[:cut].sum() / size[:cut].sum())
    is_long, time = cut >= FEWEST_FOR_A_FIT, places - places[cut - 1]
    design = np.column_stack([np.ones(len(y)), time * (is_long and model.first_slope > SLOPING), swing * is_long])
    # The seasons' factor is held near 1 unless the values say otherwise.
    gram = design[:cut].T @ design[:cut] + np.diag([0, 1e-9, 10])
    fit = design @ np.linalg.solve(gram, design[:cut].T @ y[:cut])
    columns = {"level": np.ones(len(y) - cut), "slope": time[cut:], "season": swing[cut:]}
    level = Shift("level", np.mean((y - fit)[cut:]))
    kind, amount = _likeliest(y - fit, cut, columns, float(model.correlation)) if is_long else level
    outward = StreamScale(standardisers.each, standardisers.ahead(places[cut:])[0]).outward
    expected = fit[cut:, None]
    if kind == "level":
        return Shift(kind, np.mean(outward(expected + amount) - outward(expected)))
    stretch = np.mean(outward(expected + 0.5) - outward(expected - 0.5))
    return Shift(kind, amount * stretch * (np.ptp(swing) if kind == "season" else 1))
