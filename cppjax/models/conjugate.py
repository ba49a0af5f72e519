"""What the families with a Gamma or a Beta prior share: a posterior whose two parameters are running totals.

Each value adds something to the `left` parameter and to the `right` one, and their ratio estimates the family's own
parameter. By Stirling's formula a segment's log evidence is its log likelihood at any fixed estimate, plus the deviance
of its totals from that estimate, plus some small terms. That takes one or two logarithms and no `gammaln`. With an
estimate that is near the data, nothing large cancels, so it stays accurate in float32 however large the counts are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Context, Model
from cppjax.models.runs import Before, RunScoring, first_of, running_sums
from cppjax.numerics.linalg import materialised
from cppjax.numerics.summaries import Totals

Pair = tuple[Any, Any]
"""A left and a right total. Their ratio is an estimate of the parameter."""

LEAST_ANCHOR, LEAST_TOTAL = 1e-2, 1e-15  # in the prior's units; they stand in for a total of zero


def _gap(totals: Pair, base: Pair) -> Array:
    """Return a cross product that is zero when two pairs give the same estimate. It is linear in each."""
    return totals[0] * base[1] - totals[1] * base[0]


class TwoTotals(Model, RunScoring):
    """A conjugate family whose statistics are `Totals`."""

    @property
    def _pseudocounts(self) -> Pair:
        """The prior's two parameters."""
        raise NotImplementedError

    def _outcomes(self, value: Array, at: Context) -> Pair:
        """Return what a value adds to each parameter."""
        raise NotImplementedError

    def _log_constant(self, value: Array, at: Context) -> Array | float:
        """Return the factor of a value's likelihood that is free of the parameter."""
        raise NotImplementedError

    def _log_saturated(self, value: Array, at: Context) -> Array:
        """Return a value's log likelihood at the parameter that suits it best."""
        raise NotImplementedError

    def _size(self, totals: Pair) -> Array:
        """Return what the left total is a rate or a share of."""
        raise NotImplementedError

    def _deviance(self, totals: Pair, base: Pair, gap: Array) -> tuple[Array, Pair]:
        """Return the totals' log likelihood at their own estimate less that at `base`, and each one's log ratio to it.

        `base` has the size 1, and `gap` is `_gap` of the two.
        """
        raise NotImplementedError

    def _fixed_terms(self, totals: Pair) -> list[Array]:
        """Return the small terms of Stirling's formula that follow from the number of values and the given columns."""
        raise NotImplementedError

    def _small_terms(self, totals: Pair, logs: Pair, fixed: list[Array]) -> Array:
        """Return all of the small terms, given the `logs` of `_deviance`, and the `_fixed_terms`."""
        return fixed[0]

    def _updated(self, stats: Totals) -> Pair:
        return self._pseudocounts[0] + stats.left, self._pseudocounts[1] + stats.right

    def _estimate(self, left: Array, right: Array) -> Pair:
        size = self._size((left, right))
        return materialised(lax.stop_gradient((left / size, right / size)))

    def _at_least(self, totals: Pair, least: float) -> Pair:
        left, right = (least * jnp.minimum(prior, 1) for prior in self._pseudocounts)
        return jnp.maximum(totals[0], left), jnp.maximum(totals[1], right)

    def empty(self, first: Array) -> Totals:
        return Totals.zero(self._pseudocounts[0])

    def add(self, stats: Totals, value: Array, at: Context) -> Totals:
        return stats.plus(*self._outcomes(value, at), self._log_constant(value, at))

    def _no_values(self, first: Array, dtype: np.dtype) -> Totals:
        return self.empty(first)

    def _runs(self, values: Array, at: Context, inside: Array, count: Array) -> tuple[Pair, list[Array]]:
        """A run is its two totals and its log likelihood at an anchor, which is the estimate from its first value.

        If the run is likely under some parameter, that is near the anchor, so what is left to compute is small.
        """
        each = jax.vmap(self._outcomes)(values, at)
        left, right = (total[first_of(inside)] for total in self._at_least(each, LEAST_ANCHOR))
        # A small left total says little. It is then made to err toward a low rate, whose terms cannot be large.
        anchor = materialised(lax.stop_gradient((left, right + jnp.exp(-left) * jnp.where(inside, each[1], 0).sum())))
        own, base = self._at_least(each, LEAST_TOTAL), self._estimate(*anchor)
        misfit = self._deviance(own, base, _gap(own, base))[0]
        return anchor, running_sums(inside, *each, jax.vmap(self._log_saturated)(values, at) - misfit)

    def _joined(self, before: Totals, run: list[Array]) -> Totals:
        return before.plus(run[0], run[1], 0)

    def _length_terms(self, count: Array) -> list[Array]:
        if self.given:
            return []
        left, right = self._outcomes(jnp.ones((), count.dtype), Context._make([count[:0]] * 4))
        return self._fixed_terms((self._pseudocounts[0] + count * left, self._pseudocounts[1] + count * right))

    def _log_gain(self, before: Before, anchor: Pair, run: list[Array], terms: list[Array]) -> Array:
        totals, added, base = self._updated(before.summary), (run[0], run[1]), self._estimate(*anchor)
        # The fixed estimate is the posterior mean after a value like the anchor.
        centre = self._estimate(totals[0] + anchor[0], totals[1] + anchor[1])

        def log_evidence(totals: Pair, gap: Array, tabulated: list[Array]) -> Array:
            deviance, logs = self._deviance(totals, centre, gap)
            return deviance + self._small_terms(totals, logs, tabulated or self._fixed_terms(totals))

        gap = materialised(_gap(totals, centre))
        earlier = materialised(log_evidence(totals, gap, before.terms))
        later = log_evidence((totals[0] + added[0], totals[1] + added[1]), gap + _gap(added, centre), terms)
        # The run's log likelihood is moved from the anchor to that estimate.
        apart, logs = self._deviance(base, centre, _gap(base, centre))
        apart, log_odds = materialised((apart, logs[0] - logs[1]))
        return later - earlier + run[2] - self._size(added) * apart - _gap(added, base) * log_odds
