"""Integrates out the unknowns that segments share, by running the recursions at many values of them."""
