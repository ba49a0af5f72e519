"""Tables from shared draws, held against a closed form."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import cppjax
from cppjax import hazards, models
from cppjax.integration import proposals, tabulation
from cppjax.runtime.preparation import prepare

MODEL = models.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.Normal(loc, 1))


def test_every_segments_evidence_is_scipys():
    x = np.random.default_rng(0).normal(1, 1, 60)
    x[[0, 7, 8, *range(20, 38)]] = np.nan
    groups = tabulation.by_importance(proposals.proposed(prepare(x, MODEL, 0.02)), 1, 1, print)[0]["groups"][0]
    gaps = []
    for start, last in zip(*np.triu_indices(len(x)), strict=True):
        seen = x[start : last + 1][~np.isnan(x[start : last + 1])]
        expected = stats.multivariate_normal(cov=9 + np.eye(len(seen))).logpdf(seen) if len(seen) else 0
        gaps.append(groups[start, last] - expected)
    gaps = np.array(gaps)
    assert abs(gaps.mean(1)).max() < 5 * gaps.std(1, ddof=1).max() / np.sqrt(gaps.shape[1]) < 0.1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_segment_that_must_hold_a_large_step_keeps_its_evidence(dtype):
    """The likelihoods before and after the step favour such different draws that their product underflows."""
    x = np.random.default_rng(0).normal(np.repeat([-6, 6], 32)).astype(dtype)
    ours, theirs = (cppjax.exact(x, model, hazards.min_length(64)) for model in (MODEL, models.NormalMean(scale=3)))
    assert abs(ours.log_evidence - theirs.log_evidence) < 0.1


@pytest.mark.slow
def test_sampled_unknowns_that_shift_every_segment_match_a_closed_form():
    """The level can make up for all four effects at once, so each sample needs proposals of its own."""

    def segment(y, day, effects):
        level = numpyro.sample("level", dist.Normal(0, 3))
        numpyro.sample("y", dist.Normal(level + effects[day.astype(int)], 0.1), obs=y)

    rng, day = np.random.default_rng(0), np.arange(40) % 4
    y = rng.normal(np.array([1, 0, -1, 0.5])[day] + 2 * (np.arange(40) >= 24), 0.1)
    model = models.from_numpyro(segment, effects=dist.Normal(0, 1).expand([4]))
    smoothed = cppjax.smooth(np.column_stack([y, day]), model, hazards.per_step(np.arange(40) == 24))
    design, is_late = np.eye(4)[day], np.arange(40) >= 24
    covariance = design @ design.T + 9 * (is_late == is_late[:, None]) + 0.01 * np.eye(40)
    gain = design.T @ np.linalg.inv(covariance)
    mean, sd = gain @ y, np.sqrt(np.diag(np.eye(4) - gain @ design))
    # At least 300 draws are effective.
    assert (abs(smoothed.shared["effects"].mean - mean) < 4 * sd / np.sqrt(300)).all()
    assert abs(smoothed.log_evidence - stats.multivariate_normal(cov=covariance).logpdf(y)) < 4 / np.sqrt(300)
