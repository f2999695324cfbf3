"""Dynamical systems with known equations. Plain arrays only."""
