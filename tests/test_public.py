"""The public names and signatures. Taking one from tests/fixtures/public.txt needs an upgrade step in CHANGELOG.md."""

import dataclasses
import inspect
from pathlib import Path

import pytest
import typer

import cppjax
from cppjax import cli

pytestmark = pytest.mark.quick


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")])
    ).split(" at 0x")[0]


def describe(name, thing):
    if inspect.ismodule(thing):
        return [
            line for member in sorted(thing.__all__) for line in describe(f"{name}.{member}", getattr(thing, member))
        ]
    if isinstance(thing, dict):
        return [f"{name}[{key!r}]" for key in thing]
    if not inspect.isclass(thing):
        return [name + signature(thing)]
    if issubclass(thing, Exception):
        return [f"{name}: {thing.__base__.__name__}"]
    if issubclass(thing, cppjax.models.Model) and thing is not cppjax.models.Model:
        return [name + signature(thing), f"{name}.scaled{signature(thing.scaled)}"]
    fields = {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
    members = sorted(
        member
        for member in {*dir(thing), *fields} - {*dir(tuple)} | fields | {*getattr(thing, "_fields", ())}
        if member[0] != "_"
    )
    lines = [
        f"{name}.{m}" + (signature(method) if inspect.isroutine(method := getattr(thing, m, None)) else "")
        for m in members
    ]
    return [name + signature(thing) * (thing is cppjax.Monitor), *lines]


def surface():
    commands = typer.main.get_command(cli.app).commands
    flags = [
        f"cppjax {name} {' '.join(p.opts)} = {p.default}" for name, command in commands.items() for p in command.params
    ]
    return describe("cppjax", cppjax) + flags


def test_the_public_surface_is_the_pinned_one():
    assert surface() == Path("tests/fixtures/public.txt").read_text().splitlines()


def test_importing_and_inferring_load_nothing_heavy_and_set_nothing(python):
    code = """
import sys, cppjax.cli
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax
from jax._src import xla_bridge
before = dict(jax.config.values)
from cppjax import exact, jacobi, models
assert not xla_bridge.backends_are_initialized()
exact([1, 2, 3], models.Normal())
heavy = {"numpyro", "arviz", "matplotlib", "pandas", "scipy.special"}
print(sorted(heavy & set(sys.modules)), before == dict(jax.config.values))
"""
    assert python(code) == "[] True\n"
