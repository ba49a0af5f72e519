"""`compare`: the verdict on Jacobi, and its plot."""
