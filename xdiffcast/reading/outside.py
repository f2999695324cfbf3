"""Reading predictors and forcing: each variable on its own grid, and on the target's axis."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import warn
from .alignment import align
from .layout import Layout, read_layout
from .placing import place_on
from .record import Record, read_observations, read_record
from .stamps import find_time
from .structure import MEMBER, choose_variables, merge_dims, promote_coordinates, refuse_archive
from .time_axis import TimeAxis
from .unwrapping import as_dataset

ROLES = ("predictors", "forcing")


def _items(given: Any, role: str) -> list[Any]:
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if odd := [item for item in items if not isinstance(item, str | xr.Dataset | xr.DataArray)]:
        raise TypeError(
            f"{role}= takes Datasets, DataArrays or names of the record's variables, not {type(odd[0]).__name__}."
        )
    return items


def names_in(given: Any, role: str) -> list[str]:
    """Those that are variables of the record itself."""
    return [item for item in _items(given, role) if isinstance(item, str)]


def _split(data: Any, role: str, named: Sequence[str]) -> dict[str, xr.Dataset]:
    """Each field, or each of those named, with just the other variables that describe it."""
    given = as_dataset(data)
    if unknown := [name for name in named if name not in given.data_vars]:
        raise ValueError(
            f"{role}= names {unknown[0]!r}, but the record's variables are {list(given.data_vars)}. "
            "Name one, or pass the data."
        )
    ds = merge_dims(given)
    time = find_time(ds)
    fields = choose_variables(promote_coordinates(ds, time, named), [time] if time else [], None)
    describing = ds.drop_vars([*fields, *named])
    parts = {name: describing.assign({name: ds.variables[name]}) for name in named or fields}
    if role == "forcing":
        # Steps of under a day that follow on from each other are how a reanalysis stores its accumulations.
        unrolled = "step" in given.dims and "step" not in ds.dims
        as_given = unrolled and given.sizes[time] > 1 and given["step"].values.max() > np.timedelta64(1, "D")
        for name in parts:
            refuse_archive((given if as_given else ds)[name], time, f"{role}=")
    return parts


def variables_of(given: Any, role: str, record: Any) -> Iterator[tuple[str, str, xr.Dataset]]:
    """Each variable's name, its key, and a Dataset that holds it under that. A name that comes again gets a number."""
    seen: Counter[str] = Counter()
    named = names_in(given, role)
    in_record = _split(xr.Dataset() if record is None else record, role, named) if named else {}
    for item in _items(given, role):
        for name, ds in ({item: in_record[item]} if isinstance(item, str) else _split(item, role, [])).items():
            seen[name] += 1
            key = name if seen[name] == 1 else f"{name} {seen[name]}"
            yield name, key, ds.rename({name: key})


def _on_grid_of(record: Record, target: Layout) -> Record:
    """Laid out as the target is, if that is its grid."""
    ((name, field),), time = record.fields.items(), record.times.dim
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


def read_outside(given: Any, role: str, data: Any, target: Record) -> list[Record]:
    """For a fit: a record of each variable."""
    records = []
    for _, name, ds in variables_of(given, role, data):
        alone = read_record(ds, target.layout.time if target.layout.time in ds.dims else None, name, 3)
        times, steps = place_on(alone.times, target.axis, f"{role}=")
        records.append(_on_grid_of(replace(alone, times=times, steps=steps, axis=target.axis), target.layout))
    return records


def read_outside_like(
    given: Any, role: str, obs: Any, layouts: Sequence[Layout], axis: TimeAxis
) -> list[Record | None]:
    """For a forecast: a record for each of a fitted model's inputs that is given, or that is among the observations."""
    names, variables = [next(iter(layout.sizes)) for layout in layouts], list(variables_of(given, role, obs))
    # A lone DataArray may have any name. A name that comes again continues the record, unless it did so in the fit.
    alone = len(names) == len({name for name, _, _ in variables}) == 1 and not isinstance(given, xr.Dataset)
    records: list[Record | None] = [None] * len(names)
    unused = []
    for name, key, ds in variables:
        if (wanted := names[0] if alone else key if key in names else name) not in names:
            unused.append(key)
            continue
        index = names.index(wanted)
        found = read_observations(ds.rename({key: wanted}), layouts[index], axis, f"{role}=")
        records[index] = found.filled_from(records[index])
    if unused and not any(records):
        cure = f"This model takes {names}: rename them." if names else f"This model has none: fit it with {role}=."
        raise ValueError(f"{role}= holds {unused}. {cure}")
    if unused and (absent := [name for name, record in zip(names, records) if record is None]):
        warn(f"{role}= holds {unused}, which the model does not take, and lacks {absent}. Rename them if need be.")
    return records
