"""Events that some of many series share: `panel`, and the part of `detect(panel=True)` that it has in common.

Each index may be an event, which changes each series with a probability of its own, called its share. Series also
change by themselves, with the background hazard. Given the events, each series' changes can be summed out exactly
(`links.py`), so a collapsed Gibbs sampler (`sampler.py`) need only draw the events and the background. `warm_up.py`
chooses the places that it considers, `posterior.py` runs its chains, and `events.py` summarises the draws.
"""
