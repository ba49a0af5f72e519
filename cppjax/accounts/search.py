"""An account as values and a model for the recursions. Its parameters are data, so few programs serve all."""

from typing import Any, NamedTuple

import numpy as np

from cppjax.accounts import evidences, motifs, views
from cppjax.accounts.account import Account
from cppjax.accounts.contest import SHORTEST_WAVE
from cppjax.accounts.shapes import Shapes, Waves, rows_for
from cppjax.models import AutoRegressive, Categorical, Channels, Histogram, Mixture, Model, Normal, Trend
from cppjax.models.base import unchecked

CLASSES = (8, 32, 96)  # histograms are padded to one of these


class Search(NamedTuple):
    x: np.ndarray
    model: Model
    min_length: int = 1


def _spread_out(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    whole = np.full((len(seen), *values.shape[1:]), np.nan)
    whole[seen] = values
    return whole


def _in_noise_units(account: Account) -> np.ndarray:
    return (account.searched - account.noise.mean) / np.sqrt(account.noise.variance)


def search_for(accounts: list[Account], seen: np.ndarray, times: np.ndarray) -> Search:
    """For one series, with an account for each channel. `seen` is `(n, channels)`."""
    first = accounts[0]
    if first.kind in ("histogram", "motifs"):
        used = first.searched != motifs.UNUSED
        prior = evidences.pseudocounts(
            first.searched[used], motifs.MOTIFS / 2 if first.kind == "motifs" else evidences.CONCENTRATION
        )
        prior = np.pad(
            prior, (0, next(size for size in CLASSES if size >= len(prior)) - len(prior)), constant_values=1e-9
        )
        cells = np.where(used, first.searched, np.nan)
        return Search(_spread_out(cells, seen[:, 0]), unchecked(Categorical, {"concentration": prior}))
    if first.kind == "waveform":
        variance = first.noise.variance
        model = Waves(0.0, variance, 1.0, variance, variance, evidences.ORDER)
        return Search(_spread_out(first.searched, seen[:, 0]), model, SHORTEST_WAVE)
    if len(accounts) == 1 and not first.lines and not first.noise.correlation:
        fields = {"mean": 0.0, "kappa": first.noise.kappa, "alpha": first.alpha, "beta": first.alpha}
        return Search(_spread_out(_in_noise_units(first), seen[:, 0]), unchecked(Normal, fields))
    columns = [
        _spread_out(rows_for(_in_noise_units(own), times[at]), at) for own, at in zip(accounts, seen.T, strict=True)
    ]
    settings = [
        (own.noise.correlation, own.noise.first_weight, *own.noise[3:], own.alpha, own.lines) for own in accounts
    ]
    return Search(np.hstack(columns), Shapes(*np.array(settings, float).T))


def _trends(account: Account, alone: bool) -> list[Model]:
    noise, unit = account.noise, account.unit
    if account.kind != "gaussian":
        noise = evidences.noises(account.values, np.arange(len(account.values)) * 1.0, (noise.correlation,))[0]
    prior: Any = (
        account.centre + unit * noise.mean,
        noise.kappa,
        account.alpha,
        account.alpha * noise.variance * unit**2,
    )
    correlation = min(noise.correlation, 0.999) if alone else None
    each: Any = [(*prior, slope, correlation) for slope in (None, noise.slope_kappa if account.lines else 1e12)]
    return [Trend(*arguments) for arguments in each]


def forecaster(accounts: list[Account], seen: np.ndarray) -> Search:
    """Values in the series' own units, less the season, and a model whose forecasts follow the account."""
    first, values = accounts[0], [own.centre + own.unit * own.values for own in accounts]
    x = np.column_stack([_spread_out(own, at) for own, at in zip(values, seen.T, strict=True)])
    if len(accounts) > 1:
        return Search(
            x, Mixture([Channels(parts) for parts in zip(*(_trends(own, False) for own in accounts), strict=True)])
        )
    if first.kind == "waveform":
        variance, scale = first.noise.variance, values[0].var()
        return Search(
            x[:, 0],
            AutoRegressive(values[0].mean(), variance, 1.0, variance * scale, variance * scale, evidences.ORDER),
        )
    if first.kind == "gaussian" or first.lines or first.noise.correlation:
        return Search(x[:, 0], Mixture(_trends(first, True)))
    step = views.rounding_step(first.values)
    edges = views.margin(first.values + step * views.dither(len(first.values)), first.values, step).edges
    edges[[0, -1]] = min(edges[0], first.values.min() - 1e-9), max(edges[-1], first.values.max() + 1e-9)
    return Search(x[:, 0], Histogram(first.centre + first.unit * edges, 1 / len(edges)))
