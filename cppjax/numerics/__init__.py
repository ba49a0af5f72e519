"""Array routines that know nothing of changepoints or models: special functions, small solves, loops and summaries."""
