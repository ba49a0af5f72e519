"""What all segments of a series share: seasons, covariates and a curve."""
