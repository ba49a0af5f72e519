"""Finds the structure of a user's NumPyro model of one segment, by tracing it with one value and with several.

A site whose shape stays the same is a parameter of the segment. One that grows has an entry for each value, and must be
deterministic, or discrete so that it can be summed out. The tracing is done by `Sites`, a NumPyro handler that reads
the sample sites from one unconstrained vector, or draws them and writes one.
"""

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from types import TracebackType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import Literal
from numpyro.primitives import Messenger

from cppjax.errors import InputError
from cppjax.models.base import is_traced
from cppjax.models.lazy import tracing
from cppjax.models.priors import unwrapped, values_of
from cppjax.models.tracing.transforms import transform_for

SEVERAL = 7  # values in the longer of the two traces
MAX_STATES = 256  # of one value's discrete latents together; each costs an evaluation of the likelihood
DEPENDENT = (
    "The values of a segment must be independent given its parameters and the columns, and the prior must not depend "
    "on them; in this model they are not. For earlier values use lags=. Pass time, and anything centred or scaled, as "
    "a column. Put a factor on the parameters into their prior."
)


Message = dict[str, Any]
"""What NumPyro tells a handler about one statement."""

UNOBSERVED = "_unobserved"  # ends the name of the site that `obs_mask=` adds


def _check_prior(name: str, law: dist.Distribution, scale: Array | float | None) -> None:
    if isinstance(unwrapped(law), dist.ImproperUniform | dist.MaskedDistribution):
        raise InputError(
            f"The prior of {name!r} is improper. A segment's evidence is its likelihood averaged over the prior, and "
            "each change pays for one more such average; without a prior that integrates to 1, that price is "
            "arbitrary, and so is the number of changes. Use a proper prior as wide as the plausible values."
        )
    if scale is not None and (is_traced(scale) or np.any(np.asarray(scale) != 1)):
        raise InputError(
            f"The prior of {name!r} is inside handlers.scale, so it does not integrate to 1, and the price of a change "
            "would be arbitrary. Scale only the observed site, or write the wider or narrower prior itself."
        )
    if law.is_discrete and not values_of(law):
        raise InputError(
            f"{name!r} is discrete, but does not have a finite, fixed range of whole numbers, so it cannot be summed "
            "out. Use dist.Categorical over its plausible values."
        )


class Sites(Messenger):
    """Fills latent sites from given values, or else from a vector or a key. It hides every site from outer handlers.

    What `obs_mask=` leaves unobserved integrates to 1, so it is no parameter. It is filled with `imputed`.
    """

    def __init__(
        self,
        *,
        vector: Array | None = None,
        key: Array | None = None,
        values: Mapping[str, Array] | None = None,
        imputed: float = 1.0,
    ) -> None:
        super().__init__()
        self.vector, self.key, self.given, self.imputed = vector, key, values or {}, imputed
        self.pieces: dict[str, Array] = {}
        self.values: dict[str, Array] = {}
        self.laws: dict[str, dist.Distribution] = {}
        self.observed: list[Message] = []
        self.derived: dict[str, Array] = {}  # by numpyro.deterministic
        self.masked: set[str] = set()
        self.log_prior: Array | float = 0.0
        self._thread = threading.get_ident()

    def __enter__(self) -> None:
        tracing.acquire()
        super().__enter__()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            super().__exit__(kind, error, trace)
        finally:
            tracing.release()

    @property
    def coordinates(self) -> Array:
        return jnp.concatenate(list(self.pieces.values()))

    def process_message(self, message: Message) -> None:
        if threading.get_ident() != self._thread:
            return  # a statement of the user's own, which shares NumPyro's stack
        message["stop"] = True
        kind, name = message["type"], message.get("name", "")
        if kind == "param":
            raise InputError(f"numpyro.param({name!r}) has no prior. Sample it, or pass it as a keyword.")
        if kind == "deterministic" and name not in self.masked:
            self.derived[name] = message["value"]
        if kind != "sample":
            return
        law = message["fn"]
        if message["is_observed"]:
            self.observed.append(message)
        elif name.endswith(UNOBSERVED) and isinstance(unwrapped(law), dist.MaskedDistribution):
            self.masked.add(name.removesuffix(UNOBSERVED))
            message["value"] = jnp.full(law.shape(), self.imputed)
        elif message["value"] is None:  # otherwise a handler of the model's own has pinned it
            law = law.expand_by(message["kwargs"].get("sample_shape", ()))
            _check_prior(name, law, message["scale"])
            value = self.given[name] if name in self.given else self._fill(name, law)
            message["value"] = self.values[name] = jnp.asarray(value, jnp.int32) if law.is_discrete else value
            self.laws[name] = law

    def _fill(self, name: str, law: dist.Distribution) -> Array:
        transform = transform_for(law)
        if self.vector is None:
            assert self.key is not None
            value, piece = transform.draw(jax.random.fold_in(self.key, len(self.pieces)))
        else:
            used = sum(map(len, self.pieces.values()))
            piece = self.vector[used : used + math.prod(transform.shape)].reshape(transform.shape)
            value, log_density = transform.decode(piece)
            self.log_prior += log_density
        self.pieces[name] = jnp.ravel(piece)
        return value


Segment = Callable[[Array], Array]
"""segment(rows) runs the user's sample statements, and returns the values that it passed to them."""


@dataclasses.dataclass(frozen=True)
class Structure:
    """The facts that inference needs about a model, apart from its densities."""

    latents: tuple[str, ...]  # the segment's parameters
    derived: tuple[str, ...]  # deterministic sites that follow from those alone
    along: tuple[tuple[str, int], ...]  # sites with an entry for each value, and the axis that runs along the values
    choices: tuple[tuple[int, range], ...]  # each discrete coordinate of the vector, and its values
    angles: tuple[tuple[str, float], ...]  # each circular parameter, and where its turn begins
    has_law: bool  # whether one distribution describes the values
    is_discrete: bool | None  # None if the values are observed by factors alone
    is_circular: bool
    is_masked: bool
    is_unrolled: bool  # whether a Python loop runs over the values
    stand_in: float
    support: Any = dataclasses.field(compare=False)  # None if it moves with the parameters
    # For each discrete latent of a value, what it is in each of their joint states.
    states: Mapping[str, np.ndarray] = dataclasses.field(compare=False)

    @property
    def state_count(self) -> int:
        return len(next(iter(self.states.values()), [None]))


def law_of(handler: Sites, values: Array) -> dist.Distribution | None:
    """The distribution of the values, if one site observes them all."""
    site = handler.observed[0]
    if len(handler.observed) > 1 or site["value"] is not values or site["scale"] is not None:
        return None
    law = unwrapped(site["fn"])
    return unwrapped(law.base_dist) if isinstance(law, dist.MaskedDistribution) else law


def _turn(support: dist.constraints.Constraint) -> float | None:
    """Where an interval of one full turn begins."""
    low, high = bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    if low is None or high is None or is_traced(bounds) or np.ndim(low) or np.ndim(high):
        return None
    return float(low) if math.isclose(high - low, 2 * math.pi, rel_tol=1e-3) else None


def _angles(handler: Sites, direction: dist.Distribution | None) -> tuple[tuple[str, float], ...]:
    """`direction` is the values' law, if they lie on a circle."""
    angles = []
    for name, prior in handler.laws.items():
        low = _turn(prior.support)
        is_direction = direction is not None and (
            low is not None or getattr(direction, "loc", None) is handler.values[name]
        )
        if is_direction or prior.support is dist.constraints.circular:
            angles.append((name, -math.pi if low is None else low))
    return tuple(angles)


def _stand_in(support: dist.constraints.Constraint | None) -> float:
    tried = np.array([1, 0.5, 0, -1])
    inside = np.ones(4, bool) if support is None else support(tried)
    if not is_traced(inside) and np.any(inside):
        return float(tried[np.argmax(inside)])
    return float(getattr(support, "lower_bound", 0) + 1)


def _of_the_values(handler: Sites, values: Array) -> dict[str, Any]:
    """The fields of `Structure` that follow from the distributions, which exist only during a trace."""
    law, observed = law_of(handler, values), [unwrapped(site["fn"]) for site in handler.observed]
    is_masked = any(isinstance(each, dist.MaskedDistribution) for each in observed)
    is_circular = law is not None and law.support is dist.constraints.circular
    support = None if law is None or values.ndim > 1 or is_traced(law.support) else law.support
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(support)):
        support = None
    return {
        "angles": _angles(handler, law if is_circular else None),
        "has_law": law is not None and len(law.event_shape) < values.ndim,
        "is_discrete": next((each.is_discrete for each in observed if not isinstance(each, dist.Unit)), None),
        "is_circular": is_circular,
        "is_masked": is_masked,
        "stand_in": _stand_in(support),
        "support": None if is_masked or (law is not None and law.event_shape) else support,
    }


def _states(options: Mapping[str, range], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    entries = [options[name] for name in options for _ in range(math.prod(shapes[name]))]
    if (count := math.prod(map(len, entries))) > MAX_STATES:
        raise InputError(
            f"The discrete latents of one value ({', '.join(options)}) have {count:,} joint states, and at most "
            f"{MAX_STATES} can be summed out. Sum some out in the model, as dist.MixtureSameFamily does."
        )
    table = np.array(list(itertools.product(*entries)), np.int32)
    blocks = np.split(table, np.cumsum([math.prod(shapes[name]) for name in options], dtype=int), 1)
    return {name: block.reshape(count, *shapes[name]) for name, block in zip(options, blocks, strict=False)}


def _data_free(segment: Segment, rows: np.ndarray, local: Mapping[str, np.ndarray], names: list[str]) -> list[str]:
    """The deterministic sites, among these, that no value, column or latent of a value flows into."""

    def derive(rows: Array, local: Mapping[str, Array]) -> list[Array]:
        handler = Sites(key=jax.random.key(0), values=local)
        with handler:
            segment(rows)
        return [jnp.asarray(handler.derived[name]) for name in names]

    jaxpr = jax.make_jaxpr(derive)(rows, local).jaxpr
    reached = set(jaxpr.invars)
    for step in jaxpr.eqns:
        if any(not isinstance(source, Literal) and source in reached for source in step.invars):
            reached.update(step.outvars)
    return [
        name for name, out in zip(names, jaxpr.outvars, strict=True) if isinstance(out, Literal) or out not in reached
    ]


def _traced(segment: Segment, rows: np.ndarray) -> tuple[Sites, dict[str, Any]]:
    """The sites of one run, of which only the shapes can be read afterwards, and `_of_the_values`."""
    handler, facts = Sites(), {}

    def run(rows: Array) -> None:
        handler.key = jax.random.key(0)
        with handler:
            values = segment(rows)
        if not handler.observed:
            raise InputError("The model must observe its first argument with obs=, or add it with numpyro.factor.")
        facts.update(_of_the_values(handler, values))

    jax.eval_shape(run, rows)
    return handler, facts


def _shapes(handler: Sites) -> dict[str, tuple[int, ...]]:
    arrays = {name: value for name, value in handler.derived.items() if hasattr(value, "shape") or np.isscalar(value)}
    return {name: np.shape(value) for name, value in (handler.values | arrays).items()}


def structure_of(segment: Segment, row: np.ndarray) -> Structure:
    (one, facts), rows = _traced(segment, row[None]), np.tile(row, (SEVERAL, 1))
    try:
        several = _traced(segment, rows)[0]
    except (TypeError, IndexError) as error:
        raise InputError(f"{DEPENDENT} ({error})") from error
    short, long = _shapes(one), _shapes(several)
    growing = [name for name in long if short.get(name) != long[name]]
    along = {
        name: axis
        for name in growing
        for axis, size in enumerate(short.get(name, ()))
        if size == 1 and long[name] == (*short[name][:axis], SEVERAL, *short[name][axis + 1 :])
    }
    local = [name for name in growing if name in several.laws]
    if any(name not in along or not several.laws[name].is_discrete for name in local):
        raise InputError(
            "The model has a latent variable for each value, and only a discrete one, in a plate, can be summed out. "
            "Integrate that variable out: a Gamma-mixed Poisson, for example, is dist.GammaPoisson."
        )
    latents = [name for name in one.laws if name not in local]
    if not latents:
        raise InputError("The model must sample at least one parameter that belongs to the whole segment.")
    steady = [name for name in short if name in one.derived and name not in growing]
    zeros = {name: np.zeros(long[name], np.int32) for name in local}
    owners = [one.laws[name] for name in latents for _ in range(len(one.pieces[name]))]
    return Structure(
        latents=tuple(latents),
        derived=tuple(steady and _data_free(segment, rows, zeros, steady)),
        along=tuple(along.items()),
        choices=tuple((place, values_of(law)) for place, law in enumerate(owners) if law.is_discrete),
        is_unrolled=len(several.observed) > len(one.observed),
        states=_states({name: values_of(one.laws[name]) for name in local}, short),
        **facts,
    )
