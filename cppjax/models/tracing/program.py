"""Records a user's NumPyro model as the few pointwise functions that inference needs.

Those are a draw from the prior, the decoding of a vector, and one value's density, mean, CDF and draw. Each is traced
to a jaxpr at every call of the library, so that a changed global is followed, and compiled programs are keyed on a hash
of the jaxprs. Arrays that the model closes over become arguments, which lets them be traced and differentiated.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.typing import DTypeLike

from cppjax.errors import InputError
from cppjax.models import laws
from cppjax.models.base import is_traced
from cppjax.models.priors import unwrapped
from cppjax.models.tracing.fingerprints import CHANGED_SINCE, digest_of
from cppjax.models.tracing.structure import DEPENDENT, Message, Sites, Structure, law_of, structure_of
from cppjax.numerics.scope import scope
from cppjax.numerics.special import LOG_ZERO, floored, is_possible
from cppjax.numerics.types import Tree, Values

PROBED = 4096  # the fewest values whose joint density is held against their own; a stream has no length to go by
PROBED_IF_COSTLY = 64  # for a model whose trace, or whose arrays, grow faster than its values
MAX_PROBED = 2**20


@dataclasses.dataclass(frozen=True)
class Recording:
    """A traced function. It equals any other that computes the same from its arguments and its constants."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False)
    baked: list[Values | None] = dataclasses.field(compare=False)  # its constants; None for each that is passed in
    outputs: jax.tree_util.PyTreeDef = dataclasses.field(compare=False)

    def __call__(self, constants: list[Array], *arguments: object) -> Any:
        passed = iter(constants)
        leaves = [next(passed) if constant is None else constant for constant in self.baked]
        leaves += jax.tree.leaves(arguments)
        cast = [
            leaf if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key) else jnp.asarray(leaf).astype(kind.dtype)
            for leaf, kind in zip(leaves, self.jaxpr.in_avals, strict=True)
        ]
        return jax.tree.unflatten(self.outputs, jaxpr_as_fun(self.jaxpr)(*cast))


def record(function: Callable[..., object], *arguments: object) -> tuple[Recording, list[Array]]:
    """Trace a function, and return the recording and the constants to call it with."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, consts = closed.jaxpr, list(closed.consts)
    # Tracing once more, with the constants as arguments, leaves a program that holds on to none of them.
    opened = jax.make_jaxpr(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))(
        consts, jax.tree.leaves(arguments)
    )
    passed = [
        isinstance(constant, jax.core.Tracer) or jnp.issubdtype(constant.dtype, jnp.floating) for constant in consts
    ]
    baked = [None if is_passed else constant for constant, is_passed in zip(consts, passed, strict=True)]
    outputs = jax.tree.structure(shapes)
    digest = digest_of((opened, baked, str(outputs)))
    recording = Recording(digest, opened, baked, outputs)
    return recording, [constant for constant, is_passed in zip(consts, passed, strict=True) if is_passed]


Params = dict[str, Array]
Shared = Any
"""The pytree of numbers that the user's function is given besides the data."""


@dataclasses.dataclass(frozen=True)
class _Traces:
    recordings: tuple[tuple[str, Recording], ...]
    structure: Structure
    probed: int


_in_this_process: weakref.WeakValueDictionary[str, _Traces] = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True)
class Program:
    """Recordings by name, and what their tracing showed. `probed` is the number of rows that "agreement" takes.

    A trace cannot be pickled. So a pickle holds the way to make it again, which is done when it is first needed.
    """

    digest: str
    record_again: Callable[[], "Program"] | None = dataclasses.field(compare=False, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return {"digest": self.digest, "record_again": self.record_again}

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        return self

    @functools.cached_property
    def _traces(self) -> _Traces:
        if traces := _in_this_process.get(self.digest):
            return traces
        if self.record_again is None or (again := self.record_again()).digest != self.digest:
            raise InputError(CHANGED_SINCE)
        return again._traces

    @property
    def recordings(self) -> tuple[tuple[str, Recording], ...]:
        return self._traces.recordings

    @property
    def structure(self) -> Structure:
        return self._traces.structure

    @property
    def probed(self) -> int:
        return self._traces.probed


def _site_terms(site: Message) -> Array:
    law, value = site["fn"], jnp.asarray(site["value"])
    terms = law.log_prob(value) if isinstance(unwrapped(law), dist.Unit) else laws.log_density(law, value)
    return terms if site["scale"] is None else site["scale"] * terms


def _agree(ours: Array, theirs: Array, scale: Array) -> Array:
    """Equal up to rounding on that scale. NaN and the log of zero count as one and the same."""
    ours, theirs = floored(ours * 1.0), floored(theirs * 1.0)
    is_close = abs(ours - theirs) <= jnp.finfo(ours.dtype).eps ** 0.5 * (1 + jnp.nan_to_num(scale))
    return (is_close | ~(is_possible(ours) | is_possible(theirs))).all()


@dataclasses.dataclass(frozen=True)
class _Pointwise:
    """The functions to record. A row holds a value, then its columns. Each value's discrete latents are summed out."""

    segment: Callable[[Shared, Array], Array]
    structure: Structure
    row: np.ndarray

    def _run(self, shared: Shared, rows: Array, handler: Sites) -> tuple[Sites, Array]:
        with handler:
            return handler, self.segment(shared, jnp.asarray(rows))

    def _state(self, index: Array | int) -> Params:
        return {name: jnp.asarray(table)[index] for name, table in self.structure.states.items()}

    def _params(self, handler: Sites) -> Params:
        sites = handler.values | handler.derived
        return {name: sites[name] for name in (*self.structure.latents, *self.structure.derived)}

    def _state_terms(self, handler: Sites) -> list[Array]:
        return [laws.log_density(handler.laws[name], handler.values[name]) for name in self.structure.states]

    def _terms(self, handler: Sites) -> list[Array]:
        return [*map(_site_terms, handler.observed), *self._state_terms(handler)]

    def _along(self, handler: Sites) -> Params:
        sites = handler.values | handler.derived
        return {name: jnp.moveaxis(jnp.asarray(sites[name]), axis, 0) for name, axis in self.structure.along}

    def _in_state(self, shared: Shared, params: Params, row: Array, index: Array | int) -> tuple[Sites, Array]:
        return self._run(shared, row[None], Sites(values=params | self._state(index)))

    def _complete(self, shared: Shared, params: Params, row: Array, index: Array | int) -> tuple[Array, Params]:
        """The log density of one value together with a state of its latents, and its entries of the sites along."""
        handler = self._in_state(shared, params, row, index)[0]
        total = functools.reduce(jnp.add, [terms.sum() for terms in self._terms(handler)])
        return total, {name: entries[0] for name, entries in self._along(handler).items()}

    def _over_states(self, function: Callable[[Array | int], Tree]) -> Tree:
        if self.structure.states:
            return jax.vmap(function)(jnp.arange(self.structure.state_count, dtype=np.int32))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(0))

    def draw(self, shared: Shared, key: Array) -> tuple[Params, Array]:
        handler = self._run(shared, jnp.asarray(self.row[None]), Sites(key=key, values=self._state(0)))[0]
        return self._params(handler), handler.coordinates

    def decode(self, shared: Shared, vector: Array) -> tuple[Params, Array | float]:
        handler = self._run(shared, jnp.asarray(self.row[None]), Sites(vector=vector, values=self._state(0)))[0]
        return self._params(handler), handler.log_prior

    def density(self, shared: Shared, params: Params, row: Array) -> Array:
        if not self.structure.states:
            return self._complete(shared, params, row, 0)[0]
        totals = self._over_states(functools.partial(self._complete, shared, params, row))[0]
        return jax.nn.logsumexp(jnp.maximum(totals, LOG_ZERO))

    def along(self, shared: Shared, params: Params, row: Array) -> Params:
        totals, entries = self._over_states(functools.partial(self._complete, shared, params, row))
        shares = jax.nn.softmax(floored(totals))
        return {name: laws.weighted_sum(shares, each * 1.0) for name, each in entries.items()}

    def agreement(self, shared: Shared, vector: Array, rows: Array) -> tuple[Array, dict[str, Array]]:
        """Whether the model run on all these rows gives what it gives on each alone: its density, and each site."""
        indices = jnp.arange(len(rows), dtype=jnp.int32) % self.structure.state_count
        axes = dict(self.structure.along)
        state = {
            name: jnp.moveaxis(each.squeeze(axes[name] + 1), 0, axes[name])
            for name, each in self._state(indices).items()
        }
        # Another stand-in for what is unobserved shows a model that goes on to use it.
        together = self._run(shared, rows, Sites(vector=vector, values=state, imputed=2.0))[0]
        params, log_prior = self.decode(shared, vector)
        alone, entries = jax.vmap(functools.partial(self._complete, shared, params))(rows, indices)
        terms = self._terms(together)
        total = functools.reduce(jnp.add, [each.sum() for each in terms])
        agrees = _agree(total, alone.sum(), abs(alone).sum())
        agrees &= _agree(jnp.asarray(together.log_prior), jnp.asarray(log_prior), jnp.abs(log_prior))
        if all(each.shape[:1] == alone.shape for each in terms):
            by_row = functools.reduce(jnp.add, [each.reshape(len(rows), -1).sum(1) for each in terms])
            agrees &= _agree(by_row, alone, abs(alone))
        whole = self._along(together)
        return agrees, {name: _agree(whole[name], each, abs(each * 1.0)) for name, each in entries.items()}

    def _of_law(
        self, what: Callable[[dist.Distribution, Array], Array], shared: Shared, params: Params, row: Array
    ) -> tuple[Array, Array]:
        """The probability of each state, and what(the value's law in that state, the value)."""

        def in_state(index: Array | int) -> tuple[Array, Array]:
            handler, values = self._in_state(shared, params, row, index)
            log_share = sum((terms.sum() for terms in self._state_terms(handler)), jnp.zeros(()))
            law = law_of(handler, values)
            return jnp.exp(log_share), jnp.broadcast_to(what(law, values), values.shape)[0] * 1.0

        return self._over_states(in_state)

    def mean(self, shared: Shared, params: Params, row: Array) -> Array:
        return laws.weighted_sum(*self._of_law(lambda law, _: law.mean, shared, params, row))

    def cdf(self, shared: Shared, params: Params, row: Array) -> Array:
        return laws.weighted_sum(*self._of_law(laws.marginal_cdf, shared, params, row))

    def sample(self, shared: Shared, params: Params, row: Array, key: Array) -> Array:
        def drawn(law: dist.Distribution, values: Array) -> Array:
            return law.expand(values.shape[: values.ndim - len(law.event_shape)]).sample(key)

        shares, values = self._of_law(drawn, shared, params, row)
        return values[jax.random.categorical(jax.random.fold_in(key, 1), jnp.log(shares)) if len(shares) > 1 else 0]


def _largest_array(recording: Recording) -> int:
    made = [out.aval for step in recording.jaxpr.jaxpr.eqns for out in step.outvars]
    return max(math.prod(getattr(kind, "shape", ())) for kind in (*made, *recording.jaxpr.in_avals))


def _recorded_again(is_wide: bool, *arguments: Any) -> Program:
    with scope(), jax.enable_x64(is_wide):
        return compile_segment(*arguments)[0]


def compile_segment(
    segment: Callable[[Shared, Array], Array], shared: Shared, width: int, dtype: DTypeLike, length: int
) -> tuple[Program, Mapping[str, list[Array]]]:
    """Record a model for series of up to `length` rows of `width` numbers. Also return each recording's constants."""
    row, key = np.ones(width, dtype), jax.random.key(0)
    structure = structure_of(functools.partial(segment, shared), row)
    functions = _Pointwise(segment, structure, row)

    def floats(tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)

    def recorded(function: Callable[..., object], *arguments: object) -> tuple[Recording, list[Array]]:
        return record(lambda *given: floats(function(*given)), shared, *arguments)

    def agreement(count: int) -> tuple[Recording, list[Array]]:
        try:
            return record(functions.agreement, shared, vector, jax.ShapeDtypeStruct((count, width), dtype))
        except (TypeError, IndexError) as error:
            raise InputError(f"{DEPENDENT} ({error})") from error

    shared = floats(shared) if is_traced(shared) else jax.tree.map(lambda leaf: np.asarray(leaf, dtype), shared)
    params, vector = jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), jax.eval_shape(functions.draw, shared, key))
    params = {name: params[name] for name in structure.latents}
    probed = PROBED_IF_COSTLY if structure.is_unrolled else PROBED
    made = {
        "draw": recorded(functions.draw, key),
        "decode": recorded(functions.decode, vector),
        "density": recorded(functions.density, params, row),
        "agreement": agreement(probed),
    }
    if _largest_array(made["agreement"][0]) >= PROBED**2:
        made["agreement"] = agreement(probed := PROBED_IF_COSTLY)
    elif probed == PROBED < length:
        made["agreement"] = agreement(probed := min(1 << (length - 1).bit_length(), MAX_PROBED))
    if structure.along:
        made["along"] = recorded(functions.along, params, row)
    optional = {"mean": (), "cdf": (), "sample": (key,)} if structure.has_law else {}
    for name, more in optional.items():
        try:
            made[name] = recorded(getattr(functions, name), params, row, *more)
        except (NotImplementedError, ImportError, TypeError, ValueError):
            continue  # the distribution lacks it; only a forecast that needs it will say so
    traces = _Traces(tuple((name, recording) for name, (recording, _) in made.items()), structure, probed)
    constants = {name: passed for name, (_, passed) in made.items()}
    facts = [getattr(structure, field.name) for field in dataclasses.fields(structure) if field.compare]
    digest = digest_of(([(name, recording.digest) for name, recording in traces.recordings], facts, probed))
    is_wide = jax.dtypes.canonicalize_dtype(float) == np.float64
    # Compiled programs hold on to this one, and must not keep a tracer alive through it.
    again = functools.partial(_recorded_again, is_wide, segment, shared, width, dtype, length)
    program = Program(digest, None if is_traced((shared, constants)) else again)
    vars(program)["_traces"] = _in_this_process.setdefault(digest, traces)
    return program, constants
