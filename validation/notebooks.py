"""Run notebooks, and store their output without the progress bars."""

import sys

import nbformat
from nbclient import NotebookClient


def without_bars(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [
                output for output in cell.outputs if not (output.get("name") == "stderr" and "\r" in output.text)
            ]
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:]:
        nbformat.write(without_bars(NotebookClient(nbformat.read(path, 4), record_timing=False).execute()), path)
