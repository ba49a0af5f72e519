"""Each family against MCMC; and MCMC on the Nile."""

import pandas as pd

import cppjax
from validation.common import Study, main, steps_of
from validation.examples import EXAMPLES, example


def run(study: Study) -> pd.DataFrame:
    rows = []
    for name in steps_of(study.size([*EXAMPLES, "the Nile, default model"], ["poisson"]), "Families"):
        model, x = example(name, study.size(20, 8)) if name in EXAMPLES else (None, cppjax.datasets.nile()[1])
        hazard = 0.1 if model else 0.02
        truth, right = cppjax.mcmc(x, model, hazard), cppjax.exact(x, model, hazard, second_last=False)
        rows.append(
            {
                "family": name,
                "TV from exact": abs(truth.last - right.last).sum() / 2,
                "expected TV": truth.error,
                "largest MCSE": truth.mcse.last.max(),
                "R-hat": f"{truth.rhat:.3f}",
                "ESS": truth.ess,
                "sampler": truth.sampler,
            }
        )
    return study.table("families", rows)


if __name__ == "__main__":
    main(run, __doc__)
