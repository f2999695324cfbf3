"""The experiments of Berry and Harlim (2016). Run with ``python -m benchmarks.paper``."""
