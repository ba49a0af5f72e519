"""Each long call here would take minutes. Nothing is timed: the benchmarks say how soon a call stops."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import cppjax
from cppjax import models
from cppjax.runtime import progress, threads

MODEL = models.Normal()
X = cppjax.datasets.steps([0, 2, 0, 1], 25_000)

CALLS = {
    "smooth": lambda: cppjax.smooth(X, MODEL),
    "exact, in several threads": lambda: cppjax.exact(np.tile(abs(X).round(), (3, 1)), models.Poisson()),
    "jacobi": lambda: cppjax.jacobi(X[:3000], MODEL, sweeps=200),
    "fit": lambda: cppjax.fit(X[24_000:26_000], MODEL),
    "track": lambda: cppjax.track(X[:5000], models.NormalMean()),
}


@pytest.fixture
def screen(monkeypatch):
    """Every fraction that the bar is told to show. Once it has moved a few times, Ctrl-C is pressed."""
    shown = []

    def show(fraction):
        if fraction > max(shown, default=0) and len(shown) < 3:
            shown.append(fraction)
            if len(shown) == 3:
                os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress, "_drawn", lambda description: contextlib.nullcontext(show))
    # A shell starts a background job with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield shown
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def answers(monkeypatch):
    """What the host has answered to each heartbeat."""
    answers, on_beat = [], threads._on_beat
    monkeypatch.setattr(threads, "_on_beat", lambda *given: answers.append(answer := on_beat(*given)) or answer)
    return answers


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_the_bar_moves_and_ctrl_c_ends_the_work(name, screen, answers, monkeypatch, caplog):
    assert threading.current_thread() is threading.main_thread()
    monkeypatch.setattr(sys, "stderr", type("Terminal", (io.StringIO,), {"isatty": lambda self: True})())
    with pytest.raises(KeyboardInterrupt):
        CALLS[name]()
    assert 0 < screen[0] < screen[-1] < 0.3
    for worker in threads.left_behind():
        worker.join()
    # A launch has a few loops. Each was told to stop once, and never asked again.
    assert 1 <= answers.count(False) <= 20
    assert caplog.records == []
    assert cppjax.exact([0, 0, 0, 9, 9, 9], MODEL).last.argmax() == 3


SMALL = cppjax.datasets.steps([0, 3], 20, batch=(2,))
PACED = {
    "exact": lambda: cppjax.exact(SMALL, "normal-shared-sigma").last,
    "jacobi": lambda: cppjax.jacobi(SMALL, models.NormalMean()).last,
    "smooth": lambda: cppjax.smooth(np.tile(SMALL, 2), models.NormalMean(), candidates=16).change,
    "counted": lambda: cppjax.smooth(SMALL, models.NormalMean(), changes=1).change,
    "fit": lambda: cppjax.fit(SMALL, models.NormalMean(), learn="hazard").hazard,
    "numerical": lambda: cppjax.exact(SMALL[0], models.Robust()).last,
    "simulate": lambda: cppjax.truth.simulate(models.NormalMean(), 30)[0],
}


@pytest.mark.parametrize("name", PACED)
@pytest.mark.slow
def test_a_heartbeat_changes_no_answer(name, answers, monkeypatch):
    expected = PACED[name]()
    assert answers == []
    monkeypatch.setattr(threads, "LONG_LAUNCH", 1e4)
    monkeypatch.setattr(threads, "BETWEEN_BEATS", 1e4)
    np.testing.assert_allclose(PACED[name](), expected, atol=1e-9)
    assert len(answers) > 1
    assert all(answers)


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.quick
@pytest.mark.parametrize("in_a_worker", [False, True])
def test_ctrl_c_while_compiling_ends_a_script_as_any_other(in_a_worker):
    code = f"""
import os, signal, threading, cppjax
from cppjax.runtime import compiling, threads
signal.signal(signal.SIGINT, signal.default_int_handler)
def pressing(*given, compile=compiling._compile):
    compiling._compile = compile  # it calls itself if XLA lacks an option, and Ctrl-C must be pressed only once
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    return compile(*given)
compiling._compile = pressing
threads.in_threads(lambda x: x and cppjax.exact(x), [None, [1.0, 2.0]], 1 + {in_a_worker})
threading.Event().wait()
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"CPPJAX_CACHE_DIR": ""},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr.splitlines()[-1]) == (-signal.SIGINT, "KeyboardInterrupt")


def test_work_is_done_even_where_no_thread_can_be_started(monkeypatch):
    def refuse(self):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert threads.in_threads(abs, [-1, -2, 3], 2) == [1, 2, 3]
    assert threads.interruptibly(lambda: 4) == 4
