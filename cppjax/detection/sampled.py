"""The posterior of a multivariate series whose changes may each move only a few channels.

That is a panel of its channels, in which none changes by itself.
"""

import numpy as np

from cppjax.detection.cases import Case
from cppjax.detection.search import Problem, Searched, alike, stacked
from cppjax.detection.settings import Settings
from cppjax.errors import InputError
from cppjax.hazards import HazardTables
from cppjax.models.event_prior import EventPrior
from cppjax.panels.events import windows_of
from cppjax.panels.links import Members
from cppjax.panels.panel import with_typical_unknowns
from cppjax.panels.posterior import joint_posterior
from cppjax.runtime.batch import SeriesError
from cppjax.selection.account import EXPECTED_CHANGES
from cppjax.selection.joint import recursion_input_for

LONGEST = 4096  # values; the time grows with their square
NEXT_TO_NONE = 1e-6  # changes that a channel is expected to make by itself; the links need some


def members_of(problems: list[Problem], settings: Settings) -> Members:
    """The problems must be of one length. Their hazards are not used."""
    problems = [problem._replace(hazard=0.5 / len(problem.x)) for problem in problems]
    is_shared = settings.family is not None
    groups = [list(range(len(problems)))] if is_shared else alike(problems)
    batches = [stacked([problems[k] for k in rows], settings, float, is_shared) for rows in groups]
    return Members([with_typical_unknowns(batch).evidence for batch in batches], [*map(np.array, groups)])


def applies(case: Case, settings: Settings) -> bool:
    """Otherwise every channel starts anew at each change, which lets the recursions count changes and prune."""
    is_open = settings.is_free and settings.hazard is None and settings.min_length is None
    is_open = is_open and not isinstance(case.problems[0].hazard, HazardTables)  # as when a panel's events are in it
    return case.coupling is not None and is_open and 1 < len(case.series.values) <= LONGEST


def posterior_of(case: Case, settings: Settings) -> Searched:
    """As `search` gives, with the channels that each change moved."""
    assert case.coupling is not None
    accounts, n = case.coupling.accounts, len(case.series.values)
    members = members_of([Problem(*recursion_input_for([account]), None) for account in accounts], settings)
    prior = EventPrior.of(len(accounts), n, NEXT_TO_NONE / n, settings.sensitivity * EXPECTED_CHANGES[0], moved=1)
    # Where changes are many, no one of them gains by itself, so the sampler would not come upon them.
    hints = [int(account.view.observed.rows[place]) for account in accounts for place in account.changes]
    try:
        joint = joint_posterior(members, prior, 0, None, hints=hints)
    except SeriesError as error:  # its rows are channels, where the caller's are series
        raise InputError(f"The channel {case.series.channel_labels[error.index]} {error.reason}") from error
    windows = windows_of(joint)
    moved = [joint.moved[window.points].sum(0) / window.probability for window in windows]
    none = np.mean([not state.events for state in joint.states]) * np.prod(
        1 - np.delete(joint.event, joint.sampler.places)
    )
    return {
        "best": np.isin(np.arange(n), [window.peak for window in windows]),
        "change": joint.event,
        "changed": float(1 - none),
        "method": "sampled",
        "moved": np.reshape(moved, (-1, len(accounts))),
    }
