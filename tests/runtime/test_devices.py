import collections
import functools
import gc
import io
import re
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import cppjax
from cppjax import alarms, models, stream
from cppjax.runtime import compiling, layout, plans, progress, resources
from cppjax.runtime.preparation import prepare

MODEL = models.Normal()


def smoothing(x):
    smoothed = cppjax.smooth(x, MODEL, candidates=16)
    return smoothed.change, smoothed.best, smoothed.count(), smoothed.sample(2, key=0), smoothed.parameters()


KERNELS = {
    "exact": lambda x: (cppjax.exact(x), cppjax.exact(x, "normal-shared-sigma")),
    "pruned": lambda x: cppjax.pruned(x, "level-or-trend", candidates=16),
    "jacobi": lambda x: cppjax.jacobi(x, MODEL, tol=1e-3),
    "paper": lambda x: (cppjax.jacobi(x, MODEL, evidence="draw", key=0, window=9), cppjax.at_most_one(x, MODEL)),
    "smooth": smoothing,
    "forecasts": lambda x: (cppjax.predict(x, MODEL).quantile(0.9), cppjax.track(x, MODEL), cppjax.score(x, "poisson")),
    "alarms": lambda x: (alarms.glr(x), alarms.cusum(x), alarms.shiryaev(x)),
    "stream": lambda x: stream.step(stream.init(MODEL, dtype=x.dtype), x[0, 0], MODEL),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_float32_kernels_lower_for_accelerators_in_full_float32(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # take the paths that an accelerator takes
    with jax.enable_x64(True):  # otherwise no float64 could appear
        exported = jax.export.export(jax.jit(lambda x: jax.tree.leaves(KERNELS[name](x))), platforms=["cuda", "tpu"])
        text = exported(jax.ShapeDtypeStruct((3, 40), np.float32)).mlir_module()
    # A Python number enters as a float64 literal, which the compiler folds. Nothing may be computed in float64,
    # or converted to it.
    operations = [match for line in text.splitlines() if "f64>" in line and (match := re.search(r"hlo\.(\w+).*", line))]
    harmless = ("constant", "broadcast_in_dim", "reshape", "convert")
    computed = [
        op[0]
        for op in operations
        if op[1] not in harmless or re.search(r"\(tensor<[\dx]*(f32|i\d+)>\) -> \S*f64>", op[0])
    ]
    assert computed == []
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo." in line]
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert products or name not in ("jacobi", "paper")


@pytest.mark.quick
def test_meshes_and_debugging_modes(python):
    code = """
import jax, numpy as np, cppjax
from jax.sharding import NamedSharding, PartitionSpec as P
from cppjax.runtime import compiling
x, model = cppjax.datasets.steps([0, 3], 8, batch=(8,)).astype(np.float32), cppjax.models.Normal()
def last(x): return cppjax.exact(x, model, second_last=False).last
def same(actual): np.testing.assert_allclose(actual, expected, atol=1e-5)
expected = last(x)
text = list(compiling._programs[False].values())[-1].executable.as_text()
assert "num_partitions=4" in text and not any(word in text for word in ("all-reduce", "all-gather", "collective-"))
mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
placed = jax.device_put(x, NamedSharding(mesh, P("rows")))
by_hand = jax.shard_map(last, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
for actual in (last(placed), jax.jit(last)(placed), jax.jit(by_hand)(placed)):
    same(actual)
    assert actual.sharding.shard_shape(actual.shape) == (2, 16)
with jax.set_mesh(mesh):
    same(last(x))
with jax.disable_jit():
    same(last(x))
with jax.debug_nans():
    np.testing.assert_allclose(last(jax.device_put(x[0], jax.devices()[2])), expected[0], atol=1e-5)
print(last(jax.device_put(x[0], jax.devices()[2])).devices() == {jax.devices()[2]})
"""
    assert python(code, JAX_NUM_CPU_DEVICES="4") == "True\n"


@pytest.mark.slow
def test_every_function_runs_on_a_mesh(python):
    code = """
import jax, numpy as np, cppjax
from jax.sharding import NamedSharding, PartitionSpec as P
x, model = cppjax.datasets.steps([0, 3], 6, batch=(4,)).astype(np.float32), cppjax.models.NormalMean()
def all_of(x):
    smoothed = cppjax.smooth(x, model)
    others = cppjax.jacobi(x).last, cppjax.predict(x, model).mean, cppjax.alarms.cusum(x)
    return smoothed.change, smoothed.count(2), *others
expected = all_of(x)
mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
placed = jax.device_put(x, NamedSharding(mesh, P("rows")))
with jax.set_mesh(mesh):
    by_hand = jax.shard_map(all_of, in_specs=P("rows"), out_specs=P("rows"))
    runs = [all_of(x), jax.jit(all_of)(placed), jax.jit(by_hand)(placed)]
for run in runs:
    for answer, right in zip(run, expected):
        np.testing.assert_allclose(answer, right, atol=1e-4)
def evidence(hazard, x): return cppjax.exact(x, model, hazard, second_last=False).log_evidence
inside = jax.shard_map(evidence, mesh=mesh, in_specs=(P(), P("rows")), out_specs=P("rows"))
with jax.set_mesh(mesh):
    gradient = jax.jit(jax.grad(lambda hazard, x: inside(hazard, x).sum()))(0.1, placed)
above, below = (evidence(hazard, x.astype(float)).sum() for hazard in (0.1001, 0.0999))
np.testing.assert_allclose(gradient, (above - below) / 0.0002, rtol=1e-3)
print("done")
"""
    assert python(code, JAX_NUM_CPU_DEVICES="2") == "done\n"


@pytest.mark.quick
def test_a_shard_map_over_some_axes_gathers_nothing(python):
    code = """
import jax, numpy as np, cppjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
x = cppjax.datasets.steps([0, 3], 8, batch=(2, 4)).astype(np.float32)
def last(x): return cppjax.exact(x, cppjax.models.NormalMean(), second_last=False).last
def mapped(function):
    return jax.jit(jax.shard_map(function, in_specs=P("a"), out_specs=P("a"), axis_names={"a"})).lower(placed).compile()
expected = last(x)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    placed = jax.device_put(x, NamedSharding(mesh, P("a", "b")))
    with jax.set_mesh(mesh):
        ours, plainest = mapped(last), mapped(abs)
        np.testing.assert_allclose(jax.device_get(ours(placed)), expected, atol=1e-5)
    # With explicit axes, JAX gathers at the edge of any such map.
    gathers = [program.as_text().count("all-gather(") for program in (ours, plainest)]
    print(ours.output_shardings.shard_shape(x.shape), gathers[0] <= gathers[1])
"""
    assert python(code, JAX_NUM_CPU_DEVICES="4") == "(1, 2, 16) True\n" * 2


def test_a_jax_without_its_private_switch_fails_in_that_case_alone(monkeypatch):
    x, rows = cppjax.datasets.steps([0, 3], 4, batch=(2,)).astype(np.float32), jax.sharding.PartitionSpec("rows")
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = functools.partial(jax.shard_map, alarms.cusum, mesh=mesh, in_specs=rows, out_specs=rows)
    monkeypatch.setitem(sys.modules, "jax._src.config", types.ModuleType("emptied"))
    with pytest.raises(cppjax.InputError, match="check_vma=False"):
        jax.jit(mapped())(x)
    np.testing.assert_allclose(jax.jit(mapped(check_vma=False))(x), alarms.cusum(x), atol=1e-5)


def test_a_compiler_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling.QUICK, "xla_cpu_no_such_option", True)
    assert compiling.call(lambda value: value + 1, np.float32(1)) == 2


def test_the_answer_does_not_depend_on_the_compilers_effort(monkeypatch):
    x, answers = cppjax.datasets.steps([0, 2], 20), []
    for work in (np.inf, 0):
        monkeypatch.setattr(compiling, "WORTH_OPTIMISING", work)
        monkeypatch.setitem(compiling._programs, False, collections.OrderedDict())
        answers.append(cppjax.exact(x, MODEL, second_last=False).last)
        assert [entry.thorough for entry in compiling._programs[False].values()] == [not work]
    np.testing.assert_allclose(*answers, atol=1e-13)


def test_chunks_shrink_with_the_devices_memory(monkeypatch):
    batch, chunks = prepare(cppjax.datasets.steps([0], 20, batch=(640,)), MODEL, 0.02), []
    for budget in (1e9, 1e6):
        monkeypatch.setattr(resources, "device_budget", lambda device, budget=budget: budget)
        chunks.append(layout.layout_for(batch, plans.exact(batch)).chunk)
    assert chunks[1] < chunks[0]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
@pytest.mark.slow
def test_dropped_programs_give_back_their_memory_maps(monkeypatch):
    monkeypatch.setitem(compiling.KEPT, True, 2)
    monkeypatch.setitem(compiling._programs, True, collections.OrderedDict())
    counts = []
    for k in range(7):
        fresh = type(f"Fresh{k}", (models.Bernoulli,), {})
        cppjax.exact([0, 1], fresh(), second_last=False)
        gc.collect()
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[6] - counts[2] < counts[1] - counts[0] + 20


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "2000000000", "cpu.max": "150000 100000"},
        {
            "memory/memory.limit_in_bytes": "2000000000",
            "cpu/cpu.cfs_quota_us": "150000",
            "cpu/cpu.cfs_period_us": "100000",
        },
        {
            "memory.max": "max",
            "cpu.max": "max 100000",
            "pod/memory.max": "2000000000",
            "pod/box/cpu.max": "150000 100000",
        },
    ],
)
def test_a_containers_limits_are_read(tmp_path, files):
    for name, text in {"../../../proc/self/cgroup": "0::/pod/box", **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert resources.container_limits(tmp_path) == (2e9, 1.5)


@pytest.mark.parametrize("setting", ["inf", "nan", "-1", "lots"])
def test_a_memory_budget_must_be_a_positive_number(setting, monkeypatch):
    monkeypatch.setenv("CPPJAX_MEMORY_GB", setting)
    with pytest.raises(cppjax.InputError, match="positive, finite number"):
        cppjax.exact([1.0, 2.0])


def test_long_work_shows_progress_on_a_terminal(monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0)
    with progress.progress_bar("Working") as report:
        report(0.5)
        deadline = time.monotonic() + 60
        while "50%" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
            progress.refresh()
    assert "Working:  50%" in screen.getvalue()
