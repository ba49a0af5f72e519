"""How to read a table, where the file alone cannot say."""

import dataclasses

from cppjax.errors import InputError


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The command line's flags. Whatever is left out is found from the file."""

    columns: tuple[str, ...] = ()
    time: str | None = None
    by: tuple[str, ...] = ()
    na: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None  # "day-first" or "month-first"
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
