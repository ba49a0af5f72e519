"""Counts what a program asks of a GPU, from the text of its optimised HLO.

Each fusion, copy or library call is one launch. It reads each operand once and writes its result once; of an array that
it slices or updates in place, only that part counts. Caches and arithmetic are left out. A loop of unknown length and a
branch each make the GPU wait while the host reads a flag. Such a loop counts as one turn, and a branch as its dearest
side.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "copy-done", "async-done")
VIEWS, READS_PART, UPDATE = ("bitcast", "reshape"), ("slice", "dynamic-slice", "gather"), "dynamic-update-slice"

_HEADING = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) .*\{")
_INSTRUCTION = re.compile(r" +(?:ROOT )?%(?P<name>\S+) = (?P<type>.*?) (?P<code>[a-z][a-z\d-]*)\((?P<operands>[^)]*)\)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\]")
_CALLED = re.compile(r"\b(?:calls|to_apply|body|\w+_computations?)=(\{.*?\}|%[\w.-]+)")
_NAME = re.compile(r"%([\w.-]+)")


@dataclasses.dataclass(frozen=True, order=True)
class Count:
    launches: int = 0
    waits: int = 0
    bytes: int = 0

    def __add__(self, other: "Count") -> "Count":
        return Count(self.launches + other.launches, self.waits + other.waits, self.bytes + other.bytes)

    def __mul__(self, times: int) -> "Count":
        return Count(times * self.launches, times * self.waits, times * self.bytes)


class Instruction(NamedTuple):
    code: str
    bytes: int  # of its result
    operands: list[str]
    called: list[str]
    turns: int | None  # of a loop, if XLA knows them


Computation = dict[str, Instruction]


def _bytes(result_type: str) -> int:
    return sum(
        int(array["bits"] or 8) // 8 * math.prod(int(size) for size in re.findall(r"\d+", array["shape"]))
        for array in _ARRAY.finditer(result_type)
    )


def _computations(text: str) -> dict[str, Computation]:
    """By name. The one that the program starts in is "ENTRY"."""
    computations: dict[str, Computation] = {}
    for line in text.splitlines():
        if heading := _HEADING.fullmatch(line):
            body = computations.setdefault("ENTRY" if heading["entry"] else heading["name"], {})
        elif found := _INSTRUCTION.match(line):
            attributes = line[found.end() :]
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)
            body[found["name"]] = Instruction(
                found["code"],
                _bytes(found["type"]),
                _NAME.findall(found["operands"]),
                _NAME.findall(" ".join(_CALLED.findall(attributes))),
                int(turns[1]) if turns else None,
            )
    return computations


def _reads(fused: Computation, name: str) -> Iterator[int]:
    """The bytes of one array that each of its users inside a fusion takes."""
    for user_name, user in fused.items():
        if name not in user.operands:
            continue
        if user.code in VIEWS or (user.code == UPDATE and name == user.operands[0]):
            yield from _reads(fused, user_name)
        elif user.code != "tuple":
            yield user.bytes if user.code in READS_PART and name == user.operands[0] else fused[name].bytes


def _written(fused: Computation, name: str) -> int:
    each = fused[name]
    if each.code in ("tuple", *VIEWS):
        return sum(_written(fused, operand) for operand in each.operands)
    return fused[each.operands[1]].bytes if each.code == UPDATE else each.bytes


def _traffic(instruction: Instruction, around: Computation, computations: dict[str, Computation]) -> int:
    if instruction.code != "fusion":
        return instruction.bytes + sum(around[name].bytes for name in instruction.operands)
    fused = computations[instruction.called[0]]
    read = sum(min(sum(_reads(fused, name)), each.bytes) for name, each in fused.items() if each.code == "parameter")
    return read + _written(fused, next(reversed(fused)))


def count(text: str) -> Count:
    computations = _computations(text)

    def of_instruction(instruction: Instruction, around: Computation) -> Count:
        if instruction.code in NO_LAUNCH:
            return Count()
        if instruction.code not in ("call", "while", "conditional"):
            return Count(1, 0, _traffic(instruction, around, computations))
        inner = max(map(of_computation, instruction.called))
        if instruction.code == "call":
            return inner
        return inner + Count(waits=1) if instruction.turns is None else inner * instruction.turns

    def of_computation(name: str) -> Count:
        return sum((of_instruction(each, computations[name]) for each in computations[name].values()), Count())

    return of_computation("ENTRY")
