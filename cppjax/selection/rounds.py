"""Many series' searches for their accounts, run side by side so that a whole batch is scored a round at a time."""

from collections.abc import Generator

from cppjax.runtime import threads
from cppjax.selection.account import Account
from cppjax.selection.noises.base import Entry
from cppjax.selection.scoring import scored

Climb = Generator[list[Entry], list[Account], Account]
"""A search. It yields entries, is sent the best account of each, and in the end returns its choice."""


def run_together(climbs: list[Climb]) -> list[Account]:
    """What each returns."""
    winners: dict[int, Account] = {}
    answers: dict[int, list[Account] | None] = dict.fromkeys(range(len(climbs)))
    while answers:
        asked = {}
        with threads.in_python:
            for place, answer in answers.items():
                threads.stop_if_asked()
                try:
                    asked[place] = next(climbs[place]) if answer is None else climbs[place].send(answer)
                except StopIteration as stop:
                    winners[place] = stop.value
        accounts = iter(scored([entry for entries in asked.values() for entry in entries]))
        answers = {place: [next(accounts) for _ in entries] for place, entries in asked.items()}
    return [winners[place] for place in range(len(climbs))]
