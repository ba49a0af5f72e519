"""`detect`: findings, their plot and their file."""
