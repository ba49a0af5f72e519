"""Whether a panel's chains have run for long enough."""

from typing import NamedTuple

import numpy as np

from cppjax.panels.sampler import Chain
from cppjax.panels.survey import TOO_MUCH_MISSED

AIM = 0.01  # the Monte Carlo standard error of an event's probability at any one index


class Diagnostics(NamedTuple):
    """How far a panel's probabilities can be trusted.

    Attributes:
        converged: Whether the chains agree, are long enough, and had the places and the backgrounds that they needed.
        rhat: The largest split R-hat of the events' probabilities, their number, and the log density.
        ess: The smallest effective sample size of the same.
        mcse: The largest Monte Carlo standard error of an event's probability at an index.
        missed: The most of any event's probability that lies at places which the sampler left out.
        draws: In each of the four chains.
    """

    converged: bool
    rhat: float
    ess: float
    mcse: float
    missed: float
    draws: int

    @property
    def notes(self) -> list[str]:
        if self.converged:
            return []
        if self.missed > TOO_MUCH_MISSED:
            return [
                "There are more likely places for events than the sampler can hold, so some were left out. Check that "
                "the model fits the series, or analyse one stretch of time after another."
            ]
        return [
            f"The chains have not converged (R-hat {self.rhat:.2f}, {self.ess:.0f} effective draws), so the events' "
            "probabilities are rough. Check that the model fits the series, or give cppjax.panel more draws=."
        ]


def diagnose(chains: list[Chain], missed: float = 0.0) -> Diagnostics:
    from cppjax.truth import diagnostics  # it loads NumPyro

    event = np.stack([chain.event for chain in chains])
    counts = np.array([[len(state.events) for state in chain.states] for chain in chains])
    others = np.stack([counts, [chain.log_joint for chain in chains]], -1)
    rhat, ess = diagnostics.mixing(np.concatenate([diagnostics.undecided(event), others], -1))
    converged = rhat <= diagnostics.MAX_RHAT and ess >= diagnostics.MIN_ESS and missed <= TOO_MUCH_MISSED
    return Diagnostics(converged, rhat, ess, float(diagnostics.mcse_of(event).max()), missed, event.shape[1])


def is_enough(chains: list[Chain], is_costly: bool) -> bool:
    """Costly chains need only have converged."""
    diagnosis = diagnose(chains)
    return diagnosis.converged and (is_costly or diagnosis.mcse <= AIM)
