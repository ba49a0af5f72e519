"""`compare`: Jacobi, the exact posterior and MCMC on the same series, with a verdict on each."""
