"""Reading predictors and forcing: each variable on its own grid, and on the target's axis."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .alignment import align
from .layout import Layout, read_layout
from .placing import place_on
from .record import Record, read_observations, read_record
from .stamps import find_time
from .structure import MEMBER, choose_variables, merge_dims, promote_coordinates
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


def variables_of(given: Any, role: str, record: Any) -> Iterator[tuple[str, xr.Dataset]]:
    """Each variable with all that describes it. A name that comes again gets a number."""
    seen: Counter[str] = Counter()
    for item in _items(given, role):
        if isinstance(item, str) and (record is None or item not in as_dataset(record).data_vars):
            known = [] if record is None else list(as_dataset(record).data_vars)
            raise ValueError(
                f"{role}= names {item!r}, but the record's variables are {known}. Name one, or pass the data."
            )
        ds = merge_dims(as_dataset(record if isinstance(item, str) else item))
        time = find_time(ds)
        for name in (
            [item]
            if isinstance(item, str)
            else choose_variables(promote_coordinates(ds, time), [time] if time else [], None)
        ):
            seen[name] += 1
            key = name if seen[name] == 1 else f"{name} {seen[name]}"
            yield key, ds.rename({name: key})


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
    for name, ds in variables_of(given, role, data):
        own = read_record(ds, target.layout.time if target.layout.time in ds.dims else None, name, 3)
        times, steps = place_on(own.times, target.axis, f"{role}=")
        records.append(_on_grid_of(replace(own, times=times, steps=steps, axis=target.axis), target.layout))
    return records


def read_outside_like(
    given: Any, role: str, obs: Any, layouts: Sequence[Layout], axis: TimeAxis
) -> list[Record | None]:
    """For a forecast: a record for each of a fitted model's inputs that is given, or that is among the observations."""
    names, found = [next(iter(layout.sizes)) for layout in layouts], dict(variables_of(given, role, obs))
    if len(names) == len(found) == 1 and not isinstance(given, xr.Dataset):
        ((key, ds),) = found.items()
        found = {names[0]: ds.rename({key: names[0]})}
    if found and not found.keys() & set(names):
        cure = f"This model takes {names}: rename them." if names else f"This model has none: fit it with {role}=."
        raise ValueError(f"{role}= holds {list(found)}. {cure}")
    return [
        read_observations(found[name], layout, axis, f"{role}=") if name in found else None
        for name, layout in zip(names, layouts)
    ]
