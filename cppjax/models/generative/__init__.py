"""A model's prior and likelihood, as functions of one unconstrained vector. Nothing here is fitted or integrated."""
