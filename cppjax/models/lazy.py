"""NumPyro and what builds on it, imported at first use: inference alone never pays for them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpyro.distributions import Distribution as Distribution
else:
    Distribution = Any


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


numpyro = _LazyModule("numpyro")
dist = _LazyModule("numpyro.distributions")
laws = _LazyModule("cppjax.models.laws")
sites = _LazyModule("cppjax.models.generative.sites")
recorded_laws = _LazyModule("cppjax.models.generative.recorded_laws")
anatomy = _LazyModule("cppjax.models.generative.anatomy")
program = _LazyModule("cppjax.models.generative.program")
