"""Runs the multiple-try sampler of `tries.py` on some of a batch's series, a round of draws at a time.

It fits each chain's proposals, keeps the chains' states on the host between rounds, and renews the candidates that come
from the prior. With unknowns, a few pilot runs first find the values for which the proposals are fitted.
"""

import math
from collections.abc import Callable, Iterator
from typing import Final

import jax
import numpy as np
from jax import Array

from cppjax.integration.tempering.evidence import DRAWN_AT_ONCE, Tempering, prior_draws, rows_of
from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.series import Series
from cppjax.runtime import compiling, resources, unknowns
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, run
from cppjax.runtime.layout import Plan, padded_length
from cppjax.runtime.threads import in_threads
from cppjax.truth import proposals, shared_moves, tries
from cppjax.truth.diagnostics import IN_FORCE, PROBABILITIES, Draws
from cppjax.truth.joint import standing_alone
from cppjax.truth.proposals import StartProposals
from cppjax.truth.shared_moves import Reference

ALONG_TIME: Final = IN_FORCE + PROBABILITIES
MOST_PILOTS = 5  # short runs, after each of which proposals are fitted again where the unknowns have got to
PILOT_DRAWS = 40
NEAR = 3.0  # standard deviations in each direction; a pilot that moves the unknowns less is the last


def _supply(model: Model, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        yield from prior_draws(model, (max(DRAWN_AT_ONCE // math.prod(shape), 1), *shape), rng)


def _model_at(series: Series, vector: Array) -> Model:
    return unknowns.with_values(series, unknowns.decode(series, vector)[0]).model


def _first_references(series: Series, chains: int, rng: np.random.Generator) -> tuple[Reference, np.ndarray]:
    """Each chain's own, from tempering the whole series as one segment; and the spread of the unknowns' prior."""
    size, alternatives = series.unknowns.size, series.model.alternatives()
    tempering = Tempering(standing_alone(series)[0][1], rows_of(series.model, series.x), 1, rng, chains)
    clusters = tempering.run(np.tile(np.array([0, len(series.x)], np.int32), (chains, 1)), rng)[0]
    best = np.arange(chains), clusters.share.argmax(1)
    widths = np.linalg.norm(clusters.root[best][:, -size:], axis=-1)
    coupling = np.zeros((chains, len(alternatives), max(coordinates.dimension(part) for _, part in alternatives), size))
    arrays = clusters.centre[best][:, -size:], coupling, widths[:, None] * np.eye(size)
    low, high = np.quantile(tempering.first[..., -size:], [0.16, 0.84], axis=(0, 1))
    return Reference._make(array.astype(series.x.dtype) for array in arrays), np.maximum((high - low) / 2, 1e-30)


class MultipleTryChains:
    """One compiled program serves every chain of every series. Arrays have a row for each (series, chain)."""

    def __init__(
        self,
        batch: Batch,
        key: Array,
        chains: int,
        warmup: int,
        effort: int,
        changes: int | None,
        report: Callable[[float], None],
    ) -> None:
        """`effort` multiplies the particles from which proposals are made. `report` hears how far that has come."""
        n, advice = padded_length(batch.n), "Use a shorter series."
        self.batch, self.key, self.chains, self.effort, self.changes = batch, key, chains, effort, changes
        self.rounds = 0
        self.round, self.warmup = 50 if n <= 256 and effort == 1 else 10, warmup // 10
        self.generators = np.random.default_rng([effort, *np.asarray(jax.random.key_data(key))]).spawn(batch.size)
        self.sizes = [coordinates.dimension(part) for _, part in batch.one(0).model.alternatives()]
        held = 2 * n**2 + 1000 * effort * n * sum(self.sizes)
        # The step is overstated, so that any job gets a thorough build. A density takes about ten nanoseconds.
        densities = self.round * n * (sum(map(tries.candidates_for, self.sizes)) + 2 * (changes or 0))
        width, kept = batch.n * sum(size * tries.candidates_for(size) for size in self.sizes), 8 * self.round * n
        self.plan = Plan(
            "Sampling",
            advice,
            1e8,
            width,
            held,
            kept,
            stages=1,
            slowness=densities / 1e7,
            loops=self.round,
            rows=batch.size * chains,
        )
        self.reference: Reference | None = None
        if batch.series.unknowns:
            self._find_references(report)
        else:
            self._start_afresh(report)

    def _models(self, row: int) -> list[Model]:
        """One for all of a series' chains; or with unknowns, each chain's at its reference."""
        series = self.batch.one(row)
        if self.reference is None:
            return [series.model]
        vectors = self.reference.vector[row * self.chains : (row + 1) * self.chains]
        return [compiling.call(_model_at, series._replace(x=series.x[:1]), vector) for vector in vectors]

    def _start_afresh(self, report: Callable[[float], None]) -> None:
        batch = self.batch
        # By series, alternative and then chain.
        parts = [
            list(zip(*([part for _, part in model.alternatives()] for model in self._models(row)), strict=True))
            for row in range(batch.size)
        ]
        together, fitted = self.chains // len(parts[0][0]), np.zeros(batch.size)

        def fit(row: int) -> tuple[StartProposals, ...]:
            def gained(fraction: float) -> None:
                fitted[row] += fraction * together / (self.chains * len(self.sizes))
                report(fitted.mean())

            series, rng = batch.one(row), self.generators[row]
            data, sizes = rows_of(series.model, series.x), (len(series.x), batch.n, together, self.effort)
            each = (
                [proposals.fit(Tempering(part, data, self.effort, rng), *sizes, rng, gained) for part in copies]
                for copies in parts[row]
            )
            return tuple(jax.tree.map(lambda *leaves: np.concatenate(leaves), *laws) for laws in each)

        self.proposals = in_threads(fit, range(batch.size), resources.cores())
        self.supplies = [
            [[_supply(part, (together, batch.n), rng) for part in copies] for copies in alternatives]
            for alternatives, rng in zip(parts, self.generators, strict=True)
        ]
        dtype, rows = batch.series.x.dtype, (batch.size * self.chains, batch.n)
        self.from_prior = [[np.zeros((self.chains, batch.n, size), dtype) for size in self.sizes] for _ in parts]
        # No start is in use yet.
        self.state: dict[str, np.ndarray] = {
            "start": np.full(rows, -1, np.int32),
            "alternative": np.zeros(rows, np.int8),
            "vector": np.zeros((*rows, max(self.sizes)), dtype),
        }
        self.shared = None if self.reference is None else np.array(self.reference.vector)

    def _find_references(self, report: Callable[[float], None]) -> None:
        batch, everyone = self.batch, list(range(self.batch.size))
        references, spreads = zip(
            *(_first_references(batch.one(row), self.chains, self.generators[row]) for row in everyone), strict=True
        )
        reference = jax.tree.map(lambda *leaves: np.concatenate(leaves), *references)
        plan = Plan("Sampling", "Use a shorter series.", 1e3, batch.n, 1e3 * batch.n, 1e3, cached=np.inf, stages=1)
        is_near = False
        for pilot in range(MOST_PILOTS + 1):
            self.reference = before = reference
            self._start_afresh(lambda done, pilot=pilot: report(1 - 0.6 ** (pilot + done)))  # type: ignore[misc]
            if is_near or pilot == MOST_PILOTS:
                return
            for _ in range(math.ceil(PILOT_DRAWS / self.round)):
                self.advance(everyone)
            assert self.shared is not None
            actual = self._actual(self.state["vector"], self.state["alternative"], self.shared, slice(None))
            state = self.state | {"vector": actual}
            rows = batch.rows(np.repeat(everyone, self.chains))
            curvature = run(shared_moves.curvature_kernel, rows, plan, {}, self.shared, *map(Along, state.values()))
            each = zip(self.shared, curvature["value"], np.repeat(spreads, self.chains, 0), strict=True)
            references = tuple(shared_moves.reference_at(*given, len(self.sizes)) for given in each)
            reference = jax.tree.map(lambda *leaves: np.stack(leaves), *references)
            moves = np.linalg.pinv(reference.root) @ (reference.vector - before.vector)[..., None]
            # The hazard plays no part in a proposal.
            is_near = not batch.series.unknowns.are_in_model or (moves**2).mean(1).max() < NEAR**2

    def _actual(
        self, held: np.ndarray, alternative: np.ndarray, shared: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        """The vectors in force along (row, time), from those that the sampler holds."""
        assert self.reference is not None
        shifts = (self.reference.coupling[rows] * (shared - self.reference.vector[rows])[:, None, None]).sum(-1)
        return held + shifts[np.arange(len(held))[:, None], alternative]

    def _from_prior(self, row: int) -> tuple[np.ndarray, ...]:
        """For each alternative, fresh candidates from the prior along axes (chain, start), except those in use."""
        state = {name: leaf[row * self.chains : (row + 1) * self.chains] for name, leaf in self.state.items()}
        n, candidates = self.batch.n, []
        for k, (supplies, held) in enumerate(zip(self.supplies[row], self.from_prior[row], strict=True)):
            is_used = (state["start"] == np.arange(n)) & (state["alternative"] == k)
            is_used &= (state["vector"][..., : held.shape[-1]] == held).all(-1)
            held[:] = np.where(is_used[..., None], held, np.concatenate([*map(next, supplies)]))
            candidates.append(held)
        return tuple(candidates)

    def advance(self, series: list[int]) -> list[Draws]:
        chain_series = np.repeat(series, self.chains)
        rows, self.rounds = chain_series * self.chains + np.tile(np.arange(self.chains), len(series)), self.rounds + 1
        keys = np.asarray(
            jax.random.key_data(jax.random.split(jax.random.fold_in(self.key, self.rounds), len(self.state["start"])))
        )
        each = [(self.proposals[row], self._from_prior(row)) for row in series]
        laws, from_prior = jax.tree.map(lambda *leaves: np.concatenate(leaves), *each)
        given = Along(laws, fill=None), Along(from_prior), keys[rows]
        state = (
            *(Along(leaf[rows]) for leaf in self.state.values()),
            *jax.tree.map(lambda leaf: leaf[rows], (self.reference, self.shared)),
        )
        timed, options = dict.fromkeys(ALONG_TIME, 1), {"draws": self.round, "changes": self.changes}
        drawn = run(tries.advance, self.batch.rows(chain_series), self.plan, timed, *given, *state, **options)
        kept = self._kept(drawn, rows)

        def of_series(k: int, length: int) -> Draws:
            chains: Draws = jax.tree.map(lambda leaf: leaf[k * self.chains : (k + 1) * self.chains], kept)
            for name in ALONG_TIME:
                chains[name] = chains[name][:, :, :length]
            return chains

        return [of_series(k, self.batch.series.length[row]) for k, row in enumerate(series)]

    def _kept(self, drawn: tries.Round, rows: np.ndarray) -> Draws:
        """A round of these chains as draws. The last of them becomes the chains' state."""
        along: dict[str, np.ndarray] = {name: np.asarray(drawn[name]).swapaxes(1, 2) for name in ALONG_TIME}
        for name, leaf in self.state.items():
            leaf[rows] = along[name][:, -1]
        kept = Draws(
            start=along["start"],
            alternative=along["alternative"],
            vector=along["vector"],
            last=along["last"].astype(np.float32),
            second_last=along["second_last"].astype(np.float32),
            change=along["change"].astype(np.float32),
            log_joint=np.asarray(drawn["log_joint"]),
            diverging=np.zeros(drawn["log_joint"].shape, bool),
        )
        if self.shared is not None:
            shared = np.asarray(drawn["unknowns"])
            self.shared[rows] = shared[:, -1]
            by_draw = zip(*(leaf.swapaxes(0, 1) for leaf in (kept["vector"], kept["alternative"], shared)), strict=True)
            kept["vector"] = np.stack([self._actual(held, kind, vector, rows) for held, kind, vector in by_draw], 1)
            kept["shared"] = jax.tree.map(np.asarray, drawn["shared"])
        return kept
