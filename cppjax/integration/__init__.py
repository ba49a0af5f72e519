"""Numerical integration: of a segment's parameters, and of the unknowns that segments share.

For a model with no closed form, `evidence.py` makes a table of every segment's evidence, which the recursions then
read. It fits proposals (`proposals.py`), takes importance samples (`tabulation.py`), and checks the result by a second
method (`audit.py`, with `tempering/`). `unknowns/` runs the recursions at many values of the shared unknowns, and
averages the results.
"""
