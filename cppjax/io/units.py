"""Values written with units, such as 12 ms, 49.4K, 00:12:00 or <1, put on one scale for a column."""

import collections
import re

from cppjax.io import numbers

_QUANTITY = re.compile(r"([<>\u2264\u2265~]=?)?\s*(.*?\d\.?)\s*((?:[^\W\d_]|[\u00b0%])[\w/\u00b0%]{0,11})?")
_CLOCK = re.compile(r"(-)?(?:(\d+) ?(?:days?,? |d ))?(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?")
_PART = re.compile(r"(\d+(?:\.\d+)?) ?(ms|[dhms])[a-z]{0,6},? ?")
_NOT_A_UNIT = re.compile(
    r"st|nd|rd|th|[ap]m|[qhwm]\d+|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*|.*\d{2}.*|.*_.*",
    re.IGNORECASE,
)

# Statistical offices flag a value with letters, such as p for provisional. In 3b or 12E they are part of a label.
FLAG = re.compile(
    r"(?:(?<=[\d%]) +|(?<=[.,]\d)|(?<=[.,]\d\d)|(?<=[.,]\d{3}))(?!sec|[nu]s)([bcdefnprsuz]{1,3}|[A-FPRSU])$"
)

_MAGNITUDES = {
    "": 1,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "Mil": 1e6,
    "mn": 1e6,
    "B": 1e9,
    "bn": 1e9,
    "Bil": 1e9,
    "G": 1e9,
    "T": 1e12,
}
_SECONDS = {
    name: size
    for size, names in {
        1e-9: "ns",
        1e-6: "us \u00b5s \u03bcs",
        1e-3: "ms msec",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "week weeks",
    }.items()
    for name in names.split()
}
_PREFIXES = {"n": 1e-9, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "m": 1e-3, "c": 1e-2, "": 1, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15} | {f"{name}i": 1024.0**k for k, name in enumerate("KMGTP", 1)}


def _duration(cell: str) -> float | None:
    if clock := _CLOCK.fullmatch(cell):
        sign, days, first, second, third, fraction = clock.groups()
        whole = int(first) * 60 + int(second) if third is None else int(first) * 3600 + int(second) * 60 + int(third)
        return (-1 if sign else 1) * (86400 * int(days or 0) + whole + float(f"0.{fraction or 0}"))
    parts = _PART.findall(cell)
    if len(parts) > 1 and not _PART.sub("", cell):
        return sum(float(amount) * _SECONDS[unit] for amount, unit in parts)
    return None


def split(cell: str) -> tuple[str, str, str] | None:
    """A cell that is not a plain number, as its bound such as "<", its number and its unit; None if it is not one."""
    if len(cell) > 40:
        return None
    if (seconds := _duration(cell)) is not None:
        return "", f"{seconds:.0f}" if seconds % 1 == 0 else f"{seconds:.12e}", "s"
    match = _QUANTITY.fullmatch(cell)
    if not match or not numbers.is_number(match[2]) or _NOT_A_UNIT.fullmatch(match[3] or ""):
        return None
    return match[1] or "", match[2], match[3] or ""


def quantity(cell: str) -> tuple[str, str, str]:
    """As `split`, but a plain number, or a cell that is none, is kept whole as the number."""
    return (not numbers.is_number(cell) and split(cell)) or ("", cell, "")


def scales(counts: collections.Counter[str]) -> tuple[dict[str, float], str] | None:
    """What to multiply each unit by, and the unit that results; None if they do not measure one thing."""
    if set(counts) <= set(_MAGNITUDES):
        return {unit: _MAGNITUDES[unit] for unit in counts}, ""
    usual = counts.most_common(1)[0][0]
    bases = [usual[k:] for k in reversed(range(min(len(usual), 3)))]
    for table in (_SECONDS, *({prefix + base: size for prefix, size in _PREFIXES.items()} for base in bases)):
        if set(counts) <= set(table):
            return {unit: table[unit] / table[usual] for unit in counts}, usual
    return (dict.fromkeys(counts, 1.0), usual) if len({unit.rstrip("s") or unit for unit in counts}) == 1 else None
