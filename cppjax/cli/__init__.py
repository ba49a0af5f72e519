"""The command line: a module for each command, and here the program that holds them.

Commands import the library only when they run, so that --help answers at once. An `InputError` becomes one line on
standard error, and the exit code 2.
"""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

import cppjax
from cppjax.cli.check import check
from cppjax.cli.common import say, silence_output
from cppjax.cli.compare import compare
from cppjax.cli.detect import detect
from cppjax.cli.monitor import monitor
from cppjax.errors import InputError

INTERRUPTED = 130  # the exit code after Ctrl-C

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


def _show_warning(message: object, *_: object, **__: object) -> None:
    say(f"warning: {message}")


def _run(arguments: list[str] | None) -> None:
    showing, warnings.showwarning = warnings.showwarning, _show_warning
    try:
        app(arguments, prog_name="cppjax")
    except BrokenPipeError:
        silence_output()
    except (InputError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2)
    finally:
        warnings.showwarning = showing


def _run_as_the_process() -> None:
    """With settings that only the owner of a process may change."""
    # Importing and tracing make millions of objects that live to the end, so collecting them only costs time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # debug information, which only slows the start
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        _run(None)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            sys.stdout.flush()
            os._exit(INTERRUPTED)  # an ordinary exit would wait for XLA to finish compiling
        raise


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 1 if some series or lines failed, and 2 for a mistake that stopped the command."""
    if arguments is None:
        _run_as_the_process()
    else:
        _run(arguments)
