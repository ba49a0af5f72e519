"""The workflows' results with their figures and files attached, which the layers below may not know of."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

from cppjax.comparison import compare as comparing
from cppjax.detection import detect as detecting
from cppjax.detection import result as detection
from cppjax.detection import storage as results
from cppjax.engine.batch import ModelLike
from cppjax.errors import InputError
from cppjax.monitoring import checkpoint, monitor
from cppjax.tables.atomic import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Comparison(comparing.Comparison):
    """Jacobi, exact and MCMC side by side. Print it for the report."""

    def plot(self, series: int = 0) -> "Figure":
        """The series at this position, the three P(i+) with MCMC's error bars, and Jacobi's error over time."""
        from cppjax.comparison.plot import plot_comparison

        return plot_comparison(self, series)


class Detection(detection.Detection):
    """The changes found. Iterate over it, or index it by position or name, for each series' `Finding`."""

    def plot(self, series: int | str | None = None) -> "Figure":
        """One series, or the first six: values, fitted segments with bands, and probabilities beneath."""
        from cppjax.detection.plot import plot_findings

        findings = [finding for finding in (self if series is None else [self[series]]) if not finding.error]
        if not findings:
            raise InputError(f"There is nothing to plot. {self[series or 0].error}")
        return plot_findings(findings)

    def save(self, path: PathLike) -> None:
        """Write everything to a versioned NetCDF file, atomically."""
        results.save(self, path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, or `cppjax detect --output`, wrote."""
        return cls(*results.load(path))


class Monitor(monitor.Monitor):
    __doc__ = monitor.Monitor.__doc__

    def save(self, path: PathLike) -> None:
        """Write a versioned checkpoint, atomically."""
        checkpoint.save(self, path)

    @classmethod
    def load(cls, path: PathLike, model: ModelLike = None) -> Self:
        """Resume from a checkpoint. Code is never stored, so a `Custom` or your own model must be passed again."""
        return checkpoint.load(cls, path, model)


def _returning(cls: Callable[..., Result], function: Callable[Arguments, Any]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return cls(**vars(function(*args, **kwargs)))

    wrapper.__module__ = __name__  # so that it pickles
    return wrapper


compare = _returning(Comparison, comparing.compare)
detect = _returning(Detection, detecting.detect)
