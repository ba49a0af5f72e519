"""A pretended accelerator. Work is placed, padded and traced as for a real one, and then runs on the CPU."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax

from cppjax.runtime import compiling, placement


@dataclasses.dataclass(frozen=True)
class Accelerator:
    platform: str = "gpu"
    bytes_limit: float = 64e9  # what JAX takes of an 80 GB card
    id: int = 0
    device_kind: str = "pretended"

    def memory_stats(self) -> dict[str, float]:
        return {"bytes_limit": self.bytes_limit}


class Program(NamedTuple):
    """One that was sent to the accelerator: function(*arguments, **options)."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    @property
    def name(self) -> str:
        function = self.options.get("kernel") or self.options.get("what") or self.function
        return f"{function.__module__.removeprefix('cppjax.')}.{function.__name__}"

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(leaf.shape for leaf in jax.tree.leaves(self.arguments))

    def lowered(self, platform: str, sharding: jax.sharding.Sharding | None = None) -> jax.stages.Lowered:
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), self.arguments
        )
        with compiling.scope(), jax.enable_x64(compiling._is_64_bit(shapes)), compiling.tracing:
            traced = jax.jit(functools.partial(self.function, **self.options)).trace(*shapes)
            return traced.lower(lowering_platforms=(platform,))


@contextlib.contextmanager
def pretending(
    accelerator: Accelerator, is_chosen: bool = False, on_arrival: Callable[[Program], None] = lambda program: None
) -> Iterator[list[Program]]:
    """Gives a list that gains a program whenever one is asked for.

    If the accelerator `is_chosen`, as by `jax.default_device`, small jobs go there too.
    """
    cpu, programs = jax.devices("cpu")[0], []
    build, default_device, device_put, chosen = (
        compiling._entry_with_program,
        jax.default_device,
        jax.device_put,
        placement.chosen,
    )
    # JAX must be given a real device, so its name for the CPU marks the choice of the accelerator.
    mark = "cpu"

    def pretended_choice() -> Any:
        return accelerator if chosen() == mark or (chosen() is None and is_chosen) else chosen()

    def record(function: Any, arguments: Any, options: Any, device: Any, *rest: Any) -> Any:
        if device is not accelerator:
            return build(function, arguments, options, device, *rest)
        if "layout" in options:
            options = options | {"layout": options["layout"]._replace(devices=(cpu,))}
        programs.append(Program(function, arguments, options))
        on_arrival(programs[-1])
        return build(function, arguments, options, cpu, *rest)

    def devices() -> tuple[Any, ...]:
        return (pretended_choice() or accelerator,)

    with (
        mock.patch.multiple(placement, devices=devices, chosen=pretended_choice),
        mock.patch.object(compiling, "_entry_with_program", record),
        mock.patch.multiple(
            jax,
            default_device=lambda device: default_device(
                mark if device in (accelerator, accelerator.platform) else device
            ),
            device_put=lambda tree, device=None: device_put(tree, cpu if device is accelerator else device),
        ),
    ):
        yield programs


class Arrived(BaseException):
    """Ends a call when it asks for a program."""

    def __init__(self, program: Program) -> None:
        self.program = program


def program_for(name: str, call: Callable[[], object], is_chosen: bool = False) -> Program:
    """The first program of this name that the call sends to a GPU. The call goes no further."""

    def stop_at_it(program: Program) -> None:
        if program.name == name:
            raise Arrived(program)

    try:
        with pretending(Accelerator(), is_chosen, stop_at_it):
            call()
    except Arrived as arrived:
        return arrived.program
    raise LookupError(f"{name} was not sent to the GPU.")
