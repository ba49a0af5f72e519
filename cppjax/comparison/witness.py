"""MCMC as a witness on some of a batch's series, to which the others can be added later."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from cppjax.comparison.referee import MCMC, NEITHER, third_opinion
from cppjax.engine.arrays import as_key
from cppjax.engine.averaging.integral import at_values
from cppjax.engine.averaging.nodes import Nodes
from cppjax.engine.batch import Batch
from cppjax.engine.tabulation import AIM
from cppjax.inference.posterior import Posterior
from cppjax.numerics.kinds import Values

if TYPE_CHECKING:
    from cppjax.truth.sampler import Budget, Truth

MAX_MCMC_ERROR = 0.1
EXPECTED_ERRORS, SLACK = 4, 0.005  # how far apart exact and MCMC may be by chance
FAR = 0.5  # a gap that calls for a third opinion, whatever the chains say of their error


def distance(p: Values, q: Values) -> np.ndarray:
    return np.abs(p - q).sum(-1) / 2


def is_unconverged(truth: "Truth") -> np.ndarray:
    return ~truth.converged | (truth.error > MAX_MCMC_ERROR)


def are_apart(exact: Posterior, truth: "Truth") -> np.ndarray:
    """Whether they differ by more than their errors explain, even if the chains have not converged."""
    assert exact.second_last is not None and truth.second_last is not None
    apart = np.maximum(distance(exact.last, truth.last), distance(exact.second_last, truth.second_last))
    # However doubtful an integral says it is, MCMC does not confirm one that is far from it.
    allowed = EXPECTED_ERRORS * truth.error + SLACK + (0 if exact.error is None else np.minimum(exact.error, AIM))
    return apart > np.minimum(allowed, FAR)


class Testimony(NamedTuple):
    """A row for every series. Those that were not `sampled` are blank, as are the opinions that were not needed."""

    truth: "Truth"
    sampled: np.ndarray
    opinions: np.ndarray


def _spread_out(truth: "Truth", rows: np.ndarray, size: int, earlier: "Truth | None") -> "Truth":
    """MCMC's results for these rows, among the earlier ones or blanks."""

    def arrays(truth: "Truth") -> dict[str, np.ndarray]:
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


class Witness(NamedTuple):
    """`batch` has the model as the user gave it, in float64, and `evidence` has it as the recursions saw it."""

    batch: Batch
    evidence: Batch
    key: int | jax.Array
    budget: "Budget"
    nodes: Nodes | None = None

    def _opinion(self, row: int, exact: Posterior, truth: "Truth") -> str:
        assert exact.history is not None
        history = np.asarray(exact.history[row])
        if self.nodes is None:
            return third_opinion(self.batch.one(row), self.evidence.one(row), history, truth.last[row])
        values, rows = self.nodes.at(self.nodes.row == row).typical(), np.array([row])
        plain, evidence = at_values(self.batch.rows(rows), values), self.nodes.conditional.ready(rows, values).evidence
        opinion = third_opinion(plain.one(0), evidence.one(0), history, truth.last[row])
        # Tempering sees one value of the unknowns, so it cannot vouch for the integral over them.
        return opinion if opinion == MCMC else NEITHER

    def testify(
        self, rows: np.ndarray, exact: Posterior, report: Callable[[float], None], earlier: Testimony | None = None
    ) -> Testimony:
        from cppjax.truth.sampler import sample

        key = as_key(self.key)
        drawn = sample(
            self.batch.rows(rows), key if earlier is None else jax.random.fold_in(key, 1), self.budget, report
        )
        truth = _spread_out(drawn, rows, self.batch.size, earlier and earlier.truth)._seen_through(exact._view)
        opinions = np.full(self.batch.size, "", object) if earlier is None else earlier.opinions.copy()
        for row in rows[are_apart(exact, truth)[rows]]:
            opinions[row] = self._opinion(row, exact, truth)
        return Testimony(truth, rows if earlier is None else np.union1d(rows, earlier.sampled), opinions)
