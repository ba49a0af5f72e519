"""Loops that call the host now and then, while a program is traced with a pulse. Otherwise they are plain loops."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Carry = TypeVar("Carry")
Row = TypeVar("Row")
Turn = TypeVar("Turn")


class Host(Protocol):
    def expect(self, beats: float) -> None: ...

    def beat(self) -> np.ndarray: ...


class Pace(NamedTuple):
    """The code that is being traced runs `repeats` times, and should call the host `beats` times in each."""

    host: Host
    beats: float
    repeats: float = 1.0


_pace: contextvars.ContextVar[Pace | None] = contextvars.ContextVar("pace", default=None)


@contextlib.contextmanager
def at_pace(pace: Pace | None) -> Iterator[None]:
    token = _pace.set(pace)
    try:
        yield
    finally:
        _pace.reset(token)


def repeated(times: float) -> contextlib.AbstractContextManager[None]:
    """Around an outer loop of about so many turns, whose inner loops do the beating."""
    pace = _pace.get()
    return at_pace(pace and Pace(pace.host, max(pace.beats / times, 1), pace.repeats * times))


def paced(body: Callable[[Array, Carry], Turn], stop: int, start: int = 0) -> Callable[[Array, Carry], Turn]:
    """body(t, carry), for a t that goes from `start` to about `stop`. It must use t, which waits for the host."""
    if (pace := _pace.get()) is None or stop <= start:
        return body
    every, host = max(int(stop / pace.beats), 1), pace.host
    host.expect(pace.repeats * (stop - start) / every)
    inner = Pace(host, pace.beats / stop, pace.repeats * (stop - start)) if pace.beats > 2 * stop else None

    def beating(t: Array, carry: Carry) -> Turn:
        zero = jnp.zeros((), np.int32)
        kind = jax.ShapeDtypeStruct((), np.int32)
        t += lax.cond(
            t % every == 0, lambda: jax.pure_callback(host.beat, kind, vmap_method="expand_dims"), lambda: zero
        )
        with at_pace(inner):
            return body(t, carry)

    return beating


def scan(
    step: Callable[[Carry, Row], tuple[Carry, Turn]], carry: Carry, rows: Row, reverse: bool = False
) -> tuple[Carry, Turn]:
    """`lax.scan`, paced."""
    if _pace.get() is None:
        return lax.scan(step, carry, rows, reverse=reverse)
    rows, count = jax.tree.map(jnp.asarray, rows), len(jax.tree.leaves(rows)[0])

    def at_index(t: Array, carry: Carry) -> tuple[Carry, Turn]:
        return step(carry, jax.tree.map(lambda leaf: leaf[t], rows))

    by_index = paced(at_index, count)
    return lax.scan(lambda carry, t: by_index(t, carry), carry, jnp.arange(count, dtype=np.int32), reverse=reverse)
