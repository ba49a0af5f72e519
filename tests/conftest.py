import gc
import os
import subprocess
import sys

import jax
import pytest
from hypothesis import settings

# Tracing makes millions of objects that live on, so frequent collections only cost time.
gc.set_threshold(100_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file at its first import of each day, and fails if two workers do so at once."""
    subprocess.run([sys.executable, "-c", "import arviz"], capture_output=True)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_hard_cases.py")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Compiled programs are kept as for any user, but in a folder that starts empty. CI names one for all its runs."""
    folder = tmp_path_factory.getbasetemp()
    shared = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    os.environ["CPPJAX_CACHE_DIR"] = os.environ.get("CPPJAX_TEST_CACHE") or str(shared)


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


COMPILATIONS = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **details: COMPILATIONS.append(details) if "backend_compile" in event else None
)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever JAX compiles anything. No stored program can hide that."""
    monkeypatch.setenv("CPPJAX_CACHE_DIR", "")
    COMPILATIONS.clear()
    return COMPILATIONS
