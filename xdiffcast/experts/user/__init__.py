"""A user's own forecaster, adapted to the protocol. Plain arrays only."""
