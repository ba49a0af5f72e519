"""`exact` and `mcmc` on hard likelihoods, against an oracle: is each right, and if not, does it say so?"""

import warnings

import pandas as pd

import cppjax
from validation.common import Study, main, steps_of
from validation.hard_cases import CASES, HAZARD

TOLERANCE = 0.05


def _outcome(distance: float, says_so: bool) -> str:
    if distance <= TOLERANCE:
        return "right, but doubts it" if says_so else "right"
    return "wrong, and says so" if says_so else "**wrong in silence**"


def trial(name: str) -> dict[str, str | float]:
    case = CASES[name]()
    last, log_evidence = case.oracle()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cppjax.AccuracyWarning)
        posterior = cppjax.exact(case.x, case.model, HAZARD, second_last=False)
    has_warned = any(warning.category is cppjax.AccuracyWarning for warning in caught)
    truth = cppjax.mcmc(case.x, case.model, HAZARD)
    exact_distance, mcmc_distance = (float(abs(each.last - last).sum() / 2) for each in (posterior, truth))
    return {
        "likelihood": name,
        "exact": _outcome(exact_distance, has_warned),
        "exact's TV": exact_distance,
        "its error": float(posterior.error),
        "gap in log evidence": float(posterior.log_evidence - log_evidence),
        "mcmc": _outcome(mcmc_distance, not truth.converged or truth.error > TOLERANCE),
        "mcmc's TV": mcmc_distance,
        "its expected TV": float(truth.error),
    }


def run(study: Study) -> pd.DataFrame:
    return study.table("hard", [trial(name) for name in steps_of(list(CASES)[: study.size(None, 1)], "Hard cases")])


if __name__ == "__main__":
    main(run, __doc__)
