"""Joining the files of one record by their labels.

They may divide it by time, place, level, member, variable or start. No value is dropped: where two files overlap they
must agree, unless the later one revises the end of the earlier.
"""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from ..core.types import Array, warn
from .archive import archive_names, is_reanalysis
from .calendars import DAY, calendar_of, format_stamp, to_microseconds, to_months
from .coordinates import is_horizontal
from .stamps import find_time, read_times
from .structure import promote_coordinates

# Of a coordinate's spacing, or else of its size: labels that differ by less have been rounded, as to single precision.
_ROUNDED_SPACING = 1e-3
_ROUNDED_SIZE = 1e-6
# Of a variable's range: values that differ by less have been packed or printed otherwise.
_ROUNDED_VALUE = 1e-4
# A revision is of the last half of a file, or of all of one that has no more steps than this.
_FEW_STEPS = 3
# Scalar labels that tell places or runs apart, even where their files follow each other in time.
_TELLS_APART = re.compile(r"(?i).*(station|site|gauge|lev|depth|height|member|reali[sz]ation|number|model|system).*|id")

Merge = Callable[[xr.DataArray, xr.DataArray, Hashable], xr.DataArray]


def growing_dim(part: xr.Dataset, time: str | None) -> Hashable | None:
    """Find the dim of a file's times, or of an archive's starts. It may be a scalar."""
    starts = [names[0] for field in part.values() if (names := archive_names(field)) and not is_reanalysis(field)]
    if starts:
        return starts[0]
    scalars = [name for name, coord in part.coords.items() if not coord.ndim and name in (time, "time", "valid_time")]
    return scalars[0] if scalars and find_time(part) is None else find_time(part, time)


def _with_time_labels(part: xr.Dataset, dim: Hashable, time: str | None) -> xr.Dataset:
    """Give a file an index along its time, which it lacks if it has one step or its dates lie elsewhere."""
    if dim not in part.dims:
        fields = [name for name, field in part.items() if not str(name).endswith(("_bnds", "_bounds"))]
        of_step = [*fields, f"{dim}_bnds", f"{dim}_bounds"]
        along = {name: part[name].variable.set_dims([dim, *part[name].dims]) for name in of_step if name in part}
        return part.assign_coords({dim: part[dim].variable.set_dims([dim])}).assign(along)
    if dim in part.indexes:
        return part
    times = read_times(part, time)
    if calendar_of(times.stamps) == "numeric":
        raise ValueError("The files have no time coordinate by which to join them. Give each one.")
    return part.isel({dim: times.order}).assign_coords({dim: times.stamps})


def _periods(part: xr.Dataset, dim: Hashable) -> Array | None:
    """Number the month or the day of each of a file's steps, if those are months or days."""
    if part.sizes[dim] < 3 or calendar_of(part[dim].values) in ("numeric", "timedelta"):
        return None
    if any(map(archive_names, part.values())):
        return None
    times = read_times(part, str(dim))
    stamps = times.stamps[np.argsort(times.order)]
    days = np.median(np.diff(to_microseconds(times.stamps))) / DAY
    if len(stamps) < part.sizes[dim] or not (days == 1 or 28 <= days <= 31):
        return None
    return to_microseconds(stamps) // DAY if days == 1 else to_months(stamps)[0]


def _stamped_alike(parts: list[xr.Dataset], dim: Hashable) -> list[xr.Dataset]:
    """Give a month or a day that a later file stamps at another hour the stamp that it first had."""
    stamps: dict[int, object] = {}
    found = []
    for part in parts:
        periods = _periods(part, dim)
        if periods is not None:
            own = part[dim].values
            shared = np.array([stamps.setdefault(*pair) for pair in zip(periods.tolist(), own)], own.dtype)
            if (shared != own).any():
                bounds = [part[dim].attrs.get("bounds"), f"{dim}_bnds", f"{dim}_bounds"]
                part = part.drop_vars(bounds, errors="ignore").assign_coords({dim: shared})
        found.append(part)
    return found


def _rounding(labels: Array) -> float:
    gaps = np.diff(np.unique(labels))
    return float(max(_ROUNDED_SIZE * np.nanmax(np.abs(labels)), _ROUNDED_SPACING * gaps.min() if gaps.size else 0))


def _labelled_alike(parts: list[xr.Dataset], time: Hashable) -> list[xr.Dataset]:
    """Give labels that differ by rounding those of the first file that has them. Grids may not interleave."""
    known: dict[Hashable, Array] = {}
    found = []
    for part in parts:
        for dim in [dim for dim in part.indexes if dim != time and part[dim].dtype.kind == "f"]:
            own = part[dim].values
            earlier = known.setdefault(dim, own)
            nearest = earlier[np.abs(own[:, None] - earlier).argmin(axis=1)]
            is_new = np.abs(nearest - own) > _rounding(own)
            is_between = is_new & (own > earlier.min()) & (own < earlier.max())
            if is_between.any() and len(own) > 1 and is_horizontal(dim, part[dim].variable):
                raise ValueError(f"The files are on different grids along {dim!r}. Regrid them to one.")
            known[dim] = np.append(earlier, own[is_new])
            part = part.assign_coords({dim: (dim, np.where(is_new, own, nearest), part[dim].attrs)})
        found.append(part)
    return found


def _scalars_as_dims(pieces: list[xr.DataArray], time: Hashable) -> list[xr.DataArray]:
    """Make a scalar that differs among the pieces, such as a level or a station, a dim or a label along one."""
    names = {name: None for piece in pieces for name, coord in piece.coords.items() if not coord.ndim}
    labels = {name: [str(piece[name].values) if name in piece.coords else None for piece in pieces] for name in names}
    differing = [name for name in names if len(set(labels[name]) - {None}) > 1]
    stamps = np.concatenate([piece[time].values for piece in pieces if time in piece.dims] or [np.zeros(0)])
    share_times = len(np.unique(stamps)) < len(stamps)
    # A station's name is a better dim than its latitude.
    differing.sort(key=lambda name: is_horizontal(name, next(p[name].variable for p in pieces if name in p.coords)))

    dims: list[Hashable] = []
    for name in differing:
        example = next(piece[name].variable for piece in pieces if name in piece.coords)
        is_place = is_horizontal(name, example) or "cf_role" in example.attrs or _TELLS_APART.fullmatch(str(name))
        if None in labels[name] or example.dtype.kind in "Mm" or name == "expver" or not (share_times or is_place):
            # It only says when, or which version.
            pieces = [piece.drop_vars([name], errors="ignore") for piece in pieces]
            continue
        along = [dim for dim in dims if len(set(zip(labels[dim], labels[name]))) == len(set(labels[dim]))]
        if along:
            pieces = [piece.assign_coords({name: piece[name].variable.set_dims(along[:1])}) for piece in pieces]
        else:
            dims.append(name)
            pieces = [piece.expand_dims(name, axis=piece.ndim) for piece in pieces]
    return pieces


def _require_same_labels(first: xr.DataArray, second: xr.DataArray, time: Hashable) -> None:
    """Refuse two curvilinear grids or meshes that differ, though their dims have no index to show it."""
    for dim in set(first.dims) & set(second.dims) - {*first.indexes, *second.indexes}:
        if first.sizes[dim] != second.sizes[dim]:
            raise ValueError(f"The files are on different grids: {dim!r} has other sizes. Label it, or regrid them.")
    for name, coord in first.coords.items():
        is_of_grid = coord.ndim and not {time, *first.indexes} & set(coord.dims) and coord.dtype.kind == "f"
        if is_of_grid and name in second.coords:
            other = second[name].values
            tolerance = 10 * _ROUNDED_SIZE * np.nanmax(np.abs(other))
            if other.shape != coord.shape or not np.allclose(coord.values, other, 0, tolerance, equal_nan=True):
                raise ValueError(f"The files are on different grids: {name!r} differs. Regrid them to one.")


def _revised(old: xr.DataArray, new: xr.DataArray, time: Hashable) -> xr.DataArray:
    """Merge two pieces that overlap, of which ``new`` ends no earlier."""
    before, after = (piece.variable for piece in xr.align(old, new, join="inner"))
    if old.dtype.kind in "iuf" and before.size:
        differs = abs(before - after) > _ROUNDED_VALUE * (before.max() - before.min()) + _ROUNDED_SIZE * abs(before)
        count = int(differs.sum())
        if count:
            _require_revision(old, new, differs, time)
            warn(f"A later file revises {count} values at the end of {old.name!r}, and its own are taken.")
    return new.combine_first(old).assign_attrs(old.attrs)


def _require_revision(old: xr.DataArray, new: xr.DataArray, differs: xr.Variable, time: Hashable) -> None:
    """Refuse values that differ, unless a later file revises the end of an earlier one."""
    if time not in old.dims:
        raise ValueError(f"The files have other values of {old.name!r} for the same places. Leave one out.")
    stamps = old[time].values
    shared = xr.align(old[time], new[time], join="inner")[0].values
    first = shared[differs.any(set(differs.dims) - {time}).values].min()
    is_later = _span(new, time) > _span(old, time)
    if not (is_later and (len(stamps) <= _FEW_STEPS or np.mean(stamps < first) >= 0.5)):
        raise ValueError(
            f"Two files have other values of {old.name!r} at the same times, from {format_stamp(first)} on. If they "
            "are of different places, give each a column or a coordinate 'station'. If one replaces the other, leave "
            "the old one out."
        )


def _span(piece: xr.DataArray, time: Hashable) -> tuple[object, ...]:
    return (piece[time].values.max(), piece[time].values.min()) if time in piece.dims else ()


def _apart_along(pieces: list[xr.DataArray], dim: Hashable) -> list[list[xr.DataArray]]:
    """Group the pieces so that the groups share no label of this dim."""
    owners: dict[object, int] = {}
    is_linked = np.zeros((len(pieces), len(pieces)), bool)
    for number, piece in enumerate(pieces):
        is_linked[number, [owners.setdefault(label, number) for label in piece[dim].values.tolist()]] = True
    count, groups = connected_components(is_linked, directed=False)
    return [[piece for piece, own in zip(pieces, groups) if own == group] for group in range(count)]


def _filled(old: xr.DataArray, new: xr.DataArray, _: Hashable) -> xr.DataArray:
    return new.combine_first(old)


def _combined(pieces: list[xr.DataArray], time: Hashable, merge: Merge) -> xr.DataArray:
    """Join pieces that are in the order in which they end. ``merge`` makes one of two that overlap."""
    if len(pieces) == 1:
        return pieces[0]
    for dim in sorted(pieces[0].indexes, key=lambda dim: dim == time):
        groups = _apart_along(pieces, dim)
        if len(groups) > 1:
            whole = xr.concat([_combined(group, time, merge) for group in groups], dim, join="outer")
            return whole.sortby(dim) if dim == time or whole[dim].dtype.kind == "f" else whole
    half = len(pieces) // 2
    return merge(_combined(pieces[:half], time, merge), _combined(pieces[half:], time, merge), time)


def _with_dims_of(piece: xr.DataArray, others: dict[Hashable, tuple[Hashable, ...]]) -> xr.DataArray:
    """Expand the scalars of a file of one station, where ``others`` have them along a dim."""
    piece = piece.expand_dims(
        [name for name, dims in others.items() if dims == (name,) and name in piece.coords and name not in piece.dims]
    )
    scalars = [name for name, coord in piece.coords.items() if not coord.ndim and name in others]
    along = [name for name in scalars if all(piece.sizes.get(dim) == 1 for dim in others[name])]
    return piece.assign_coords({name: piece[name].variable.set_dims(others[name]) for name in along})


def _joined_variable(pieces: list[xr.DataArray], time: Hashable) -> xr.DataArray:
    """Join the pieces of one variable, with their coordinates."""
    name = pieces[0].name
    units = {str(piece.attrs["units"]) for piece in pieces if "units" in piece.attrs}
    if len(units) > 1:
        raise ValueError(f"The files have {name!r} in different units, {sorted(units)}. Convert them to one.")
    dims_of = {key: coord.dims for piece in pieces for key, coord in piece.coords.items() if coord.ndim}
    pieces = _scalars_as_dims([_with_dims_of(piece, dims_of) for piece in pieces], time)
    if len({frozenset(piece.dims) for piece in pieces}) > 1:
        raise ValueError(f"The files have {name!r} along different dims. Give each the same, such as a 'station'.")
    for piece in pieces[1:]:
        _require_same_labels(pieces[0], piece, time)
    pieces.sort(key=lambda piece: _span(piece, time))

    whole = _combined([piece.reset_coords(drop=True) for piece in pieces], time, _revised)
    for key in dict.fromkeys(key for piece in pieces for key in piece.coords if key not in piece.dims):
        labels = [piece[key].reset_coords(drop=True) for piece in pieces if key in piece.coords]
        labels = [label for label in labels if label.dims == labels[0].dims]
        joined = _combined(labels, time, _filled) if labels[0].indexes else labels[0]
        whole.coords[key] = joined.reindex_like(whole).variable
    return whole


def _with_own_scalars(fields: dict[Hashable, xr.DataArray]) -> list[xr.DataArray]:
    """Name a scalar that differs between variables, such as the height of a measurement, for each."""
    seen: dict[Hashable, set[str]] = {}
    for field in fields.values():
        for name in (name for name, coord in field.coords.items() if not coord.ndim):
            seen.setdefault(name, set()).add(str(field[name].values))
    differing = {name for name, labels in seen.items() if len(labels) > 1}
    return [field.rename({n: f"{key}_{n}" for n in differing & set(field.coords)}) for key, field in fields.items()]


def join_parts(parts: Sequence[xr.Dataset], time: str | None = None) -> xr.Dataset:
    """Join files into one Dataset that holds every value. ``time`` names its time, if that cannot be recognised."""
    if len(parts) == 1:
        return parts[0]
    dims = [growing_dim(part, time) for part in parts]
    dim = next(filter(None, dims), None)
    if dim is None:
        raise ValueError("The files have no time coordinate by which to join them. Name it: time='...'.")
    labelled = []
    for part, own in zip(parts, dims):
        part = promote_coordinates(part, None if own is None else str(own))
        labelled.append(part if own is None else _with_time_labels(part, own, time).rename({own: dim}))
    timed = [part for part in labelled if dim in part.dims]
    clocks = {(calendar_of(part[dim].values), part[dim].attrs.get("units")) for part in timed}
    if len(clocks) > 1:
        raise ValueError(f"The files count {dim!r} in different ways, {sorted(map(str, clocks))}. Convert them to one.")
    labelled = _labelled_alike([*_stamped_alike(timed, dim), *(p for p in labelled if dim not in p.dims)], dim)

    pieces: dict[Hashable, list[xr.DataArray]] = {}
    for part in labelled:
        for name, field in part.items():
            is_bounds = str(name).endswith(("_bnds", "_bounds"))
            pieces.setdefault(name, []).append(field.reset_coords(drop=True) if is_bounds else field)
    # A number that a file keeps about itself is no part of the record.
    fields = {name: _joined_variable(own, dim) if own[0].ndim else own[0] for name, own in pieces.items()}
    record = xr.merge(_with_own_scalars(fields), compat="override", join="outer", combine_attrs="override")
    record.attrs = dict(parts[0].attrs)
    return record
