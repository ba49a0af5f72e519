"""NumPyro and the modules that build on it, imported at first use, so that inference alone never pays for them."""

import importlib
import threading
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
sites = _LazyModule("cppjax.models.tracing.structure")
recorded_laws = _LazyModule("cppjax.models.tracing.recorded_laws")
structure = _LazyModule("cppjax.models.tracing.structure")
program = _LazyModule("cppjax.models.tracing.program")


# NumPyro keeps one stack of handlers for the whole process, so two threads must not trace a model at once.
tracing = threading.RLock()
