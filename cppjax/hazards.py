"""Priors on where changes fall. Each can stand wherever `hazard=` takes a number.

The probability of a change may depend on the index, on the time that has elapsed, or on the length of the segment so
far. Their arrays broadcast against the batch, and may be traced and differentiated.
"""

import copy
import dataclasses
import datetime
import math
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import is_traced
from cppjax.models.lazy import Distribution
from cppjax.models.priors import Unknown, is_prior
from cppjax.numerics.scope import scope
from cppjax.numerics.special import log_chance
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Data, Prior, Values

__all__ = ["elapsed", "lengths", "min_length", "per_step"]

MAX_MIN_LENGTH = 10**6
STREAM_AGES = 2**14  # on a stream, the hazard of a distribution of lengths is taken as constant from here on
EVEN_CHANCE = 0.5  # stands in for a hazard that is unknown


class HazardTables(NamedTuple):
    """Any prior, as inference sees it. Each table has a row for "change" and one for "no change".

    The chance of a change is the product of the two tables' entries. Both rows are held since either may be too
    near 1 to give the other. A table's last column holds from there on.
    """

    by_time: Values  # (2, indices)
    by_age: Values | None  # (2, lengths), for a segment that has 1, 2, ... values; None if its length does not matter


Prepared: TypeAlias = Values | HazardTables
"""The prior as a recursion takes it: one probability, or tables."""


def depends_on_age(hazard: object) -> bool:
    return isinstance(hazard, HazardTables) and hazard.by_age is not None


def log_chances(hazard: Prepared, index: Array | int, age: Array | int) -> tuple[Array, Array]:
    """Return the log probabilities of a change at `index`, and of none, in a segment that has `age` values."""
    if not isinstance(hazard, HazardTables):
        return jnp.log(hazard), jnp.log1p(-hazard)
    change, stay = jnp.take(hazard.by_time, index, axis=1, mode="clip")
    if hazard.by_age is not None:
        able, unable = jnp.take(hazard.by_age, jnp.maximum(age - 1, 0), axis=1, mode="clip")
        change, stay = change * able, stay + change * unable
    return log_chance(change), log_chance(stay)


def _powered(stay: Values, factor: Values | float) -> Values:
    """The two rows after the rate of changes is multiplied by `factor`."""
    xp = namespace(stay, factor)
    log_stay = factor * xp.log(xp.where(stay > 0, stay, 1))
    return xp.stack([xp.where(stay > 0, -xp.expm1(log_stay), 1), xp.where(stay > 0, xp.exp(log_stay), 0)], -2)


def with_rate_scaled(hazard: Any, factor: Values) -> Any:
    """Multiply the rate of changes by `factor`, in a number, in tables or in a prior."""
    if isinstance(hazard, HazardTables):
        return hazard._replace(by_time=_powered(hazard.by_time[..., 1, :], factor))
    if isinstance(hazard, Elapsed):
        return dataclasses.replace(hazard, rate=hazard.rate * factor)
    if isinstance(hazard, MinLength | Replicated):
        return dataclasses.replace(hazard, hazard=with_rate_scaled(hazard.hazard, factor))
    if isinstance(hazard, PerStep):
        return PerStep(_powered(1 - hazard.f, np.asarray(factor)[..., None])[..., 0, :])
    xp = namespace(hazard, factor)
    return -xp.expm1(factor * xp.log1p(-hazard))


class Hazard:
    """A prior on changes that is more than one number."""

    def chances(self, n: int | None, longest: int) -> HazardTables:
        """The tables for n values, or for a stream, with the batch's axes leading. No segment passes `longest`."""
        raise NotImplementedError


HazardLike: TypeAlias = Data | Prior | Hazard
"""A probability or an array of them, a NumPyro distribution of one, or a prior from this module."""


def _along(name: str, table: Values, n: int | None) -> Values:
    if n is None:
        raise InputError(
            f"hazards.{name} is tied to the indices of one series, which a stream outgrows. "
            "Pass a number, hazards.lengths or hazards.min_length."
        )
    if table.shape[-1] not in (n, n + 1):
        raise InputError(
            f"hazards.{name} has {table.shape[-1]} entries along its last axis, and the series {n} values. "
            "Give one for each value, and optionally one more for a forecast."
        )
    return table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PerStep(Hazard):
    f: Values

    def chances(self, n: int | None, longest: int) -> HazardTables:
        return HazardTables(_along("per_step", namespace(self.f).stack([self.f, 1 - self.f], -2), n), None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Elapsed(Hazard):
    gaps: Values = dataclasses.field(repr=False)
    rate: Values | float  # changes a unit of time; for dates, a day

    def chances(self, n: int | None, longest: int) -> HazardTables:
        xp = namespace(self.gaps, self.rate)
        log_stay = -xp.asarray(self.rate)[..., None] * self.gaps
        return HazardTables(_along("elapsed", xp.stack([-xp.expm1(log_stay), xp.exp(log_stay)], -2), n), None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Lengths(Hazard):
    pmf: Any

    def chances(self, n: int | None, longest: int) -> HazardTables:
        pmf, total = self.pmf, 1.0
        if hasattr(pmf, "log_prob"):
            pmf = _tabulated(pmf, longest)
        else:
            total, longest = pmf.sum(-1)[..., None, None], longest if n else pmf.shape[-1]
        xp = namespace(pmf)
        survival = xp.flip(xp.cumsum(xp.flip(pmf, -1), -1), -1)
        beyond = xp.concatenate([survival[..., 1:], xp.zeros_like(pmf[..., :1])], -1)
        safe = xp.where(survival > 0, survival, 1)
        by_age = xp.stack([xp.where(survival > 0, pmf / safe, 1), beyond / safe], -2)[..., :longest]
        # Under a trace nothing can raise, so a pmf that is not one spoils the table.
        usable = (abs(total - 1) < 1e-4) & (pmf >= 0).all(-1)[..., None, None]
        return HazardTables(np.array([[1.0], [0.0]]), xp.where(usable, by_age, xp.nan))


def _tabulated(law: Distribution, longest: int) -> Any:
    """P(length = 1, 2, ...) far enough to sum the tail, and then whatever lies beyond."""
    xp: ModuleType = jnp if is_traced(law) else np
    values = jnp.arange(4 * longest + 1).reshape(-1, *[1] * len(law.batch_shape))
    values = values if law.has_enumerate_support else values * 1.0  # a categorical law takes them as indices
    inside = law.support(values)
    mass = jnp.where(inside, jnp.exp(law.log_prob(jnp.where(inside, values, law.support.feasible_like(values)))), 0)
    mass = xp.moveaxis(xp.asarray(mass), 0, -1)
    rest = 1 - mass.sum(-1, keepdims=True)
    # A remainder within rounding would swamp a thin tail.
    rest = xp.where(rest > 1e3 * np.finfo(mass.dtype).eps ** 0.9, rest, 0)
    return xp.concatenate([mass[..., 1:], rest], -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MinLength(Hazard):
    k: int = dataclasses.field(metadata={"static": True})
    hazard: Values | Hazard

    def chances(self, n: int | None, longest: int) -> HazardTables:
        able = np.arange(1, self.k + 1) >= self.k
        by_age = np.stack([able, ~able]) * 1.0
        if not isinstance(self.hazard, Hazard):
            return HazardTables(namespace(self.hazard).stack([self.hazard, 1 - self.hazard], -1)[..., None], by_age)
        by_time = self.hazard.chances(n, longest).by_time
        xp, index = namespace(by_time), np.arange(by_time.shape[-1])
        if not isinstance(self.hazard, PerStep):
            return HazardTables(by_time, by_age)
        forced = (by_time[..., 1, :] == 0) & (index > 0)
        so_far = xp.cumsum(forced, -1)
        crowded = so_far[..., np.minimum(index + self.k - 1, index[-1])] > so_far
        clash = crowded & (forced | (index == 0))
        if not is_traced(clash) and clash.any():
            raise InputError(
                f"A forced change lies fewer than {self.k} values after index {np.argwhere(clash)[0, -1]}, where "
                "a segment must begin, so no segmentation is possible. Lower the minimum length, or force fewer."
            )
        # A change just before a forced one would leave too short a segment.
        by_time = xp.where(crowded[..., None, :], np.array([[0.0], [1.0]], by_time.dtype), by_time)
        return HazardTables(xp.where(clash[..., None, :], xp.nan, by_time), by_age)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class UnknownRate(Hazard):
    """A prior on changes, `known` but for one number. That is a rate, which it takes as `unit`; or else a hazard."""

    known: Any
    prior: Unknown
    unit: Values | None = None

    def chances(self, n: int | None, longest: int) -> HazardTables:
        raise self.prior.refusal("hazard")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Replicated(Hazard):
    """Another prior, except that no change falls at a value that has the same time as the one before it."""

    is_repeat: Values = dataclasses.field(repr=False)
    hazard: Values | Hazard

    def chances(self, n: int | None, longest: int) -> HazardTables:
        if isinstance(self.hazard, Hazard):
            by_time, by_age = self.hazard.chances(n, longest)
        else:
            by_time, by_age = namespace(self.hazard).stack([self.hazard, 1 - self.hazard], -1)[..., None], None
        xp, index = namespace(by_time, self.is_repeat), np.arange(self.is_repeat.shape[-1] + 1)
        by_time, none = xp.take(by_time, index, -1, mode="clip"), np.array([[0], [1]], by_time.dtype)
        is_repeat = xp.pad(self.is_repeat, [(0, 0)] * (self.is_repeat.ndim - 1) + [(0, 1)])
        return HazardTables(xp.where(is_repeat[..., None, :], none, by_time), by_age)


def between_times(hazard: Any, is_repeat: np.ndarray) -> Any:
    """Rule out a change between replicates, unless `per_step` has said where one can be."""
    if isinstance(hazard := read_prior(hazard), UnknownRate):
        return dataclasses.replace(hazard, known=between_times(hazard.known, is_repeat))
    if isinstance(getattr(hazard, "hazard", hazard), PerStep):
        return hazard
    return Replicated(is_repeat, _checked("hazard", hazard))


def _checked(name: str, hazard: Any) -> Any:
    """Return a prior as it is, and anything else as probabilities."""
    if not isinstance(hazard, Hazard):
        hazard = _numbers(name, hazard)
        _require(name, "strictly between 0 and 1", hazard, (hazard > 0) & (hazard < 1))
    return hazard


def read_prior(hazard: Any) -> Any:
    """A distribution as an `UnknownRate`, and any other hazard as it is."""
    if not is_prior(hazard):
        return hazard
    prior = Unknown.of("hazard", hazard)
    if not prior.lies_within(0, 1):
        raise InputError(
            f"hazard is a probability, and {prior} does not lie within 0 and 1. Use dist.Beta(1, 30), say."
        )
    return UnknownRate(np.full(prior.shape, EVEN_CHANCE), prior)


def with_value(hazard: Any, value: Values, unit: Values | None) -> Any:
    """The `known` part of an `UnknownRate`, as it is or as inference takes it, with a value for the unknown."""
    if not isinstance(hazard, HazardTables | Hazard):
        return value
    factor = namespace(value).log1p(-value) / math.log(1 - EVEN_CHANCE) if unit is None else value / unit
    return with_rate_scaled(hazard, factor[..., None] if isinstance(hazard, HazardTables) else factor)


def _numbers(name: str, values: Any, axes: int = 0) -> Any:
    try:
        array = jnp.asarray(values) * 1.0 if is_traced(values) else np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, not {values!r:.60}.") from error
    if array.ndim < axes or array.size == 0:
        raise InputError(f"{name} must be an array with at least one entry along its last axis.")
    return array


def _require(name: str, need: str, values: Values, usable: Values) -> None:
    if not is_traced(usable) and not usable.all():
        raise InputError(f"{name} must be {need}, but holds {np.asarray(values)[~np.asarray(usable)].flat[0]:g}.")


@scope(False)
def per_step(f: Data) -> Hazard:
    """Index i is a change with probability `f[..., i]`. 0 forbids a change there, and 1 forces one.

    `f[..., 0]` is ignored. A forecast uses one more entry if there is one, and otherwise repeats the last.
    A Series or DataArray is matched to labelled data by its labels.

    Returns:
        A prior, to pass as `hazard`.

    Raises:
        InputError: If an entry is not between 0 and 1.

    Examples:
        >>> cppjax.exact([0, 0, 0], cppjax.models.Normal(), cppjax.hazards.per_step([0, 1, 0])).last.tolist()
        [0.0, 1.0, 0.0]
    """
    given, f = f, _numbers("per_step: f", f, 1)
    f = namespace(f).where(np.arange(f.shape[-1]) > 0, f, 0)
    _require("per_step: f", "from 0 to 1", f, (f >= 0) & (f <= 1))
    prior = PerStep(f)
    if hasattr(given, "dims") or (hasattr(given, "iloc") and f.ndim == 1):
        vars(prior)["_labelled"] = copy.deepcopy(given)  # by which it is matched to labelled data
    return prior


def relabelled(hazard: Any, arranged: Callable[[Any], Data]) -> Any:
    """The prior, with what `arranged` makes of any Series or DataArray that `per_step` was given."""
    if isinstance(hazard, MinLength):
        return MinLength(hazard.k, relabelled(hazard.hazard, arranged))
    given = vars(hazard).get("_labelled") if isinstance(hazard, PerStep) else None
    return hazard if given is None else per_step(arranged(given))


def _days(times: Any) -> np.ndarray | None:
    """Dates or durations as days from the first; None for anything else."""
    if hasattr(times, "to_timestamp") and str(getattr(times, "dtype", "")).startswith("period"):
        times = times.to_timestamp()
    array = np.asarray(times)
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.date):
        import pandas as pd

        array = pd.to_datetime(array.ravel(), utc=True).tz_localize(None).to_numpy().reshape(array.shape)
    if array.dtype.kind not in "mM" or not array.ndim:
        return None
    array = array.astype("M8[D]") if array.dtype in ("M8[M]", "M8[Y]") else array
    return (array - array[..., :1]) / np.timedelta64(1, "D")


def _at_unknown_rate(times: Any, prior: Unknown) -> UnknownRate:
    if not prior.lies_within(0, np.inf):
        raise InputError(f"elapsed: rate must be positive, and {prior} is not. Use dist.Gamma or dist.LogNormal.")
    gaps = cast(Elapsed, elapsed(times, 1.0)).gaps
    longest = gaps.max(-1)
    unit = np.ones(prior.shape) / namespace(gaps).where(longest > 0, longest, 1)  # so that no chance underflows
    return UnknownRate(Elapsed(gaps, unit), prior, unit)


@scope(False)
def elapsed(times: Data, rate: Data | Prior | str) -> Hazard:
    """Changes come at a steady rate in time: f = 1 - exp(-rate x the time since the previous value).

    Args:
        times: `(..., n)` The time of each value, as numbers or dates. A forecast uses one more if there is one,
            and otherwise repeats the last gap.
        rate: Changes a unit of time. With dates, the mean time between changes instead, such as "30D".
            A NumPyro distribution makes it unknown; with dates, that is one of changes a day.

    Returns:
        A prior, to pass as `hazard`.

    Raises:
        InputError: If the times go backward, or the rate is not positive.

    Examples:
        >>> prior = cppjax.hazards.elapsed([0, 1, 1000], rate=0.1)
        >>> int(cppjax.exact([0, 0, 0], cppjax.models.Normal(), prior).last.argmax())
        2
    """
    days = None if is_traced(times) else _days(times)
    if is_prior(rate):
        return _at_unknown_rate(times if days is None else days, Unknown.of("elapsed: rate", rate))
    is_duration = isinstance(rate, str | datetime.timedelta | np.timedelta64)
    if is_duration != (days is not None):
        raise InputError(
            'elapsed: dates go with a duration such as "30D", and numbers with a number of changes a unit of time.'
        )
    if is_duration:
        import pandas as pd

        try:
            rate = pd.Timedelta(days=1) / pd.Timedelta(rate)
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(f'elapsed: {rate!r} is not a duration. Write one such as "30D" or "12h".') from error
    times, rate = _numbers("elapsed: times", times if days is None else days, 1), _numbers("elapsed: rate", rate)
    gaps = namespace(times).diff(times, prepend=times[..., :1])
    _require(
        "elapsed: the step between times", "finite and not negative; sort them", gaps, (gaps >= 0) & (gaps < np.inf)
    )
    _require("elapsed: rate", "positive and finite", rate, (rate > 0) & (rate < np.inf))
    return Elapsed(gaps, rate)


@scope(False)
def lengths(pmf: Data | Prior) -> Hazard:
    """A segment has l values with probability `pmf[..., l - 1]`.

    The first segment has the same law. The last is cut short by the series' end, so it only has to be possible
    that it is at least so long. A NumPyro distribution on the integers will do; it is taken given l >= 1.

    Returns:
        A prior, to pass as `hazard`.

    Raises:
        InputError: If the probabilities are negative, or do not sum to 1.

    Examples:
        >>> always_two = cppjax.hazards.lengths([0, 1])
        >>> cppjax.exact([0, 0, 0], cppjax.models.Normal(), always_two).last.tolist()
        [0.0, 0.0, 1.0]
    """
    if hasattr(pmf, "log_prob"):
        if getattr(pmf, "event_shape", None) or not getattr(pmf, "is_discrete", None):
            raise InputError("lengths: the distribution must be of one whole number, such as dist.Poisson(30).")
        return Lengths(pmf)
    pmf = _numbers("lengths: pmf", pmf, 1)
    _require("lengths: pmf", "0 or more", pmf, pmf >= 0)
    _require("lengths: the sum of pmf", "1; divide by it", pmf.sum(-1), abs(pmf.sum(-1) - 1) < 1e-6)
    return Lengths(pmf)


@scope(False)
def min_length(k: int, hazard: HazardLike = 0.02) -> Hazard:
    """No change comes until a segment has k values; then `hazard` applies. The last segment may be shorter.

    `hazard` is a number, a NumPyro distribution, `per_step` or `elapsed`.

    Returns:
        A prior, to pass as `hazard`.

    Raises:
        InputError: If k is not a positive whole number.

    Examples:
        >>> cppjax.exact([0, 9, 9], cppjax.models.Normal(), cppjax.hazards.min_length(3)).last.tolist()
        [1.0, 0.0, 0.0]
    """
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 1 <= int(k) <= MAX_MIN_LENGTH:
        raise InputError(f"min_length: k must be a whole number from 1 to {MAX_MIN_LENGTH:,}, not {k!r}.")
    if isinstance(hazard := read_prior(hazard), UnknownRate):
        return dataclasses.replace(hazard, known=min_length(k, hazard.known))
    if isinstance(hazard, MinLength):
        return MinLength(max(int(k), hazard.k), hazard.hazard)
    if isinstance(hazard, Lengths):
        raise InputError("A law of lengths already fixes the shortest. Put zeros at the start of its pmf instead.")
    return MinLength(int(k), _checked("min_length: hazard", hazard))
