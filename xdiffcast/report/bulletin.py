"""All that a report says: the outlook from the newest observation, its past skill, and the reasons for it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..backtest import Backtest
from ..core.issues import ALWAYS
from ..core.seasons import SAME_SEASON, season_distance
from ..core.target import Target
from ..core.types import Array, DataWarning
from ..methods.planning import plan_again
from ..model import Model
from ..pipeline.backtest import fit_splits
from ..pipeline.predicting.normals import within_years
from ..pipeline.predicting.observations import read_for
from ..pipeline.predicting.outside import RawInputs, read_given
from ..pipeline.predicting.request import as_years
from ..pipeline.state import ModelState
from ..reading.archive import archive_names
from ..reading.calendars import format_stamp
from ..reading.durations import in_steps
from ..reading.outside import ROLES, as_items, names_in, read_outside
from ..reading.record import Record, fewest_steps, read_record
from ..reading.regions import Regions
from ..reading.time_axis import TimeAxis
from ..reading.timeline import Timeline
from ..reading.unwrapping import as_dataset
from ..runtime import parallel
from ..stats.splits import forward

# Each fit costs as much as the model's own. The first has half of the record.
_FITS = 3
# More inits than this add little to a score's precision, and fewer than the second say nothing.
_MOST_INITS = 120
FEWEST_INITS = 6
# With so many years to score, the inits keep to the present time of year.
_YEARS_FOR_SEASON = 10
_PLUME_MEMBERS = 200
_SHORTEST_PLUME = 6
WHOLE = "the whole area"
_COUNTS = re.compile(r"(?<!\S)\d+(?= )")


def note(noted: list[str], text: str) -> bool:
    """Add a warning, unless it differs only in its counts from an earlier one, as those of a backtest's fits do."""
    is_new = _COUNTS.sub("", text) not in {_COUNTS.sub("", earlier) for earlier in noted}
    if is_new:
        noted.append(text)
    return is_new


@contextmanager
def noting_warnings(noted: list[str]) -> Iterator[None]:
    """Note each DataWarning in a list, as well as showing it."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            yield
    finally:
        for one in caught:
            if issubclass(one.category, DataWarning) and not note(noted, str(one.message)):
                continue
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def with_defaults(asked: dict[str, Any], axis: TimeAxis) -> dict[str, Any]:
    """Fill in the leads and the window that were not asked for. Lead 0 is no outlook."""
    leads = in_steps("leads", asked["leads"], axis)
    window = in_steps("window", asked["window"], axis)
    if asked["season"] is None and leads is None:
        leads = [1]
        window = window or {"1 month": 3, "1 day": 7}.get(axis.describe())
    elif leads is not None:
        leads = [lead for lead in Target.of(leads).leads.tolist() if lead]
        if not leads:
            raise ValueError("An outlook needs a lead of at least 1. Pass leads=[1] for the next step.")
    return asked | {"leads": leads, "window": window or 1}


def target_of(asked: dict[str, Any]) -> Target:
    return Target.of(*(asked[key] for key in ("leads", "window", "how", "season", "anomaly")))


def check_before_fit(
    data: Any, asked: dict[str, Any], inputs: dict[str, Any], time: str | None, variables: list[str] | None
) -> None:
    """Refuse an outlook that cannot be had, without waiting for the fit and the backtest."""
    with warnings.catch_warnings(action="ignore"):
        named = [name for role in ROLES for name in names_in(inputs[role], role)]
        visits = inputs["forcing"] is not None and not names_in(inputs["forcing"], "forcing")
        record = read_record(as_dataset(data).drop_vars(named, errors="ignore"), time, variables, visits=visits)
        timeline = Timeline(record.axis, record.stamps[:1])
        target = target_of(with_defaults(asked, record.axis))
        init = record.steps[[record.last_observed()]]
        last_valid = init + timeline.max_leads(target, init)
        if asked["regions"] is not None:
            Regions.read(asked["regions"], record.layout)
        years = as_years(asked["normal"])
        if years:
            within_years(timeline, record.steps, years)
        forcing = as_items(inputs["forcing"], "forcing")
        fields = [field for one in forcing if not isinstance(one, str) for field in as_dataset(one).values()]
        if not any(map(archive_names, fields)):
            for given, _ in read_outside(forcing, "forcing", data, record):
                if given.steps[-1] < last_valid[0]:
                    raise ValueError(
                        f"The forcing ends too soon: it must reach {format_stamp(timeline.stamps(last_valid)[0])}, the "
                        "last valid time. Pass forcing= that runs that far, or ask for shorter leads."
                    )


def observed_part(model: ModelState, data: Any) -> Record:
    record = read_for(model, data, "the record")
    return record.rows(slice(record.last_observed() + 1))


def rolling_backtest(model: Model, data: Any, inputs: dict[str, Any], progress: bool | None) -> Backtest | None:
    """Fit three models that forecast the record's second half; None if it is too short to spare any steps."""
    state = model._state
    with parallel.working():
        record = observed_part(state, data)
        steps = record.steps
        first = max(len(steps) // 2, fewest_steps(state.axis))
        if first + FEWEST_INITS >= len(steps):
            return None
        cuts = steps[np.unique(np.linspace(first, len(steps), _FITS + 1).astype(int)[:-1])]
        splits = forward(steps, np.r_[steps[0], cuts, steps[-1] + 1])
        given = read_given(state, data, RawInputs(**inputs))
        return Backtest(fit_splits(state, plan_again(state), record, given, splits, progress))


def _like_the_present(backtest: Backtest, target: Target, now: Array) -> Array:
    """Pick the past inits whose outcome is known, and that are as far from their target as the newest is.

    With ten years to score, they keep to within six weeks of its time of year.
    """
    past = backtest._backtested
    record = past.record
    timeline = past.timeline
    year = past.record.axis.steps_per_year or np.inf
    rows = np.arange(past.folds[0].served.start, len(record.steps))
    init = record.axis.locate(now)[0]
    steps = record.steps[rows]
    max_lead = timeline.max_leads(target, steps)
    usable = steps + max_lead <= record.steps[-1]
    usable &= past.is_forced(steps, max_lead)
    if target.season is not None:
        usable &= timeline.firsts(target, steps)[:, 0] - steps == (timeline.firsts(target, init) - init).item()
    elif np.ptp(steps) >= _YEARS_FOR_SEASON * year:
        usable &= season_distance(steps, init, year) <= SAME_SEASON * year
    rows = rows[usable]
    return record.times.labels[rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_INITS)).astype(int))]]


@dataclass
class Scored:
    """An outlook of some places, and how such outlooks did."""

    outlook: xr.Dataset
    past: xr.Dataset | None = None
    skill: xr.Dataset | None = None
    """The scores by place."""
    overall: xr.Dataset | None = None
    """The scores over all places, with their intervals."""

    def score(self, past: xr.Dataset, truth: Any, time: str | None, intervals: bool) -> None:
        """Score past outlooks against the chances that each model would have given without observations."""
        reference = past.assign(
            {name: past[f"{name}_no_skill"] for name in past.data_vars if f"{name}_no_skill" in past}
        )
        self.past = past
        self.overall = past.diffcast.verify(truth, time=time, reference=reference)
        self.skill = past.diffcast.verify(truth, dim="init", time=time, reference=reference if intervals else None)


@dataclass
class Bulletin:
    """The results that one report shows."""

    model: ModelState
    data: Any
    cells: Scored
    places: Scored
    """The regions, or else the whole area; the same as ``cells`` for a series or a list of stations."""
    is_regional: bool
    plume: xr.Dataset
    normal: xr.Dataset
    """The normal at the steps of the plume."""
    anomalies: dict[str, xr.Dataset]
    """The cells' anomalies, by what they show."""
    explanation: xr.Dataset | None
    analogues: xr.Dataset | None
    foreseen: list[str]
    """The forcings whose values the past outlooks were given as they came to pass."""

    @property
    def result(self) -> xr.Dataset:
        return (self.places if self.is_regional else self.cells).outlook


def _outlook(model: Model, obs: Any, asked: dict[str, Any]) -> xr.Dataset:
    """Forecast the terciles, with the mean, the deviation and the 80% range."""
    terciles = model.terciles(obs, **asked)
    asked = asked if asked["anomaly"] else asked | {"normal": None}
    moments = model.forecast(obs, **asked)
    ends = model.quantiles(obs, q=[0.1, 0.9], **asked)
    for name in map(str, ends.data_vars):
        terciles[f"{name}_mean"] = moments[name].variable
        terciles[f"{name}_std"] = moments[f"{name}_std"].variable
        for index, (end, level) in enumerate({"low": "10%", "high": "90%"}.items()):
            values = terciles[f"{name}_{end}"] = ends[name].variable.isel(quantile=index)
            terciles[f"{name}_{end}"].attrs = values.attrs | {"long_name": f"{level} quantile of {name}"}
    return terciles.compute()


def _whole_area(model: ModelState) -> xr.DataArray | None:
    """Make one region of the whole grid; None unless the variables are fields with some dims in common."""
    fields = [
        model.layout.sizes[preprocessor.name]
        for preprocessor in model.preprocessors
        if not preprocessor.grid.is_network
    ]
    if not fields:
        return None
    sizes = {dim: size for dim, size in fields[0].items() if all(dim in other for other in fields)}
    coords = {key: coord for key, coord in model.layout.coords.items() if coord.ndim and set(coord.dims) <= set(sizes)}
    return xr.DataArray(np.ones(tuple(sizes.values()), bool), coords, list(sizes), WHOLE) if sizes else None


def assemble(
    model: Model, backtest: Backtest | None, data: Any, asked: dict[str, Any], inputs: dict[str, Any]
) -> Bulletin:
    """Make every forecast and score that a report shows."""
    state = model._state
    time = model._state.recipe.time
    asked = with_defaults(asked, state.axis)
    now = observed_part(state, data).stamps[-1:]
    target = Target.of(asked["leads"], asked["window"], season=asked["season"])
    latest: dict[str, Any] = {"inits": "last", "progress": False} | inputs
    regions = _whole_area(state) if asked["regions"] is None else asked["regions"]
    cells = Scored(_outlook(model, data, asked | latest | {"regions": None}))
    places = cells if regions is None else Scored(_outlook(model, data, asked | latest | {"regions": regions}))
    inits = () if backtest is None else _like_the_present(backtest, target, now)
    if backtest is not None and len(inits) >= FEWEST_INITS:
        for scored, areas in [(cells, None)] if places is cells else [(cells, None), (places, regions)]:
            # Each fit has the normal of its own record, so that none knows the later climate.
            own: dict[str, Any] = asked | {"regions": areas, "normal": None}
            past = backtest.terciles(inits=inits, progress=False, **own)
            scored.score(past.compute(), data, time, scored is places)
    max_lead = int(state.timeline.max_leads(target, state.axis.locate(now)[0])[0])
    max_lead = max_lead if any(one.role == "forcing" for one in state.outside) else max(max_lead, _SHORTEST_PLUME)
    plume = model.ensemble(data, leads=max_lead, members=_PLUME_MEMBERS, seed=0, regions=regions, **latest).compute()
    usual: dict[str, Any] = {"anomaly": True, "normal": asked["normal"]} | latest
    normal = model.ensemble(data, leads=max_lead, members=2, seed=0, regions=regions, **usual).compute()
    of_cells: dict[str, Any] = asked | usual | {"regions": None}
    anomalies = {
        "The anomaly that is forecast": model.forecast(data, **of_cells).compute(),
        "The anomaly at present": model.forecast(data, leads=[0], **usual).compute(),
    }
    explanation = analogues = None
    if any(variable.attribution for variable in state.variables):
        init = state.axis.locate(now)[0]
        lead = (state.timeline.firsts(target, init) - init)[0, 0]
        last = state.timeline.max_leads(target.part(slice(1)), init)[0]
        explanation = model.explain(leads=range(lead, last + 1))
    # A model that holds no record has no analogues, and a short record has few; the page then shows what there is.
    with suppress(ValueError), warnings.catch_warnings(action="ignore", category=DataWarning):
        shown = {key: asked[key] for key in ("window", "how", "season")}
        shown["leads"] = asked["leads"] and asked["leads"][:1]
        analogues = model.analogues(data, regions=regions, anomaly=True, **shown)
    foreseen = [one.preprocessor.name for one in state.outside if one.role == "forcing"]
    if backtest is not None:
        pairs = zip(state.outside, backtest._backtested.given.inputs)
        issued = [
            one.preprocessor.name for one, given in pairs if any((a.known > ALWAYS).any() for a in given.archives)
        ]
        foreseen = [name for name in foreseen if name not in issued]
    return Bulletin(
        model=state,
        data=data,
        cells=cells,
        places=places,
        is_regional=asked["regions"] is not None,
        plume=plume,
        normal=normal,
        anomalies=anomalies,
        explanation=explanation,
        analogues=analogues,
        foreseen=foreseen,
    )
