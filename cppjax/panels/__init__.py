"""Changes that some of many series share."""
