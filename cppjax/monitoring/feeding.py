"""What a program that feeds a monitor lines needs of it, beyond the public methods.

The command line compares a checkpoint's settings with its flags, and reports alarms by their times.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.monitoring.alarm import Alarm
from cppjax.monitoring.checkpoint import identity
from cppjax.monitoring.monitor import Monitor
from cppjax.monitoring.state import Options
from cppjax.runtime.preparation import takes_rows


class Setup(NamedTuple):
    options: Options
    model: dict[str, object]  # as a checkpoint records it
    takes_rows: bool


def setup_of(monitor: Monitor) -> Setup:
    return Setup(monitor._options, identity(monitor._family), takes_rows(monitor._family))


def options_of(monitor: Monitor) -> Options:
    return monitor._options


def name_streams(monitor: Monitor, names: list[str]) -> None:
    """Unless they have names already."""
    monitor._names = monitor._names or names


def feed(
    monitor: Monitor, block: np.ndarray, time: pd.Index | None, goes_on: bool
) -> tuple[list[tuple[Alarm, Any, Any]], int]:
    """Each alarm, with its own time and its location's; and how many rows were skipped as seen already."""
    alarms, skipped, times = monitor._take(block, time, False, goes_on)
    return [(alarm, times.label_at(alarm.index), times.label_at(alarm.location)) for alarm in alarms], skipped
