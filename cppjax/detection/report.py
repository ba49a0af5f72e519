"""Writes findings as paragraphs, for a terminal or a notebook.

A few series get a paragraph each. A larger batch leads with its largest changes, and sums up the series that have none.
"""

import textwrap
from collections.abc import Sequence

import numpy as np

from cppjax.detection.findings import Change, Finding, Segment, SharedEvents, largest_size
from cppjax.io import text
from cppjax.io.report import Paragraph
from cppjax.io.timeline import is_number, is_unlabelled
from cppjax.numerics.marginal import shared_in_words, summaries
from cppjax.panels.events import EVENT_HEADINGS, event_headline, event_rows, few_names

FEW = 4  # series, each of which gets a paragraph whatever was found
LARGEST = 10  # changes that lead a batch's report
NAMED = 8  # series without a change
HEADINGS = ("index", "time", "probability", "90% interval", "before", "after", "size", "what changed")
LEADING = ("series", "time", "before", "after", "size", "what changed")
OF_CHANNELS = ("index", "time", "probability", "90% of index", "size", "what changed", "channels")
MOST_SLOPES = 8
FEW_CHANNELS = 3  # whose next values are shown
WIDTH, NAME_WIDTH, CHANNELS_WIDTH = 100, 40, 26  # characters, for a series of many channels


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _description(change: Change) -> list[str]:
    size = "" if change.size is None else f"{change.size:.1f} sd" if change.size < 1000 else "over 1000 sd"
    direction = change.direction if change.kind != "distribution" else None
    return [size, " ".join(filter(None, (change.kind, direction))) + " and back" * (change.reverts_at is not None)]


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


def _cells(finding: Finding, change: Change) -> list[str]:
    """The last four of `HEADINGS` and of `LEADING`. Of several channels, they show the one that moved most plainly."""
    levels, name = np.array([change.before, change.after]), ""
    if change.channels:
        levels = levels[:, finding.channels.index(change.channels[0])]
        name = f" in {few_names(change.channels, CHANNELS_WIDTH)}"
    size, what = _description(change)
    sides = finding._segments_beside(change) if change.kind == "slope" else []
    if len(sides) == 2 and sides[0].slope is not None:
        unit = _unit(finding)
        return [*(f"{_slope(side)[0]}/{unit}" for side in sides), size, what]
    return [*(text.number(level, levels[1] - levels[0]) for level in levels), size, what + name]


def _listed(finding: Finding) -> list[Change]:
    """Return the lasting changes, and then the first change of each episode, which stands for it."""
    openings = {change.reverts_at: change for change in finding.changes[::-1] if change.reverts_at is not None}
    lasting = [change for change in finding.changes if change.reverts_at is None and change.index not in openings]
    return lasting + list(openings.values())[::-1]


def _when(finding: Finding, change: Change) -> str:
    return " to ".join(text.label(finding.time[k]) for k in (change.index, change.reverts_at) if k is not None)


def _row(finding: Finding, change: Change) -> list[str]:
    indices = " to ".join(str(k) for k in (change.index, change.reverts_at) if k is not None)
    head = [indices, _when(finding, change), f"{change.probability:.2f}"]
    if finding.channels:
        moved = few_names(change.channels, CHANNELS_WIDTH)
        return [*head, "{} to {}".format(*change.interval), *_description(change), moved]
    return [*head, " to ".join(map(text.label, change.time_interval)), *_cells(finding, change)]


def _verdict(finding: Finding) -> str:
    minor = f"{len(finding.minor):,} minor"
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


def _of_one(finding: Finding) -> Paragraph:
    name, notes = text.printable(finding.name), [f"Note: {text.printable(note)}" for note in finding.notes]
    if finding.error:
        return Paragraph(f"{name}: not analysed", remarks=[text.printable(finding.error), *notes])
    name = text.shortened(name, NAME_WIDTH) if finding.channels else name
    headline = f"{name}: {_verdict(finding)} in {finding.n:,} values; P(anything changed) = {finding.changed:.3f}"
    rows, remarks = [_row(finding, change) for change in _listed(finding)], _slopes(finding) + _remarks(finding) + notes
    if finding.channels:
        return Paragraph(
            textwrap.fill(headline, WIDTH), OF_CHANNELS, rows, [textwrap.fill(remark, WIDTH) for remark in remarks]
        )
    return Paragraph(headline, HEADINGS, rows, remarks)


def _of_events(shared: SharedEvents, findings: Sequence[Finding]) -> Paragraph:
    headline = event_headline(shared.events, sum(not finding.error for finding in findings))
    notes = [f"Note: {text.printable(note)}" for note in shared.notes]
    return Paragraph(
        headline + (":" if shared.events else "."), EVENT_HEADINGS, event_rows(shared.events, shared.time), notes
    )


def _lead(findings: Sequence[Finding]) -> Paragraph:
    pairs = [(finding, change) for finding in findings for change in _listed(finding)]
    pairs.sort(key=lambda pair: (pair[1].reverts_at is not None, -(pair[1].size or 0)))
    rows = [[text.printable(each.name), _when(each, change), *_cells(each, change)] for each, change in pairs[:LARGEST]]
    total = sum(len(finding.changes) for finding in findings)
    changed, failed = (sum(bool(getattr(each, field)) for each in findings) for field in ("changes", "error"))
    counts = f"{_counted(total, 'change')} in {changed:,} of" if pairs else "No change to report in"
    counts += f" {len(findings):,} series"
    return Paragraph(
        counts + f"; {failed:,} not analysed" * bool(failed) + (". The largest:" if rows else "."), LEADING, rows
    )


def _names(findings: Sequence[Finding]) -> str:
    more = f" and {len(findings) - NAMED:,} more" * (len(findings) > NAMED)
    return ", ".join(text.printable(finding.name) for finding in findings[:NAMED]) + more


def _of_quiet(findings: Sequence[Finding]) -> Paragraph:
    """Series with no change to report. What was noted of them is said once."""
    groups: dict[str, list[Finding]] = {}
    for finding in findings:
        for note in finding.notes:
            groups.setdefault(note, []).append(finding)
    remarks = [f"Note on {_names(group)}: {text.printable(note)}" for note, group in list(groups.items())[:NAMED]]
    remarks += [f"... and {len(groups) - NAMED:,} more notes; see each series' .notes."] * (len(groups) > NAMED)
    if minor := [finding for finding in findings if finding.minor]:
        count = _counted(sum(len(finding.minor) for finding in minor), "minor change")
        remarks.insert(0, f"Among them are {count}, in {_names(minor)}.")
    return Paragraph(f"{len(findings):,} series with no change: {_names(findings)}.", remarks=remarks)


def paragraphs(findings: Sequence[Finding], shared: SharedEvents | None, most: int | None) -> list[Paragraph]:
    listed, lead, tail = list(findings), [], []
    if len(findings) > FEW:
        is_quiet = [not (each.error or each.changes) and (each.changed < 0.5 or bool(each.minor)) for each in findings]
        quiet = [finding for finding, is_so in zip(findings, is_quiet, strict=True) if is_so]
        listed = [finding for finding, is_so in zip(findings, is_quiet, strict=True) if not is_so]
        listed.sort(key=lambda finding: -largest_size(finding))
        lead, tail = [_lead(findings)], [_of_quiet(quiet)] if quiet else []
    rest = (
        [Paragraph(f"... and {len(listed) - most} more series; see .to_frame().")]
        if most and len(listed) > most
        else []
    )
    reads = [f"Read: {text.printable(read)}" for read in dict.fromkeys(each.read for each in findings[:most]) if read]
    reads = [textwrap.fill(read, WIDTH) for read in reads] if findings[0].channels else reads
    opening = [Paragraph("", remarks=reads)] if reads else []
    return [
        *opening,
        *([_of_events(shared, findings)] if shared else []),
        *lead,
        *map(_of_one, listed[:most]),
        *rest,
        *tail,
    ]
