"""The public functions and their results.

Each function takes the labels off its input (`io/labels.py`), checks and flattens it (`runtime/preparation.py`), runs a
job on it, and wraps the arrays in a result that has the labels again.
"""
