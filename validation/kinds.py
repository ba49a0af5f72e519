"""Simulated series whose changes, or lack of them, are plain to see; and Fryzlewicz's five signals."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

Generator = np.random.Generator
Case = tuple[np.ndarray, list[int], int]
"""The values, the true changes, and how far off a reported one may be."""


def _cuts(rng: Generator, n: int, count: int) -> list[int]:
    """Places that leave every segment at least half of an even share."""
    shares = 0.5 / (count + 1) + 0.5 * rng.dirichlet(np.ones(count + 1))
    return (np.cumsum(shares)[:-1] * n).astype(int).tolist()


def _stepped(rng: Generator, noise: np.ndarray, size: float = 1.0, count: int | None = None) -> Case:
    cuts = _cuts(rng, len(noise), count or rng.integers(1, 4))
    jumps = size * rng.uniform(4, 10, len(cuts)) * rng.choice([-1, 1], len(cuts))
    return noise + (np.arange(len(noise))[:, None] >= cuts) @ jumps, cuts, 3


def _ar(rng: Generator, n: int, phi: float) -> np.ndarray:
    return lfilter([1], [1, -phi], rng.normal(size=n + 100))[100:]


def _spiked(rng: Generator, n: int, places: list[int]) -> np.ndarray:
    x = rng.normal(size=n)
    x[places] += rng.uniform(8, 60, len(places)) * rng.choice([-1, 1], len(places))
    return x


def _week(rng: Generator, n: int) -> np.ndarray:
    return rng.normal(size=n) - rng.uniform(4, 15) * ((np.arange(n) + rng.integers(7)) % 7 >= 5)


def _cycle(rng: Generator, n: int, period: float) -> np.ndarray:
    angle = 2 * np.pi * np.arange(n) / period + rng.uniform(0, 7)
    return rng.normal(size=n) + rng.uniform(2, 10) * (np.sin(angle) + 0.3 * np.sin(2 * angle + 1))


def _switch(rng: Generator, before: np.ndarray, after: np.ndarray, margin: int) -> Case:
    (cut,) = _cuts(rng, len(before), 1)
    return np.append(before[:cut], after[cut:]), [cut], margin


def _regular(rng: Generator, n: int, level: Callable[[np.ndarray], np.ndarray]) -> Case:
    length = rng.integers(10, 25)
    n = min(max(n // length, 4), 14) * length
    x = rng.uniform(5, 10) * level(np.arange(n) // length) + rng.normal(size=n)
    return x, list(range(length, n, length)), 2


def _bend(rng: Generator, n: int) -> Case:
    (cut,) = _cuts(rng, n, 1)
    slope = rng.uniform(40, 100) / n * rng.choice([-1, 1])
    return rng.normal(size=n) + slope * np.maximum(np.arange(n) - cut, 0), [cut], max(n // 20, 5)


def _late(rng: Generator, n: int) -> Case:
    cut = n - int(rng.integers(4, 9))
    return rng.normal(size=n) + rng.uniform(6, 12) * (np.arange(n) >= cut), [cut], 1


def _noiseless(rng: Generator, n: int) -> Case:
    x, cuts, _ = _stepped(rng, np.zeros(n))
    return x, cuts, 0


def _wave(rng: Generator, n: int) -> Case:
    n, period = 4 * n + 400, rng.uniform(10, 30)
    first, second = (
        np.sin(2 * np.pi * np.arange(n) / cycle) + 0.1 * rng.normal(size=n)
        for cycle in (period, period / rng.uniform(1.6, 2.4))
    )
    return _switch(rng, first, second, 25)


def _beats(rng: Generator, n: int) -> np.ndarray:
    """Pulses at slightly uneven intervals, as in a heart's trace."""
    phase = np.cumsum(1 + 0.15 * _ar(rng, n, 0.98) / 5) / rng.uniform(25, 45) % 1
    return np.exp(-(((phase - 0.3) / 0.05) ** 2)) + 0.3 * np.sin(2 * np.pi * phase) + 0.02 * rng.normal(size=n)


def _working_day(rng: Generator, n: int) -> np.ndarray:
    """A load that is high by day, with noise in proportion to it, or none."""
    hour = (np.arange(1500 + 3 * n) + rng.integers(288)) % 288 / 12
    load = lfilter([0.5], [1, -0.5], 1 + 3.0 * ((hour >= 9) & (hour < 18)))
    return (load * (1 + rng.choice([0, 0.02, 0.06]) * rng.normal(size=len(load))))[20:]


def _reshaped(rng: Generator, n: int) -> Case:
    """Cycles of one length, mean and variance, each a little unlike the last, whose shape changes."""
    period, cycles = int(rng.integers(25, 70)), 20 + n // 20
    angle = 2 * np.pi * np.arange(period) / period + 0.15 * rng.normal(size=(cycles, 1))
    turn = rng.uniform(0, 7)
    first, second = (
        np.sin(angle) + 0.6 * np.sin(k * angle + turn) + 0.05 * rng.normal(size=angle.shape) for k in (2, 3)
    )
    return _switch(rng, first.ravel(), second.ravel(), 2 * period)


def _none(draw: Callable[[Generator, int], np.ndarray]) -> Callable[[Generator, int], Case]:
    return lambda rng, n: (draw(rng, n), [], 0)


KINDS: dict[str, Callable[[Generator, int], Case]] = {
    "normal noise": _none(lambda r, n: r.normal(size=n)),
    "heavy tails": _none(lambda r, n: r.standard_t(r.uniform(2, 4), n)),
    "skewed noise": _none(lambda r, n: r.lognormal(0, r.uniform(0.5, 1.2), n)),
    "rounded noise": _none(lambda r, n: np.round(r.uniform(0.3, 1.5) * r.normal(size=n))),
    "coin flips": _none(lambda r, n: 1.0 * (r.random(n) < r.uniform(0.05, 0.5))),
    "overdispersed counts": _none(lambda r, n: r.negative_binomial(2, r.uniform(0.05, 0.5), n)),
    "mostly zeros": _none(lambda r, n: (r.random(n) < 0.3) * r.lognormal(3, 0.5, n)),
    "a few clustered values": _none(lambda r, n: r.choice(r.uniform(0, 100, 4), n) + 0.3 * r.normal(size=n)),
    "lone spikes": _none(lambda r, n: _spiked(r, n, [4, *r.integers(10, n, 2)])),
    "spikes at the ends": _none(lambda r, n: _spiked(r, n, [0, n - 1])),
    "AR(1), 0.3 to 0.7": _none(lambda r, n: _ar(r, n, r.uniform(0.3, 0.7))),
    "AR(1), 0.9": _none(lambda r, n: _ar(r, n, 0.9)),
    "skewed and correlated": _none(lambda r, n: np.exp(0.5 * _ar(r, n, 0.7))),
    "a random walk": _none(lambda r, n: r.normal(size=n).cumsum()),
    "a trend": _none(lambda r, n: r.normal(size=n) + np.linspace(0, r.uniform(3, 200), n)),
    "a weekly cycle": _none(_week),
    "a smooth cycle": _none(lambda r, n: _cycle(r, n, r.uniform(8, n / 5))),
    "a daily cycle, every 5 minutes": _none(lambda r, n: _cycle(r, 1000 + 2 * n, 288)),
    "a working day, every 5 minutes": _none(_working_day),
    "uneven pulses": _none(lambda r, n: _beats(r, 3 * n + 400)),
    "steps": lambda r, n: _stepped(r, r.normal(size=n)),
    "steps without noise": _noiseless,
    "small steps beside a huge one": lambda r, n: (
        np.repeat([0, 10, 200, 210], n // 4) + r.normal(size=n // 4 * 4),
        [n // 4 * k for k in (1, 2, 3)],
        1,
    ),
    "stairs": lambda r, n: _regular(r, n, lambda k: k),
    "teeth": lambda r, n: _regular(r, n, lambda k: k % 2),
    "steps in heavy tails": lambda r, n: _stepped(r, r.standard_t(3, n), 1.5),
    "steps in skewed noise": lambda r, n: _stepped(r, r.exponential(size=n), 1.5),
    "steps in rounded noise": lambda r, n: (np.round((case := _stepped(r, 0.5 * r.normal(size=n), 0.6))[0]), *case[1:]),
    "steps in correlated noise": lambda r, n: _stepped(r, _ar(r, n, r.uniform(0.4, 0.8)), 2),
    "a step on a trend": lambda r, n: _stepped(r, r.normal(size=n) + np.linspace(0, r.uniform(5, 60), n), 1.5, 1),
    "a step beneath a weekly cycle": lambda r, n: _stepped(r, _week(r, n), 1, 1),
    "a step beneath a daily cycle": lambda r, n: _stepped(r, _cycle(r, 1000 + 2 * n, 288), 1, 1),
    "a step just before the end": _late,
    "a bend": _bend,
    "a change of spread": lambda r, n: _switch(
        r, *r.permutation([r.normal(size=n), r.uniform(4, 10) * r.normal(size=n)]), 8
    ),
    "a change of rate": lambda r, n: _switch(
        r, r.poisson(rate := r.uniform(1, 30), n), r.poisson(rate + 6 * rate**0.5, n), 3
    ),
    "a change of latency floor": lambda r, n: _switch(r, 20 + r.lognormal(0, 1, n), 30 + r.lognormal(0, 1, n), 3),
    "a change of waveform": _wave,
    "a change in the shape of a cycle": _reshaped,
}


def draw(kind: str, rng: Generator) -> Case:
    """One case, of a random length, in random units and at a random offset."""
    x, changes, margin = KINDS[kind](rng, int(np.exp(rng.uniform(np.log(80), np.log(600)))))
    return 10 ** rng.uniform(-4, 4) * (x + rng.normal() * 10 ** rng.uniform(0, 3)), changes, margin


# Fryzlewicz (2014): the length, the changes, the levels and the noise's standard deviation.
SIGNALS = {
    "blocks": (
        2048,
        [204, 266, 307, 471, 511, 819, 901, 1331, 1556, 1597, 1658],
        [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
        10,
    ),
    "fms": (497, [138, 225, 242, 299, 308, 332], [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16], 0.3),
    "mix": (
        560,
        [10, 20, 40, 60, 90, 120, 160, 200, 250, 300, 360, 420, 490],
        [k * s for k in range(7, 0, -1) for s in (1, -1)],
        4,
    ),
    "teeth10": (140, list(range(10, 140, 10)), [0, 1] * 7, 0.4),
    "stairs10": (150, list(range(10, 150, 10)), list(range(1, 16)), 0.3),
}


def signal(name: str, rng: Generator, runs: int) -> tuple[np.ndarray, int]:
    """Noisy copies of a signal, and its number of changes."""
    n, changes, levels, sigma = SIGNALS[name]
    return np.repeat(levels, np.diff([0, *changes, n])) + sigma * rng.normal(size=(runs, n)), len(changes)


def is_right(reported: list[int], changes: list[int], margin: int) -> bool:
    return len(reported) == len(changes) and all(abs(a - b) <= margin for a, b in zip(reported, changes, strict=True))
