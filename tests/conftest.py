import gc
import os
import subprocess
import sys

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Tests spend most of their time compiling small programs. JAX 0.10's older code generator halves that.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

jax.config.update("jax_traceback_in_locations_limit", 0)  # debug information only slows the compiler here
gc.set_threshold(200_000)  # tracing makes millions of objects, and collecting them often is slow


@pytest.fixture(autouse=True)
def optimise_only_heavy_tests(request):
    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("heavy") is None)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and subprocesses, and never the user's own."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    os.environ["CPPJAX_CACHE_DIR"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_programs():
    """Each compiled program holds memory mappings, of which a process may have only so many."""
    yield
    from cppjax.engine import driver

    driver._executable.cache_clear()
    jax.clear_caches()


@pytest.fixture
def python():
    """Run code in a fresh interpreter, and return what it prints."""

    def run(code, **environment):
        done = subprocess.run(
            [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def command(capsys):
    """Run the command line in this process, and return (exit code, output, errors)."""
    from cppjax.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run
