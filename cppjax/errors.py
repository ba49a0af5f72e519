"""What cppjax raises and warns.

Every fault in a user's data or arguments is an `InputError`. Any other exception is a fault in cppjax.
"""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Data or an argument that cannot be used. The message names the cause and the remedy."""


class AccuracyWarning(UserWarning):
    """A result was computed, but is less accurate than usual."""


class DataWarning(UserWarning):
    """The data were usable, but something in them deserves a look."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs {module}, which is not installed. In the cppjax checkout, run: pip install ".[{extra}]"'
        ) from error
