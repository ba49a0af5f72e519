"""How a monitor was set up, for the command that feeds it lines."""

from typing import NamedTuple

from cppjax.engine.batch import takes_rows
from cppjax.monitoring.checkpoint import identity
from cppjax.monitoring.monitor import Monitor
from cppjax.monitoring.options import Options


class Setup(NamedTuple):
    options: Options
    model: dict[str, object]  # as a checkpoint records it
    takes_rows: bool
    takes_times: bool


def setup_of(monitor: Monitor) -> Setup:
    return Setup(monitor._options, identity(monitor._family), takes_rows(monitor._family), bool(monitor._form.timing))


def name_streams(monitor: Monitor, names: list[str]) -> None:
    """Unless they have names already."""
    monitor._names = monitor._names or names
