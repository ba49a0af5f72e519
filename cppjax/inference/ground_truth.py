"""`mcmc` and `enumerate_segmentations`, which give the ground truth of `truth/` in the input's labels.

Both work in float64, and neither uses a recursion or the integrator.
"""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference import further_passes
from cppjax.inference.results import Parts, Result, labelled
from cppjax.integration.given_evidence import tabled
from cppjax.integration.unknowns.averaged import log_prior_of
from cppjax.numerics.marginal import Marginal, shared_in_words, summaries
from cppjax.numerics.types import Data, ForArviz, Key
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, prepare_in_float64
from cppjax.runtime.progress import progress_bar
from cppjax.truth import inference_data
from cppjax.truth.diagnostics import PROBABILITIES, Errors
from cppjax.truth.enumeration import Enumeration, enumerated
from cppjax.truth.sampler import Budget, check_size, sample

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
            more than 12 parameters. For `JoinedTrend` it is "metropolis", which takes up to 1,000 values.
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

    batch, view = labelled(x, model, hazard, lengths, prepare_in_float64, takes_joined=True)
    budget = Budget(sampler, target, draws, warmup, chains, changes).checked()
    batch = tabled(batch)
    if budget.changes is not None:
        check_size(batch, budget, batch.size)
        # This refuses a number that the prior on changes rules out.
        log_prior_of(batch.having(unknowns=None), None, further_passes.exactly(budget.changes, batch.n))
    with progress_bar("Sampling", step=0.01) as report:
        return Truth(**sample(batch, key, budget, report))._seen_through(view)


@dataclasses.dataclass(frozen=True, repr=False)
class Truth(Result):
    """MCMC estimates, as NumPy arrays with the batch's leading axes.

    Attributes:
        last: `(..., n)` P(i+).
        second_last: `(..., n)` P(i++).
        change: `(..., n)` P(i).
        mcse: Their Monte Carlo standard errors: `mcse.last`, `mcse.second_last` and `mcse.change`.
        error: The total variation from the truth that those errors lead one to expect.
        rhat: The worst R-hat among the log joint density, the probabilities between 0.02 and 0.98, the
            unknowns, and the parameters in force at a few times.
        ess: The least bulk effective sample size among the first three of those.
        divergences: Divergent transitions after warm-up.
        draws: Draws kept from each chain.
        converged: Every draw is finite, R-hat is at most 1.05, ESS at least 100, and at most 2% of
            transitions diverged.
        stopped: "target" if `error` reached the target, or "budget" if the draws ran out first.
        sampler: "tries", "nuts", "gibbs" or "metropolis".
        shared: The posterior of each unknown, as in `Posterior`.
    """

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    mcse: Errors
    error: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray
    draws: np.ndarray
    converged: np.ndarray
    stopped: np.ndarray
    _samples: np.ndarray
    sampler: str = "nuts"
    shared: dict[str, Marginal] | None = None

    def to_arviz(self, series: int | tuple[int, ...] = ()) -> ForArviz:
        """One series' draws, as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x). A batch needs its index.

        The posterior has the drawn `indicator` of a change and the parameters in force along `time`, their number
        `changes`, any unknowns, and along `index` the conditional probabilities `last`, `second_last` and `change`.
        """
        if isinstance(samples := self._samples[series], np.ndarray):
            raise InputError(f"Series have their own chains. Pass the index of one, in shape {self._samples.shape}.")
        if samples is None:
            raise InputError('MCMC was not run on this series. Pass mcmc_on="all" to compare.')
        n = len(samples["series"].x)
        time = self._view.time(n)[:n].to_flat_index().rename("time")
        return inference_data.to_arviz(samples["series"], samples["draws"], time)

    def _parts(self) -> Parts:
        along = {name: getattr(self, name) for name in PROBABILITIES}
        along |= {f"{name}_mcse": errors for name, errors in self.mcse._asdict().items()}
        rest = ("error", "rhat", "ess", "divergences", "draws", "converged", "stopped")
        shape = self.last.shape[:-1]
        return shape, along, {name: getattr(self, name) for name in rest} | summaries(self.shared, len(shape))

    def _finding(self, fields: dict[str, np.ndarray], time: Sequence[Hashable]) -> str:
        state = "converged" if fields["converged"] else "NOT converged"
        words = self._view.last_change(fields["last"], time) + shared_in_words(fields)
        return f"{words} ({state}: R-hat {fields['rhat']:.3f}, ESS {fields['ess']:.0f}, error {fields['error']:.3f})"


def enumerate_segmentations(x: Data, model: ModelLike = None, hazard: HazardLike = DEFAULT_HAZARD) -> Enumeration:
    """The posterior of one series of up to 16 values, summed over all its segmentations.

    Returns:
        An `Enumeration`.

    Raises:
        InputError: If there is more than one series, or it is too long.

    Examples:
        >>> int(cppjax.truth.enumerate_segmentations([0, 0, 9], cppjax.models.NormalMean(scale=9)).last.argmax())
        2
    """
    batch, _ = labelled(x, model, hazard, None, prepare_in_float64, takes_unknowns=False, takes_joined=True)
    return enumerated(tabled(batch))
