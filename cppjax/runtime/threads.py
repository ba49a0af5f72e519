"""Worker threads, for speed and for Ctrl-C.

Python cannot interrupt XLA. So compiling and launching happen in a thread pool while the caller only waits, and the
caller returns at once if it is interrupted. The abandoned work then ends by itself: between launches at its next
`stop_if_asked`, and within a long launch at its next heartbeat, which also moves the progress bar.
"""

import contextlib
import contextvars
import dataclasses
import itertools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from cppjax.numerics.loops import Heartbeat
from cppjax.numerics.scope import scope
from cppjax.runtime import placement, progress

Item = TypeVar("Item")
Result = TypeVar("Result")

LOOK_EVERY = 0.2  # seconds; on Windows a signal does not end a wait

WORKER_NAME = "cppjax-worker"
# These are nanoseconds of one core, as a plan estimates them.
LONG_LAUNCH = 4e9  # a program with a heartbeat cannot be stored on disk, so shorter launches have none
BETWEEN_BEATS = 1e8
_listeners: dict[int, Callable[[float], bool]] = {}
_launch_numbers = itertools.count()
_requests: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("requests", default=())


in_python = threading.Lock()
"""Held over many small NumPy calls. Two threads of those would only fight over Python's own lock."""


class Stopped(BaseException):
    """Ends work that nobody is waiting for any more."""


def stop_signal() -> Callable[[], bool]:
    """Return a function that tells any thread whether the work of this one is no longer wanted."""
    requests = _requests.get()
    return lambda: any(request.is_set() for request in requests)


def stop_if_asked() -> None:
    if stop_signal()():
        raise Stopped


@contextlib.contextmanager
def _started(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[list[futures.Future[Result]]]:
    """Submit the items to a pool. Workers get the caller's default device and progress bar."""
    request, device = threading.Event(), placement.chosen()

    def work(item: Item) -> Result:
        _requests.set((*_requests.get(), request))
        with jax.default_device(device), scope(False):
            return function(item)

    def submit(item: Item) -> futures.Future[Result]:
        try:
            return pool.submit(contextvars.copy_context().run, work, item)
        except RuntimeError:  # Python is exiting, or may have no more threads
            (outcome := futures.Future[Result]()).set_result(function(item))
            return outcome

    pool = futures.ThreadPoolExecutor(threads, WORKER_NAME)
    try:
        yield [submit(item) for item in items]
    finally:
        request.set()
        # Only an interrupt leaves workers behind.
        pool.shutdown(wait=isinstance(sys.exception(), Exception | None), cancel_futures=True)


def _awaited(outcome: futures.Future[Result]) -> Result:
    while not futures.wait([outcome], LOOK_EVERY).done:
        progress.refresh()
    return outcome.result()


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    report: Callable[[float], None] = lambda fraction: None,
) -> list[Result]:
    """Map a function over items in threads. `report` is called with the fraction that is done."""

    def gathered(results: Iterator[Result]) -> list[Result]:
        done = []
        for result in results:
            done.append(result)
            report(len(done) / len(items))
        return done

    if min(threads, len(items)) <= 1:
        return gathered(map(function, items))
    with _started(function, items, threads) as outcomes:
        return gathered(map(_awaited, outcomes))


def interruptibly(function: Callable[[], Result]) -> Result:
    """Make a call that stays long in XLA from a worker. Only the main thread gets signals, so others need none."""
    if threading.current_thread() is not threading.main_thread():
        stop_if_asked()
        return function()
    with _started(lambda _: function(), [None], 1) as (outcome,):
        return _awaited(outcome)


@contextlib.contextmanager
def alongside(compile_ahead: Callable[[], object]) -> Iterator[None]:
    """Compile, in another thread, what will be needed later. A failure there shows again when it is needed."""
    with _started(lambda _: compile_ahead(), [None], 1) as (outcome,):
        yield
        with contextlib.suppress(Exception):
            _awaited(outcome)


def left_behind() -> list[threading.Thread]:
    """Return the workers that are still running. Python waits for them before it exits."""
    return [thread for thread in threading.enumerate() if thread.name.startswith(WORKER_NAME)]


def _on_beat(launch: Array, share: Array) -> np.bool_:
    listener = _listeners.get(np.asarray(launch).item())
    return np.bool_(listener is not None and listener(np.asarray(share).item()))


def heartbeat_for(nanoseconds: float, values: float) -> Heartbeat | None:
    """Return a heartbeat for a launch whose loops take so many values in all, or None if the launch is brief."""
    if not values or nanoseconds < LONG_LAUNCH:
        return None
    every = np.clip(values * BETWEEN_BEATS / nanoseconds, 1, 2**30)
    return Heartbeat(_on_beat, np.int32(0), np.float32(values), np.int32(every))


@contextlib.contextmanager
def listening(heartbeat: Heartbeat) -> Iterator[Heartbeat]:
    """Yield the heartbeat for one launch, which moves this thread's progress bar and obeys its requests to stop."""
    launch, is_unwanted, report, done = next(_launch_numbers) % 2**31, stop_signal(), progress.within_step(), 0.0

    def listen(share: float) -> bool:
        nonlocal done
        report(done := min(done + share, 1))
        return not is_unwanted()

    _listeners[launch] = listen
    try:
        yield dataclasses.replace(heartbeat, launch=np.int32(launch))
    finally:
        del _listeners[launch]
    stop_if_asked()  # the results of a launch that ended early must not be used
