"""What the families with a Gamma or a Beta prior share: a posterior whose two parameters are running totals.

Each value adds something to the `left` parameter and to the `right` one. Its log likelihood is `left * u + right * v`
and a constant: u and v are log(rate) and -rate, or log(p) and log(1 - p). By Stirling's formula a segment's log evidence
has the same form, at the posterior mean, and some small terms besides. So evidences can be compared through ratios of
means, which takes one or two logarithms and no `gammaln`. These are deviances, as in Loader (2000), and stay accurate in
float32 however large the counts are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Context, Model
from cppjax.models.runs import RunScoring, running_sums
from cppjax.numerics.linalg import materialised
from cppjax.numerics.summaries import Totals

Pair = tuple[Any, Any]
"""A left and a right total. Their ratio is an estimate of the parameter."""

LEAST_ANCHOR, LEAST_TOTAL = 1e-2, 1e-15  # in the prior's units; they stand in for a total of zero


def _shares(left: Array, right: Array) -> Pair:
    return lax.stop_gradient((left / (left + right), right / (left + right)))


def _gap(totals: Pair, base: Pair) -> Array:
    """Return a cross product that is zero when two pairs give the same estimate. It is linear in each."""
    return totals[0] * base[1] - totals[1] * base[0]


def _dot(totals: Pair, logs: Pair) -> Array:
    return totals[0] * logs[0] + totals[1] * logs[1]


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

    def _log_ratios(self, totals: Pair, base: Pair, gap: Array) -> Pair:
        """Return u and v for these totals, less those for `base`, which sums to 1. `gap` is `_gap` of the two."""
        raise NotImplementedError

    def _small_terms(self, totals: Pair, logs: Pair) -> Array | float:
        """Return the small terms of Stirling's formula that depend on the values. `logs` are u and v."""
        return 0.0

    def _small_fixed_terms(self, totals: Pair) -> Array:
        """Return those that depend only on the number of values, unless there are given columns."""
        raise NotImplementedError

    def _updated(self, stats: Totals) -> Pair:
        return self._pseudocounts[0] + stats.left, self._pseudocounts[1] + stats.right

    def _at_least(self, totals: Pair, least: float) -> Pair:
        left, right = (least * jnp.minimum(prior, 1) for prior in self._pseudocounts)
        return jnp.maximum(totals[0], left), jnp.maximum(totals[1], right)

    def empty(self, first: Array) -> Totals:
        return Totals.zero(self._pseudocounts[0])

    def add(self, stats: Totals, value: Array, at: Context) -> Totals:
        return stats.plus(*self._outcomes(value, at), self._log_constant(value, at))

    def _no_values(self, first: Array, dtype: np.dtype) -> Totals:
        return self.empty(first)

    def _runs(self, values: Array, at: Context, inside: Array) -> tuple[Pair, list[Array]]:
        """A run is its two totals and its log likelihood at an anchor, which is the estimate from its first value.

        If the run is likely under some parameter, that is near the anchor, so what is left to compute is small.
        """
        each = jax.vmap(self._outcomes)(values, at)
        left, right = (total[jnp.argmax(inside)] for total in self._at_least(each, LEAST_ANCHOR))
        # A small left total says little. It is then made to err toward a low rate, whose terms cannot be large.
        anchor = materialised(lax.stop_gradient((left, right + jnp.exp(-left) * jnp.where(inside, each[1], 0).sum())))
        own, base = self._at_least(each, LEAST_TOTAL), _shares(*anchor)
        misfit = _dot(each, self._log_ratios(own, base, _gap(own, base)))
        return anchor, running_sums(inside, *each, jax.vmap(self._log_saturated)(values, at) - misfit)

    def _joined(self, before: Totals, run: list[Array]) -> Totals:
        return before.plus(run[0], run[1], 0)

    def _log_gain(self, before: Totals, anchor: Pair, run: list[Array], first: Array) -> Array:
        totals, added, base = self._updated(before), (run[0], run[1]), _shares(*anchor)
        # Logarithms are taken about the posterior mean after a value like the anchor.
        centre = materialised(_shares(totals[0] + anchor[0], totals[1] + anchor[1]))

        def log_evidence(totals: Pair, gap: Array) -> Array:
            logs = self._log_ratios(totals, centre, gap)
            fixed = self._small_fixed_terms(totals) if self.given else 0
            return _dot(totals, logs) + self._small_terms(totals, logs) + fixed

        gap = materialised(_gap(totals, centre))
        so_far, slopes = materialised((log_evidence(totals, gap), self._log_ratios(centre, base, _gap(centre, base))))
        after = log_evidence((totals[0] + added[0], totals[1] + added[1]), gap + _gap(added, centre))
        return after - so_far + _dot(added, slopes) + run[2]

    def _length_term(self, count: Array) -> Array | None:
        if self.given:
            return None
        left, right = self._outcomes(jnp.ones((), count.dtype), Context._make([count[:0]] * 4))
        return self._small_fixed_terms((self._pseudocounts[0] + count * left, self._pseudocounts[1] + count * right))
