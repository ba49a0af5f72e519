"""From what users pass to a checked, flat batch of series, and the resources to run it with."""
