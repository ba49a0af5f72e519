"""What the default accounts say between given changes, for one channel or several."""

from collections.abc import Sequence

import numpy as np

from cppjax.detection.contrasts import Nature, at_indices, natures_under
from cppjax.selection.account import Account, Fit
from cppjax.selection.noises.base import Bands
from cppjax.selection.observed import places_among


def fit_at(account: Account, indices: list[int]) -> Fit:
    return account.fit(places_among(account.view.observed.rows, indices))


def natures_at(account: Account, fit: Fit, indices: list[int]) -> list[Nature]:
    natures = natures_under(account, fit) if len(fit.pieces.starts) > 1 else []
    return at_indices(account.view.observed.rows, fit.pieces.starts[1:].tolist(), natures, indices)


def bands_of(accounts: Sequence[Account], fits: Sequence[Fit], has_channel_axis: bool) -> Bands:
    each = [account.noise.bands(account, fit) for account, fit in zip(accounts, fits, strict=True)]
    return Bands(*(np.stack(parts, 1) for parts in zip(*each, strict=True))) if has_channel_axis else each[0]


def among(indices: list[int], account: Account, places: list[int]) -> list[int]:
    """Those of the indices that are at these places among the account's values."""
    at = np.searchsorted(account.view.observed.rows, indices).tolist()
    return [index for index, place in zip(indices, at, strict=True) if place in places]
