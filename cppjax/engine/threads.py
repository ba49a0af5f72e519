"""Work on other threads, for speed, and so that the caller's own thread is free to hear Ctrl-C.

Python cannot interrupt XLA. So the caller only waits, and leaves at once if it is interrupted. The work that it leaves
behind ends at its next `stop_if_asked`.
"""

import atexit
import collections
import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import TypeVar

import jax

from cppjax.engine import placement
from cppjax.numerics.scope import scope

Item = TypeVar("Item")
Result = TypeVar("Result")

LOOK_EVERY = 0.2  # seconds; on Windows a signal does not end a wait

_requests: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("requests", default=())


in_python = threading.Lock()
"""Held over many small NumPy calls. Two threads of those would only fight over Python's own lock."""


class Stopped(BaseException):
    """Ends work that nobody is waiting for any more."""


class _Worker(threading.Thread):
    """A thread of ours."""


def stop_signal() -> Callable[[], bool]:
    """A function that tells any thread whether the work of this one is no longer wanted."""
    requests = _requests.get()
    return lambda: any(request.is_set() for request in requests)


def stop_if_asked() -> None:
    if stop_signal()():
        raise Stopped


@contextlib.contextmanager
def _started(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[list[futures.Future[Result]]]:
    """Workers get the caller's default device and progress bar. Only an interrupt leaves them behind."""
    outcomes: list[futures.Future[Result]] = [futures.Future() for _ in items]
    waiting, request, device = (
        collections.deque(zip(items, outcomes, strict=True)),
        threading.Event(),
        placement.chosen(),
    )

    def work() -> None:
        _requests.set((*_requests.get(), request))
        with contextlib.suppress(IndexError):  # no item is left
            while not request.is_set():
                item, outcome = waiting.popleft()
                try:
                    with jax.default_device(device), scope(False):
                        outcome.set_result(function(item))
                except BaseException as error:
                    outcome.set_exception(error)

    count = min(threads, len(items))
    workers = [_Worker(target=contextvars.copy_context().run, args=(work,), daemon=True) for _ in range(count)]
    try:
        for worker in workers:
            try:
                worker.start()
            except RuntimeError:  # Python is exiting, or may have no more threads
                worker.run()
        yield outcomes
    except BaseException as error:
        if not isinstance(error, Exception):
            workers = []
        raise
    finally:
        request.set()
        for worker in workers:
            while worker.is_alive():
                worker.join(LOOK_EVERY)


def _awaited(outcome: futures.Future[Result]) -> Result:
    while not futures.wait([outcome], LOOK_EVERY).done:
        pass
    return outcome.result()


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    report: Callable[[float], None] = lambda fraction: None,
) -> list[Result]:
    """`map`. `report` hears the fraction that is done."""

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
    """For a call that stays long in XLA. Only the main thread gets signals, so any other makes it itself."""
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
    return [thread for thread in threading.enumerate() if isinstance(thread, _Worker)]


@atexit.register
def _outlast_workers() -> None:
    """An exit would unload XLA under them, and one that then asked for Python's lock would abort the process."""
    for worker in left_behind():
        worker.join()
