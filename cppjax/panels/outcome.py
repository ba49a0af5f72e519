"""What `panel` and `detect(panel=True)` both report: the events, and the reasons to doubt them."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import AccuracyWarning, DataWarning
from cppjax.panels import convergence
from cppjax.panels.events import Event, Window, events_of, windows_of
from cppjax.panels.posterior import Joint


class Outcome(NamedTuple):
    windows: list[Window]
    events: tuple[Event, ...]  # one for each window
    diagnostics: convergence.Diagnostics

    @classmethod
    def of(cls, joint: Joint, time: pd.Index, names: Sequence[Hashable], spans: np.ndarray) -> "Outcome":
        windows = windows_of(joint)
        return cls(
            windows, events_of(joint, windows, time, names, spans), convergence.diagnose(joint.chains, joint.missed)
        )

    def warned(self, of_noise: list[str], stacklevel: int) -> tuple[str, ...]:
        """Warns of any doubts about the chains, and of these about the noise. It returns them all as notes."""
        for notes, kind in ((self.diagnostics.notes, AccuracyWarning), (of_noise, DataWarning)):
            for note in notes:
                warnings.warn(note, kind, stacklevel=stacklevel + 1)
        return (*self.diagnostics.notes, *of_noise)
