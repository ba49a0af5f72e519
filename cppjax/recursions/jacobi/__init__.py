"""Downey's Jacobi recursion. Read `equations.py` first: each other way of computing it is tested against that one.

- `equations.py`: C, one sweep, and the loop over time.
- `segment_weights.py`, `priors.py` and `schedule.py`: m(a, b), other priors on changes, and how often to sweep.
- `paper_evidence.py`: C from summaries of the segments, at a draw or at estimates.
- `window.py`: the same in fixed memory.
- `cpu.py`, `cpu_one_sweep.py` and `factors.py`: the same numbers as `equations.py`, sooner on a CPU.
- `kernels.py`: which of them a call runs.
"""
