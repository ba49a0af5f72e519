"""The command line. Commands import the library only when they run, so that --help answers at once."""

import atexit
import gc
import sys
import warnings
from typing import Annotated, Any

import typer

import cppjax
from cppjax.cli.check import check
from cppjax.cli.common import say, silence_output
from cppjax.cli.compare import compare
from cppjax.cli.detect import detect
from cppjax.cli.monitor import monitor
from cppjax.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (check, compare, detect, monitor):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(cppjax.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Bayesian changepoint probabilities, held against MCMC ground truth."""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 1 if some series or lines failed, and 2 for a mistake that stopped the command."""
    # Importing and tracing make millions of objects that live to the end, so collecting them only costs time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="cppjax")
    except BrokenPipeError:
        silence_output()
    except (InputError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2)
