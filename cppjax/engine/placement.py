"""Where arrays live: which devices a call uses, where its results go, and how it fits into a caller's mesh."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def devices() -> tuple[Any, ...]:
    """JAX's default device if one is set, otherwise every local device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def float_type(wanted: Any = np.float64) -> Any:
    """The dtype to compute in: float32 if that is wanted, or if the device has no float64."""
    return np.float32 if wanted == np.float32 or devices()[0].platform == "tpu" else np.float64


@contextlib.contextmanager
def scope(on_host: bool = True) -> Iterator[None]:
    """Our own settings for the length of a call. NaN marks missing values here, so it is no fault.

    Values on the host are computed at once and in their own dtype, whatever trace, mesh or flag the caller has set.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.debug_nans(False))
        stack.enter_context(jax.debug_infs(False))
        stack.enter_context(jax.disable_jit(False))
        if on_host:
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.core.eval_context())
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield


def in_threads(function: Callable[[Any], Result], items: list[Any], threads: int) -> Generator[Result, None, None]:
    """`map`, with the caller's default device and progress bar, which a new thread would not know of."""
    if threads == 1:
        yield from map(function, items)
        return
    device, context = jax.config.jax_default_device, contextvars.copy_context()  # type: ignore[attr-defined]

    def call(item: Any) -> Result:
        with jax.default_device(device):
            return context.copy().run(function, item)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def alongside(compile_ahead: Callable[[], object]) -> Iterator[None]:
    """Compile, in another thread, what the block will need later. A failure there shows again when it is needed."""
    device, context = jax.config.jax_default_device, contextvars.copy_context()  # type: ignore[attr-defined]

    def call() -> None:
        with jax.default_device(device):
            context.run(compile_ahead)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(call)
        yield


def _leading(spec: PartitionSpec, shape: tuple[int, ...], like: tuple[int, ...]) -> PartitionSpec:
    """The entries of a series' spec, for as long as a result's axes match the series' batch axes."""
    matching = itertools.takewhile(lambda entry: entry[1] == entry[2], zip(spec, shape, like[:-1], strict=False))
    return PartitionSpec(*(entry[0] for entry in matching))


class Home(NamedTuple):
    """Where JAX input came from, and so where it is worked on and where its results go."""

    sharding: Any  # None if the input was not committed to a device
    shape: tuple[int, ...]

    @classmethod
    def of(cls, x: jax.Array) -> "Home":
        return cls(x.sharding if x.committed else None, x.shape)

    @property
    def devices(self) -> tuple[Any, ...]:
        if self.sharding is None:
            return devices()[:1]
        return tuple(sorted(self.sharding.device_set, key=lambda device: device.id))

    def receive(self, leaf: Any) -> jax.Array:
        sharding = self.sharding
        if isinstance(sharding, NamedSharding):
            sharding = NamedSharding(sharding.mesh, _leading(sharding.spec, np.shape(leaf), self.shape))
        with scope():
            return jax.device_put(leaf, sharding)


def across(function: Callable[..., Any], chosen: tuple[Any, ...]) -> Callable[..., Any]:
    """function(common, arrays) with each device taking its own rows, and no communication."""
    if len(chosen) <= 1:
        return function
    rows, mesh = PartitionSpec("batch"), Mesh(np.array(chosen), ("batch",))
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False)


def is_manual() -> bool:
    """Whether we are inside the caller's `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(leaf: Any) -> frozenset[Any]:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _vary(tree: Any, axes: frozenset[Any]) -> Any:
    def one(leaf: Any) -> Any:
        missing = tuple(axes - _varying(leaf))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(one, tree)


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if jax.dtypes.issubdtype(leaf.dtype, np.floating) else None, tree)


def on_own_shard(function: Callable[..., Any]) -> Callable[..., Any]:
    """For use inside a `shard_map`, which rejects a loop that starts from constants and takes in sharded values."""

    def unchecked(inner: Callable[..., Any], *arguments: Any) -> Any:
        whole, axes = PartitionSpec(), frozenset().union(*map(_varying, jax.tree.leaves(arguments)))
        mapped = jax.shard_map(inner, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False)
        try:
            found = mapped(*arguments)
        except ValueError as error:
            if "already manual" not in str(error):
                raise
            # Newer JAX refuses a map over no axes, and has no public way to turn the check off.
            from jax._src.config import _check_vma

            with _check_vma(False):
                found = inner(*arguments)
        return _vary(found, axes)

    def pull_back(arguments: Any, cotangents: Any) -> Any:
        # Any operation here drops the mark of varying, which nothing computed inside would match.
        arguments, cotangents = jax.tree.map(lambda leaf: jax.lax.max(leaf, leaf), (arguments, cotangents))
        return _floats(jax.vjp(lambda *given: _floats(function(*given)), *arguments)[1](cotangents))

    # JAX's own rule would add up the gradients of all shards.
    local = jax.custom_vjp(functools.partial(unchecked, function))
    local.defvjp(
        lambda *arguments: (unchecked(function, *arguments), arguments),
        lambda arguments, cotangents: unchecked(pull_back, arguments, _floats(cotangents)),
    )
    return lambda *arguments: local(*_vary(arguments, frozenset().union(*map(_varying, jax.tree.leaves(arguments)))))


def anywhere(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets a public function be traced on a mesh with explicit axes. Results are sharded as the series were."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(
            (args, kwargs), lambda node: isinstance(node, list | dict) and node is not kwargs
        )
        tracers = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        kinds = [kind for kind in map(jax.typeof, tracers.values()) if kind.sharding.mesh.explicit_axes]
        if not kinds:
            with scope(False):
                return function(*args, **kwargs)

        def on_tracers(given: dict[int, Any]) -> Result:
            args, kwargs = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
            return function(*args, **kwargs)

        spec, like = kinds[0].sharding.spec, kinds[0].shape
        with scope(False), jax.sharding.use_abstract_mesh(kinds[0].sharding.mesh):
            shapes = jax.eval_shape(jax.sharding.auto_axes(on_tracers, out_sharding=PartitionSpec()), tracers)
            specs = jax.tree.map(lambda leaf: _leading(spec, leaf.shape, like), shapes)
            return jax.sharding.auto_axes(on_tracers, out_sharding=specs)(tracers)

    return wrapper
