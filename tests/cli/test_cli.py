import json
import signal
import subprocess
import sys
import time
import zipfile
from importlib import resources

import numpy as np
import pytest

import cppjax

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
