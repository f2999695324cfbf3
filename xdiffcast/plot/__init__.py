"""Matplotlib figures of forecasts and their skill. Each function returns the figure that it drew on."""

from .inside import basis, dynamics
from .maps import field, map
from .outlooks import outlook
from .scores import reliability, scorecard, skill
from .series import density, plume, spectrum

__all__ = [
    "basis",
    "density",
    "dynamics",
    "field",
    "map",
    "outlook",
    "plume",
    "reliability",
    "scorecard",
    "skill",
    "spectrum",
]
