"""Compressed files, unpacked within the memory budget."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from typing import IO, Any

from cppjax.engine import resources
from cppjax.errors import InputError

TOO_LARGE = "Convert it to Parquet, and use --scheduler."
MOST_LAYERS = 3
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}


def fits(size: float) -> None:
    resources.refuse_above(size, resources.host_budget(), "Reading it", TOO_LARGE)


def read_within_budget(stream: IO[bytes], expansion: float = 4) -> bytes:
    """A stream's sizes cannot be trusted, so it is counted as it comes."""
    whole = io.BytesIO()
    while whole.write(stream.read(2**20)):
        fits(expansion * whole.tell())
    return whole.getvalue()


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str:
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not member.filename.startswith(("__MACOSX", "."))
    ]
    tables = [
        name for name in names if not name.rpartition("/")[2].lower().startswith(("readme", "licen", "metadata", "."))
    ]
    if wanted in names or len(tables) == 1:
        return wanted if wanted in names else tables[0]
    raise InputError(f"The archive holds {len(tables)} tables: {', '.join(tables[:10])}. Choose one with --sheet NAME.")


def unpacked(data: bytes, member: str | None, expansion: float) -> bytes:
    """What is inside gzip, bzip2, xz or zip. Anything else, a workbook too, comes back as it is."""
    try:
        for _ in range(MOST_LAYERS):
            if opener := next((opener for mark, opener in _OPENERS.items() if data.startswith(mark)), None):
                data = read_within_budget(opener(io.BytesIO(data)), expansion)
            elif data.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    break
                data = read_within_budget(archive.open(_member(archive, member)), expansion)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(
            f"It is not a whole archive or xlsx workbook ({error}). Unpack it, or save it again."
        ) from error
    return data
