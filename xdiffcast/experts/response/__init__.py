"""The response of each cell to predictors and forcing. Plain arrays only."""
