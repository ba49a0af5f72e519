"""A user's model of one segment, as the few pointwise functions that inference needs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from cppjax.errors import InputError
from cppjax.models import laws
from cppjax.models.base import is_traced
from cppjax.models.integration.recording import Recording, record
from cppjax.models.integration.sites import Sites, unwrapped

PROBED = 7  # values whose joint density is held against their own
DEPENDENT = (
    "The values of a segment must be independent given its parameters and the columns, and the prior must not depend "
    "on them; in this model they are not. For earlier values use lags=. Pass time, and anything centred or scaled, as "
    "a column. Put a factor on the parameters into their prior."
)

Segment = Callable[..., None]
"""segment(shared, values, *columns) runs the user's sample statements."""


@dataclasses.dataclass(frozen=True)
class Program:
    """Recordings by name, and what their tracing showed."""

    recordings: tuple[tuple[str, Recording], ...]
    is_discrete: bool | None  # None if no one distribution describes the values
    is_circular: bool
    angles: tuple[tuple[str, float], ...]  # each circular parameter, and where its turn begins
    stand_in: float
    support: Any = dataclasses.field(compare=False)  # None if it moves with the parameters


def _run(segment: Segment, shared: Any, rows: Array, **source: Any) -> tuple[Sites, Any]:
    """The sites, and the distribution of the values if one site has it."""
    handler, values = Sites(**source), rows[:, 0]
    with handler:
        segment(shared, values, *rows[:, 1:].T)
    if not handler.observed or not handler.values:
        raise InputError("The model must sample at least one parameter, and observe its first argument with obs=.")
    site = handler.observed[0]
    whole = len(handler.observed) == 1 and site["value"] is values and site["scale"] is None
    return handler, site["fn"] if whole and not site["fn"].event_shape else None


def _log_likelihood(handler: Sites) -> Array:
    def term(site: Any) -> Array:
        law, value = site["fn"], jnp.asarray(site["value"])
        terms = law.log_prob(value) if isinstance(unwrapped(law), dist.Unit) else laws.log_density(law, value)
        return (terms if site["scale"] is None else site["scale"] * terms).sum()

    return sum(map(term, handler.observed), jnp.zeros(()))


def _turn(support: Any) -> float | None:
    """Where an interval of one full turn begins."""
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    if is_traced(bounds) or any(bound is None or np.ndim(bound) for bound in bounds):
        return None
    return float(bounds[0]) if math.isclose(bounds[1] - bounds[0], 2 * math.pi, rel_tol=1e-3) else None  # type: ignore[arg-type,operator]


def _inspect(segment: Segment, shared: Any, row: Any) -> dict[str, Any]:
    """What can be seen of the distributions, which exist only during a trace."""
    found: dict[str, Any] = {}

    def look(row: Array) -> None:
        handler, law = _run(segment, shared, row, key=jax.random.key(0))
        circle = dist.constraints.circular
        is_circular = law is not None and law.support is circle
        angles = []
        for name, prior in handler.laws.items():
            low = _turn(prior.support)
            is_direction = is_circular and (
                low is not None or getattr(unwrapped(law), "loc", None) is handler.values[name]
            )
            if is_direction or prior.support is circle:
                angles.append((name, -math.pi if low is None else low))
        support = None if law is None or is_traced(law.support) else law.support
        if support is not None and any(np.ndim(leaf) for leaf in jax.tree.leaves(support)):
            support = None
        discrete = [
            site["fn"].is_discrete for site in handler.observed if not isinstance(unwrapped(site["fn"]), dist.Unit)
        ]
        found.update(is_discrete=discrete[0] if discrete else None, is_circular=is_circular, angles=tuple(angles))
        found.update(support=support, has_law=law is not None)

    jax.eval_shape(look, row)
    support, tried = found["support"], np.array([1, 0.5, 0, -1])
    inside = np.ones(4, bool) if support is None else support(tried)
    usable = not is_traced(inside) and np.any(inside)
    return found | {"stand_in": float(tried[np.argmax(inside)] if usable else getattr(support, "lower_bound", 0) + 1)}


def compile_segment(segment: Segment, shared: Any, width: int, dtype: Any) -> tuple[Program, dict[str, list[Any]]]:
    """The program for rows of `width` numbers, the value first, and each recording's constants."""
    row, key = np.ones(width, dtype), jax.random.key(0)

    def floats(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)

    def draw(shared: Any, key: Array) -> Any:
        handler = _run(segment, shared, jnp.asarray(row[None]), key=key)[0]
        return floats((handler.values, jnp.concatenate(handler.pieces)))

    def decode(shared: Any, vector: Array) -> Any:
        handler = _run(segment, shared, jnp.asarray(row[None]), vector=vector)[0]
        return floats((handler.values, handler.log_prior))

    def joint(shared: Any, vector: Array, rows: Array) -> Array:
        handler = _run(segment, shared, rows, vector=vector)[0]
        return floats(handler.log_prior + _log_likelihood(handler))

    def density(shared: Any, params: Any, row: Array) -> Array:
        return floats(_log_likelihood(_run(segment, shared, row[None], values=params)[0]))

    def of_law(what: Callable[..., Array]) -> Callable[..., Array]:
        def function(shared: Any, params: Any, row: Array, *more: Any) -> Array:
            return floats(what(_run(segment, shared, row[None], values=params)[1], row[:1], *more)).reshape(())

        return function

    facts = _inspect(segment, shared, row[None])
    shared = floats(shared) if is_traced(shared) else jax.tree.map(lambda leaf: np.asarray(leaf, dtype), shared)
    params, vector = jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), jax.eval_shape(draw, shared, key))
    made = {
        "draw": record(draw, shared, key),
        "decode": record(decode, shared, vector),
        "density": record(density, shared, params, row),
    }
    try:
        made["joint"] = record(joint, shared, vector, np.tile(row, (PROBED, 1)))
    except (TypeError, IndexError) as error:
        raise InputError(f"{DEPENDENT} ({error})") from error
    optional: dict[str, Any] = {
        "mean": (lambda law, _: law.mean, ()),
        "cdf": (laws.cdf, ()),
        "sample": (lambda law, _, key: law.sample(key), (key,)),
    }
    for name, (what, more) in optional.items() if facts.pop("has_law") else ():
        try:
            made[name] = record(of_law(what), shared, params, row, *more)
        except (NotImplementedError, ImportError, TypeError, ValueError):
            continue  # the distribution lacks it; only a forecast that needs it will say so
    program = Program(tuple((name, recording) for name, (recording, _) in made.items()), **facts)
    return program, {name: constants for name, (_, constants) in made.items()}
