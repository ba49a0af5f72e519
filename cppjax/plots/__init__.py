"""Figures from results. They are plain Matplotlib `Figure`s, which need no display."""
