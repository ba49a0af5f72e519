"""Evidence by importance sampling, from a prior and a pointwise likelihood alone."""
