"""The default models of `detect` and `Monitor`, which are called accounts, and the choice among them by evidence.

An account (`account.py`) is made of a scale (`scales.py`), regressors (`regressors/`), a noise law (`noises/`) and a
shape of segment (`shapes.py`). `choice.py` is the way in. It has `ranking.py` search among the accounts, which
`scoring.py` scores in batches. `live/` carries a chosen account on into a stream.
"""
