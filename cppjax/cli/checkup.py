"""What `cppjax check` runs, and its report.

Each main method runs on a small batch on the chosen device, in float64 and in float32. Its answer is held against the
same call in float64 on the CPU, one series at a time, or against a closed form where the method samples. This module is
apart from the command because it imports JAX.
"""

import platform
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import cppjax
from cppjax.models.lazy import dist, numpyro
from cppjax.numerics.types import Values
from cppjax.runtime import placement

ROUNDING = {"float64": 1e-8, "float32": 2e-3}  # allowed in any one probability
LENGTHS = {"float64": 43, "float32": 71}  # each is padded, and differently on a CPU and on an accelerator
COMPARED = 3  # series, which are all that a CPU or a costly method is given
MANY = 257  # series, for an accelerator
MODEL, KNOWN_SIGMA = cppjax.models.Normal(), cppjax.models.NormalMean(scale=3)
COLUMNS = "{:<12}  {:<7}  {:<7}  {:>13}  {:>7}  {:>13}  {:>15}  {}"
HEADINGS = ("method", "input", "dtype", "largest error", "allowed", "first call, s", "values a second", "verdict")

Probabilities = Callable[[np.ndarray], Any]


class Method(NamedTuple):
    call: Probabilities
    error: float = 0.0  # allowed for sampling or quadrature
    truth: Probabilities | None = None  # a closed form to hold it against, in place of itself


def _segment(y: np.ndarray) -> None:
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 3)), 1), obs=y)


def _closed_form(x: np.ndarray) -> Values:
    return cppjax.exact(x, KNOWN_SIGMA, second_last=False).last


def _monitored(x: np.ndarray) -> np.ndarray:
    dtype = placement.float_type(x.dtype, placement.devices()[0])
    monitor = cppjax.Monitor(MODEL, streams=len(x), candidates=32, threshold=0.9, dtype=dtype.name)
    monitor.update(x)
    return monitor.changed


def _of_jax_input(x: np.ndarray) -> np.ndarray:
    dtype = placement.float_type(x.dtype, placement.devices()[0])
    with jax.enable_x64(dtype == np.float64):
        placed = jax.device_put(x.astype(dtype), placement.devices()[0])
        return np.asarray(cppjax.exact(placed, MODEL, second_last=False).last)


def _forecast(x: np.ndarray) -> Values:
    """The median, in the units of the noise."""
    return cppjax.predict(x, KNOWN_SIGMA).quantile(0.5)


METHODS = {
    # Whether the plain call takes the solution can turn on a rounding, so it is held to its promise.
    "jacobi": Method(lambda x: cppjax.jacobi(x, KNOWN_SIGMA).last, 0.01, _closed_form),
    "one sweep": Method(lambda x: cppjax.jacobi(x, MODEL, sweeps=1).last),
    "exact": Method(lambda x: cppjax.exact(x, MODEL, second_last=False).last),
    "JAX input": Method(_of_jax_input),
    "pruned": Method(lambda x: cppjax.pruned(x, MODEL, candidates=32, second_last=False).changed),
    "smooth": Method(lambda x: cppjax.smooth(x, MODEL).change),
    "predict": Method(_forecast, 1e-6),
    "detect": Method(
        lambda x: np.stack([finding.probability for finding in cppjax.detect(x, noise="independent", shape="level")])
    ),
    "Monitor": Method(_monitored),
    "unknowns": Method(lambda x: cppjax.exact(x[:COMPARED], cppjax.models.NormalMean(dist.HalfNormal(2))).last, 0.005),
    "from_numpyro": Method(
        lambda x: cppjax.exact(x[:COMPARED], cppjax.models.from_numpyro(_segment)).last, 0.02, _closed_form
    ),
    "mcmc": Method(lambda x: cppjax.mcmc(x[:COMPARED], KNOWN_SIGMA).last, 0.03, _closed_form),
}


class Trial(NamedTuple):
    method: str
    given: str  # the input's dtype
    dtype: str
    allowed: float
    error: float = np.nan
    first_call: float = np.nan
    rate: float = np.nan
    failure: str = ""

    @property
    def agrees(self) -> bool:
        return self.error <= self.allowed

    def __str__(self) -> str:
        figures = f"{self.error:.1e}", f"{self.allowed:.0e}", f"{self.first_call:.1f}", f"{self.rate:,.0f}"
        return COLUMNS.format(*self[:3], *figures, "ok" if self.agrees else self.failure or "DISAGREES")


def heading() -> str:
    device = placement.devices()[0]
    packages = ", ".join(f"{package.__name__} {package.__version__}" for package in (cppjax, jax, jaxlib, np))
    where = f"device {device.platform}:{device.id} ({device.device_kind}), one of {len(placement.devices())}"
    python = f"Python {platform.python_version()} on {platform.platform()}"
    return "\n".join([packages, python, where, "", COLUMNS.format(*HEADINGS)])


def _reference(method: Method, x: np.ndarray) -> np.ndarray:
    """In float64 on the CPU, one series at a time, so that on a CPU too it is not the same call."""
    with jax.default_device(placement.host()):
        return np.concatenate([(method.truth or method.call)(row[None]) for row in x])


def _try(name: str, given: str) -> Trial:
    method, device, n = METHODS[name], placement.devices()[0], LENGTHS[given]
    count, dtype = COMPARED if device.platform == "cpu" else MANY, placement.float_type(given, device).name
    x = cppjax.datasets.steps([0, 3, 1], [n // 3, n // 3, n - n // 3 * 2], batch=(count,)).astype(np.float32)
    trial, clock = Trial(name, given, dtype, max(ROUNDING[dtype], method.error)), []
    try:
        expected = _reference(method, x[:COMPARED].astype(float))
        # With the device chosen, no job stays on the host for being small.
        with jax.default_device(placement.chosen() or device.platform):
            for _ in range(2):
                start, answer = time.perf_counter(), method.call(x.astype(given))
                clock.append(time.perf_counter() - start)
    except Exception as error:
        return trial._replace(failure=f"{type(error).__name__}: {error}"[:300])
    error_size = float(abs(answer[:COMPARED] - expected).max())
    return trial._replace(error=error_size, first_call=clock[0], rate=len(answer) * n / clock[1])


def trials(names: Iterable[str]) -> Iterator[Trial]:
    """float64 is given to a TPU too, since that is what users' arrays hold."""
    return (_try(name, given) for name in names for given in LENGTHS)


def verdict(done: list[Trial]) -> str:
    if bad := sum(not trial.agrees for trial in done):
        return f"{bad} of {len(done)} disagree with float64 on the CPU. Please report this output."
    return "All agree with float64 on the CPU. Rates are of a small job, so they understate a large one's."
