"""Other systems' forecasts as guidance: standardised anomalies from each system's own climate, by lead and season.

That climate is learnt from the training period alone, and a skewed amount takes roots first. An archive of under ten
months has no seasonal terms, and serves two months on each side of those that it saw.
"""

import re
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import xarray as xr

from ..core.arithmetic import ratio
from ..core.issues import Issues
from ..core.saved import saved
from ..core.seasons import annual_waves, season_bins
from ..core.types import Array, warn
from ..experts.training_data import GuidanceSeries
from ..reading.alignment import align
from ..reading.grid import Grid, read_grid
from ..reading.issues import Archive, read_archive
from ..reading.layout import Layout, read_layout
from ..reading.outside import variables_of
from ..reading.record import Record
from ..reading.time_axis import TimeAxis
from ..reading.units import check_units, same_steps
from ..stats.seasonal_means import seasonal_means, year_and_harmonics
from .exogenous import KEPT_VALUES
from .regridding import PlacedGrid, interpolation

_SAMPLES = ("init", "lead", "model")
# A system's climate at a lead needs so many.
_FEWEST_HINDCASTS = 8
# In deviations: a field that is this far off as a whole is in other units. Decades of warming stay within it.
_FAR = 12.0
# An archive of less than a year serves so many months on each side of those that it has seen.
_NEARBY_MONTHS = 2


@saved("guidance_input")
class GuidanceInput:
    """The climate of one variable of one or more systems, on one grid."""

    layout: Layout
    grid: Grid
    systems: list[str]
    year: float
    """In steps; 1 without seasons."""
    is_skewed: bool
    """If so, as daily rain is, its root is taken."""
    coefficients: Annotated[Array, "ahead system _ guidance_cell"]
    deviations: Annotated[Array, "ahead system guidance_cell"]
    seen: Annotated[Array, "bool: ahead system 12"]
    """The months of which a climate was learnt."""
    kept: Issues
    """Those that reach past the end of training."""

    def dims(self) -> dict[str, int]:
        return {"guidance_cell": self.grid.cells, "system": len(self.systems)}

    def consistent(self) -> bool:
        same = self.kept.values.shape[1:] == self.deviations.shape
        return same and self.year > 0 and len(self.layout.sizes) == 1 and self.coefficients.shape[2] % 2 == 1

    @property
    def name(self) -> str:
        return next(iter(self.layout.sizes))

    def values_of(self, archive: Archive) -> Array:
        """Read an archive as (issue, step, system, cell), with just the systems that were learnt."""
        sizes = self.layout.sizes[self.name]
        given = archive.systems
        field = align(archive.field, self.layout.coords, sizes, "guidance=", part=True)
        extra = [dim for dim, size in field.sizes.items() if dim not in (*_SAMPLES, *sizes) and size > 1]
        if extra:
            raise ValueError(
                f"{self.name!r} in guidance= has the dim {extra[0]!r}, unlike in training. Select from it."
            )
        raw = field.transpose(*_SAMPLES, ..., *sizes).values[:, : len(self.seen)]
        flat = self.grid.flatten(raw.reshape(-1, *sizes.values())).reshape(*raw.shape[:3], -1)
        values = np.full((len(raw), *self.deviations.shape), np.nan, np.float32)
        for place, system in enumerate(self.systems if len(given) == len(self.systems) == 1 else given):
            if system in self.systems:
                values[:, : raw.shape[1], self.systems.index(system)] = flat[:, :, place]
        return np.sqrt(np.maximum(values, 0)) if self.is_skewed else values

    def encode(self, archive: Archive, complain: bool = True) -> Issues:
        """Turn an archive into issues of standardised anomalies."""
        values = self.values_of(archive)
        harmonics = self.coefficients.shape[2] // 2
        unseen = 0
        for ahead, (coefficients, deviations, seen) in enumerate(zip(self.coefficients, self.deviations, self.seen)):
            valid = archive.first + ahead
            part = values[:, ahead]
            is_issued = np.isfinite(part).any(axis=2)
            is_seen = seen[:, season_bins(valid, self.year, 12)].T
            part -= np.einsum("it,stc->isc", annual_waves(valid % self.year / self.year, harmonics), coefficients)
            # A cell that has no climate tells nothing. One that has, and is missing, stays missing.
            part[:] = np.where((is_issued & is_seen)[..., None], ratio(part, deviations, 0), np.nan)
            if ahead:
                unseen += int((is_issued & ~is_seen).sum())
        if complain and unseen:
            warn(
                f"{unseen} fields of {self.name!r} in guidance= are of a system, lead and season of which training had "
                "too few hindcasts, and are left out. Fit with hindcasts that start in the same months."
            )
        if complain and (np.nansum(np.abs(values), axis=3) > _FAR * (self.deviations > 0).sum(axis=2)).any():
            warn(f"{self.name!r} of guidance= lies far from its hindcasts in training. Check its units and its source.")
        return archive.issues(np.clip(values, -_FAR, _FAR))


def _archives(given: Any, axis: TimeAxis) -> list[tuple[str, Archive]]:
    """Read each archive, with a key that tells those of one name apart."""
    return [
        (key, read_archive(ds[key].rename(name), axis, "guidance=", members=False))
        for name, key, ds in variables_of(given, "guidance", None)
    ]


def read_guidance(given: Any, axis: TimeAxis) -> list[Archive]:
    """Read the guidance of a fit."""
    return [replace(archive, field=archive.field.rename(key)) for key, archive in _archives(given, axis)]


def _named(name: Any, systems: list[str]) -> str:
    return f"{name!r} of {systems}" if any(systems) else repr(name)


def read_guidance_like(given: Any, inputs: list[GuidanceInput], axis: TimeAxis) -> list[Archive | None]:
    """Read the guidance of a forecast. Entries are matched by name and systems' labels, or else by order."""
    archives = _archives(given, axis)
    names = [re.sub(r" \d+$", "", one.name) for one in inputs]
    found: list[Archive | None] = [None] * len(inputs)
    for key, archive in archives:
        name = archive.field.name
        systems = set(archive.systems)
        is_alone = len(inputs) == len(archives) == 1 and not isinstance(given, xr.Dataset)
        named = [i for i, one in enumerate(inputs) if is_alone or name in (names[i], one.name)]
        same = [i for i in named if systems & set(inputs[i].systems) or {""} == systems == {"", *inputs[i].systems}]
        same = same or [
            i
            for i in named
            if len(named) == len(systems) == len(inputs[i].systems) == 1 and "" in {*systems, *inputs[i].systems}
        ]
        if len(same) > 1 and sum(other.field.name == name for _, other in archives) == len(named):
            same = [i for i in same if inputs[i].name == key]
        if len(same) != 1 or found[same[0]] is not None:
            takes = ", ".join(_named(one.name, one.systems) for one in inputs)
            cure = (
                f"This model takes {takes}: pass each once."
                if inputs
                else "This model has none: fit it with guidance=."
            )
            raise ValueError(f"guidance= holds {_named(name, archive.systems)}. {cure}")
        one = inputs[same[0]]
        new = sorted(systems - set(one.systems))
        if new and len(systems) + len(one.systems) > 2:
            warn(f"The systems {new} of guidance= were not in training, and are left out. Fit again to use them.")
        check_units(one.name, archive.field.attrs.get("units"), one.layout.attrs[one.name].get("units"), "guidance=")
        found[same[0]] = replace(archive, field=archive.field.rename(one.name))
    return found


def _climate(values: Array, years: Array, harmonics: int) -> tuple[Array, Array]:
    """Fit coefficients (term, cell) and deviations (cell,) to hindcasts (case, cell)."""
    coefficients = seasonal_means(values, years, harmonics)
    count = np.isfinite(values).sum(axis=0)
    squares = np.nansum((values - annual_waves(years % 1, harmonics) @ coefficients) ** 2, axis=0)
    deviations = np.sqrt(ratio(squares, count, 0))
    return coefficients, deviations * (count >= _FEWEST_HINDCASTS) * (deviations > 1e-6 * np.abs(coefficients[0]))


def learn_guidance(archive: Archive, target: Record) -> tuple[GuidanceInput, Issues]:
    """Learn from just the hindcasts of the target's steps, so that nothing later or held out shapes it."""
    field = archive.field
    name = str(archive.field.name)
    layout = read_layout(field.to_dataset(), {name: field}, "init", _SAMPLES)
    grid = read_grid(field.isel(lead=0, model=0, drop=True), list(layout.sizes[name]), [])
    year, most = year_and_harmonics(target.axis.steps_per_year)
    shape = (*field.shape[1:3], grid.cells)
    one = GuidanceInput(
        layout=layout,
        grid=grid,
        systems=archive.systems,
        year=year,
        is_skewed=False,
        coefficients=np.zeros((*shape[:2], 2 * most + 1, grid.cells), "f4"),
        deviations=np.zeros(shape, "f4"),
        seen=np.zeros((*shape[:2], 12), bool),
        kept=archive.issues(np.zeros((0, *shape))),
    )
    values = one.values_of(archive)
    valid = archive.first[:, None] + np.arange(shape[0])
    is_hindcast = np.isin(valid, target.steps) & (valid > archive.known[:, None])
    used = np.isfinite(values).any(axis=3) & is_hindcast[..., None]
    if used.sum(axis=0).max() < _FEWEST_HINDCASTS:
        raise ValueError(
            f"{name!r} in guidance= has {used.sum(axis=0).max()} hindcasts of the record's steps at a lead, and "
            f"{_FEWEST_HINDCASTS} are needed. Check that its starts and leads fall in the record, or leave it out."
        )
    sample = np.nan_to_num(values[used][:, :: max(grid.cells // 200, 1)]).astype(float)
    centred = sample - sample.mean(axis=0)
    skewness = ratio((centred**3).mean(axis=0), centred.std(axis=0) ** 3, np.nan)
    one.is_skewed = bool(sample.min() >= 0 and (skewness > 1).sum() > (skewness <= 1).sum())
    for ahead, system in np.argwhere(used.sum(axis=0) >= _FEWEST_HINDCASTS):
        cases = values[used[:, ahead, system], ahead, system]
        steps = valid[used[:, ahead, system], ahead]
        found = _climate(np.sqrt(np.maximum(cases, 0)) if one.is_skewed else cases, steps / year, most)
        one.coefficients[ahead, system], one.deviations[ahead, system] = found
        nearby = _NEARBY_MONTHS if np.ptp(steps) < year else 0
        one.seen[ahead, system, (season_bins(steps, year, 12)[:, None] + np.arange(-nearby, nearby + 1)) % 12] = True
    issues = one.encode(archive, complain=False)
    one.kept = issues.between(target.steps[-1] + 1).rows(slice(max(KEPT_VALUES // issues.values[0].size, shape[0])))
    return one, issues


def guidance_series(one: GuidanceInput, issues: Issues, layout: Layout, name: str, grid: Grid) -> GuidanceSeries:
    """Join the issues with the weights that bring them from their grid to that of a target."""
    is_used = one.deviations.max(axis=(0, 1)) > 0
    way = interpolation(PlacedGrid(one.layout, one.name, one.grid), is_used, PlacedGrid(layout, name, grid))
    units = {str(attrs["units"]) for attrs in (one.layout.attrs[one.name], layout.attrs[name]) if attrs.get("units")}
    is_alike = not one.is_skewed and (len(units) < 2 or same_steps(*units))
    return GuidanceSeries(re.sub(r" \d+$", "", one.name), issues, *way, one.deviations if is_alike else None)
