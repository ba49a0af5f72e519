"""The paper's Figures 1 to 3, and what it claims of them, over many repeats."""

import numpy as np
import pandas as pd

import cppjax
from cppjax import datasets, models
from validation.common import Study, grid, main, steps_of


def both(x: np.ndarray, model: models.Model) -> dict[str, cppjax.Posterior]:
    return {
        "paper": cppjax.jacobi(x, model, evidence="draw", key=0, history=True),
        "exact": cppjax.exact(x, model, history=True),
    }


def near(p: np.ndarray, index: int, reach: int = 10) -> np.ndarray:
    return p[..., index - reach : index + reach + 1].sum(-1)


def run(study: Study) -> pd.DataFrame:
    repeats, length = study.size((40, 50), (2, 20))
    years, nile = (part[: study.size(100, 60)] for part in datasets.nile())
    cases = {
        "Figure 1": (datasets.steps([-0.5, 0.5, 0], length, batch=(repeats,)), models.NormalMean(first_mean=-0.5)),
        "Figure 2": (np.tile(nile, (repeats, 1)), models.NormalSharedSigma.scaled(nile)),
        "Figure 3": (datasets.steps([1, 0, 0], length, sigma=[1, 1, 0.5], batch=(repeats,)), models.Normal()),
    }
    answers = {name: both(*case) for name, case in steps_of(cases.items(), "Figures")}
    times = [len(nile) // 3, 2 * len(nile) // 3, len(nile) - 1]

    figure, axes = grid(3, 3, 11, 2.4)
    for column, (name, (x, _)) in zip(axes.T, cases.items(), strict=True):
        axis = years if name == "Figure 2" else np.arange(x.shape[1])
        column[0].plot(axis, x[0], color="grey", linewidth=0.8)
        column[0].set_title(name)
        for panel, (method, post) in zip(column[1:], answers[name].items(), strict=True):
            lines = {"P(i+)": post.last[0], "P(i++)": post.second_last[0]}
            if name == "Figure 2":
                lines = {f"P(i+), k = {k}": post.history[0, k - 1, :k] for k in times}
            for label, p in lines.items():
                panel.plot(axis[1 : len(p)], np.cumsum(p[1:]), label=label)
            panel.set(ylabel=f"{method}: cumulative", ylim=(0, 1.03))
            panel.legend(fontsize=7)
    study.figure("paper", figure)

    claims = [
        ("Figure 1", "P(i+) within 10 of the last change", lambda post: near(post.last, 2 * length)),
        ("Figure 1", "P(at least two changes)", lambda post: 1 - post.second_last[:, 0]),
        *(
            (
                "Figure 2",
                f"P(i+) within 2 years of 1899, at k = {k}",
                lambda post, k=k: near(post.history[:, k - 1], 28, 2),
            )
            for k in times
        ),
        *(
            (
                "Figure 2",
                f"P(i+) within 5 years of 1920, at k = {k}",
                lambda post, k=k: near(post.history[:, k - 1], 49, 5),
            )
            for k in times[1:]
        ),
        ("Figure 3", "P(i+) within 10 of the change in variance", lambda post: near(post.last, 2 * length)),
        ("Figure 3", "P(i++) within 10 of the change in mean", lambda post: near(post.second_last, length)),
    ]
    rows = [
        {"figure": name, "median of": what}
        | {method: np.median(measure(post)) for method, post in answers[name].items()}
        for name, what, measure in claims
    ]
    return study.table("paper", rows)


if __name__ == "__main__":
    main(run, __doc__)
