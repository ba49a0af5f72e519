"""Scores of predicted changepoints against people's labels."""

import itertools
from collections.abc import Sequence

import numpy as np


def covering(annotations: Sequence[Sequence[int]], predicted: Sequence[int], n: int) -> float:
    """How well the predicted segments overlap each annotator's (van den Burg and Williams 2020)."""

    def segments(changes: Sequence[int]) -> list[tuple[int, int]]:
        return list(itertools.pairwise(sorted({0, *changes, n})))

    def overlap(a: int, b: int) -> float:
        return max(max(0, min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in segments(predicted))

    return float(np.mean([sum((b - a) * overlap(a, b) for a, b in segments(marks)) / n for marks in annotations]))


def _nearest_matches(truth: set[int], predicted: set[int], margin: int) -> int:
    unused = set(predicted)
    for point in sorted(truth):
        near = [(abs(point - guess), guess) for guess in unused if abs(point - guess) <= margin]
        if near:
            unused.remove(min(near)[1])
    return len(predicted) - len(unused)


def f1(annotations: Sequence[Sequence[int]], predicted: Sequence[int], margin: int = 5) -> float:
    """Precision against all annotators together and recall against each; index 0 counts for everyone."""
    guesses, truths = {0, *predicted}, [{0, *marks} for marks in annotations]
    precision = _nearest_matches(set().union(*truths), guesses, margin) / len(guesses)
    recall = np.mean([_nearest_matches(truth, guesses, margin) / len(truth) for truth in truths])
    return float(2 * precision * recall / (precision + recall))


def f2(truth: Sequence[int], predicted: Sequence[int], margin: int = 2) -> float:
    """F2 under the largest one-to-one matching, which on a line is found from left to right."""
    waiting, matched = sorted(predicted), 0
    for point in sorted(truth):
        waiting = [guess for guess in waiting if guess >= point - margin]
        if waiting and waiting[0] <= point + margin:
            matched, waiting = matched + 1, waiting[1:]
    return 5 * matched / (4 * len(truth) + len(predicted)) if len(truth) + len(predicted) else 1.0
