"""A progress bar on standard error, for work that lasts, on a terminal or in a notebook.

Any function may open a `progress_bar`. Only the outermost is drawn, by tqdm, and those inside it move it between its
steps. So a caller needs to know nothing of how its callees divide their work.
"""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator

DELAY = 1.5  # seconds of work before the bar appears
TICK = 0.25

INNER_SHARE = 0.75  # of what is left of a step goes to each bar within it, since their number is not known


class _Bar:
    """One level of progress.

    `done` is the fraction last reported, and `reached` adds what is known of the next step.
    """

    def __init__(self, step: float, show: Callable[[float], None]) -> None:
        self.step, self.show, self.done, self.reached = step, show, 0.0, 0.0

    def report(self, fraction: float) -> None:
        self.done = self.reached = fraction
        self.show(fraction)

    def part(self, share: float) -> Callable[[float], None]:
        """Return a function like `report`, for some work that takes this share of what is left of the step."""
        start = self.reached
        size = share * max(min(self.done + self.step, 1) - start, 0)

        def report(fraction: float) -> None:
            self.reached = max(self.reached, start + size * fraction)
            self.show(self.reached)

        return report


_innermost: contextvars.ContextVar[_Bar | None] = contextvars.ContextVar("innermost", default=None)


@contextlib.contextmanager
def _drawn(description: str) -> Iterator[Callable[[float], None]]:
    from tqdm import tqdm

    style = {"leave": False, "bar_format": "{l_bar}{bar:30}| {elapsed}{postfix}"}
    with tqdm(desc=description, total=1, delay=DELAY, mininterval=TICK, miniters=0, **style) as bar:

        def show(fraction: float) -> None:
            bar.n, bar.postfix = min(fraction, 1), "" if fraction else "compiling or starting"
            bar.update(0)

        yield show


def refresh() -> None:
    """Redraw the bar, so that its clock moves while XLA compiles."""
    if bar := _innermost.get():
        bar.show(bar.reached)


def within_step() -> Callable[[float], None]:
    """Return a function that takes the fraction done of the current bar's current step, from any thread."""
    bar = _innermost.get()
    return bar.part(1) if bar else lambda fraction: None


@contextlib.contextmanager
def progress_bar(description: str, step: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done, which grows by about `step` from one call to the next."""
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
