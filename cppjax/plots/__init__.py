"""Figures from results.

They are plain Matplotlib `Figure`s, which need no display and which pyplot does not keep. A result imports this package
only when it is asked for a plot.
"""
