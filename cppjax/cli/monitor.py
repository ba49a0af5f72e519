"""`cppjax monitor`, which feeds lines from standard input to a `Monitor`, and prints each alarm as a line of JSON.

Alarms are printed before the values that raised them are checkpointed. So after a crash an alarm may be repeated, but
none is lost.
"""

import contextlib
import json
import math
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from cppjax.cli import common
from cppjax.errors import InputError
from cppjax.io.atomic import locked
from cppjax.io.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

PATIENCE = 0.2  # seconds between looks at signals and the clock while no input comes
MOST_ACCOUNTS_SHOWN = 10
LOOKED_BACK = 100  # rows, to see which way time runs


def monitor(
    model: common.Model = None,
    hazard: Annotated[float | None, Option(help="The prior probability of a change at each value (0.001).")] = None,
    false_alarms: Annotated[float | None, Option(help="False alarms a value (0.0001).")] = None,
    threshold: Annotated[float | None, Option(help="Instead, the probability at which to raise an alarm.")] = None,
    recent: Annotated[int | None, Option(help="How many values back a change counts as recent (100).")] = None,
    warmup: Annotated[int | None, Option(help="Values that the model is scaled to (50).")] = None,
    candidates: Annotated[int | None, Option(help="Candidate starts kept (256).")] = None,
    state: Annotated[Path | None, Option(help="Resume from this checkpoint, and keep it up to date.")] = None,
    checkpoint_every: Annotated[float, Option(min=0, help="Seconds between checkpoints.")] = 10.0,
    device: common.Device = None,
    columns: common.Columns = None,
    time: common.Time = None,
    na: common.Missing = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    dtype: common.Dtype = None,
    history: Annotated[Path | None, Option(help="Learn from this table of earlier values, and go on from it.")] = None,
    holidays: common.Holidays = None,
) -> None:
    """Read values or CSV rows from standard input, and print each alarm as a line of JSON."""
    arguments = dict(locals())
    names = ("hazard", "false_alarms", "threshold", "recent", "warmup", "candidates", "dtype")
    given = {name: arguments[name] for name in names if arguments[name] is not None}
    if holidays and not history:
        raise InputError("--holidays needs --history, whose dates say when later values fall.")
    common.check_destinations(["-", *([str(history)] if history else [])], None, state)
    with locked(state) if state else contextlib.nullcontext(), _noting_signals() as signals, common.running_on(device):
        from cppjax.io.lines import read_lines

        watch = _Watch(model, given, common.read_options(arguments), state, history, holidays)
        due = monotonic() + checkpoint_every
        # After a closed pipe the unsaved values stay unsaved, so that their alarms are raised again on resuming.
        with contextlib.suppress(BrokenPipeError):
            for lines in read_lines(sys.stdin.fileno(), PATIENCE):
                watch.take(lines)
                if signals:
                    break
                if monotonic() >= due:
                    watch.save()
                    due = monotonic() + checkpoint_every
            watch.flush()
            watch.save()
            if watch.skipped:
                common.say(f"{watch.skipped:,} row(s) were skipped, since their times had been seen already.")
            if watch.monitor and not watch.monitor.ready and not state:
                common.say(f"warning: the input ended during the warm-up, after {watch.monitor.seen} values.")
            raise Exit(128 + signals[0] if signals else int(watch.bad_lines > 0))
        common.silence_output()


@contextlib.contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Signals are acted on between updates, so that none can cut an update or a checkpoint short."""
    received: list[int] = []
    kinds = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    before = {kind: signal.signal(kind, lambda number, _: received.append(number)) for kind in kinds}
    try:
        yield received
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)


class _Watch:
    """Feeds lines to a monitor, with each column as a stream, and prints what it finds."""

    def __init__(
        self,
        model: str | None,
        given: dict[str, Any],
        options: ReadOptions,
        state: Path | None,
        history: Path | None,
        holidays: str | None,
    ) -> None:
        from cppjax.io.files import read_series
        from cppjax.io.lines import LineParser
        from cppjax.monitoring.checkpoint import identity
        from cppjax.monitoring.feeding import setup_of
        from cppjax.monitoring.monitor import Monitor, family_for
        from cppjax.runtime.preparation import takes_rows

        self.state, self.parser, self.line_number, self.bad_lines = state, LineParser(options), 0, 0
        self.source = state if state and state.exists() else history  # of the streams' names
        self.monitor: Any = None
        chosen = common.model_from(model)
        self.create = lambda streams: Monitor(chosen, streams=streams, **given)
        family = family_for(chosen)
        if chosen in (None, "auto"):
            Monitor(None, **given)  # refuses a bad option before any input is read
        self.rows = takes_rows(family)
        if state is not None and state.exists():
            self.monitor = Monitor.load(state, None if isinstance(chosen, str) else chosen)
            setup = setup_of(self.monitor)
            stored, self.rows = vars(setup.options) | {"model": setup.model}, setup.takes_rows
            for name, value in (given | ({"model": identity(family)} if model else {})).items():
                if stored[name] != value:
                    raise InputError(
                        f"{state} was saved with another --{name.replace('_', '-')}. "
                        "Leave the flag out, or use a new file."
                    )
            common.say(f"Resumed from {state} after {self.monitor.seen} values.")
        self.saved = self.monitor.seen if self.monitor else 0
        if history and not self.monitor:  # a checkpoint has its history already
            series = read_series(str(history), options, self.rows, drops_empty=False)
            self.monitor = Monitor.from_history(series, chosen, holidays=holidays, **given)
            self.save()
            self._introduce(series[0].read or f"{self.monitor.seen:,} rows")
        self.held: list[Any] = []  # rows that have been read, and not yet fed
        self.skipped, self.goes_on = 0, False

    def _introduce(self, read: str) -> None:
        common.say(f"History: {read}")
        for name, account in list(zip(self.monitor.names, self.monitor.accounts, strict=False))[:MOST_ACCOUNTS_SHOWN]:
            common.say(f"{name}: {account}")

    def save(self) -> None:
        if self.state is not None and self.monitor is not None and self.monitor.seen > self.saved:
            self.monitor.save(self.state)
            self.saved = self.monitor.seen

    def _complain(self, number: int, problem: object) -> None:
        self.bad_lines += 1
        common.say(f"line {number} was skipped: {problem}")

    def take(self, lines: list[str]) -> None:
        for line in lines:
            self.line_number += 1
            try:
                if row := self.parser.parse(line):
                    self.held.append((self.line_number, *row))
            except InputError:
                raise
            except ValueError as problem:
                self._complain(self.line_number, problem)
        # A file that is newest first can be sorted only once all of it has come.
        if not (lines and self._runs_backward()):
            self.flush()

    def flush(self) -> None:
        parsed, self.held = self.held, []
        if parsed:
            self._feed(parsed)

    def _times(self, parsed: list[Any]) -> "pd.Index | None":
        import pandas as pd

        name = self.parser.time_name
        return None if name is None else pd.Index([label for _, label, _ in parsed], object, name=name)

    def _runs_backward(self) -> bool:
        from cppjax.monitoring.times import ticks_of

        if len(self.held) < 2 or (time := self._times(self.held[-LOOKED_BACK:])) is None:
            return False
        ticks = [tick for tick in ticks_of(time, False).tolist() if not math.isnan(tick)]
        return bool(ticks) and ticks[-1] < ticks[0]

    def _places(self) -> list[int]:
        """Which column of the input each stream is. Streams resume by name, or by position if either side has none."""
        names, stored = self.parser.names, self.monitor and self.monitor.names
        if not stored or any(listing[0].startswith("column ") for listing in (names, stored)):
            return list(range(len(names)))
        if set(names) != set(stored):
            advice = " ".join(f"--column {name!r}" for name in stored) if set(stored) < set(names) else None
            raise InputError(
                f"{self.source} holds the streams {', '.join(stored)}, and the input has {', '.join(names)}. "
                + (f"Pass {advice}, or use a new file." if advice else "Rename the columns, or use a new file.")
            )
        return [names.index(name) for name in stored]

    def _feed(self, parsed: list[Any]) -> None:
        import numpy as np

        from cppjax.io.text import plain
        from cppjax.monitoring.feeding import feed, name_streams, options_of
        from cppjax.runtime.batch import SeriesError

        places = self._places()
        columns = [self.parser.names[k] for k in places]
        names = ["+".join(columns)] if self.rows else columns
        streams = len(names) if len(names) > 1 else None
        self.monitor = self.monitor or self.create(streams)
        name_streams(self.monitor, columns)
        if (stored := options_of(self.monitor).streams) != streams:
            raise InputError(
                f"{self.source} holds {stored or 1} stream(s), and the input {len(names)}. Choose with --column."
            )
        block = np.array([values for _, _, values in parsed])[:, places]
        block = block if self.rows else block.T if streams else block[:, 0]
        try:
            alarms, skipped = feed(self.monitor, block, self._times(parsed), self.goes_on)
        except SeriesError as error:
            # A rejected block changes nothing, so halving it finds the bad lines and keeps the rest.
            if len(parsed) == 1:
                self._complain(parsed[0][0], f"{names[error.index]} {error.reason}")
            else:
                self._feed(parsed[: len(parsed) // 2])
                self._feed(parsed[len(parsed) // 2 :])
            return
        self.skipped, self.goes_on = self.skipped + skipped, skipped < len(parsed)
        for alarm, *times in alarms:
            fields = alarm._asdict() | {"stream": names[alarm.stream], "time": times[0], "location_time": times[1]}
            del fields["name"]
            print(json.dumps({name: plain(value) for name, value in fields.items()}), flush=True)
