"""`make gpu-report` and `make gpu`. CI runs the report itself, since that needs XLA's GPU compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import gpu_report, hlo

PROGRAM = """
%add_one (x: f32[1000]) -> f32[1000] {
  %x = f32[1000]{0} parameter(0)
  %one = f32[1000]{0} constant({...})
  ROOT %sum = f32[1000]{0} add(%x, %one)
}

%copy_a_row (table: f32[100,10], t: s32[]) -> f32[100,10] {
  %table = f32[100,10]{1,0} parameter(0)
  %t = s32[] parameter(1)
  %row = f32[1,10]{1,0} dynamic-slice(%table, %t, %t), dynamic_slice_sizes={1,10}
  ROOT %updated = f32[100,10]{1,0} dynamic-update-slice(%table, %row, %t, %t)
}

%step (state: (f32[100,10], s32[])) -> (f32[100,10], s32[]) {
  %state = (f32[100,10]{1,0}, s32[]) parameter(0)
  %old = f32[100,10]{1,0} get-tuple-element(%state), index=0
  %time = s32[] get-tuple-element(%state), index=1
  %new = f32[100,10]{1,0} fusion(%old, %time), kind=kLoop, calls=%copy_a_row
  ROOT %next = (f32[100,10]{1,0}, s32[]) tuple(%new, %time)
}

ENTRY %main (values: f32[1000], start: (f32[100,10], s32[])) -> (f32[100,10], s32[]) {
  %values = f32[1000]{0} parameter(0)
  %start = (f32[100,10]{1,0}, s32[]) parameter(1)
  %more = f32[1000]{0} fusion(%values), kind=kLoop, calls=%add_one
  ROOT %end = (f32[100,10]{1,0}, s32[]) while(%start), condition=%goes_on, body=%step, backend_config=TURNS
}
"""


@pytest.mark.parametrize(("config", "turns", "waits"), [('{"known_trip_count":{"n":"7"}}', 7, 0), ("{}", 1, 1)])
def test_a_loop_counts_for_each_turn_and_a_slice_for_its_part(config, turns, waits):
    a_step = 40 + 4 + 40  # a row and the time are read, and a row is written
    assert hlo.count(PROGRAM.replace("TURNS", config)) == hlo.Count(1 + turns, waits, 4000 + 4000 + turns * a_step)


@pytest.mark.parametrize(
    ("cost", "code", "said"),
    [
        (lambda: gpu_report.Cost(2500, 0, 300, 1), 0, "within its budget"),
        (lambda: gpu_report.Cost(2501, 0, 300, 1), 1, "jacobi is over its budget of 2,500 launches"),
        (lambda: gpu_report.Cost(2500, 0, 301, 1), 1, "jacobi is over its budget of 300 GB moved"),
        (lambda: 1 / 0, 1, "jacobi did not compile. ZeroDivisionError"),
    ],
)
def test_the_report_fails_on_a_program_that_is_over_budget_or_does_not_compile(cost, code, said, monkeypatch, capsys):
    monkeypatch.setattr(gpu_report, "cost_of", lambda case: cost())
    assert gpu_report.main(["--only", "jacobi"]) == code
    assert said in capsys.readouterr().out


def rehearsal(*words, hidden):
    """On the CPU, and without some packages that a machine with a card may lack."""
    for package in ("platformdirs", "h5netcdf", "arviz", "ruptures", "torch"):
        (hidden / f"{package}.py").write_text("raise ModuleNotFoundError(__name__)")
    return subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu", *words],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"PYTHONPATH": str(hidden), "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
def test_the_cards_benchmark_can_be_rehearsed(tmp_path):
    done = rehearsal("--small", "--only", "exact", hidden=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("  ok\n") == 2
    for words in ("NumPy to NumPy", "device to device", "cores of the host", "skipped"):
        assert words in done.stdout


@pytest.mark.slow
def test_the_cards_benchmark_needs_a_card(tmp_path):
    done = rehearsal(hidden=tmp_path)
    assert done.returncode == 1
    assert "JAX sees no GPU" in done.stderr
