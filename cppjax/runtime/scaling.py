"""Scales a family's prior to each series of a batch.

A family that is given by name gets a weak prior from its `scaled` method. That runs in NumPy for most batches. For a
large batch it would take as long as the recursion, so it is compiled, and run in blocks on every core or on the
accelerator.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from cppjax.models import Model
from cppjax.numerics.summaries import as_floats
from cppjax.runtime import compiling, placement, resources
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.layout import padded_length
from cppjax.runtime.threads import in_threads

ON_DEVICE_FROM = 2**22  # values; NumPy scales fewer in the time that it takes to compile

VALUES_AT_ONCE = 2**17  # on a CPU, so that they stay in cache

VALUES_ON_AN_ACCELERATOR = 2**24

LARGEST = 1e18  # a value whose square any float holds; the host takes larger ones, and says if they overflow


def scaled_to_each(family: type[Model], x: Any, shape: tuple[int, ...], devices: tuple[jax.Device, ...]) -> Model:
    try:
        with np.errstate(over="raise"):
            return _scaled_on_device(family, x, devices)
    except FloatingPointError as error:
        peaks = np.nan_to_num(abs(x), posinf=0).reshape(len(x), -1).max(1)
        reason = "has values too large to square in float64. Divide it by a constant."
        raise SeriesError.of_all(peaks >= min(peaks.max(), np.sqrt(np.finfo(float).max)), shape, reason) from error


def _scaling_kernel(x: Array, like: Array, *, family: type[Model]) -> tuple[Model, Array]:
    x = as_floats(x.astype(like.dtype))
    return family.scaled(x), (abs(x) > LARGEST).any()


def _scaled_on_device(family: type[Model], x: np.ndarray, devices: tuple[jax.Device, ...]) -> Model:
    """Call `family.scaled` on a flat batch, in a compiled program if the batch is large. `devices` is empty under a
    trace.
    """
    if not devices or x.size < ON_DEVICE_FROM or x.ndim > 2 or not vars(family).get("_scales_on_device"):
        return family.scaled(x)
    n, on_cpu = padded_length(x.shape[1]), devices[0].platform == "cpu"
    count = (VALUES_AT_ONCE if on_cpu else VALUES_ON_AN_ACCELERATOR) // n
    if not count:
        return family.scaled(x)

    def block(low: int) -> np.ndarray:
        rows = x[low : low + count]
        return np.pad(rows, [(0, count - len(rows)), (0, n - x.shape[1])], constant_values=np.nan)

    # Summaries are taken in float64 wherever there is any.
    like = np.zeros((), placement.float_type(np.float64, devices[0]))
    launch = compiling.launcher(_scaling_kernel, block(0), like, device=devices[0], work=np.inf, each=0, family=family)
    lows, threads = range(0, len(x), count), resources.cores() if on_cpu else 1
    models, is_huge = zip(*in_threads(lambda low: launch(block(low), like), lows, threads), strict=True)
    if any(is_huge):
        return family.scaled(x)
    return jax.tree.map(
        lambda *leaves: np.concatenate([np.broadcast_to(leaf, count) for leaf in leaves])[: len(x)], *models
    )
