"""MCMC ground truth, with a progress bar."""

from typing import TYPE_CHECKING, Any

from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, prepare
from cppjax.engine.progress import progress_bar

if TYPE_CHECKING:
    from cppjax.truth import Truth

TARGET, DRAWS, WARMUP, CHAINS = 0.01, 2000, 300, 4


def mcmc(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    key: Any = 0,
    sampler: str = "nuts",
    target: float = TARGET,
    draws: int = DRAWS,
    warmup: int = WARMUP,
    chains: int = CHAINS,
    lengths: Any = None,
) -> "Truth":
    """The posterior by NumPyro, from the model's prior and pointwise likelihood alone, for up to 1,000 values.

    Arguments not listed are those of `exact`.

    Args:
        key: A seed or JAX key.
        sampler: "nuts" sums the segmentation out. "gibbs" samples a change indicator at every index.
        target: Stop once the chains have converged and the expected total variation is this small.
        draws: The budget: stop after this many draws a chain, whatever the error.
        warmup: Tuning draws a chain, which are discarded.
        chains: How many chains to run.
    """
    from cppjax.truth.sampler import Budget, sample

    batch = prepare(x, model, hazard, lengths)
    with progress_bar("Sampling") as report:
        return sample(batch, key, Budget(sampler, target, draws, warmup, chains), report)
