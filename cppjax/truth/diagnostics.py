"""The one place that calls ArviZ, whose interface differs between 0.23 and 1.x."""

import warnings
from typing import Any, NamedTuple

import numpy as np

PROBABILITIES = ("last", "second_last", "change")


class Errors(NamedTuple):
    """Monte Carlo standard errors, each `(..., n)`."""

    last: Any
    second_last: Any
    change: Any


class Diagnosis(NamedTuple):
    mcse: Errors
    error: float
    rhat: float
    ess: float


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz


def _statistic(name: str, draws: np.ndarray) -> np.ndarray:
    """ArviZ's `mcse`, `rhat` or `ess` of each column of (chain, draw, column) that varies; NaN for the rest."""
    import xarray

    varies = np.ptp(draws, axis=(0, 1)) > 1e-9
    result = np.full(len(varies), np.nan)
    if varies.any():
        dataset = xarray.Dataset({"value": (("chain", "draw", "column"), draws[..., varies].astype(np.float64))})
        with np.errstate(invalid="ignore", divide="ignore"):
            result[varies] = getattr(_arviz(), name)(dataset)["value"].values
    return result


def diagnose(draws: dict[str, np.ndarray]) -> Diagnosis:
    mcse = Errors(*(np.nan_to_num(_statistic("mcse", draws[name])) for name in PROBABILITIES))
    # The mean absolute value of a normal error is sqrt(2 / pi) of its standard error.
    error = max(mcse.last.sum(), mcse.second_last.sum()) / np.sqrt(2 * np.pi)
    # Rank statistics of a probability that is all but constant say nothing about the answer.
    columns = np.concatenate([draws[name] for name in PROBABILITIES], -1)
    means = columns.mean((0, 1))
    watched = np.concatenate([columns[..., (means > 0.02) & (means < 0.98)], draws["log_joint"][..., None]], -1)
    rhat, ess = _statistic("rhat", watched), _statistic("ess", watched)
    if np.isnan(ess).all():
        return Diagnosis(mcse, error, 1.0, float(draws["log_joint"].size))
    return Diagnosis(mcse, error, float(np.fmax.reduce(rhat)), float(np.nanmin(ess)))


def to_arviz(draws: dict[str, np.ndarray]) -> Any:
    arviz = _arviz()
    posterior = {name: draws[name] for name in (*PROBABILITIES, "log_joint")} | {"changes": draws["change"].sum(-1)}
    groups = {"posterior": posterior, "sample_stats": {"diverging": draws["diverging"]}}
    dims = {name: ["index"] for name in PROBABILITIES}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(groups, dims=dims)
    return arviz.from_dict(**groups, dims=dims)
