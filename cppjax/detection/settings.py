"""`detect`'s arguments, checked and gathered in one record.

The command line and the cluster build the same `Settings`, so all three refuse the same combinations.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np

from cppjax import hazards
from cppjax.detection.findings import Change
from cppjax.errors import InputError
from cppjax.io.labelled import Side
from cppjax.io.stored_models import name_of
from cppjax.models import Model
from cppjax.models.joined import is_joined
from cppjax.runtime.arguments import one_of, positive, probability, whole_number
from cppjax.runtime.preparation import Family, ModelLike, batch_shape, family_of, takes_rows
from cppjax.selection.account import SHORT, Pins
from cppjax.selection.bends import JOINED_NOISES
from cppjax.selection.contest import NOISES, SHAPES
from cppjax.selection.extras.special_days import Holidays, holidays_from
from cppjax.selection.scales import SCALES

AUTO = "auto"


class Settings(NamedTuple):
    family: Any  # None for the choice among accounts
    sensitivity: float = 1.0
    direction: str = "both"
    min_size: float = 0.0
    method: str = "exact"
    changes: int | None = None
    max_changes: int | None = None
    min_length: int | None = None
    hazard: Any = None
    season: str | float | tuple[float, ...] | None = AUTO
    noise: str = AUTO
    shape: str = AUTO
    scale: str = AUTO
    holidays: Holidays = None

    @property
    def name(self) -> str:
        return AUTO if self.family is None else name_of(self.family)

    @property
    def pins(self) -> Pins:
        return Pins(self.season, self.noise, self.shape, self.sensitivity, scale=self.scale, holidays=self.holidays)

    @property
    def joins(self) -> bool:
        """Whether lines that join were asked for."""
        return self.shape == "joined" or is_joined(self.family)

    @property
    def known_hazard(self) -> Any:
        """The hazard, with a placeholder if it has an unknown."""
        return self.hazard.known if isinstance(self.hazard, hazards.UnknownRate) else self.hazard

    @property
    def allowed(self) -> np.ndarray | None:
        """Which numbers of changes there may be, if that is limited."""
        if self.changes is not None:
            return np.arange(self.changes + 1) == self.changes
        return None if self.max_changes is None else np.ones(self.max_changes + 1, bool)

    @property
    def is_free(self) -> bool:
        """Whether the changes are the posterior's to give, and so may be ranked."""
        return self.allowed is None and self.method == "exact" and not isinstance(self.known_hazard, hazards.Hazard)

    def usual_hazard(self, n: int) -> float:
        return min(self.sensitivity / max(n, SHORT), 0.5)

    def keeps(self, change: Change) -> bool:
        size = np.subtract(change.after, change.before)
        toward = {"both": abs(size), "up": size, "down": -size}[self.direction]
        if self.min_size or (np.ndim(size) and change.kind == "level"):
            return bool(np.any((toward > 0) & (toward >= self.min_size))) or (
                self.direction == "both" and not self.min_size
            )
        return self.direction in ("both", change.direction)


def _season(season: Any) -> str | float | tuple[float, ...] | None:
    periods = list(season) if isinstance(season, list | tuple | np.ndarray) else [season]
    if periods in ([], [None], ["none"], [0], [AUTO]):
        return AUTO if periods == [AUTO] else None
    if not all(isinstance(period, numbers.Real) and 2 <= float(period) < np.inf for period in periods):
        raise InputError(f'season must be "auto", None, or one or more periods of at least 2 values; not {season!r}.')
    return periods[0] if len(periods) == 1 else tuple(sorted(set(map(float, periods))))


def settings_from(model: ModelLike, **given: Any) -> Settings:
    family = None if model is None or model == AUTO else family_of(model)
    if isinstance(family, Model) and batch_shape(family):
        raise InputError("detect takes one model for all series. Pass a family's name to have it scaled to each.")
    checked = Settings(family, **given)
    counts = {
        name: None
        if (value := getattr(checked, name)) is None
        else whole_number(name, value, int(name == "min_length"))
        for name in ("changes", "max_changes", "min_length")
    }
    checked = checked._replace(
        sensitivity=positive("sensitivity", checked.sensitivity),
        direction=one_of("direction", checked.direction, ("both", "up", "down")),
        min_size=positive("min_size", checked.min_size) if checked.min_size else 0.0,
        method=one_of("method", checked.method, ("exact", "jacobi")),
        season=_season(checked.season),
        noise=one_of("noise", checked.noise, (AUTO, *NOISES)),
        shape=one_of("shape", checked.shape, (AUTO, *SHAPES)),
        scale=one_of("scale", "linear" if checked.scale is None else checked.scale, (AUTO, *SCALES)),
        holidays=holidays_from(checked.holidays),
        **counts,
    )
    checked = checked._replace(hazard=hazards.read_prior(checked.hazard))
    if isinstance(checked.hazard, hazards.UnknownRate) and checked.hazard.prior.shape:
        raise InputError("detect takes one prior on changes for all series, without batch axes.")
    if not isinstance(checked.hazard, str | hazards.Hazard | None):
        checked = checked._replace(hazard=probability("hazard", checked.hazard))
    if checked.changes is not None and checked.max_changes is not None and checked.changes > checked.max_changes:
        raise InputError(f"changes={checked.changes} is more than max_changes={checked.max_changes}. Give one of them.")
    if checked.method == "jacobi" and checked.allowed is not None:
        raise InputError('Jacobi sees only the last two changes, so it cannot count them. Use method="exact".')
    if family is not None and (
        checked.season not in (AUTO, None)
        or checked.holidays
        or {checked.noise, checked.shape, checked.scale} != {AUTO}
    ):
        raise InputError(
            "A named model is used as given. Leave out the model, or season, holidays, noise, shape and scale."
        )
    if checked.joins and (checked.method == "jacobi" or checked.noise not in JOINED_NOISES or checked.scale == "ranks"):
        raise InputError(
            'Lines that join take method="exact", noise that is "independent" or "correlated", and any scale but '
            '"ranks". Leave those options out, or use shape="line".'
        )
    scale_of = {"histogram": (AUTO, "linear"), "waveform": (AUTO, "linear", "log", "sqrt")}
    if checked.scale not in scale_of.get(checked.noise, (checked.scale,)):
        raise InputError(f'noise="{checked.noise}" cannot be used with scale="{checked.scale}". Leave one of them out.')
    return checked


def wants_rows(family: Family | None, multivariate: bool, side: Side) -> bool:
    """Whether a table's columns make one series. Side columns make a named model's rows by themselves."""
    if multivariate and family is not None and not takes_rows(family):
        raise InputError(
            f'The model {name_of(family)} takes one column. For several, use "channels" or "multivariate-normal".'
        )
    return multivariate or (family is not None and takes_rows(family) and not side)
