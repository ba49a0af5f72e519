"""The public functions and their results: label, check, run, and label again."""
