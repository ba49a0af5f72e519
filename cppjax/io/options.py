"""How to read a table, where the file alone cannot say.

`ReadOptions` are the command line's flags. An error that a flag might mend is an `Unclear`, which carries the flags to
try.
"""

import dataclasses
import re
from typing import NamedTuple

from cppjax.errors import InputError

STORED_ENDINGS = (".nc", ".nc4", ".netcdf")  # of a whole result, which can be loaded again
SUMMARY_ENDINGS = (".html", ".csv", ".tsv", ".xlsx", ".json", ".parquet")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The command line's flags. Whatever is left out is found from the file."""

    columns: tuple[str, ...] = ()
    time: str | None = None
    by: tuple[str, ...] = ()
    na: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None  # "day-first", "month-first" or "year-first"
    encoding: str | None = None
    sheet: str | None = None
    skip: int = 0

    @property
    def separator(self) -> str | None:
        """The character that `delimiter` names."""
        character = {"\\t": "\t", "tab": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)
        if character is not None and (len(character) != 1 or character in '"\r\n'):
            raise InputError(f"--delimiter must be one character, tab or space; not {character!r}.")
        return character


class Flag(NamedTuple):
    """A field of `ReadOptions`, with a value that may mend an error."""

    option: str
    value: str | int | tuple[str, ...]
    purpose: str = ""

    def added_to(self, options: ReadOptions) -> ReadOptions:
        value = getattr(options, self.option) + self.value if isinstance(self.value, tuple) else self.value
        return dataclasses.replace(options, **{self.option: value})  # type: ignore[arg-type]

    def __str__(self) -> str:
        values = self.value if isinstance(self.value, tuple) else [str(self.value).replace("\t", "tab")]
        quoted = [
            each if re.fullmatch(r"\w[-\w]*", each) else "'" + each.replace("'", "'\\''") + "'" for each in values
        ]
        return " ".join([*(f"--{self.option} {each}" for each in quoted), self.purpose]).strip()


class Unclear(InputError):
    """Its message stands by itself. Whoever reads the file tries the flags, and names those that work."""

    def __init__(self, message: str, *flags: Flag) -> None:
        super().__init__(message)
        self.flags = flags
