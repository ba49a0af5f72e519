"""From the bytes of a text file to rows of cells."""

import codecs
import collections
import csv
import io
import itertools
import re

from cppjax.errors import InputError
from cppjax.tables import dates, numbers, units
from cppjax.tables.options import ReadOptions

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""

SNIFFED_LINES = 200
_STRAY = re.compile(r"[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """The wide encoding that a byte-order mark, or a zero in every other byte, gives away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    return None if max(even, odd) <= len(head[:200]) / 4 else "utf-16-le" if odd > even else "utf-16-be"


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    known = encoding or marked_encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not an encoding. Try utf-8, cp1252 or utf-16.") from error
    except UnicodeDecodeError as error:
        if known or b"\0" in data:
            raise InputError(
                f"Byte {error.start} is not {known or 'text'}. Save the file as CSV, or pass --encoding."
            ) from error
        text = _decode_by_guess(data, notes)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("This is a binary file of an unknown kind. Save it as CSV, xlsx, Parquet, JSON or .npy.")
    return text


def _decode_by_guess(data: bytes, notes: list[str]) -> str:
    text = data.decode(errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * strays:
        # A code page would garble every accent that is sound, and so split keys that hold one.
        notes.append(f"The file is UTF-8 but for {strays} byte(s), which were read as cp1252.")
        return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    guess = _guess_code_page(data)
    notes.append(f"The file is not UTF-8, and was read as {guess}. If names look wrong, pass --encoding.")
    return data.decode(guess)


def _guess_code_page(data: bytes) -> str:
    # A few accents among ASCII are too little to detect from, and Western Europe's page is the commonest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(data).best()
    return "latin-1" if best is None else best.encoding


def _split(text: str, delimiter: str) -> Rows:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in re.split(r"\r\n?|\n", text.replace("\t", " ")))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader if row]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be split ({error}). Check its quotes.") from error


def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or dates.is_date(cell) or units.split(cell) is not None


def _has_unit(line: str) -> bool:
    return not dates.is_date(line) and units.split(line) is not None


def _sniff(text: str) -> str:
    """The delimiter that splits most lines alike, into cells some of which are values.

    General sniffers go by evenness alone, which decimal commas and title rows defeat.
    """
    lines = [line for line in text[: 2**20].splitlines()[:SNIFFED_LINES] if line.strip() and line[0] != "#"]
    sample = "\n".join(lines)
    for delimiter in "\t;|, ":
        rows = [cells for _, cells in _split(sample, delimiter)]
        split = [cells for cells in rows if len(cells) > 1 and any(map(_is_value, cells))]
        if 2 * len(split) < len(rows) - 1 or not split:
            continue
        if delimiter not in ", ":
            return delimiter
        whole = [line.strip() for line in lines]
        alone = [
            numbers.is_number(line) or numbers.is_missing(line) or (delimiter == " " and _has_unit(line))
            for line in whole
        ]
        first = alone.index(True) if any(alone) else len(alone)
        if first > len(alone) / 2 or not all(alone[first:]):
            return delimiter
        # Every line is one number as it stands, so the delimiter may be its decimal mark or thousands separator.
        header = _split(whole[first - 1], delimiter)[0][1] if first else None
        widths = {len(cells) for cells in rows[first:]}
        leads = [numbers.parse(cells[0], ".") or 0 for cells in split]
        counts = len(leads) > 2 and {b - a for a, b in itertools.pairwise(leads)} in ({1}, {-1})
        if (counts and numbers.is_number(whole[-1])) or (
            header
            and len(header) > 1
            and (delimiter == "," or (widths == {len(header)} and numbers.is_number(whole[-1])))
        ):
            return delimiter
        if header is None and len(widths) == 1 and numbers.is_number(whole[0]):
            raise InputError(
                f"Line 1: {whole[0]!r} may be one number or several. "
                f"Pass --delimiter '{delimiter}' for several, or --delimiter ';' for one."
            )
        break
    # One column, perhaps of decimal commas, or of quoted cells.
    counted = collections.Counter(len(cells) for _, cells in _split(sample, ","))
    return "," if list(counted) == [1] or not any(map(_is_value, map(str.strip, lines))) else ";"


def rows_of(text: str, options: ReadOptions) -> tuple[Rows, str]:
    """The rows that are not empty lines, and the delimiter."""
    if options.skip:
        text = "\n" * options.skip + "".join(text.splitlines(keepends=True)[options.skip :])
    delimiter = options.separator
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    text = re.sub(r"(?m)^[^\S\r\n]+(?=\r?$)", "", text)
    delimiter = delimiter or _sniff(text)
    return _split(text, delimiter), delimiter
