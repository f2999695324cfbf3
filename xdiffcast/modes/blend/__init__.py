"""The validated blend: candidates, blocked validation, weights and errors. Plain arrays only."""
