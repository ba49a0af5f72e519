import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from importlib import resources

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cppjax
from cppjax.cli import checkup
from cppjax.io import atomic, lines

NILE = resources.files("cppjax.datasets") / "nile.csv"
MONITOR = [sys.executable, "-m", "cppjax", "monitor", "--threshold", "0.99", "--candidates", "32", "--warmup", "20"]
LINES = [f"{k},{value:.4f}\n" for k, value in enumerate(cppjax.datasets.steps([0, 6, 0], 60))]


@pytest.mark.quick
def test_detect_prints_json_and_writes_its_files(command, tmp_path):
    code, out, _ = command(
        "detect", NILE, "--format", "json", "--plot", tmp_path / "a.png", "--output", tmp_path / "a.nc"
    )
    (series,) = json.loads(out)["series"]
    assert (code, series["name"], series["n"]) == (0, "flow", 100)
    assert [(change["index"], change["time"]) for change in series["changepoints"]] == [(28, 1899)]
    assert cppjax.Detection.load(tmp_path / "a.nc").changepoints == [28]
    assert (tmp_path / "a.png").read_bytes()[1:4] == b"PNG"


def test_one_bad_file_does_not_stop_the_rest(command):
    code, out, errors = command("detect", "absent.csv", NILE, "--format", "csv")
    assert code == 1
    assert ",28,1899," in out
    assert "absent.csv" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["detect", "absent.csv"], "No such file"),
        (["detect", NILE, "--column", "level"], "year, flow"),
        (["detect", NILE, "--model", "bernoulli"], "such as Poisson"),
        (["detect", NILE, "--device", "tpu"], "no device 'tpu'"),
        (["detect", NILE, "--output", NILE], "overwrite"),
        (["detect", NILE, "--plot", "absent/a.png"], "Cannot write"),
        (["detect", NILE, "--output", "/proc/a.nc"], "Cannot write"),
        (["detect", NILE, "--model", "absent.py:segment"], "no file absent.py"),
        (["detect", NILE, "--changes", "100"], "too few values"),
        (["detect", NILE, "--scheduler", "local"], "--output FOLDER"),
        (["compare", NILE, "--hazard", "2"], "hazard"),
        (["monitor", "--state", NILE], "not a cppjax monitor checkpoint"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, message):
    code, out, errors = command(*arguments)
    assert (code, out, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_a_missing_extra_names_its_install_command(command, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "")
    assert 'pip install ".[excel]"' in command("detect", tmp_path / "a.xlsx")[2]


def test_monitor_reports_bad_lines_resumes_and_survives_kill(tmp_path):
    state = tmp_path / "state.npz"
    text = "".join(["t,level\n", *LINES[:30], "30,oops\n", "30,inf\n", *LINES[30:100]])
    done = subprocess.run([*MONITOR, "--state", state], input=text, capture_output=True, text=True)
    (raised,) = map(json.loads, done.stdout.splitlines())
    assert (raised["stream"], raised["location"], raised["location_time"], raised["direction"]) == (
        "level",
        60,
        "60",
        "up",
    )
    assert [line[:7] for line in done.stderr.splitlines()] == ["line 32", "line 33"]
    assert (done.returncode, cppjax.Monitor.load(state).seen) == (1, 100)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*MONITOR, "--state", state], **pipes) as process:
        print("t,level\n", *LINES[100:], sep="", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["location"] == 120
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 128 + signal.SIGTERM
        assert "after 100 values" in process.stderr.read()
    assert cppjax.Monitor.load(state).seen == 180

    # It now saves after every line. A reader sees what a kill at that moment would leave.
    with subprocess.Popen([*MONITOR, "--state", state, "--checkpoint-every", "0"], **pipes) as process:
        seen, deadline = [180], time.monotonic() + 120
        while len(set(seen)) < 25 and time.monotonic() < deadline:
            print(np.sin(len(seen)), file=process.stdin, flush=True)
            seen.append(cppjax.Monitor.load(state).seen)
        process.kill()
    assert seen == sorted(seen)
    assert 180 < seen[-1] <= cppjax.Monitor.load(state).seen <= 180 + len(seen)


def test_a_closed_pipe_ends_monitor_quietly():
    with subprocess.Popen(MONITOR, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        process.stdin.write("".join(["t,level\n", *LINES]).encode())
        process.stdin.flush()
        assert (process.wait(120), process.stderr.read()) == (0, b"")


@pytest.mark.parametrize(
    ("ending", "read"),
    [
        ("csv", pd.read_csv),
        ("parquet", pd.read_parquet),
        ("xlsx", pd.read_excel),
        ("json", lambda path: json.loads(path.read_text())["series"][0]["changepoints"]),
    ],
)
def test_the_output_is_what_its_extension_says(command, tmp_path, ending, read):
    code, out, _ = command("detect", NILE, "--output", tmp_path / f"a.{ending}")
    assert (code, out.splitlines()[0]) == (0, "Read: 100 rows, oldest first; time = year; 1 series: flow")
    assert pd.DataFrame(read(tmp_path / f"a.{ending}"))["time"].tolist() == [1899]


def test_text_stays_text_in_a_workbook(command, tmp_path):
    names, times = ["=1+1", "#N/A", "007", "bell\a"], pd.date_range("2024-01-01", periods=40, tz="Asia/Tokyo")
    frame = pd.DataFrame(dict.fromkeys(names, cppjax.datasets.steps([0, 9], 20)), times.rename("day"))
    frame.to_parquet(tmp_path / "in.parquet")
    assert command("detect", tmp_path / "in.parquet", "--output", tmp_path / "a.xlsx")[0] == 0
    header, *rows = openpyxl.load_workbook(tmp_path / "a.xlsx")["changes"].rows
    cells = dict(zip((cell.value for cell in header), zip(*rows, strict=True), strict=True))
    assert [(cell.value, cell.data_type) for cell in cells["series"]] == [
        (name, "s") for name in [*names[:3], "bell\\x07"]
    ]
    assert (cells["index"][0].value, cells["time"][0].value) == (20, "2024-01-21T00:00:00+09:00")


def test_a_model_from_a_file(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpyro, numpyro.distributions as dist\n"
        "def flow(y): numpyro.sample('y', dist.Normal(numpyro.sample('mean', dist.Normal(900, 200)), 125), obs=y)\n"
    )
    code, out, _ = command("detect", NILE, "--model", f"{tmp_path / 'mine.py'}:flow", "--format", "csv")
    assert (code, ",28,1899," in out) == (0, True)


def test_monitor_resumes_by_name(command, tmp_path, monkeypatch):
    def feed(columns):
        frame = pd.DataFrame(
            {"cpu": 10 + cppjax.datasets.steps([0], 60), "mem": 50 + cppjax.datasets.steps([0], 60, seed=1)}
        )
        frame.assign(disk=1)[columns].to_csv(tmp_path / "in.csv", index=False)
        with open(tmp_path / "in.csv") as source:
            monkeypatch.setattr(sys, "stdin", source)
            return command(*MONITOR[3:], "--state", tmp_path / "state")

    assert feed(["cpu", "mem"])[:2] == feed(["mem", "cpu"])[:2] == (0, "")
    assert "holds the streams cpu, mem" in feed(["disk", "cpu"])[2]


@pytest.mark.slow
def test_check_passes_here_and_fails_on_a_disagreement(command, monkeypatch):
    code, out, _ = command("check", "--device", "cpu")
    assert (code, out.count(" ok")) == (0, 24)
    right = checkup.METHODS["exact"].call
    wrong = checkup.Method(lambda x: right(x) + 0.01 * (x.dtype == np.float32))
    monkeypatch.setattr(checkup, "METHODS", {"exact": wrong})
    code, out, _ = command("check")
    assert (code, out.count("DISAGREES")) == (1, 1)


def test_dtype_sets_what_is_computed_in(command, tmp_path):
    np.save(tmp_path / "x.npy", cppjax.datasets.steps([0, 1.5], 20))
    flags = ["detect", tmp_path / "x.npy", "--model", "normal-mean", "--format", "json"]
    wide, narrow = (
        json.loads(command(*flags, "--dtype", dtype)[1])["series"][0]["changed"] for dtype in ("float64", "float32")
    )
    assert float(np.float32(narrow)) == narrow == pytest.approx(wide, abs=1e-5)
    assert float(np.float32(wide)) != wide


@pytest.mark.parametrize("can_poll", [True, False], ids=["POSIX", "Windows"])
def test_an_idle_input_hands_control_back(can_poll, monkeypatch):
    monkeypatch.setattr(lines, "CAN_POLL", can_poll)
    source, sink = os.pipe()
    arriving = lines.read_lines(source, 0.01)
    assert [next(arriving), next(arriving)] == [[], []]
    os.write(sink, b"1\n2\n3")
    os.close(sink)
    assert [line for some in arriving for line in some] == ["1", "2", "3"]
    os.close(source)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot open a folder")
def test_a_saved_file_and_its_name_are_both_put_on_disk(monkeypatch, tmp_path):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, (tmp_path / "a").exists()))
    )
    with atomic.replacing(tmp_path / "a") as scratch:
        scratch.write_text("whole")
    assert synced == [((tmp_path / "a").stat().st_ino, False), (tmp_path.stat().st_ino, True)]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--covariates", "price", "--covariates", "hours"], "allowing for price, hours"),
        (["--errors", "hours"], "errors = hours"),
        (["--exposure", "hours"], "exposure = hours"),
        (["--trials", "hours"], "trials = hours"),
        (["--scale", "log", "--season", "7,12"], "seasons of 7 and 12"),
    ],
)
def test_each_part_of_an_account_has_a_flag(command, tmp_path, flags, words):
    rng = np.random.default_rng(0)
    hours = rng.integers(950, 1050, 100)
    table = {"sold": rng.binomial(hours, np.repeat([0.2, 0.4], 50)), "hours": hours, "price": rng.random(100)}
    pd.DataFrame(table).to_csv(tmp_path / "shop.csv", index=False, sep=";", decimal=",")
    code, out, _ = command("detect", tmp_path / "shop.csv", "--column", "sold", *flags)
    assert (code, words in out, "sold: 1 change in" in out) == (0, True, True)


def test_an_empty_column_does_not_fail_the_command(command, tmp_path):
    values = cppjax.datasets.steps([0, 9], 10)
    (tmp_path / "in.csv").write_text("load,spare\n" + "".join(f"{value},\n" for value in values))
    code, out, _ = command("detect", tmp_path / "in.csv")
    assert code == 0
    assert "left out: spare (empty columns)" in out
    assert command("detect", tmp_path / "in.csv", "--column", "load", "--column", "spare")[0] == 1
