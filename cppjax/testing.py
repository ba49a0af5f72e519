"""`check_model`, for the authors of a new family.

A model's two faces share no formula, so they can check each other. Its evidence is compared with tempering of its prior
and likelihood, and its posterior with enumeration and MCMC.
"""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.inference.exact import exact
from cppjax.inference.forecasts import predict, score
from cppjax.inference.ground_truth import enumerate_segmentations
from cppjax.inference.ground_truth import mcmc as run_mcmc
from cppjax.integration.audit import SEGMENTS
from cppjax.integration.tempering.evidence import log_evidences
from cppjax.models import Model
from cppjax.models.base import Spec, map_parameters
from cppjax.models.numerical import is_numerical
from cppjax.models.runs import scoring_of
from cppjax.models.series import values_in
from cppjax.models.user_models import suited
from cppjax.numerics.types import Data, Key, Values
from cppjax.runtime.arguments import as_array
from cppjax.runtime.preparation import batch_shape, prepare
from cppjax.truth.enumeration import segment_evidences
from cppjax.truth.simulation import simulate

__all__ = ["check_model"]

LENGTH = 10
HAZARD = 0.15
SAMPLED_TOLERANCE = 0.1


EFFORT = 4  # of tempering


def _expect(check: str, ours: Any, theirs: Any, tolerance: ArrayLike, advice: str) -> None:
    gap = np.abs(np.asarray(ours, np.float64) - theirs)
    if not np.all(gap <= tolerance):
        raise AssertionError(f"{check}: off by {np.max(gap):.3g}, where {np.max(tolerance):.3g} is allowed. {advice}")


def _check_evidence(model: Model, x: np.ndarray, tolerance: float) -> None:
    batch, bounds = prepare(x, model, HAZARD), np.tile([0, len(x)], (SEGMENTS, 1))
    values, errors = log_evidences(batch.one(0).model, x, bounds, EFFORT, np.random.default_rng(0))
    error = np.linalg.norm(errors) / len(errors)
    _expect(
        "The numerical integral's own error", error, 0, 0.05, "Check that prior and likelihood agree with the data."
    )
    _expect(
        "log_evidence against numerical integration",
        segment_evidences(batch)[0, -1],
        values.mean(),
        5 * error + tolerance,
        "Check add and log_evidence against prior and likelihood.",
    )


def _check_predictive(model: Model, x: np.ndarray, tolerance: float) -> None:
    _expect(
        "log_predictive against ratios of evidence",
        exact(x, model, HAZARD, second_last=False).last,
        enumerate_segmentations(x, model, HAZARD).last,
        tolerance,
        "Check log_predictive.",
    )
    x = np.concatenate([x] * 3) if scoring_of(model) else x  # long enough for runs to be joined
    value, known = values_in(model, x[-1]), x[-1, -model.given :] if model.given else None
    forecast = predict(x, model, HAZARD, known=known, lengths=len(x) - 1)
    _expect(
        "predictive against ratios of evidence",
        forecast.log_prob(value),
        score(x, model, HAZARD)[-1],
        tolerance,
        "Check predictive, and join if the model has it.",
    )


def _check_missing(model: Model, x: np.ndarray, tolerance: float) -> None:
    gappy = x.copy()
    gappy[[0, 4, -1]] = np.nan
    computed, listed = (
        exact(gappy, model, HAZARD, second_last=False),
        enumerate_segmentations(gappy, model, HAZARD),
    )
    _expect(
        "Missing values",
        computed.log_evidence,
        listed.log_evidence,
        tolerance,
        "An empty segment's log_evidence must be 0.",
    )


def _check_dtypes_and_batching(model: Model, x: np.ndarray, tolerance: float) -> None:
    alone = exact(x, model, HAZARD, second_last=False).last
    single = exact(x.astype(np.float32), model, HAZARD, second_last=False).last
    _expect("float32 against float64", single, alone, 2e-3 + tolerance, "Look for sums that cancel.")

    def varied(name: str, leaf: Values, spec: Spec) -> Values:
        return (
            np.stack([leaf, np.multiply(leaf, 1.5 if spec.positive and spec.learn else 1)])
            if spec.event_ndim is not None
            else leaf
        )

    both = exact(np.stack([x, x[::-1]]), map_parameters(varied, model), HAZARD, second_last=False).last
    _expect(
        "A batch against one series",
        both[0],
        alone,
        tolerance,
        "Write each method for one series, with no state of its own.",
    )


def check_model(
    model: Model, x: Data | None = None, *, tolerance: float = 1e-6, mcmc: bool = True, key: Key = 0
) -> None:
    """Raise `AssertionError`, naming the check, unless the model's two faces agree.

    It checks the evidence against a Monte Carlo integral of prior times likelihood, the predictive against ratios
    of evidence, missing values, float32, batching, and the posterior against MCMC.

    Args:
        model: An instance with one value of each parameter.
        x: A series of 6 to 16 values. By default one is drawn from the model, with given columns of 1 to 3.
        tolerance: The error allowed where none is expected; JAX's `betaln`, which NumPyro uses, is good to about 1e-7.
            A numerically integrated model is allowed at least 0.1.
        mcmc: Whether to run the last check, which takes most of the time.
        key: Seeds the series drawn, and MCMC.

    Raises:
        AssertionError: If a check fails.

    Examples:
        >>> cppjax.testing.check_model(cppjax.models.Poisson(), mcmc=False)
    """
    if not isinstance(model, Model) or batch_shape(model):
        raise InputError("check_model takes an instance of a model, with one value of each parameter.")
    if x is None:
        known = 1.0 + np.random.default_rng(0).integers(3, size=(LENGTH, model.given))
        x = simulate(model, LENGTH, HAZARD, known=known, key=key)[0]
    x = np.asarray(as_array(x), np.float64)
    if not 6 <= len(x) <= 16:
        raise InputError(f"check_model takes a series of 6 to 16 values, not {len(x)}.")
    model, tolerance = suited(model, x.shape), max(tolerance, SAMPLED_TOLERANCE * is_numerical(model))
    if not is_numerical(model):  # the next check holds a numerical evidence against tempering
        _check_evidence(model, x, tolerance)
    for check in (_check_predictive, _check_missing, _check_dtypes_and_batching):
        check(model, x, tolerance)
    if mcmc:
        truth = run_mcmc(x, model, HAZARD, key=key, target=0.02)
        _expect("The chains' R-hat", truth.rhat, 1, 0.05, "They did not converge; try a narrower prior.")
        distance = np.abs(truth.last - exact(x, model, HAZARD, second_last=False).last).sum() / 2
        _expect(
            "exact against MCMC",
            distance,
            0,
            4 * truth.error + 0.005 + min(tolerance, 0.03 if is_numerical(model) else 1),
            "The two faces describe different models.",
        )
