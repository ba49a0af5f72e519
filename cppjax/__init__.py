"""Bayesian changepoint probabilities in JAX, held against NumPyro ground truth.

Names load at first use, so that importing cppjax is instant and touches nothing.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

from cppjax.numerics import forks as _forks  # noqa: F401  It must be listening before any fork.

if TYPE_CHECKING:
    from cppjax import alarms, cluster, datasets, hazards, models, stream, testing, truth
    from cppjax.comparison.calibration import Calibration, calibration
    from cppjax.comparison.compare import compare
    from cppjax.comparison.method_result import MethodComparison
    from cppjax.comparison.methods import from_run_lengths
    from cppjax.comparison.result import Comparison
    from cppjax.detection.detect import detect
    from cppjax.detection.findings import Change, Finding, Segment
    from cppjax.detection.result import Detection
    from cppjax.errors import AccuracyWarning, DataWarning, InputError
    from cppjax.inference.exact import exact, pruned
    from cppjax.inference.factor import factor
    from cppjax.inference.fit import Fit, fit
    from cppjax.inference.forecasts import predict, score, track
    from cppjax.inference.ground_truth import mcmc
    from cppjax.inference.jacobi import at_most_one, exactly_one, jacobi
    from cppjax.inference.posterior import Posterior
    from cppjax.inference.predictive import Predictive
    from cppjax.inference.rank import rank
    from cppjax.inference.segment_evidence import segment_evidence
    from cppjax.inference.smooth import Smoothed, smooth
    from cppjax.monitoring.alarm import Alarm
    from cppjax.monitoring.monitor import Monitor
    from cppjax.numerics.marginal import Marginal
    from cppjax.panels.events import Event
    from cppjax.panels.panel import Panel, panel
    from cppjax.panels.posterior import PanelDiagnostics
    from cppjax.recursions.tracking import Estimate

__version__ = "0.4.0"
_IMPORTED_AT = time.time()  # source files that change later do not describe the code in memory

_HOMES = {
    "comparison.calibration": ("Calibration", "calibration"),
    "comparison.compare": ("compare",),
    "comparison.method_result": ("MethodComparison",),
    "comparison.methods": ("from_run_lengths",),
    "comparison.result": ("Comparison",),
    "detection.detect": ("detect",),
    "detection.findings": ("Change", "Finding", "Segment"),
    "detection.result": ("Detection",),
    "errors": ("AccuracyWarning", "DataWarning", "InputError"),
    "inference.exact": ("exact", "pruned"),
    "inference.factor": ("factor",),
    "inference.fit": ("Fit", "fit"),
    "inference.forecasts": ("predict", "score", "track"),
    "inference.jacobi": ("at_most_one", "exactly_one", "jacobi"),
    "inference.posterior": ("Posterior",),
    "inference.predictive": ("Predictive",),
    "inference.rank": ("rank",),
    "inference.ground_truth": ("mcmc",),
    "inference.segment_evidence": ("segment_evidence",),
    "inference.smooth": ("Smoothed", "smooth"),
    "monitoring.alarm": ("Alarm",),
    "monitoring.monitor": ("Monitor",),
    "panels.events": ("Event",),
    "numerics.marginal": ("Marginal",),
    "panels.panel": ("Panel", "panel"),
    "panels.posterior": ("PanelDiagnostics",),
    "recursions.tracking": ("Estimate",),
}
_MODULES = ("alarms", "cluster", "datasets", "hazards", "models", "stream", "testing", "truth")

__all__ = [
    "AccuracyWarning", "Alarm", "Calibration", "Change", "Comparison", "DataWarning", "Detection", "Estimate", "Event",
    "Finding", "Fit", "InputError", "Marginal", "MethodComparison", "Monitor", "Panel", "PanelDiagnostics", "Posterior",
    "Predictive", "Segment", "Smoothed", "alarms", "at_most_one", "calibration", "cluster", "compare", "datasets",
    "detect", "exact", "exactly_one", "factor", "fit", "from_run_lengths", "hazards", "jacobi", "mcmc", "models",
    "panel", "predict", "pruned", "rank", "score", "segment_evidence", "smooth", "stream", "testing", "track", "truth",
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
