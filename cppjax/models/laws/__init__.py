"""The distributions that predictives and posteriors need, and functions that evaluate any distribution.

They build on NumPyro, which takes long to import, so the rest of the package reaches them through `lazy.laws`.
"""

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
    FloatCategorical,
    JointNormal,
    JointStudentT,
    PiecewiseUniform,
    RootInverseGamma,
    StudentT,
)

__all__ = [
    "Averaged", "BetaNegativeBinomial", "BetaPrime", "Contaminated", "Exponentiated", "FiniteMixture",
    "FloatCategorical", "IndependentChannels", "JointNormal", "JointStudentT", "PiecewiseUniform", "RootInverseGamma",
    "StudentT", "WeightedDraws", "band", "cdf", "log_density", "marginal_cdf", "measures", "sampled_band",
    "weighted_sum",
]  # fmt: skip
