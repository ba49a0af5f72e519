"""Conversions and checks of single arguments.

Each function returns its argument in the form that the library computes with, or raises an `InputError` that names the
argument and says what it must be.
"""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cppjax.errors import InputError
from cppjax.numerics.scope import GENERATOR

RAW_KEYS = {(2,): GENERATOR, (4,): "rbg"}  # the generator of an old-style key, by its shape


def as_array(data: object, name: str = "The data") -> Any:
    """Convert data to floats, with NaN for whatever is missing. float32 stays float32, and JAX arrays stay JAX's."""
    if isinstance(data, list | tuple) and any(isinstance(item, jax.Array) for item in data[:1]):
        data = jnp.asarray(data)
    if isinstance(data, jax.Array):
        if jnp.iscomplexobj(data):
            raise InputError(f"{name} must be real numbers, not {data.dtype}. Take the real part or the modulus.")
        if data.dtype in (jnp.float32, jnp.float64):
            return data
        return data.astype(jnp.float32 if jnp.issubdtype(data.dtype, jnp.floating) else float)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(
            f"{name} must be rectangular. Pad series of different lengths to one length, and pass lengths=."
        ) from error
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind not in "biuf":
        example = f", such as {array.flat[0].item()!r}" if array.size else ""
        raise InputError(f"{name} must be real numbers, but holds {array.dtype} values{example}. Convert them first.")
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    return np.where(np.ma.getmaskarray(data), np.nan, array) if np.ma.isMaskedArray(data) else array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    def number(item: Any) -> float:
        if item is None or type(item).__name__ == "NAType":
            return np.nan
        if isinstance(item, numbers.Number | np.bool_) and not isinstance(item, complex):
            return float(item)  # type: ignore[arg-type]
        raise InputError(f"{name} must be real numbers, but holds {item!r:.60}. Write a missing value as NaN or None.")

    return np.array([number(item) for item in array.flat], np.float64).reshape(array.shape)


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def probability(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value


def as_key(key: Any) -> jax.Array:
    """Make a key of cppjax's generator from a seed, or from a JAX key of either style and any generator."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key), impl=GENERATOR)
    if getattr(key, "shape", None) in RAW_KEYS and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key, impl=RAW_KEYS[key.shape])
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape):
        raise InputError(f"key must be a whole number or one JAX random key, not {key!r}.")
    if str(jax.random.key_impl(key)) == GENERATOR:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=GENERATOR)
