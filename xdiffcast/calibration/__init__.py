"""The only code that changes a spread, for moments and members alike. Plain arrays only."""
