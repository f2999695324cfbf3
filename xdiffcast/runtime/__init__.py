"""Where work runs: dask, threads, memory, progress bars and optional dependencies."""
