"""Maps between a prior's support and unconstrained coordinates.

Most priors use NumPyro's own transform. A vague Gamma or Beta prior keeps much of its mass where the value rounds to a
bound: half of Gamma(0.001, 0.001) lies below 1e-300. So those families have their density and draws written in the
coordinates, which reach all of it. A discrete prior is relaxed to narrow normal bumps about the whole numbers.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import DTypeLike

from cppjax.models.laws import log_density
from cppjax.models.priors import BUMP, unwrapped, values_of
from cppjax.numerics.special import LOG_2PI


def _reach(bounds: int, dtype: DTypeLike) -> float:
    """How far a coordinate can go before its value rounds to one of so many bounds."""
    info = np.finfo(np.dtype(dtype))
    return (math.inf, -0.98 * math.log(info.tiny), -0.95 * math.log(info.eps))[bounds]


def _log_beta_density(logit: Array, a: Array, b: Array) -> Array:
    log_kernel = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    return log_kernel + gammaln(a + b) - gammaln(a) - gammaln(b)


class Transform:
    """NumPyro's own transform. Beyond its reach the density is -inf, and only draws from the prior can go there."""

    def __init__(self, law: dist.Distribution) -> None:
        self.law, self.inner = law, unwrapped(law)

    @property
    def shape(self) -> tuple[int, ...]:
        return dist.biject_to(self.law.support).inverse_shape(self.law.shape())

    def draw(self, key: Array) -> tuple[Array, Array]:
        """A value from the prior, and its coordinates."""
        value = self.law.sample(key)
        return value, jnp.nan_to_num(dist.biject_to(self.law.support).inv(value), posinf=1e4, neginf=-1e4)

    def decode(self, piece: Array) -> tuple[Array, Array]:
        """The value that coordinates stand for, and their log prior density."""
        transform = dist.biject_to(self.law.support)
        support = getattr(self.law.support, "base_constraint", self.law.support)
        reach = _reach(sum(hasattr(support, name) for name in ("lower_bound", "upper_bound")), piece.dtype)
        inside = jnp.clip(piece, -reach, reach)
        value = transform(inside)
        density = self.law.log_prob(value).sum() + transform.log_abs_det_jacobian(inside, value).sum()
        return value, jnp.where((abs(piece) <= reach).all(), density, -jnp.inf)

    def _argument(self, name: str, dtype: DTypeLike = float) -> Array:
        return jnp.broadcast_to(jnp.asarray(getattr(self.inner, name), dtype), self.law.shape())


class _LogTransform(Transform):
    @property
    def _sign(self) -> int:
        return -1 if isinstance(self.inner, dist.InverseGamma) else 1

    def draw(self, key: Array) -> tuple[Array, Array]:
        piece = self._sign * (
            jax.random.loggamma(key, self._argument("concentration")) - jnp.log(self._argument("rate"))
        )
        return self.decode(piece)[0], piece

    def decode(self, piece: Array) -> tuple[Array, Array]:
        shape, rate = self._argument("concentration", piece.dtype), self._argument("rate", piece.dtype)
        log_scaled, reach = self._sign * piece + jnp.log(rate), _reach(1, piece.dtype)
        density = shape * log_scaled - jnp.exp(jnp.minimum(log_scaled, reach)) - gammaln(shape)
        return jnp.exp(jnp.clip(piece, -reach, reach)), density.sum()


class _LogitTransform(Transform):
    def draw(self, key: Array) -> tuple[Array, Array]:
        logs = jax.random.loggamma(key, jnp.stack([*map(self._argument, ("concentration1", "concentration0"))], -1))
        piece = logs[..., 0] - logs[..., 1]
        return self.decode(piece)[0], piece

    def decode(self, piece: Array) -> tuple[Array, Array]:
        density = _log_beta_density(piece, *(self._argument(f"concentration{k}", piece.dtype) for k in (1, 0)))
        return jax.nn.sigmoid(jnp.clip(piece, -_reach(1, piece.dtype), _reach(2, piece.dtype))), density.sum()


class _StickBreaking(Transform):
    """By stick-breaking, under which each break is an independent Beta. Equal shares lie at zero."""

    @property
    def _offsets(self) -> Array:
        return jnp.log(jnp.arange(self.law.event_shape[-1] - 1.0, 0, -1))

    def draw(self, key: Array) -> tuple[Array, Array]:
        logs = jax.random.loggamma(key, self._argument("concentration"))
        rest = jax.lax.cumlogsumexp(logs, logs.ndim - 1, reverse=True)
        piece = logs[..., :-1] - rest[..., 1:] + self._offsets
        return self.decode(piece)[0], piece

    def decode(self, piece: Array) -> tuple[Array, Array]:
        logit, counts = piece - self._offsets.astype(piece.dtype), self._argument("concentration", piece.dtype)
        rest = jax.lax.cumsum(counts, counts.ndim - 1, reverse=True)
        zero = jnp.zeros_like(logit[..., :1])
        log_left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-logit), -1)], -1)
        log_shares = log_left + jnp.concatenate([jax.nn.log_sigmoid(logit), zero], -1)
        density = _log_beta_density(logit, counts[..., :-1], rest[..., 1:])
        return jnp.exp(jnp.maximum(log_shares, -_reach(1, piece.dtype))), density.sum()


class _Relaxation(Transform):
    """Each value of a discrete prior is a narrow bump about that whole number, and so one more mode to find."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape()

    def draw(self, key: Array) -> tuple[Array, Array]:
        value_key, bump_key = jax.random.split(key)
        value = self.law.sample(value_key)
        return value, value + BUMP * jax.random.normal(bump_key, self.shape)

    def decode(self, piece: Array) -> tuple[Array, Array]:
        options = values_of(self.law)
        value = jnp.clip(jnp.round(piece), options[0], options[-1])
        bump = -(((piece - value) / BUMP) ** 2 + LOG_2PI) / 2 - math.log(BUMP)
        return value.astype(jnp.int32), log_density(self.law, value).sum() + bump.sum()


_TRANSFORMS = {
    dist.Gamma: _LogTransform,
    dist.Chi2: _LogTransform,
    dist.InverseGamma: _LogTransform,
    dist.Beta: _LogitTransform,
    dist.Dirichlet: _StickBreaking,
}


def transform_for(law: dist.Distribution) -> Transform:
    return _Relaxation(law) if law.is_discrete else _TRANSFORMS.get(type(unwrapped(law)), Transform)(law)
