"""No file is lost, half written, left lying about, or read back with other content."""

import contextlib
import functools
import http.server
import os
import signal
import stat
import subprocess
import sys
import threading

import fsspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cppjax
from cppjax import InputError, Monitor, cluster, models
from cppjax.cluster import folder as stores
from cppjax.cluster import run
from cppjax.io import atomic

X = cppjax.datasets.steps([0, 9], 10)
TEXT = pd.Series(X, name="load").to_csv(index=False)


def test_an_output_may_not_be_the_file_on_standard_input(command, tmp_path, monkeypatch):
    (path := tmp_path / "in.csv").write_text(TEXT)
    with path.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        code, _, said = command("detect", "-", "--output", path)
    assert (code, path.read_text()) == (2, TEXT)
    assert "would overwrite an input" in said


def test_an_ending_that_is_not_written_is_refused(command, tmp_path):
    code, _, said = command("detect", "absent.csv", "--output", tmp_path / "report.txt")
    assert (code, os.listdir(tmp_path)) == (2, [])
    assert "must end in one of: .html, .csv" in said


def flipped(path, count):
    """The file with one bit flipped, again and again. The last two flips are in its last bytes."""
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in [*rng.integers(len(whole), size=count), -1, -40]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged)
        yield path


def test_a_flipped_bit_in_a_detection_is_noticed(tmp_path):
    cppjax.detect(X).save(tmp_path / "a.nc")
    for path in flipped(tmp_path / "a.nc", 80):
        with pytest.raises(InputError, match="damaged"):
            cppjax.Detection.load(path)


def test_a_version_6_detection_opens():
    assert cppjax.Detection.load("tests/fixtures/detection_v6.nc").changepoints == [10]


def test_a_version_6_detection_keeps_its_level_and_what_was_reported():
    stored = cppjax.Detection.load("tests/fixtures/detection_v6_since.nc")
    (finding,) = stored
    assert ([change.index for change in finding.earlier], finding.changepoints) == ([42], [98])
    assert finding._level[[0, 60, -1]] == pytest.approx([90, 120, 150], abs=1)
    assert cppjax.detect(pd.Series(finding.values, finding.time, name="sales"), since=stored).changepoints == []


def test_a_flipped_bit_in_a_checkpoint_is_noticed_or_harmless(tmp_path):
    monitor = Monitor(models.Normal(), candidates=8, threshold=0.9)
    monitor.update(X)
    monitor.save(tmp_path / "a")
    for path in flipped(tmp_path / "a", 200):
        with contextlib.suppress(InputError):
            assert_array_equal(Monitor.load(path).last, monitor.last)


@contextlib.contextmanager
def other_process(code, *arguments):
    """It runs until it prints a line, and is killed at the end."""
    with subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.send_signal(signal.SIGKILL)


HOLDING = """
import pathlib, sys, time
from cppjax.io import atomic
with getattr(atomic, sys.argv[1])(pathlib.Path(sys.argv[2])) as scratch:
    print(scratch and scratch.write_text("half"), flush=True)
    time.sleep(60)
"""


def test_a_second_monitor_is_refused_and_a_killed_one_blocks_nothing(command, tmp_path, monkeypatch):
    (tmp_path / "in.csv").write_text(TEXT)
    with (tmp_path / "in.csv").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        with other_process(HOLDING, "locked", tmp_path / "state"):
            code, _, said = command("monitor", "--state", tmp_path / "state")
        assert code == 2
        assert "Another cppjax process" in said
        assert command("monitor", "--state", tmp_path / "state")[0] == 0
    assert Monitor.load(tmp_path / "state").seen == 20


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it is removed by a later write")
def test_a_kill_leaves_no_scratch_file(tmp_path):
    with other_process(HOLDING, "replacing", tmp_path / "a"):
        pass
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="it is about permissions")
@pytest.mark.parametrize("can_be_unnamed", [True, False])
def test_a_scratch_file_is_private_and_the_result_has_the_usual_permissions(can_be_unnamed, tmp_path, monkeypatch):
    (tmp_path / "usual").touch()
    if not can_be_unnamed:
        monkeypatch.setattr(atomic, "_open_unnamed", lambda folder: None)
        (left := tmp_path / ".a.01234567.tmp").touch()
        os.utime(left, (0, 0))
    for mode in (stat.S_IMODE((tmp_path / "usual").stat().st_mode), 0o640):
        with atomic.replacing(tmp_path / "a") as scratch:
            scratch.write_text("whole")
            assert stat.S_IMODE(scratch.stat().st_mode) == 0o600
        assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == mode
        (tmp_path / "a").chmod(0o640)
    assert sorted(os.listdir(tmp_path)) == ["a", "usual"]


def test_csv_output_has_no_control_character_from_a_name(command, tmp_path):
    pd.DataFrame({"a\r=1+1": X, "b\x1b[2J\x9b": X}).to_json(tmp_path / "in.json", orient="records")
    out = command("detect", tmp_path / "in.json", "--format", "csv", "--output", tmp_path / "out.csv")[1]
    for text in (out, (tmp_path / "out.csv").read_bytes().decode()):
        assert [line.split(",")[0] for line in text.splitlines()] == ["series", r"a\r=1+1", r"b\x1b[2J\x9b"]


@pytest.mark.parametrize("place", ["{}/out", "memory://{}/out"])
def test_a_second_run_into_a_folder_is_refused(place, tmp_path, monkeypatch):
    compute, output = run._compute, place.format(tmp_path)

    def meanwhile(*arguments):
        with pytest.raises(InputError, match="Another cppjax process"):
            cluster.detect(-X, output)
        return compute(*arguments)

    monkeypatch.setattr(run, "_compute", meanwhile)
    cluster.detect(X, output)
    assert cluster.load(output)["after"].item() > 8


def test_a_run_that_another_machine_has_taken_over_does_not_report_success(tmp_path, monkeypatch):
    compute, output = run._compute, f"memory://{tmp_path}/out"

    def meanwhile(*arguments):
        (stores.located(output) / ".run").write_text("another")
        return compute(*arguments)

    monkeypatch.setattr(run, "_compute", meanwhile)
    with pytest.raises(InputError, match="taken over"):
        cluster.detect(X, output)


def long_table(x):
    return pd.DataFrame({"id": "a", "time": np.arange(len(x)), "value": x})


@pytest.mark.parametrize("is_parquet", [True, False])
def test_a_truncated_part_is_written_again(is_parquet, tmp_path):
    long_table(X).to_parquet(tmp_path / "in.parquet")
    job = (tmp_path / "in.parquet" if is_parquet else long_table(X), tmp_path / "out")
    (part,) = cluster.detect(*job, by="id", time="time").parts
    part.write_bytes(part.read_bytes()[:100])
    with pytest.raises(InputError, match="Run the job again"):
        cluster.load(tmp_path / "out")
    assert [cluster.detect(*job, by="id", time="time").skipped for _ in range(2)] == [0, 1]
    assert cluster.load(tmp_path / "out")["index"].tolist() == [10]


def test_a_file_that_changes_behind_one_url_has_another_version(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, versions = f"http://127.0.0.1:{server.server_port}/in", []
        for content in ("one", "one", "two"):
            (tmp_path / "in").write_text(content)
            versions.append(stores.version_of(stores.located(url)))
        server.shutdown()
    assert versions[0] == versions[1] != versions[2]


def test_brackets_in_a_url_are_no_pattern(tmp_path):
    source, output, neighbour = (f"memory://{tmp_path}/{name}" for name in ("in[1]", "out[1]", "out1"))
    cluster.detect(X, neighbour)
    for x in (X, np.roll(X, 3)[3:]):
        with fsspec.filesystem("memory").open(f"{source}/a.parquet", "wb") as file:
            long_table(x).to_parquet(file)
        cluster.detect(source, output, by="id", time="time")
    assert len([path for path in stores.located(output).iterdir() if path.suffix == ".parquet"]) == 1
    assert cluster.load(neighbour)["index"].tolist() == cluster.load(output)["index"].tolist() == [10]
