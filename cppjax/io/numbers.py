"""Numbers, units and missing values, as people write them.

`parse` reads one cell under a given decimal mark, with its thousands, currency and footnote. `decimal_mark` decides
that mark for a column, and refuses to guess where it could mean either. A cell such as 12 ms, 49.4K, 00:12:00 or <1 is
split into a bound, a number and a unit, and `unit_scales` puts a column's units on one scale.
"""

import collections
import re
import statistics
import unicodedata
from collections.abc import Callable, Sequence

from cppjax.errors import InputError
from cppjax.io.options import Flag, Unclear

_MISSING = re.compile(
    r"[-*:.?_/\u2013\u2014\u2026]*|n[./]?a\.?|-?nan|nat|null|none|nil|undefined|no data|missing|<na>|\\n|\(blank\)"
    r"|#(n/?a|nv|null!|div/0!|value!|num!|ref!)|: ?[a-z]{1,3}",  # the last is Eurostat's mark, with its flags
    re.IGNORECASE,
)
DASHES = "-", "\u2013", "\u2014"  # missing in most tables, but zero in those of accountants and of some statisticians
PLAIN = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?") for mark in ".,"}
EXACT = re.compile(r"-?\d\.\d{17}e[-+]\d+")  # as `exactly` writes; its point says nothing of the file's other cells
_CURRENCY = r"(?:[$\u20ac\u00a3\u00a5\u20b9]|USD|EUR|GBP|CHF)"
_DRESSING = re.compile(rf"^([-+]?)\s*{_CURRENCY}\s*|\s*(?:{_CURRENCY}|%)$")
_BRACKETED = re.compile(rf"^({_CURRENCY}?)\s*\((.*)\)(\s*{_CURRENCY})?$")  # an accountant's negative
FOOTNOTE = re.compile(r"(?<=[\d%]) ?(?:[*#\u2020\u2021]+|\([a-zA-Z]{1,3}\)|\[[a-zA-Z]{1,3}\])$")
_NO_NUMBER = re.compile(r"\d[-/:]\d")  # spares dates the slower tests
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_DIGITS = str.maketrans("123456789", "0" * 9)
_BOOLEANS = {"true": 1.0, "false": 0.0}
_QUANTITY = re.compile(r"([<>\u2264\u2265~]=?)?\s*(.*?\d\.?)\s*((?:[^\W\d_]|[\u00b0%])[\w/\u00b0%]{0,11})?")
_DURATION = re.compile(r"(-)?(?:(\d+) ?(?:days?,? |d ))?(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?")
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


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_STYLES = {
    ".": (_pattern(".", ","), str.maketrans("", "", ", '")),
    ",": (_pattern(",", "."), str.maketrans(",", ".", ". '")),
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def _bare(cell: str) -> str:
    """The cell without its currency, percent sign and footnote mark, and with its sign in front."""
    cell = unicodedata.normalize("NFKC", FOOTNOTE.sub("", cell)).translate(_TYPOGRAPHY).removeprefix("'")
    bare = _DRESSING.sub(r"\1", _BRACKETED.sub(r"-\1\2\3", cell))
    if bare == "-" != cell:  # Excel's accounting format writes zero as $-
        return "0"
    return f"-{bare[:-1]}" if bare.endswith("-") else bare


def parse(cell: str, decimal: str) -> float | None:
    """Return the cell as a number with this decimal mark, or None if it is not one."""
    pattern, to_python = _STYLES[decimal]
    if decimal == "," and EXACT.fullmatch(cell):
        return float(cell)
    if pattern.fullmatch(cell) or pattern.fullmatch(cell := _bare(cell)):
        return float(cell.translate(to_python))
    return float(cell) if _INFINITY.fullmatch(cell) else _BOOLEANS.get(cell.lower())


def exactly(number: float) -> str:
    return f"{number:.17e}"


def is_number(cell: str) -> bool:
    return bool(PLAIN["."].fullmatch(cell)) or (
        not _NO_NUMBER.search(cell) and any(parse(cell, decimal) is not None for decimal in _STYLES)
    )


def is_missing(cell: str, extra: Sequence[str] = ()) -> bool:
    return cell in extra or (not cell[-1:].isdigit() and bool(_MISSING.fullmatch(cell)))


def shape_of(cell: str) -> str:
    """Write every digit as 0. A million cells have few shapes, and most questions can be put to those."""
    return cell.translate(_DIGITS)


def one_of_each_shape(cells: Sequence[str]) -> list[str]:
    """Return the first cell of each shape. A leading zero counts as a shape, since 0,125 cannot be thousands."""
    firsts: dict[tuple[str, bool], str] = {}
    for cell in cells:
        firsts.setdefault((shape_of(cell), cell.lstrip("+-")[:1] == "0"), cell)
    return list(firsts.values())


def marks_shown(cells: Sequence[str]) -> dict[str, int]:
    """Return each decimal mark that some cell can only be read with, and the place of the first such cell."""
    return {
        mark: cells.index(cell)
        for cell in reversed(one_of_each_shape(cells))
        for mark, other in (".,", ",.")
        if parse(cell, other) is None and parse(cell, mark) is not None
    }


def decimal_mark(cells: Sequence[str], place: Callable[[int], str], elsewhere: set[str], delimiter: str | None) -> str:
    """Decide a column's decimal mark from its own cells, or else from those that the file shows `elsewhere`."""
    shown = marks_shown(cells)
    if len(shown) > 1:
        row = max(shown.values())
        raise InputError(
            f"{place(row)}: {cells[row]!r} has another decimal mark than {cells[min(shown.values())]!r}. "
            "Make them agree."
        )
    if shown:
        return next(iter(shown))
    # What is left has no separator, or one followed by three digits.
    doubtful = [
        row
        for row, cell in enumerate(cells)
        if {".", ","} & set(cell) and is_number(cell) and not EXACT.fullmatch(cell)
    ]
    if not doubtful or len(elsewhere) == 1:
        return next(iter(elsewhere)) if doubtful else "."
    mark, other = ".," if "." in cells[doubtful[0]] else ",."
    whole = [abs(value) for cell in cells if mark not in cell and (value := parse(cell, mark)) is not None]
    typical = statistics.median(abs(parse(cells[row], mark) or 0) for row in doubtful)
    # Beside 963, "1,120" is a thousand and more.
    thousands = bool(whole) and statistics.median(whole) >= max(100, 10 * typical)
    is_usual = mark == "." and delimiter != ";"
    if is_usual and not thousands:
        return "."
    # Those who write decimal commas seldom split cells by commas too.
    if not is_usual and (thousands or delimiter == ","):
        return other
    raise Unclear(
        f"{place(doubtful[0])}: in {cells[doubtful[0]]!r} the '{mark}' may mark decimals or thousands. Mend it.",
        Flag("decimal", mark, "for decimals"),
        Flag("decimal", other, "for thousands"),
    )


_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15} | {f"{name}i": 1024.0**k for k, name in enumerate("KMGTP", 1)}


def _duration(cell: str) -> float | None:
    if clock := _DURATION.fullmatch(cell):
        sign, days, first, second, third, fraction = clock.groups()
        whole = int(first) * 60 + int(second) if third is None else int(first) * 3600 + int(second) * 60 + int(third)
        return (-1 if sign else 1) * (86400 * int(days or 0) + whole + float(f"0.{fraction or 0}"))
    parts = _PART.findall(cell)
    if len(parts) > 1 and not _PART.sub("", cell):
        return sum(float(amount) * _SECONDS[unit] for amount, unit in parts)
    return None


def split_quantity(cell: str) -> tuple[str, str, str] | None:
    """Split a cell into its bound, such as "<", its number and its unit. Return None if it is no quantity."""
    if len(cell) > 40:
        return None
    if (seconds := _duration(cell)) is not None:
        return "", f"{seconds:.0f}" if seconds % 1 == 0 else f"{seconds:.12e}", "s"
    match = _QUANTITY.fullmatch(cell)
    if not match or not is_number(match[2]) or _NOT_A_UNIT.fullmatch(match[3] or ""):
        return None
    return match[1] or "", match[2], match[3] or ""


def quantity(cell: str) -> tuple[str, str, str]:
    """Split a cell as `split_quantity` does, but keep a plain number, or a cell that is none, whole."""
    return (not is_number(cell) and split_quantity(cell)) or ("", cell, "")


def unit_scales(counts: collections.Counter[str]) -> tuple[dict[str, float], str] | None:
    """Return what to multiply each unit by, and the unit that results; or None if they do not measure one thing."""
    if set(counts) <= set(_MAGNITUDES):
        return {unit: _MAGNITUDES[unit] for unit in counts}, ""
    usual = counts.most_common(1)[0][0]
    bases = [usual[k:] for k in reversed(range(min(len(usual), 3)))]
    for table in (_SECONDS, *({prefix + base: size for prefix, size in _PREFIXES.items()} for base in bases)):
        if set(counts) <= set(table):
            return {unit: table[unit] / table[usual] for unit in counts}, usual
    return (dict.fromkeys(counts, 1.0), usual) if len({unit.rstrip("s") or unit for unit in counts}) == 1 else None
