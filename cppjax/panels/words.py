"""A panel's events as the rows of a table."""

from collections.abc import Hashable, Iterable, Sequence

import pandas as pd

from cppjax.io import text
from cppjax.panels.events import Event

HEADINGS = ("index", "time", "probability", "90% interval", "series moved", "surest")
NAMES_WIDTH = 32  # characters


def few_names(names: Iterable[Hashable], width: int = NAMES_WIDTH) -> str:
    """As many as fit, and how many more there are."""
    labels = [text.label(name) for name in names]
    count = 1
    while count < len(labels) and len(", ".join(labels[: count + 1])) <= width - 10 * (count + 1 < len(labels)):
        count += 1
    shown = text.shortened(", ".join(labels[:count]), width)
    return shown + f" and {len(labels) - count:,} more" * (len(labels) > count)


def headline(events: Sequence[Event], series: int) -> str:
    count = f"{len(events):,} event{'s' * (len(events) > 1)}" if events else "No event"
    return f"{count} shared among {series:,} series"


def rows(events: Sequence[Event], time: pd.Index) -> list[list[str]]:
    return [
        [
            str(event.index),
            text.label(event.time),
            f"{event.probability:.2f}",
            " to ".join(text.label(time[end]) for end in event.interval),
            f"about {event.moved:,.0f}",
            few_names(event.series) or "none is sure",
        ]
        for event in events
    ]
