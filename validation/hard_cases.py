"""Likelihoods that defeat an optimiser or a sampler, each with an oracle in NumPy and SciPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from cppjax import models

HAZARD = 0.02
NOISE = np.random.default_rng(1).normal(size=60)
LATER = np.repeat([0.0, 1.0], 30)

Evidence = Callable[[int, int], float]
"""log m(a, b)"""


class Case(NamedTuple):
    x: np.ndarray
    model: models.Model
    log_m: Evidence

    def oracle(self) -> tuple[np.ndarray, float]:
        """P(i+), and the log evidence."""
        n, log_odds = len(self.x), np.log(HAZARD / (1 - HAZARD))
        log_z = [0.0]
        for t in range(1, n + 1):
            weights = np.array([log_z[i] + log_odds * (i > 0) + self.log_m(i, t) for i in range(t)])
            log_z.append(np.logaddexp.reduce(weights))
        return np.exp(weights - log_z[-1]), log_z[-1] + (n - 1) * np.log1p(-HAZARD)


def nodes(*pieces: tuple[float, float, int]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and log weights. Each piece (low, high, count) adds that many panels of its own."""
    edges = np.unique(np.concatenate([np.linspace(low, high, count + 1) for low, high, count in pieces]))
    places, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (places + 1)).ravel(), np.log(half * weights).ravel()


def by_quadrature(log_weight: np.ndarray, log_terms: np.ndarray) -> Evidence:
    """`log_terms` holds each value's log density at each node, along axes (value, ...)."""
    sums = np.cumsum([np.zeros(log_weight.size), *log_terms.reshape(len(log_terms), -1)], 0)

    def log_m(a: int, b: int) -> float:
        terms = log_weight.ravel() + sums[b] - sums[a]
        return terms.max() + np.log(np.exp(terms - terms.max()).sum())

    return log_m


def log_level(y: np.ndarray, noise: np.ndarray | float, prior: np.ndarray | float) -> np.ndarray:
    """The evidence of normal values with that variance of noise, whose mean has that prior variance about 0."""
    n, total = len(y), noise + len(y) * prior
    misfit = n * y.var() / noise + n * y.mean() ** 2 / total
    return -(n * np.log(2 * np.pi) + (n - 1) * np.log(noise) + np.log(total) + misfit) / 2


def _through(
    link: Callable[..., np.ndarray],
    x: np.ndarray,
    sd: float,
    prior: tuple[float, float],
    *fine: tuple[float, float, int],
) -> Case:
    """y ~ Normal(link(a), sd), with a normal prior on a. `link` takes a and an array module."""

    def segment(y: np.ndarray) -> None:
        numpyro.sample("y", dist.Normal(link(numpyro.sample("a", dist.Normal(*prior)), jnp), sd), obs=y)

    a, log_step = nodes((prior[0] - 7 * prior[1], prior[0] + 7 * prior[1], 200), *fine)
    log_terms = stats.norm.logpdf(x[:, None], link(a, np), sd)
    return Case(x, models.from_numpyro(segment), by_quadrature(log_step + stats.norm.logpdf(a, *prior), log_terms))


def sharp_square() -> Case:
    x = 4 + 0.001 * (1.25 * LATER + NOISE)
    return _through(lambda a, _: a**2, x, 0.001, (0, 3), (-2.003, -1.997, 200), (1.997, 2.003, 200))


def blunt_square() -> Case:
    return _through(lambda a, _: a**2, 4 + 0.1 * (LATER + NOISE), 0.1, (0, 3), (-2.3, -1.7, 200), (1.7, 2.3, 200))


def cubic() -> Case:
    return _through(lambda a, _: a**3 - 3 * a, 1 + 0.02 * (1.1 * LATER + NOISE), 0.02, (1, 1.5), (-2, 2, 3000))


def sine() -> Case:
    return _through(lambda a, xp: xp.sin(a), 0.5 + 0.02 * (LATER + NOISE), 0.02, (0, 6), (-36, 36, 4000))


def needle() -> Case:
    def link(a: np.ndarray, xp: object) -> np.ndarray:
        return a + 6 * xp.exp(-(((a + 1) / 0.03) ** 2))

    return _through(link, 3 + 0.2 * (LATER + NOISE), 0.2, (0, 1), (-1.1, -0.9, 500), (2, 4, 100))


def two_labels() -> Case:
    def segment(y: np.ndarray) -> None:
        means = numpyro.sample("means", dist.Normal(0, 5).expand([2]).to_event(1))
        numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), dist.Normal(means, 0.02)), obs=y)

    x = (np.where(np.arange(60) % 2, -3, 3) + 0.02 * (1.5 * LATER + NOISE))[12:48]
    means, log_step = nodes((-30, 30, 8), (-3.12, -2.88, 14), (2.88, 3.12, 14))
    log_weight, each = log_step + stats.norm.logpdf(means, 0, 5), stats.norm.logpdf(x[:, None], means, 0.02)
    log_terms = np.logaddexp(each[:, :, None], each[:, None]) - np.log(2)
    return Case(x, models.from_numpyro(segment), by_quadrature(log_weight[:, None] + log_weight, log_terms))


def product() -> Case:
    def segment(y: np.ndarray) -> None:
        a, b = (numpyro.sample(name, dist.Normal(0, 2)) for name in "ab")
        numpyro.sample("y", dist.Normal(a * b, 0.3), obs=y)

    x, (mean, log_step) = 3 + 0.3 * (LATER + NOISE), nodes((0.1, 7, 200))
    log_weight = log_step + np.log(special.k0(mean / 4) / (4 * np.pi))  # the density of a product of normals
    return Case(x, models.from_numpyro(segment), by_quadrature(log_weight, stats.norm.logpdf(x[:, None], mean, 0.3)))


def frequency() -> Case:
    def segment(y: np.ndarray, t: np.ndarray) -> None:
        rate = numpyro.sample("rate", dist.Uniform(0, np.pi))
        numpyro.sample("y", dist.Normal(jnp.sin(rate * t), 0.5), obs=y)

    t, (rate, log_step) = np.arange(60.0), nodes((0, np.pi, 1000))
    y = np.sin((0.9 + 0.035 * LATER) * t) + 0.5 * NOISE
    log_terms = stats.norm.logpdf(y[:, None], np.sin(rate * t[:, None]), 0.5)
    return Case(
        np.column_stack([y, t]), models.from_numpyro(segment), by_quadrature(log_step - np.log(np.pi), log_terms)
    )


def frequency_and_phase() -> Case:
    def segment(y: np.ndarray, t: np.ndarray) -> None:
        rate = numpyro.sample("rate", dist.Uniform(0, np.pi))
        cosine, sine = numpyro.sample("weights", dist.Normal().expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(cosine * jnp.cos(rate * t) + sine * jnp.sin(rate * t), 0.7), obs=y)

    t, (rate, log_step) = np.arange(-20.0, 20), nodes((0, np.pi, 150))
    y = np.sin(1.3 * t + 1.8 * (t >= 0)) + 0.7 * NOISE[:40]
    waves = np.stack([np.cos(rate[:, None] * t), np.sin(rate[:, None] * t)], -1) / 0.7

    def log_m(a: int, b: int) -> float:
        design = waves[:, a:b]
        precision, pull = np.eye(2) + design.swapaxes(1, 2) @ design, y[a:b] / 0.7 @ design
        gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1) - np.linalg.slogdet(precision)[1]
        return stats.norm.logpdf(y[a:b], 0, 0.7).sum() + special.logsumexp(log_step + gain / 2) - np.log(np.pi)

    return Case(np.column_stack([y, t]), models.from_numpyro(segment), log_m)


def funnel() -> Case:
    def segment(y: np.ndarray) -> None:
        scale = numpyro.sample("scale", dist.LogNormal(0, 3))
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, scale)), 1), obs=y)

    x, (log_scale, log_step) = 0.7 * LATER + NOISE, nodes((-20, 20, 60))
    log_weight = log_step + stats.norm.logpdf(log_scale, 0, 3)
    return Case(
        x,
        models.from_numpyro(segment),
        lambda a, b: special.logsumexp(log_weight + log_level(x[a:b], 1, np.exp(2 * log_scale))),
    )


def ceiling() -> Case:
    x = (4 + LATER) * stats.norm.cdf(NOISE)
    model = models.Custom({"top": dist.Pareto(1.0, 2.0)}, lambda top: dist.Uniform(0, top))
    return Case(x, model, lambda a, b: np.log(2 / (2 + b - a)) - (2 + b - a) * np.log(max(1, x[a:b].max())))


def corridor() -> Case:
    x = 3 + 0.14 * LATER + np.random.default_rng(1).uniform(-1, 1, 60)

    def log_m(a: int, b: int) -> float:
        chance = stats.norm.cdf(x[a:b].min() + 1, 0, 5) - stats.norm.cdf(x[a:b].max() - 1, 0, 5)
        return np.log(chance) - (b - a) * np.log(2) if chance > 0 else -np.inf

    return Case(x, models.Custom({"loc": dist.Normal(0, 5)}, lambda loc: dist.Uniform(loc - 1, loc + 1)), log_m)


def vague_rate() -> Case:
    x = np.repeat([3.0, 0], 30)

    def log_m(a: int, b: int) -> float:
        shape = 0.001 + x[a:b].sum()
        log_ways = special.gammaln(shape) - special.gammaln(0.001) - special.gammaln(x[a:b] + 1).sum()
        return log_ways + 0.001 * np.log(0.001) - shape * np.log(0.001 + b - a)

    return Case(x, models.Custom({"rate": dist.Gamma(0.001, 0.001)}, dist.Poisson), log_m)


def vague_chance() -> Case:
    x = 1.0 * ((NOISE > 0) | (LATER > 0))
    model = models.Custom({"probs": dist.Beta(0.01, 0.01)}, lambda probs: dist.Bernoulli(probs))
    return Case(
        x,
        model,
        lambda a, b: special.betaln(0.01 + x[a:b].sum(), 0.01 + (1 - x[a:b]).sum()) - special.betaln(0.01, 0.01),
    )


def vague_normal() -> Case:
    prior = {"mean": dist.Normal(0, 1000), "precision": dist.Gamma(0.001, 0.001)}
    x, (log_precision, log_step) = 20 + 1.7 * LATER + NOISE, nodes((-60, 12, 200))
    log_weight = log_step + stats.loggamma.logpdf(log_precision + np.log(0.001), 0.001)
    model = models.Custom(prior, lambda mean, precision: dist.Normal(mean, precision**-0.5))
    return Case(x, model, lambda a, b: special.logsumexp(log_weight + log_level(x[a:b], np.exp(-log_precision), 1e6)))


def distant_level(step: float = 18.0, prior: float = 2.0) -> Case:
    """Away from the values the likelihood is flat, since they may all be outliers."""

    def segment(y: np.ndarray) -> None:
        centres = jnp.stack([numpyro.sample("level", dist.Normal(0, prior)), 0.0])
        law = dist.MixtureSameFamily(
            dist.Categorical(np.array([0.95, 0.05])), dist.Normal(centres, np.array([1, 20.0]))
        )
        numpyro.sample("y", law, obs=y)

    x = np.repeat([0, step], 20) + np.random.default_rng(0).normal(size=40)
    level, log_step = nodes((-7 * prior, 7 * prior, 50), (-10, step + 10, 150))
    terms = 0.95 * stats.norm.pdf(x[:, None], level) + 0.05 * stats.norm.pdf(x[:, None], 0, 20)
    log_m = by_quadrature(log_step + stats.norm.logpdf(level, 0, prior), np.log(terms))
    return Case(x, models.from_numpyro(segment), log_m)


def box_dip() -> Case:
    """A dip that comes round with an unknown frequency and phase, as a planet's transit does."""

    def segment(y: np.ndarray, t: np.ndarray) -> None:
        rate, phase = numpyro.sample("rate", dist.Uniform(0.05, 0.3)), numpyro.sample("phase", dist.Uniform(0, 1))
        numpyro.sample("y", dist.Normal(jnp.where((rate * t + phase) % 1 < 0.2, -1.0, 0.0), 0.2), obs=y)

    t, cells = np.arange(60.0), (np.arange(1200) + 0.5) / 1200
    y = 0.2 * NOISE - ((0.137 * t + 0.3 + 0.4 * (t >= 40)) % 1 < 0.2)
    dips = ((0.05 + 0.25 * cells[:, None]) * t[:, None, None] + cells[1::3]) % 1 < 0.2
    patterns, counts = np.unique(dips.reshape(len(t), -1), axis=1, return_counts=True)
    log_m = by_quadrature(np.log(counts / counts.sum()), stats.norm.logpdf(y[:, None], -1.0 * patterns, 0.2))
    return Case(np.column_stack([y, t]), models.from_numpyro(segment), log_m)


def letters() -> Case:
    def segment(y: np.ndarray) -> None:
        shares = numpyro.sample("shares", dist.Dirichlet(np.full(10, 0.1)))
        numpyro.sample("y", dist.Categorical(shares), obs=y.astype(jnp.int32))

    rng = np.random.default_rng(0)
    x = np.concatenate([rng.choice(10, 30, p=shares) for shares in rng.dirichlet(np.full(10, 0.3), 2)])

    def log_m(a: int, b: int) -> float:
        counts = np.bincount(x[a:b], minlength=10)
        return (special.gammaln(0.1 + counts) - special.gammaln(0.1)).sum() - special.gammaln(1 + b - a)

    return Case(x.astype(float), models.from_numpyro(segment), log_m)


CASES: dict[str, Callable[[], Case]] = {
    "a square, two sharp modes": sharp_square,
    "a square, two blunt modes": blunt_square,
    "a mixture, two labellings": two_labels,
    "a product, two curved ridges": product,
    "a cubic, three unequal modes": cubic,
    "a sine, a dozen modes": sine,
    "a needle beside a broad mode": needle,
    "an unknown frequency": frequency,
    "an unknown frequency and phase": frequency_and_phase,
    "a funnel": funnel,
    "one wall": ceiling,
    "two walls": corridor,
    "a vague rate": vague_rate,
    "a vague probability": vague_chance,
    "a vague mean and precision": vague_normal,
    "a level 9 sd into the prior's tail": distant_level,
    "a level 7 sd into the prior's tail": lambda: distant_level(14.0),
    "a level lost in a vague prior": lambda: distant_level(prior=1e4),
    "a box-shaped dip": box_dip,
    "ten letters, a sparse prior": letters,
}
