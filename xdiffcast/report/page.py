"""Filling in the template, which escapes all text, and writing the page."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from ..backtest import Backtest
from ..core.version import VERSION
from ..model import Model
from ..plot.common import date_of
from ..plot.outlooks import CHANCES
from ..runtime.extras import require
from ..storage.places import Place
from .bulletin import Bulletin, assemble, check_before_fit, noting_warnings, rolling_backtest
from .sections import section
from .track_record import as_tables

GENERATOR = '<meta name="generator" content="xdiffcast">'
# A year of monthly ones.
_LAST_OUTLOOKS = 12


def require_extra() -> None:
    """Check for the packages that a page needs, before any long work."""
    for module in ("matplotlib", "jinja2"):
        require(module, "plot")


def _fill(template: str, noted: list[str], **values: Any) -> str:
    jinja = require("jinja2", "plot")
    loader = jinja.PackageLoader(__package__, ".")
    environment = jinja.Environment(loader=loader, autoescape=True, undefined=jinja.StrictUndefined)
    return environment.get_template(template).render(warnings=noted, version=VERSION, **values)


def render(bulletin: Bulletin, title: str | None, noted: list[str], record: dict[str, xr.Dataset]) -> str:
    """Write the page. ``record`` is the ``track_record`` of the outlooks that were issued before."""
    model = bulletin.model
    with noting_warnings(noted):
        sections = [section(bulletin, preprocessor.name) for preprocessor in model.preprocessors]
    return _fill(
        "page.html",
        noted,
        title=title or (f"Outlook: {sections[0]['title']}" if len(sections) == 1 else "Outlook"),
        init=date_of(bulletin.result.isel(init=0), "init"),
        training=model.timeline.period(model.axis.locate(model.period)[0]),
        normal=bulletin.result.attrs["normal_period"],
        sections=sections,
        foreseen=" and ".join(bulletin.foreseen),
        least_shaded=round(100 * CHANCES[0]),
        issued=as_tables(record, _LAST_OUTLOOKS),
    )


def render_verification(record: dict[str, xr.Dataset], noted: list[str]) -> str:
    return _fill("frame.html", noted, title="Verification", issued=as_tables(record))


def is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return GENERATOR.encode() in file.read(1000)


def report(
    data: Any,
    path: str | os.PathLike[str],
    model: Model | None,
    backtest: Backtest | None,
    asked: dict[str, Any],
    inputs: dict[str, Any],
    title: str | None,
    progress: bool | None,
) -> xr.Dataset:
    """Do the work of ``ds.diffcast.report``."""
    require_extra()
    place = Place(os.fspath(path))
    noted = list[str]()
    target = Path(place.path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist: create it first.")
    if target.is_dir() or (target.exists() and target.stat().st_size and not is_report(target)):
        raise ValueError(
            f"{os.fspath(path)!r} exists and is not an xdiffcast report. Choose another path, or remove it."
        )
    with noting_warnings(noted):
        if model is None:
            check_before_fit(data, asked, inputs, None, None)
            model = data.diffcast.fit(progress=progress, **inputs)
        backtest = backtest or rolling_backtest(model, data, inputs, progress)
        bulletin = assemble(model, backtest, data, asked, inputs)
    place.write(render(bulletin, title, noted, {}).encode())
    return bulletin.result
