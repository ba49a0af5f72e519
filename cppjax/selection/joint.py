"""Turns the accounts of a series' channels into values and one `Model`, for the recursions or for a forecast.

An account works on its own scale, and only on the rows that were observed. This puts the missing rows back, joins the
channels, and gives forecasts the way back to the series' units.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from cppjax.models import Channels, Mixture, Model
from cppjax.models.base import unchecked
from cppjax.numerics.special import library_of
from cppjax.numerics.types import Values
from cppjax.selection.account import Account, RecursionInput
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.segment_regression import SegmentRegression, joined
from cppjax.selection.noises.tempered import Tempered
from cppjax.selection.scales import Scale


def at_rows(values: np.ndarray, account: Account) -> np.ndarray:
    """With NaN in the rows that were not observed."""
    observed = account.view.observed
    if len(values) == (n := len(observed.frame.times) - 1):
        return values
    whole = np.full((n, *values.shape[1:]), np.nan)
    whole[observed.rows] = values
    return whole


def recursion_input_for(accounts: list[Account]) -> RecursionInput:
    """Several channels must all have Gaussian noise."""
    if len(accounts) == 1:
        x, model = (account := accounts[0]).noise.search(account)
        if account.inflation > 1 and not account.shape.joins:  # those have it in their noise's variance
            model = unchecked(Tempered, {"inner": model, "power": 1 / account.inflation})
        return RecursionInput(at_rows(x, account), model)
    width = max(account.noise.columns(account).shape[1] for account in accounts)
    searches = [cast(Gaussian, account.noise).regression(account, width) for account in accounts]
    x = np.hstack([at_rows(search.x, account) for search, account in zip(searches, accounts, strict=True)])
    return RecursionInput(x, joined([cast(SegmentRegression, search.model) for search in searches]))


class AccountScale(NamedTuple):
    """From a forecaster's values to the series' own, for one channel or several along the last axis."""

    scales: tuple[Scale, ...]
    shared: tuple[float, ...]
    unit: float = 1.0

    @property
    def is_straight(self) -> bool:
        return all(type(scale) is Scale for scale in self.scales)

    def _channels(self, values: Any) -> Any:
        each = [values] if len(self.scales) == 1 else [values[..., k] for k in range(len(self.scales))]
        return zip(self.scales, each, self.shared, strict=True)

    def _stacked(self, channels: list[Any]) -> Values:
        return channels[0] if len(channels) == 1 else library_of(channels[0]).stack(channels, -1)

    def outward(self, y: Values) -> Values:
        return self._stacked([scale.restored(each, shared) for scale, each, shared in self._channels(y)]) / self.unit

    def inward(self, x: Values) -> tuple[Any, Any]:
        x = x if self.unit == 1 else library_of(x).round(x * self.unit, 9)  # a count must come out whole
        pairs = [scale.reduced(each, shared) for scale, each, shared in self._channels(x)]
        return self._stacked([pair[0] for pair in pairs]), sum(pair[1] for pair in pairs)


class ForecastInput(NamedTuple):
    """What `predict` takes, and the way back from what it gives."""

    x: np.ndarray
    model: Model
    known: float | None
    restoring: AccountScale


def forecast_input_for(accounts: list[Account]) -> ForecastInput:
    forecasters = [account.noise.forecaster(account, account.first_fit) for account in accounts]
    shared = [
        float(
            np.ravel(view.regressors.at(view.observed.frame))[-1] + view.unit * account.first_fit.departure.values[-1]
        )
        for account in accounts
        for view in [account.view]
    ]
    restoring = AccountScale(tuple(account.view.scale for account in accounts), tuple(shared))
    if len(accounts) == 1:
        (x, model, known, unit), account = forecasters[0], accounts[0]
        return ForecastInput(
            at_rows(x, account), model, known, AccountScale((Scale(),), (0.0,), unit) if unit else restoring
        )
    columns = [each.x.reshape(len(each.x), -1)[:, 0] for each in forecasters]
    x = np.column_stack([at_rows(column, account) for column, account in zip(columns, accounts, strict=True)])
    trends = [cast(Gaussian, each.noise).trends(each.view, each.shape.lines, is_alone=False) for each in accounts]
    return ForecastInput(x, Mixture([Channels(parts) for parts in zip(*trends, strict=True)]), None, restoring)
