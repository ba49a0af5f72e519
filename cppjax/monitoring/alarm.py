"""The rule by which a monitor raises an alarm, and its compiled loop.

After each value it takes the posterior odds that the last change is recent, and later than the last alarm. An alarm is
raised when those pass the stream's threshold, so each change is reported once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import Prepared
from cppjax.models.base import Model
from cppjax.models.series import is_sound
from cppjax.monitoring.state import Packed
from cppjax.numerics.linalg import materialised
from cppjax.numerics.loops import at
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State


class Alarm(NamedTuple):
    """One change, reported once.

    Attributes:
        stream: The position of the stream that it is in; 0 if there is only one.
        index: The value that raised the alarm, counted from 0.
        location: The likeliest first value after the change.
        probability: That of a recent change since the last alarm.
        direction: "up" or "down", the sign of `size`.
        size: How much `kind` changed, in the stream's units: the values since `location` against up to `recent` values
            before it. A slope is for one step, a spread is a standard deviation, and a season is from trough to peak.
            Of several channels, it is of the one that moved most. It is NaN if either side has only missing values.
        kind: What changed: "level", "spread", "slope" or "season". It is judged from few values, so it may be wrong.
        name: The stream's name, if a history or a table gave it one. That of several channels joins theirs with "+".
    """

    stream: int
    index: int  # type: ignore[assignment]
    location: int
    probability: float
    direction: str
    size: float
    kind: str
    name: str | None = None


class Raised(NamedTuple):
    """An alarm before it is described."""

    stream: int
    index: int  # type: ignore[assignment]
    location: int
    probability: float

    def of(self, kind: str, size: float) -> Alarm:
        return Alarm(*self, "down" if size < 0 else "up", float(size), kind)


def odds_of_new_change(state: State, quiet_until: Array, recent: int) -> tuple[Array, Array]:
    """Mark the starts that are recent and not yet reported, and give the log odds that the last change is one."""
    is_unreported = state.start >= jnp.maximum(quiet_until, state.seen - recent)[..., None]
    mass = materialised(jnp.exp(state.log_weight))
    return is_unreported, jnp.log(jnp.where(is_unreported, mass, 0).sum(-1) / jnp.where(is_unreported, 0, mass).sum(-1))


def step_all(model: Model, hazard: Prepared, state: State, rows: Array) -> tuple[State, Array]:
    """Advance a batch of streams, which have all seen the same number of values."""
    full = filtering.is_full(jax.tree.map(lambda leaf: leaf[0], state))
    state = filtering.merged_if(full, jax.vmap(filtering.merge, (0, None)), state)
    return jax.vmap(lambda model, hazard, state, row: filtering.stepper(model, hazard, rows.dtype)(state, row, True))(
        model, hazard, state, rows
    )


def advance(settings: Packed, carry: Packed, block: Array, *, recent: int) -> tuple[Packed, Array]:
    """Take times from a block, `(time, stream, ...)`. Its last time is not data, but says how many to take.

    Returns for each time and stream how far back the change lies, 0 for no alarm, -1 if the arithmetic failed;
    and its log odds. One compiled loop serves every count, so no split into blocks can change a bit of the answer.
    A block of one time takes no loop, whose unknown length would make an accelerator wait for the host.
    """
    (model, hazard, threshold), count = settings.unpacked(), block.ravel()[-1].astype(jnp.int32)

    def body(k: Array, loop: Any) -> Any:
        (state, quiet_until), records = loop
        state, score = step_all(model, hazard, state, at(block, k))
        is_unreported, log_odds = odds_of_new_change(state, quiet_until, recent)
        likeliest = jnp.argmax(jnp.where(is_unreported, state.log_weight, -jnp.inf), -1, keepdims=True)
        raised = log_odds > threshold
        location = jnp.take_along_axis(state.start, likeliest, -1)[:, 0]
        is_finite = ~jnp.isinf(at(block, k).reshape(len(raised), -1)).any(1)
        # A location is given by its age, which float32 holds exactly.
        age = jnp.where(is_sound(score), jnp.where(raised, state.seen - location, 0), -1)
        record = jnp.stack([jnp.where(is_finite, age, -1).astype(block.dtype), log_odds])
        return (state, jnp.where(raised, state.seen, quiet_until)), lax.dynamic_update_index_in_dim(
            records, record, k, 1
        )

    records = jnp.zeros((2, len(block) - 1, block.shape[1]), block.dtype)
    start = carry.unpacked(), records
    after, records = body(jnp.int32(0), start) if len(block) == 2 else lax.fori_loop(jnp.int32(0), count, body, start)
    return Packed.of(after, block.dtype), records
