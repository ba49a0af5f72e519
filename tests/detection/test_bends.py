"""Lines that join in `detect`, and the slopes that it quotes."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import cppjax
from cppjax import models
from cppjax.detection.exports import to_json
from cppjax.models.joined import LineRows
from cppjax.selection import bends
from cppjax.selection.pieces import fit_joined
from validation.bends import KINDS


def ramps(times, knots):
    return np.column_stack([np.ones(len(times)), times, np.maximum(times[:, None] - knots, 0)])


@pytest.mark.parametrize(
    ("kind", "places", "margin"),
    [
        ("four bends", [70, 120, 220, 280], 6),
        ("four bends in correlated noise", [70, 120, 220, 280], 12),
        ("36 yearly rates, with three bends", [10, 20, 25], 1),
        ("rare successes that start to grow", [15], 2),
        ("a running total whose rate rises", [505], 1),
        pytest.param("wave1, t(5)", [256, 512, 768, 1024, 1152, 1280, 1344], 25, marks=pytest.mark.slow),
    ],
)
def test_trends_that_turn(kind, places, margin):
    trend = KINDS[kind](np.random.default_rng(0))
    (finding,) = cppjax.detect(trend.x, **trend.options)
    assert_allclose(finding.changepoints, places, atol=margin)
    assert [change.kind for change in finding.changes] == ["slope"] * len(places)
    assert [change.direction == "up" for change in finding.changes] == list(np.diff(trend.slopes) > 0)


def test_the_contests_filter_sums_over_its_candidates():
    rng, t, edges = np.random.default_rng(0), np.arange(30.0), np.array([0, 8, 19, 30])
    x, log_odds = abs(t - 18) / 2 + rng.normal(size=30), np.array([-1.0, -2.0])
    log_joints = []
    for is_used in ([0, 0], [1, 0], [0, 1], [1, 1]):
        knots = np.append(0, edges[1:-1][np.flatnonzero(is_used)] - 1)
        held = np.clip(t[:, None] - knots, 0, np.diff(knots, append=99))
        log_fit = stats.multivariate_normal.logpdf(x, cov=25 + 0.3 * held @ held.T + np.eye(30))
        log_joints.append(log_fit + log_odds @ is_used)
    rows = LineRows(x[None], np.ones((1, 30)), np.zeros((1, 30)), np.minimum(t, 1)[None])
    log_evidence, _ = bends.filtered(rows, edges, np.array([25.0]), np.array([0.3]), log_odds)
    assert log_evidence[0] - 15 * np.log(2 * np.pi) == pytest.approx(logsumexp(log_joints), abs=0.01)


def test_joined_least_squares_finds_a_knot_between_two_times():
    rng, times = np.random.default_rng(0), np.repeat([0, 1, 2, 4, 6, 8, 12, 16.0], 3)
    weights = rng.uniform(1, 3, 24)
    values = 2 * np.maximum(times - 5, 0) + 0.1 * rng.normal(size=24)

    def squares(knot):
        return np.linalg.lstsq(ramps(times, [knot]) * weights[:, None] ** 0.5, values * weights**0.5)[1][0]

    pieces = fit_joined(values, times, weights, np.array([0, 12]))
    assert pieces.squares.sum() == pytest.approx(min(map(squares, np.linspace(4, 6, 2001))), rel=1e-3)
    assert_allclose(values - pieces.at(np.arange(24) // 12, times), pieces.residuals, atol=1e-12)


def test_a_line_has_the_slope_and_interval_of_least_squares():
    rng, days = np.random.default_rng(0), pd.date_range("2020", periods=100, freq="2D")
    x = 0.3 * np.arange(100) + rng.normal(size=100)
    fit, (finding,) = stats.linregress(2 * np.arange(100), x), cppjax.detect(pd.Series(x, days))
    (segment,) = finding.segments
    assert (finding.time_unit, segment.growth) == ("day", None)
    assert segment.slope == pytest.approx(fit.slope)
    assert_allclose(segment.slope_interval, stats.t.interval(0.9, 98, fit.slope, fit.stderr))


def test_the_next_value_allows_for_the_error_of_the_line():
    t = np.arange(24.0)
    x = 10 + t + np.random.default_rng(0).normal(size=24)
    (finding,) = cppjax.detect(x, shape="joined", scale="linear", noise="independent")
    line = stats.linregress(t, x)
    # The prediction interval of least squares, with the normal law's quantile.
    reach = 1.96 * line.stderr * np.sqrt(24 * t.var() * (1 + 1 / 24) + (24 - t.mean()) ** 2)
    assert_allclose(finding.forecast, line.intercept + 24 * line.slope + reach * np.array([0, -1, 1]), rtol=1e-6)


def test_growth_is_the_annual_percent_change_and_is_stored(tmp_path):
    trend = KINDS["36 yearly rates, with three bends"](np.random.default_rng(0))
    detection = cppjax.detect(pd.Series(trend.x, pd.date_range("1980", periods=36, freq="YS")), scale="log")
    for segment, truth in zip(detection[0].segments, 100 * np.expm1(trend.slopes), strict=True):
        assert abs(segment.growth - truth) < np.ptp(segment.growth_interval)  # about 3.4 standard errors
    assert "%/year" in detection.report() and "Growth in each year" in detection.report()
    assert detection.to_frame()["slope_after"].tolist() == [each.slope for each in detection[0].segments[1:]]
    (exported,) = json.loads(to_json(detection))["series"]
    assert exported["segments"][1]["growth"] == detection[0].segments[1].growth
    assert exported["changepoints"][1]["time_interval"] == ["1998-01-01", "2000-01-01"]
    detection.save(tmp_path / "rates.nc")
    (loaded,) = cppjax.Detection.load(tmp_path / "rates.nc")
    assert (loaded.segments, loaded.changes) == (detection[0].segments, detection[0].changes)
    assert not np.isnan(detection.plot().axes[0].lines[2].get_ydata()).any()  # the fitted line has no break


def test_a_threshold_between_two_doses():
    dose = np.repeat([0, 1, 2, 4, 6, 8, 12, 16, 24, 32.0], 5)
    response = 5 + 0.8 * np.maximum(dose - 7, 0) + np.random.default_rng(0).normal(0, 0.4, 50)
    (finding,) = cppjax.detect(pd.Series(response, dose), shape="joined")
    (change,) = finding.changes
    assert change.time_interval[0] <= 7 <= change.time_interval[1] <= 12
    for each in (finding, cppjax.detect(pd.Series(response, dose), "joined-trend")[0]):
        assert each.probability[np.arange(50) % 5 > 0].max() == 0 < each.changed
    fits = [np.linalg.lstsq(ramps(dose, [knot]), response)[:2] for knot in np.linspace(4, 12, 801)]
    slopes = min(fits, key=lambda fit: fit[1][0])[0][1:].cumsum()
    assert_allclose([segment.slope for segment in finding.segments], slopes, atol=0.002)


@pytest.mark.slow
def test_a_named_model_tells_bends_from_jumps_and_forecasts_in_its_times():
    t = np.arange(60)
    x = 0.2 * t - 0.6 * np.maximum(t - 20, 0) + 12 * (t >= 40) + np.random.default_rng(0).normal(0, 0.3, 60)
    model = models.JoinedTrend(0.3, 0, 10, 0.05, jumps=0.3)
    detection = cppjax.detect(pd.Series(x, pd.Index(10 * t, name="metres")), model)
    assert [(change.kind, change.direction) for change in detection[0].changes] == [("slope", "down"), ("level", "up")]
    assert_allclose([segment.slope for segment in detection[0].segments], [0.02, -0.04, -0.04], atol=0.004)
    assert detection.predict().mean == pytest.approx(0, abs=0.5)


def test_steps_in_counts_are_no_bends():
    rng = np.random.default_rng(0)
    for finding in cppjax.detect(rng.poisson(np.repeat([[5, 10, 20, 8]] * 6, 30, 1))):
        assert "join" not in finding.account and finding.segments[0].slope == 0


@pytest.mark.parametrize("options", [{"noise": "walk"}, {"scale": "ranks"}, {"method": "jacobi"}, {"panel": True}])
def test_what_joined_lines_cannot_go_with(options):
    with pytest.raises(cppjax.InputError, match='shape="line"'):
        cppjax.detect(np.ones((2, 20)), shape="joined", **options)
