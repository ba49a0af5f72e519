"""The other side of each comparison. By default the Bayesian ones use `Normal()`'s prior, and a hazard of 0.02."""

import functools

import numpy as np
from scipy.special import gammaln

HAZARD = 0.02
NORMAL = "GaussianNIG", 0, 1, 1, 1
LOG_ODDS = np.log(HAZARD / (1 - HAZARD))


def fast_bocpd(x: np.ndarray, run_length: int, model: tuple = NORMAL) -> object:
    """A detector that has seen all but the last value."""
    import fast_bocpd as peer

    detector = peer.BOCPD(getattr(peer, model[0])(*model[1:]), peer.ConstantHazard(1 / HAZARD), run_length)
    detector.batch_update(x[:-1])
    return detector


def fast_bocpd_last(x: np.ndarray, run_length: int, model: tuple = NORMAL) -> np.ndarray:
    """P(i+) for the latest starts, the newest first. Its run length 0 is a segment of one value."""
    return fast_bocpd(x, run_length, model).update(x[-1])[0]


def rust_changepoint_last(x: np.ndarray) -> np.ndarray:
    """As `fast_bocpd_last`. Its run length 0 is a change that is yet to come."""
    import changepoint

    detector = changepoint.Bocpd(changepoint.NormalGamma(0, 1, 2, 2), 1 / HAZARD)
    detector.step(0.0)  # its first value joins no segment
    for value in x:
        runs = detector.step(float(value))
    return np.array(runs[1:]) / (1 - runs[0])


def numpy_jacobi(x: np.ndarray, solves: bool = False) -> np.ndarray:
    """One sweep a step, with every evidence tabulated at once and a softmax for C.

    If it `solves`, it takes the exact P(i+) wherever a sweep ends more than 0.01 from that.
    """
    n = len(x)
    sums, squares = (np.append(0, np.cumsum(values)) for values in (x, x**2))
    count = np.arange(n + 1) - np.arange(n + 1)[:, None]
    k = np.maximum(count, 1)
    rate = 1 + abs(squares - squares[:, None] - (sums - sums[:, None]) ** 2 / (1 + k)) / 2
    table = gammaln(1 + k / 2) - (1 + k / 2) * np.log(rate) - np.log1p(k) / 2 - k * np.log(2 * np.pi) / 2
    table[count <= 0] = -np.inf
    p, q, stored = np.eye(n)[0], np.eye(n)[0], np.zeros((n + 1, n))
    stored[:2, 0] = 1
    log_entry = np.append([0, table[0, 1] + LOG_ODDS], np.zeros(n - 1))  # log Z(i) r, or 0 for the first segment
    for t in range(2, n + 1):
        scores = table[: t - 1, :t] + table[:t, t]
        scores[0, 0] = table[0, t] - LOG_ODDS
        terms = np.exp(scores - scores.max(1, keepdims=True))
        p[:t], q[:t] = (q[: t - 1] / terms.sum(1)) @ terms, p[:t] @ stored[:t, :t]
        if solves:
            log_weight = log_entry[:t] + table[:t, t]
            log_entry[t] = (log_total := np.logaddexp.reduce(log_weight)) + LOG_ODDS
            solution = np.exp(log_weight - log_total)
            p[:t] = solution if abs(p[:t] / p.sum() - solution).sum() / 2 > 0.01 else p[:t]
        stored[t], q = p / p.sum(), q / q.sum()
    return stored[n]


def bayesian_changepoint_map(x: np.ndarray, device: str) -> np.ndarray:
    """The likeliest run length after each value, by PyTorch."""
    import bayesian_changepoint_detection as peer
    import torch

    hazard = functools.partial(peer.constant_hazard, 1 / HAZARD, device=device)
    likelihood = peer.StudentT(alpha=1, beta=1, kappa=1, mu=0, device=device)
    return peer.online_changepoint_detection(torch.as_tensor(x), hazard, likelihood, device)[1].cpu().numpy()


def curuptures_pelt(x: np.ndarray) -> object:
    """The best segmentation of each series of a batch, on a GPU. It gives no probabilities."""
    import curuptures

    return curuptures.BatchPelt(model="l2", min_size=2, jump=1).fit_predict(x, pen=3 * np.log(x.shape[1]))


def ruptures_kernel(x: np.ndarray) -> list[int]:
    import ruptures

    return ruptures.KernelCPD("linear").fit(x).predict(pen=3 * np.log(len(x)))[:-1]


def skchange_pelt(x: np.ndarray) -> list[int]:
    from skchange.detectors import PELT

    return list(PELT(penalty=3 * np.log(len(x))).fit(x[:, None]).predict(x[:, None]))
