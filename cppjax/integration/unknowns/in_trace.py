"""Integrates out one unknown under `jit` or `grad`, where the number of nodes cannot depend on the data.

A few rounds of grid search find the posterior's mode and width. The trapezoid rule then takes a fixed number of nodes,
spaced by sinh so that they are dense at the mode and still reach the prior's tails.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration.unknowns.conditional import prior_mode_and_width
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.loops import Span
from cppjax.numerics.special import LOG_ZERO, floored
from cppjax.recursions import exact
from cppjax.runtime import unknowns
from cppjax.runtime.driver import Fields

ZOOMS, GRID_POINTS = 4, 17  # each look at the posterior narrows the next by 8
FIRST_REACH = 6.0  # in sinh of the prior's widths
PRIOR_REACH = 60.0  # of the prior's widths, beyond the data
MOST_ALIASED = 0.2  # the gap between the sums over odd and even nodes; the whole is off by about its square


def node_count(n: int) -> int:
    return 40 * math.ceil(math.sqrt(n / 2 + 16))


def passes(n: int) -> int:
    return ZOOMS * GRID_POINTS + node_count(n)


def _given(series: Series, span: Span, coordinate: Array, **options: Any) -> tuple[dict[str, Array], Array]:
    """The outputs, and the log density of the coordinate after each value."""
    values, log_prior = unknowns.decode(series, coordinate[None])
    outputs: dict[str, Any] = dict(exact.kernel(unknowns.with_values(series, values), span, slots=None, **options))
    log_density = floored(jnp.nan_to_num(jnp.cumsum(outputs.pop("scores")) + log_prior, nan=LOG_ZERO))
    return {name: outputs[name] for name in outputs.keys() - {"log_evidence", "valid"}}, log_density


def _nodes(series: Series, span: Span) -> tuple[Array, Array]:
    """Coordinates that are dense about the posterior's mode and reach the prior's tails, and their log spacings."""
    (centre,), (width,) = prior_mode_and_width(series)
    dtype, count = series.x.dtype, node_count(len(series.x))
    even = np.linspace(-1, 1, GRID_POINTS, dtype=dtype)

    def log_density_at(coordinate: Array) -> Array:
        return _given(series, span, coordinate, second_last=False, history=False)[1][-1]

    def zoom(carry: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        u = carry[0] + reach * even
        log_densities = lax.map(log_density_at, centre + width * jnp.sinh(u))
        best = jnp.clip(log_densities.argmax(), 1, GRID_POINTS - 2)
        bend = jnp.maximum(2 * log_densities[best] - log_densities[best - 1] - log_densities[best + 1], 1e-6)
        # The width is read at the finest look that rounding does not swamp.
        sd = jnp.where(bend > 0.05, (u[1] - u[0]) / jnp.sqrt(bend), carry[1])
        return (u[best], sd), None

    reaches = jnp.asarray(FIRST_REACH * (2 / (GRID_POINTS - 1)) ** np.arange(ZOOMS), dtype)
    (u, sd), _ = lax.scan(zoom, (jnp.zeros((), dtype), jnp.ones((), dtype)), reaches)
    distance = width * abs(jnp.sinh(u))
    scale = jnp.minimum(distance + width, sd * width * jnp.cosh(u) * count / 24)
    reach = jnp.arcsinh((distance + PRIOR_REACH * width) / scale)
    spread = reach * np.linspace(-1, 1, count, dtype=dtype)
    log_spacings = jnp.log(scale * jnp.cosh(spread) * 2 * reach / (count - 1))
    return centre + width * jnp.sinh(u) + scale * jnp.sinh(spread), log_spacings


def kernel(series: Series, span: Span, *, second_last: bool, history: bool) -> Fields:
    """As `exact.kernel`. Each prefix weighs the nodes by its own evidence."""

    def include(carry: Any, node: tuple[Array, Array, Array]) -> tuple[Any, None]:
        (means, log_total, log_odd), (coordinate, log_spacing, is_odd) = carry, node
        outputs, log_density = _given(series, span, coordinate, second_last=second_last, history=history)
        log_total = jnp.logaddexp(log_total, log_density + log_spacing)
        log_odd = jnp.logaddexp(log_odd, jnp.where(is_odd, log_density[-1] + log_spacing, LOG_ZERO))
        share = jnp.exp(log_density + log_spacing - log_total)
        shares = {"last": share[-1], "second_last": share[-1], "changed": share, "history": share[:, None]}
        known = {name: jnp.nan_to_num(outputs[name]) for name in means}
        return (
            {name: mean + shares[name] * (known[name] - mean) for name, mean in means.items()},
            log_total,
            log_odd,
        ), None

    coordinates, log_spacings = _nodes(lax.stop_gradient(series), span)
    shapes = jax.eval_shape(lambda: _given(series, span, coordinates[0], second_last=second_last, history=history))
    means, log_total = jax.tree.map(jnp.zeros_like, shapes)
    nodes = coordinates, log_spacings, np.arange(len(coordinates)) % 2 == 1
    (means, log_total, log_odd), _ = lax.scan(include, (means, log_total + LOG_ZERO, log_total[0] + LOG_ZERO), nodes)
    # Nodes further apart than the posterior is wide would give a wrong answer, so give none.
    is_resolved = abs(2 * jnp.exp(log_odd - log_total[-1]) - 1) < MOST_ALIASED
    means["changed"] = within(series, means["changed"])
    return means | {"log_evidence": log_total[-1], "valid": is_sound(log_total[-1]) & is_resolved}
