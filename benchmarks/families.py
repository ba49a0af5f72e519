"""What it costs to leave the normal family: other closed forms, a user's own likelihood, and seasons."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import cppjax
from benchmarks import peers, workloads
from benchmarks.measure import peak_megabytes, race
from benchmarks.races import MODEL, data
from cppjax import hazards, models

SAMPLE = 2  # series on which the peer is timed


class Family(NamedTuple):
    model: models.Model
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]  # from rates of about 8
    peer: tuple[Any, ...] = ()  # the name and the arguments of fast-bocpd's model
    hazard: Any = peers.HAZARD


def _normal(rng: np.random.Generator, rates: np.ndarray) -> np.ndarray:
    return rng.normal(rates / 4)


FAMILIES = {
    "normal, min_length(10)": Family(MODEL, _normal, hazard=hazards.min_length(10)),
    "normal-variance": Family(models.NormalVariance(), _normal),
    "log-normal": Family(models.LogNormal(), lambda rng, rates: rng.lognormal(rates / 4)),
    "poisson": Family(models.Poisson(), lambda rng, rates: rng.poisson(rates), ("PoissonGamma", 1, 1)),
    "exponential": Family(models.Exponential(), lambda rng, rates: rng.exponential(rates), ("GammaGamma", 1, 1)),
    "negative-binomial": Family(
        models.NegativeBinomial(dispersion=8), lambda rng, rates: rng.negative_binomial(8, 8 / (8 + rates))
    ),
    "bernoulli": Family(
        models.Bernoulli(), lambda rng, rates: rng.binomial(1, 8 / (8 + rates)), ("BernoulliBeta", 1, 1)
    ),
    "binomial": Family(
        models.Binomial(trials=20), lambda rng, rates: rng.binomial(20, 8 / (8 + rates)), ("BinomialBeta", 1, 1, 20)
    ),
    "categorical": Family(models.Categorical(np.ones(5)), lambda rng, rates: rng.binomial(4, 8 / (8 + rates))),
    "trend": Family(models.Trend(), _normal),
    "autoregressive": Family(models.AutoRegressive(), _normal),
}
CALLS = {"exact": (256, 1000), "smooth": (64, 1000), "jacobi": (256, 200)}


def _drawn(name: str, count: int, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return FAMILIES[name].draw(rng, workloads.rates(count, n, rng)).astype(float)


def closed_forms(repeats: int) -> list[dict[str, Any]]:
    """Each family's time over the normal one's, in turn with it, and `exact` beside fast-bocpd where that has it."""
    rows = []
    for name, family in FAMILIES.items():
        row: dict[str, Any] = {"family": name}
        for call, size in CALLS.items():
            x, function = _drawn(name, *size), getattr(cppjax, call)
            contenders = {
                "normal": functools.partial(function, data(*size), MODEL),
                "ours": functools.partial(function, x, family.model, family.hazard),
            }
            if call == "exact" and family.peer:
                contenders["peer"] = lambda x=x, peer=family.peer: [
                    peers.fast_bocpd_last(series, len(series), peer) for series in x[:SAMPLE]
                ]
            timings, answers = race(contenders, repeats)
            row[call] = timings["ours"].seconds / timings["normal"].seconds
            if "peer" in timings:
                np.testing.assert_allclose(answers["ours"].last[0, ::-1], answers["peer"][0][: size[1]], atol=1e-6)
                speed_up = timings["peer"].seconds * size[0] / SAMPLE / timings["ours"].seconds
        rows.append(row | {"exact, speed-up over fast-bocpd": speed_up if family.peer else np.nan})
    return rows


def _long_tailed(count: int) -> Any:
    return cppjax.exact(data(count, 200), models.from_numpyro(workloads.long_tailed))


def _beside(work: str, call: Callable[[], Any], other: str, its_call: Callable[[], Any]) -> list[dict[str, Any]]:
    ours, theirs = race({work: call, other: its_call}, 3)[0].values()
    row = {"work": work, "seconds": ours.seconds, "cores": ours.cores, "compiling, s": ours.compiling}
    return [row | {"beside": other, "times as long": ours.seconds / theirs.seconds}]


def own_likelihood() -> list[dict[str, Any]]:
    work, normal = "exact, 16 x 200, a Student-t by from_numpyro", data(256, 1000)
    return _beside(work, lambda: _long_tailed(16), "exact, 256 x 1,000, normal", lambda: cppjax.exact(normal, MODEL))


def seasons() -> list[dict[str, Any]]:
    x, work = workloads.weekly(64), "detect, 64 x 730, a weekly season"
    return _beside(work, lambda: cppjax.detect(x), "one smooth", lambda: cppjax.smooth(x))


def joined_lines() -> list[dict[str, Any]]:
    rng, work = np.random.default_rng(0), 'smooth, 256 x 1,000, "joined-trend"'
    segments = (np.arange(1000) >= rng.integers(1000, size=(5, 256, 1))).sum(0)
    x = np.take_along_axis(rng.normal(0, 0.1, (256, 6)), segments, 1).cumsum(1) + rng.normal(size=(256, 1000))
    return _beside(work, lambda: cppjax.smooth(x, "joined-trend"), '"trend"', lambda: cppjax.smooth(x, "trend"))


def with_seven_unknowns() -> list[dict[str, Any]]:
    rows, model = workloads.reported_cases()
    timings, answers = race({"smooth": lambda: cppjax.smooth(rows, model)}, 1)
    (timing, smoothed), truth = (*timings.values(), *answers.values()), cppjax.mcmc(rows, model)
    row = {
        "CPU seconds": timing.seconds * timing.cores,
        "compiling, s": timing.compiling,
        "its error": float(smoothed.error),
    }
    gaps = {
        "largest gap in P(i) from MCMC": abs(smoothed.change - truth.change).max(),
        "MCMC's largest standard error": truth.mcse.change.max(),
    }
    return [row | {name: float(gap) for name, gap in gaps.items()}]


TENFOLD = {
    "exact, 2,560 x 1,000, Poisson": lambda: cppjax.exact(_drawn("poisson", 2560, 1000), "poisson"),
    "exact, 2,560 x 1,000, negative binomial": lambda: cppjax.exact(
        _drawn("negative-binomial", 2560, 1000), "negative-binomial"
    ),
    "exact, 160 x 200, a Student-t by from_numpyro": lambda: _long_tailed(160),
    "detect, 640 x 730, a weekly season": lambda: cppjax.detect(workloads.weekly(640)),
}


def tenfold(work: str) -> list[dict[str, Any]]:
    """One call, compilation included."""
    start = time.perf_counter()
    TENFOLD[work]()
    return [{"work": work, "seconds": time.perf_counter() - start, "peak MB": peak_megabytes()}]
