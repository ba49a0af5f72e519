"""Slow, plain transcriptions of the equations in NumPy and SciPy. They share no code with cppjax."""

import functools
import itertools

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax


def normal_evidence(x, mean=0.0, kappa=1.0, alpha=1.0, beta=1.0):
    """log m(a, b) from SciPy's multivariate t."""

    @functools.cache
    def log_m(a, b):
        values = x[a:b][~np.isnan(x[a:b])]
        k = len(values)
        if not k:
            return 0.0
        if k <= 16:
            shape = beta / alpha * (np.eye(k) + 1 / kappa)
            return float(stats.multivariate_t(np.full(k, mean), shape, df=2 * alpha).logpdf(values))
        rate = beta + k * values.var() / 2 + kappa * k * (values.mean() - mean) ** 2 / (2 * (kappa + k))
        gammas = gammaln(alpha + k / 2) - gammaln(alpha) + alpha * np.log(beta) - (alpha + k / 2) * np.log(rate)
        return gammas + np.log(kappa / (kappa + k)) / 2 - k * np.log(2 * np.pi) / 2

    return log_m


def normal_mean_evidence(x, sigma=1.0, mean=0.0, scale=1.0, first_mean=None):
    @functools.cache
    def log_m(a, b):
        values = x[a:b][~np.isnan(x[a:b])]
        k = len(values)
        if not k:
            return 0.0
        if a == 0 and first_mean is not None:
            return stats.norm(first_mean, sigma).logpdf(values).sum()
        misfit = k * values.var() / sigma**2 + (values.mean() - mean) ** 2 / (scale**2 + sigma**2 / k)
        return -(misfit + np.log1p(k * scale**2 / sigma**2) + k * np.log(2 * np.pi * sigma**2)) / 2

    return log_m


def poisson_evidence(x, shape=1.0, rate=1.0):
    """log m(a, b) as a product of SciPy's negative binomials."""

    @functools.cache
    def log_m(a, b):
        values = x[a:b][~np.isnan(x[a:b])]
        rates = rate + np.arange(len(values))
        return stats.nbinom(shape + np.cumsum(values) - values, rates / (rates + 1)).logpmf(values).sum()

    return log_m


def segmentations(n, log_m, hazard):
    """Every tuple of changes, its posterior probability, and the log evidence."""
    every = [c for k in range(n) for c in itertools.combinations(range(1, n), k)]
    joint = np.array(
        [
            sum(log_m(a, b) for a, b in itertools.pairwise((0, *c, n)))
            + len(c) * np.log(hazard)
            + (n - 1 - len(c)) * np.log1p(-hazard)
            for c in every
        ]
    )
    return every, softmax(joint), logsumexp(joint)


def enumerate_all(n, log_m, hazard):
    every, chances, log_evidence = segmentations(n, log_m, hazard)
    totals = {name: np.zeros(n) for name in ("last", "second_last", "change", "count")}
    for changes, chance in zip(every, chances, strict=True):
        totals["last"][(0, *changes)[-1]] += chance
        totals["second_last"][(0, 0, *changes)[-2]] += chance
        totals["change"][list(changes)] += chance
        totals["count"][len(changes)] += chance
    return totals | {"log_evidence": log_evidence, "best": list(every[chances.argmax()])}


def jacobi(n, log_m, hazard, sweeps=1, order="jacobi", pair=None):
    """The history of p, and the final q. `pair(j, i, t)` replaces the product of two evidences."""
    history, each_q, _ = swept(n, log_m, hazard, sweeps, order, pair)
    return history, each_q[-1]


def exact_history(n, log_m, hazard):
    history, log_entry = np.zeros((n, n)), [0.0]
    for t in range(1, n + 1):
        log_weights = [log_entry[i] + log_m(i, t) for i in range(t)]
        history[t - 1, :t] = softmax(log_weights)
        log_entry.append(logsumexp(log_weights) + np.log(hazard / (1 - hazard)))
    return history


def swept(n, log_m, hazard, sweeps=1, order="jacobi", pair=None, solution=None):
    """p and q after each value, and whether p was replaced by its row of `solution`, for being over 0.01 from it."""
    each_q, solved = np.zeros((n, n)), np.zeros(n, bool)
    each_q[0, 0] = 1
    table = np.full((n + 1, n + 1), -np.inf)
    if pair is None:
        for a, b in itertools.combinations(range(n + 1), 2):
            table[a, b] = log_m(a, b)
    p, q, stored = np.ones(1), np.ones(1), np.zeros((n + 1, n))
    stored[1, 0] = 1
    for t in range(2, n + 1):
        p, q = np.append(p, 0), np.append(q, 0)
        scores = table[: t - 1, :t] + table[:t, t]
        if pair is not None:
            for j, i in itertools.combinations(range(t), 2):
                scores[j, i] = pair(j, i, t)
        scores[0] += np.log(hazard / (1 - hazard))
        scores[0, 0] = table[0, t] if pair is None else pair(0, 0, t)
        conditional = softmax(scores, axis=1)
        for _ in range(sweeps):
            new_p = q[: t - 1] @ conditional
            source = p if order == "jacobi" else new_p
            q = source[1:] @ stored[1:t, :t]
            q[0] += source[0]
            p, q = new_p / new_p.sum(), q / q.sum()
        if solution is not None and total_variation(p, solution[t - 1, :t]) > 0.01:
            p, solved[t - 1] = solution[t - 1, :t], True
        stored[t, :t], each_q[t - 1, :t] = p, q
    return stored[1:], each_q, solved


def total_variation(p, q):
    return np.abs(np.asarray(p) - np.asarray(q)).sum(-1) / 2
