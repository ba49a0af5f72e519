"""Reads a user's NumPyro code by tracing it: its sample sites, its structure, and a fingerprint of what it computes."""
