"""The statistics of the families whose posterior is two running sums."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cppjax.numerics.special import retention


class Totals(NamedTuple):
    """What the data add to the prior's two parameters, and the evidence's factor that is free of both."""

    count: Array  # type: ignore[assignment]
    left: Array
    right: Array
    log_constant: Array

    @classmethod
    def zero(cls, like: Any) -> "Totals":
        return cls(*[jnp.zeros_like(like)] * 4)

    def plus(self, left: Any, right: Any, log_constant: Any) -> "Totals":
        keep = retention(self.count)
        return Totals(
            self.count * keep + 1,
            self.left * keep + left,
            self.right * keep + right,
            self.log_constant + log_constant,
        )

    def with_left_each(self, amount: Any) -> "Totals":
        """For a family whose every value adds the same: summed one by one, it would always round one way."""
        return self._replace(left=self.count * amount)


def is_count(x: Any) -> Any:
    return (x >= 0) & (x % 1 == 0)
