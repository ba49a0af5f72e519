"""Downey's Jacobi recursion. Read `equations.py` first: each other way of computing it is tested against that one.

- `equations.py`: C, one sweep, and the loop over time.
- `segment_weights.py` and `schedule.py`: m(a, b) under any prior on changes, and how often to sweep.
- `staged.py`: the same numbers without forming C, from tables in `blocks.py` (accelerators) or `dense.py` (CPUs).
- `paper_evidence.py`: C from summaries of the segments, at a draw or at estimates, and in a window.
- `kernels.py`: which of them a call runs.
"""
