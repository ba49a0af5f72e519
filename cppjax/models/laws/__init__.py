"""Distributions. They need NumPyro, so the rest of the package reaches them through `lazy.laws`."""

from cppjax.models.laws.bands import band, sampled_band
from cppjax.models.laws.combined import Averaged, Blend, Centred, SideBySide, Weighted, measures, weighted_sum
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
    "Averaged", "BetaNegativeBinomial", "BetaPrime", "Blend", "Centred", "Exponentiated", "JointNormal",
    "JointStudentT", "Labels", "PiecewiseUniform", "RootInverseGamma", "SideBySide", "StudentT", "Weighted", "band",
    "cdf", "log_density", "marginal_cdf", "measures", "sampled_band", "weighted_sum",
]  # fmt: skip
