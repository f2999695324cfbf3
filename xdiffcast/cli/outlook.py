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
from ..pipeline.predicting.outside import Offered, read_given
from ..pipeline.predicting.question import Question
from ..reading.archive import archive_names
from ..reading.stamps import find_time
from ..reading.table import TableOptions
from ..report.bulletin import assemble, check_target, note, noting_warnings, observed_part, rolling_backtest
from ..report.page import render, require_extra
from ..runtime import parallel
from ..runtime.extras import require
from .folder import FORECAST, REPORT, Fitted, Folder, save_fitted
from .opening import open_input, open_record, open_regions, paths_of


def _described(ds: xr.Dataset, time: str | None) -> tuple[list[Any], str]:
    """Its variables with their units, and a checksum of its grid."""
    growing = {find_time(ds, time)} | {
        dim for v in ds.data_vars.values() for n in archive_names(v) or () for dim in ds[n].dims
    }
    fields = {str(name): v for name, v in ds.data_vars.items() if growing & set(v.dims)}
    grid = hashlib.sha256(repr(sorted((str(d), n) for d, n in ds.sizes.items() if d not in growing)).encode())
    for _, coord in sorted((str(name), c) for name, c in ds.coords.items() if c.ndim and not growing & set(c.dims)):
        values = coord.values.astype("f4") if coord.dtype.kind in "iuf" else as_strings(coord.values)
        grid.update(repr(np.sort(values, axis=None).tolist()).encode())
    return sorted([name, str(v.attrs.get("units"))] for name, v in fields.items()), grid.hexdigest()


def _settings(options: Namespace, record: xr.Dataset, inputs: dict[str, Any]) -> dict[str, Any]:
    """All that a fit depends on but the record's values, as JSON gives it back."""
    variables, grid = _described(record, options.time)
    settings = {"variables": [sorted(options.variables), variables], "grid": grid}
    for role in Offered._fields:
        settings[role] = [one if isinstance(one, str) else list(_described(one, None)) for one in inputs[role] or ()]
    return settings | {"options": repr([options.time, options.limits])}


def _read(options: Namespace) -> tuple[xr.Dataset, dict[str, Any], dict[str, Any]]:
    """The record, the inputs and the target."""
    columns = (*options.variables, *options.predictors, *options.forcing)
    table = TableOptions(options.time, columns, options.dates, options.decimal, tuple(options.variables[:1]))
    record = open_record(options.files, table)
    inputs = {
        role: [open_input(name, record, table) for name in getattr(options, role)] or None for role in Offered._fields
    }
    if options.units:
        for name in options.variables or set(record.data_vars) - set(columns):
            if name in record.data_vars:
                record[name].attrs["units"] = options.units
    leads = options.leads and (options.leads if len(options.leads) > 1 else options.leads[0])
    asked = {name: getattr(options, name) for name in ("window", "how", "season", "anomaly", "normal")}
    regions = options.regions and open_regions(options.regions, record, table)
    return record, inputs, asked | {"leads": leads, "regions": regions}


def _files(options: Namespace) -> list[Path]:
    found = []
    for name in (
        *options.files,
        *(name for role in Offered._fields for name in getattr(options, role)),
        options.regions,
    ):
        with suppress(FileNotFoundError):
            found += paths_of(name.partition("::")[0]) if name else []
    return found


def _fit(options: Namespace, record: xr.Dataset, inputs: dict[str, Any], asked: dict[str, Any]) -> Fitted:
    noted, progress = list[str](), False if options.quiet else None
    with noting_warnings(noted):
        told = {"variables": options.variables or None, "time": options.time, "limits": options.limits or "auto"}
        model = record.diffcast.fit(progress=progress, **told, **inputs)
    check_target(model, asked)
    _say(options, "Testing it on the past")
    with noting_warnings(noted):
        backtest = rolling_backtest(model, record, inputs, progress)
    return Fitted(model, [] if backtest is None else [Model(fold.model) for fold in backtest._backtested.folds], noted)


def _backtest(fitted: Fitted, record: xr.Dataset, inputs: dict[str, Any]) -> Backtest | None:
    state = fitted.model._state
    with parallel.working():
        given = read_given(state, record, Offered(**inputs))
        past = resumed([model._state for model in fitted.past], observed_part(state, record), given)
    return Backtest(past) if past.folds else None


def _say(options: Namespace, text: str) -> None:
    if not options.quiet:
        print(text, flush=True)


def run(options: Namespace) -> list[str]:
    """Returns the warnings."""
    require_extra()
    require("matplotlib", "plot").use("Agg")
    folder, noted = Folder(options.out, _files(options)), list[str]()
    with noting_warnings(noted):
        record, inputs, asked = _read(options)
    Question.of(**asked | {"leads": 1 if asked["season"] is None and asked["leads"] is None else asked["leads"]})
    settings = _settings(options, record, inputs)
    with folder.staging() as new:
        fitted = "--refit was given" if options.refit else folder.reusable(settings, record)
        if isinstance(fitted, str):
            _say(options, f"Fitting a model, since {fitted}")
            save_fitted(new, fitted := _fit(options, record, inputs, asked), settings, record)
        else:
            _say(options, "Reusing the model and the backtest")
        _say(options, "Forecasting")
        for text in fitted.warnings:
            note(noted, text)
        with noting_warnings(noted):
            bulletin = assemble(fitted.model, _backtest(fitted, record, inputs), record, asked, inputs)
        bulletin.result.to_netcdf(new / FORECAST, engine="netcdf4")
        (new / REPORT).write_text(render(bulletin, options.title, noted), encoding="utf-8")
    _say(options, f"Wrote {folder.path / REPORT}")
    return noted
