"""From a path to the bytes that it holds, and from those bytes to text.

Libraries do the unpacking and find the encoding. This module adds the memory budget, so that a file which would not
fit, or an archive that expands too far, is refused before the memory is taken.
"""

import io
import sys
import zipfile
from pathlib import Path
from typing import IO

from cppjax.errors import InputError
from cppjax.io.options import Flag, Unclear
from cppjax.runtime import resources

BINARY_EXPANSION = 4  # bytes of memory for a byte of any file
BYTES_A_CELL = 32  # while a table is put together
# cchardet takes the few signs and accents of a Western header for these, in which tables are seldom saved.
_SELDOM = ["big5", "ibm852", "ibm865", *(f"iso-8859-{part}" for part in (3, 4, 10, 13, 16))]


def fits(size: float) -> None:
    resources.refuse_above(size, resources.host_budget(), "Reading it", "Convert it to Parquet, and use --scheduler.")


def _read_within_budget(stream: IO[bytes]) -> bytes:
    """A stream's sizes cannot be trusted, so it is counted as it comes."""
    whole = io.BytesIO()
    while whole.write(stream.read(2**22)):
        fits(BINARY_EXPANSION * whole.tell())
    return whole.getvalue()


def read_bytes(path: str) -> bytes:
    """Read a file, or standard input for "-"."""
    if path == "-":
        return _read_within_budget(sys.stdin.buffer)
    try:
        fits(BINARY_EXPANSION * Path(path).stat().st_size)
        with open(path, "rb") as file:
            return file.read() if Path(path).is_file() else _read_within_budget(file)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from error


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith(("__MACOSX", "."))]
    tables = [name for name in names if not Path(name).name.lower().startswith(("readme", "licen", "metadata", "."))]
    if wanted in names or len(tables) == 1:
        return wanted if wanted in names else tables[0]
    raise InputError(f"The archive holds {len(tables)} tables: {', '.join(tables[:10])}. Choose one with --sheet NAME.")


def unpacked(data: bytes, member: str | None) -> bytes:
    """Return what is inside a compressed file or a zip archive. Anything else, a workbook too, comes back as it is."""
    from xopen import xopen

    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK\x03\x04") else None
        if archive and not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            data = _read_within_budget(archive.open(_member(archive, member)))
        stream = xopen(packed := io.BytesIO(data), "rb", threads=0)
        return data if stream is packed else _read_within_budget(stream)
    except InputError:
        raise
    except Exception as error:  # each codec, and each of xopen's back ends, has errors of its own
        raise InputError(
            f"It is not a whole archive or xlsx workbook ({error}). Unpack it, or save it again."
        ) from error


def decoded(data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, with every line ended by a line feed alone, and the name of its encoding."""
    if encoding is None:
        from bs4 import UnicodeDammit

        found = UnicodeDammit(data or b"\n", user_encodings=["utf-8"], exclude_encodings=_SELDOM)
        text, encoding = found.unicode_markup, found.original_encoding
        if found.contains_replacement_characters and text and b"\0" not in data:  # names could merge
            raise InputError("Its encoding could not be found. Save it as UTF-8, or pass one, as in --encoding cp932.")
    else:
        try:
            text = data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise InputError(f"It cannot be read as {encoding} ({error}). Try utf-8, cp1252 or utf-16.") from error
    text = (text or "").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise Unclear(
            "This is a binary file of an unknown kind. Save it as CSV, xlsx, Parquet, JSON or .npy.",
            *(Flag("encoding", wide) for wide in ("utf-16-le", "utf-16-be")),
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text, encoding or "utf-8"
