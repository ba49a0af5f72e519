"""Distributions. They need NumPyro, so the rest of the package reaches them through `lazy.laws`."""

from cppjax.models.laws.bands import band, sampled_band
from cppjax.models.laws.combined import (
    Averaged,
    Contaminated,
    FiniteMixture,
    IndependentChannels,
    WeightedDraws,
    measures,
    weighted_sum,
)
from cppjax.models.laws.evaluating import cdf, log_density, marginal_cdf
from cppjax.models.laws.simple import (
    BetaNegativeBinomial,
    BetaPrime,
    Exponentiated,
    JointNormal,
    JointStudentT,
    Labels,
    PiecewiseUniform,
    RootInverseGamma,
    StudentT,
)

__all__ = [
    "Averaged", "BetaNegativeBinomial", "BetaPrime", "Contaminated", "Exponentiated", "FiniteMixture",
    "IndependentChannels", "JointNormal", "JointStudentT", "Labels", "PiecewiseUniform", "RootInverseGamma", "StudentT",
    "WeightedDraws", "band", "cdf", "log_density", "marginal_cdf", "measures", "sampled_band", "weighted_sum",
]  # fmt: skip
