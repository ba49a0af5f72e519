"""Every example in the README, the manual and the notebooks."""

import json
import re
import shlex
import shutil
import sys
from importlib import resources
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
SLOW = ("comparing", "streams")


def execute(blocks, name):
    assert blocks
    scope = {"__name__": "example"}
    for block in blocks:
        exec(compile(block, name, "exec"), scope)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES]
)
def test_python_examples(page):
    execute(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), page.name)


@pytest.mark.parametrize(
    "line", re.findall(r"^\$ cppjax (.*)", (ROOT / "docs/command-line.md").read_text(), re.MULTILINE)
)
def test_command_line_examples(line, command, monkeypatch):
    shutil.copy(resources.files("cppjax.datasets") / "nile.csv", ".")
    with open("nile.csv") as source:
        monkeypatch.setattr(sys, "stdin", source)
        code, out, errors = command(*shlex.split(line.partition("<")[0]))
    assert code == 0, errors
    assert "flow" in out


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
@pytest.mark.slow
def test_notebooks_run_small_and_are_stored_with_their_figures(notebook, monkeypatch):
    monkeypatch.setenv("CPPJAX_SMALL", "1")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    cells = [cell for cell in json.loads(notebook.read_text())["cells"] if cell["cell_type"] == "code"]
    execute(["".join(cell["source"]) for cell in cells], notebook.name)
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
