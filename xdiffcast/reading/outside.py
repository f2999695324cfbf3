"""Reading predictors and forcing: each variable on its own grid, and on the target's axis."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.issues import ALWAYS
from ..core.types import warn
from ..runtime.memory import require_room_for_result
from .alignment import align
from .archive import archive_names, is_reanalysis, with_bound_coords
from .calendars import DAY
from .finer import FINER, spacing_of
from .issues import Archive, read_archive
from .layout import Layout, read_layout
from .record import Record, on_steps, read_observations, read_record
from .stamps import find_time
from .structure import MEMBER, choose_variables, member_dims, merge_dims, promote_coordinates
from .time_axis import TimeAxis
from .units import check_units, per_step
from .unwrapping import as_dataset, screened

ROLES = ("predictors", "forcing")


def as_items(given: Any, role: str) -> list[Any]:
    """Check what was passed for a role, and make it a list."""
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    unread = [item for item in items if not isinstance(item, xr.Dataset | xr.DataArray)]
    if unread and role == "guidance":
        raise TypeError("guidance= takes archives of forecasts: a Dataset, a DataArray or a list of those.")
    odd = [item for item in unread if not isinstance(item, str)]
    if odd:
        raise TypeError(
            f"{role}= takes Datasets, DataArrays or names of the record's variables, not {type(odd[0]).__name__}."
        )
    return items


def names_in(given: Any, role: str) -> list[str]:
    """List the items that name variables of the record itself."""
    return [item for item in as_items(given, role) if isinstance(item, str)]


def _is_issued(field: xr.DataArray, role: str) -> bool:
    """Say whether a field is to be read as an archive of forecasts."""
    return role == "guidance" or (role == "forcing" and bool(archive_names(field)) and not is_reanalysis(field))


def _split(data: Any, role: str, named: Sequence[str]) -> dict[str, xr.Dataset]:
    """Make a Dataset of each field, or of each one named, with just the other variables that describe it."""
    given = as_dataset(data)
    unknown = [name for name in named if name not in given.data_vars]
    if unknown:
        raise ValueError(
            f"{role}= names {unknown[0]!r}, but the record's variables are {list(given.data_vars)}. "
            "Name one, or pass the data."
        )
    if not named and any(_is_issued(field, role) for field in given.values()):
        given = promote_coordinates(with_bound_coords(given), None)
        return {name: given[[name]] for name in choose_variables(given, [], None)}
    ds = merge_dims(given)
    time = find_time(ds)
    fields = choose_variables(promote_coordinates(ds, time, named), [time] if time else [], None)
    describing = ds.drop_vars([*fields, *named])
    return {name: describing.assign({name: ds.variables[name]}) for name in named or fields}


def variables_of(given: Any, role: str, record: Any) -> Iterator[tuple[str, str, xr.Dataset]]:
    """Yield each variable's name, its key, and a Dataset that holds it. A name that comes again gets a number."""
    seen: Counter[str] = Counter()
    named = names_in(given, role)
    in_record = _split(xr.Dataset() if record is None else record, role, named) if named else {}
    for item in as_items(given, role):
        for name, ds in ({item: in_record[item]} if isinstance(item, str) else _split(item, role, [])).items():
            seen[name] += 1
            key = name if seen[name] == 1 else f"{name} {seen[name]}"
            yield name, key, ds.rename({name: key})


def _on_grid_of(record: Record, target: Layout) -> Record:
    """Lay a record out as the target is, if that is its grid."""
    ((name, field),) = record.fields.items()
    time = record.times.dim
    for sizes in target.sizes.values():
        if sorted(sizes.values()) == sorted(record.layout.sizes[name].values()) and sizes:
            try:
                field = align(field, target.coords, sizes, name).transpose(MEMBER, time, *sizes, missing_dims="ignore")
            except ValueError:
                continue
            coords = {
                key: coord for key, coord in target.coords.items() if coord.ndim and set(coord.dims) <= set(sizes)
            }
            field = xr.DataArray(field.data, coords, field.dims, name, field.attrs)
            layout = read_layout(field.to_dataset(), {name: field}, time, [time, MEMBER])
            return replace(record, fields={name: field}, layout=layout)
    return record


def read_outside(given: Any, role: str, data: Any, target: Record) -> list[tuple[Record, float]]:
    """Read the inputs of a fit: a record of each variable, and the spacing that it had, in steps."""
    found = []
    for _, name, ds in variables_of(given, role, data):
        if _is_issued(ds[name], role):
            raise ValueError(
                f"{name!r} in forcing= is an archive of forecasts, and a fit learns from what was observed. Pass that "
                "here, and the archive to the forecasting call; or pass the archive as guidance=."
            )
        alone = read_record(ds, target.layout.time if target.layout.time in ds.dims else None, name, 3)
        spacing = spacing_of(alone.times, target.axis) if alone.axis.calendar == target.axis.calendar else 1.0
        spacing = spacing if role == "forcing" and spacing < FINER else 1.0
        found.append((_on_grid_of(on_steps(alone, target.axis, f"{role}=", spacing), target.layout), spacing))
    return found


def _issued_forcing(field: xr.DataArray, layout: Layout, axis: TimeAxis, spacing: float) -> Archive:
    """Read an archive of a forcing as (init, lead, run, *grid), with all the systems' members as its runs."""
    ((name, sizes),) = layout.sizes.items()
    archive = read_archive(field, axis, "forcing=", amounts_over=spacing)
    expected = layout.attrs[name].get("units")
    in_steps = axis.describe() if spacing == 1 else ""
    if abs(axis.length * spacing / DAY - 1) < 0.1:
        in_steps = "1 day"
    check_units(name, per_step(field.attrs.get("units"), expected, in_steps), expected, "forcing=")
    found = align(archive.field, layout.coords, sizes, "forcing=")
    extra = [dim for dim in found.dims if dim not in ("init", "lead", "model", MEMBER, *sizes) and found.sizes[dim] > 1]
    if extra:
        raise ValueError(f"{name!r} in forcing= has the dim {extra[0]!r}. Select from it, or rename it to 'member'.")
    values = found.transpose("init", "lead", ..., *sizes).values
    values = values.reshape(*values.shape[:2], -1, *sizes.values())
    # A single issue that was selected serves whichever init it is given to.
    is_selected = not field[next(iter(archive_names(field) or ()))].ndim
    return Archive(
        xr.DataArray(values, None, ("init", "lead", "run", *sizes), name),
        np.array([ALWAYS]) if is_selected else archive.known,
        archive.first,
    )


def _members_as_issue(ds: xr.Dataset, dim: Hashable, layout: Layout, axis: TimeAxis, spacing: float) -> Archive:
    """Read a forcing with members as one issue that every init knows."""
    ((name, sizes),) = layout.sizes.items()
    require_room_for_result(4 * ds[name].nbytes, "Pass fewer members or steps of forcing=.")
    members = [
        read_observations(ds.isel({dim: member}, drop=True), layout, axis, "forcing=", spacing=spacing)
        for member in range(ds.sizes[dim])
    ]
    steps = members[0].steps
    values = np.full((1, np.ptp(steps) + 1, len(members), *sizes.values()), np.nan)
    values[0, steps - steps[0]] = np.stack([screened(one.fields[name]).values for one in members], axis=1)
    return Archive(xr.DataArray(values, None, ("init", "lead", "run", *sizes), name), np.array([ALWAYS]), steps[:1])


@dataclass
class GivenInput:
    """What a forecasting call has been given of one predictor or forcing."""

    record: Record | None = None
    archives: list[Archive] = dataclasses.field(default_factory=list)

    def __bool__(self) -> bool:
        return self.record is not None or bool(self.archives)

    def counted_from(self, step: int) -> "GivenInput":
        return GivenInput(self.record and self.record.counted_from(step), [a.counted_from(step) for a in self.archives])


def read_outside_like(
    given: Any, role: str, obs: Any, layouts: Sequence[Layout], spacings: Sequence[float], axis: TimeAxis
) -> list[GivenInput]:
    """Read, for a forecast, what is given of each of a model's inputs or is among the observations."""
    names = [next(iter(layout.sizes)) for layout in layouts]
    variables = list(variables_of(given, role, obs))
    # A lone DataArray may have any name. A name that comes again continues the record, unless it did so in the fit.
    alone = len(names) == len({name for name, _, _ in variables}) == 1 and not isinstance(given, xr.Dataset)
    inputs = [GivenInput() for _ in names]
    unused = []
    for name, key, ds in variables:
        wanted = names[0] if alone else key if key in names else name
        if wanted not in names:
            unused.append(key)
            continue
        index = names.index(wanted)
        one = inputs[index]
        layout = layouts[index]
        spacing = spacings[index]
        members = [dim for dim in member_dims(ds[key]) if dim not in layout.sizes[wanted] and ds.sizes[dim] > 1]
        if _is_issued(ds[key], role):
            one.archives.append(_issued_forcing(ds[key].rename(name), layout, axis, spacing))
        elif role == "forcing" and members:
            one.archives.append(_members_as_issue(ds.rename({key: wanted}), members[0], layout, axis, spacing))
        else:
            found = read_observations(ds.rename({key: wanted}), layout, axis, f"{role}=", spacing=spacing)
            one.record = found.filled_from(one.record)
    if unused and not any(inputs):
        cure = f"This model takes {names}: rename them." if names else f"This model has none: fit it with {role}=."
        raise ValueError(f"{role}= holds {unused}. {cure}")
    absent = [name for name, one in zip(names, inputs) if not one]
    if unused and absent:
        warn(f"{role}= holds {unused}, which the model does not take, and lacks {absent}. Rename them if need be.")
    return inputs
