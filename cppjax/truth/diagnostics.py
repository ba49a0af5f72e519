"""Convergence diagnostics, and the Monte Carlo error of the chains' averages.

R-hat and the effective sample size are NumPyro's, on rank-normalised split chains (Vehtari and others, 2021).
"""

from typing import Final, NamedTuple, NotRequired, TypedDict

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

IN_FORCE: Final = ("start", "alternative", "vector")
PROBABILITIES: Final = ("last", "second_last", "change")
MAX_RHAT = 1.05
MIN_ESS = 100
MAX_DIVERGING = 0.02
WATCHED_TIMES = 8  # at which the parameters in force are compared between chains


class Draws(TypedDict):
    """What a sampler keeps of one series, as arrays along (chain, draw, ...)."""

    # Along time: the segment in force.
    start: np.ndarray
    alternative: np.ndarray
    vector: np.ndarray
    # Along the index: probabilities given the drawn parameters.
    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray

    log_joint: np.ndarray
    diverging: np.ndarray
    shared: NotRequired[dict[str, np.ndarray]]  # each unknown
    # Only from NUTS.
    energy: NotRequired[np.ndarray]
    acceptance_rate: NotRequired[np.ndarray]
    n_steps: NotRequired[np.ndarray]


class Errors(NamedTuple):
    """Monte Carlo standard errors, each `(..., n)`."""

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray


class Diagnosis(NamedTuple):
    mcse: Errors
    error: float
    rhat: float
    ess: float
    converged: bool


def _ess(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size of each column of (chain, draw, column). Chains are split, so that a drift
    shows.
    """
    half = draws.shape[1] // 2
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = effective_sample_size(np.concatenate([draws[:, :half], draws[:, -half:]]))
    total = draws.shape[0] * draws.shape[1]
    return np.where((sizes > 0) & (sizes < total), sizes, total)


def mcse_of(draws: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of the mean of each column of (chain, draw, column)."""
    spread = draws.std((0, 1), dtype=np.float64)
    ess, varies = np.full(len(spread), draws[..., 0].size, float), spread > 1e-9
    if varies.any():
        ess[varies] = _ess(draws[..., varies].astype(np.float64))
    return spread / np.sqrt(ess)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each column's values with the normal quantiles of their ranks."""
    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return ndtri((ranks - 0.5) / len(ranks)).reshape(draws.shape)


def _varying(draws: np.ndarray) -> np.ndarray:
    return draws[..., np.ptp(draws, axis=(0, 1)) > 1e-9]


def _rhat(scores: np.ndarray) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.max(split_gelman_rubin(scores)))


def _parameter_rhat(vectors: np.ndarray) -> float:
    """Return the parameters' R-hat. Chains in different but like modes agree on every probability, but not on these."""
    times = np.unique(np.linspace(0, vectors.shape[2] - 1, WATCHED_TIMES).astype(int))
    watched = _varying(vectors[:, :, times].reshape(*vectors.shape[:2], -1))
    return _rhat(_normal_scores(watched)) if watched.size else 1.0


def undecided(probabilities: np.ndarray) -> np.ndarray:
    """Keep the columns whose mean is not near 0 or 1. The ranks of an almost constant probability say nothing."""
    means = probabilities.mean((0, 1))
    return probabilities[..., (means > 0.02) & (means < 0.98)]


def mixing(draws: np.ndarray) -> tuple[float, float]:
    """The largest R-hat and the smallest effective sample size of the columns of (chain, draw, column)."""
    if not (watched := _varying(draws)).size:
        return 1.0, float(draws[..., 0].size)
    scores = _normal_scores(watched)
    return _rhat(scores), float(_ess(scores).min())


def diagnose(draws: Draws) -> Diagnosis:
    columns = np.concatenate([draws[name] for name in PROBABILITIES], -1)
    if not (np.isfinite(columns).all() and (abs(draws["log_joint"]) < 1e29).all()):
        return Diagnosis(Errors(*[np.full(draws["last"].shape[-1], np.nan)] * 3), np.nan, np.nan, np.nan, False)
    mcse = Errors(*(mcse_of(draws[name]) for name in PROBABILITIES))
    # The mean absolute value of a normal error is sqrt(2 / pi) of its standard error.
    error = max(mcse.last.sum(), mcse.second_last.sum()) / np.sqrt(2 * np.pi)
    # Ranks show whether an unknown varies, whatever its units.
    shared = [_normal_scores(value.reshape(*value.shape[:2], -1)) for value in draws.get("shared", {}).values()]
    rhat, ess = mixing(np.concatenate([undecided(columns), draws["log_joint"][..., None], *shared], -1))
    rhat = max(rhat, _parameter_rhat(draws["vector"]))
    converged = rhat <= MAX_RHAT and ess >= MIN_ESS and draws["diverging"].mean() <= MAX_DIVERGING
    return Diagnosis(mcse, error, rhat, ess, bool(converged))
