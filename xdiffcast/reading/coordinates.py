"""Which coordinates say where a value is."""

import re
from typing import Any

import cf_xarray  # noqa: F401  (registers .cf)
import numpy as np
import xarray as xr

from ..core.types import Array

NAMES = {
    "latitude": ("lat", "latitude", "lats", "nav_lat", "tlat", "xlat", "clat", "latcell", "geolat", "lat_rho"),
    "longitude": (
        "lon",
        "longitude",
        "lons",
        "long",
        "nav_lon",
        "tlong",
        "xlong",
        "clon",
        "loncell",
        "geolon",
        "lon_rho",
    ),
}
_UNITS = re.compile(r"degrees?_?([ne]|north|east)")
_IDENTIFIER = re.compile(r"(station|stn|cell|gauge|gage|basin|catchment|location|buoy|well)s?(_?\w*)?|(\w+_)?id")
_VERTICAL = re.compile(r"p?lev(el)?\d*|\w*_level|o?depth\w?|height\w*|z|z_t|isobaric\w*|pres(sure)?|altitude|layer")


def find_coordinate(field: xr.DataArray, kind: str) -> xr.DataArray | None:
    """Find the latitude or the longitude, by its CF attributes or else by its name."""
    names = field.cf.coordinates.get(kind) or [n for n in field.coords if str(n).lower() in NAMES[kind]]
    for name in names:
        if field[name].ndim and field[name].dtype.kind in "iuf":
            return field[name]
    return None


def is_horizontal(name: Any, variable: Any) -> bool:
    named = str(name).lower() in (*NAMES["latitude"], *NAMES["longitude"])
    units = str(variable.attrs.get("units", "")).lower()
    return named or variable.attrs.get("standard_name") in NAMES or bool(_UNITS.fullmatch(units))


def is_longitude(name: Any, variable: Any) -> bool:
    told = f"{variable.attrs.get('standard_name')} {variable.attrs.get('units')}".lower()
    return str(name).lower() in NAMES["longitude"] or bool(re.search(r"^longitude|degrees?_?e", told))


def is_vertical(name: Any, variable: Any) -> bool:
    attrs = variable.attrs
    return "positive" in attrs or attrs.get("axis") == "Z" or bool(_VERTICAL.fullmatch(str(name).lower()))


def names_places(name: Any, variable: Any) -> bool:
    """Say whether a coordinate's whole numbers are names, of which no one is near another."""
    told = "cf_role" in variable.attrs or bool(_IDENTIFIER.fullmatch(str(name).lower()))
    return told and variable.dtype.kind in "iu"


def full_circle(coord: Any) -> float:
    """Give a full turn in the coordinate's own units."""
    units = str(coord.attrs.get("units", "")).lower()
    is_of_mpas = not units and str(getattr(coord, "name", "")).lower() in ("latcell", "loncell")
    return 2 * np.pi if units.startswith("rad") or is_of_mpas else 360.0


def degrees(coord: Any) -> Array:
    return coord.values.astype(float) * (360 / full_circle(coord))


def on_sphere(latitude: Array, longitude: Array) -> Array:
    """Turn latitudes and longitudes in degrees into unit vectors (..., 3)."""
    north, east = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def named_in(text: Any) -> list[str]:
    """List the variables that a grid_mapping or a cell_measures attribute names."""
    return [word.rstrip(":") for word in str(text or "").split() if word not in ("area:", "volume:")]
