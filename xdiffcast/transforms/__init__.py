"""Stages between fields and mode coefficients, each of which owns both directions."""
