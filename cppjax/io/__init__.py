"""Files and frames as labelled series."""
