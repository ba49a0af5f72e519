"""`panel` on simulated panels: its calibration, its false events, and the faint events that it finds."""

import itertools
import warnings
import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

import cppjax
from cppjax.models.event_prior import EventPrior
from validation.common import Study, main, steps_of

N, EVENTS, MARGIN = 120, (40, 85), 5
TIME = np.arange(N)
MODEL = cppjax.models.NormalMean(sigma=1.0, mean=0.0, scale=0.7)  # faint changes, so that probabilities are spread out
FAINT = [(10, 3.0), (20, 0.8), (60, 0.5), (200, 0.3)]
BINS = (0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1)


def _from_prior(rng: Generator, series: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, the events, and each series' changes."""
    prior = EventPrior.of(series, n, None)
    level, is_event = rng.integers(len(prior.backgrounds)), rng.random(n) < rng.beta(prior.expected, n - 1)
    shares = is_event * rng.choice(prior.shares, n, p=np.exp(prior.log_shares[level]))
    change = rng.random((series, n)) > (1 - prior.backgrounds[level]) * (1 - shares)
    is_event[0], change[:, 0] = False, False
    levels = np.take_along_axis(rng.normal(0, MODEL.scale, (series, n)), change.cumsum(1), 1)
    return levels + rng.normal(size=(series, n)), is_event, change


def calibration(study: Study) -> pd.DataFrame:
    """The standard errors count whole panels, since one panel's indices are far from independent."""
    rng, pairs = np.random.default_rng(2026), {"an event": [], "a series' change": []}
    for _ in steps_of(range(study.size(600, 30)), "Calibration"):
        x, is_event, change = _from_prior(rng, study.size(20, 8), 60)
        panel = _quietly(cppjax.panel, x, MODEL, draws=100)[0]
        pairs["an event"].append((panel.event[1:], is_event[1:]))
        pairs["a series' change"].append((panel.change[:, 1:].ravel(), change[:, 1:].ravel()))
    rows = []
    for name, each in pairs.items():
        said, happened = np.moveaxis(np.array(each), 1, 0)
        for k, (low, high) in enumerate(itertools.pairwise(BINS)):
            if count := int((is_in := np.digitize(said, BINS[1:-1]) == k).sum()):
                error = np.sqrt((((happened - said) * is_in).sum(1) ** 2).sum()) / count
                rows.append(
                    {"probability of": name, "from": f"{low} to {high}", "count": count, "mean": said[is_in].mean()}
                    | {"share that happened": happened[is_in].mean(), "standard error": error}
                )
    return study.table("panel_calibration", rows)


def _quietly(call: Callable[..., object], *arguments: object, **options: object) -> tuple[cppjax.Panel, bool]:
    """The result, and whether it warned of shared noise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, any("share noise" in str(each.message) for each in caught)


def _own_steps(rng: Generator, series: int) -> np.ndarray:
    return rng.normal(size=(series, N)) + rng.normal(0, 2, (series, 1)) * (rng.integers(1, N, (series, 1)) <= TIME)


WITHOUT_EVENTS: dict[str, Callable[[Generator], np.ndarray]] = {
    "3 series of noise": lambda rng: rng.normal(size=(3, N)),
    "100 series of noise": lambda rng: rng.normal(size=(100, N)),
    "10 series, each with a step of its own": lambda rng: _own_steps(rng, 10),
    "100 series, each with a step of its own": lambda rng: _own_steps(rng, 100),
}
# The default model does not fit these, and the many events that it can then find take long to sample.
ILL_FITTING: dict[str, Callable[[Generator], np.ndarray]] = {
    "30 series of long-tailed noise": lambda rng: rng.standard_t(3, (30, N)),
    "30 series of autocorrelated noise": lambda rng: lfilter([1], [1, -0.5], rng.normal(size=(30, N))),
    "30 series with a common daily wobble": lambda rng: rng.normal(size=(30, N)) + 0.6 * np.sin(2 * np.pi * TIME / 24),
    "30 series that share half their noise": lambda rng: rng.normal(size=(30, N)) + rng.normal(size=N),
}


def false_events(study: Study) -> pd.DataFrame:
    rows, calls = [], {"panel": cppjax.panel, "detect": lambda x: cppjax.detect(x, panel=True)}
    for name, draw in steps_of(list((WITHOUT_EVENTS | ILL_FITTING).items())[: study.size(None, 1)], "No events"):
        rng, row = np.random.default_rng(zlib.crc32(name.encode())), {"panel with no event": name}
        panels = [draw(rng) for _ in range(study.size(8 if name in ILL_FITTING else 40, 2))]
        row["panels"] = len(panels)
        for method, call in calls.items():
            has_event, is_warned = np.transpose(
                [(bool(r.events), warned) for r, warned in (_quietly(call, x) for x in panels)]
            )
            row |= {
                f"{method}: an event": has_event.mean(),
                f"{method}: and no warning": (has_event & ~is_warned).mean(),
            }
        rows.append(row)
    return study.table("panel_false", rows)


def faint_events(study: Study) -> pd.DataFrame:
    rng, rows = np.random.default_rng(2026), []
    for moved, size in steps_of(FAINT[: study.size(None, 1)], "Faint events"):
        scores = []
        for _ in range(study.size(10, 1)):
            x = rng.normal(size=(study.size(200, 20), N))
            movers = [rng.permutation(len(x))[:moved] for _ in EVENTS]
            for index, some in zip(EVENTS, movers, strict=True):
                x[some, index:] += size * rng.choice([-1, 1], (moved, 1))
            (panel, is_warned), alone = _quietly(cppjax.panel, x), cppjax.smooth(x, hazard=1 / N).change
            for index, some in zip(EVENTS, movers, strict=True):
                near = [event for event in panel.events if abs(event.index - index) <= MARGIN]
                named = {name for event in near for name in event.series}
                by_itself = np.sum(alone[some, index - MARGIN : index + MARGIN + 1].sum(1) > 0.5)
                scores.append([bool(near), len(named & set(some)), len(named - set(some)), by_itself, is_warned])
        columns = ("events found", "series named rightly", "named wrongly", "seen by `smooth` alone", "false warnings")
        rows.append(
            {"each event moves": f"{moved} series by {size:g} sd"} | dict(zip(columns, np.mean(scores, 0), strict=True))
        )
    return study.table("panel_faint", rows)


def run(study: Study) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    return calibration(study), false_events(study), faint_events(study)


if __name__ == "__main__":
    main(run, __doc__)
