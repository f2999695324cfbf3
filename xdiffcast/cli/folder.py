"""The output folder: what can be reused from it, and replacing its files only once all are written."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.arithmetic import evenly
from ..model import Model, load
from ..pipeline.predicting.normals import row_reader
from ..pipeline.predicting.observations import read_for
from ..reading.record import Record
from ..report.page import is_report
from ..storage.container import is_model
from ..storage.disk import copy_permissions, sole_writer, sync

MODEL, FORECAST, REPORT, BACKTEST = "model.nc", "forecast.nc", "report.html", "backtest"
_NOTES, _STAGING = "fit.json", ".xdiffcast-"
# So many steps stand for the training record. Its last tenth is left out, since providers revise their newest values.
_CHECKED_STEPS, _SETTLED = 12, 0.9
# Of a step's deviation: more than packing a file anew would change its mean.
_REVISED = 0.01


class Fitted(NamedTuple):
    model: Model
    past: list[Model]
    """Those of the backtest."""
    warnings: list[str]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _moments(model: Model, record: Record, steps: list[int] | None = None) -> tuple[list[int], Any]:
    """Some steps, and at each the mean and the deviation of each variable; NaN if the record lacks the step."""
    chosen = np.array(steps) if steps else record.steps[evenly(int(_SETTLED * len(record.steps)), _CHECKED_STEPS)]
    rows, found = np.minimum(np.searchsorted(record.steps, chosen), len(record.steps) - 1), []
    for codec in model._state.codecs:
        values = row_reader(record, codec)(rows)
        known = xr.Variable(["step", "cell"], np.where((record.steps[rows] == chosen)[:, None], values, np.nan))
        found.append([known.mean("cell").values, np.broadcast_to(known.std().values, len(rows))])
    return chosen.tolist(), np.array(found, float)


def _is_ours(path: Path) -> bool:
    if path.name == BACKTEST:
        return path.is_dir() and ((path / _NOTES).exists() or not any(path.iterdir()))
    if path.is_dir() or not path.stat().st_size:
        return not path.is_dir()
    if path.name == REPORT:
        return is_report(path)
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as ds:
            return is_model(ds.attrs) or str(ds.attrs.get("source")).startswith("xdiffcast")
    except (OSError, ValueError):
        return (path.parent / BACKTEST / _NOTES).exists()  # a damaged file of an earlier run


class Folder:
    def __init__(self, path: str, inputs: Sequence[Path]) -> None:
        self.path = Path(path).expanduser()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {path} is a file. Name a folder.")
        for name in (MODEL, FORECAST, REPORT, BACKTEST):
            if (old := self.path / name).exists() and (any(map(old.samefile, inputs)) or not _is_ours(old)):
                raise ValueError(f"{str(old)!r} is an input, or was not written by xdiffcast. Choose another --out.")

    def reusable(self, settings: dict[str, Any], data: xr.Dataset) -> Fitted | str:
        """What an earlier run fitted, or why that will not do."""
        if not (self.path / MODEL).exists():
            return "there is no earlier model"
        try:
            notes = json.loads((self.path / BACKTEST / _NOTES).read_text(encoding="utf-8"))
            if changed := [key for key, value in settings.items() if notes["settings"].get(key) != value]:
                return f"the {' and the '.join(changed)} changed"
            if any(_digest(self.path / name) != digest for name, digest in notes["files"].items()):
                return "the earlier model's files changed"
            model, *past = (load(self.path / name) for name in notes["files"])
            steps, before = notes["steps"], np.array(notes["moments"], float)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return "the earlier model cannot be read"
        state = model._state
        try:
            now = _moments(model, record := read_for(state, data, "the record"), steps)[1]
        except ValueError:
            return "the time steps changed"
        if record.steps[record.last_observed()] < state.axis.locate(state.period[1:])[0][0]:
            return "the record now ends before the model's training did"
        if (np.abs(now[:, 0] - before[:, 0]) > _REVISED * before[:, 1]).any():
            return "the record's past values changed"
        return Fitted(model, past, notes["warnings"])

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """One run at a time. What it writes there takes the place of the earlier files, if it ends well."""
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            with sole_writer(self.path / MODEL):
                for stale in self.path.glob(f"{_STAGING}*"):  # of a run that was killed
                    shutil.rmtree(stale, ignore_errors=True)
                with tempfile.TemporaryDirectory(prefix=_STAGING, dir=self.path) as folder:
                    yield Path(folder)
                    self._install(Path(folder))
        finally:
            if is_new:
                with suppress(OSError):  # unless it is empty
                    self.path.rmdir()

    def _install(self, folder: Path) -> None:
        """The notes hold the models' checksums, so a run that is killed between two files is fitted again."""
        names = sorted(
            (path.relative_to(folder) for path in folder.rglob("*") if path.is_file()), key=lambda p: p.name == REPORT
        )
        for name in names:
            sync(folder / name)
            (self.path / name).parent.mkdir(exist_ok=True)
            if (self.path / name).exists():
                copy_permissions(self.path / name, folder / name)
        for name in names:
            os.replace(folder / name, self.path / name)
        sync(self.path)


def save_fitted(folder: Path, fitted: Fitted, settings: dict[str, Any], data: xr.Dataset) -> None:
    (folder / BACKTEST).mkdir()
    models = {MODEL: fitted.model} | {f"{BACKTEST}/{n}.nc": model for n, model in enumerate(fitted.past, 1)}
    for name, model in models.items():
        model.save(folder / name)
    steps, moments = _moments(fitted.model, read_for(fitted.model._state, data, "the record"))
    notes = {"settings": settings, "warnings": fitted.warnings, "steps": steps, "moments": moments.tolist()}
    notes |= {"files": {name: _digest(folder / name) for name in models}}
    (folder / BACKTEST / _NOTES).write_text(json.dumps(notes, indent=1), encoding="utf-8")
