"""A progress bar on standard error, for work that lasts, on a terminal or in a notebook."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

DELAY = 1.5  # seconds of work before the bar appears
TICK = 0.25

INNER_SHARE = 0.75  # of what is left of a step goes to each bar within it, since their number is not known


class _Bar:
    """`done` is the fraction last reported, and `reached` adds what is known of the step after it."""

    def __init__(self, step: float, show: Callable[[float], None]) -> None:
        self.step, self.show, self.done, self.reached = step, show, 0.0, 0.0

    def report(self, fraction: float) -> None:
        self.done = self.reached = fraction
        self.show(fraction)

    def part(self, share: float) -> Callable[[float], None]:
        """A function like `report`, for some work that takes this share of what is left of the step."""
        start = self.reached
        size = share * max(min(self.done + self.step, 1) - start, 0)

        def report(fraction: float) -> None:
            self.reached = max(self.reached, start + size * fraction)
            self.show(self.reached)

        return report


_innermost: contextvars.ContextVar[_Bar | None] = contextvars.ContextVar("innermost", default=None)


def _draw(description: str, done: list[float], finished: threading.Event) -> None:
    """It has a thread of its own, so that the clock moves while XLA compiles."""
    started = time.monotonic()
    if finished.wait(DELAY):
        return
    from tqdm import tqdm

    with tqdm(desc=description, total=1, leave=False, bar_format="{l_bar}{bar:30}|{postfix}") as bar:
        while not finished.is_set():
            bar.n = min(done[0], 1)
            bar.set_postfix_str(f"{time.monotonic() - started:.0f} s" + " (compiling or starting)" * (not done[0]))
            finished.wait(TICK)


@contextlib.contextmanager
def _drawn(description: str) -> Iterator[Callable[[float], None]]:
    done, finished = [0.0], threading.Event()
    thread = threading.Thread(target=_draw, args=(description, done, finished), daemon=True)
    with contextlib.suppress(RuntimeError):  # Python is exiting
        thread.start()
    try:
        yield lambda fraction: done.__setitem__(0, fraction)
    finally:
        finished.set()
        if thread.is_alive():
            thread.join()


def within_step() -> Callable[[float], None]:
    """A function that takes the fraction done of the current bar's current step, from any thread."""
    bar = _innermost.get()
    return bar.part(1) if bar else lambda fraction: None


@contextlib.contextmanager
def progress_bar(description: str, step: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the fraction done, which grows by about `step` from one call to the next.

    Of bars within bars only the outermost shows, and the others move it between its steps.
    """
    outer = _innermost.get()
    watched = type(sys.stderr).__module__.startswith("ipykernel") or (sys.stderr is not None and sys.stderr.isatty())
    if not (outer or watched):
        yield lambda fraction: None
        return
    with contextlib.nullcontext(outer.part(INNER_SHARE)) if outer else _drawn(description) as show:
        token = _innermost.set(bar := _Bar(step, show))
        try:
            yield bar.report
        finally:
            _innermost.reset(token)
