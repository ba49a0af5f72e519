"""The one renderer of results, as text for a terminal and as HTML for a notebook.

A result describes itself as a list of paragraphs, each a headline, a table and some remarks. Users' text is escaped
here, so no result has to think of markup.
"""

import html
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Paragraph(NamedTuple):
    headline: str = ""
    headings: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    remarks: Sequence[str] = ()
    caption: str = ""  # shown only in a notebook


def as_text(paragraphs: Iterable[Paragraph]) -> str:
    from cppjax.io.text import table

    return "\n\n".join(
        "\n".join(filter(None, [headline, table(headings, rows) if rows else "", *remarks]))
        for headline, headings, rows, remarks, _ in paragraphs
    )


class Printable:
    """A result that prints its paragraphs."""

    def _paragraphs(self) -> list[Paragraph]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._paragraphs())

    def _repr_html_(self) -> str:
        import pandas as pd

        blocks = []
        for headline, headings, rows, remarks, caption in self._paragraphs():
            blocks += [f"<p><b>{html.escape(line)}</b></p>" for line in (caption, headline) if line]
            blocks += [pd.DataFrame(rows, columns=headings).to_html(index=False, escape=True)] if rows else []
            blocks += [f"<p>{html.escape(remark)}</p>" for remark in remarks]
        # These classes keep a notebook from reading dollar signs as TeX.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
