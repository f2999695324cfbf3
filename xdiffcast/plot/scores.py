"""Figures of skill and reliability."""

import calendar
from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.arithmetic import evenly
from ..core.checks import one_of
from ..runtime.extras import require
from ..verification.rules import LONG_NAMES
from .common import CATEGORY_COLOURS, at_label, choose_variable, label_of, new_axes, plain, require_dims

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_UNITLESS = ("acc", "pattern_correlation", "rpss")
_MOST_LEADS = 12


def _scored(table: xr.Dataset, score: str | None, variable: str | None) -> tuple[str, str]:
    """Choose the variable and the score to draw."""
    one_of(
        "score", score, [None, *LONG_NAMES, *(f"{name}_skill" for name in ("rmse", "crps", "rps", "brier", "pinball"))]
    )
    for wanted in [score] if score else ["rmse", "rpss", "brier", "pinball"]:
        names = [str(name).removesuffix(f"_{wanted}") for name in table if str(name).endswith(f"_{wanted}")]
        if names:
            return choose_variable(names, variable), wanted
    raise ValueError(
        f"skill draws scores, and found no {score or 'score'}. "
        "Pass forecast.diffcast.verify(truth), not the forecast itself."
    )


def _by_month(values: xr.DataArray, axes: Any, score: str) -> None:
    values = require_dims(values, ["month", "lead"]).transpose("month", "lead").reindex(month=range(1, 13)).compute()
    size = float(abs(values).max())
    colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size} if score in _UNITLESS or score.endswith("skill") else {}
    mesh = axes.pcolormesh(np.arange(values.sizes["lead"] + 1) - 0.5, np.arange(13) + 0.5, values, **colours)
    axes.figure.colorbar(mesh, ax=axes, label=fill(label_of(values), 45))
    shown = np.arange(values.sizes["lead"])[:: -(-values.sizes["lead"] // 13)]
    axes.set_xticks(shown, [f"{lead:g}" for lead in values["lead"].values[shown]])
    axes.set_yticks(range(1, 13), calendar.month_abbr[1:])
    axes.set(xlabel=label_of(values["lead"]), ylabel="month of the init", ylim=(12.5, 0.5))


def skill(
    scores: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    score: str = "rmse",
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one score by lead.

    Each model's spread is dotted beside its RMSE. A skill against a reference has its interval shaded. A result
    ``by="month"`` is drawn by month and lead.

    Parameters
    ----------
    scores : Dataset or mapping
        From ``verify``; or such results by the name of their model.
    score : str
        Which to draw. Results that have no RMSE show their own first score.
    variable : str, optional
        Which to draw, if there are several.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=400, seed=0)
    >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
    >>> forecast = train.baseline.msm().forecast(test, leads=[1, 5])
    >>> drawn = xdiffcast.plot.skill(forecast.diffcast.verify(run), variable="x")
    """
    models = {"forecast": scores} if isinstance(scores, xr.Dataset) else scores
    first = next(iter(models.values()))
    name, score = _scored(first, None if score == "rmse" else score, variable)
    by_month = "month" in first.dims
    if by_month and len(models) > 1:
        raise ValueError("Scores by month are drawn for one model at a time. Pass one result, or select a month.")
    (axes,) = new_axes(ax)
    if by_month:
        _by_month(first[f"{name}_{score}"], axes, score)
        return axes.figure
    for model, table in models.items():
        table = table.mean("quantile", keep_attrs=True) if "quantile" in table.dims and score != "coverage" else table
        values = require_dims(table[f"{name}_{score}"], ["lead"])
        (line,) = axes.plot(values["lead"], values, label=plain(model), marker="o" if values.size == 1 else None)
        if score == "rmse":
            axes.plot(values["lead"], table[f"{name}_spread"].squeeze(), ":", color=line.get_color())
        if f"{name}_{score}_low" in table:
            ends = (table[f"{name}_{score}_{end}"].values.ravel() for end in ("low", "high"))
            axes.fill_between(values["lead"], *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    if score == "rmse":
        axes.plot([], [], ":", color="grey", label="spread")
    if score == "rpss" or score.endswith("skill"):
        axes.axhline(0, color="grey", linewidth=0.8)
    elif score not in _UNITLESS:
        axes.set_ylim(bottom=0)
    axes.set(xlabel=label_of(values["lead"]), ylabel=fill(label_of(values), 45))
    # Named outright, since matplotlib would pass over a model whose name begins with an underscore.
    lines = [line for line in axes.lines if not line.get_label().startswith("_child")]
    for text, line in zip(axes.legend(lines, ["model"] * len(lines), frameon=False).get_texts(), lines):
        text.set_text(line.get_label())
    return axes.figure


def _card(axes: Any, scores: xr.Dataset, key: str, largest: float) -> Any:
    def table(end: str) -> Any:
        values = scores[key + end] if key + end in scores else np.nan * scores[key]
        return require_dims(values, ["system", "lead"]).transpose("system", "lead").values

    values, skill, low, high = map(table, ("", "_skill", "_skill_low", "_skill_high"))
    image = axes.imshow(np.nan_to_num(skill), cmap="RdBu", vmin=-1.6 * largest, vmax=1.6 * largest, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        mark = " ▲" if low[row, column] > 0 else " ▼" if high[row, column] < 0 else ""
        text = f"{value:.3g}{mark}" if np.isfinite(value) else "none"
        axes.text(column, row, text, ha="center", va="center", fontsize="small", weight="bold" if mark else None)
    axes.set_xticks(range(values.shape[1]), [f"{lead:g}" for lead in scores["lead"].values])
    axes.set_yticks(range(len(values)), [plain(str(system)) for system in scores["system"].values])
    axes.set_title(label_of(scores[key]), fontsize="medium")
    return image


def scorecard(scores: xr.Dataset, *, variable: str | None = None, ax: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw a table of systems by lead for each score.

    A cell holds the score, and is coloured by the skill against the reference. ▲ marks a gain whose 95% interval lies
    above 0, and ▼ a loss. Of more than twelve leads, twelve are shown.

    Parameters
    ----------
    scores : Dataset
        From :func:`xdiffcast.compare`.
    variable : str, optional
        Which to draw, if there are several.
    ax : sequence of Axes, optional
        One for each panel. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=400, seed=0)
    >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
    >>> forecast = train.baseline.msm().forecast(test, leads=[1, 5])
    >>> systems = {"persistence": train.baseline.persistence().forecast(test, leads=[1, 5]), "MSM": forecast}
    >>> drawn = xdiffcast.plot.scorecard(xdiffcast.compare(systems, run), variable="x")
    """
    ends = [f"_{score}" for score in ("rmse", "crps", "rps", "brier", "pinball")]
    found = [(str(key).removesuffix(end), str(key)) for end in ends for key in scores if str(key).endswith(end)]
    if "system" not in scores.dims or not found:
        raise ValueError("scorecard draws several systems' scores. Pass the result of xdiffcast.compare.")
    name = choose_variable(list(dict.fromkeys(name for name, _ in found)), variable)
    keys = [key for of_variable, key in found if of_variable == name]
    scores = scores.isel(lead=evenly(scores.sizes["lead"], _MOST_LEADS)).compute()
    scores = scores.mean("quantile", keep_attrs=True) if "quantile" in scores.dims else scores
    if ax is None:
        size = 3.5 + 0.8 * scores.sizes["lead"], 0.8 + len(keys) * (0.7 + 0.35 * scores.sizes["system"])
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(len(keys), figsize=size, layout="constrained", squeeze=False)[1][:, 0]
    panels = new_axes(ax, len(keys))
    largest = max([0.05, *(float(abs(scores[f"{key}_skill"]).max()) for key in keys if f"{key}_skill" in scores)])
    images = [_card(axes, scores, key, min(largest, 1)) for axes, key in zip(panels, keys)]
    panels[-1].set_xlabel(f"{label_of(scores['lead'])}; ▲ significantly better, ▼ worse")
    against = plain(f"skill against {scores.attrs.get('reference', 'the reference')}")
    panels[0].figure.colorbar(images[0], ax=list(panels), label=fill(against, 30))
    return panels[0].figure


def _pooled(table: xr.Dataset, name: str, kept: set[str]) -> xr.Dataset:
    """Pool a table over the leads and whatever else is not ``kept``, each by its count."""
    count = table[f"{name}_count"]
    others = [dim for dim in table[f"{name}_count"].dims if dim not in kept]
    weights = count if "probability" in count.dims else count.sum("rank")
    entries = [entry for entry in ("frequency", "probability", "expected") if f"{name}_{entry}" in table]
    means = {f"mean {entry}": table[f"{name}_{entry}"].weighted(weights).mean(others) for entry in entries}
    return xr.Dataset(means | {"count": count.sum(others)}).compute()


def reliability(
    table: xr.Dataset, *, variable: str | None = None, lead: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw a reliability diagram or a rank histogram. A marker's area shows how many forecasts it stands for.

    Parameters
    ----------
    table : Dataset
        From ``reliability``.
    variable : str, optional
        Which to draw, if there are several.
    lead : label, optional
        By default all leads but 0 are pooled.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=400, seed=0)
    >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
    >>> forecast = train.baseline.msm().forecast(test, leads=[1, 5])
    >>> drawn = xdiffcast.plot.reliability(forecast.diffcast.reliability(run), variable="x")
    """
    names = [str(name).removesuffix("_count") for name in table if str(name).endswith("_count")]
    if not names:
        raise ValueError(
            "reliability draws counts. Pass forecast.diffcast.reliability(truth), not the forecast itself."
        )
    if "lead" in table.dims and (lead is not None or table["lead"].values.any()):
        table = table.isel(lead=table["lead"].values != 0) if lead is None else at_label(table, "lead", lead)
    pooled = _pooled(table, choose_variable(names, variable), {"probability", "rank", "category"})
    (axes,) = new_axes(ax, size=(4.6, 4.2))
    if "rank" in pooled.dims:
        axes.bar(pooled["rank"], pooled["mean frequency"], width=0.9, alpha=0.7)
        axes.stairs(
            pooled["mean expected"],
            np.arange(pooled.sizes["rank"] + 1) - 0.5,
            baseline=None,
            color="black",
            label="reliable",
        )
        axes.set(xlabel="rank of the truth", ylabel="frequency")
    else:
        axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
        for category in pooled["category"].values if "category" in pooled.dims else [None]:
            part = at_label(pooled, "category", category)
            colour = CATEGORY_COLOURS.get(category, "C0")
            x = part["mean probability"]
            y = part["mean frequency"]
            axes.plot(x, y, color=colour, label=category or "forecast")
            axes.scatter(x, y, 4 + 150 * part["count"] / pooled["count"].max(), color=colour, zorder=3, clip_on=False)
        axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="forecast probability", ylabel="observed frequency")
    axes.legend(frameon=False)
    return axes.figure
