"""A batch's series, given trial values of their unknowns.

The integration evaluates each series at many values. `Conditional` builds an ordinary batch with one row for each pair
of a series and a value, in pieces that fit in memory, so that the usual jobs can run on it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration import evidence, proposals
from cppjax.integration.evidence import Integrated, Workload
from cppjax.models.series import Series
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Tree
from cppjax.runtime import compiling, unknowns
from cppjax.runtime.batch import Batch
from cppjax.runtime.layout import padded_length
from cppjax.runtime.threads import stop_if_asked
from cppjax.runtime.unknowns import NamedValues, Unknowns

MOST_DIMENSIONS = 3  # of a lattice; more unknowns are sampled
DECODED_AT_ONCE, CENTRED_AT_ONCE = 256, 8
CELLS_AT_ONCE = 2**24  # numbers that the rows of one job may hold
DISTANCES = 2.0 ** np.arange(-30, 51, 1.0)  # the distances over which a prior is searched for its mode and width
ASCENT_STEPS = 24  # each comes at least three times nearer to the mode
CUT_BY = 8  # the factor by which a series is shortened, where only its start is needed
SHORT, FEWEST_SHORT_TRIALS = 256, 16  # a launch takes longer than so short a series, so several share one


def joined(pieces: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)


def prior_of(series: Series) -> Series:
    """Only what `unknowns.decode` needs, so that few programs serve."""
    model = series.model if series.model._tied else None
    return Series(series.x.reshape(*np.shape(series.length), -1)[..., 0], model, series.length, None, series.unknowns)


def prior_mode_and_width(series: Series) -> tuple[Array, Array]:
    """The mode of one series' prior in each coordinate, and its width on the steeper side.

    Quantiles would not do: the median of Gamma(0.001, 0.001) is 1e-300, and data are seldom near it.
    """
    size, dtype = series.unknowns.size, series.x.dtype
    offsets = np.concatenate([[0], DISTANCES, -DISTANCES]).astype(dtype)

    def profile(centre: Array, axis: Array) -> Array:
        log_prior = jax.vmap(lambda offset: unknowns.decode(series, centre.at[axis].add(offset))[1])(offsets)
        return jnp.where(jnp.isfinite(log_prior), log_prior, -jnp.inf)

    def ascend(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (centre, width), axis = carry, turn % size
        log_priors = profile(centre, axis)
        is_below = (log_priors[1:] < log_priors[0] - 0.5).reshape(2, -1).any(0)
        reach = jnp.where(is_below, DISTANCES.astype(dtype), DISTANCES[-1].astype(dtype)).min()
        # Rounding must not move it about on a flat top.
        move = jnp.where(log_priors.max() > log_priors[0] + 0.01, jnp.asarray(offsets)[log_priors.argmax()], 0)
        return centre.at[axis].add(move), width.at[axis].set(0.75 * reach)

    return lax.fori_loop(
        np.int32(0), np.int32(ASCENT_STEPS * size), ascend, (jnp.zeros(size, dtype), jnp.ones(size, dtype))
    )


def _most_central(rows: np.ndarray, values: NamedValues) -> np.ndarray:
    """For each trial value, return the place of the one whose ranks are nearest the middle of its series' trials."""
    numbers, central = np.column_stack([value.reshape(len(rows), -1) for value in values.values()]), np.zeros_like(rows)
    for trials in (np.flatnonzero(rows == row) for row in np.unique(rows)):
        central[trials] = trials[abs(numbers[trials].argsort(0).argsort(0) - len(trials) / 2).sum(1).argmin()]
    return central


def _mapped(*arguments: object, of_one: Callable[..., Tree]) -> Tree:
    return jax.vmap(of_one)(*arguments)


def _in_chunks(function: Callable[..., Any], batch: Batch, size: int, rows: np.ndarray, *arrays: np.ndarray) -> Any:
    priors, pieces = prior_of(batch.series), []
    for some in np.pad(np.arange(len(rows)), (0, -len(rows) % size), "edge").reshape(-1, size):
        picked = jax.tree.map(lambda leaf, some=some: leaf[rows[some]], priors)
        with scope():
            pieces.append(compiling.call(_mapped, picked, *(array[some] for array in arrays), of_one=function))
    return jax.tree.map(lambda leaf: leaf[: len(rows)], joined(pieces))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditional:
    """A batch on the host, and how to make it ready for the recursions at any value of its unknowns.

    A numerical model that has an unknown is integrated anew at each value, by the `workload`. If only the hazard is
    unknown, `batch` holds its evidences already, and `proposed` its proposals.
    """

    batch: Batch
    proposed: Batch | None = None
    workload: Workload | None = dataclasses.field(default=None, metadata={"static": True})
    share: float = dataclasses.field(default=1.0, metadata={"static": True})

    @property
    def unknowns(self) -> Unknowns:
        return self.batch.series.unknowns

    @functools.cached_property
    def prior_shape(self) -> tuple[np.ndarray, np.ndarray]:
        """`prior_mode_and_width` every series."""
        centre, width = _in_chunks(prior_mode_and_width, self.batch, CENTRED_AT_ONCE, np.arange(self.batch.size))
        return centre.astype(float), width.astype(float)

    def decode(self, rows: np.ndarray, vectors: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        with np.errstate(over="ignore"):
            vectors = vectors.astype(self.batch.series.x.dtype)
        values, log_prior = _in_chunks(unknowns.decode, self.batch, DECODED_AT_ONCE, rows, vectors)
        return values, np.where(np.isfinite(log_prior), log_prior, -np.inf).astype(float)

    def cut_to(self, count: int) -> "Conditional":
        """With at least the first `count` values. Even padding takes time, but each length takes a program."""
        series, cut = self.batch.series, padded_length(max(self.batch.n // CUT_BY, 1))
        if self.workload or self.proposed or not count <= cut < self.batch.n / 2:
            return self
        batch = self.batch.having(x=series.x[:, :cut], length=np.minimum(series.length, cut))
        return dataclasses.replace(self, batch=batch).cut_to(count)

    def given(self, batch: Batch, rows: np.ndarray, values: NamedValues, stops: np.ndarray | None = None) -> Batch:
        """Those rows of `batch`, which is one of ours, with these values. Each may stop short of its series' end."""
        trial_size = min(self.batch.size, 256) * 4 ** min(self.unknowns.size, 3)
        if self.batch.n <= SHORT and not self.workload:
            trial_size = max(trial_size, FEWEST_SHORT_TRIALS)
        picked = batch.rows(rows)
        series = unknowns.with_values(picked.series, values)
        if stops is not None:
            is_seen = np.arange(batch.n) < stops[:, None]
            series = series._replace(x=np.where(is_seen.T, series.x.T, np.nan).T, length=stops.astype(np.int32))
        return dataclasses.replace(picked, series=series, trial_size=trial_size)

    def ready(self, rows: np.ndarray, values: NamedValues, stops: np.ndarray | None = None) -> Integrated:
        batch = self.given(self.batch, rows, values, stops)
        if self.workload and self.unknowns.size > MOST_DIMENSIONS:
            return evidence.at_samples(batch, self.workload, _most_central(rows, values))
        if self.workload:
            return evidence.with_workload(batch, self.workload)
        return Integrated(batch, None, self.proposed and self.given(self.proposed, rows, values, stops), self.share)

    def with_draws(self, rows: np.ndarray, values: NamedValues, stops: np.ndarray | None = None) -> Batch:
        """For what needs parameters or forecasts, and no table of evidences."""
        batch = self.given(self.proposed or self.batch, rows, values, stops)
        if self.workload:
            return proposals.with_draws(
                proposals.proposed(batch, self.workload.effort), share=min(self.workload.rounds, 4.0)
            )
        return proposals.with_draws(batch, share=self.share)

    def pieces(
        self, rows: np.ndarray, values: NamedValues, stops: np.ndarray | None = None, kept: float = 0
    ) -> Iterator[tuple[slice, Integrated]]:
        """`integrated`, for as many rows at a time as memory allows. A job keeps `kept` numbers for each."""
        n = padded_length(self.batch.n)
        has_tables = (self.workload or self.proposed) and self.batch.n <= evidence.MAX_TABLE
        size = max(2, int(CELLS_AT_ONCE / (8 * n + kept + (8 * n**2 if has_tables else 0))))
        for some in (slice(low, low + size) for low in range(0, len(rows), size)):
            stop_if_asked()
            part = {name: value[some] for name, value in values.items()}
            yield some, self.ready(rows[some], part, None if stops is None else stops[some])
