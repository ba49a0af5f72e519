"""Sizes are in the reader's terms, in the report, the figure and the workbook."""

import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cppjax

DAY = np.arange(728)
DAYS, LATER = pd.date_range("2023-01-02", periods=728, name="day"), DAY >= 364
NOISE = np.random.default_rng(0).normal(size=728)
WEEKLY = 100 * np.where(DAY % 7 >= 5, 0.2, 1) * np.where(LATER, 1.5, 1) * np.exp(0.05 * NOISE)


@pytest.mark.parametrize("scale", ["linear", "log", "sqrt"])
@pytest.mark.parametrize("x", [np.exp(np.where(LATER, 3.3 + 1.1 * NOISE, 4 + 0.3 * NOISE)), WEEKLY])
def test_levels_are_arithmetic_means_on_every_scale(x, scale):
    (change,) = cppjax.detect(x, scale=scale, shape="level", changes=1)[0].changes
    before, after = x[: change.index].mean(), x[change.index :].mean()
    # Spikes are set aside, and the square root of a season that grows is fitted only roughly.
    close = 0.005 if scale == "log" else 0.12
    assert (change.before, change.after) == pytest.approx((before, after), rel=close)
    assert change.percent == pytest.approx(100 * (after / before - 1), abs=100 * close)


@pytest.mark.parametrize("model", ["log-normal", "histogram", "exponential"])
def test_levels_are_means_under_named_models_too(model):
    x = np.exp(np.where(LATER, 2.5 + 1.1 * NOISE, 4 + 0.3 * NOISE))[264:464]
    (change,) = cppjax.detect(x, model, changes=1)[0].changes
    assert (change.before, change.after) == pytest.approx((x[: change.index].mean(), x[change.index :].mean()), 0.03)


@pytest.mark.parametrize(
    ("x", "percent"),
    [
        (100 + NOISE - 20 * LATER, -20),
        (-100 + NOISE + 20 * LATER, 20),
        (np.where(LATER, 0, 100 + NOISE), -100),
        (NOISE + 5 * LATER, None),
        (np.where(LATER, 100 + NOISE, 0), None),
        (100 + NOISE + 0.2 * np.maximum(DAY - 364, 0), None),
    ],
)
def test_a_percent_needs_a_level_that_is_clear_of_zero(x, percent):
    (change,) = cppjax.detect(x)[0].changes
    assert change.percent == (percent and pytest.approx(percent, abs=0.5))


def test_the_percent_of_several_channels_is_of_the_one_that_moved():
    table = pd.DataFrame({"a": 10 + NOISE[::-1], "b": 100 + NOISE + 30 * LATER})[264:464]
    (change,) = cppjax.detect(table, multivariate=True)[0].changes
    assert change.percent == pytest.approx(30, abs=0.5)


def test_a_result_of_an_earlier_release_has_percents():
    for version in range(1, 6):
        findings = cppjax.Detection.load(f"tests/fixtures/detection_v{version}.nc")
        for change in [each for finding in findings for each in finding.changes if each.percent is not None]:
            assert np.any(np.isclose(change.after, change.before + np.abs(change.before) * change.percent / 100))
        assert "<table" in findings.to_html()
    assert cppjax.Detection.load("tests/fixtures/detection_v1.nc").to_frame()["percent"].notna().any()


def test_a_slight_change_without_noise_is_ranked_last():
    table = {"budget": 1000.0 + 10 * LATER} | {f"up {k}": 100 + 3 * NOISE + k * LATER for k in (10, 40, 20, 30)}
    rows = str(cppjax.detect(table)).splitlines()[3:8]
    assert [row[:6].strip() for row in rows] == ["up 40", "up 30", "up 20", "up 10", "budget"]


def test_a_figure_says_how_many_changed_series_it_leaves_out():
    figure = cppjax.detect([NOISE[:100] + 9 * (DAY[:100] >= 50) * (k < 8) for k in range(11)]).plot()
    assert figure.get_suptitle() == "Of 11 series, 8 changed. Only the 6 with the largest changes are shown."


def test_the_level_of_many_weeks_is_drawn_without_its_season(tmp_path):
    cppjax.detect(WEEKLY).save(tmp_path / "a.nc")
    top = cppjax.Detection.load(tmp_path / "a.nc").plot().axes[0]
    (level,) = [line.get_ydata() for line in top.lines if line.get_color() == "#0072B2"]
    assert np.unique(level[np.isfinite(level)]) == pytest.approx([WEEKLY[~LATER].mean(), WEEKLY[LATER].mean()], 0.01)
    assert not top.collections


def test_probability_labels_do_not_touch():
    figure = cppjax.detect(NOISE + 15 * np.searchsorted([100, 110, 120, 400, 412], DAY, "right"), "normal-mean").plot()
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[1].texts]
    assert len(boxes) >= 2
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_workbook_has_directions_times_and_events(command, tmp_path):
    noise = np.random.default_rng(1).normal(size=(120, 6))
    pd.DataFrame(100 + noise - 20 * (DAY[:120, None] >= 70), DAYS[:120], list("abcdef")).to_csv(tmp_path / "in.csv")
    assert command("detect", tmp_path / "in.csv", "--panel", "--output", tmp_path / "out.xlsx")[0] == 0
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    change, event = (dict(zip(*list(book[name].values)[:2], strict=True)) for name in ("changes", "events"))
    assert (change["direction"], round(change["percent"])) == ("down", -20)
    assert change["earliest"] == change["latest"] == event["time"] == event["earliest"] == DAYS[70]
    assert sorted(event["series"].split(", ")) == list("abcdef")
