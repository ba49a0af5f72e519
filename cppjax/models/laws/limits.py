"""Keeps NumPyro's log densities accurate where a law nears its limit, as Student's t nears the normal.

There NumPyro's formulas are small differences of huge terms. Their rounding errors can outweigh any prior, and the
search for modes would find them. So the negative binomial gets a formula that does not cancel, and the other laws'
parameters are capped where they no longer matter.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, xlog1py

UNSTABLE = dist.GammaPoisson, dist.StudentT, dist.MultivariateStudentT, dist.BetaBinomial, dist.DirichletMultinomial


class _GammaPoisson(dist.GammaPoisson):
    def log_prob(self, value: Array) -> Array:
        shape, rate, count = (jnp.asarray(each, float) for each in (self.concentration, self.rate, value))
        return -betaln(shape, count + 1) - jnp.log(shape + count) - shape * jnp.log1p(1 / rate) - xlog1py(count, rate)


def _is_unstable(node: Any) -> bool:
    return any(getattr(type(node), "log_prob", None) is kind.log_prob for kind in UNSTABLE)


def _mended(law: Any) -> Any:
    if isinstance(law, dist.GammaPoisson):
        return _GammaPoisson(law.concentration, law.rate, validate_args=False)

    def capped(parameter: Array, scale: Array | float = 1.0) -> Array:
        """At this cap the distance from the limit is about as small as the rounding error."""
        return jnp.minimum(parameter, scale * float(jnp.finfo(jnp.result_type(parameter, float)).eps) ** -0.5)

    law = copy.copy(law)
    if isinstance(law, dist.BetaBinomial):
        least = jnp.minimum(law.concentration1, law.concentration0)
        share = capped(least, jnp.sqrt(law.total_count + 1.0)) / least
        law.concentration1, law.concentration0 = share * law.concentration1, share * law.concentration0
    elif isinstance(law, dist.DirichletMultinomial):
        whole = law.concentration.sum(-1)
        law.concentration = law.concentration * (capped(whole, jnp.sqrt(law.total_count + 1.0)) / whole)[..., None]
    else:
        law.df = capped(law.df)
    return law


def stable(law: dist.Distribution) -> dist.Distribution:
    """Return a law that has the same density, with any unstable one in it mended."""
    if not any(map(_is_unstable, jax.tree.leaves(law, _is_unstable))):
        return law
    return jax.tree.map(lambda node: _mended(node) if _is_unstable(node) else node, law, is_leaf=_is_unstable)
