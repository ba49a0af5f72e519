"""The same posterior by other means: NumPyro models, and enumeration. Nothing here uses the recursions."""

from cppjax.truth.enumeration import Enumeration, enumerate_segmentations
from cppjax.truth.numpyro_models import indicator_model, marginal_model
from cppjax.truth.panels import panel_model
from cppjax.truth.pseudo_prior import fit_pseudo_prior
from cppjax.truth.sampler import Truth
from cppjax.truth.simulation import simulate

__all__ = [
    "Enumeration",
    "Truth",
    "enumerate_segmentations",
    "fit_pseudo_prior",
    "indicator_model",
    "marginal_model",
    "panel_model",
    "simulate",
]
