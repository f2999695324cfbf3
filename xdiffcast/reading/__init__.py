"""The one front door: xarray objects become checked records, read in blocks of time."""
