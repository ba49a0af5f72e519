"""Seeded studies behind the tables and figures in docs/. Run one with `python -m validation.NAME`."""
