"""`Monitor` on simulated streams: its false alarms, and its delays beside those of FOCuS."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from changepoint_online import Bernoulli, Focus, Gaussian
from numpy.random import Generator

import cppjax
from validation.common import Study, main, steps_of
from validation.stream_kinds import FURTHER, KINDS, Kind, hourly_rates

WAIT = 100  # values within which a step counts as seen
WEEK = 168


def _rng(name: str) -> Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def _delays(alarms: list[cppjax.Alarm], streams: int, onset: int) -> np.ndarray:
    """Changed values up to each stream's first alarm."""
    delays = np.full(streams, np.inf)
    for alarm in alarms:
        delays[alarm.stream] = min(delays[alarm.stream], alarm.index - onset + 1)
    return delays


def false_alarms(study: Study, table: str, kinds: dict[str, Kind], streams: int) -> pd.DataFrame:
    """Without history. The step is five times the spread of the differences between neighbours."""
    rows, n = [], study.size(2000, 120)
    for name, draw in steps_of(list(kinds.items())[: study.size(None, 1)], "Null streams"):
        x = draw(_rng(name), (study.size(streams, 4), n + WAIT))
        watch = cppjax.Monitor(streams=len(x), candidates=64)
        quiet = watch.update(x[:, :n])
        delays = _delays(watch.update(x[:, n:] + 5 * np.nanstd(np.diff(x))), len(x), n)
        rows.append(
            {"stream": name, "alarms in 10,000 values": 1e4 * len(quiet) / x[:, :n].size, "alarms": len(quiet)}
            | {"share that then see a large step": np.mean(delays <= WAIT)}
        )
    return study.table(table, rows)


class Race(NamedTuple):
    """`draw` takes whether each value has changed. FOCuS gets `whitened` values, as an expert would prepare them."""

    draw: Callable[[Generator, tuple[int, int], np.ndarray], np.ndarray]
    known: int = 1000  # values of history
    wait: int = WAIT
    whitened: Callable[[np.ndarray], np.ndarray] = lambda x: x
    family: Callable[[], object] = Gaussian
    model: str | None = None


def _stepped(kind: str, size: float, whitened: Callable[[np.ndarray], np.ndarray] = lambda x: x) -> Race:
    return Race(lambda rng, shape, is_after: KINDS[kind](rng, shape) + size * is_after, whitened=whitened)


def _less(phi: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.append(x[1] - phi * x[0], x[1:] - phi * x[:-1])


def _flips(rng: Generator, shape: tuple[int, int], is_after: np.ndarray) -> np.ndarray:
    return 1.0 * (rng.random(shape) < np.where(is_after, 0.3, 0.05))


def _hourly(rng: Generator, shape: tuple[int, int], is_after: np.ndarray) -> np.ndarray:
    return 1.0 * rng.poisson(hourly_rates(shape[1]) * np.where(is_after, 0.6, 1), shape)


def _less_the_weeks(x: np.ndarray) -> np.ndarray:
    roots = 2 * np.sqrt(x + 3 / 8)
    return roots - np.resize(roots[: 4 * WEEK].reshape(4, WEEK).mean(0), len(x))


RACES = {
    "normal, a step of 0.5 sd": _stepped("normal", 0.5),
    "normal, 1 sd": _stepped("normal", 1),
    "normal, 2 sd": _stepped("normal", 2),
    "Student-t(3), 2": _stepped("Student-t(3)", 2),
    "AR(1) at 0.5, 2": _stepped("AR(1), 0.5", 2, _less(0.5)),
    "AR(1) at 0.8, 5": _stepped("AR(1), 0.8", 5, _less(0.8)),
    "a random walk, 5": _stepped("a random walk", 5, _less(1)),
    "a random walk, 7": _stepped("a random walk", 7, _less(1)),
    "a trend, 2": _stepped("a trend", 2, lambda x: x - 0.3 * np.arange(len(x))),
    "0s and 1s, from 5% to 30%": Race(_flips, wait=150, family=Bernoulli),
    'the same, with "bernoulli"': Race(_flips, wait=150, family=Bernoulli, model="bernoulli"),
    "hourly counts, down 40%": Race(_hourly, 4 * WEEK, 24, _less_the_weeks),
}


def _focus(race: Race, x: np.ndarray, onset: int, allowed: int) -> np.ndarray:
    """Its delays, at the lowest threshold that as few streams pass before the onset."""
    statistics = np.zeros(x.shape)
    for row, values in zip(statistics, x, strict=True):
        detector = Focus(race.family())
        for t, value in enumerate(race.whitened(values).tolist()):
            detector.update(value)
            row[t] = detector.statistic()
    before = np.nanmax(statistics[:, race.known : onset], 1)
    threshold = np.sort(before)[-1 - allowed]
    is_over = statistics[before <= threshold, onset:] > threshold
    return np.where(is_over.any(1), is_over.argmax(1) + 1, np.inf)


def delays(study: Study) -> pd.DataFrame:
    """From history. Streams that have had a false alarm are left out of the delays, and are as many for both."""
    rows = []
    for name, race in steps_of(list(RACES.items())[-study.size(len(RACES), 1) :], "Delays"):
        streams, onset = study.size(100, 2), race.known + study.size(1500, 100)
        x = race.draw(_rng(name), (streams, onset + race.wait), np.arange(onset + race.wait) >= onset)
        watch = cppjax.Monitor.from_history(x[:, : race.known], race.model, candidates=64)
        quiet = watch.update(x[:, race.known : onset])
        spoilt = sorted({alarm.stream for alarm in quiet})
        ours = np.delete(_delays(watch.update(x[:, onset:]), streams, onset), spoilt)
        row = {"stream and change": name, "false alarms in 10,000": 1e4 * len(quiet) / streams / (onset - race.known)}
        for method, waits in (("Monitor", ours), ("FOCuS", _focus(race, x, onset, len(spoilt)))):
            row |= {f"{method}: seen": np.mean(waits <= race.wait), f"{method}: median delay": np.median(waits)}
        rows.append(row)
    return study.table("monitor_delays", rows)


def run(study: Study) -> list[pd.DataFrame]:
    return [
        false_alarms(study, "monitor_nulls", KINDS, 128),
        delays(study),
        false_alarms(study, "monitor_further", FURTHER, 64),
    ]


if __name__ == "__main__":
    main(run, __doc__)
