"""The laws of what is left over once a series has lost its regressors and its segments. One class is one law."""
