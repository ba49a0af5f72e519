import concurrent.futures
import os
import signal
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import cppjax
from cppjax import InputError, cluster

X = cppjax.datasets.steps([0, 4], 15, batch=(12,))
ARRAY = xr.DataArray(X, {"site": [f"s{k:02}" for k in range(12)], "time": np.arange(30)})
MODEL = "normal-mean"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False}) as workers,
        Client(workers) as client,
    ):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            assert {link.laddr.ip for link in process.net_connections() if link.status == "LISTEN"} <= {"127.0.0.1"}
        yield client


def assert_equals_local(folder, x=X):
    found, local = cluster.load(folder), cppjax.detect(ARRAY.copy(data=x), MODEL).to_frame()
    assert found["time"].tolist() == local["time"].astype(str).tolist()
    pd.testing.assert_frame_equal(
        found.drop(columns=["time", "error"]), local.drop(columns=["time", "error"]), atol=1e-9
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


def test_a_version_2_folder_opens():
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
        for folder, own in part.groupby("id") if ids[0] == "007" else [(None, part)]:
            path = tmp_path / f"batch={int(batch)}" / (f"id={folder}" if folder else "")
            path.mkdir(parents=True, exist_ok=True)
            own.drop(columns="id" if folder else []).to_parquet(path / "rows.parquet", index=True)
    for _ in range(2):
        cluster.detect(tmp_path, tmp_path / "results", MODEL, by="id", time="t")
    found = cluster.load(tmp_path / "results")
    local = (
        cppjax.detect(table, MODEL, by="id", time="t").to_frame().sort_values(["series", "index"], ignore_index=True)
    )
    assert found["series"].nunique() == 6
    pd.testing.assert_frame_equal(
        found[["series", "index", "probability"]], local[["series", "index", "probability"]], atol=1e-9
    )
