"""MCMC as an independent check of the exact posterior, on some of a batch's series.

The other series can be sampled later. Where exact and MCMC disagree, tempering gives a third opinion, by its own
estimate of the evidence of the segments in dispute.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cppjax.inference.ground_truth import Truth
from cppjax.inference.posterior import Posterior
from cppjax.integration import audit
from cppjax.integration.tabulation import AIM
from cppjax.integration.unknowns.density import Nodes
from cppjax.integration.unknowns.integral import at_values
from cppjax.models.joined import is_joined
from cppjax.models.numerical import is_numerical
from cppjax.models.series import Series
from cppjax.numerics.types import Values
from cppjax.runtime.arguments import as_key
from cppjax.runtime.batch import Batch
from cppjax.truth.sampler import Budget, sample

MAX_MCMC_ERROR = 0.1
EXPECTED_ERRORS, SLACK = 4, 0.005  # how far apart exact and MCMC may be by chance
FAR = 0.5  # a gap that calls for a third opinion, whatever the chains say of their error
EXACT, MCMC, NEITHER = "exact", "mcmc", "neither"
EFFORT = 16  # twice the most that the sampler's own tempering has, so that it is unlikely to miss the same mode
WRONG = 0.05  # a log evidence this far beyond chance is wrong
VAGUE = 0.1  # with a greater standard error, tempering cannot vouch for a log evidence


def distance(p: Values, q: Values) -> np.ndarray:
    return np.abs(p - q).sum(-1) / 2


def is_unconverged(truth: Truth) -> np.ndarray:
    return ~truth.converged | (truth.error > MAX_MCMC_ERROR)


def are_apart(exact: Posterior, truth: Truth) -> np.ndarray:
    """Whether they differ by more than their errors explain, even if the chains have not converged."""
    assert exact.second_last is not None and truth.second_last is not None
    apart = np.maximum(distance(exact.last, truth.last), distance(exact.second_last, truth.second_last))
    # However doubtful an integral says it is, MCMC does not confirm one that is far from it.
    allowed = EXPECTED_ERRORS * truth.error + SLACK + (0 if exact.error is None else np.minimum(exact.error, AIM))
    return apart > np.minimum(allowed, FAR)


class McmcResults(NamedTuple):
    """A row for every series. Those that were not `sampled` are blank, as are the opinions that were not needed."""

    truth: Truth
    sampled: np.ndarray
    opinions: np.ndarray


def _spread_out(truth: Truth, rows: np.ndarray, size: int, earlier: Truth | None) -> Truth:
    """MCMC's results for these rows, among the earlier ones or blanks."""

    def arrays(truth: Truth) -> dict[str, np.ndarray]:
        return {
            field.name: getattr(truth, field.name) for field in dataclasses.fields(truth) if field.name != "sampler"
        }

    def blank(leaf: np.ndarray) -> np.ndarray:
        return np.full((size, *leaf.shape[1:]), {"f": np.nan, "O": None, "U": ""}.get(leaf.dtype.kind, 0), leaf.dtype)

    def filled(whole: np.ndarray, leaf: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[rows] = leaf
        return whole

    before = jax.tree.map(blank, arrays(truth)) if earlier is None else arrays(earlier)
    return dataclasses.replace(truth, **jax.tree.map(filled, before, arrays(truth)))


class McmcCheck(NamedTuple):
    """`batch` has the model as the user gave it, in float64, and `evidence` has it as the recursions saw it."""

    batch: Batch
    evidence: Batch
    key: int | jax.Array
    budget: Budget
    nodes: Nodes | None = None

    def _opinion(self, row: int, exact: Posterior, truth: Truth) -> str:
        assert exact.history is not None
        if is_joined(self.batch.series.model):  # tempering takes one segment at a time
            return NEITHER
        history = np.asarray(exact.history[row])
        if self.nodes is None:
            return third_opinion(self.batch.one(row), self.evidence.one(row), history, truth.last[row])
        values, rows = self.nodes.at(self.nodes.row == row).typical(), np.array([row])
        plain, evidence = at_values(self.batch.rows(rows), values), self.nodes.conditional.ready(rows, values).evidence
        opinion = third_opinion(plain.one(0), evidence.one(0), history, truth.last[row])
        # Tempering sees one value of the unknowns, so it cannot vouch for the integral over them.
        return opinion if opinion == MCMC else NEITHER

    def run(
        self, rows: np.ndarray, exact: Posterior, report: Callable[[float], None], earlier: McmcResults | None = None
    ) -> McmcResults:

        key = as_key(self.key)
        key = key if earlier is None else jax.random.fold_in(key, 1)
        drawn = Truth(**sample(self.batch.rows(rows), key, self.budget, report))
        truth = _spread_out(drawn, rows, self.batch.size, earlier and earlier.truth)._seen_through(exact._view)
        opinions = np.full(self.batch.size, "", object) if earlier is None else earlier.opinions.copy()
        for row in rows[are_apart(exact, truth)[rows]]:
            opinions[row] = self._opinion(row, exact, truth)
        return McmcResults(truth, rows if earlier is None else np.union1d(rows, earlier.sampled), opinions)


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
    findings = audit.gaps_on(plain, [evidence], segments, EFFORT)
    # A formula can be wrong either way, but an integral that finds more has a mode that tempering missed.
    if (findings.excess if is_numerical(plain.model) else abs(findings.excess)).max() > WRONG:
        return MCMC
    return EXACT if findings.error.max() <= VAGUE else NEITHER
