"""XLA's settings for long loops of small operations on a CPU."""

import functools
from typing import Any

import jax
import numpy as np

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # a step is too short to share among threads
    "xla_cpu_copy_insertion_use_region_analysis": True,  # the filter's state is then updated in place
}


@functools.cache
def options_for(device: Any) -> dict[str, Any]:
    """The options that apply to a device. They affect only speed, so an XLA that lacks one goes without."""
    if device.platform != "cpu":
        return {}
    try:
        with jax.default_device(device):
            jax.jit(lambda value: value).lower(np.float32(0)).compile(CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return CPU_OPTIONS
