"""`cppjax compare`, which reads one table, runs `compare` on its series, and prints the verdicts."""

import dataclasses
import json
from typing import Annotated, Literal

from typer import Argument, Option

from cppjax.cli import common


def compare(
    file: Annotated[str, Argument(help="A table, or - for standard input.")],
    model: common.Model = None,
    hazard: Annotated[float, Option(help="The prior probability of a change at each index.")] = 0.02,
    method: Annotated[
        list[str] | None, Option(help="file.py:function, a method to hold against exact; repeat it for more.")
    ] = None,
    sweeps: Annotated[int, Option(help="Jacobi sweeps after each value.")] = 1,
    tolerance: Annotated[float, Option(help="The total variation up to which Jacobi counts as right.")] = 0.05,
    sampler: Annotated[Literal["auto", "tries", "nuts", "gibbs"], Option(help="The MCMC sampler.")] = "auto",
    draws: Annotated[int, Option(help="The most draws a chain.")] = 2000,
    warmup: Annotated[int, Option(help="Tuning draws a chain.")] = 300,
    key: Annotated[int, Option(help="The random seed.")] = 0,
    mcmc_on: Annotated[str, Option(help="How many of the worst series MCMC is run on, or all.")] = "4",
    tail: Annotated[int | None, Option(min=1, help="Use only this many of the latest values.")] = None,
    output_format: common.Format = "table",
    plot: common.Plot = None,
    device: common.Device = None,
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
    """Hold the Jacobi recursion, or methods of your own, against the exact posterior and MCMC."""
    options = common.read_options(locals())
    common.check_destinations([file], plot)

    from cppjax.comparison.compare import compare as run
    from cppjax.detection.exports import VERSION
    from cppjax.io import files, text
    from cppjax.runtime.preparation import family_of, takes_rows

    with common.running_on(device, dtype):
        series = files.read_series(file, options, takes_rows(family_of(family := common.model_from(model))))
        read = series[0].read
        if read and output_format == "csv":
            common.say(f"Read: {read}")
        for note in dict.fromkeys(note for one in series for note in one.notes):
            common.say(f"note: {note}")
        if tail:
            series = [dataclasses.replace(one, values=one.values[-tail:], time=one.time[-tail:]) for one in series]
        names = [flag.rpartition(":")[2] for flag in method or ()]
        names = names if len(set(names)) == len(names) else method or []
        methods = {name: common.defined_in("--method", flag) for name, flag in zip(names, method or (), strict=True)}
        report = run(
            series,
            family,
            hazard,
            methods=methods or None,
            sweeps=sweeps,
            tolerance=tolerance,
            key=key,
            sampler=sampler,
            draws=draws,
            warmup=warmup,
            mcmc_on=int(mcmc_on) if mcmc_on.isdecimal() else mcmc_on,
        )
    if plot:
        common.save_figure(report.plot(), plot)
    if output_format == "json":
        rows = json.loads(report.to_frame().to_json(orient="records"))
        print(json.dumps({"version": VERSION, "read": read, "methods" if methods else "series": rows}))
    elif output_format == "csv":
        print(text.to_csv(report.to_frame()), end="")
    else:
        print(f"Read: {text.printable(read)}\n\n{report}" if read else report)
