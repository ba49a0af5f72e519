"""From the bytes of a text file, however it was saved, to UTF-8."""

import codecs
import re

from cppjax.errors import InputError
from cppjax.tables.options import Flag, Unclear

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


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Without byte-order marks, and with every line ended by a line feed alone."""
    known = encoding or marked_encoding(data)
    is_ascii = not known and data.isascii()
    try:
        data = data if is_ascii else data.decode(known or "utf-8").encode()
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not an encoding. Try utf-8, cp1252 or utf-16.") from error
    except UnicodeError as error:
        if known or b"\0" in data:
            flags = [Flag("encoding", other) for other in ("utf-8", "utf-16")]
            raise Unclear(f"It is not {known or 'text'} ({error}). Save the file as CSV.", *flags) from error
        data = _decode_by_guess(data, notes).encode()
    data = (data if is_ascii else data.replace(codecs.BOM_UTF8, b"")).rstrip(b"\x1a\0")
    if b"\0" in data:
        raise InputError("This is a binary file of an unknown kind. Save it as CSV, xlsx, Parquet, JSON or .npy.")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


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
