"""What `cppjax check` runs, and its report."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import cppjax
from cppjax.engine import placement
from cppjax.engine.progress import progress_bar
from cppjax.tables import text

TOLERANCE = {"float64": 1e-8, "float32": 2e-3}  # on any one probability
MODEL = cppjax.models.Normal()
METHODS: dict[str, Callable[[np.ndarray], Any]] = {
    "jacobi": lambda x: cppjax.jacobi(x, MODEL).last,
    "exact": lambda x: cppjax.exact(x, MODEL, second_last=False).last,
    "pruned": lambda x: cppjax.pruned(x, MODEL, candidates=32, second_last=False).changed,
    "smooth": lambda x: cppjax.smooth(x, MODEL).change,
    "detect": lambda x: np.stack(
        [finding.probability for finding in cppjax.detect(x, noise="independent", shape="level")]
    ),
}


class Outcome(NamedTuple):
    method: str
    given: str  # the input's dtype
    dtype: str
    error: float
    first_call: float = np.nan
    rate: float = np.nan
    failure: str = ""

    @property
    def agrees(self) -> bool:
        return self.error <= TOLERANCE[self.dtype]


def versions() -> str:
    device = placement.devices()[0]
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("cppjax", "jax", "jaxlib", "numpy"))
    where = f"device {device.platform}:{device.id} ({device.device_kind}), one of {len(placement.devices())}"
    return f"{packages}\nPython {platform.python_version()} on {platform.platform()}\n{where}\n"


def _reference(name: str, x: np.ndarray) -> np.ndarray:
    """In float64 on the CPU, one series at a time, so that on a CPU too it is not the same call."""
    with jax.default_device(jax.devices("cpu")[0]):
        return np.concatenate([METHODS[name](row[None]) for row in x])


def _try(name: str, x: np.ndarray, expected: np.ndarray) -> Outcome:
    dtype = placement.float_type(x.dtype, placement.devices()[0]).name
    try:
        clock = [time.perf_counter()]
        for _ in range(2):
            answer = METHODS[name](x)
            clock.append(time.perf_counter())
    except Exception as error:
        return Outcome(name, x.dtype.name, dtype, np.nan, failure=f"{type(error).__name__}: {error}"[:300])
    error_size = float(abs(answer[: len(expected)] - expected).max())
    return Outcome(name, x.dtype.name, dtype, error_size, clock[1] - clock[0], x.size / (clock[2] - clock[1]))


def run() -> list[Outcome]:
    """float64 is given to a TPU too, since that is what users' arrays hold."""
    platform_name, outcomes = placement.devices()[0].platform, []
    count = 4 if platform_name == "cpu" else 256
    x = cppjax.datasets.steps([0, 3, 1], [20, 24, 20], batch=(count,)).astype(np.float32).astype(float)
    # With the device chosen, no job stays on the host for being small.
    with jax.default_device(placement.chosen() or platform_name), progress_bar("Checking", 1 / len(METHODS)) as report:
        for done, name in enumerate(METHODS, 1):
            expected = _reference(name, x[:4])
            outcomes += [_try(name, x.astype(dtype), expected) for dtype in TOLERANCE]
            report(done / len(METHODS))
    return outcomes


def report(outcomes: list[Outcome]) -> str:
    headings = ("method", "input", "dtype", "largest error", "allowed", "first call, s", "values a second", "verdict")
    rows = [
        (
            *outcome[:3],
            f"{outcome.error:.1e}",
            f"{TOLERANCE[outcome.dtype]:.0e}",
            f"{outcome.first_call:.1f}",
            f"{outcome.rate:,.0f}",
            "ok" if outcome.agrees else outcome.failure or "DISAGREES",
        )
        for outcome in outcomes
    ]
    bad = sum(not outcome.agrees for outcome in outcomes)
    verdict = (
        f"{bad} of {len(outcomes)} disagree with float64 on the CPU. Please report this output."
        if bad
        else "All agree with float64 on the CPU."
    )
    return f"{text.table(headings, rows)}\n\n{verdict} Rates are of a small job, so they understate a large one's."
