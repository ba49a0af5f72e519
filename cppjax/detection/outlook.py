"""The distribution of the next value of a series that has been analysed."""

import dataclasses
import functools

import numpy as np

from cppjax.detection.cases import model_for, observed_channels, winners_of
from cppjax.detection.findings import Finding, measured
from cppjax.detection.search import CANDIDATES
from cppjax.errors import InputError
from cppjax.inference.forecasts import predict
from cppjax.inference.predictive import Predictive
from cppjax.inference.results import View
from cppjax.io.labelled import Labelled
from cppjax.io.labels import Labels
from cppjax.io.side import COVARIATE
from cppjax.numerics.types import Data
from cppjax.runtime.arguments import as_array
from cppjax.runtime.preparation import Family
from cppjax.selection.account import Pins
from cppjax.selection.joint import outlook_for


def _next_side(finding: Finding, known: Data | None) -> dict[str, float]:
    if known is None:
        return {}
    numbers, keys = np.ravel(as_array(known, "known")).astype(float), list(finding._side)
    is_usable = len(numbers) == len(keys) and all(
        np.isfinite(number) and (number > 0 or key.startswith(COVARIATE))
        for key, number in zip(keys, numbers, strict=True)
    )
    if not is_usable:
        need = f"the next row's {', '.join(keys)}" if keys else "nothing, since no column goes with the values"
        raise InputError(f"known= must hold {need}; not {known!r}.")
    return dict(zip(keys, numbers.tolist(), strict=True))


def predictive_of(finding: Finding, family: Family | None, pins: Pins, known: Data | None) -> Predictive:
    """Under the family; or if that is None, under the account that wins again."""
    x, restoring, shown = finding.values, None, measured(finding)
    if family is None:
        series = Labelled(finding.name, x, finding.time, side=finding._side)
        (accounts,) = winners_of([observed_channels(series, pins, _next_side(finding, known))], pins)
        x, model, known, restoring = outlook_for(list(accounts))
    else:
        model, shown = model_for(family, list(finding._side)), x
        model = model(x) if isinstance(model, functools.partial) else model
    candidates = CANDIDATES if finding.method == "pruned" else None
    predictive = predict(x, model, np.clip(finding.hazard, 1e-12, 0.5), known=known, candidates=candidates)
    view = View(Labels(finding.time, (), finding.name), shown[None], np.array([finding.n]))
    return dataclasses.replace(predictive, _restoring=restoring)._seen_through(view)
