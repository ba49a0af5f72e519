"""Integrates out the unknowns that segments share, by running the recursions at many values of them.

`integral.py` finds their posterior, by quadrature (`lattice.py`) or by importance sampling (`importance.py`).
`averaged.py` then mixes each recursion's results over it.
"""
