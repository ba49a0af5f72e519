"""ruptures and skchange, as their users would run them."""

import numpy as np
import ruptures


def pelt(x: np.ndarray, sigma: float | None = None) -> list[int]:
    """Least-squares PELT with the BIC penalty, on values divided by sigma; by default the series' own deviation.

    ruptures has no default penalty. `KernelCPD` with a linear kernel is its compiled PELT.
    """
    x = x.reshape(len(x), -1)
    x = np.where(np.isnan(x), np.nanmean(x, 0), x)
    scaled = (x - x.mean(0)) / (sigma or np.where(x.std(0) > 0, x.std(0), 1))
    penalty = (1 + x.shape[1]) * np.log(len(x))
    return [int(k) for k in ruptures.KernelCPD("linear", min_size=2).fit(scaled).predict(pen=penalty)[:-1]]


def narrowest_over_threshold(x: np.ndarray) -> list[int]:
    """skchange's search for bends, with its default penalty. Its score takes the noise's variance to be 1."""
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import ContinuousLinearTrendScore

    sigma = np.median(abs(np.diff(x, 2))) / (0.6745 * np.sqrt(6))
    search = SeededBinarySegmentation(
        ContinuousLinearTrendScore(), max_interval_length=len(x), selection_method="narrowest"
    )
    return [int(k) for k in search.fit(x[:, None] / sigma).predict(x[:, None] / sigma)]
