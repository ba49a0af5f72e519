"""Runs the methods that a user enters in a comparison, and checks that their answers follow our convention.

A method is a function `f(x, model, hazard)`, or an array that was computed elsewhere. Its answer is P(i+) after the
last value, or after every value.
"""

import inspect
import math
import time
import timeit
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.inference.posterior import Posterior
from cppjax.numerics.types import Data
from cppjax.runtime.arguments import as_array, whole_number

Methods = Mapping[str, Callable[..., Any] | Data]
"""Functions and stored answers, by name."""

ROUNDING = 1e-3  # how far from 1 a distribution may sum
BRIEF = 1.0  # seconds; a briefer call is timed once more, since a program is compiled again once its work adds up
CONVENTION = (
    "Give P(i+), the probability that the last change was at index i, with no change in slot 0: (..., n) after the "
    "last value, or (..., n, n) with a row after each value. cppjax.from_run_lengths converts a matrix of run lengths."
)


class MethodInput(NamedTuple):
    """What every method is given. `x` has the batch's `shape`, and `lengths` is flat."""

    x: np.ndarray
    model: Any
    hazard: Any
    shape: tuple[int, ...]
    lengths: np.ndarray

    @property
    def n(self) -> int:
        return self.x.shape[len(self.shape)]

    @property
    def is_inside(self) -> np.ndarray:
        """`(series, n)` Whether a value is part of its series."""
        return np.arange(self.n) < self.lengths[:, None]


def require_methods(methods: object) -> None:
    if not isinstance(methods, Mapping) or not methods or not all(isinstance(name, str) for name in methods):
        raise InputError('methods must be a dict of functions or arrays by name, such as {"pruned": cppjax.pruned}.')


def _checked(name: str, answer: object, problem: MethodInput) -> np.ndarray:
    array, size, n = np.array(as_array(answer, f"The answer of {name!r}"), np.float64), len(problem.lengths), problem.n
    if array.shape in ((*problem.shape, n), (size, n)):
        array, is_used, is_past = array.reshape(size, n), np.ones(size, bool), problem.is_inside
    elif array.shape in ((*problem.shape, n, n), (size, n, n)):
        array, is_used, is_past = array.reshape(size, n, n), problem.is_inside, np.tri(n, dtype=bool)
    else:
        wanted = f"{(*problem.shape, n)} or {(*problem.shape, n, n)}"
        raise InputError(f"The answer of {name!r} has the shape {array.shape}, and not {wanted}. {CONVENTION}")
    array[~is_used] = 0
    array[np.isnan(array) & ~is_past] = 0
    for is_met, fault in (
        (abs(array.sum(-1) - 1) <= ROUNDING, "does not sum to 1"),
        (array.min(-1) >= -ROUNDING, "has a negative entry"),
        ((array * ~is_past).sum(-1) <= ROUNDING, "gives probability to a change that is yet to come"),
    ):
        if len(wrong := np.argwhere(is_used & ~is_met)):
            place = f"series {wrong[0, 0]}" + (f", after the value at index {wrong[0, 1]}" if array.ndim > 2 else "")
            raise InputError(f"The answer of {name!r} {fault} ({place}). {CONVENTION}")
    return array


def _call_of(name: str, method: Callable[..., Any], problem: MethodInput, history: bool) -> Callable[[], Any]:
    parameters = inspect.signature(method).parameters
    options: dict[str, Any] = {"history": True} if history and "history" in parameters else {}
    if not problem.is_inside.all():
        if "lengths" not in parameters:
            raise InputError(f"These series differ in length, so {name!r} must take lengths=. Or cut them to one.")
        options["lengths"] = problem.lengths.reshape(problem.shape)
    # A method may write into its input, and may return before its device has finished.
    return lambda: _ready(method(problem.x.copy(), problem.model, problem.hazard, **options))


def _ready(answer: Any) -> Any:
    if isinstance(answer, Posterior):
        answer = answer.last if answer.history is None else answer.history
    return jax.block_until_ready(answer)


def last_of(name: str, method: Callable[..., Any], problem: MethodInput) -> np.ndarray:
    """`(series, n)` Return a function's P(i+) after the last value."""
    answer = _checked(name, _call_of(name, method, problem, False)(), problem)
    return answer[:, -1] if answer.ndim > 2 else answer


class Timed(NamedTuple):
    answer: np.ndarray  # (series, n), or (series, n, n) if it has P(i+) after every value
    seconds: float = math.nan
    compiling: float = math.nan  # how much longer the first call took


def timed(name: str, method: Any, problem: MethodInput) -> Timed:
    """Run a method, and again for its time. A stored answer has no time."""
    if not callable(method):
        return Timed(_checked(name, _ready(method), problem))
    call, start = _call_of(name, method, problem, True), time.perf_counter()
    answer, first = call(), time.perf_counter() - start
    answer, seconds = _checked(name, answer, problem), timeit.timeit(call, number=1)
    if seconds < BRIEF or seconds > first:
        seconds = min(seconds, timeit.timeit(call, number=1))
    return Timed(answer, seconds, max(first - seconds, 0))


def from_run_lengths(matrix: Data, *, shortest: int = 0) -> np.ndarray:
    """Turn the run-length posteriors that other packages give into P(i+), for `compare`.

    Args:
        matrix: `(..., n, lengths)` Row t is the distribution of the run length after the value at index t. It may be
            cut off at any length. Leave out any first row that comes before the first value.
        shortest: The run length of a segment that has one value. Pass 1 if column 0 is a change that is yet to come,
            as in Adams and MacKay's paper. That column is then dropped, and the rest are scaled to sum to 1.

    Returns:
        `(..., n, n)` Row t is P(i+) after the value at index t. A run that is longer than the series is no change.

    Raises:
        InputError: If a row does not sum to 1.

    Examples:
        >>> cppjax.from_run_lengths([[1, 0], [0.25, 0.75]]).tolist()
        [[1.0, 0.0], [0.75, 0.25]]
    """
    runs = np.asarray(as_array(matrix, "The matrix"), np.float64)
    if runs.ndim < 2 or not (abs(runs.sum(-1) - 1) <= ROUNDING).all():
        raise InputError(
            "The matrix must have a row for each value, which holds the probabilities of the run lengths and sums to "
            "1. Transpose it if time runs along its columns."
        )
    runs, n = runs[..., whole_number("shortest", shortest, 0) :], runs.shape[-2]
    times, history = np.arange(n), np.zeros((*runs.shape[:-1], n))
    for age in range(runs.shape[-1]):
        history[..., times, np.maximum(times - age, 0)] += runs[..., age]
    return history / history.sum(-1, keepdims=True)
