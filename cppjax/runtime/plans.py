"""What each recursion costs in time and memory, and the longest series that it takes.

Each function returns the `Plan` of one kernel for one batch. The figures are counts of array elements, and need only be
right to within a small factor: they size chunks, refuse work that cannot fit, and tell long launches from brief ones.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from cppjax.errors import InputError
from cppjax.models import Model
from cppjax.models.joined import is_joined
from cppjax.models.lazy import tracing
from cppjax.models.numerical import is_numerical, opened
from cppjax.numerics.scope import scope
from cppjax.recursions import backward, links, tiles
from cppjax.recursions import filter as filtering
from cppjax.recursions.exact import SHORT
from cppjax.recursions.joined.filter import BLOCK
from cppjax.runtime import resources
from cppjax.runtime.arguments import whole_number
from cppjax.runtime.batch import Batch
from cppjax.runtime.layout import Plan, padded_length

MAX_EXACT_LENGTH = 100_000
PANEL_PASSES = 4  # over a panel's series, at the least
MAX_LENGTH = 2**31 - 2**27  # indices are int32, with room for padding


def slots_needed(batch: Batch, candidates: int | None) -> int | None:
    """Return the number of slots of a pruned pass, or None where the pass is exact."""
    if candidates is not None and is_joined(batch.series.model):  # its slots come in blocks
        candidates = 2 * BLOCK * math.ceil(whole_number("candidates", candidates, 8) / (2 * BLOCK))
    if candidates is not None and batch.n > filtering.slots_for(whole_number("candidates", candidates, 8)):
        if batch.n > MAX_LENGTH:
            raise InputError(f"A series may have at most {MAX_LENGTH:,} values, not {batch.n:,}. Split it.")
        return filtering.slots_for(candidates)
    if batch.n > MAX_EXACT_LENGTH:
        raise InputError(
            f"The exact recursion takes at most {MAX_EXACT_LENGTH:,} values, since its time grows with their "
            f"square; this has {batch.n:,}. Use cppjax.pruned, or pass candidates=256."
        )
    return None


@functools.lru_cache(maxsize=16)
def _stats_size(structure: jax.tree_util.PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    with tracing:
        stats = jax.eval_shape(lambda model: opened(model, jnp.int32(1)), jax.tree.unflatten(structure, leaves))
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(stats))


def stats_size(model: Model) -> int:
    """Count the numbers in one segment's statistics, for a flat batch of models."""
    leaves, structure = jax.tree.flatten(model)
    return _stats_size(structure, tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves))


def forward(name: str, batch: Batch, slots: int | None, *, held: float = 0, kept: float = 0, advice: str = "") -> Plan:
    """Plan a pass of the filter. `held` and `kept` are what the caller holds and returns besides."""
    n = padded_length(batch.n)
    with scope(batch.is_known):
        step = (slots or n) * (stats_size(batch.series.model) + 2)
    advice = advice or "Use fewer series a call, or few candidates=."
    multiple = filtering.block_size(slots) if slots else 1
    held, kept = 4 * step + 6 * n + held, 3 * n + kept
    return Plan(name, advice, step, step, held, kept, multiple, stages=1 if slots else 8, slowness=8)


def in_tiles(plan: Plan, batch: Batch, slots: int | None) -> Plan:
    """Adjust the plan of a pass that goes a tile at a time, if this model allows that."""
    if not tiles.applies(batch.series.model, batch.series.hazard, batch.n, slots):
        return plan
    size = filtering.block_size(slots) if slots else tiles.TILE
    cells = size * (slots or padded_length(batch.n))
    return plan._replace(
        held=plan.held + 4 * cells + 6 * size * batch.n,
        multiple=math.lcm(plan.multiple, size),
        cached=cells / 2,
        stages=min(plan.stages, 4),
        minds_gaps=not slots,
        slowness=1 if slots else 0.5,
    )


def exact(batch: Batch, slots: int | None = None, history: bool = False) -> Plan:
    held, kept = (history or batch.n <= SHORT) * 3 * padded_length(batch.n) ** 2, history * batch.n**2
    advice = "Leave out history=True, or use fewer series a call." if history else ""
    plan = forward("pruned" if slots else "exact", batch, slots, held=held, kept=kept, advice=advice)
    return in_tiles(plan, batch, slots)


def pair_probabilities(batch: Batch, places: int) -> Plan:
    plan = exact(batch, history=True)._replace(name="panel", alternative="Use shorter series.", passes=PANEL_PASSES)
    multiple = math.lcm(plan.multiple, links.BLOCK)
    return plan._replace(kept=batch.n * places, multiple=multiple, cached=math.inf, stages=2)


def require_room_for_history(batch: Batch) -> None:
    what, advice = f"The history of {batch.size:,} series of {batch.n:,} values", "Leave out history=True."
    resources.refuse_above(
        batch.size * batch.n**2 * batch.series.x.dtype.itemsize, resources.host_budget(), what, advice
    )


def one_pass(name: str, batch: Batch, copies: int = 1, segments: int = 0) -> Plan:
    """Plan following `copies` segmentations through a series, and keeping so many `segments`' statistics."""
    with scope(batch.is_known):
        size, n = copies * stats_size(batch.series.model), padded_length(batch.n)
    held = (1 + 3 * segments) * size + 24 * copies * n
    return Plan(name, "Use a shorter series.", 64 * size, size, held, 8 * n, cached=4 * size, stages=1)


def second_last(batch: Batch, slots: int | None) -> Plan:
    plan = exact(batch, slots)._replace(name="second_last", kept=batch.n)
    # Series skip different tiles, which only a chunk of one can do.
    return plan._replace(cached=math.inf, stages=2) if plan.minds_gaps else plan


def interval_cost(model: Model) -> float:
    """The cost of inverting a mixture's CDF, for each number in its state, over that of a step of the filter.

    A closed form takes dozens of special functions a start, and these are ten times slower again in a quick build.
    """
    return 100.0 if is_numerical(model) else 2e4


def tracking(batch: Batch, slots: int | None, held: float = 0) -> Plan:
    plan = forward("track", batch, slots, held=held, kept=6 * batch.n)
    return plan._replace(step=interval_cost(batch.series.model) * plan.step, cached=plan.step, stages=1, slowness=1)


def smoothing(name: str, batch: Batch, slots: int | None, message_size: int, kept: float) -> Plan:
    """Plan a forward pass, and a backward one whose messages have `message_size` numbers."""
    base = forward(name, batch, slots, kept=kept)._replace(slowness=5 + message_size)
    # A stretch between checkpoints is a power of two of blocks, as long as it adds little padding.
    blocks = min(32, 1 << max((batch.n // (16 * base.multiple)).bit_length() - 1, 0))
    multiple = base.multiple * blocks if slots else backward.EXACT_BLOCK
    n = padded_length(batch.n, multiple)
    block, blocks = backward.checkpoint_spacing(n, slots)
    checkpoints = n // (block * blocks) * base.step
    held = base.held + checkpoints + 2 * block * blocks * (slots or n) + 3 * message_size * (n + (slots or n))
    if slots is None and n == block * blocks:
        # The whole history is kept. One series already fills the vector lanes if it is long, or taken in tiles.
        plan = in_tiles(base._replace(held=held, multiple=multiple, stages=2), batch, None)
        return plan._replace(cached=n * n if plan.minds_gaps or n > 256 else n * n / 32, slowness=base.slowness)
    plan = base._replace(held=held, multiple=multiple, stages=1, loops=2 if slots else 5)
    return in_tiles(plan, batch, slots)._replace(slowness=base.slowness)


def joined(batch: Batch, slots: int | None, allowed: np.ndarray | None, tables: int = 0, kept: float = 0) -> Plan:
    """Plan a pass of the filter for lines that join, which holds so many `tables` of every slot after every value."""
    n, layers = padded_length(batch.n), (1 if allowed is None else len(allowed)) * (1 + bool(batch.series.model.jumps))
    cells, advice = layers * (slots or n), "Pass candidates=128, or use a shorter series."
    held = 20 * cells + 12 * n + tables * n * (cells + 100) + kept
    # Each series' draws take their own number of steps, so on a CPU none waits for another.
    return Plan(
        "JoinedTrend", advice, 10 * cells, cells, held, 50 * n + kept, BLOCK, math.inf, stages=1 if slots else 4
    )


def joined_lines(name: str, batch: Batch, copies: int = 1) -> Plan:
    """Plan following `copies` segmentations of lines that join through a series."""
    held = 16 * copies * padded_length(batch.n)
    return Plan(name, "Use a shorter series.", 64 * copies, copies, held, 3 * batch.n, cached=64 * copies, stages=1)


def counted(batch: Batch, slots: int | None, counts: int, kept: float) -> Plan:
    n = padded_length(batch.n)
    advice = "Use a shorter series, fewer changes, or candidates=256."
    base = forward("Conditioning on the number of changes", batch, slots, advice=advice, kept=kept)
    held = base.held + 4 * n * (slots or n) + 6 * n * counts + kept
    return base._replace(held=held, step=base.step + 3 * (slots or n) * counts, stages=1, loops=4)
