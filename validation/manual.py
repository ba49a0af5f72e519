"""Run the manual's examples, and write what they print and draw into its pages."""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def rerun(page: Path) -> str:
    """The page with what its examples print today. They save their pictures in the working folder."""
    scope: dict[str, Any] = {"__name__": "example"}

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[2], page.name, "exec"), scope)
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return example[1] + (text and f"\n```text\n{text}```\n")

    return EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(rerun(page), encoding="utf-8")
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "pictures")


if __name__ == "__main__":
    for name in sys.argv[1:] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        refresh(Path(name).resolve())
