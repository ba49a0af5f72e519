import concurrent.futures
import os
import signal
import time

import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cppjax
from cppjax import InputError, cluster
from cppjax.runtime import resources

X = cppjax.datasets.steps([0, 4], 15, batch=(12,))
ARRAY = xr.DataArray(X, {"site": [f"s{k:02}" for k in range(12)], "time": np.arange(30)})
MODEL = "normal-mean"


def assert_equals_local(folder, x=X):
    stored, local = cluster.load(folder), cppjax.detect(ARRAY.copy(data=x), MODEL).to_frame()
    times = ["time", "earliest", "latest"]
    assert stored[times].values.tolist() == local[times].astype(str).values.tolist()
    pd.testing.assert_frame_equal(
        stored.drop(columns=[*times, "error"]), local.drop(columns=[*times, "error"]), atol=1e-9
    )


def test_parquet_whose_series_span_files_survives_a_killed_worker(client, tmp_path, monkeypatch, command):
    monkeypatch.setattr(cluster.tables, "ROWS_A_PARTITION", 45)
    source, output = tmp_path / "input", tmp_path / "output"
    source.mkdir()
    long = ARRAY.to_dataframe("value").reset_index().sample(frac=1, random_state=0)
    for k in range(3):
        long[k::3].to_parquet(source / f"{k}.parquet", index=False, row_group_size=70)
    options = {"by": "site", "time": "time", "scheduler": client}
    victim = next(iter(client.run(os.getpid).values()))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        running = pool.submit(cluster.detect, source, output, MODEL, **options)
        while not running.done() and not any(output.glob("_staging/*.arrow")):
            time.sleep(0.005)
        assert not running.done()
        os.kill(victim, signal.SIGKILL)
        first = running.result(300)
    assert (first.series, first.skipped, len(first.parts)) == (12, 0, 8)
    assert_equals_local(output)

    first.parts[2].unlink()
    flags = ["--by", "site", "--time", "time", "--model", MODEL, "--scheduler", client.scheduler.address]
    assert (
        "12 series in 8 partitions, 7 of them already done" in command("detect", source, "--output", output, *flags)[1]
    )
    assert cluster.detect(source, output, MODEL, sensitivity=2, **options).skipped == 0
    cluster.detect(source, output, MODEL, **options)
    long[:120].to_parquet(source / "0.parquet", index=False)
    assert cluster.detect(source, output, MODEL, **options).skipped == 0
    assert len(list(output.glob("*.parquet"))) == 8


def test_xarray_redoes_only_the_partition_that_changed(client, tmp_path):
    assert cluster.detect(ARRAY.chunk(site=4, time=10), tmp_path, MODEL, scheduler=client).skipped == 0
    assert_equals_local(tmp_path)
    changed = X.copy()
    changed[5] = changed[5, ::-1]
    assert cluster.detect(ARRAY.copy(data=changed).chunk(site=4), tmp_path, MODEL).skipped == 2
    assert_equals_local(tmp_path, changed)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "part-0.parquet").write_text("mine")
    with pytest.raises(InputError, match="new or empty"):
        cluster.detect(ARRAY, tmp_path)
    assert (tmp_path / "part-0.parquet").read_text() == "mine"


def test_a_version_1_folder_still_opens():
    assert cluster.load("tests/fixtures/partitions_v1")[["series", "index", "time"]].values.tolist() == [
        ["flow", 28, "1899"]
    ]


def test_a_version_5_folder_opens_and_earlier_ones_gain_its_columns():
    latest = cluster.load("tests/fixtures/partitions_v5")
    assert latest[["time", "direction", "earliest", "latest"]].values.tolist() == [["1899", "down", "1898", "1899"]]
    assert latest["percent"].tolist() == [pytest.approx(100 * (850 / 1097.75 - 1), abs=0.01)]
    for version in (1, 2, 3):
        assert list(cluster.load(f"tests/fixtures/partitions_v{version}")) == list(latest)


def test_a_version_3_folder_opens():
    assert cluster.load("tests/fixtures/partitions_v3")["size"].tolist() == [pytest.approx(1.9, abs=0.1)]


def test_a_version_2_folder_opens():
    assert cluster.load("tests/fixtures/partitions_v2")["size"].isna().all()
    assert cluster.load("tests/fixtures/partitions_v2")[["index", "kind"]].values.tolist() == [[28, "level"]]


@pytest.mark.parametrize(
    "ids",
    [[2**60 + 1, 2**60 + 2, None], [b"\xff\x01", b"\xff\x02", b"ok"], ["007", "7", "8"]],
    ids=["long", "binary", "hive"],
)
def test_the_cluster_and_one_machine_give_the_same_rows(ids, tmp_path):
    table = pd.DataFrame(
        {
            "id": pd.Series(np.repeat(np.array(ids, object), 30), dtype=object),
            "t": np.tile(np.arange(30.0), 3),
            "v": np.round(10 * X[:3].ravel()),
        }
    )
    table.loc[5, "t"], table["late"] = np.nan, np.where(table["t"] >= 10, X[3:6].ravel(), np.nan)
    for batch, part in table.groupby(table["late"].notna()):
        part = part if batch else part.drop(columns="late").astype({"v": int})
        for folder, rows in part.groupby("id") if ids[0] == "007" else [(None, part)]:
            path = tmp_path / f"batch={int(batch)}" / (f"id={folder}" if folder else "")
            path.mkdir(parents=True, exist_ok=True)
            rows.drop(columns="id" if folder else []).to_parquet(path / "rows.parquet", index=True)
    for _ in range(2):
        cluster.detect(tmp_path, tmp_path / "results", MODEL, by="id", time="t")
    stored = cluster.load(tmp_path / "results")
    local = (
        cppjax.detect(table, MODEL, by="id", time="t").to_frame().sort_values(["series", "index"], ignore_index=True)
    )
    assert stored["series"].nunique() == 6
    pd.testing.assert_frame_equal(
        stored[["series", "index", "probability"]], local[["series", "index", "probability"]], atol=1e-9
    )


LONG = ARRAY.to_dataframe("value").reset_index().sample(frac=1, random_state=0)
WIDE = ARRAY.T.to_pandas().set_axis(pd.date_range("2024-01-01", periods=30, name="day"))
DATASET = xr.Dataset(
    {"a": ARRAY, "b": ARRAY[0, ::-1].drop_vars(["site", "time"]), "height": ARRAY[:, 0].drop_vars("time")}
)
BY = {"by": "site", "time": "time"}
# What a cluster is given, the same in memory, and the options.
INPUTS = {
    "long pandas": lambda: (LONG, LONG, BY),
    "wide pandas": lambda: (WIDE, WIDE, {}),
    "long Dask": lambda: (dd.from_pandas(LONG.astype({"site": "category"}), npartitions=3), LONG, BY),
    "long Dask, indexed by time": lambda: (dd.from_pandas(LONG.set_index("time"), npartitions=2), LONG, BY),
    "wide Dask": lambda: (dd.from_pandas(WIDE, npartitions=3), WIDE, {}),
    "Dask array": lambda: (da.from_array(X.reshape(3, 4, 30), (2, 4, 10)), X.reshape(3, 4, 30), {}),
    "Dataset": lambda: (DATASET.chunk(site=6), DATASET, {}),
    "NumPy": lambda: (X, X, {}),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_every_container_gives_what_one_machine_does(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster.frames, "ROWS_A_PARTITION", 180)
    monkeypatch.setattr(cluster.frames, "COLUMNS_A_PARTITION", 6)
    data, in_memory, options = INPUTS[kind]()
    first = cluster.detect(data, tmp_path, MODEL, **options)
    local = cppjax.detect(in_memory, MODEL, **options).to_frame().sort_values(["series", "index"], ignore_index=True)
    compared = ["series", "index", "probability"]
    pd.testing.assert_frame_equal(cluster.load(tmp_path)[compared], local[compared], atol=1e-9)
    assert first.skipped == 0 and len(first.parts) > 1
    assert cluster.detect(data, tmp_path, MODEL, **options).skipped == len(first.parts)


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, npartitions=2)])
def test_a_frame_with_another_value_is_analysed_again(wrap, tmp_path):
    cluster.detect(wrap(LONG), tmp_path, MODEL, **BY)
    cluster.detect(wrap(LONG.assign(value=-LONG["value"])), tmp_path, MODEL, **BY)
    assert_equals_local(tmp_path, -X)


def test_a_long_dask_frame_is_not_taken_for_a_wide_one(tmp_path):
    with pytest.raises(InputError, match="by="):
        cluster.detect(dd.from_pandas(LONG, npartitions=2), tmp_path, MODEL, time="time")


@pytest.mark.parametrize("protocol", ["file", "memory"])
def test_input_and_output_may_be_urls(protocol, tmp_path, command):
    root = f"{protocol}://{tmp_path}"
    for site, rows in LONG.groupby("site"):
        with fsspec.open(f"{root}/input/site={site}/rows.parquet", "wb", auto_mkdir=True) as file:
            rows.drop(columns="site").to_parquet(file, index=False)
    assert cluster.detect(f"{root}/input", f"{root}/input/results", MODEL, **BY).skipped == 0
    assert_equals_local(f"{root}/input/results")
    flags = ["--by", "site", "--time", "time", "--model", MODEL, "--scheduler", "local"]
    assert (
        "1 of them already done" in command("detect", f"{root}/input", "--output", f"{root}/input/results", *flags)[1]
    )
    with fsspec.open(f"{root}/input/site=s00/rows.parquet", "wb") as file:
        LONG[LONG["site"] == "s01"].drop(columns="site").to_parquet(file, index=False)
    assert cluster.detect(f"{root}/input", f"{root}/input/results", MODEL, **BY).skipped == 0
    assert_equals_local(f"{root}/input/results", X[[1, *range(1, 12)]])
    assert len(fsspec.filesystem(protocol).find(f"{tmp_path}/input/results")) == 2
    assert any(tmp_path.iterdir()) == (protocol == "file")


def test_a_folder_that_workers_cannot_see_is_refused(client, tmp_path):
    with pytest.raises(InputError, match="worker cannot see"):
        cluster.detect(ARRAY.chunk(site=6), f"memory://{tmp_path}", MODEL, scheduler=client)


def test_an_unknown_protocol_is_named(tmp_path):
    with pytest.raises(InputError, match="nosuch://"):
        cluster.detect(ARRAY, "nosuch://bucket/results")


def test_a_worker_keeps_to_its_limits(client):
    assert client.submit(lambda: (resources.host_budget(), resources.cores())).result() == (1e9, 1)
