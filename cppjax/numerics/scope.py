"""JAX's settings for the length of one call.

A result must not depend on what the caller has configured, and cppjax must not change that configuration. So public
functions run inside `scope`, which sets each option by a context manager that holds for one thread.
"""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from cppjax.numerics import forks

GENERATOR = "threefry2x32"  # a seed gives the same answer whichever generator the caller prefers

GUARDS = ("jax_debug_nans", "jax_debug_infs", "jax_transfer_guard_host_to_device", "jax_transfer_guard_device_to_host")


def is_guarded() -> bool:
    """Whether the caller has set anything that would stop a program which is already compiled."""
    return any(getattr(jax.config, name) not in (False, None, "allow") for name in GUARDS)


@contextlib.contextmanager
def scope(on_host: bool = True) -> Iterator[None]:
    """Apply cppjax's own settings, whatever the caller's are. NaN marks missing values here, so it is no fault.

    With `on_host`, values are computed at once and in their own dtype, outside any trace or mesh of the caller's.
    """
    if on_host:
        forks.refuse_if_stranded()
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.default_prng_impl(GENERATOR),
        jax.legacy_prng_key("allow"),
        # An accelerator would round the factors of a float32 product, in a user's likelihood too.
        jax.default_matmul_precision("highest"),
        contextlib.ExitStack() as stack,
    ):
        if on_host:
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.core.eval_context())
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield
