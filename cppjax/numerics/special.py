"""Special functions and arithmetic in log space, which stay fast on a CPU and accurate in float32.

The recursions spend most of their time in `log` and `exp`, for which XLA's float64 code does not vectorise, so these
are polynomial versions that do. The functions of gamma are written as differences that do not cancel. An impossible
event has the finite logarithm `LOG_ZERO`, so that differences and gradients never become NaN.
"""

import math
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.linalg import materialised, total

LOG_2PI = math.log(2 * math.pi)
FLOAT32_MEMORY = 2.0**20
LOG_ZERO = -1e30
"""Stands for the log of an impossible event. It is finite, so that differences and gradients stay numbers."""

# Chebyshev fits, for z >= 1, of (z + 1/2) `stirling_error(z)` as a polynomial in 1 / (z + 1/2).
_STIRLING_32 = [0.083333278, 0.041672599, 0.017953013, 0.0068912984, 4.4075873e-05, 0.0033976248]
_STIRLING_64 = [
    *(0.08333333333331906, 0.041666666675079005, 0.01805555472656053, 0.006250032442607164, 0.0018346498715748954),
    *(0.0011243522356586514, 0.0010121062562468482, 0.000581067985004743, -0.002098868457112678),
    *(0.0033933666908864068, -0.0028467437276659883, 0.0014799710757173433, -0.0004129947201382325),
    5.376586133040442e-05,
]


def library_of(x: object) -> ModuleType:
    """Return NumPy for its own arrays, and JAX for anything else, plain numbers included."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def polynomial(x: Array, terms: list[Any]) -> Array:
    """Evaluate a polynomial from its constant term up, by Estrin's scheme, whose steps do not wait for each other."""
    pairs = [terms[k] + x * terms[k + 1] if k + 1 < len(terms) else terms[k] for k in range(0, len(terms), 2)]
    return polynomial(x * x, pairs) if len(pairs) > 1 else pairs[0]


@jax.custom_jvp
@jax.jit
def log_and_deviance(top: Array, bottom: Array | float, gap: Array) -> tuple[Array, Array]:
    """Return log(top / bottom), and `top` times that less `gap`, without cancellation (Loader 2000).

    `gap` is top - bottom, which the caller may know more precisely than either.

    XLA calls libm one float64 at a time. Taking out a power of two and summing an atanh series vectorises, and is three
    times faster. The series needs a division, which serves for the ratio too.
    """
    info, whole, bottom = np.finfo(top.dtype), np.dtype(f"i{top.dtype.itemsize}"), jnp.asarray(bottom, top.dtype)
    # The bits of a float, read as an integer, are within a tenth of its binary logarithm.
    bits, bias = lax.bitcast_convert_type(top, whole), 2 * info.maxexp
    rounded = bits - lax.bitcast_convert_type(bottom, whole) + whole.type(np.iinfo(whole).min + 2 ** (info.nmant - 1))
    biased = lax.shift_right_logical(rounded, whole.type(info.nmant))
    near = lax.bitcast_convert_type(bits - ((biased - bias) << info.nmant), top.dtype)
    exponent = (biased.astype(jnp.int32) - bias).astype(top.dtype)
    s = jnp.where(exponent == 0, gap, near - bottom) / (near + bottom)
    terms = [2 / odd for odd in range(3, 23 if top.dtype == jnp.float64 else 13, 2)]
    tail = s * s * s * polynomial(s * s, terms)
    logarithm = jnp.where(top < jnp.inf, exponent * math.log(2) + (2 * s + tail), top)
    return logarithm, jnp.where(exponent == 0, gap * s + top * tail, top * logarithm - gap)


@log_and_deviance.defjvp
def _log_and_deviance_jvp(given: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    (top, bottom, gap), (of_top, of_bottom, _), results = given, tangents, log_and_deviance(*given)
    return results, (of_top / top - of_bottom / bottom, of_top * results[0] - of_bottom * (gap / bottom))


def log(x: Array) -> Array:
    """log(x) for x > 0, in JAX or NumPy."""
    return log_and_deviance(x, 1.0, x - 1)[0] if library_of(x) is jnp else library_of(x).log(x)


def log1p(x: Array) -> Array:
    """log(1 + x) for x > -1, in JAX or NumPy."""
    return log_and_deviance(1 + x, 1.0, x)[0] if library_of(x) is jnp else library_of(x).log1p(x)


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """exp(x) for x < 709. XLA's own float64 version converts to integers one at a time, which is slower."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    # Adding so large a number leaves the nearest power of two, with its bias, in the last bits.
    bits = lax.bitcast_convert_type(x * (1 / math.log(2)) + (1.5 * 2**52 + 1023), np.int64)
    power = (bits.astype(jnp.int32) - 1023).astype(x.dtype)
    rest = x - power * 0.6931471803691238 - power * 1.9082149292705877e-10  # log 2, in two parts
    series = polynomial(rest, [1 / math.factorial(k) for k in range(13)])
    return jnp.where(x < -708, 0, series * lax.bitcast_convert_type(bits << 52, x.dtype))


exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.jit
def stirling_error_from_one(z: Array) -> Array:
    """`stirling_error` for z >= 1, which takes no logarithm."""
    t = 1 / (z + 0.5)
    terms = _STIRLING_64 if z.dtype == jnp.float64 else _STIRLING_32
    return t * polynomial(t, terms)


@jax.jit
def stirling_error(z: Array) -> Array:
    """Return gammaln(z) less Stirling's approximation to it, for z > 0."""
    step = jnp.where(z < 1, (z + 0.5) * log1p(1 / z) - 1, 0)
    return stirling_error_from_one(jnp.where(z < 1, z + 1, z)) + step


def stirling_error_of_total(z: Array, prior: Array) -> Array:
    """`stirling_error` of a prior's parameter plus a whole number. That is below 1 only if the number is zero."""
    return jnp.where(z < 1, materialised(stirling_error(prior)), stirling_error_from_one(z))


def log_poisson_peak(count: Array) -> Array:
    """Return the log probability of a count under the Poisson law that has that mean."""
    some = jnp.where(count > 0, count, 1)
    return jnp.where(count > 0, -(LOG_2PI + log(some)) / 2 - stirling_error(some), 0)


@jax.jit
def log_rising(a: Array, step: Array | float) -> Array:
    """Return the log rising factorial, gammaln(a + step) - gammaln(a), without cancellation at large a."""
    top = a + step
    return (a - 0.5) * log1p(step / a) + step * (log(top) - 1) + stirling_error(top) - stirling_error(a)


def log_gamma(z: Array) -> Array:
    """gammaln(z) for z >= 1, in JAX or NumPy, to within 1e-7. It takes two logarithms, and so is fast."""
    top = z + 3
    w = 1 / (top * top)
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / top
    return (top - 0.5) * log(top) - top + LOG_2PI / 2 + series - log(z * (z + 1) * (z + 2))


def half_step_ratio(a: Array) -> Array:
    """Gamma(a + 1/2) / Gamma(a), in JAX or NumPy."""
    if library_of(a) is jnp:
        return jnp.exp(log_rising(a, 0.5))
    from scipy.special import poch

    return poch(a, 0.5)


def log_split(a: Array, b: Array, left: Array, right: Array) -> Array:
    """log(p^a q^b / B(a, b)), where p : q = left : right, as a sum of small deviances (Loader 2000).

    Written with gammaln it is a small difference of terms that grow with a and b.
    """
    both, whole = a + b, left + right
    gap = (a * right - b * left) / whole
    misfit = log_and_deviance(a, both * (left / whole), gap)[1] + log_and_deviance(b, both * (right / whole), -gap)[1]
    errors = stirling_error(both) - stirling_error(a) - stirling_error(b)
    return (log(a * (b / both)) - LOG_2PI) / 2 + errors - misfit


def forgetting_factor(count: Array) -> Array | float:
    """Return what to multiply a segment's sums by before a value is added.

    float32 cannot add one value to a sum of many millions, so there the sums are halved whenever they hold 2^20 values.
    Otherwise the factor is 1. Halving is exact, while a slight decay at every step would always round one way.
    """
    if count.dtype == jnp.float64:
        return 1.0
    return jnp.where(count < FLOAT32_MEMORY, jnp.ones_like(count), 0.5)


def circular_mean(resultant: Array, low: float) -> Array:
    """Return the angle, from `low` to one turn above it, of a mean cosine and sine along the last axis."""
    return low + (jnp.arctan2(resultant[..., 1], resultant[..., 0]) - low) % (2 * math.pi)


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)) for finite numbers, by the fast logarithm."""
    larger = jnp.where(a > b, a, b)
    return larger + log1p(jnp.exp(jnp.where(a > b, b - a, a - b)))


def log_sums(rows: Array) -> Array:
    """The log-sum-exp along the last axis. It is about `LOG_ZERO`, and not -inf, for a row that is all impossible."""
    peak = lax.stop_gradient(jnp.maximum(rows.max(-1), LOG_ZERO))
    return peak + jnp.log(jnp.maximum(total(exp(rows - peak[..., None])), 0.5))


Terms = TypeVar("Terms", Array, np.ndarray)


def floored(log_terms: Array) -> Array:
    """Replace NaN, and any term below `LOG_ZERO`, with `LOG_ZERO`."""
    return jnp.where(log_terms > LOG_ZERO, log_terms, LOG_ZERO)


def is_possible(log_terms: Terms) -> Terms:
    return log_terms > LOG_ZERO / 10


def log_chance(chance: Array) -> Array:
    return jnp.where(chance > 0, log(jnp.where(chance > 0, chance, 1)), LOG_ZERO)
