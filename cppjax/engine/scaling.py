"""Scales a family's prior to each series of a batch, on the device where the batch is large."""

import jax
import numpy as np
from jax import Array

from cppjax.engine import compiling, placement, resources
from cppjax.engine.sizes import padded_length
from cppjax.engine.threads import in_threads
from cppjax.models import Model
from cppjax.numerics.summaries import as_floats

ON_DEVICE_FROM = 2**22  # values; NumPy scales fewer in the time that it takes to compile
VALUES_AT_ONCE = 2**17  # on a CPU, so that they stay in cache
VALUES_ON_AN_ACCELERATOR = 2**24
LARGEST = 1e18  # a value whose square any float holds; the host takes larger ones, and says if they overflow


def _scaled(x: Array, like: Array, *, family: type[Model]) -> tuple[Model, Array]:
    x = as_floats(x.astype(like.dtype))
    return family.scaled(x), (abs(x) > LARGEST).any()


def scaled(family: type[Model], x: np.ndarray, devices: tuple[jax.Device, ...]) -> Model:
    """`family.scaled` of a flat batch. `devices` is empty under a trace."""
    if not devices or x.size < ON_DEVICE_FROM or x.ndim > 2 or not vars(family).get("_scales_on_device"):
        return family.scaled(x)
    n, on_cpu = padded_length(x.shape[1]), devices[0].platform == "cpu"
    count = (VALUES_AT_ONCE if on_cpu else VALUES_ON_AN_ACCELERATOR) // n
    if not count:
        return family.scaled(x)

    def block(low: int) -> np.ndarray:
        rows = x[low : low + count]
        return np.pad(rows, [(0, count - len(rows)), (0, n - x.shape[1])], constant_values=np.nan)

    like = np.zeros(
        (), placement.float_type(np.float64, devices[0])
    )  # summaries are taken in float64 wherever there is any
    launch = compiling.launcher(_scaled, block(0), like, device=devices[0], work=np.inf, each=0, family=family)
    lows, threads = range(0, len(x), count), resources.cores() if on_cpu else 1
    models, is_huge = zip(*in_threads(lambda low: launch(block(low), like), lows, threads), strict=True)
    if any(is_huge):
        return family.scaled(x)
    return jax.tree.map(
        lambda *leaves: np.concatenate([np.broadcast_to(leaf, count) for leaf in leaves])[: len(x)], *models
    )
