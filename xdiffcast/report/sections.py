"""One variable's part of a report, as plain text, numbers and pictures for the template."""

import base64
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from .. import plot
from ..plot.common import date_of, name_of, plain
from ..plot.layers import is_map
from ..reading.results import CATEGORIES, CLIMATOLOGY
from ..runtime.extras import require
from .bulletin import Bulletin, Scored

# A page stays short: so many rows of a table, plumes, and maps of later leads.
_MOST_ROWS = 300
_MOST_PLUMES = 4
_MOST_MAPS = 3
# The share of the RMSE below which a gain is not worth a mention.
_WORTH_MENTION = 0.01


def _picture(figure: Any, description: str) -> dict[str, Any]:
    buffer = io.BytesIO()
    width, height = figure.get_size_inches()
    try:
        figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    finally:
        require("matplotlib.pyplot", "plot").close(figure)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return {"source": source, "text": description, "is_wide": width > 1.8 * height}


def _number(value: Any, scale: float) -> str:
    """Format a value to two digits of the scale."""
    if not np.isfinite(value):
        return "none"
    if not 1e-5 < scale < 1e8:
        return f"{float(value):.3g}"
    decimals = 1 - int(np.floor(np.log10(scale)))
    return f"{round(float(value), decimals):z.{max(decimals, 0)}f}"


def _places(values: xr.DataArray) -> Iterator[tuple[str, dict[Any, int]]]:
    """Yield the name and the position of each place."""
    dims = [dim for dim in values.dims if dim not in ("init", "lead", "category", "member", "analogue")]
    for index in np.ndindex(*(values.sizes[dim] for dim in dims)):
        position = dict(zip(dims, index))
        place = values.isel(position)
        named = [key for key in ("names", "name") if key in place.coords and values[key].ndim]
        labels = [
            str(place[key].values) if key in place.coords else f"{key} {position[key]}" for key in named[:1] or dims
        ]
        yield ", ".join(labels), position


def _can_map(values: xr.DataArray) -> bool:
    grid = [dim for dim in values.dims if dim not in ("init", "lead", "category") and values.sizes[dim] > 1]
    return len(grid) in (1, 2) and is_map(values, grid)


def _skill(scores: xr.Dataset | None, name: str) -> dict[str, Any]:
    """Describe the skill of one place and lead."""
    value = np.nan if scores is None else float(scores[f"{name}_rpss"])
    if scores is None or not np.isfinite(value):
        return {"level": "unknown"}
    low, high = (float(scores[f"{name}_rps_skill_{end}"]) for end in ("low", "high"))
    level = "none" if value < 0.005 else "clear" if low > 0 else "doubtful"
    interval = f"{low:z.2f} to {high:z.2f}" if np.isfinite(low) else ""
    return {"level": level, "value": f"{value:z.2f}", "range": interval}


def _rows(scored: Scored, name: str) -> list[dict[str, Any]]:
    ds = scored.outlook.isel(init=0)
    rows = []
    for place, position in _places(ds[name]):
        for lead in range(ds.sizes["lead"]):
            at = position | {"lead": lead}
            one = ds.isel(at)
            edges = one[f"{name}_edges"].values
            scale = float(one[f"{name}_high"] - one[f"{name}_low"])
            rows.append(
                {
                    "place": place,
                    "when": date_of(one, "valid_time"),
                    "chances": [
                        None if np.isnan(chance) else round(100 * chance) for chance in one[name].values.tolist()
                    ],
                    "is_tied": bool(one[f"{name}_tied"]),
                    "mean": _number(one[f"{name}_mean"], scale),
                    "range": " to ".join(_number(one[f"{name}_{end}"], scale) for end in ("low", "high")),
                    "normal": " to ".join(_number(edge, scale) for edge in edges),
                    "skill": _skill(None if scored.skill is None else scored.skill.isel(at), name),
                }
            )
        if len(rows) > _MOST_ROWS:
            break
    return rows


def _maps(bulletin: Bulletin, name: str) -> list[dict[str, Any]]:
    cells = bulletin.cells
    regional = bulletin.is_regional and "region" in bulletin.places.outlook[name].dims
    if not _can_map(cells.outlook[name]):
        return []
    leads = cells.outlook["lead"].values[:_MOST_MAPS]
    text = "The likeliest tercile in each {}, and its probability"
    shown = [(cells, lead, "place") for lead in leads]
    if regional:
        shown.insert(0, (bulletin.places, leads[0], "region"))
    return [
        _picture(plot.outlook(scored.outlook, skill=scored.skill, variable=name, lead=lead), text.format(what))
        for scored, lead, what in shown
    ]


def _anomaly_maps(bulletin: Bulletin, name: str) -> list[dict[str, Any]]:
    if not _can_map(bulletin.cells.outlook[name]):
        return []
    found = []
    for text, anomaly in bulletin.anomalies.items():
        figure = plot.map(anomaly.isel(lead=0), variable=name)
        when = date_of(anomaly.isel(init=0, lead=0), "valid_time")
        figure.axes[0].set_title(f"{text}\n{when}", fontsize="medium")
        found.append(_picture(figure, text))
    return found


def _plumes(bulletin: Bulletin, name: str) -> list[dict[str, Any]]:
    members = bulletin.plume[name]
    found = list[dict[str, Any]]()
    for place, position in _places(members):
        if len(found) < _MOST_PLUMES and members.isel(position).notnull().any():
            point: dict[str, Any] = {dim: members[dim].values[index] for dim, index in position.items()}
            figure = plot.plume(members.to_dataset(), bulletin.data, **point)
            axes = figure.axes[0]
            normal = bulletin.normal[name + CLIMATOLOGY].isel(position, missing_dims="ignore")
            axes.plot(members["valid_time"].values.ravel(), normal.values.ravel(), "--", color="0.35", label="normal")
            axes.legend(fontsize="small")
            axes.set_title(plain(place))
            found.append(_picture(figure, f"The forecast of each step after the latest observations. {place}"))
    return found


def _past(bulletin: Bulletin, name: str) -> dict[str, Any] | None:
    cells = bulletin.cells
    first = {"lead": [0]}
    if cells.past is None or cells.skill is None or cells.overall is None:
        return None
    pictures = []
    past = cells.past.isel(first)
    skill = cells.skill[f"{name}_rpss"].isel(first)
    if _can_map(skill):
        pictures.append(_picture(plot.map(skill), "Where past outlooks beat the usual chances"))
    counts = past.diffcast.reliability(bulletin.data, bins=5, time=bulletin.model.recipe.time)
    pictures.append(
        _picture(plot.reliability(counts, variable=name), "How often each tercile came, by its forecast chance")
    )
    scored = bulletin.places if bulletin.is_regional and bulletin.places.overall is not None else cells
    assert scored.overall is not None
    return {
        "skill": _skill(scored.overall.isel(lead=0), name),
        "of_regions": scored is not cells,
        "count": past.sizes["init"],
        "period": " to ".join(date_of(past.isel(init=end), "init") for end in (0, -1)),
        "share": round(100 * float((skill > 0).sum() / skill.count().clip(min=1))) if skill.size > 1 else None,
        "pictures": pictures,
    }


def _reasons(explanation: xr.Dataset | None, name: str) -> dict[str, Any] | None:
    if explanation is None or f"{name}_skill" not in explanation or explanation[f"{name}_skill"].isnull().all():
        return None
    mean = explanation.mean("lead", keep_attrs=True)
    rows = list[Any]()
    pictures = []
    for kind in ("input", "expert"):
        alone = mean.get(f"{name}_{kind}_gain_alone")
        if alone is not None:
            found = zip(
                alone[kind].values.tolist(), alone.values.tolist(), mean[f"{name}_{kind}_gain_last"].values.tolist()
            )
            rows += [(label, kind, *gains) for label, *gains in found if np.isfinite(gains).all()]
    for label in (label for label, kind, gain, _ in rows if kind == "input" and gain >= _WORTH_MENTION):
        pattern = explanation.get(f"{name}_pattern_{label}")
        if pattern is not None and _can_map(pattern):
            pictures.append(_picture(plot.map(pattern.isel(lead=0)), str(pattern.attrs["long_name"])))
    rows.sort(key=lambda row: -row[2])
    return {
        "skill": f"{100 * float(mean[f'{name}_skill']):z.0f}",
        "has_inputs": any(kind == "input" for _, kind, *_ in rows),
        "rows": [(label, kind, *(f"{100 * gain:z.0f}" for gain in gains)) for label, kind, *gains in rows],
        "pictures": pictures,
    }


def _analogues(found: xr.Dataset | None, like: xr.Dataset, name: str) -> dict[str, Any] | None:
    if found is None:
        return None
    values = found[name].isel(lead=0)
    places = list(_places(values))[:_MOST_PLUMES]
    scales = [float(abs(values.isel(position)).max()) for _, position in places]
    rows = [
        {
            "date": date,
            "weight": round(100 * float(found["weight"][index])),
            "values": [_number(values.isel(p | {"analogue": index}), s) for (_, p), s in zip(places, scales)],
        }
        for index, date in enumerate(date_of(like.assign_coords(init=date.variable), "init") for date in found["date"])
    ]
    return {"places": [place for place, _ in places], "rows": rows}


def section(bulletin: Bulletin, name: str) -> dict[str, Any]:
    outlook = bulletin.places.outlook.isel(init=0, lead=0)
    rows = _rows(bulletin.places, name)
    units = str(outlook[f"{name}_mean"].attrs.get("units", ""))
    return {
        "title": f"{name_of(outlook[name])}, {date_of(outlook, 'valid_time')}",
        "units": "" if units == "1" else units,
        "categories": CATEGORIES,
        "maps": _maps(bulletin, name),
        "anomalies": _anomaly_maps(bulletin, name),
        "rows": rows[:_MOST_ROWS],
        "is_cut": len(rows) > _MOST_ROWS,
        "has_places": any(row["place"] for row in rows),
        "has_leads": bulletin.places.outlook.sizes["lead"] > 1,
        "plumes": _plumes(bulletin, name),
        "past": _past(bulletin, name),
        "reasons": _reasons(bulletin.explanation, name),
        "analogues": _analogues(bulletin.analogues, outlook, name),
    }
