"""A model's summary as text and as HTML."""

from html import escape
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline.state import ModelState, VariableModel
from ..reading.calendars import format_stamp
from ..transforms.cycle_choice import SEASONS
from ..transforms.preprocessor import Preprocessor
from .experts import uses_of
from .summary import summarise

_SHOWN_MODES = 12


def _contributions(variable: VariableModel) -> list[str]:
    """Describe a variable's limits, its drift and its experts."""
    transform = variable.preprocessor.quantile_transform
    parts = [] if transform is None else [transform.describe()]
    if variable.tracker is not None and (drift := variable.tracker.drift) is not None:
        effect = (
            "is followed if it exceeds chance" if drift.rule.threshold else f"removes {drift.gain:z.0%} of the error"
        )
        parts.append(f"a drift over {drift.rule.steps:.0f} steps{', by season,' * bool(drift.rule.harmonics)} {effect}")
    varying = variable.preprocessor.climate.varying.sum()
    for name, use in uses_of(variable).items():
        if np.isfinite(use.gain):  # a file of format 2 holds only some
            where = f" in {use.cells} of {varying} cells" if use.cells < varying else ""
            parts.append(f"{name}{where}: weight {use.mean_weight:.2f}, error reduced by {use.gain:z.0%}")
    return parts


def _preprocessing(preprocessor: Preprocessor) -> list[str]:
    """Describe a variable's modes and its climatology."""
    basis = preprocessor.basis
    cycles = preprocessor.climate.cycles
    kind = {"none": "series", "eof": "EOFs", "fourier": "Fourier modes"}.get(basis.kind, "Fourier-EOF modes")
    parts = [f"{len(basis)} {kind}, {preprocessor.shares.sum():.1%} of the variance" if len(basis) else "constant"]
    if preprocessor.seasonal:
        parts.append("seasonal cycle removed")
    if cycles.trend.size:
        parts.append("trend removed by season" if cycles.seasonal_trend else "trend removed")
    others = [name for name in cycles.names if name not in SEASONS]
    if others:
        parts.append(f"cycles: {', '.join(others)}")
    if cycles.forced is not None:
        lag = f", with a lag of {cycles.forced.lag:.0f} steps" if cycles.forced.lag else ""
        parts.append(f"level set by the forcing{lag}")
    if preprocessor.is_borrowed:
        parts.append("modes and dynamics transferred")
    if preprocessor.climate.is_pooled:
        parts.append("one climatology for all cells")
    if preprocessor.noise is not None:
        parts.append(f"noise variance {preprocessor.noise:g}")
    return parts


def _skill(horizons: Array) -> str:
    if not horizons.any():
        return "no skill: no mode beats the climatology in validation"
    skilful = (horizons > 0).sum()
    return f"{skilful} of {horizons.size} modes beat the climatology, the best for {horizons.max():.0f} steps"


def _facts(model: ModelState, summary: xr.Dataset) -> list[tuple[str, str]]:
    """List the lines above the table, each as a heading and its text."""
    first, last = map(format_stamp, model.period)
    facts = [("training", f"{model.steps} steps of {model.axis.describe()}, {first} to {last}")]
    for variable in model.variables[:_SHOWN_MODES]:
        parts = _preprocessing(variable.preprocessor) + _contributions(variable)
        facts.append((variable.preprocessor.name, "; ".join(parts)))
    if len(model.preprocessors) > _SHOWN_MODES:
        facts.append(("...", f"{len(model.preprocessors) - _SHOWN_MODES} more variables"))
    for role in dict.fromkeys(one.role for one in model.outside):
        gains = ", ".join(f"{one.preprocessor.name} {one.gain:z.1%}" for one in model.outside if one.role == role)
        caveat = "; its own errors count only if it has members or an archive" if role == "forcing" else ""
        facts.append((role, f"error removed by {gains}{caveat}"))
    if model.guidance:
        named = (f"{one.name} of {', '.join(one.systems)}" if any(one.systems) else one.name for one in model.guidance)
        facts.append(("guidance", "; ".join(named)))
    horizons = summary["skill_horizon"].values
    if horizons.size and not np.isnan(horizons).any():
        heading = "skill from its own past" if model.outside or model.guidance else "skill"
        facts.append((heading, _skill(horizons)))
    return facts


def _table(model: ModelState, summary: xr.Dataset) -> tuple[list[list[str]], str]:
    """Tabulate the strongest modes as a header and rows, with a note of how many are not shown."""
    order = np.argsort(-summary["variance_share"].values.round(6), kind="stable")[:_SHOWN_MODES]
    columns: dict[str, list[Any]] = {"mode": summary["mode"].values[order].tolist()}
    if len(model.preprocessors) > 1:
        columns["variable"] = summary["variable"].values[order].tolist()
    if any(len(mode.wavenumber) and mode.wavenumber != (mode.number,) for mode in model.modes):
        columns["wavenumber"] = [model.modes[index].wavenumber for index in order]
    formats = {
        "variance_share": ("variance", ".1%"),
        "lags": ("lags", ".0f"),
        "n_basis": ("basis", ".0f"),
        "dimension": ("dim", ".1f"),
        "skill": ("skill", "z.2f"),
        "skill_horizon": ("lasts (steps)", ".0f"),
        "nonlinear_weight": ("nonlinear", ".0%"),
    }
    for name, (title, form) in formats.items():
        values = summary[name].values[order]
        if not np.isnan(values).all():
            columns[title] = ["-" if np.isnan(value) else format(value, form) for value in values]
    if "skill" in columns:
        columns["verdict"] = summary["verdict"].values[order].tolist()
    hidden = len(model.modes) - len(order)
    rows = [list(columns), *([str(cell) for cell in row] for row in zip(*columns.values()))]
    return rows, f"{hidden} weaker modes are in summary()" if hidden else ""


def _title(model: ModelState) -> str:
    return f"xdiffcast.Model: {model.recipe.method}, coupling {model.coupling}"


def as_text(model: ModelState) -> str:
    summary = summarise(model)
    rows, note = _table(model, summary)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [f"<{_title(model)}>", *(f"{name}: {fact}" for name, fact in _facts(model, summary))]
    lines += ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in rows]
    return "\n".join([*lines, note]).rstrip()


def as_html(model: ModelState) -> str:
    """Show a model as HTML. Text inherits the theme's colour and rules are translucent, to suit dark pages too."""
    summary = summarise(model)
    (header, *rows), note = _table(model, summary)
    style = "padding:2px 10px;text-align:right;white-space:nowrap;color:inherit;"
    style += "border-bottom:1px solid rgba(128,128,128,.35)"

    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="{style}">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    facts = "".join(f"<div><b>{escape(name)}</b>: {escape(fact)}</div>" for name, fact in _facts(model, summary))
    return (
        f'<div style="line-height:1.5"><div style="opacity:.75">{escape(_title(model))}</div>{facts}'
        f'<table style="border-collapse:collapse;table-layout:auto;margin:6px 0;color:inherit">'
        f"<thead>{line(header, 'th')}</thead>"
        f"<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"
        f'<div style="opacity:.75">{escape(note)}</div></div>'
    )
