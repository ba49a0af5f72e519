import pickle

import jax
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cppjax
from cppjax import models

YEARS, NILE = cppjax.datasets.nile()
FLOW = pd.Series(NILE, pd.Index(YEARS, name="year"), name="<b>$flow$")
X = cppjax.datasets.steps([0, 4], 6, batch=(3,))
DAYS = pd.date_range("2024-01-01", periods=12)
MODEL = models.NormalMean(scale=3)


@pytest.mark.quick
def test_a_posterior_states_its_finding_in_the_inputs_labels(compilations):
    plain = cppjax.exact(NILE)
    compilations.clear()
    posterior = cppjax.exact(FLOW)
    assert not compilations
    assert f"last change at 1899, probability {plain.last[28]:.2f}; 90% between 18" in repr(posterior)
    assert "&lt;b&gt;$flow$" in posterior._repr_html_()
    assert posterior.to_frame()["last"].idxmax() == posterior.to_xarray()["last"].idxmax("time") == 1899
    assert repr(pickle.loads(pickle.dumps(posterior))) == repr(posterior)
    assert "last change at 28" in repr(jax.tree.map(lambda leaf: leaf, posterior))


def test_time_is_found_wherever_it_lies():
    expected, frame = cppjax.exact(X, MODEL).last, pd.DataFrame(X.T, DAYS, ["a", "b", "c"])
    array = xr.DataArray(X.T, {"time": DAYS, "site": ["a", "b", "c"]})
    for data in (array, frame, frame.reset_index(names="day"), array.to_dataset("site")):
        posterior = cppjax.exact(data, MODEL)
        assert_allclose(posterior.last, expected)
        assert posterior.to_frame().loc[("b", DAYS[6]), "last"] == expected[1, 6]
    with pytest.warns(cppjax.DataWarning, match="out of order"):
        assert_allclose(cppjax.exact(frame[::-1], MODEL).last, expected)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda x: cppjax.exact(x, MODEL, history=True), "last change at 2024-01-07"),
        (lambda x: cppjax.smooth(x, MODEL), "1 change, at 2024-01-07"),
        (lambda x: cppjax.track(x, MODEL), "at 2024-01-12, mean 3."),
        (lambda x: cppjax.predict(x, MODEL), "next value about 3."),
        (lambda x: cppjax.mcmc(x, MODEL), "last change at 2024-01-07"),
    ],
    ids=["exact", "smooth", "track", "predict", "mcmc"],
)
def test_every_result_shows_itself(method, words, tmp_path):
    posterior = method(pd.DataFrame(X.T, DAYS, ["a", "<i>", "$\\frac{$"]))
    assert words in repr(posterior)
    assert "&lt;i&gt;" in posterior._repr_html_()
    assert posterior.to_xarray()["time"].values[-1] == DAYS[-1]
    assert len(posterior.to_frame()) == (3 if isinstance(posterior, cppjax.Predictive) else 36)
    for figure in (posterior.plot(), posterior.plot("$\\frac{$")):
        figure.savefig(tmp_path / "figure.png", dpi=30)
    assert "$\\frac{$" in figure.axes[0].get_title()


@pytest.mark.parametrize(
    "options",
    [{}, {"sweeps": 1}, {"tol": 1e-12, "sweeps": 20}, {"window": 6, "sweeps": 2}],
    ids=["plain", "one", "tol", "window"],
)
def test_jacobi_has_a_gradient(options):
    def chance(hazard):
        return cppjax.jacobi(X[0], MODEL, hazard, **options).last[6]

    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.grad(chance))(0.1), (chance(0.100001) - chance(0.099999)) / 2e-6, rtol=1e-5)
