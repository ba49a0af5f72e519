import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import cppjax
from cppjax import InputError, cluster, hazards, models

X = cppjax.datasets.steps([0, 3], 12, batch=(4, 4))
DAYS = pd.date_range("2024-01-01", periods=24)
COORDS = {"lat": [10, 20, 30, 40], "lon": list("abcd"), "time": DAYS}
GRID = xr.DataArray(X, COORDS).assign_coords(height=("lat", [5.0, 6, 7, 8]))
LAZY = GRID.transpose("time", ...).chunk(time=10, lat=2)
SIGMA, HAZARD = np.array([0.5, 1, 2, 4]), np.array([0.01, 0.05, 0.1, 0.2])
MODEL = models.NormalMean()


def assert_same(lazy, result):
    expected = result.to_xarray()
    assert set(lazy.data_vars) == set(expected.data_vars)
    computed = lazy.compute()
    for name, field in expected.items():
        assert lazy[name].dtype == computed[name].dtype == field.dtype
        np.testing.assert_allclose(computed[name], field, atol=1e-5 if field.dtype == np.float32 else 1e-10)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (cppjax.jacobi, {}),
        (cppjax.jacobi, {"sweeps": 2}),
        (cppjax.exact, {}),
        (cppjax.pruned, {"candidates": 8}),
        (cppjax.smooth, {}),
    ],
    ids=["jacobi", "sweeps", "exact", "pruned", "smooth"],
)
@pytest.mark.slow
def test_two_workers_give_what_one_machine_does(function, options, client):
    # By position, a sigma for each latitude would fall on the longitudes. Its labels are in another order, too.
    sigma = xr.DataArray(SIGMA, {"lat": COORDS["lat"]})[::-1]
    hazard = xr.DataArray(HAZARD, dims="lon").chunk()
    lazy = cluster.apply(function, LAZY, models.NormalMean(sigma), hazard, lengths=[24, 20, 24, 9], **options)
    with dask.config.set(scheduler=client):
        assert_same(lazy, function(X, models.NormalMean(SIGMA[:, None]), HAZARD, lengths=[24, 20, 24, 9], **options))
    assert lazy["valid"].dims == ("lat", "lon")
    assert all(lazy[name].equals(GRID[name]) for name in GRID.coords)


def test_one_machine_matches_parameters_by_name_too():
    sigma = xr.DataArray(SIGMA, {"lat": COORDS["lat"]})[::-1]
    np.testing.assert_array_equal(
        cppjax.exact(GRID, models.NormalMean(sigma)).last, cppjax.exact(X, models.NormalMean(SIGMA[:, None])).last
    )


def test_nothing_is_read_until_it_is_asked_for_and_then_only_that_block():
    def read(block, block_id=None):
        blocks.append(block_id)
        return block

    blocks = []
    lazy = cluster.apply(cppjax.exact, da.from_array(X, (1, 4, 24)).map_blocks(read, meta=X[:0]), MODEL)
    assert blocks == []
    lazy.isel(batch_0=2).compute(scheduler="synchronous")
    assert blocks == [(2, 0, 0)]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_the_dataset_can_be_written(client, tmp_path):
    lazy, result = cluster.apply(cppjax.smooth, GRID.chunk(lat=(1, 2, 1)), MODEL), cppjax.smooth(X, MODEL)
    with dask.config.set(scheduler=client):
        lazy.to_zarr(tmp_path / "result.zarr")
    lazy.to_netcdf(tmp_path / "result.nc")
    for stored in (xr.open_zarr(tmp_path / "result.zarr"), xr.load_dataset(tmp_path / "result.nc")):
        assert_same(stored, result)
        assert (stored["time"] == DAYS).all()


WIDE = pd.DataFrame(X[0].T, DAYS, list("abcd"))
CASES = {
    "one series": lambda: (da.from_array(X[0, 0], 5), X[0, 0], MODEL, 0.02, {}),
    "float32 and a history": lambda: (LAZY.astype("f4"), X.astype("f4"), MODEL, 0.02, {"history": True}),
    "no second pass": lambda: (LAZY, X, MODEL, 0.02, {"second_last": False}),
    "whole numbers, and a family": lambda: (abs(LAZY).astype(int), abs(X).astype(int), "poisson", 0.02, {}),
    "more hazards than series": lambda: (LAZY[:, 0], X[0], MODEL, HAZARD[:, None], {}),
    "a prior for each series": lambda: (LAZY, X, MODEL, hazards.min_length(3, HAZARD[:, None]), {}),
    "rows": lambda: (da.from_array(X.swapaxes(1, 2), 2), X.swapaxes(1, 2), "channels", 0.02, {}),
    "a Dataset": lambda: (LAZY[:, 0].to_dataset("lon"), X[0], MODEL, 0.02, {}),
    "pandas": lambda: (WIDE, WIDE, MODEL, 0.02, {}),
    "a Dask DataFrame": lambda: (dd.from_pandas(WIDE, npartitions=3), WIDE, MODEL, 0.02, {}),
    "a user's model": lambda: (
        da.from_array(X[0, :2], (1, 24)),
        X[0, :2],
        models.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.Normal(loc, 1)),
        0.02,
        {},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_other_inputs_give_what_one_machine_does(name):
    lazy, x, model, hazard, options = CASES[name]()
    assert_same(cluster.apply(cppjax.exact, lazy, model, hazard, **options), cppjax.exact(x, model, hazard, **options))


def test_blocks_stay_small_whatever_the_input_has():
    lazy = cluster.apply(cppjax.exact, da.zeros((10**6, 1000), chunks=(10**5, 100)))
    assert 2**19 < np.prod(lazy["last"].data.chunksize) <= 2**20


def test_blocks_draw_their_own_random_numbers():
    twins = da.from_array(np.tile(X[0, 0], (2, 1)), (1, 24))
    last = cluster.apply(cppjax.jacobi, twins, MODEL, evidence="draw", key=0)["last"].values
    assert not np.allclose(*last)


def test_a_bad_series_is_named_by_its_labels():
    lazy = cluster.apply(cppjax.exact, LAZY.where((LAZY.lat != 40) | (LAZY.lon != "b"), np.inf), MODEL)
    with pytest.raises(InputError, match="'40,b' is infinite at index 0"):
        lazy.compute()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (cppjax.detect, {}, "apply takes"),
        (cppjax.exact, {"sweeps": 2}, "sweeps"),
        (cppjax.exact, {"hazard": [0.1] * 3}, "broadcast"),
    ],
)
def test_mistakes_are_refused_at_once(function, options, message):
    with pytest.raises(InputError, match=message):
        cluster.apply(function, LAZY, **options)
