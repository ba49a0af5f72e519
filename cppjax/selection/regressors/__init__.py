"""What all segments of a series share: seasons, covariates and a smooth trend.

They are fitted once, given a guess of the changes, and are then subtracted. `fitting.py` is the way in.
"""
