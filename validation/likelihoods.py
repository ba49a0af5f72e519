"""Models written in NumPyro: against a closed form, against MCMC, and how honest their error estimate is."""

import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import cppjax
from cppjax import models
from validation.common import Study, main, steps_of

REGRESSION = models.Regression(0, 0.2, 2, 1, [0.2] * 3)


def regression(y: Any, a: Any, b: Any, c: Any) -> None:
    """The same model as `REGRESSION`."""
    precision = numpyro.sample("precision", dist.Gamma(2, 1))
    w = numpyro.sample("w", dist.Normal(0, (0.2 * precision) ** -0.5).expand([4]).to_event(1))
    numpyro.sample("y", dist.Normal(w[0] + w[1] * a + w[2] * b + w[3] * c, precision**-0.5), obs=y)


def regression_rows(rng: np.random.Generator, n: int) -> np.ndarray:
    design = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    y = (design * np.repeat(rng.normal(size=(3, 4)), n // 3, 0)).sum(1) + 0.7 * rng.normal(size=n)
    return np.column_stack([y, design[:, 1:]])


def demand(y: Any, exposure: Any, price: Any) -> None:
    base, slope = numpyro.sample("base", dist.Normal(0, 2)), numpyro.sample("slope", dist.Normal(0, 1))
    numpyro.sample("y", dist.Poisson(exposure * jnp.exp(base + slope * price)), obs=y)


def lifetimes(y: Any, is_censored: Any) -> None:
    scale, shape = numpyro.sample("scale", dist.LogNormal(0, 1)), numpyro.sample("shape", dist.LogNormal(0, 0.5))
    numpyro.factor("y", jnp.where(is_censored > 0, -((y / scale) ** shape), dist.Weibull(scale, shape).log_prob(y)))


def sparse_counts(y: Any) -> None:
    mean, size = numpyro.sample("mean", dist.LogNormal(1.5, 1)), numpyro.sample("size", dist.LogNormal(1, 0.7))
    gate = numpyro.sample("gate", dist.Beta(1, 2))
    numpyro.sample("y", dist.ZeroInflatedNegativeBinomial2(mean, size, gate=gate), obs=y)


def student(y: Any) -> None:
    loc, scale = numpyro.sample("loc", dist.Normal(0, 3)), numpyro.sample("scale", dist.LogNormal(0, 0.7))
    numpyro.sample("y", dist.StudentT(numpyro.sample("freedom", dist.Gamma(2, 0.2)), loc, scale), obs=y)


def _against_mcmc(n: int) -> list[tuple[str, Any, np.ndarray]]:
    rng, later = np.random.default_rng(0), np.arange(n) >= n // 2
    exposure, price, life = rng.uniform(1, 3, n), rng.normal(size=n), rng.weibull(1.5, n) * np.where(later, 2.5, 1)
    sales = rng.poisson(exposure * np.exp(1 + np.where(later, -0.6, 0.1) * price))
    return [
        ("Poisson regression with exposure", demand, np.column_stack([sales, exposure, price])),
        ("censored Weibull", lifetimes, np.column_stack([np.minimum(life, 2.5), life > 2.5])),
        (
            "zero-inflated negative binomial",
            sparse_counts,
            rng.negative_binomial(3, np.where(later, 0.2, 0.5)) * (rng.random(n) > 0.3),
        ),
        ("Student-t, three unknowns", student, rng.standard_t(3, n) + 2 * later),
    ]


def _errors(x: np.ndarray, model: Any, closed: Any) -> dict[str, Any]:
    numerical, right = (cppjax.exact(x, form, history=True, second_last=False) for form in (model, closed))
    distances = abs(numerical.history - right.history).sum(-1) / 2
    gaps = abs(numerical.log_evidence - right.log_evidence)
    return {"mean": distances.mean(-1), "worst": distances.max(-1), "estimate": numerical.error, "evidence": gaps}


def run(study: Study) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, count, rows = np.random.default_rng(0), study.size(40, 4), []
    rates = np.repeat(rng.gamma(1, 20, (count, 3)), 20, 1)
    rates[::2, -2:] *= 100
    cases = {
        "Poisson, half with two outliers": (
            rng.poisson(rates),
            models.Custom({"rate": dist.Gamma(1, 0.01)}, dist.Poisson),
            models.Poisson(1, 0.01),
        ),
        "regression, 5 parameters": (
            np.stack([regression_rows(rng, 102) for _ in range(4)]),
            models.from_numpyro(regression),
            REGRESSION,
        ),
        "the same, with draws=1024": (
            np.stack([regression_rows(rng, 51) for _ in range(count)]),
            models.from_numpyro(regression, draws=1024),
            REGRESSION,
        ),
    }
    for name, case in steps_of(list(cases.items())[: study.size(3, 1)], "Closed forms"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cppjax.AccuracyWarning)
            errors = _errors(*case)
        rows.append(
            {
                "model": name,
                "series": len(errors["mean"]),
                "mean TV": errors["mean"].mean(),
                "worst TV": errors["worst"].max(),
                "worst gap in log evidence": errors["evidence"].max(),
                "median estimate": np.median(errors["estimate"]),
                "share above their estimate": np.mean(errors["worst"] > errors["estimate"]),
            }
        )
    sampled = []
    for name, segment, x in steps_of(_against_mcmc(16)[1:2] if study.quick else _against_mcmc(60), "MCMC"):
        model, start = models.from_numpyro(segment), time.perf_counter()
        numerical = cppjax.exact(x, model, second_last=False)
        seconds, truth = time.perf_counter() - start, cppjax.mcmc(x, model)
        sampled.append(
            {
                "model": name,
                "TV from MCMC": abs(numerical.last - truth.last).sum() / 2,
                "MCMC's error": truth.error,
                "estimated error": float(numerical.error),
                "seconds, with compiling": seconds,
            }
        )
    return study.table("likelihoods", rows), study.table("likelihoods_mcmc", sampled)


if __name__ == "__main__":
    main(run, __doc__)
