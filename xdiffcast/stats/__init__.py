"""Ridge regression, splits, shrinkage, stacking and distributions. Plain arrays only."""
