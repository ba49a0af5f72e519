"""Kinds of live streams, along axes (stream, time). None of them changes."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

Kind = Callable[[Generator, tuple[int, int]], np.ndarray]


def _correlated(rng: Generator, shape: tuple[int, int], *coefficients: float) -> np.ndarray:
    return lfilter([1], [1, *np.negative(coefficients)], rng.normal(size=shape))


def _wave(shape: tuple[int, int], period: float) -> np.ndarray:
    return np.sin(2 * np.pi * np.arange(shape[1]) / period)


def hourly_rates(n: int) -> np.ndarray:
    """From 12 to 48 in a working day, and 60% of that at a weekend."""
    hours = np.arange(n)
    return 30 * (1 + 0.6 * np.sin(2 * np.pi * hours / 24)) * np.where(hours // 24 % 7 >= 5, 0.6, 1)


KINDS: dict[str, Kind] = {
    "rounded to a few values": lambda rng, shape: np.round(20 + 0.4 * rng.normal(size=shape)),
    "coin flips": lambda rng, shape: rng.integers(2, size=shape),
    "normal": lambda rng, shape: rng.normal(size=shape),
    "Poisson(2)": lambda rng, shape: rng.poisson(2, shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "Student-t(3)": lambda rng, shape: rng.standard_t(3, shape),
    "AR(1), 0.5": lambda rng, shape: _correlated(rng, shape, 0.5),
    "AR(1), 0.8": lambda rng, shape: _correlated(rng, shape, 0.8),
    "a random walk": lambda rng, shape: rng.normal(size=shape).cumsum(1),
    "a trend": lambda rng, shape: rng.normal(size=shape) + 0.3 * np.arange(shape[1]),
}
FURTHER: dict[str, Kind] = {
    "log-normal": lambda rng, shape: rng.lognormal(3, 0.8, shape),
    "a day in normal noise": lambda rng, shape: 50 + 8 * _wave(shape, 24) + rng.normal(size=shape),
    "a period of 37.3": lambda rng, shape: 4 * _wave(shape, 37.3) + rng.normal(size=shape),
    "a period of 52.18": lambda rng, shape: 4 * _wave(shape, 52.18) + rng.normal(size=shape),
    "overdispersed counts": lambda rng, shape: rng.negative_binomial(2, 0.2, shape),
    "1% of spikes": lambda rng, shape: rng.normal(size=shape) + 15 * (rng.random(shape) < 0.01),
    "AR(2), which oscillates": lambda rng, shape: _correlated(rng, shape, 1.2, -0.6),
    "AR(1), 0.6, half missing": lambda rng, shape: np.where(
        rng.random(shape) < 0.5, np.nan, _correlated(rng, shape, 0.6)
    ),
    "exponential growth": lambda rng, shape: np.exp(0.002 * np.arange(shape[1]) + 0.05 * rng.normal(size=shape)),
    "amounts that are 70% zero": lambda rng, shape: rng.exponential(5, shape) * (rng.random(shape) < 0.3),
    "readings held for 4 rows": lambda rng, shape: rng.normal(size=shape).repeat(4, 1)[:, : shape[1]],
}
