"""Prepares a group of series for the recursions.

Each series is checked, and `selection/` chooses its accounts, unless the user has named a model. The result is a
`Case`: the series, with the values, the model and the hazard that the recursions are to be given.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from cppjax import hazards
from cppjax.detection.search import Problem, hazard_for
from cppjax.detection.settings import Settings
from cppjax.errors import InputError
from cppjax.io.labelled import COVARIATE, Labelled
from cppjax.io.labels import with_times
from cppjax.io.stored_models import name_of
from cppjax.io.timeline import elapsed, positions
from cppjax.models import AutoRegressive, Model, Normal
from cppjax.models.joined import JoinedTrend, is_joined
from cppjax.runtime import resources, threads
from cppjax.runtime.preparation import takes_rows, value_problem
from cppjax.selection.account import Account, Pins
from cppjax.selection.averaging import WeightedAccount
from cppjax.selection.choice import ObservedChannels, Selection, select
from cppjax.selection.clock import Clock, clock_of
from cppjax.selection.coupling import Coupling
from cppjax.selection.extras.special_days import without_holidays
from cppjax.selection.joint import recursion_input_for
from cppjax.selection.noises.waveform import GivenStart
from cppjax.selection.observed import Observed, observe, without_interpolated
from cppjax.selection.scales import SMOOTH_SCALES

Made = TypeVar("Made")

LARGEST = 1e150  # beyond this, a square overflows
BYTES_A_VALUE = 400
MOST_COVARIATES = 0.75  # for each value


class Case(NamedTuple):
    """A series, and what the recursions are to be given.

    If no model was named, it has for each channel the account that won and the one to search. A series of one channel
    may have rival accounts too. Those that have changes follow the first among the `problems`.
    """

    series: Labelled
    problems: list[Problem]
    winners: tuple[Account, ...] = ()
    accounts: tuple[Account, ...] = ()
    coupling: Coupling | None = None  # of several channels, whose accounts are the ones to search
    rivals: tuple[WeightedAccount, ...] = ()


def _require(is_wrong: np.ndarray | np.bool_, key: str, column: np.ndarray, need: str) -> None:
    if is_wrong.any():
        index = int(is_wrong.argmax())
        raise InputError(
            f"The series has the {key} {column[index]:g} at index {index}, but it must be {need}. "
            "Mend it, or replace it with NaN to treat that row as missing."
        )


def _usable_values(series: Labelled) -> np.ndarray:
    """`(n, channels)` A value is missing if anything that goes with it is, or if there was nothing to count."""
    values = series.values.astype(float)
    if np.isinf(values).any():
        raise InputError(f"The series {value_problem(values, int(np.argwhere(np.isinf(values))[0, 0]), Normal())}")
    values = values.reshape(len(values), -1)
    for key, column in series.side.items():
        if key in ("exposure", "trials"):
            values[(column == 0)[:, None] & (values == 0)] = np.nan
            _require((values < 0).any(1), "count", values.min(1), "at least 0")
        is_used = ~np.isnan(values).all(1)
        _require(np.isinf(column) & is_used, key, column, "finite")
        _require((column <= 0) & is_used & (not key.startswith(COVARIATE)), key, column, "positive")
        _require((values > column[:, None]).any(1) & (key == "trials"), key, column, "at least the number of successes")
        values[np.isnan(column)] = np.nan
    if np.isnan(values).all(0).any():
        what = "a channel with no values. Leave that column out" if values.shape[1] > 1 else "no row that is complete"
        raise InputError(f"The series has {what}.")
    if np.nanmax(abs(values)) > LARGEST:
        raise InputError("The series has values too large to square in float64. Divide it by a constant.")
    return values


def _require_pins_hold(observed: Observed, pins: Pins) -> None:
    if 2 * (longest := max(pins.periods, default=0)) > observed.seen.places[-1] + 1:
        raise InputError(f"The series holds fewer than two seasons of {longest:g} values. Leave out season=.")
    if pins.scale in SMOOTH_SCALES and SMOOTH_SCALES[pins.scale].suited_to(observed) is None:
        index = observed.rows[observed.values.argmin()]
        raise InputError(
            f'The series has {observed.values.min():g} at index {index}, but scale="{pins.scale}" takes no negative '
            "values. Leave out scale=."
        )


def observed_channels(series: Labelled, pins: Pins, known: Mapping[str, float] | None = None) -> ObservedChannels:
    """Check a series, and observe each of its channels. `known` has the next row's side columns."""
    # Channels are searched together, and then once more given each other.
    needed, what = BYTES_A_VALUE * series.values.size * series.values.ndim, f"A series of shape {series.values.shape}"
    resources.refuse_above(needed, resources.host_budget(), what, "Use fewer channels, or a stretch of it.")
    values, times, clock = _usable_values(series), positions(series.time), clock_of(series.time)
    if values.shape[1] > 1 and pins.noise in ("histogram", "waveform"):
        raise InputError(f'noise="{pins.noise}" is for one column. Leave it out, or analyse the columns apart.')
    if values.shape[1] > 1 and pins.shape == "joined":
        raise InputError('shape="joined" is for one column. Use shape="line", or analyse the columns apart.')
    side = {key: np.append(column, (known or {}).get(key, np.nan)) for key, column in series.side.items()}
    covariates = {key.removeprefix(COVARIATE): column for key, column in side.items() if key.startswith(COVARIATE)}
    sizes = {key: column for key, column in side.items() if not key.startswith(COVARIATE)}
    precision = float(2 * np.finfo(np.float32).eps) if series.values.dtype == np.float32 else 0.0
    channels = [observe(column, times, clock, covariates, precision=precision, **sizes) for column in values.T]
    channels = [*map(without_interpolated, channels)]
    channels = [without_holidays(each, pins.holidays) for each in channels] if pins.holidays else channels
    for observed in channels:
        if len(covariates) > MOST_COVARIATES * len(observed.values):
            raise InputError(
                f"The series has {len(observed.values):,} values, too few to tell a change from the effects of "
                f"{len(covariates):,} covariates. Use at most {int(MOST_COVARIATES * len(observed.values)):,} of them."
            )
        _require_pins_hold(observed, pins)
    rows = Clock.of_rows(len(values)).places
    if not pins.periods or 2 * max(pins.periods) > len(values) or (clock.places == rows).all():
        return [[observed] for observed in channels]
    by_rows = [dataclasses.replace(each, frame=each.frame._replace(places=rows), calendar=()) for each in channels]
    return [*map(list, zip(channels, by_rows, strict=True))]


def _problem(series: Labelled, accounts: tuple[Account, ...], settings: Settings, in_panel: bool) -> Problem:
    x, model = recursion_input_for(list(accounts))
    is_free = settings.allowed is None and settings.hazard is None and len(accounts) == 1
    shortest = settings.min_length or (accounts[0].noise.shortest if is_free else 1)
    usual: Any = max(account.hazard * len(account.view.values) / len(x) for account in accounts)
    is_open = is_free and shortest == 1 and len(x) == len(accounts[0].view.values) and not in_panel
    if is_open and not accounts[0].noise.is_rough and (law := accounts[0].length_law) is not None:
        usual = hazards.lengths(law)
    if not accounts[0].shape.joins:
        return Problem(x, model, hazard_for(series.time, usual, shortest, settings))
    # Lines go on through rows that have no value, so those keep their times.
    x = np.column_stack([x[:, :-1], np.diff(accounts[0].view.observed.frame.times[:-1], prepend=0)])
    return Problem(x, model, hazard_for(series.time, usual, shortest, settings, x[:, -1] == 0))


def _or_error(function: Callable[..., Made], *arguments: object) -> Made | InputError:
    try:
        return function(*arguments)
    except InputError as error:
        return error


def _by_accounts(group: list[Labelled], settings: Settings, in_panel: bool) -> list[Case | InputError]:
    with threads.in_python:
        observed = [_or_error(observed_channels, series, settings.pins) for series in group]
    usable = [each for each in observed if not isinstance(each, InputError)]
    selections = iter(select(usable, settings.pins, may_join=settings.method == "exact" and not in_panel))

    def case(series: Labelled, selection: Selection) -> Case:
        selection = selection if settings.is_free else selection._replace(rivals=())
        searched = [selection.searched, *((rival,) for rival, _ in selection.rivals if rival.changes)]
        return Case(series, [_problem(series, accounts, settings, in_panel) for accounts in searched], *selection)

    return [
        each if isinstance(each, InputError) else _or_error(case, series, next(selections))
        for series, each in zip(group, observed, strict=True)
    ]


def model_for(family: Any, side: list[str]) -> Any:
    """A named model for rows that end with these side columns; or a function that scales one to such rows."""
    if not side or takes_rows(family):
        return family
    options = inspect.signature(family.scaled).parameters if not isinstance(family, Model) else {}
    if all(key in ("errors", "exposure") and key in options for key in side):
        return functools.partial(family.scaled, **dict.fromkeys(side, True))
    takers = {"errors": '"normal"', "exposure": '"poisson"', "trials": '"binomial"'}.get(side[0], '"regression"')
    raise InputError(
        f"The model {name_of(family)} takes no {side[0].split()[0]}. Use {takers}, or leave out the model."
    )


def joined_input(series: Labelled, family: Any) -> tuple[np.ndarray, JoinedTrend]:
    """Return a series' rows, and the named `JoinedTrend` with its times. Each series has a model of its own."""
    x, model = series.values, model_for(family, list(series.side))
    if series.side:
        x = np.column_stack([x, *series.side.values()])
        model = model if isinstance(model, Model) else model(x, times=elapsed(series.time).times)
    return x, cast(JoinedTrend, with_times(model, x, series.time))


def _by_model(series: Labelled, settings: Settings) -> Case:
    usual, shortest = settings.usual_hazard(len(series.time)), settings.min_length or 1
    if is_joined(settings.family):
        x, model = joined_input(series, settings.family)
        is_repeat = np.diff(model.times, prepend=-np.inf)[: len(x)] == 0
        return Case(series, [Problem(x, model, hazard_for(series.time, usual, shortest, settings, is_repeat))])
    # A first value has nothing to follow from, and would look like a segment of its own.
    family = GivenStart if settings.family is AutoRegressive else model_for(settings.family, list(series.side))
    if series.side:
        series = dataclasses.replace(series, values=np.column_stack([series.values, *series.side.values()]))
    return Case(series, [Problem(series.values, family, hazard_for(series.time, usual, shortest, settings))])


def cases_of(group: list[Labelled], settings: Settings, in_panel: bool = False) -> list[Case | InputError]:
    """An error stands in for each series that cannot be used."""
    if settings.family is None:
        return _by_accounts(group, settings, in_panel)
    return [_or_error(_by_model, series, settings) for series in group]
