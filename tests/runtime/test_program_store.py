"""Programs on disk: they are found again without tracing, and nothing that is wrong with them reaches an answer."""

import collections
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import cppjax
from cppjax import models
from cppjax.runtime import compiling, program_store
from tests import reference
from tests.conftest import COMPILATIONS

X = cppjax.datasets.steps([0, 3], 5, seed=4)
RIGHT = reference.enumerate_all(10, reference.normal_mean_evidence(X, scale=2), 0.1)["last"]
SCRIPT = """
import cppjax, jax
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
print(cppjax.exact([1, 2, 1, 8, 9, 8], second_last=False).last.argmax(), any("mlir" in each for each in events))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CPPJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Whether a process that begins with no programs would have to compile. Its answer must be right either way."""

    def run(model=None):
        for kind in (False, True):
            monkeypatch.setitem(compiling._programs, kind, collections.OrderedDict())
        COMPILATIONS.clear()
        last = cppjax.exact(X, model or models.NormalMean(scale=2), 0.1, second_last=False).last
        assert model or last == pytest.approx(RIGHT)
        return bool(COMPILATIONS)

    return run


@pytest.mark.quick
def test_a_second_process_neither_traces_nor_compiles(folder, python):
    assert [python(SCRIPT), python(SCRIPT)] == ["3 True\n", "3 False\n"]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_a_stored_program_that_calls_lapack_runs_in_a_second_process(folder, python):
    code = """
import jax, numpy as np
from cppjax.runtime import compiling
print(compiling.call(jax.numpy.linalg.cholesky, 4 * np.eye(2))[0, 0])
"""
    assert python(code) == "2.0\n"
    assert list(folder.iterdir()) and python(code) == "2.0\n"


@pytest.mark.slow
def test_many_processes_at_once_leave_one_sound_program(folder, python):
    started = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        for _ in range(3)
    ]
    assert [(out[:2], errors) for out, errors in (each.communicate() for each in started)] == [(b"3 ", b"")] * 3
    assert len(list(folder.iterdir())) == 1
    assert python(SCRIPT) == "3 False\n"


@pytest.mark.slow
def test_changed_source_is_a_miss_even_under_a_running_process(folder, python, tmp_path, monkeypatch):
    shutil.copytree(Path(cppjax.__file__).parent, tmp_path / "cppjax")
    monkeypatch.chdir(tmp_path)
    edit = "open('cppjax/models/normal.py', 'a').write('# edited\\n')"
    python(f"from cppjax import exact; {edit}\n{SCRIPT}")
    assert [python(SCRIPT), python(SCRIPT)] == ["3 True\n", "3 False\n"]
    assert python(f"{edit}\n{SCRIPT}") == "3 True\n"


def test_a_damaged_foreign_or_shared_file_is_a_miss(folder, compiles):
    assert compiles()
    (path,) = folder.iterdir()
    sound = path.read_bytes()
    assert compiles(models.NormalVariance())
    (other,) = set(folder.iterdir()) - {path}
    flipped = bytearray(sound)
    flipped[len(sound) // 2] ^= 1
    for contents in (b"", sound[:-100], bytes(flipped), other.read_bytes()):
        path.write_bytes(contents)
        assert compiles()
        assert not compiles()
    path.chmod(0o666)
    assert compiles()
    path.unlink()
    os.mkfifo(path)
    assert compiles()


def test_a_folder_that_is_not_private_is_neither_read_nor_written(folder, compiles, monkeypatch):
    compiles()
    (path,) = folder.iterdir()
    folder.chmod(0o777)
    assert compiles()
    folder.chmod(0o700)
    assert not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    assert compiles()
    assert compiles(models.NormalVariance())
    assert list(folder.iterdir()) == [path]


def test_no_cache_and_an_unusable_one_cost_only_time(tmp_path, compiles, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "file").touch()
    for name in ("", tmp_path / "file" / "cache"):
        monkeypatch.setenv("CPPJAX_CACHE_DIR", str(name))
        assert compiles()
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    monkeypatch.delenv("CPPJAX_CACHE_DIR")
    assert [compiles(), compiles()] == [True, False]


def test_the_least_used_programs_go_and_nothing_else_does(folder, compiles, monkeypatch):
    compiles()
    (first,) = folder.iterdir()
    (folder / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(program_store, "MOST_BYTES", 1.5 * first.stat().st_size)
    compiles(models.NormalMean(first_mean=0))
    assert not first.exists()
    assert len(list(folder.iterdir())) == 2


def test_another_processor_or_setting_is_a_miss(folder, compiles, monkeypatch):
    compiles()
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert compiles()
    monkeypatch.setattr(program_store, "_machinery", lambda: "another")
    assert compiles()


def test_a_users_model_is_stored_by_what_it_computes(folder, compiles):
    settings = {"power": 1}

    class Tempered(models.NormalMean):
        def log_predictive(self, stats, value, at):
            return settings["power"] * super().log_predictive(stats, value, at)

    assert [compiles(Tempered()), compiles(Tempered())] == [True, False]
    settings["power"] = 2
    assert compiles(Tempered())


def test_a_patched_family_neither_gets_nor_spoils_the_stored_program(folder, compiles, monkeypatch):
    compiles()
    with monkeypatch.context() as patched:
        patched.setattr(models.NormalMean, "standardised", lambda self, value: 0 * value)
        assert compiles(models.NormalMean(scale=2))
    assert not compiles()


@pytest.mark.slow
def test_the_users_own_jax_cache_is_left_alone_and_does_no_harm(folder, python, tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    code = "import jax\nfrom cppjax.cli.common import running_on\n"
    code += "with running_on(None): print(jax.config.jax_compilation_cache_dir)"
    assert python(code, **theirs) == f"{tmp_path / 'jax'}\n"
    python(SCRIPT, **theirs, CPPJAX_CACHE_DIR="")
    python(SCRIPT, **theirs)  # this one gets its program from JAX's cache
    assert python(SCRIPT).startswith("3 ")
