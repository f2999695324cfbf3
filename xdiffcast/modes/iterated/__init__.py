"""Sharp kernels for one step, iterated: for records that are nearly deterministic. Plain arrays only."""
