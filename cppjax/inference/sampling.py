"""MCMC ground truth, with a progress bar."""

from typing import TYPE_CHECKING

from cppjax.engine.averaging.jobs import log_prior_of
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, prepare_in_float64
from cppjax.engine.progress import progress_bar
from cppjax.hazards import HazardLike
from cppjax.inference import passes
from cppjax.inference.view import labelled
from cppjax.numerics.kinds import Data, Key

if TYPE_CHECKING:
    from cppjax.truth import Truth

TARGET, DRAWS, WARMUP, CHAINS = 0.01, 2000, 300, 4


def mcmc(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    key: Key = 0,
    sampler: str = "auto",
    target: float = TARGET,
    draws: int = DRAWS,
    warmup: int = WARMUP,
    chains: int = CHAINS,
    lengths: Data | None = None,
    changes: int | None = None,
) -> "Truth":
    """The posterior by NumPyro, from the model's prior and pointwise likelihood alone, for up to 5,000 values.

    It works in float64, whatever the dtype of x. Arguments not listed are those of `exact`.

    Args:
        key: A seed or JAX key.
        sampler: "tries" is a multiple-try Gibbs sampler. "nuts" sums the segmentation out, and "gibbs" samples a change
            indicator at every index; these two take up to 1,000 values. "auto" is "tries", unless a segment has
            more than 12 parameters.
        target: Stop once the chains have converged and the expected total variation is this small.
        draws: The budget: stop after this many draws a chain, whatever the error.
        warmup: Tuning draws a chain, which are discarded. "tries" tunes nothing, and discards a tenth as many.
        chains: How many chains to run.
        changes: Take it as known that there are exactly this many changes.

    Returns:
        A `Truth`, with standard errors and diagnostics.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.mcmc(x).last.argmax())
        10
    """
    from cppjax.truth.sampler import Budget, check_size, sample

    batch, view = labelled(x, model, hazard, lengths, prepare_in_float64)
    budget = Budget(sampler, target, draws, warmup, chains, changes).checked()
    if budget.changes is not None:
        check_size(batch, budget, batch.size)
        # This refuses a number that the prior on changes rules out.
        log_prior_of(batch.having(unknowns=None), None, passes.exactly(budget.changes, batch.n))
    with progress_bar("Sampling", step=0.01) as report:
        return sample(batch, key, budget, report)._seen_through(view)
