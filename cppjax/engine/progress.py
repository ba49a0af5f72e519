"""A progress bar on standard error, for work that lasts, on a terminal or in a notebook."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

DELAY = 1.5  # seconds of work before the bar appears
TICK = 0.25

_showing = contextvars.ContextVar("showing", default=False)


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
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the fraction done. Of bars within bars, only the outermost shows."""
    watched = type(sys.stderr).__module__.startswith("ipykernel") or (sys.stderr is not None and sys.stderr.isatty())
    if _showing.get() or not watched:
        yield lambda fraction: None
        return
    done, finished, token = [0.0], threading.Event(), _showing.set(True)
    thread = threading.Thread(target=_draw, args=(description, done, finished), daemon=True)
    thread.start()
    try:
        yield lambda fraction: done.__setitem__(0, fraction)
    finally:
        finished.set()
        thread.join()
        _showing.reset(token)
