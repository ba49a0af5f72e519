"""What the studies share: arguments, and where tables and figures go."""

import argparse
import dataclasses
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import track

RESULTS = Path(__file__).parent.parent / "docs" / "results"


def _write_into_pages(name: str, text: str) -> None:
    place = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in RESULTS.parent.glob("*.md") if place.search(page.read_text(encoding="utf-8"))]
    if not pages:
        raise LookupError(f"No page of the manual has a place for the table {name}.")
    for page in pages:
        written = place.sub(lambda match: f"{match[1]}\n{text}\n{match[2]}", page.read_text(encoding="utf-8"))
        page.write_text(written, encoding="utf-8")


@dataclasses.dataclass(frozen=True)
class Study:
    """`quick` asks for the small size that the tests run. `data` is the folder of public data, if one is needed."""

    output: Path = RESULTS
    quick: bool = False
    data: Path | None = None

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def table(self, name: str, rows: Any) -> pd.DataFrame:
        """Write rows into the manual's pages, between the comments that name the table; or, elsewhere, to a file."""
        frame = pd.DataFrame(rows)

        def cell(value: Any) -> str:
            if not isinstance(value, float):
                return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)
            return (
                ""
                if pd.isna(value)
                else f"{value:,.0f}"
                if abs(value) >= 100
                else f"{value:.3g}"
                if abs(value) >= 1
                else f"{value:.3f}"
            )

        lines = [
            list(map(str, frame.columns)),
            ["---"] * frame.shape[1],
            *([*map(cell, row)] for row in frame.itertuples(index=False)),
        ]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        if self.output == RESULTS:
            _write_into_pages(name, text)
        else:
            (self.output / f"{name}.md").write_text(text, encoding="utf-8")
        print(text)
        return frame

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.output / f"{name}.png", dpi=90)


def grid(rows: int, columns: int, width: float = 10, height: float = 3.2, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def steps_of(items: Iterable[Any], description: str) -> Iterable[Any]:
    console = Console(stderr=True)
    return track(list(items), description, console=console, transient=True, disable=not console.is_terminal)


def main(run: Callable[[Study], Any], description: str | None, data: str | None = None) -> None:
    """`data` describes the folder that the study needs, if any."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help=data)
    parser.add_argument("--quick", action="store_true", help="a small size; give --output too, to spare the manual")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for tables and figures")
    study = Study(**vars(parser.parse_args()))
    study.output.mkdir(parents=True, exist_ok=True)
    run(study)
