"""The equations, each written for one series. The runtime batches, compiles and launches them.

A kernel is a function `kernel(series, span, ...)`. It sees a model only through the log density of a value given a
segment's statistics. Read `filter.py` and `exact.py` for the exact posterior, `jacobi/` for the paper's recursion, and
`backward.py` and `smooth.py` for the posterior given the whole series.
"""
