"""`detect`, which finds the changes in labelled series with nothing to tune.

It checks the arguments, has `io/` read the data as series, and hands them to `batches.py`.
"""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence

from cppjax.detection.batches import find_all
from cppjax.detection.result import Detection
from cppjax.detection.settings import AUTO, Settings, settings_from, wants_rows
from cppjax.detection.shared_events import findings_in_panel
from cppjax.detection.since import only_new, read_since
from cppjax.errors import DataWarning, InputError
from cppjax.hazards import HazardLike
from cppjax.io.atomic import PathLike
from cppjax.io.labelled import Labelled, side_from
from cppjax.io.labels import coded
from cppjax.io.series import collect
from cppjax.numerics.types import Data
from cppjax.runtime.preparation import ModelLike


def detection_of(
    labelled: list[Labelled], settings: Settings, panel: bool = False, since: Detection | Hashable = None
) -> Detection:
    """It raises if no series could be analysed. Other failures are the caller's to make known."""
    findings, shared = findings_in_panel(labelled, settings) if panel else (find_all(labelled, settings), None)
    if all(finding.error for finding in findings):
        raise InputError(f"{findings[0].name}: {findings[0].error}")
    detection = Detection(findings, settings.family, settings.pins, shared)
    return detection if since is None else only_new(detection, since)


def detect(
    data: Data | Mapping[Hashable, Data],
    model: ModelLike = None,
    *,
    sensitivity: float = 1.0,
    direction: str = "both",
    min_size: float = 0.0,
    method: str = "exact",
    columns: Hashable | Sequence[Hashable] = None,
    time: Hashable = None,
    by: Hashable | Sequence[Hashable] = None,
    multivariate: bool = False,
    changes: int | None = None,
    max_changes: int | None = None,
    min_length: int | None = None,
    hazard: HazardLike | str | None = None,
    season: str | float | Sequence[float] | None = "auto",
    noise: str = "auto",
    shape: str = "auto",
    scale: str = "auto",
    holidays: str | Iterable[object] | None = None,
    covariates: str | Sequence[str] | Mapping[str, Data] | Data | None = None,
    errors: str | Data | None = None,
    exposure: str | Data | None = None,
    trials: str | Data | None = None,
    panel: bool = False,
    since: Detection | PathLike | Hashable = None,
) -> Detection:
    """Find the changes in one series or many.

    A series that cannot be analysed is reported in its `Finding.error`, with a warning, and the rest finish.

    Args:
        data: An array with time last; a list or dict of series; or a pandas, Polars or xarray object.
        model: A model or a family's name. By default, accounts of the series compete by their evidence: each
            is a scale, seasons, a law of noise and a shape of segment.
        sensitivity: A factor on the number of changes expected. Raise it tenfold to miss
            fewer, and lower it tenfold for fewer false alarms.
        direction: Report "up" or "down" changes only, or "both".
        min_size: Report only changes of level at least this large, in the data's units.
        method: "exact", which prunes series of more than 1,024 values; or "jacobi", for the paper's last and
            second-to-last change.
        columns: The table's columns to analyse; by default, all that hold numbers.
        time: The table's time column, or xarray's time dimension; by default it is found.
        by: The column, or columns, that name the series in a long table.
        multivariate: Treat the columns, or an array's last axis, as one series. A change may move all of its
            channels or a few, and they may be correlated.
        changes: Find exactly this many changes.
        max_changes: Find at most this many.
        min_length: Every segment has at least this many values.
        hazard: The prior probability of a change at each index, a distribution of it, or a prior from
            `cppjax.hazards`. "elapsed" makes it follow the time between values, as does a mean time between
            changes such as "30D".
        season: A period in values, or several; None for no season; or "auto" to look for them.
        noise: Pins the default model's noise: "independent", "correlated", "walk", "histogram" or "waveform".
        shape: Pins its segments to be each a "level", to be free to be a "line", or to be lines that are "joined".
        scale: Pins the scale on which it sees the values: "linear", "log", "sqrt" or "ranks".
        holidays: Days that say nothing of a change: those of a country, such as "DE" or "US-CA", or a list of dates.
        covariates: Columns whose effect on the values is to be allowed for. This and the next three are each given
            by name, or as numbers.
        errors: The column of the values' error bars.
        exposure: The column of what counts were counted over, such as hours. Changes are then in the rate.
        trials: The column of the number of trials, of which the values are the successes.
        panel: Also find the events that several series share, as `cppjax.panel` does, and let them inform each series.
        since: Analyse all the data, but report only what is new: the changes after this time, or those that this
            earlier result did not report. The result may be given as the file that it was saved to.

    Returns:
        A `Detection`, which prints as a report and holds a `Finding` for each series.

    Raises:
        InputError: If an option is out of range, or the data cannot be read as series.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> cppjax.detect(x).changepoints
        [10]
    """
    given = locals()
    if model != AUTO and not hasattr(data, "columns"):  # a table's text may be its times or its keys
        data, model, _ = coded(data, model)
    settings = settings_from(model, **{name: given[name] for name in Settings._fields[1:]})
    side = side_from(covariates, errors, exposure, trials)
    rows = wants_rows(settings.family, multivariate, side)
    labelled = collect(data, columns=columns, time=time, by=by, rows=rows, side=side)
    detection = detection_of(labelled, settings, panel, read_since(since))
    if failed := [finding for finding in detection if finding.error]:
        first = f"{failed[0].name}: {failed[0].error}"
        warnings.warn(f"{len(failed)} of {len(detection)} series failed. {first}", DataWarning, stacklevel=2)
    return detection
