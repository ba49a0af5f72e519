"""Check and time cppjax on a GPU, beside the host's cores and any peers that are installed.

It needs no network, and cppjax need not be installed. Each check and each race has a process of its own, which is ended
if it outlasts its share of the time. Rows are printed as they come, so a run that is cut short still gives figures.
The exit code is 1 if an answer disagrees or a process fails.
"""

import argparse
import functools
import importlib.util
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import cppjax
from benchmarks import peers
from benchmarks.workloads import counts, levels, long_tailed
from cppjax import models
from cppjax.cli import checkup
from cppjax.runtime import resources

SECONDS = 450  # for everything, which leaves room for starting and stopping within 8 minutes
FOR_CHECKS = 0.35  # the most of that which the checks may take
SLACK = 2.0  # a race may take so many times its share of the time that is left, since most take less
REPEATS, REPEATED_FOR = 5, 3.0  # calls after the first, and the seconds after which no more are started
HOST_SERIES = 1024  # a larger batch is timed on so many on the host, and scaled up
COLUMNS = "{:<28}  {:<22}  {:>13}  {:>9}  {:>15}  {}"


class Race(NamedTuple):
    call: Callable[[Any], Any]  # it gives an array of probabilities
    size: tuple[int, int]
    target: str = "never slower than the host"
    allowed: float = 2e-3  # between the card's probabilities and the host's
    data: Callable[[int, int], np.ndarray] = levels
    takes_jax: bool = False
    has_peers: bool = False
    share: float = 1.0  # of the time


def _exact(x: Any, model: Any = None) -> Any:
    return cppjax.exact(x, model).last


def _jacobi(x: Any) -> Any:
    return cppjax.jacobi(x).last


def _smooth(x: Any) -> Any:
    return cppjax.smooth(x).change


def _integrated(x: np.ndarray) -> np.ndarray:
    return _exact(x, models.from_numpyro(long_tailed))


def _sampled(x: np.ndarray) -> np.ndarray:
    return cppjax.mcmc(x).last


def _monitored(x: np.ndarray) -> np.ndarray:
    monitor = cppjax.Monitor(models.Normal(), streams=len(x), threshold=0.9, dtype="float32")
    monitor.update(x)
    return monitor.changed


def _of_counts(family: str) -> Race:
    call = functools.partial(_exact, model=family)
    return Race(call, (8192, 1024), "1e8 a second", data=counts, takes_jax=True, share=0.7)


RACES = {
    # Each side is within 0.01 of the solution.
    "jacobi": Race(_jacobi, (8192, 256), "2e7 a second, and 10 times the host", 0.02, takes_jax=True),
    "exact": Race(_exact, (8192, 1024), "1e8 a second", takes_jax=True, has_peers=True, share=1.5),
    "exact, Poisson": _of_counts("poisson"),
    "exact, exponential": _of_counts("exponential"),
    "exact, negative binomial": _of_counts("negative-binomial"),
    "smooth": Race(_smooth, (8192, 512), "4e7 a second", takes_jax=True),
    # These are about as small as a job on the card gets.
    "small exact": Race(_exact, (32, 512), share=0.5),
    "small jacobi": Race(_jacobi, (2, 256), allowed=0.02, share=0.5),
    "small Monitor": Race(_monitored, (512, 100), share=0.5),
    "from_numpyro": Race(_integrated, (256, 200), "10 times the host", 0.05, share=2.0),
    "mcmc": Race(_sampled, (256, 50), "10 times the host", 0.08, share=2.0),
}


def _timed(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """The first call's seconds, the best of the later ones, and the answer. A long call is made only once."""
    seconds: list[float] = []
    while len(seconds) <= REPEATS and sum(seconds[1:]) < REPEATED_FOR and sum(seconds[:1]) < 10 * REPEATED_FOR:
        start, answer = time.perf_counter(), jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return seconds[0], min(seconds), answer


def _peers(x: np.ndarray, on_card: bool) -> Iterator[tuple[str, np.ndarray, Callable[[np.ndarray], Any] | None]]:
    """Each peer's name, the series that it is timed on, and its call; or None if it cannot run here."""
    device = "cuda" if on_card else "cpu"
    has_bocpd = all(map(importlib.util.find_spec, ("bayesian_changepoint_detection", "torch")))
    yield "bayesian-changepoint", x[:1], (lambda x: peers.bayesian_changepoint_map(x[0], device)) if has_bocpd else None
    has_pelt = on_card and all(map(importlib.util.find_spec, ("curuptures", "cupy")))
    yield "curuptures, jump=1", x[:HOST_SERIES], peers.curuptures_pelt if has_pelt else None


def run_race(name: str, is_small: bool) -> None:
    race, card = RACES[name], jax.devices()[0]
    x = race.data(*((min(race.size[0], 4), 24) if is_small else race.size))
    title = "{}, {:,} x {:,}".format(name, *x.shape)

    def row(side: str, values: Any, call: Callable[[Any], Any], ours: float | None = None) -> tuple[float, Any]:
        first, best, answer = _timed(lambda: call(values))
        rate = values.size / best
        remark = f"the card is {ours / rate:.3g} times as fast" if ours else f"target: {race.target}"
        remark += "; timed once, with compiling" * (best == first)
        print(COLUMNS.format(title, side, f"{first:.1f}", f"{x.size / rate:.3f}", f"{rate:.3g}", remark), flush=True)
        return rate, np.asarray(answer) if call is race.call else None

    ours, answer = row("NumPy to NumPy", x, race.call)
    if race.takes_jax:
        np.testing.assert_allclose(
            row("device to device", jax.device_put(x, card), race.call)[1], answer, 0, race.allowed
        )
    with jax.default_device(jax.devices("cpu")[0]):
        expected = row(f"{resources.cores()} cores of the host", x[:HOST_SERIES], race.call, ours)[1]
    np.testing.assert_allclose(answer[:HOST_SERIES], expected, 0, race.allowed)
    for peer, some, call in _peers(x, card.platform == "gpu") if race.has_peers else ():
        if call:
            row(peer, some, call, ours)
        else:
            print(COLUMNS.format(title, peer, "", "", "", "skipped: it is not installed, or needs a card"), flush=True)


def run_check(name: str) -> None:
    agrees = True
    for outcome in checkup.trials([name]):
        print(outcome, flush=True)
        agrees &= outcome.agrees
    sys.exit(not agrees)


def introduce(needs_card: bool) -> None:
    if needs_card and jax.default_backend() == "cpu":
        sys.exit('JAX sees no GPU. Install the "cuda" or "cuda13" extra, or rehearse on the CPU with ARGS=--small.')
    print(checkup.heading(), flush=True)


def has_failed(title: str, seconds: float, function: Callable[..., None], *arguments: object) -> bool:
    """Run the function in a new process, so that this one never takes the card. Running out of time is no failure."""
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    if seconds > 0:
        process.start()
        process.join(seconds)
        if not process.is_alive():
            return process.exitcode != 0
        process.kill()
        process.join()
    print(f"{title}: NOT FINISHED in the time. Run it with --only.", flush=True)
    return False


def run(checks: list[str], races: list[str], is_small: bool, seconds: float) -> bool:
    """Whether anything failed."""
    end = time.monotonic() + seconds
    checks_end = end - seconds * (1 - FOR_CHECKS) * bool(races)
    if has_failed("Starting JAX", seconds, introduce, not is_small):
        return True
    # The checks are mostly compiling, so they go side by side. The races have the machine to themselves.
    with ThreadPoolExecutor(resources.cores()) as pool:
        failures = list(pool.map(lambda name: has_failed(name, checks_end - time.monotonic(), run_check, name), checks))
    print(
        "\n" + COLUMNS.format("work, in float32", "side", "first call, s", "seconds", "values a second", ""), flush=True
    )
    for place, name in enumerate(races):
        share = min(SLACK * RACES[name].share / sum(RACES[later].share for later in races[place:]), 1)
        failures.append(has_failed(name, share * (end - time.monotonic()), run_race, name, is_small))
    return any(failures)


def main() -> int:
    parser, names = argparse.ArgumentParser(description=__doc__), list({**checkup.METHODS, **RACES})
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--small", action="store_true", help="a rehearsal, at a small size and on any device")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time for everything")
    arguments = parser.parse_args()
    checks, races = ([name for name in group if name in arguments.only] for group in (checkup.METHODS, RACES))
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes and the peers share the card
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("CPPJAX_CACHE_DIR", folder)
        is_bad = run(checks, races, arguments.small, arguments.seconds)
    print("\nSomething FAILED or disagreed; see above." if is_bad else "\nAll that finished agrees.")
    return int(is_bad)


if __name__ == "__main__":
    sys.exit(main())
