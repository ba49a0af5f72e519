"""The statistics of the families whose posterior is two running sums."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cppjax.numerics.kinds import Values
from cppjax.numerics.sums import compensated


class Totals(NamedTuple):
    """What the data add to the prior's two parameters, and the evidence's factor that is free of both.

    A repeated fraction always rounds the same way, so each of the two keeps what rounding has dropped.
    """

    left: Array
    right: Array
    log_constant: Array
    left_lost: Array
    right_lost: Array

    @classmethod
    def zero(cls, like: Array | float) -> "Totals":
        return cls(*[jnp.zeros_like(like)] * 5)

    def plus(self, left: Any, right: Any, log_constant: Any) -> "Totals":
        left, left_lost = compensated(self.left, self.left_lost, left)
        right, right_lost = compensated(self.right, self.right_lost, right)
        return Totals(left, right, self.log_constant + log_constant, left_lost, right_lost)


def is_count(x: Values) -> Values:
    return (x >= 0) & (x % 1 == 0)
