import re

import jax
import numpy as np
import pytest

import cppjax
from cppjax import alarms, models, stream
from cppjax.engine import compiling as compiler
from cppjax.engine import driver, resources
from cppjax.engine.batch import prepare
from cppjax.inference import exact

MODEL = models.Normal()


def smoothing(x):
    found = cppjax.smooth(x, MODEL, candidates=16)
    return found.change, found.best, found.count(), found.sample(2, key=0), found.parameters()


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
def test_float32_kernels_lower_for_accelerators_in_full_float32(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # take the paths that an accelerator takes
    with jax.enable_x64(True):  # otherwise no float64 could appear
        exported = jax.export.export(jax.jit(lambda x: jax.tree.leaves(KERNELS[name](x))), platforms=["cuda", "tpu"])
        text = exported(jax.ShapeDtypeStruct((3, 40), np.float32)).mlir_module()
    # A Python number enters as a float64 literal, which the compiler folds. Nothing may be computed in float64,
    # or converted to it.
    operations = [found for line in text.splitlines() if "f64>" in line and (found := re.search(r"hlo\.(\w+).*", line))]
    harmless = ("constant", "broadcast_in_dim", "convert")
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
def test_several_devices_give_one_devices_results_without_communicating(python):
    code = """
import jax, numpy as np, cppjax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from cppjax.engine import driver
programs, build = [], driver._executable
driver._executable = lambda *arguments: (programs.append(build(*arguments)), programs[-1])[1]
x = cppjax.datasets.steps([0, 3], 10, batch=(7,))
for method in (cppjax.exact, cppjax.jacobi):
    spread = method(x, lengths=np.arange(14, 21)).last
    assert len(programs[-1].output_shardings["last"].device_set) == 3
    assert not any(word in programs[-1].as_text() for word in ("all-reduce", "all-gather", "all-to-all", "collective-"))
    with jax.default_device(jax.devices()[1]):
        np.testing.assert_allclose(spread, method(x, lengths=np.arange(14, 21)).last, atol=1e-12)
    assert programs[-1].output_shardings["last"].device_set == {jax.devices()[1]}
placed = jax.device_put(x[:6], NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows")))
found = cppjax.exact(placed).last
np.testing.assert_allclose(found[-1], cppjax.exact(x[5]).last, atol=1e-5)
print(len(found.devices()), *cppjax.exact(jax.device_put(x[0], jax.devices()[2])).last.devices())
"""
    assert python(code, JAX_NUM_CPU_DEVICES="3", JAX_DISABLE_MOST_OPTIMIZATIONS="1").lower().split()[0] == "3"


def test_a_compiler_option_that_xla_lacks_is_left_out(monkeypatch):
    device = jax.devices("cpu")[0]
    assert compiler.options_for(device) == compiler.CPU_OPTIONS
    monkeypatch.setattr(compiler, "CPU_OPTIONS", {"xla_cpu_no_such_option": True})
    assert compiler.options_for.__wrapped__(device) == {}


def test_chunks_shrink_with_the_devices_memory(monkeypatch):
    chunks, compiled = [], driver._compiled
    monkeypatch.setattr(driver, "_compiled", lambda *arguments: (chunks.append(arguments[4]), compiled(*arguments))[1])
    batch, answers = prepare(cppjax.datasets.steps([0], 20, batch=(64,)), MODEL, 0.02), []
    for budget in (1e9, 3e5):
        monkeypatch.setattr(resources, "device_budget", lambda device, budget=budget: budget)
        answers.append(exact.solve(batch)["last"])
    assert chunks[1] < chunks[0]
    np.testing.assert_allclose(*answers, atol=1e-12)
