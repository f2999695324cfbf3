"""Dynamical systems with known equations."""
