"""The output folder: what can be reused from it, and replacing its files only once all are written."""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from filelock import FileLock

from ..core.types import Array, warn
from ..model import Model, load
from ..pipeline.exogenous import source_of
from ..pipeline.predicting.observations import read_for
from ..pipeline.predicting.outside import RawInputs, read_given
from ..pipeline.state import ModelState
from ..reading.calendars import format_stamp
from ..reading.results import BOUNDS
from ..reading.source import Source
from ..report.page import is_report
from ..report.track_record import DATE_ISSUED
from ..storage.container import is_model
from ..storage.netcdf import as_netcdf_allows, copy_groups
from ..storage.places import replace_file

MODEL = "model.nc"
FORECAST = "forecast.nc"
REPORT = "report.html"
BACKTEST = "backtest"
ISSUED = "issued"
SCORES = "verification.nc"
SCORES_PAGE = "verification.html"
_NOTES = "fit.json"
_STAGING = ".xdiffcast-"
_LOCK = ".xdiffcast.lock"
_OF_OUTLOOK = (MODEL, FORECAST, REPORT, BACKTEST, ISSUED)


class Fitted(NamedTuple):
    """The models of one run, and the warnings of their fits."""

    model: Model
    past: list[Model]
    """The backtest's models."""
    warnings: list[str]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest_of(arrays: Iterable[Array]) -> str:
    """Hash values so that the result is the same however they are cut into blocks or stored."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.where(np.isnan(values), np.nan, values.astype(float) + 0.0).tobytes())
    return digest.hexdigest()


def _up_to(source: Source, last: int) -> Iterator[Array]:
    """Yield a source's steps up to this one, and then their values."""
    source = source.rows(0, np.searchsorted(source.steps, last, side="right"))
    yield source.steps
    yield from (block.values for _, block in source.blocks(lazy=False))


def training_digests(model: ModelState, data: xr.Dataset, inputs: dict[str, Any]) -> dict[str, str]:
    """Hash every value that a fit of this model's period would learn from, by what holds it."""
    record = read_for(model, data, "the record")
    given = read_given(model, data, RawInputs(**inputs))
    last = int(model.axis.locate(model.period[1:])[0][0])
    sources = [Source(record.fields[c.name], c.grid, record.steps, learnt=c.screen) for c in model.preprocessors]
    found = {"the record": _digest_of(part for source in sources for part in _up_to(source, last))}
    for one, values in zip(model.outside, given.inputs):
        parts = () if values.record is None else _up_to(source_of(one, values.record), last)
        found[f"{one.preprocessor.name!r} of the {one.role}"] = _digest_of(parts)
    for learnt, archive in zip(model.guidance, given.guidance):
        if archive is not None:
            is_used = archive.known < last
            found[f"{learnt.name!r} of the guidance"] = _digest_of(
                [archive.known[is_used], learnt.values_of(archive)[is_used]]
            )
    return found


def _is_ours(path: Path) -> bool:
    if path.name == BACKTEST:
        return path.is_dir() and ((path / _NOTES).exists() or not any(path.iterdir()))
    if path.name == ISSUED:
        return path.is_dir()
    if path.is_dir() or not path.stat().st_size:
        return not path.is_dir()
    if path.name in (REPORT, SCORES_PAGE):
        return is_report(path)
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as ds:
            return is_model(ds.attrs) or str(ds.attrs.get("source")).startswith("xdiffcast")
    except (OSError, ValueError):
        return (path.parent / BACKTEST / _NOTES).exists()  # a damaged file of an earlier run


class Folder:
    """The folder of ``--out``, which is refused if a file to be written is an input or is not ours."""

    def __init__(self, path: str, inputs: Sequence[Path], written: Sequence[str] = _OF_OUTLOOK) -> None:
        if "://" in path:
            raise ValueError(f"--out {path} is a URL. Name a local folder, and copy its files there afterwards.")
        self.path = Path(path).expanduser()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {path} is a file. Name a folder.")
        for name in written:
            old = self.path / name
            if old.exists() and (any(map(old.samefile, inputs)) or not _is_ours(old)):
                raise ValueError(f"{str(old)!r} is an input, or was not written by xdiffcast. Choose another --out.")

    def reusable(self, settings: dict[str, Any], data: xr.Dataset, inputs: dict[str, Any]) -> Fitted | str:
        """Load what an earlier run fitted, or say why that will not do."""
        if not (self.path / MODEL).exists():
            return "there is no earlier model"
        try:
            notes = json.loads((self.path / BACKTEST / _NOTES).read_text(encoding="utf-8"))
            changed = [key for key, value in settings.items() if notes["settings"].get(key) != value]
            if changed:
                return f"the {' and the '.join(changed)} changed"
            if any(_digest(self.path / name) != digest for name, digest in notes["files"].items()):
                return "the earlier model's files changed"
            model, *past = (load(self.path / name) for name in notes["files"])
            before = dict(notes["values"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return "the earlier model cannot be read"
        state = model._state
        try:
            record = read_for(state, data, "the record")
            now = training_digests(state, data, inputs)
        except ValueError:
            return "the time steps changed"
        if record.steps[record.last_observed()] < state.axis.locate(state.period[1:])[0][0]:
            return "the record now ends before the model's training did"
        revised = [name for name, digest in before.items() if now.get(name) != digest]
        if revised:
            return f"past values of {' and of '.join(revised)} were revised or added"
        return Fitted(model, past, notes["warnings"])

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Lock the folder and yield another, whose files take the place of the earlier ones if all ends well."""
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(self.path / _LOCK):
                for stale in self.path.glob(f"{_STAGING}*"):  # of a run that was killed
                    shutil.rmtree(stale, ignore_errors=True)
                with tempfile.TemporaryDirectory(prefix=_STAGING, dir=self.path) as folder:
                    yield Path(folder)
                    self._install(Path(folder))
        finally:
            (self.path / _LOCK).unlink(missing_ok=True)
            if is_new:
                with suppress(OSError):  # unless it is empty
                    self.path.rmdir()

    def _install(self, folder: Path) -> None:
        """Move the staged files into place.

        The notes go first. They mark the folder as ours, and by their checksums a killed run is fitted again.
        """
        names = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
        names.sort(key=lambda name: (name.name != _NOTES, name.name == REPORT))
        for name in names:
            (self.path / name).parent.mkdir(exist_ok=True)
            replace_file(folder / name, self.path / name)

    def save_fitted(self, new: Path, fitted: Fitted, settings: dict[str, Any], digests: dict[str, str]) -> None:
        """Write the models and their notes into the staging folder."""
        (new / BACKTEST).mkdir()
        models = {MODEL: fitted.model} | {f"{BACKTEST}/{n}.nc": model for n, model in enumerate(fitted.past, 1)}
        for name, model in models.items():
            if (self.path / name).is_file():  # saving over it keeps whatever a user has added
                shutil.copyfile(self.path / name, new / name)
            model.save(new / name, overwrite=True)
        notes = {"settings": settings, "warnings": fitted.warnings, "values": digests}
        notes |= {"files": {name: _digest(new / name) for name in models}}
        (new / BACKTEST / _NOTES).write_text(json.dumps(notes, indent=1), encoding="utf-8")

    def save_forecast(self, new: Path, forecast: xr.Dataset) -> None:
        """Write the forecast into the staging folder, with any groups that a user added to the earlier one."""
        as_netcdf_allows(forecast).to_netcdf(new / FORECAST, engine="netcdf4")
        with suppress(OSError):  # there is none, or it is damaged
            copy_groups(self.path / FORECAST, new / FORECAST)

    def issued(self) -> list[xr.Dataset]:
        """Read every outlook that is kept here."""
        found = []
        for path in sorted((self.path / ISSUED).glob("*.nc")):
            try:
                outlook = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
            except (OSError, ValueError):
                warn(f"{path.name!r} in {ISSUED}/ is damaged, and is not scored. Restore it from a copy.")
                continue
            if DATE_ISSUED in outlook.attrs:
                found.append(outlook.set_coords([name for name in outlook.data_vars if name == BOUNDS]))
        return found

    def keep_issued(self, new: Path, forecast: xr.Dataset) -> None:
        """Stage the outlook under its init and its digest, unless the very same one has been kept."""
        init = re.sub(r"\W", "", format_stamp(forecast["init"].values[0]))
        labels = repr([(name, coord.values.tolist()) for name, coord in sorted(forecast.coords.items())])
        digest = hashlib.sha256((labels + _digest_of(values.values for values in forecast.values())).encode())
        name = f"{ISSUED}/{init}-{digest.hexdigest()[:12]}.nc"
        if not (self.path / name).exists():
            (new / ISSUED).mkdir()
            stamped = forecast.assign_attrs({DATE_ISSUED: datetime.now(UTC).isoformat()})
            as_netcdf_allows(stamped).to_netcdf(new / name, engine="netcdf4")
