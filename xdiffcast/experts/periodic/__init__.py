"""A regression on a series' own past, whose coefficients change with the time of year."""
