"""Pickles a user's function by value where a name would not find it: a lambda, a closure, or one from a notebook."""

import pickle
from collections.abc import Callable
from typing import NamedTuple


def _itself(function: Callable[..., object]) -> Callable[..., object]:
    return function


class Portable(NamedTuple):
    """Comes out of a pickle, or a deep copy, as the function itself."""

    function: Callable[..., object]

    def __deepcopy__(self, memo: dict[int, object]) -> Callable[..., object]:
        return self.function

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object]]:
        import cloudpickle

        try:
            return pickle.loads, (cloudpickle.dumps(self.function),)
        except (pickle.PicklingError, TypeError):  # it reads a global such as an open file, so only its name can go
            return _itself, (self.function,)
