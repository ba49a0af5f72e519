"""Every function takes labelled input in time order, and matches what goes with it by label."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import cppjax
from cppjax import DataWarning, InputError, alarms, hazards, models

MODEL = models.NormalMean(scale=5)
X = cppjax.datasets.steps([0, 5], [30, 10])
YEARS, DAYS = pd.Index(np.arange(1950, 1990), name="year"), pd.date_range("2024-01-01", periods=40)
SHUFFLED = np.random.default_rng(0).permutation(40)

BACKWARD = {
    "named years": pd.Series(X, YEARS)[::-1],
    "bare years": pd.Series(X, YEARS.rename(None))[::-1],
    "shuffled years": pd.Series(X, YEARS).iloc[SHUFFLED],
    "dates as text": pd.Series(X, DAYS.strftime("%Y-%m-%d"))[::-1],
    "quarters as text": pd.Series(X, [f"Q{k % 4 + 1} {2000 + k // 4}" for k in range(40)])[::-1],
    "durations": pd.Series(X, DAYS - DAYS[0])[::-1],
    "a table": pd.DataFrame({"flow": X}, YEARS)[::-1],
    "a column of years": pd.DataFrame({"year": YEARS[::-1], "flow": X[::-1]}),
    "xarray": xarray.DataArray(X, {"year": YEARS})[::-1],
}


@pytest.mark.parametrize("kind", BACKWARD)
def test_exact_takes_values_in_the_order_that_detect_does(kind):
    assert cppjax.detect(BACKWARD[kind], MODEL).changepoints == [30]
    with pytest.warns(DataWarning, match="sorted"):
        last = cppjax.exact(BACKWARD[kind], MODEL).last
    assert_allclose(last.reshape(-1, 40)[-1], cppjax.exact(X, MODEL).last, atol=1e-12)


@pytest.mark.parametrize(
    "answer",
    [
        lambda x: cppjax.smooth(x, MODEL).change,
        lambda x: cppjax.predict(x, MODEL).mean,
        lambda x: alarms.cusum(x),
        lambda x: alarms.cpp(x, MODEL),
        lambda x: cppjax.truth.enumerate_segmentations(x, MODEL).change,
    ],
)
def test_every_function_sorts_by_time(answer):
    series = pd.Series(X, YEARS).iloc[22:34]
    with pytest.warns(DataWarning, match="sorted"):
        assert_allclose(answer(series[::-1]), answer(series.to_numpy()))


def test_an_index_left_over_from_sorting_reorders_nothing():
    assert_allclose(cppjax.exact(pd.Series(X, SHUFFLED), MODEL).last, cppjax.exact(X, MODEL).last)


def test_an_index_that_names_several_series_gives_a_batch():
    long = pd.DataFrame({"a": X, "b": -X}, DAYS.rename("day")).rename_axis(columns="site").stack()
    assert cppjax.exact(long, MODEL).last.argmax(-1).tolist() == [30, 30]


PRICE = pd.Series(np.repeat([0.0, 4, 1, 6], 10) + np.random.default_rng(1).normal(size=40), DAYS, name="price")
SALES = (3 * PRICE + np.random.default_rng(2).normal(size=40)).rename("sales")
DATA = {
    "a Series": SALES,
    "newest first": SALES[::-1],
    "a column of dates": SALES.rename_axis("day").reset_index(),
    "a dict": {"shop": SALES[::-1]},
    "xarray": xarray.DataArray(SALES.rename_axis("time"))[::-1],
}


@pytest.mark.parametrize("kind", DATA)
@pytest.mark.parametrize("keyword", ["covariates", "errors"])
def test_a_side_column_is_matched_by_label(kind, keyword):
    column = PRICE if keyword == "covariates" else PRICE.abs() + 1
    expected = cppjax.detect(SALES, **{keyword: column.to_numpy()})[0]
    longer = pd.concat([column, pd.Series(99.0, DAYS - pd.Timedelta(days=100))]).sample(frac=1, random_state=0)
    for given in (longer, xarray.DataArray(longer.rename_axis("time"))):
        assert_allclose(cppjax.detect(DATA[kind], **{keyword: given})[0].probability, expected.probability, atol=1e-9)
    with pytest.raises(InputError, match="no single value for 2024-01-01"):
        cppjax.detect(DATA[kind], **{keyword: column.shift(1, "D")})


@pytest.mark.parametrize("kind", ["newest first", "xarray"])
def test_plain_numbers_go_with_the_rows_as_they_were_given(kind):
    found = cppjax.detect(DATA[kind], covariates=PRICE.to_numpy()[::-1])[0]
    assert_allclose(found.probability, cppjax.detect(SALES, covariates=PRICE)[0].probability)


def test_per_step_is_matched_by_label():
    chances, series = pd.Series(np.where(np.arange(41) == 12, 1, np.linspace(0.01, 0.3, 41))), pd.Series(X, DAYS)
    labelled = chances.set_axis(pd.date_range(DAYS[0], periods=41))[::-1]
    for wrapped in (lambda prior: prior, lambda prior: hazards.min_length(2, prior)):
        plain, prior = (wrapped(hazards.per_step(each)) for each in (chances.to_numpy(), labelled))
        assert_allclose(cppjax.exact(series, MODEL, prior).last, cppjax.exact(X, MODEL, plain).last)
        assert_allclose(cppjax.predict(series, MODEL, prior).mean, cppjax.predict(X, MODEL, plain).mean)
        assert cppjax.detect(series, MODEL, hazard=prior).changepoints[0] == 12
    with pytest.raises(InputError, match="no single value for 2024-01-01"):
        cppjax.exact(series, MODEL, hazards.per_step(labelled.shift(1, "D")))


def test_numbers_for_each_series_are_matched_by_name():
    table, order = pd.DataFrame({"a": X, "b": X}, DAYS), ["b", "a"]
    model, hazard, lengths = models.NormalMean(pd.Series([3, 1], order)), pd.Series([0.3, 0.01], order), [35, 40]
    expected = cppjax.exact(table, models.NormalMean(np.array([1, 3])), [0.01, 0.3], lengths=lengths[::-1])
    assert_allclose(cppjax.exact(table, model, hazard, lengths=pd.Series(lengths, order)).last, expected.last)
    with pytest.raises(InputError, match="no single value for a"):
        cppjax.exact(table, MODEL, hazard.set_axis(["b", "c"]))
