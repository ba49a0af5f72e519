"""Whole jobs: labels, automatic priors, diagnostics and progress."""
