"""Tempered sequential Monte Carlo, which sees only a model's prior and likelihood, and shares nothing with the
integrator.
"""
