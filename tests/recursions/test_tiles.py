"""The recursion in tiles, held against a plain one on SciPy's densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import betaln, gammaln, logsumexp, xlogy

import cppjax
from cppjax import hazards, models
from cppjax.recursions import backward
from cppjax.runtime import layout

N = 150
RATES = np.repeat([0.05, 6, 2, 40, 0.5], N // 5)


def log_choose(top, bottom):
    return gammaln(top + 1) - gammaln(bottom + 1) - gammaln(top - bottom + 1)


def under_gamma(a, b, left, right, constant):
    left, right = left.sum(), right.sum()
    return gammaln(a + left) - gammaln(a) + a * np.log(b) - (a + left) * np.log(b + right) + constant.sum()


def under_beta(a, b, left, right, constant):
    return betaln(a + left.sum(), b + right.sum()) - betaln(a, b) + constant.sum()


class Bounded(models.Model):
    """Uniform values from 0 to a bound that is Pareto(1, shape). Its statistics do not simply add."""

    shape: float = models.parameter(default=2.0, positive=True)

    def empty(self, first):
        return jnp.array([0.0, 1.0])

    def add(self, stats, value, at):
        return jnp.stack([stats[0] + 1, jnp.maximum(stats[1], value)])

    def join(self, earlier, later):
        return jnp.stack([earlier[0] + later[0], jnp.maximum(earlier[1], later[1])])

    def log_evidence(self, stats):
        return jnp.log(self.shape / (self.shape + stats[0])) - (self.shape + stats[0]) * jnp.log(stats[1])


def trials(rng):
    attempts = rng.integers(0, 30, N)
    return np.column_stack([rng.binomial(attempts, RATES / 41), attempts])


# A model, how to draw values, and the log evidence of some as one segment. Parameters below 1 take another formula.
FAMILIES = {
    "poisson": (
        models.Poisson(0.3, 0.1),
        lambda rng: rng.poisson(RATES),
        lambda x: under_gamma(0.3, 0.1, x, 1 + 0 * x, -gammaln(x + 1)),
    ),
    "exposure": (
        models.Poisson(2, 0.4, exposure=True),
        lambda rng: np.column_stack([rng.poisson(RATES), rng.uniform(0.1, 3, N)]),
        lambda x: under_gamma(2, 0.4, *x.T, xlogy(*x.T) - gammaln(x[:, 0] + 1)),
    ),
    "exponential": (
        models.Exponential(0.5, 3),
        lambda rng: rng.exponential(RATES).round(1),
        lambda x: under_gamma(0.5, 3, 1 + 0 * x, x, 0 * x),
    ),
    "gamma": (
        models.Gamma(2, 3, known_shape=0.1),
        lambda rng: rng.gamma(0.1, RATES),
        lambda x: under_gamma(2, 3, 0.1 + 0 * x, x, -0.9 * np.log(x) - gammaln(0.1)),
    ),
    "negative-binomial": (
        models.NegativeBinomial(0.2, 0.1, dispersion=0.3),
        lambda rng: rng.negative_binomial(0.3, 0.3 / (0.3 + RATES)),
        lambda x: under_beta(0.2, 0.1, 0.3 + 0 * x, x, log_choose(x - 0.7, x)),
    ),
    "bernoulli": (
        models.Bernoulli(0.5, 0.4),
        lambda rng: rng.binomial(1, RATES / 41),
        lambda x: under_beta(0.5, 0.4, x, 1 - x, 0 * x),
    ),
    "binomial": (
        models.Binomial(2, 0.5),
        trials,
        lambda x: under_beta(2, 0.5, x[:, 0], x[:, 1] - x[:, 0], log_choose(x[:, 1], x[:, 0])),
    ),
    "a user's": (
        Bounded(),
        lambda rng: rng.uniform(0, RATES),
        lambda x: np.log(2 / (2 + len(x))) - (2 + len(x)) * np.log(x.max(initial=1)),
    ),
}
PER_STEP = np.where(np.arange(N) % 50 == 32, 1, np.random.default_rng(0).choice([0, 0.01, 0.2], N))
# A prior, and its probability of a change at an index after so many values.
HAZARDS = {
    "constant": (0.02, lambda t, age: 0.02 + 0 * age),
    "per step": (hazards.per_step(PER_STEP), lambda t, age: PER_STEP[t] + 0 * age),
    "min length": (hazards.min_length(20, 0.05), lambda t, age: 0.05 * (age >= 20)),
    "lengths": (hazards.lengths(np.ones(40) / 40), lambda t, age: 1 / np.maximum(41 - age, 1)),
}


@np.errstate(divide="ignore")
def plain_recursion(x, log_m, chance):
    """Return P(i+) after each value, and the log evidence."""
    history, log_prior, entries = np.zeros((N, N)), np.zeros(1), [0.0]
    for t in range(N):
        segments = (x[start : t + 1] for start in range(t + 1))
        evidences = [log_m(part[~np.isnan(part.reshape(len(part), -1)).any(1)]) for part in segments]
        log_weight = entries + log_prior + evidences
        history[t, : t + 1] = np.exp(log_weight - logsumexp(log_weight))
        change = chance(min(t + 1, N - 1), t + 1 - np.arange(t + 1))
        entries, log_prior = (
            [*entries, logsumexp(log_weight + np.log(change))],
            np.append(log_prior + np.log1p(-change), 0),
        )
    return history, logsumexp(log_weight)


def drawn(name, has_gaps):
    x = FAMILIES[name][1](np.random.default_rng(1)).astype(float)
    if has_gaps:
        x[[0, 16, 17, 47, *range(62, 82), -1]] = np.nan
    return x


@pytest.mark.parametrize(
    ("name", "prior"), [*((name, "constant") for name in FAMILIES), *(("poisson", prior) for prior in [*HAZARDS][1:])]
)
def test_the_history_is_that_of_the_plain_recursion(name, prior):
    (model, _, log_m), (hazard, chance) = FAMILIES[name], HAZARDS[prior]
    for x in (drawn(name, False), drawn(name, True)):
        history, log_evidence = plain_recursion(x, log_m, chance)
        posterior = cppjax.exact(x, model, hazard, history=True, second_last=False)
        assert_allclose(posterior.history, history, atol=1e-11)
        assert_allclose(posterior.log_evidence, log_evidence, atol=1e-10, rtol=0)


@pytest.mark.parametrize("prior", ["per step", "min length"])
def test_a_large_job_in_strips_gives_the_same(prior, monkeypatch):
    monkeypatch.setattr(layout, "STAGES", ((0, 4),))
    (model, _, log_m), (hazard, chance), x = FAMILIES["poisson"], HAZARDS[prior], drawn("poisson", False)
    history, posterior = plain_recursion(x, log_m, chance)[0], cppjax.exact(x, model, hazard)
    assert_allclose([posterior.last, posterior.changed], [history[-1], 1 - history[:, 0]], atol=1e-11)
    assert_allclose(posterior.second_last, cppjax.exact(x, model, hazard, history=True).second_last, atol=1e-11)


@pytest.mark.parametrize(
    ("model", "draw"),
    [
        ("poisson", lambda rng, step: rng.poisson(np.where(np.arange(N) < 41, 1, 1e6 + 1e3 * step))),
        ("exponential", lambda rng, step: rng.exponential(1e-20 * 3**step)),
        (models.Gamma(1e-3, 1e-3, 0.2), lambda rng, step: rng.gamma(0.2, 1e4 * 9**step)),
        (models.Binomial(1, 1e5, trials=1e7), lambda rng, step: rng.binomial(10**7, 1e-5 + 1e-6 * step)),
        (models.NegativeBinomial(2, 200, 1e4), lambda rng, step: rng.negative_binomial(1e4, 0.01 + 1e-4 * step)),
    ],
    ids=["poisson", "exponential", "gamma", "binomial", "negative-binomial"],
)
def test_float32_keeps_extreme_totals(model, draw):
    x = draw(np.random.default_rng(0), np.arange(N) >= 100).astype(np.float32)
    single, double = (cppjax.exact(x.astype(dtype), model, history=True, second_last=False) for dtype in "fd")
    assert abs(single.history - double.history).sum(-1).max() / 2 < 2e-3
    assert_allclose(single.log_evidence, double.log_evidence, atol=0.02, rtol=1e-5)


def test_gradients_equal_finite_differences_of_the_plain_recursion():
    x, point = drawn("negative-binomial", True), np.array([0.2, 0.1, 0.3, 0.05])

    def plain(a, b, r, f):
        def log_m(x):
            return under_beta(a, b, r + 0 * x, x, log_choose(x + r - 1, x))

        return plain_recursion(x, log_m, lambda t, age: f * (age >= 20))[1]

    def ours(point):
        model, hazard = models.NegativeBinomial(*point[:3]), hazards.min_length(20, point[3])
        return cppjax.exact(jnp.asarray(x), model, hazard, second_last=False).log_evidence

    expected = [(plain(*(point + step)) - plain(*(point - step))) / 2e-6 for step in 1e-6 * np.eye(4)]
    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.grad(ours))(point), expected, rtol=1e-5)


@pytest.mark.parametrize("candidates", [None, 64])
def test_smoothing_from_checkpoints_is_the_same_in_tiles(candidates, monkeypatch):
    class ValueByValue(models.Poisson):
        """A subclass is not tiled."""

    monkeypatch.setattr(backward, "STRETCH_CELLS", 1)
    monkeypatch.setattr(backward, "NUMBERS_A_CHECKPOINT", 0)
    monkeypatch.setenv("CPPJAX_CACHE_DIR", "")
    x = np.tile(drawn("poisson", True), 2)
    ours, theirs = (cppjax.smooth(x, kind(0.3, 0.1), candidates=candidates) for kind in (models.Poisson, ValueByValue))
    assert_allclose([*ours.change, ours.log_evidence], [*theirs.change, theirs.log_evidence], atol=1e-9)
