"""Special functions, sums and small solves. Nothing here knows of a model."""
