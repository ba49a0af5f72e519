"""Days on which a series is not itself: the holidays that the user names, and dates that stand out whenever they come.

Such days say nothing of whether the series has changed, so they are set aside. Dates that recur are proposed from an
account's residuals, and then compete by evidence, in which they pay for being named and for their values.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.selection.account import Account
from cppjax.selection.observed import Observed
from cppjax.selection.robust import median, spread

Holidays = str | tuple[str, ...] | None
"""A country, or ISO dates."""

STANDS_OUT = 3.0  # standard deviations of a day's residual
USUALLY = 0.6  # the share of its days on which a date must stand out; on the others it may have met a weekend
DAYS_AROUND = 20  # either side, whose median is a day's usual level
FEWEST_YEARS, FEWEST_MONTHS = 2, 4
MOST_SPECIAL = 0.25  # of the days


@functools.lru_cache(maxsize=8)
def _of_country(code: str) -> Any:
    import holidays

    country, _, region = code.partition("-")
    try:
        return holidays.country_holidays(country, subdiv=region or None)
    except NotImplementedError as error:
        raise InputError(
            f'holidays={code!r} is not a country that is known. Give its ISO code, such as "DE" or "US-CA", or dates.'
        ) from error


def holidays_from(given: object) -> Holidays:
    """Check the user's argument, and put it in a form that can be stored."""
    if country := getattr(given, "country", None):  # a calendar of the holidays package
        given = "-".join(filter(None, (country, getattr(given, "subdiv", None))))
    if isinstance(given, str) and given[:1].isalpha():
        _of_country(given := given.upper())
        return given
    if given is None:
        return None
    dates = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else str(given).split(",")
    try:
        return tuple(sorted({pd.Timestamp.fromisoformat(str(date).strip()[:10]).date().isoformat() for date in dates}))
    except ValueError as error:
        raise InputError(
            f'holidays must be a country, such as "DE", or dates such as "2026-12-24": {error}.'
        ) from error


def holiday_names(days: np.ndarray, holidays: str | tuple[str, ...]) -> np.ndarray:
    """Return the name of the holiday on each of these days, or an empty one. A date's name is its month and day."""
    distinct, which = np.unique(days, return_inverse=True)
    if isinstance(holidays, str):
        return np.array([_of_country(holidays).get(day, "") for day in distinct.tolist()], str)[which]
    return np.array([text[5:] * (text in holidays) for text in distinct.astype(str).tolist()], str)[which]


def require_days(days: np.ndarray | None, holidays: Holidays) -> np.ndarray:
    if days is None:
        raise InputError("holidays needs a time axis of dates. Name one with --time (time=), or leave it out.")
    if isinstance(holidays, str) and np.diff(days).min() > np.timedelta64(4, "D"):
        raise InputError("A country's holidays need daily or finer values. Give the dates of the rows instead.")
    return days


def without_holidays(observed: Observed, holidays: str | tuple[str, ...]) -> Observed:
    names = holiday_names(require_days(observed.days, holidays), holidays)
    if (is_special := names[observed.rows] != "").all():
        raise InputError("Every value falls on a holiday. Give fewer holidays.")
    codes = np.unique(np.append("", names), return_inverse=True)[1][1:]
    return observed.without(is_special, words="allowing for holidays", codes=codes) if codes.any() else observed


def _calendars(account: Account) -> tuple[np.ndarray, list[tuple[np.ndarray, int]]]:
    """Return the day of every row and the next, and ways to name it, each with the fewest times it must recur."""
    observed = account.view.observed
    if observed.days is None:  # rows with a week are taken to be days
        days = np.rint(observed.frame.places).astype(int)
        return days, [(days % 365, FEWEST_YEARS)] * any(each.period == 7 for each in account.view.regressors.seasons)
    dates = pd.DatetimeIndex(observed.days)
    month, day, weekday, left = map(
        np.asarray, (dates.month, dates.day, dates.day_of_week, dates.days_in_month - dates.day)
    )
    yearly = [(each, FEWEST_YEARS) for each in (32 * month + day, 35 * month + 7 * ((day - 1) // 7) + weekday)]
    return observed.days.astype(int), [(day, FEWEST_MONTHS), (left, FEWEST_MONTHS), *yearly]


def without_recurring_dates(account: Account) -> Observed | None:
    """Propose to set aside the dates whose days stand out of this account, in one direction, most times they come."""
    if account.view.observed.is_blank or (account.is_adequate and len(account.changes) < 2):
        return None
    observed, (every_day, calendars) = account.view.observed, _calendars(account)
    if not calendars:
        return None
    days, firsts, which = np.unique(every_day[observed.rows], return_index=True, return_inverse=True)
    if len(days) < 28 * FEWEST_MONTHS or np.median(np.diff(days)) > 1:
        return None
    # A longer season than the week may itself be a rough fit to these dates.
    week, regressors = 7.5 * np.ptp(observed.seen.places) / np.ptp(days), account.view.regressors
    regressors = dataclasses.replace(
        regressors, seasons=tuple(each for each in regressors.seasons if each.period < week)
    )
    view = account.described_view.scale.view(observed, regressors)
    daily = np.bincount(which, view.values) / np.bincount(which)
    usual = median(
        np.lib.stride_tricks.sliding_window_view(np.pad(daily, DAYS_AROUND, "symmetric"), 2 * DAYS_AROUND + 1)
    )
    least = np.mean(view.rounding_variance) + view.floor + 1e-18
    signs = np.sign(daily - usual) * (abs(daily - usual) > STANDS_OUT * np.sqrt(spread(daily - usual) ** 2 + least))

    codes, log_prior = np.zeros(len(every_day), int), 0.0
    for names, fewest in calendars:
        is_free = codes[observed.rows[firsts]] == 0
        named, size = names[observed.rows[firsts]][is_free], names.max() + 1
        recurs = abs(np.bincount(named, signs[is_free], size)) >= np.maximum(
            USUALLY * np.bincount(named, None, size), fewest
        )
        codes = np.where((codes == 0) & recurs[names], codes.max() + 1 + names, codes)
        runs = np.sum(np.diff(recurs * 1, prepend=0) > 0)  # a date is cheap to name beside another
        log_prior -= recurs.sum() + runs * np.log(size / max(runs, 1))
    if not 0 < (is_special := codes[observed.rows] > 0).mean() < MOST_SPECIAL:
        return None
    departures = (view.values - usual[which])[is_special]
    log_density = view.log_density(is_special, departures - departures.mean(), departures.var() + least)
    count = len(np.unique(codes)) - 1
    words = f"allowing for {count} date{'s that recur' if count > 1 else ' that recurs'}"
    return observed.without(is_special, words=words, codes=codes, log_evidence=log_prior + log_density)
