import ast
import gc
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cppjax
from cppjax import models
from cppjax.io import dates

X = cppjax.datasets.steps([0, 3], 10)


@pytest.mark.slow
def test_threads_share_numpyro_with_each_other_and_with_the_user():
    def of_the_user():
        return numpyro.sample("mine", dist.Normal(), obs=1.5)

    def segment(y):
        level = numpyro.sample("level", dist.Normal(0, 3))
        # The user's own statement runs in another thread, in the middle of ours.
        if threading.current_thread() not in interleaved:
            interleaved[threading.current_thread()] = others.submit(of_the_user).result()
        with numpyro.plate("time", len(y)):
            numpyro.sample("y", dist.Normal(level, 1), obs=y)

    interleaved, model = {}, models.from_numpyro(segment)
    with ThreadPoolExecutor(4) as pool, ThreadPoolExecutor(1) as others:
        results = list(pool.map(lambda shift: cppjax.exact(X + shift, model).last, np.arange(8) / 4))
    assert numpyro.primitives._PYRO_STACK == []
    assert set(interleaved.values()) == {1.5}
    closed_form = cppjax.exact(X + np.arange(8)[:, None] / 4, models.NormalMean(1, 0, 3)).last
    np.testing.assert_allclose(results, closed_form, atol=0.02)


@pytest.mark.quick
def test_nothing_in_the_package_touches_the_warning_filters():
    names = {
        getattr(node, "attr", getattr(node, "name", None))
        for path in Path(cppjax.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    }
    assert "warn" in names
    assert not names & {"catch_warnings", "simplefilter", "filterwarnings"}


@pytest.mark.quick
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cells", "second"),
    [
        (["13/01/2024", "01/02/2024"], "2024-02-01"),
        (["01/13/2024", "01/02/2024"], "2024-01-02"),
        (["2024/01/02", "13/01/2024"], "2024-01-13"),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], "2024-03-31 01:00+00:00"),
        (["2024-03-30T01:00+01:00", "2024-03-31T01:00+0100"], "2024-03-31 01:00+01:00"),
        (["20240331T010000+01", "20240331T030000+02"], "2024-03-31 01:00+00:00"),
        (["Sun Mar 31 01:00:00 +0100 2024", "Sun Mar 31 03:00:00 +0200 2024"], "2024-03-31 01:00+00:00"),
        (["31.03.2024 01:00 CET", "31.03.2024 03:00 CEST"], "2024-03-31 01:00+00:00"),
    ],
)
def test_dates_are_read_without_a_warning_to_catch(cells, second):
    assert str(dates.parse(cells, str)[0][1]) == str(pd.Timestamp(second))


def test_calls_leave_nothing_global_changed(command, tmp_path):
    def settings():
        return list(warnings.filters), warnings.showwarning, gc.get_threshold(), dict(jax.config.values), np.geterr()

    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=20).strftime("%d/%m/%Y"), "value": X})
    table.to_csv(tmp_path / "table.csv", index=False)
    cppjax.detect(table)  # what it imports may add filters of its own
    before = settings()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: cppjax.detect(table).changepoints, range(60))) == [[10]] * 60
    assert command("detect", tmp_path / "table.csv")[0] == 0
    assert settings() == before


def test_a_monitor_loses_no_value_to_threads():
    monitor = cppjax.Monitor(models.Normal(), threshold=0.99, candidates=16)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(monitor.update, [0.5] * 400))
    assert monitor.seen == 400


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="forks, as Linux does")
@pytest.mark.quick
@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ("monitor = cppjax.Monitor(cppjax.models.Normal(), threshold=0.9); monitor.update([0.0, 1.0])", "spawn"),
        ("import jax; jax.jit(abs)(jax.device_put(1.0))", "spawn"),
        ("cppjax.exact, cppjax.models.Normal()", "[[3]]"),
    ],
    ids=["after a call", "after the user's own JAX", "before any work"],
)
def test_a_fork_works_or_says_why_not(first, expected, python):
    code = f"""
import multiprocessing, cppjax
monitor = None
{first}
def work(monitor):
    return monitor.update(2.0) if monitor else cppjax.detect([0, 0.1, 0, 9, 9.1, 9]).changepoints
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        print(pool.map_async(work, [monitor]).get(300))
    except RuntimeError as error:
        print(error)
"""
    assert expected in python(code)
