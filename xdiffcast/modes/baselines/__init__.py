"""Parametric forecasters to compare against. Plain arrays only."""
