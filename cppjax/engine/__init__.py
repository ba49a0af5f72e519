"""From what users pass to a checked batch, and from there to compiled programs on devices. No statistics."""
