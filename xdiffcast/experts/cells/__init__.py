"""A regression of each cell on its own past and its neighbours'. Plain arrays only."""
