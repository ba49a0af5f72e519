"""Checks what an account leaves over, and weakens its changes where the residuals are not as its noise law says.

Changes soak up whatever an account cannot explain, so its residuals look better than they are. So the check follows a
path: the account's evidence is divided by ever larger factors, which leaves ever fewer changes. At each stop the
residuals are scored under a richer, stationary noise. That has memory at several time scales (Corsi's heterogeneous
autoregression), a variance that clusters as in GARCH, and Student tails. Counts are also scored as a queue.

The best stop becomes a rival account. Its posterior is a power posterior, whose evidence is divided by the variance
inflation of the residuals, as if the series had only so many effective values (Pauli, Racugno and Ventura, 2011).
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from cppjax.selection import scoring
from cppjax.selection.account import Account, Stretches, hazard_after
from cppjax.selection.noises.rates import are_counts
from cppjax.selection.robust import correlated
from cppjax.selection.scales import PENALTY

STEP = 1.5  # between the factors on the path
INFLATIONS = STEP ** np.arange(1, 13)
MEMORIES = np.array([0.0, 0.5, 0.8, 0.95])  # of the moving averages from which the next residual is predicted
# The memory of the variance, and the share of it that is carried over.
CLUSTERING = np.array([(0.0, 0.0), (0.6, 0.6), (0.87, 0.65), (0.9, 0.88)])
FREEDOMS = np.array([1e3, 7.0, 3.0])  # of the Student laws; the first is as good as normal
ROUGHLY = 1.2  # a lower inflation is not worth a slower recursion
SLIGHT = 0.5  # a gain in log evidence, below which the richer noise is only the account again
HINT = 1.65  # standard errors, from which a test statistic is worth a closer look
FEWEST_VALUES, FEWEST_EFFECTIVE = 30, 10  # a change that stays until fewer effective values are left is no noise
WILD_SQUARE = 25.0  # variances
MOST_STEPS = 40  # different sizes of step, in a queue
BEYOND_DOUBT = 0.06  # log evidence a value; a richer noise cannot make up for so much where the residuals are normal


class Misfit(NamedTuple):
    gain: float  # in log evidence, of the richer noise over the account's own
    inflation: float  # of the variance of a long mean of the residuals, or of their squares


def _past_averages(values: np.ndarray, memories: np.ndarray) -> np.ndarray:
    """`(memory, n)` Exponentially weighted means of the values before each."""
    return (1 - memories[:, None]) * correlated(np.append(0, values[:-1]), *memories.tolist())


def _without_memory(account: Account, residuals: np.ndarray, least: np.ndarray | float) -> tuple[np.ndarray, Misfit]:
    """Regress the residuals on one of their moving averages, or on all, or on none. Return the squares that remain."""
    n, averages = len(residuals), _past_averages(residuals, MEMORIES)
    for season in account.view.regressors.seasons[:1]:  # its pattern may wander too
        lagged = [np.pad(residuals, (round(cycles * season.period), 0))[:n] for cycles in (1, 2)]
        averages = np.vstack([averages, np.mean(lagged, 0)])
    gram = averages @ averages.T + (1e-9 * residuals @ residuals + 1e-100) * np.eye(len(averages))
    along, whole = averages @ residuals, np.sum(residuals**2 + least)
    slopes = np.vstack([0 * along, np.diag(along / np.diag(gram)), np.linalg.solve(gram, along)])
    left = np.maximum(1 - slopes @ along / whole, 1e-12)
    gains = -n * np.log(left) / 2 - np.count_nonzero(slopes, 1) * math.log(n) / 2
    # Too many changes make their residuals alternate, and must not gain by that.
    best = np.argmax(gains * ((account.noise.carried > 0) | (slopes.sum(1) > 0)))
    inflation = left[best] / max(1 - slopes[best].sum(), 1 / math.sqrt(n)) ** 2
    return (residuals - slopes[best] @ averages) ** 2 + least, Misfit(gains[best], inflation)


def _of_spread(squares: np.ndarray) -> Misfit:
    """Score squared residuals under each clustering of their variance and each Student law."""
    n, squares, (memories, shares) = len(squares), squares / squares.mean(), CLUSTERING.T
    averages = _past_averages(squares - 1, memories)
    # Score tests show at little cost when neither the tails nor the clustering could gain.
    clustering = np.max(averages[1:] @ (squares - 1) / np.sqrt((averages[1:] ** 2).sum(1) * squares.var() + 1e-100))
    if max(clustering, (squares.var() - 2) / math.sqrt(56 / n)) < HINT:
        return Misfit(0.0, 1.0)
    variances = 1 + shares[:, None] * averages
    ratios, freedoms = squares / variances, FREEDOMS[:, None, None]
    scales = np.ones((len(FREEDOMS), len(CLUSTERING), 1))
    for _ in range(3):  # of the EM algorithm
        weights = 1 / (freedoms + ratios / scales)
        scales = (weights * ratios).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    heights = gammaln((freedoms + 1) / 2) - gammaln(freedoms / 2) - np.log(freedoms * scales / 2) / 2 + 1 / 2
    log_ratios = heights - (freedoms + 1) / 2 * np.log1p(ratios / (freedoms * scales)) - np.log(variances) / 2
    parameters = (FREEDOMS[0] > FREEDOMS)[:, None] + 2.0 * (shares > 0)
    gains = log_ratios.sum(-1) - parameters * math.log(n) / 2
    # Normal squares have the variance 2. Clustered ones are correlated too, though by less than their variances are.
    kurtosis, carried = max(np.minimum(squares, WILD_SQUARE).var() / 2, 1), shares[gains.max(0).argmax()] * 2 / 3
    return Misfit(gains.max(), kurtosis / (1 - carried))


def _misfit(account: Account, changes: tuple[int, ...], loss: float) -> Misfit:
    """Score the richer noise between these changes. `loss` is the log evidence that giving up the others costs."""
    residuals, least = account.noise.innovations(account, changes)
    squares, memory = _without_memory(account, residuals, least)
    if account.noise.is_normal:
        spread = _of_spread(squares)
        # The tails hardly matter to a mean of independent values.
        matters = spread.gain > PENALTY and (account.noise.has_changing_variance or account.noise.carried > 0)
        return Misfit(memory.gain + spread.gain, max(memory.inflation, spread.inflation * matters))
    # A step can show more in normal scores than in the account's own law, and so seem to be worth more as memory.
    own, n = account.noise.innovations(account, account.changes)[0], len(residuals)
    spared = (len(account.changes) - len(changes)) * math.log(n)
    lost_as_scores = n * math.log(np.mean(residuals**2 + least) / np.mean(own**2 + least)) / 2 - spared
    return memory._replace(gain=memory.gain - max(lost_as_scores - loss, 0))


def _as_queue(account: Account, changes: tuple[int, ...]) -> float:
    """Return the log evidence of counts as Lindley's recursion, whose steps have any law but stop at zero.

    A step that ends at zero is censored, so the Beta priors are on the chance of each size given no larger one.
    """
    view, n = account.view, len(account.view.values)
    counts, steps = view.observed.values, np.diff(view.observed.values)
    if counts.min() or view.observed.sizes is not None or np.ptp(steps) > MOST_STEPS or not are_counts(view):
        return -np.inf
    if not changes and np.diff(np.flatnonzero(counts == 0), prepend=0, append=n).max() > n / 3:
        return -np.inf  # a steady queue empties again and again
    sizes, starts = np.arange(steps.min(), steps.max() + 1), np.unique([1, *changes]) - 1
    is_equal, is_less = (steps[:, None] == sizes) & (counts[1:, None] > 0), steps[:, None] < sizes
    equal, less = (np.add.reduceat(each * 1.0, starts) + 0.5 for each in (is_equal, is_less))
    naming = math.log(MOST_STEPS * (1 + counts.max())) + len(changes) * math.log(n) + PENALTY
    return float(np.sum(betaln(equal, less) - betaln(0.5, 0.5))) - naming


def _is_beyond_doubt(account: Account, stretches: Stretches) -> bool:
    """Say whether the residuals are normal, their block means no wider than chance, and at most one change is weak."""
    n, weak = len(account.view.values), stretches.log_bayes_factors(account.changes)
    if not account.is_adequate or np.sum(weak < BEYOND_DOUBT * n) > 1:
        return False
    residuals, size = account.first_fit.pieces.residuals / account.view.seen_bars, int(math.sqrt(n) / 2)
    sums = np.add.reduceat(residuals, np.arange(0, n, size))
    return bool(sums @ sums <= (residuals @ residuals) * (1 + HINT * math.sqrt(2 / len(sums))))


def _rival(account: Account, changes: tuple[int, ...], loss: float, factor: float) -> Account:
    """Return the account in the richer noise, with only the changes that stay from this factor on."""
    misfit, n = _misfit(account, changes, loss), len(account.view.values)
    log_evidence = account.log_evidence - loss + misfit.gain - PENALTY * (misfit.gain < SLIGHT)
    is_whole = changes == account.changes
    hazard = account.hazard if is_whole else hazard_after(len(changes), n, account.sensitivity)
    # In the recursions, the changes that have gone must stay away, and the others must stay.
    inflation = max(misfit.inflation * (misfit.gain > PENALTY), 1 if is_whole else STEP * factor)
    if changes and account.stretches:
        inflation = min(inflation, account.stretches.log_bayes_factors(changes).min() / (PENALTY - math.log(hazard)))
    elif changes:
        inflation = min(inflation, STEP**2)
    return dataclasses.replace(
        account,
        changes=changes,
        hazard=hazard,
        log_evidence=max(log_evidence, _as_queue(account, changes)),
        inflation=float(inflation if inflation > ROUGHLY else 1),
    )


def with_richer_noise(account: Account) -> Account | None:
    """Return the account as it would be in the richer noise, unless that could hardly differ."""
    n, own = len(account.view.values), account.changes
    if n < FEWEST_VALUES or account.noise.has_lags or not (own or account.noise.is_normal):
        return None
    if own and account.stretches and _is_beyond_doubt(account, account.stretches):
        return None
    best, may_queue = _rival(account, own, 0.0, 1.0), np.isfinite(_as_queue(account, ()))
    factors = INFLATIONS[may_queue | (n >= FEWEST_EFFECTIVE * INFLATIONS)]
    for stop in scoring.tempered_path(account, factors) if own and account.stretches else ():
        other = _rival(account, *stop)
        if other.log_evidence < best.log_evidence - 2 * scoring.WITHIN_REACH and not may_queue:
            break
        best = max(best, other, key=lambda each: each.log_evidence)
    return best
