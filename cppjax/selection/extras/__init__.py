"""Parts that are tried only where the leading account has changes which they may explain. Evidence then decides.

Resets and smoothly varying sizes are further regressors. Special days and transitions set some values aside, under a
law of their own, and have the rest searched again.
"""
