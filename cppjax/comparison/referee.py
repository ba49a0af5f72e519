"""A third opinion, for a series on which exact and MCMC disagree."""

import numpy as np

from cppjax.engine import audit
from cppjax.models.positioned import is_numerical
from cppjax.models.series import Series

EXACT, MCMC, NEITHER = "exact", "mcmc", "neither"
EFFORT = 16  # twice the most that the sampler's own tempering has, so that it is unlikely to miss the same mode
WRONG = 0.05  # a log evidence this far beyond chance is wrong
VAGUE = 0.1  # with a greater standard error, tempering cannot vouch for a log evidence


def _segments(exact_last: np.ndarray, mcmc_last: np.ndarray, starts: np.ndarray) -> list[tuple[int, int]]:
    """Those either side of the changes that each method favours over the other; and one value alone, which a mere
    average over the prior can judge; and then the likeliest."""
    n, gap = len(exact_last), exact_last - mcmc_last
    changes = [int(gap.argmax()), int(gap.argmin())]
    disputed = [(change, n) for change in changes] + [(int(starts[change - 1]), change) for change in changes if change]
    return list(dict.fromkeys([*disputed, (n - 1, n), *audit.likeliest_segments(starts)]))


def third_opinion(plain: Series, evidence: Series, history: np.ndarray, mcmc_last: np.ndarray) -> str:
    """Which of the two tempering sides with, by its own evidence for the segments in dispute.

    `plain` has the model as the user gave it, `evidence` has it as the recursions saw it, and `history` is exact's.
    """
    n = len(plain.x)
    segments = _segments(history[n - 1, :n], mcmc_last[:n], history[:n].argmax(1))
    findings = audit.findings(plain, [evidence], segments, EFFORT)
    # A formula can be wrong either way, but an integral that finds more has a mode that tempering missed.
    if (findings.excess if is_numerical(plain.model) else abs(findings.excess)).max() > WRONG:
        return MCMC
    return EXACT if findings.error.max() <= VAGUE else NEITHER
