"""Kinds of series of several channels, whose changes are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import cppjax

N, CUT, MARGIN = 300, 150, 15
TIME = np.arange(N)
LATER = TIME >= CUT


class Case(NamedTuple):
    """Each change is an index, a kind or None, and channels that it must name. It may also name those of `innocent`."""

    x: np.ndarray
    changes: tuple[tuple[int, str | None, set[int]], ...] = ()
    innocent: frozenset[int] = frozenset()

    def is_met_by(self, finding: cppjax.Finding) -> bool:
        return len(finding.changes) == len(self.changes) and all(
            abs(change.index - index) <= MARGIN
            and kind in (None, change.kind)
            and channels <= set(change.channels) <= channels | self.innocent
            for change, (index, kind, channels) in zip(finding.changes, self.changes, strict=True)
        )

    def finding(self) -> cppjax.Finding:
        return cppjax.detect(self.x, multivariate=True)[0]


def noise(rng: Generator, channels: int, correlation: float = 0.0, n: int = N) -> np.ndarray:
    return np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(n, channels))


def _stepped(x: np.ndarray, channels: list[int], size: float) -> Case:
    x[len(x) // 2 :, channels] += size
    return Case(x, ((len(x) // 2, "level", set(channels)),))


def _turning(rng: Generator) -> Case:
    x = rng.normal(size=N)
    y = np.where(LATER, -0.9, 0.9) * x + np.sqrt(1 - 0.81) * rng.normal(size=N)
    return Case(np.column_stack([x, y]), ((CUT, "correlation", {0, 1}),))


def _offset(rng: Generator) -> Case:
    """A step in y cannot be told from a small one in x."""
    x = rng.normal(size=N)
    return Case(
        np.column_stack([x, 10 * x + 0.5 * rng.normal(size=N) + 2 * LATER]), ((CUT, "level", {1}),), frozenset({0})
    )


def _apart(rng: Generator) -> Case:
    x = noise(rng, 6) + 2 * (TIME[:, None] >= [75, 150, 225, N, N, N])
    return Case(x, tuple((75 * (k + 1), "level", {k}) for k in range(3)))


def _with_total(rng: Generator) -> Case:
    x = _stepped(noise(rng, 3), [1], 3.0).x
    return Case(np.column_stack([x, x.sum(1)]), ((CUT, "level", {1, 3}),))


def _with_holes(rng: Generator) -> Case:
    return _stepped(np.where(rng.random((N, 5)) < 0.1, np.nan, noise(rng, 5, 0.9)), [2], 2.0)


def _wider(rng: Generator) -> Case:
    x = noise(rng, 5)
    x[CUT:, 3] *= 3
    return Case(x, ((CUT, "spread", {3}),))


def _parting(rng: Generator) -> Case:
    return Case(
        np.where(LATER[:, None], noise(rng, 4), noise(rng, 4, 0.9)), ((CUT, "correlation", set()),), frozenset(range(4))
    )


def _unlike(rng: Generator) -> Case:
    x = np.column_stack([rng.poisson(4, N), 1e6 + 1e4 * rng.normal(size=N), np.full(N, 7.0), rng.normal(size=N)])
    return _stepped(x, [3], 2.0)


def _pulse(rng: Generator) -> Case:
    x = noise(rng, 8, 0.5)
    x[100:130, 5] -= 3
    return Case(x, ((100, "level", {5}), (130, "level", {5})))


KINDS: dict[str, Callable[[Generator], Case]] = {
    "20 channels of correlation 0.8, and no change": lambda rng: Case(noise(rng, 20, 0.8)),
    "a correlation that goes from 0.9 to -0.9": _turning,
    "y = 10 x + 0.5 noise, which gains an offset of 2": _offset,
    "a step of 1 sd in one channel of 20": lambda rng: _stepped(noise(rng, 20), [7], 1.0),
    "a step of 1.5 sd in one channel of 200": lambda rng: _stepped(noise(rng, 200), [7], 1.5),
    "a step in 5 of 200 correlated channels, of 60 rows": lambda rng: _stepped(
        noise(rng, 200, 0.5, 60), [0, 50, 99, 150, 199], 3.0
    ),
}
FURTHER: dict[str, Callable[[Generator], Case]] = {
    "three channels that step at different times": _apart,
    "a step in a part, and so in the total": _with_total,
    "a step among correlated channels with missing values": _with_holes,
    "one channel of five whose spread triples": _wider,
    "four channels that lose their correlation": _parting,
    "a step beside counts, large values and a constant": _unlike,
    "a dip in one of eight correlated channels": _pulse,
    "correlated random walks": lambda rng: Case(noise(rng, 4, 0.7).cumsum(0)),
    "correlated channels with a common day, and a step": lambda rng: _stepped(
        noise(rng, 4, 0.6) + 3 * np.sin(2 * np.pi * TIME / 24)[:, None], [1], 2.0
    ),
    "autocorrelated channels that share long tails": lambda rng: Case(
        lfilter([1], [1, -0.5], noise(rng, 5, 0.5) / np.sqrt(rng.chisquare(4, (N, 1)) / 4), axis=0)
    ),
}
