"""The same posterior by other means: NumPyro models with their samplers, and enumeration.

This package sees only a model's prior and likelihood. It uses no recursion and no formula for an evidence, so a mistake
in either shows up as a disagreement.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cppjax.inference.ground_truth import Truth, enumerate_segmentations
    from cppjax.truth.enumeration import Enumeration
    from cppjax.truth.joined import joined_model
    from cppjax.truth.numpyro_models import indicator_model, marginal_model, panel_model
    from cppjax.truth.pseudo_prior import fit_pseudo_prior
    from cppjax.truth.simulation import simulate

# Names load at first use. The two that deal in labels are defined with the other public functions.
_HOMES = {
    "inference.ground_truth": ("Truth", "enumerate_segmentations"),
    "truth.enumeration": ("Enumeration",),
    "truth.joined": ("joined_model",),
    "truth.numpyro_models": ("indicator_model", "marginal_model", "panel_model"),
    "truth.pseudo_prior": ("fit_pseudo_prior",),
    "truth.simulation": ("simulate",),
}
__all__ = [
    "Enumeration", "Truth", "enumerate_segmentations", "fit_pseudo_prior", "indicator_model", "joined_model",
    "marginal_model", "panel_model", "simulate",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"cppjax.{home}"), name)
    raise AttributeError(f"module 'cppjax.truth' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
