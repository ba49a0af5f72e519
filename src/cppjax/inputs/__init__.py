"""From what users pass to a checked, flat batch of series."""
