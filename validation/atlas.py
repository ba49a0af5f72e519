"""Where the Jacobi recursion is accurate, why it is not elsewhere, and a rule for telling which."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import cppjax
from cppjax import datasets, hazards, models
from validation.common import Study, grid, main, steps_of


def distance(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return abs(p - q).sum(-1) / 2


def second_eigenvalue(history: np.ndarray) -> float:
    """That of the chain last -> second-to-last -> last, from the exact history. Two Jacobi sweeps make one step."""
    joint = history[-1][:, None] * np.vstack([np.eye(len(history))[0], history[:-1]])
    rows, columns = np.sqrt(joint.sum(1, keepdims=True)), np.sqrt(joint.sum(0))
    # States that the posterior all but excludes would otherwise set the rate of a chain that never visits them.
    seen = (rows > 1e-6) & (columns > 1e-6)
    return float(
        np.linalg.svd(np.divide(joint, rows * columns, out=np.zeros_like(joint), where=seen), compute_uv=False)[1] ** 2
    )


def _atlas(study: Study) -> pd.DataFrame:
    rows, repeats = [], study.size(12, 2)
    layouts = study.size([(10, 4), (25, 0), (25, 1), (25, 2), (25, 4), (50, 4)], [(10, 4)])
    settings = itertools.product(
        study.size((0.5, 1, 2, 4, 8), (0.5, 8)), layouts, study.size((0.002, 0.02, 0.1), (0.02,))
    )
    for seed, (jump, (length, changes), hazard) in enumerate(steps_of(settings, "Atlas")):
        x = datasets.steps(jump * (np.arange(changes + 1) % 2), length, batch=(repeats,), seed=seed)
        model = models.NormalMean(1.0, jump / 2, max(jump, 1))
        right = cppjax.exact(x, model, hazard, history=True)
        for sweeps in (1, 5, 20):
            swept = cppjax.jacobi(x, model, hazard, sweeps=sweeps, history=True)
            errors = distance(swept.history, right.history)
            rows += [
                (
                    jump,
                    length,
                    changes,
                    hazard,
                    sweeps,
                    over_time.mean(),
                    over_time[-1],
                    swept.residual[k, -1],
                    1 - right.second_last[k, 0],
                )
                for k, over_time in enumerate(errors)
            ]
    return pd.DataFrame(
        rows, columns=["jump", "length", "changes", "hazard", "sweeps", "error", "final", "residual", "two"]
    )


def default_model(study: Study) -> pd.DataFrame:
    """Each segment has a variance of its own, so short segments are plausible even where nothing changes."""
    rows, series = [], []
    for changes, jump in steps_of(itertools.product((0, 1, 2, 4), study.size((1, 2, 4, 8), (2,))), "The default model"):
        x = np.full((study.size(100, 4), 125), np.nan)
        n = 25 * (changes + 1)
        x[:, :n] = datasets.steps(jump * (np.arange(changes + 1) % 2), 25, batch=x.shape[:1], seed=10 * changes + jump)
        right = cppjax.exact(x, lengths=n)
        final = distance(cppjax.jacobi(x, sweeps=1, lengths=n).last, right.last)
        series.append(pd.DataFrame({"final": final, "changes": changes, "two": 1 - right.second_last[:, 0]}))
    frame = pd.concat(series)
    cases = {f"{count} true change{'s' * (count != 1)}": frame["changes"] == count for count in (0, 1, 2, 4)}
    cases |= {f"exact P(two or more changes) < {bound}": frame["two"] < bound for bound in (0.05, 0.2)}
    for name, chosen in cases.items():
        final = frame["final"][chosen]
        rows.append(
            {"one sweep, given": name, "series": len(final), "share with final TV <= 0.05": (final <= 0.05).mean()}
            | {"median TV": final.median(), "worst TV": final.max()}
        )
    return study.table("atlas_default", rows)


def _sources(study: Study) -> None:
    rows, length, keys = [], study.size(25, 10), study.size(32, 4)
    for name, means in {
        "no change": [0] * 6,
        "the paper's Figure 1": [-0.5, -0.5, 0.5, 0.5, 0, 0],
        "0, 2 sd in turn": [0, 2] * 3,
    }.items():
        x, model = datasets.steps(means, length, batch=(study.size(6, 1),)), models.NormalMean(scale=1.5)
        right = cppjax.exact(x, model, history=True).history
        marginal = cppjax.jacobi(x, model, sweeps=1, history=True).history
        drawn = cppjax.jacobi(np.stack([x] * keys), model, evidence="draw", key=0, history=True).history
        rows.append(
            {
                "series": name,
                "too few sweeps": distance(marginal, right).mean(),
                "the evidence": distance(drawn.mean(0), marginal).mean(),
                "noise of the draw": distance(drawn, drawn.mean(0)).mean(),
                "all together": distance(drawn, right).mean(),
            }
        )
    study.table("atlas_sources", rows)


def _slow_cases(study: Study) -> None:
    rows = []
    for jump in steps_of(study.size((0.5, 1, 2, 4, 8), (0.5, 8)), "Slow cases"):
        x, model = datasets.steps([0, jump] * 2, 10), models.NormalMean(1.0, jump / 2, max(jump, 1))
        right = cppjax.exact(x, model, history=True)
        swept = cppjax.jacobi(x, model, sweeps=1, history=True)
        errors = distance(swept.history, right.history)
        worst = max(second_eigenvalue(right.history[:t, :t]) for t in range(2, len(x) + 1))
        row = {
            "jump": str(jump),
            "largest second eigenvalue": f"{worst:.5f}",
            "Jacobi's worst TV": errors.max(),
            "its final TV": errors[-1],
        }
        if not study.quick and jump in (0.5, 2, 8):
            truth = cppjax.mcmc(x, model)
            row |= {"exact against MCMC": distance(right.last, truth.last), "MCMC's expected error": truth.error}
        rows.append(row)
    study.table("atlas_slow", rows)


def other_priors(study: Study) -> pd.DataFrame:
    length, rows = study.size(25, 8), []
    priors = {
        "constant, 0.02": 0.02,
        "per_step: 0.2 near each change, else 0.005": hazards.per_step(
            np.where((np.arange(4 * length) + 1) % length < 3, 0.2, 0.005)
        ),
        f"min_length({length // 2}, 0.04)": hazards.min_length(length // 2, 0.04),
        f"lengths(Poisson({length}))": hazards.lengths(dist.Poisson(1.0 * length)),
    }
    for name, hazard in steps_of(priors.items(), "Other priors"):
        row = {"prior": name}
        for jump in (0.5, 2, 8):
            x, model = (
                datasets.steps([0, jump] * 2, length, batch=(study.size(12, 2),)),
                models.NormalMean(1.0, jump / 2, max(jump, 1)),
            )
            right, swept = (method(x, model, hazard, history=True).history for method in (cppjax.exact, cppjax.jacobi))
            row[f"{jump:g} sd"] = distance(swept, right).mean()
        rows.append(row)
    return study.table("atlas_priors", rows)


def run(study: Study) -> pd.DataFrame:
    frame = _atlas(study)
    usual = (frame["hazard"] == 0.02) & (frame["sweeps"] == 1)
    several, middling = frame["changes"] == 4, frame["length"] == study.size(25, 10)
    panels = {
        "changes": usual & middling,
        "length": usual & several,
        "hazard": several & middling & (frame["sweeps"] == 1),
        "sweeps": several & middling & (frame["hazard"] == 0.02),
    }
    figure, axes = grid(1, 4, 13, 3.6, sharey=True)
    for axis, (name, chosen) in zip(axes, panels.items(), strict=True):
        frame[chosen].pivot_table("error", "jump", name).plot(ax=axis, marker=".", xlabel="jump (sd)")
        axis.legend(title=name, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, columnspacing=0.8)
    axes[0].set_ylabel("TV from exact, mean over time")
    study.figure("atlas", figure)
    means = frame[panels["changes"]].pivot_table("error", "changes", "jump")
    study.table("atlas", means.rename(columns="{:g} sd".format).reset_index())
    default_model(study)
    _sources(study)
    _slow_cases(study)
    other_priors(study)
    once = frame[frame["sweeps"] == 1]
    rules = {
        "every series": once["final"] >= 0,
        "exact P(two or more changes) < 0.05": once["two"] < 0.05,
        "exact P(two or more changes) > 0.5": once["two"] > 0.5,
        "Jacobi's last residual < 0.01": once["residual"] < 0.01,
    }
    rows = [
        {
            "one sweep, given": name,
            "series": int(chosen.sum()),
            "share with final TV <= 0.05": (once["final"][chosen] <= 0.05).mean(),
            "worst TV": once["final"][chosen].max(),
        }
        for name, chosen in rules.items()
    ]
    study.table("atlas_rule", rows)
    return frame


if __name__ == "__main__":
    main(run, __doc__)
