"""Numbers, and missing values, as people write them."""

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
    """The cell as a number with this decimal mark, or None if it is not one."""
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
    """The cell with every digit as 0. A million cells have few shapes, and most questions can be put to those."""
    return cell.translate(_DIGITS)


def unlike(cells: Sequence[str]) -> list[str]:
    """The first cell of each shape. A leading zero counts as a shape, since 0,125 cannot be thousands."""
    firsts: dict[tuple[str, bool], str] = {}
    for cell in cells:
        firsts.setdefault((shape_of(cell), cell.lstrip("+-")[:1] == "0"), cell)
    return list(firsts.values())


def marks_shown(cells: Sequence[str]) -> dict[str, int]:
    """Each decimal mark that some cell can only be read with, and the first such cell."""
    return {
        mark: cells.index(cell)
        for cell in reversed(unlike(cells))
        for mark, other in (".,", ",.")
        if parse(cell, other) is None and parse(cell, mark) is not None
    }


def decimal_mark(cells: Sequence[str], place: Callable[[int], str], elsewhere: set[str], delimiter: str | None) -> str:
    """A column's decimal mark: from its own cells, or else from the marks that the file shows `elsewhere`."""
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
