"""The outline of a series: levels or lines in independent noise whose variance is set, and not read off the steps."""

import dataclasses

import numpy as np

from cppjax.selection.account import Pins
from cppjax.selection.noises.base import Entry
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.rows import Priors, Rows
from cppjax.selection.scales import View

KNOWN = 1e4  # the shape of a prior that leaves the variance as it is set


@dataclasses.dataclass(frozen=True)
class Outline(Gaussian):
    """It cannot compete by evidence: what it leaves over is far from independent. Each view's blur is the variance."""

    alphas = (KNOWN,)
    is_rough = True

    @classmethod
    def correlations(cls, pins: Pins) -> tuple[float, ...]:
        return (0.0,)

    @classmethod
    def prepared(cls, entries: list[Entry]) -> tuple[list[View], Rows, Priors]:
        plain = [entry.view.standardised(entry.view.values) for entry in entries]
        views, variances = (
            [dataclasses.replace(view, blur=0.0, bars=None) for view in plain],
            np.array([view.blur for view in plain]),
        )
        rows = Rows.of(views, np.zeros((len(views), len(views[0].values), 0)))
        level = rows.columns[-1].var(1)
        return views, rows, Priors(2 * variances, level, Priors.slope_for(level, rows))

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return [f"the outline of a series that wanders, as {segments}", *shared]
