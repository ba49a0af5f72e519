"""Writes findings as paragraphs, for a terminal and for `page.py`.

A few series get a paragraph each. A larger batch leads with its largest changes, and sums up the series that have none.
"""

import itertools
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from cppjax.detection.findings import (
    Change,
    Finding,
    Segment,
    SharedEvents,
    importance,
    largest_first,
    levels_of,
    listed,
)
from cppjax.io import text
from cppjax.io.report import Paragraph
from cppjax.io.timeline import is_number, is_unlabelled
from cppjax.numerics.marginal import shared_in_words, summaries
from cppjax.panels.events import EVENT_HEADINGS, event_headline, event_rows, few_names

FEW = 4  # series, each of which gets a paragraph whatever was found
LARGEST = 10  # changes that lead a batch's report
NAMED = 8  # series without a change
HEADINGS = ("index", "time", "probability", "90% interval", "before", "after", "percent", "size", "what changed")
LEADING = ("series", "time", "before", "after", "percent", "size", "what changed")
OF_CHANNELS = ("index", "time", "probability", "90% of index", "size", "kind", "channels")
MOST_SLOPES = 8
FEW_CHANNELS = 3  # whose next values are shown
WIDTH, NAME_WIDTH, CHANNELS_WIDTH = 100, 40, 26  # characters, for a series of many channels


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _unit(finding: Finding) -> str:
    return finding.time_unit or ("step" if is_unlabelled(finding.time) or not is_number(finding.time) else "unit")


def _slope(segment: Segment) -> list[str]:
    """Return the slope and its interval's ends; as percent growth, if the segment has that."""
    slope, interval = (
        (segment.growth, segment.growth_interval)
        if segment.growth_interval
        else (segment.slope, segment.slope_interval)
    )
    assert slope is not None and interval is not None
    return [f"{each:+z.3g}" + "%" * bool(segment.growth_interval) for each in (slope, *interval)]


def _slopes(finding: Finding) -> list[str]:
    """List the latest segments' slopes, if any has one."""
    if not any(segment.slope for segment in finding.segments):
        return []
    unit, title = _unit(finding), "Growth" if finding.segments[0].growth_interval else "Slope"
    unit += f" of {text.printable(str(finding.time.name or 'time'))}" * (unit == "unit")
    lines = [
        f"  {text.label(finding.time[segment.start])} to {text.label(finding.time[segment.stop - 1])}: "
        + "{} ({} to {})".format(*_slope(segment))
        for segment in finding.segments[-MOST_SLOPES:]
    ]
    return [f"{title} in each {unit}, with 90% intervals:", *["  ..."] * (len(finding.segments) > MOST_SLOPES), *lines]


def _percent(percent: float | None) -> str:
    return "" if percent is None else f"{percent:+.2g}%" if abs(percent) < 10 else f"{percent:+,.0f}%"


def cells_of(finding: Finding, change: Change) -> dict[str, str]:
    """Describe a change under every heading that any table has. An episode is described by its first change."""
    before, after = levels_of(finding, change)
    levels = [text.number(level, np.subtract(after, before)) for level in (before, after)]
    sides = finding._segments_beside(change) if change.kind == "slope" else []
    if len(sides) == 2 and sides[0].slope is not None:
        levels = [f"{_slope(side)[0]}/{_unit(finding)}" for side in sides]
    places = [place for place in (change.index, change.reverts_at) if place is not None]
    direction = change.direction if change.kind != "distribution" else None
    what = " ".join(filter(None, (change.kind, direction))) + " and back" * (len(places) > 1)
    moved = few_names(change.channels, CHANNELS_WIDTH)
    return {
        "series": text.printable(finding.name),
        "index": " to ".join(map(str, places)),
        "time": " to ".join(text.label(finding.time[place]) for place in places),
        "probability": f"{change.probability:.2f}",
        "90% interval": text.span(change.time_interval),
        "90% of index": "{} to {}".format(*change.interval),
        "before": levels[0],
        "after": levels[1],
        "percent": _percent(change.percent),
        "size": "" if change.size is None else f"{change.size:.1f} sd" if change.size < 1000 else "over 1000 sd",
        "what changed": what + f" in {moved}" * bool(moved),
        "kind": what,
        "channels": moved,
    }


def _rows(pairs: Iterable[tuple[Finding, Change]], headings: Sequence[str]) -> list[list[str]]:
    return [[cells[heading] for heading in headings] for cells in itertools.starmap(cells_of, pairs)]


def ranked(findings: Sequence[Finding]) -> list[tuple[Finding, Change]]:
    """Return the lasting changes and then the episodes, each with the largest first."""
    pairs = [(finding, change) for finding in findings for change in listed(finding)]
    return sorted(pairs, key=lambda pair: importance(pair[1]), reverse=True)


def _noun(findings: Sequence[Finding]) -> str:
    return "change" if findings[0].earlier is None else "new change"


def _verdict(finding: Finding) -> str:
    minor = f"{len(finding.minor):,} minor"
    if finding.earlier is not None:
        new = _counted(len(finding.changes), "new change") if finding.changes else "no new change"
        return new + f", and {len(finding.earlier):,} earlier," * bool(finding.earlier)
    if finding.changes:
        return _counted(len(finding.changes), "change") + f", and {minor}," * bool(finding.minor)
    if finding.minor:
        return f"no change but {minor} one{'s' * (len(finding.minor) > 1)}"
    if finding.changed < 0.5:
        return "no change"
    if len(finding.segments) == 1:
        return "something changed, but no place stands out,"
    return "changes were found, but none passes the filters,"


def _remarks(finding: Finding) -> list[str]:
    centre, low, high = np.moveaxis(finding.forecast, -1, 0)
    with np.errstate(invalid="ignore"):
        centre, low, high = (text.number(value, high - low) for value in (centre, low, high))
    remarks = [
        f"Next value {centre} (about 95%: {low} to {high}). " * (len(finding.channels) <= FEW_CHANNELS)
        + f"Model {finding.model}, {finding.method}, hazard {finding.hazard:.3g}."
    ]
    if finding.account:
        remarks.append(f"Assumed: {text.printable(finding.account)}.")
    if finding.shared:
        remarks.append(f"Shared by all segments: {text.printable(shared_in_words(summaries(finding.shared, 0))[2:])}.")
    if finding.distance is not None:
        remarks.append(f"Jacobi's P(i+) is {finding.distance:.3f} from exact, in total variation.")
    return remarks


def of_one(finding: Finding) -> Paragraph:
    name, notes = text.printable(finding.name), [f"Note: {text.printable(note)}" for note in finding.notes]
    if finding.error:
        return Paragraph(f"{name}: not analysed", remarks=[text.printable(finding.error), *notes])
    name = text.shortened(name, NAME_WIDTH) if finding.channels else name
    headline = f"{name}: {_verdict(finding)} in {finding.n:,} values; P(anything changed) = {finding.changed:.3f}"
    headings, remarks = OF_CHANNELS if finding.channels else HEADINGS, _slopes(finding) + _remarks(finding) + notes
    rows = _rows(((finding, change) for change in listed(finding)), headings)
    return Paragraph(headline, headings, rows, remarks)


def _wrapped(paragraph: Paragraph) -> Paragraph:
    """What is said of many channels is too long for one line of a terminal."""
    lines = [textwrap.fill(line, WIDTH) for line in (paragraph.headline, *paragraph.remarks)]
    return paragraph._replace(headline=lines[0], remarks=lines[1:])


def of_events(shared: SharedEvents, findings: Sequence[Finding]) -> Paragraph:
    headline = event_headline(shared.events, sum(not finding.error for finding in findings))
    headline = headline if findings[0].earlier is None else headline.replace("event", "new event")
    notes = [f"Note: {text.printable(note)}" for note in shared.notes]
    return Paragraph(
        headline + (":" if shared.events else "."), EVENT_HEADINGS, event_rows(shared.events, shared.time), notes
    )


def summary_of(findings: Sequence[Finding]) -> str:
    total = sum(len(finding.changes) for finding in findings)
    changed, failed = (sum(bool(getattr(each, field)) for each in findings) for field in ("changes", "error"))
    noun = _noun(findings)
    counts = f"{_counted(total, noun)} in {changed:,} of" if total else f"No {noun} to report in"
    counts = counts.removesuffix(" 1 of") if len(findings) == 1 else counts
    return f"{counts} {len(findings):,} series" + f"; {failed:,} not analysed" * bool(failed)


def _lead(findings: Sequence[Finding]) -> Paragraph:
    rows = _rows(ranked(findings)[:LARGEST], LEADING)
    return Paragraph(summary_of(findings) + (". The largest:" if rows else "."), LEADING, rows)


def _names(findings: Sequence[Finding], most: int = NAMED) -> str:
    more = f" and {len(findings) - most:,} more" * (len(findings) > most)
    return ", ".join(text.printable(finding.name) for finding in findings[:most]) + more


def reads_of(findings: Sequence[Finding]) -> list[str]:
    return [f"Read: {text.printable(read)}" for read in dict.fromkeys(each.read for each in findings) if read]


def of_quiet(findings: Sequence[Finding], named: int = NAMED) -> Paragraph:
    """Series with no change to report. What was noted of them is said once."""
    groups: dict[str, list[Finding]] = {}
    for finding in findings:
        for note in finding.notes:
            groups.setdefault(note, []).append(finding)
    remarks = [f"Note on {_names(group)}: {text.printable(note)}" for note, group in list(groups.items())[:NAMED]]
    remarks += [f"... and {len(groups) - NAMED:,} more notes; see each series' .notes."] * (len(groups) > NAMED)
    if minor := [finding for finding in findings if finding.minor and finding.earlier is None]:
        count = _counted(sum(len(finding.minor) for finding in minor), "minor change")
        remarks.insert(0, f"Among them are {count}, in {_names(minor)}.")
    return Paragraph(f"{len(findings):,} series with no {_noun(findings)}: {_names(findings, named)}.", remarks=remarks)


def is_quiet(finding: Finding) -> bool:
    is_unexplained = finding.changed >= 0.5 and not finding.minor and finding.earlier is None
    return not (finding.error or finding.changes or is_unexplained)


def paragraphs(findings: Sequence[Finding], shared: SharedEvents | None, most: int | None) -> list[Paragraph]:
    shown, lead, tail = list(findings), [], []
    if len(findings) > FEW:
        quiet, shown = list(filter(is_quiet, findings)), largest_first(itertools.filterfalse(is_quiet, findings))
        lead, tail = [_lead(findings)], [of_quiet(quiet)] if quiet else []
    rest = (
        [Paragraph(f"... and {len(shown) - most} more series; see .to_frame().")] if most and len(shown) > most else []
    )
    opening = [Paragraph("", remarks=reads)] if (reads := reads_of(findings[:most])) else []
    opening = [*map(_wrapped, opening)] if findings[0].channels else opening
    return [
        *opening,
        *([of_events(shared, findings)] if shared else []),
        *lead,
        *(_wrapped(of_one(each)) if each.channels else of_one(each) for each in shown[:most]),
        *rest,
        *tail,
    ]
