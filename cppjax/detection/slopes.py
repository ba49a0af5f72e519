"""Gives each segment its slope as people quote it: for each unit of time, with an interval, and as percent growth.

The standard error is that of a line through the segment's own values, even where the lines join. That allows for doubt
about where they bend (Hinkley, 1971), as Joinpoint's does.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cppjax.detection.contrasts import MOST_INFLATION
from cppjax.detection.findings import Segment
from cppjax.selection.account import Account, SegmentFit
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.scales import Log

COVERAGE = 0.9


def _on_scale(account: Account, fit: SegmentFit, spans: np.ndarray) -> np.ndarray:
    """Return each segment's slope and the ends of its interval, in the view's units."""
    view, phi, pieces = account.described_view, account.noise.carried, fit.pieces
    times, lasts = view.observed.seen.times, pieces.starts + pieces.counts - 1
    if phi == 1:  # a walk's slope is its drift
        gaps = np.diff(times, prepend=times[0])
        gaps[pieces.starts] = 0
        pieces = fit_pieces(np.diff(fit.values, prepend=0) / np.maximum(gaps, 1e-9), times, gaps, pieces.starts, False)
        slope, free, leverage, inflation = pieces.mean * account.shape.lines, pieces.mean, pieces.weight, 1.0
    else:
        apart = fit_pieces(fit.values, times, view.seen_bars**-2.0, pieces.starts, True, always=True)
        apart = pieces if account.shape.joins else apart
        slope, free, leverage = pieces.slope, apart.slope, apart.leverage
        inflation = min((1 + phi) / (1 - phi), MOST_INFLATION)
    freedom, squares = np.maximum(pieces.counts - 2, 1), pieces.squares
    if not account.noise.has_changing_variance:
        freedom, squares = max(len(times) - 3 * len(lasts) + 1, 1), squares.sum()
    reach = stdtrit(freedom, (1 + COVERAGE) / 2) * np.sqrt(inflation * squares / freedom / leverage)
    curve = view.regressors.curve.at(view.observed.seen) / view.unit if view.regressors.curve else 0 * times
    # A segment that was fitted as level has the interval of the line that it might have been.
    ends = np.minimum(free - reach, slope), np.maximum(free + reach, slope)
    return np.stack([slope, *ends]) + (curve[lasts] - curve[pieces.starts]) / spans


def with_slopes(
    segments: tuple[Segment, ...], account: Account, fit: SegmentFit, duration: float
) -> tuple[Segment, ...]:
    """`fit` is between the same changes, and `duration` is the series' in units of time. Levels have slopes of 0."""
    view, pieces = account.described_view, fit.pieces
    if len(segments) != len(pieces.starts):  # some have no values
        return segments
    if not account.slopes:
        return tuple(dataclasses.replace(segment, slope=0.0, slope_interval=(0.0, 0.0)) for segment in segments)
    seen, every = view.observed.seen, view.observed.frame.times
    spans = np.maximum(seen.times[pieces.starts + pieces.counts - 1] - seen.times[pieces.starts], 1e-3)
    slopes, unit_of_time = view.unit * _on_scale(account, fit, spans), every[-2] / (duration or 1.0)
    curve = np.add.reduceat(np.zeros(len(seen.times)) + view.regressors.bend(seen), pieces.starts) / pieces.counts
    # On a bent scale the slope in the series' own units is the mean over the segment.
    high, low = (
        view.scale.inverse(view.centre + view.unit * pieces.mean + curve + side * slopes * spans / 2)
        for side in (1, -1)
    )
    quoted = {"slope": (high - low) / spans * unit_of_time}
    if isinstance(view.scale, Log):
        quoted["growth"] = 100 * np.expm1(np.minimum(slopes * unit_of_time, 700))
    fields: list[dict[str, Any]] = [
        {name: float(each[0, k]) for name, each in quoted.items()}
        | {f"{name}_interval": tuple(each[1:, k].tolist()) for name, each in quoted.items()}
        for k in range(len(segments))
    ]
    return tuple(dataclasses.replace(segment, **own) for segment, own in zip(segments, fields, strict=True))
