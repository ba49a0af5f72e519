"""Bayesian changepoint probabilities in JAX, held against NumPyro ground truth.

Names load at first use, so that importing cppjax is instant and touches nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cppjax import alarms, cluster, datasets, models, stream, testing, truth
    from cppjax.api import Comparison, Detection, Monitor, compare, detect
    from cppjax.detection.findings import Change, Finding, Segment
    from cppjax.errors import AccuracyWarning, DataWarning, InputError
    from cppjax.inference.choose import Fit, factor, fit, rank
    from cppjax.inference.exact import exact, pruned
    from cppjax.inference.forecasts import Estimate, predict, score, track
    from cppjax.inference.jacobi import jacobi
    from cppjax.inference.posterior import Posterior
    from cppjax.inference.predictive import Predictive
    from cppjax.inference.sampling import mcmc
    from cppjax.inference.single import at_most_one, exactly_one
    from cppjax.inference.smooth import Smoothed, smooth
    from cppjax.monitoring.alarm import Alarm

__version__ = "0.1.0"

_HOMES = {
    "api": ("Comparison", "Detection", "Monitor", "compare", "detect"),
    "errors": ("AccuracyWarning", "DataWarning", "InputError"),
    "inference.exact": ("exact", "pruned"),
    "inference.jacobi": ("jacobi",),
    "inference.posterior": ("Posterior",),
    "inference.predictive": ("Predictive",),
    "inference.single": ("at_most_one", "exactly_one"),
    "inference.smooth": ("Smoothed", "smooth"),
    "inference.forecasts": ("Estimate", "predict", "score", "track"),
    "monitoring.alarm": ("Alarm",),
    "inference.choose": ("Fit", "factor", "fit", "rank"),
    "detection.findings": ("Change", "Finding", "Segment"),
    "inference.sampling": ("mcmc",),
}
_MODULES = ("alarms", "cluster", "datasets", "models", "stream", "testing", "truth")

__all__ = [
    "AccuracyWarning", "Alarm", "Change", "Comparison", "DataWarning", "Detection", "Estimate", "Finding", "Fit",
    "InputError", "Monitor", "Posterior", "Predictive", "Segment", "Smoothed", "alarms", "at_most_one", "cluster",
    "compare", "datasets", "detect", "exact", "exactly_one", "factor", "fit", "jacobi", "mcmc", "models", "predict",
    "pruned", "rank", "score", "smooth", "stream", "testing", "track", "truth",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"cppjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"cppjax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'cppjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
