"""Readers for the public data sets. The folder is laid out as the manual describes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = "a folder with tcpd/, rtt/, recordings/ and skab/ in it"


def tcpd(folder: Path) -> dict[str, tuple[np.ndarray, list[list[int]]]]:
    """Each series, as (n,) or (n, d), and each annotator's changepoints."""
    marks = json.loads((folder / "tcpd" / "annotations.json").read_text())
    labelled = {}
    for path in sorted((folder / "tcpd" / "datasets").glob("*/*.json")):
        columns = [channel["raw"] for channel in json.loads(path.read_text())["series"]]
        labelled[path.stem] = np.array(columns, float).T.squeeze(), list(marks[path.stem].values())
    return labelled


def tcpd_scored(folder: Path) -> set[str]:
    return set(json.loads((folder / "tcpd" / "published_scores.json").read_text())["default"]["cover"])


def rtt(folder: Path) -> dict[str, tuple[np.ndarray, list[int]]]:
    """Each trace and its labelled changes. As in the published protocol, timeouts and errors count as 1000 ms."""
    frames = {path.stem: pd.read_csv(path, sep=";") for path in sorted((folder / "rtt").glob("*.csv"))}
    return {
        name: (np.where(f["rtt"] < 0, 1000.0, f["rtt"]), np.flatnonzero(f["cp"]).tolist()) for name, f in frames.items()
    }


def recordings(folder: Path) -> dict[str, tuple[np.ndarray, list[int]]]:
    """Each series and its changes. A line of desc.txt is a name, a window size, and the changes."""
    lines = [line.split(",") for line in (folder / "recordings" / "desc.txt").read_text().split()]
    return {name: (np.loadtxt(folder / "recordings" / f"{name}.txt"), [*map(int, marks)]) for name, _, *marks in lines}


def skab(folder: Path) -> dict[str, tuple[pd.DataFrame, list[int]]]:
    """Each run's times and sensors, and its labelled changes."""
    frames = {path.stem: pd.read_csv(path, sep=";") for path in sorted((folder / "skab").glob("*.csv"))}
    return {
        name: (frame.drop(columns=["anomaly", "changepoint"]), np.flatnonzero(frame["changepoint"]).tolist())
        for name, frame in frames.items()
    }
