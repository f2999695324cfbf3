"""``xdiffcast outlook``: from files to a model, a forecast and a report."""

import hashlib
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..backtest import Backtest
from ..core.types import as_strings
from ..model import Model
from ..pipeline.backtest import resumed
from ..pipeline.predicting.observations import read_for
from ..pipeline.predicting.outside import RawInputs, read_given
from ..pipeline.predicting.request import as_years
from ..pipeline.state import ModelState
from ..reading.archive import archive_names
from ..reading.joining import growing_dim
from ..reading.stamps import find_time, require_time
from ..reading.structure import describing_others, member_dims
from ..reading.table import TableOptions
from ..reading.unwrapping import screened
from ..report.bulletin import (
    assemble,
    check_before_fit,
    note,
    noting_warnings,
    observed_part,
    rolling_backtest,
)
from ..report.page import render, require_extra
from ..report.track_record import track_record
from ..runtime import parallel
from ..runtime.extras import require
from .folder import REPORT, Fitted, Folder, training_digests
from .opening import is_archive, open_inputs, open_record, open_regions, paths_of

_FEWEST_ISSUES = 30


def _described(ds: xr.Dataset, time: str | None) -> tuple[list[Any], str]:
    """List a record's variables with their units, and give a checksum of its grid."""
    of_archives = [name for field in ds.data_vars.values() for name in archive_names(field) or ()]
    growing = {find_time(ds, time), *(dim for name in of_archives for dim in ds[name].dims)}
    growing |= set(member_dims(ds))  # an ensemble's size may change
    fields = {str(name): v for name, v in ds.data_vars.items() if growing & set(v.dims)}
    grid = hashlib.sha256(repr(sorted((str(d), n) for d, n in ds.sizes.items() if d not in growing)).encode())
    for _, coord in sorted((str(name), c) for name, c in ds.coords.items() if c.ndim and not growing & set(c.dims)):
        values = coord.values.astype("f4") if coord.dtype.kind in "iuf" else as_strings(coord.values)
        grid.update(repr(np.sort(values, axis=None).tolist()).encode())
    return sorted([name, str(v.attrs.get("units"))] for name, v in fields.items()), grid.hexdigest()


def _settings(options: Namespace, record: xr.Dataset, inputs: dict[str, Any]) -> dict[str, Any]:
    """Gather all that a fit depends on but the record's values, as JSON gives it back."""
    variables, grid = _described(record, options.time)
    settings = {"variables": [sorted(options.variables), variables], "grid": grid}
    for role in RawInputs._fields:
        settings[role] = [one if isinstance(one, str) else list(_described(one, None)) for one in inputs[role] or ()]
    return settings | {"options": repr([options.time, options.limits, options.step])}


def _selected(record: xr.Dataset, options: Namespace) -> xr.Dataset:
    """Select and resample as ``--select`` and ``--step`` ask."""
    for choice in options.select:
        dim, _, position = choice.partition("=")
        if not position.isdigit() or int(position) >= record.sizes.get(dim, 0):
            raise ValueError(f"--select {choice} is not DIM=N for a position within the sizes {dict(record.sizes)}.")
        record = record.isel({dim: int(position)})
    if options.step is None:
        return record
    time = require_time(record, options.time)
    bounds = [name for name in describing_others(record) if name in record.variables and time in record[name].dims]
    fields = record.drop_vars(bounds).map(
        lambda field: field.copy(data=screened(field).data) if field.dtype.kind in "iuf" else field, keep_attrs=True
    )
    return fields.sortby(time).resample({time: options.step}).mean(keep_attrs=True)


def read_files(options: Namespace) -> tuple[xr.Dataset, TableOptions]:
    """Read the record, and say how tables are to be read."""
    columns = (*options.variables, *options.predictors, *options.forcing)
    table = TableOptions(
        time=options.time,
        columns=columns,
        dates=options.dates,
        decimal=options.decimal,
        name=tuple(options.variables[:1]),
        water_year=options.water_year,
        last_year=options.last_year,
    )
    record = _selected(open_record(options.files, table), options)
    members = [dim for dim in member_dims(record) if record.sizes[dim] > 1]
    if members:
        raise ValueError(
            f"The record has {record.sizes[members[0]]} members, and an outlook follows on from one run. "
            f"Choose one: `--select {members[0]}=0`."
        )
    if options.units:
        for name in options.variables or set(record.data_vars) - set(columns):
            if name in record.data_vars:
                record[name].attrs["units"] = options.units
    return record, table


def _read(options: Namespace) -> tuple[xr.Dataset, dict[str, Any], dict[str, Any]]:
    """Read the record, the inputs and the target."""
    record, table = read_files(options)
    inputs = {role: open_inputs(getattr(options, role), record, table) or None for role in RawInputs._fields}
    leads = options.leads and (options.leads if len(options.leads) > 1 else options.leads[0])
    asked = {name: getattr(options, name) for name in ("window", "how", "season", "anomaly", "normal")}
    regions = options.regions and open_regions(options.regions, record, table)
    return record, inputs, asked | {"leads": leads, "regions": regions}


def _observed(inputs: dict[str, Any]) -> dict[str, Any]:
    """Drop the forecasts of a forcing, since a fit learns from what was observed."""
    observed = [given for given in inputs["forcing"] or () if not is_archive(given)]
    if inputs["forcing"] and not observed:
        raise ValueError(
            "--forcing names only forecasts, and a fit learns from what was observed. Name a file of that as well; or "
            "pass the forecasts with --guidance."
        )
    return inputs | {"forcing": observed or None}


def _for_backtest(inputs: dict[str, Any]) -> dict[str, Any]:
    """Keep the forecasts of a forcing for past outlooks only if its archive is long enough to score them by."""
    archives = [given for given in inputs["forcing"] or () if is_archive(given)]
    is_long = all(archive[growing_dim(archive, None)].size >= _FEWEST_ISSUES for archive in archives)
    return inputs if is_long else _observed(inputs)


def _files(options: Namespace) -> list[Path]:
    found = []
    inputs = [name for role in RawInputs._fields for name in getattr(options, role)]
    for name in (*options.files, *inputs, options.regions):
        with suppress(FileNotFoundError):
            found += paths_of(name.partition("::")[0]) if name else []
    return found


def _fit(options: Namespace, record: xr.Dataset, inputs: dict[str, Any]) -> Fitted:
    noted = list[str]()
    progress = False if options.quiet else None
    with noting_warnings(noted):
        told = {"variables": options.variables or None, "time": options.time, "limits": options.limits or "auto"}
        model = record.diffcast.fit(progress=progress, **told, **inputs)
    _say(options, "Testing it on the past")
    with noting_warnings(noted):
        backtest = rolling_backtest(model, record, inputs, progress)
    return Fitted(model, [] if backtest is None else [Model(fold.model) for fold in backtest._backtested.folds], noted)


def _hand_back_record(model: ModelState, data: xr.Dataset) -> None:
    """Give a model the very large record that its file lacks. The digests have shown that it is the same."""
    if model.too_large and model.training is None:
        record = read_for(model, data)
        last = model.axis.locate(model.period[1:])[0][0]
        model.training = record.rows(slice(np.searchsorted(record.steps, last, side="right")))


def _backtest(fitted: Fitted, record: xr.Dataset, inputs: dict[str, Any]) -> Backtest | None:
    state = fitted.model._state
    with parallel.working():
        given = read_given(state, record, RawInputs(**inputs))
        past = resumed([model._state for model in fitted.past], observed_part(state, record), given)
    return Backtest(past) if past.folds else None


def _say(options: Namespace, text: str) -> None:
    if not options.quiet:
        print(text, flush=True)


def run(options: Namespace) -> list[str]:
    """Run the command, and give its warnings."""
    require_extra()
    require("matplotlib", "plot").use("Agg")
    folder = Folder(options.out, _files(options))
    noted = list[str]()
    with noting_warnings(noted):
        record, inputs, asked = _read(options)
    as_years(asked["normal"])
    observed = _observed(inputs)
    settings = _settings(options, record, observed)
    with folder.staging() as new:
        fitted = "--refit was given" if options.refit else folder.reusable(settings, record, observed)
        if isinstance(fitted, str):
            _say(options, f"Fitting a model, since {fitted}")
            check_before_fit(record, asked, inputs, options.time, options.variables or None)
            fitted = _fit(options, record, observed)
            folder.save_fitted(new, fitted, settings, training_digests(fitted.model._state, record, observed))
        else:
            _say(options, "Reusing the model and the backtest")
        for model in (fitted.model, *fitted.past):
            _hand_back_record(model._state, record)
        _say(options, "Forecasting")
        for text in fitted.warnings:
            note(noted, text)
        with noting_warnings(noted):
            backtest = _backtest(fitted, record, _for_backtest(inputs))
            bulletin = assemble(fitted.model, backtest, record, asked, inputs)
            record_so_far = track_record(folder.issued(), record, options.time)
        folder.save_forecast(new, bulletin.result)
        folder.keep_issued(new, bulletin.result)
        (new / REPORT).write_text(render(bulletin, options.title, noted, record_so_far), encoding="utf-8")
    _say(options, f"Wrote {folder.path / REPORT}")
    return noted
