"""Matplotlib figures of forecasts and their skill. Each function returns the figure that it drew on."""

from .figures import density, field, plume, skill, spectrum

__all__ = ["density", "field", "plume", "skill", "spectrum"]
