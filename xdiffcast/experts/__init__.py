"""Everything that turns a past into a forecast. Plain arrays only."""
