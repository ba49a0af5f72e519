"""Chooses the devices and the dtype of a call, and sends its results back to where its input was.

NumPy input goes to an accelerator only if each step of the loop has enough elements to fill one. JAX input that is
committed to a device stays there.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from cppjax.numerics import forks
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Values

# Array elements that a step of a loop must work on side by side. An accelerator takes tens of microseconds over any
# step, however small, and in that time a core gets through about so many.
FILLS_AN_ACCELERATOR = 2**16
SMALL_CALL = 1e9  # array elements in all; the host is through with fewer before an accelerator has compiled
NUMBERS_A_START = 8  # about what a closed-form family keeps

_asked_dtype: contextvars.ContextVar[str | None] = contextvars.ContextVar("asked_dtype", default=None)


def chosen() -> jax.Device | str | None:
    """Return the device, or the platform, that the user has made JAX's default."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def devices() -> tuple[jax.Device, ...]:
    """Return JAX's default device if one is set, and otherwise every local device."""
    forks.note_start()
    choice = chosen()
    return tuple(jax.local_devices(backend=choice)) if choice is None or isinstance(choice, str) else (choice,)


def suited(offered: tuple[jax.Device, ...], *, is_small: bool, is_64_bit: bool = False) -> tuple[jax.Device, ...]:
    """Return the offered devices, or the host.

    That takes a small job that the user has not placed, and a TPU's float64.
    """
    platform = offered[0].platform
    if platform != "cpu" and ((is_small and chosen() is None) or (is_64_bit and platform == "tpu")):
        return (host(),)
    return offered


def host() -> jax.Device:
    """Return the CPU, whatever the user chose, unless JAX has none."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS has left the host out
        return jax.local_devices(backend="cpu")[0]
    return devices()[0]


def device_for(starts: float, is_64_bit: bool = False) -> jax.Device:
    """Choose one device for a loop that carries so many candidate starts, of all its series together."""
    return suited(devices(), is_small=starts * NUMBERS_A_START < FILLS_AN_ACCELERATOR, is_64_bit=is_64_bit)[0]


def device_for_call(work: float, width: float, is_64_bit: bool = False) -> jax.Device:
    """Choose one device for a call that touches `work` array elements in all, `width` of them at a time."""
    return suited(devices(), is_small=work < SMALL_CALL or width < FILLS_AN_ACCELERATOR, is_64_bit=is_64_bit)[0]


def float_type(given: DTypeLike, device: jax.Device) -> np.dtype:
    """The dtype that was asked for, if any; else that of the data, unless the device has no float64."""
    is_narrow = np.dtype(_asked_dtype.get() or given) == np.float32
    is_narrow |= device.platform == "tpu" and not _asked_dtype.get()
    return np.dtype(np.float32 if is_narrow else np.float64)


@contextlib.contextmanager
def computing_in(dtype: str | None) -> Iterator[None]:
    """Asks for a dtype, for values on the host."""
    token = _asked_dtype.set(dtype)
    try:
        yield
    finally:
        _asked_dtype.reset(token)


def leading(spec: PartitionSpec, shape: tuple[int, ...], like: tuple[int, ...]) -> PartitionSpec:
    """The entries of a series' spec, for as long as a result's axes match the series' batch axes."""
    matching = itertools.takewhile(lambda entry: entry[1] == entry[2], zip(spec, shape, like[:-1], strict=False))
    return PartitionSpec(*(entry[0] for entry in matching))


class Origin(NamedTuple):
    """Where JAX input came from, and so where it is worked on and where its results go."""

    sharding: jax.sharding.Sharding | None  # None if the input was not committed to a device
    shape: tuple[int, ...]

    @classmethod
    def of(cls, x: jax.Array) -> "Origin":
        return cls(x.sharding if x.committed else None, x.shape)

    def __reduce__(self) -> tuple[type, tuple[None, tuple[int, ...]]]:
        """Devices belong to one process. A pickled JAX array forgets its own too."""
        return Origin, (None, self.shape)

    def __deepcopy__(self, memo: dict[int, object]) -> "Origin":
        return self

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        if self.sharding is None:
            return devices()[:1]
        return tuple(sorted(self.sharding.device_set, key=lambda device: device.id))

    def receive(self, leaf: Values) -> jax.Array:
        """Put a result on the input's devices, sharded as its series were."""
        sharding = self.sharding
        if isinstance(sharding, NamedSharding):
            sharding = NamedSharding(sharding.mesh, leading(sharding.spec, np.shape(leaf), self.shape))
        with scope():
            return jax.device_put(leaf, sharding)
