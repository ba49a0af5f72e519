"""Every example in the README, the manual and the notebooks."""

import doctest
import inspect
import json
import re
import shlex
import shutil
import sys
from importlib import resources
from pathlib import Path

import pytest

import cppjax
from validation.manual import EXAMPLE, rerun

ROOT = Path(__file__).parent.parent
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
SLOW = ("comparing", "extending", "hazards", "streams", "unknowns")


def execute(blocks, name):
    assert blocks
    scope = {"__name__": "example"}
    for block in blocks:
        exec(compile(block, name, "exec"), scope)


def reads_alike(shown, printed):
    """The same words and whole numbers. Another processor may round a last digit, and so draw, otherwise."""
    is_sampled = "R-hat" in shown

    def is_close(before, ours, theirs):
        decimals = len(ours.partition(".")[2])
        allowed = 1.01 * 10.0**-decimals if decimals else 0
        if is_sampled:  # probabilities, gaps in standard errors, and the effective sample size
            allowed = 0.01 if decimals > 2 else 3 if decimals == 1 else allowed
            allowed = 0.3 * float(ours) if before.endswith("ESS ") else allowed
        return abs(float(ours) - float(theirs)) <= allowed

    ours, theirs = (re.split(r"(\d+(?:\.\d+)?)", re.sub("[ ─]+", " ", text)) for text in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(is_close, ours[::2], ours[1::2], theirs[1::2]))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES]
)
def test_python_examples_print_what_the_page_shows(page):
    for shown, printed in zip(EXAMPLE.finditer(page.read_text()), EXAMPLE.finditer(rerun(page)), strict=True):
        assert reads_alike(shown[3] or "", printed[3] or ""), f"Run make examples. This now prints:{printed[3]}"


def public_functions(module):
    for member in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(member):
            yield from public_functions(member)
        elif inspect.isfunction(member):
            yield member


@pytest.mark.parametrize("function", list(public_functions(cppjax)), ids=lambda function: function.__name__)
@pytest.mark.slow
def test_every_public_function_has_an_example_that_holds(function):
    returns = inspect.signature(function).return_annotation
    assert returns is None or "Returns:" in function.__doc__
    example = doctest.DocTestParser().get_doctest(function.__doc__, {"cppjax": cppjax}, function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_a_stale_page_would_be_noticed():
    assert reads_alike("change at 40, probability 0.73", "change at 40, probability 0.74")
    assert reads_alike("TV 0.002, R-hat 1.001, ESS 2235", "TV 0.004, R-hat 1.003, ESS 2001")
    for stale in ("change at 41, probability 0.73", "change at 40, probability 0.75", "no change", ""):
        assert not reads_alike(stale, "change at 40, probability 0.73")
    assert not reads_alike("TV 0.002, R-hat 1.001", "TV 0.020, R-hat 1.001")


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
