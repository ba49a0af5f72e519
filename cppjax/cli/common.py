"""Flags and set-up that the commands share.

Each flag is declared once, as a type that Typer reads. The functions check a command's destinations before any work is
done, load a user's model, and choose the device.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from cppjax.errors import InputError
from cppjax.io.atomic import check_writable, replacing
from cppjax.io.options import ReadOptions

if TYPE_CHECKING:
    import jax
    from matplotlib.figure import Figure

    from cppjax.runtime.preparation import ModelLike

IMAGE_KINDS = ("png", "svg", "pdf", "jpg", "jpeg")

Columns = Annotated[list[str] | None, Option("--column", help="A column to analyse; repeat it for more.")]
Time = Annotated[str | None, Option(help="The time column.")]
By = Annotated[list[str] | None, Option(help="The column that names the series in a long table.")]
Missing = Annotated[list[str] | None, Option("--na", help="Another spelling of a missing value, such as -999.")]
Delimiter = Annotated[str | None, Option(help="The character between cells, or tab or space.")]
Decimal = Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")]
Dates = Annotated[Literal["day-first", "month-first", "year-first"] | None, Option(help="How to read 01/02/24.")]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1251.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet, or the archive's file.")]
Skip = Annotated[int, Option(min=0, help="Lines to ignore at the top.")]
Holidays = Annotated[str | None, Option(help="Days to set aside: a country, as DE or US-CA; or dates, with commas.")]
Model = Annotated[
    str | None, Option(help="A family's name, such as normal or poisson; or file.py:function for NumPyro.")
]
Format = Annotated[Literal["table", "json", "csv"], Option("--format", help="What to print.")]
Plot = Annotated[Path | None, Option(help="Save the figure here (.png, .svg or .pdf).")]
Device = Annotated[str | None, Option(help="cpu, gpu or tpu; or one of them by number, as gpu:1.")]
Dtype = Annotated[
    Literal["float32", "float64"] | None, Option(help="What to compute in. Most GPUs are far faster in float32.")
]


def read_options(arguments: dict[str, Any]) -> ReadOptions:
    """The reading flags among a command's arguments."""
    given = {name: arguments[name] for name in ReadOptions.__dataclass_fields__ if arguments.get(name) is not None}
    options: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in given.items()
    }
    return ReadOptions(**options)


def defined_in(option: str, flag: str) -> Any:
    """Run the file of a flag file.py:name, and return what it defines under that name."""
    import runpy

    path, _, name = flag.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"{option} {flag}: there is no file {path or flag}. Write it as file.py:function.")
    try:
        defined = runpy.run_path(path)
    except Exception as error:
        raise InputError(f"{option} {flag}: running {path} raised {type(error).__name__}: {error}") from error
    if name not in defined:
        raise InputError(f"{option} {flag}: {path} defines no {name!r}.")
    return defined[name]


def model_from(flag: str | None) -> "ModelLike":
    """A family's name as it is; or for file.py:name, the model or NumPyro function of that name."""
    if not flag or ":" not in flag[1:]:
        return flag
    from cppjax import models

    chosen = defined_in("--model", flag)
    return chosen if isinstance(chosen, models.Model | type) else models.from_numpyro(chosen)


def say(message: str) -> None:
    """One line on standard error, in which no control character survives."""
    print("".join(char if char.isprintable() else " " for char in message), file=sys.stderr, flush=True)


def silence_output() -> None:
    """After the reader has gone, keep Python from complaining as it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _is_read_from(name: str, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(sys.stdin.fileno()) if name == "-" else os.stat(name), path.stat())
    except (OSError, AttributeError):  # one of them is no file
        return False


def check_destinations(inputs: list[str], plot: Path | None, *outputs: Path | None) -> None:
    if plot is not None and plot.suffix[1:].lower() not in IMAGE_KINDS:
        raise InputError(f"--plot {plot} must end in one of: {', '.join(IMAGE_KINDS)}.")
    targets = [check_writable(path) for path in (plot, *outputs) if path]
    for path in targets:
        if targets.count(path) > 1 or any(_is_read_from(name, path) for name in inputs):
            raise InputError(f"Writing {path} would overwrite an input, or another output. Choose another name.")


def save_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=110)
    say(f"Saved the figure to {path}")


def _device_named(device: str) -> "jax.Device":
    import jax

    platform, _, number = device.lower().replace("cuda", "gpu").partition(":")
    try:
        present = jax.local_devices(backend=platform or "?")
        return present[int(number)] if number else platform
    except (RuntimeError, ValueError, IndexError) as error:
        have = ", ".join(f"{each.platform}:{each.id}" for each in jax.local_devices())
        raise InputError(
            f'There is no device {device!r}; JAX sees {have}. For NVIDIA GPUs, run: pip install ".[cuda]"'
        ) from error


@contextlib.contextmanager
def running_on(device: str | None, dtype: str | None = None) -> Iterator[None]:
    import jax

    from cppjax.runtime import placement

    with jax.default_device(placement.chosen() if device is None else _device_named(device)):
        if dtype == "float64" and placement.devices()[0].platform == "tpu":
            raise InputError("A TPU has no float64. Leave out --dtype, or pass --device cpu.")
        with placement.computing_in(dtype):
            yield
