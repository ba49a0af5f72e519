"""The laws of what is left over once a series has lost its regressors.

Each follows the protocol `Noise` in `selection/account.py`: it scores candidate accounts of a series by their evidence,
and gives the `Model` that the recursions then run.
"""
