"""Two classic series, and a simulator of stepwise data."""

from collections.abc import Sequence
from importlib import resources

import numpy as np

from cppjax.errors import InputError

__all__ = ["coal", "nile", "steps"]


def nile() -> tuple[np.ndarray, np.ndarray]:
    """The years 1871 to 1970, and the Nile's flow at Aswan in 1e8 cubic metres (Cobb 1978; public domain).

    Returns:
        The years, and the flows.

    Examples:
        >>> years, flow = cppjax.datasets.nile()
        >>> int(years[0]), int(flow[0])
        (1871, 1120)
    """
    lines = resources.files(__name__).joinpath("nile.csv").read_text().splitlines()
    year, flow = np.loadtxt(lines, delimiter=",", skiprows=1, unpack=True)
    return year.astype(int), flow


def coal() -> tuple[np.ndarray, np.ndarray]:
    """The years 1851 to 1962, and the explosions in British coal mines that killed ten or more (Jarrett 1979).

    Returns:
        The years, and the counts.

    Examples:
        >>> years, counts = cppjax.datasets.coal()
        >>> len(years), int(counts.sum())
        (112, 191)
    """
    lines = resources.files(__name__).joinpath("coal.csv").read_text().splitlines()
    year, count = np.loadtxt(lines, int, delimiter=",", skiprows=1, unpack=True)
    return year, count


def steps(
    means: Sequence[float] | np.ndarray,
    length: int | Sequence[int],
    *,
    sigma: float | Sequence[float] = 1.0,
    batch: tuple[int, ...] = (),
    seed: int = 0,
) -> np.ndarray:
    """Normal noise around a mean that moves in steps.

    Args:
        means: The mean of each segment.
        length: The length of every segment, or of each.
        sigma: The standard deviation of every segment, or of each.
        batch: Leading axes of independent repeats.
        seed: Seeds NumPy's generator.

    Returns:
        `(*batch, n)` The values.

    Examples:
        >>> cppjax.datasets.steps([0, 5], [1, 2], sigma=0).tolist()
        [0.0, 5.0, 5.0]
    """
    try:
        level, lengths, spread = np.broadcast_arrays(means, length, sigma)
    except ValueError as error:
        raise InputError("length and sigma must be one number, or one for each of the means.") from error
    noise = np.random.default_rng(seed).standard_normal((*batch, lengths.sum()))
    return np.repeat(level, lengths) + np.repeat(spread, lengths) * noise
