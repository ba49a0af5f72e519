"""`cppjax detect`, which reads tables, runs `detect` on their series, and prints or saves the findings.

A file or a series that fails does not stop the others. With --scheduler the work goes to `cluster.detect` instead.
"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Exit, Option

from cppjax.cli import common
from cppjax.errors import InputError, require
from cppjax.io.options import STORED_ENDINGS, SUMMARY_ENDINGS, ReadOptions

if TYPE_CHECKING:
    from cppjax.io.labelled import Labelled, Side
    from cppjax.runtime.preparation import ModelLike

MOST_ERRORS_SHOWN = 20
FOUND = 3  # the exit code that --exit-code asks for


def detect(
    files: Annotated[
        list[str], Argument(help="CSV, xlsx, Parquet, Feather, JSON or .npy, compressed or not; - for standard input.")
    ],
    model: common.Model = None,
    sensitivity: Annotated[float, Option(help="Changes expected beforehand: 10 misses fewer, 0.1 is warier.")] = 1.0,
    direction: Annotated[Literal["both", "up", "down"], Option(help="Which changes to report.")] = "both",
    min_size: Annotated[float, Option(help="Report only changes of level at least this large.")] = 0.0,
    method: Annotated[Literal["exact", "jacobi"], Option(help="jacobi gives the last two changes only.")] = "exact",
    multivariate: Annotated[bool, Option("--multivariate", help="Treat the columns as one series.")] = False,
    changes: Annotated[int | None, Option(help="Find exactly this many changes.")] = None,
    max_changes: Annotated[int | None, Option(help="Find at most this many changes.")] = None,
    min_length: Annotated[int | None, Option(help="The fewest values in a segment.")] = None,
    hazard: Annotated[
        str | None, Option(help="The chance of a change at each value; elapsed; or a time such as 30D.")
    ] = None,
    season: Annotated[str, Option(help="A period in values, or several as 24,168; none; or auto.")] = "auto",
    noise: Annotated[str, Option(help="auto, independent, correlated, walk, histogram or waveform.")] = "auto",
    shape: Annotated[
        Literal["auto", "level", "line", "joined"], Option(help="Levels, lines, or lines that join.")
    ] = "auto",
    scale: Annotated[str, Option(help="auto, linear, log, sqrt or ranks.")] = "auto",
    holidays: common.Holidays = None,
    covariates: Annotated[
        list[str] | None, Option(help="A column whose effect to allow for; repeat it for more.")
    ] = None,
    errors: Annotated[str | None, Option(help="The column of error bars.")] = None,
    exposure: Annotated[str | None, Option(help="The column of what counts were counted over.")] = None,
    trials: Annotated[str | None, Option(help="The column of the number of trials.")] = None,
    panel: Annotated[bool, Option("--panel", help="Also find the events that several series share.")] = False,
    output_format: common.Format = "table",
    plot: common.Plot = None,
    output: Annotated[
        list[str] | None,
        Option(
            help="Save as .html, .csv, .tsv, .xlsx, .json, .parquet or .nc; repeat it for more. "
            "With --scheduler, a folder or URL."
        ),
    ] = None,
    since: Annotated[
        str | None, Option(help="Report only the changes after this time, or those not in this earlier .nc result.")
    ] = None,
    exit_code: Annotated[bool, Option("--exit-code", help="Exit with 3 if there is a change to report.")] = False,
    device: common.Device = None,
    scheduler: Annotated[
        str | None, Option(help="A Dask scheduler's address, or local, for partitioned Parquet.")
    ] = None,
    columns: common.Columns = None,
    time: common.Time = None,
    by: common.By = None,
    na: common.Missing = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    dates: common.Dates = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    skip: common.Skip = 0,
    dtype: common.Dtype = None,
) -> None:
    """Find the changes in every series of one or more files."""
    options = common.read_options(locals())
    settings: dict[str, Any] = {
        "sensitivity": sensitivity,
        "direction": direction,
        "min_size": min_size,
        "method": method,
        "changes": changes,
        "max_changes": max_changes,
        "min_length": min_length,
        "hazard": _number_if_one(hazard),
        "season": [_number_if_one(part) for part in season.split(",")],
        "noise": noise,
        "shape": shape,
        "scale": scale,
        "holidays": holidays,
    }
    beside: dict[str, Any] = {"covariates": covariates, "errors": errors, "exposure": exposure, "trials": trials}
    if scheduler:
        is_local_only = plot or panel or device or dtype or since or exit_code or output_format != "table"
        if not output or output[1:] or is_local_only or options != ReadOptions(options.columns, time, options.by):
            raise InputError(
                "--scheduler needs one --output FOLDER. It takes no --panel, --plot, --format, --since, --exit-code, "
                "--device or --dtype, and of the reading flags only --column, --time and --by."
            )
        _on_cluster(
            files,
            output[0],
            scheduler,
            common.model_from(model),
            settings | beside | {"multivariate": multivariate},
            options,
        )
        return
    paths = _outputs(output or [])
    common.check_destinations(files, plot, *paths)

    from cppjax.detection import exports
    from cppjax.detection.detect import detection_of
    from cppjax.detection.settings import settings_from, wants_rows
    from cppjax.detection.since import read_since
    from cppjax.io.labelled import side_from
    from cppjax.io.text import label, to_csv

    with common.running_on(device, dtype):
        checked = settings_from(common.model_from(model), **settings)
        side = side_from(**beside)
        labelled = _read_all(files, options, wants_rows(checked.family, multivariate, side), side)
        if since and _is_first_run(Path(since), paths):
            common.say(f"There is no {since} yet, so every change is new.")
            since = None
        detection = detection_of(labelled, checked, panel, read_since(since))
    if plot:
        common.save_figure(detection.plot(), plot)
    for path in paths:
        exports.write(detection, path)
    if output_format == "csv":
        for read in dict.fromkeys(finding.read for finding in detection if finding.read):
            common.say(f"Read: {read}")
        for note in dict.fromkeys(note for finding in detection for note in finding.notes):
            common.say(f"note: {note}")
        for event in detection.events:
            common.say(
                f"event: {label(event.time)}, probability {event.probability:.2f}, about {event.moved:,.0f} series"
            )
        print(to_csv(detection.to_frame()), end="")
    else:
        print(exports.to_json(detection) if output_format == "json" else detection.report())
    has_failed = _reported_failures([(finding.name, finding.error) for finding in detection if finding.error])
    # A failure will be reported again by the next run, but a new change will not.
    is_found = exit_code and (detection.events or any(finding.changes for finding in detection))
    raise Exit(FOUND if is_found else int(has_failed))


def _outputs(names: list[str]) -> list[Path]:
    """Check the files to write. A whole result comes last, since a later --since takes its changes as reported."""
    paths = sorted(map(Path, names), key=lambda path: path.suffix.lower() not in SUMMARY_ENDINGS)
    for path in paths:
        if path.suffix.lower() not in ("", *SUMMARY_ENDINGS, *STORED_ENDINGS):
            raise InputError(f"--output {path} must end in one of: {', '.join(SUMMARY_ENDINGS + STORED_ENDINGS)}.")
        if path.suffix.lower() == ".parquet":
            require("pyarrow", "parquet")
        if path.suffix.lower() == ".xlsx":
            require("openpyxl", "excel")
    return paths


def _is_first_run(since: Path, outputs: list[Path]) -> bool:
    """Say whether the earlier result is a file that does not exist yet, and that this run will write."""
    stored = [path.expanduser().resolve() for path in outputs if path.suffix.lower() not in SUMMARY_ENDINGS]
    return (earlier := since.expanduser().resolve()) in stored and not earlier.exists()


def _number_if_one(flag: str | None) -> float | str | None:
    try:
        return float(flag or "")
    except ValueError:
        return flag


def _read_all(files: list[str], options: ReadOptions, rows: bool, side: "Side") -> list["Labelled"]:
    from cppjax.io.files import read_series
    from cppjax.io.labelled import Labelled

    if len(files) == 1:
        return read_series(files[0], options, rows, side)
    series = []
    for file in files:
        try:
            series += [
                dataclasses.replace(one, name=f"{file}:{one.name}", read=one.read and f"{file}: {one.read}")
                for one in read_series(file, options, rows, side)
            ]
        except InputError as error:
            series.append(Labelled.unreadable(file, error))
    return series


def _reported_failures(failures: list[Any]) -> bool:
    for name, error in failures[:MOST_ERRORS_SHOWN]:
        common.say(f"error: {name}: {error}")
    if failures:
        common.say(f"{len(failures)} series could not be analysed.")
    return bool(failures)


def _on_cluster(
    files: list[str],
    output: str,
    scheduler: str,
    model: "ModelLike",
    settings: dict[str, Any],
    options: ReadOptions,
) -> None:
    from cppjax import cluster

    labels: dict[str, Any] = {
        "columns": list(options.columns) or None,
        "time": options.time,
        "by": list(options.by) or None,
    }
    done = cluster.detect(
        files, output, model, scheduler=None if scheduler == "local" else scheduler, **labels, **settings
    )
    print(
        f"{done.series:,} series in {len(done.parts)} partitions, {done.skipped} of them already done. "
        f"Results: {output}"
    )
    raise Exit(int(_reported_failures(done.failures)))
