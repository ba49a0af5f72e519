"""The posterior with unknowns: every segmentation at every point of a dense grid, in NumPy and SciPy."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, gammaln, logsumexp, softmax

X = np.array([0.3, -0.5, 0.2, 3.1, np.nan, 2.2, 3.4, -0.9])
COUNTS = np.array([1.0, 0, 2, 9, np.nan, 7, 12, 3])
COARSE = 100


def grid(*axes):
    """Each axis is (its points, their log prior masses). Returns the same for their product, flat."""
    points, masses = (np.meshgrid(*each, indexing="ij") for each in zip(*axes, strict=True))
    return *(mesh.ravel() for mesh in points), sum(masses).ravel()


def even(law, low, high, count=2000):
    points = np.linspace(low, high, 2 * count + 1)[1::2]
    return points, law.logpdf(points) + np.log((high - low) / count)


def positive(law, low=1e-3, high=1e2, count=2000):
    points = np.geomspace(low, high, count)
    return points, law.logpdf(points) + np.log(points * np.log(points[1] / points[0]))


def chance(law, count=2000):
    logits, step = np.linspace(-12, 7, count, retstep=True)
    points = expit(logits)
    return points, law.logpdf(points) + np.log(points * (1 - points) * step)


def normal_mean(x, sigma, mean=0.0, scale=1.0):
    """log m(a, b). `x` may have a second axis, along the grid."""

    @functools.cache
    def log_m(a, b):
        values = x[a:b][~np.isnan(x[a:b].reshape(b - a, -1)[:, 0])]
        if not (k := len(values)):
            return 0.0
        misfit = k * values.var(0) / sigma**2 + (values.mean(0) - mean) ** 2 / (scale**2 + sigma**2 / k)
        return -(misfit + np.log1p(k * scale**2 / sigma**2) + k * np.log(2 * np.pi * sigma**2)) / 2

    return log_m


def poisson(x, shape, rate):
    @functools.cache
    def log_m(a, b):
        values = x[a:b][~np.isnan(x[a:b])]
        after = gammaln(shape + values.sum()) - (shape + values.sum()) * np.log(rate + len(values))
        return after - gammaln(shape) + shape * np.log(rate) - gammaln(values + 1).sum()

    return log_m


class Answer(NamedTuple):
    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    count: np.ndarray
    best: list
    log_evidence: float
    weight: np.ndarray  # of each point of the grid
    joint: np.ndarray  # (segmentations, points)
    every: list

    def quantile(self, points, q):
        values, which = np.unique(points, return_inverse=True)
        mass = np.bincount(which, self.weight)
        if len(values) < COARSE:  # straight lines between so few points would widen the distribution
            steps, finer = np.arange(len(values)), np.linspace(0, len(values) - 1, 2000)
            values, mass = CubicSpline(steps, values)(finer), softmax(CubicSpline(steps, np.log(mass + 1e-300))(finer))
        return np.interp(q, mass.cumsum() - mass / 2, values)


def answer(n, log_m, hazard, log_prior, allows=lambda changes: True):
    """`hazard` may vary along the grid, or be a function of the index. `log_evidence` is joint with what is allowed."""
    every = [c for k in range(n) for c in itertools.combinations(range(1, n), k) if allows(c)]
    chances = [hazard(i) if callable(hazard) else hazard for i in range(n)]
    steps = {i: (np.log1p(-chances[i]), np.log(chances[i])) for i in range(1, n)}
    log_joint = np.array(
        [
            log_prior
            + sum(log_m(a, b) for a, b in itertools.pairwise((0, *c, n)))
            + sum(steps[i][i in c] for i in steps)
            for c in every
        ]
    )
    joint, (last, second_last, change, count) = softmax(log_joint), np.zeros((4, n))
    for changes, share in zip(every, joint.sum(1), strict=True):
        last[(0, *changes)[-1]] += share
        second_last[(0, 0, *changes)[-2]] += share
        change[list(changes)] += share
        count[len(changes)] += share
    best = list(every[joint.sum(1).argmax()])
    return Answer(last, second_last, change, count, best, logsumexp(log_joint), joint.sum(0), joint, every)
