"""How the outlooks that were issued turned out.

By lead, the scores are ``v_rps``, ``v_rpss``, ``v_rmse``, ``v_crps`` and ``v_spread``. By init too, they are
``v_outlook_rpss``, ``v_outlook_error`` and ``v_outlook_inside``.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import warn
from ..plot.common import date_of, name_of, steps_of
from ..reading.results import target_of
from ..verification.cases import Cases, as_result, forecast_variables, ratio
from ..verification.matching import NothingVerifies
from ..verification.rules import losses
from ..verification.verify import verify

DATE_ISSUED = "date_issued"
_BY_OUTLOOK = {
    "outlook_rpss": "ranked probability skill score of each outlook",
    "outlook_inside": "share of the truth within each outlook's 80% range",
    "outlook_error": "mean error of each outlook",
}


def _kind(outlook: xr.Dataset) -> str:
    """Make the key by which outlooks are scored together: their variables, places, leads and target."""
    labels = {name: c.values.tolist() for name, c in outlook.coords.items() if "init" not in c.dims}
    return repr((sorted(map(str, outlook.data_vars)), sorted(labels.items())))


def _series(outlooks: list[xr.Dataset]) -> Iterator[xr.Dataset]:
    """Join the outlooks of each kind along ``init``. One that was made again counts as it was first issued."""
    kinds: dict[str, dict[Any, xr.Dataset]] = defaultdict(dict)
    for outlook in sorted(outlooks, key=lambda one: one.attrs[DATE_ISSUED]):
        kinds[_kind(outlook)].setdefault(outlook["init"].values[0], outlook)
    for by_init in kinds.values():
        alike = [by_init[init] for init in sorted(by_init)]
        yield xr.concat(alike, "init", data_vars="all", coords="minimal", compat="override", join="override")


def _by_outlook(past: xr.Dataset, name: str, truth: Any, time: str | None) -> dict[str, Any]:
    rows = []
    for case in Cases(as_result(past, "verify"), name, truth, None, time).by_lead():
        rps = losses(case, "terciles", False)["rps"]
        parts = case.parts
        parts[""] = parts["_no_skill"]
        usual = case.by_init(losses(case, "terciles", False)["rps"])
        weight = case.by_init(1 + 0 * case.truth)
        is_inside = (case.truth >= parts["_low"]) & (case.truth <= parts["_high"])
        means = (ratio(case.by_init(values), weight) for values in (is_inside, parts["_mean"] - case.truth))
        rows.append([1 - ratio(case.by_init(rps), usual), *means])
    return {
        f"{name}_{key}": (("lead", "init"), np.array([row[index].values for row in rows]), {"long_name": long_name})
        for index, (key, long_name) in enumerate(_BY_OUTLOOK.items())
    }


def _score(past: xr.Dataset, truth: Any, time: str | None) -> xr.Dataset:
    names = forecast_variables(past)
    moments = past[[f"{name}_{end}" for name in names for end in ("mean", "std")]]
    moments = moments.rename({f"{name}_mean": name for name in names})
    moments = moments.assign({key: past[key] for name in names if (key := f"{name}_climatology") in past.data_vars})
    scores = verify(past, truth, time=time).assign(
        verify(moments, truth, time=time)[[f"{name}_{score}" for name in names for score in ("rmse", "crps", "spread")]]
    )
    for name in names:
        scores = scores.assign(_by_outlook(past, name, truth, time))
    return scores.assign_coords(init=past["init"].variable, valid_time=past["valid_time"].variable)


def _title(past: xr.Dataset) -> str:
    target = target_of(past)
    name = forecast_variables(past)[0]
    places = " and ".join(str(dim) for dim in past[name].dims if dim not in ("init", "lead", "category"))
    when = target.season.name if target.season else steps_of(past)
    return ", ".join(filter(None, [name_of(past[f"{name}_mean"]), when, places and f"by {places}"]))


def track_record(outlooks: list[xr.Dataset], truth: Any, time: str | None) -> dict[str, xr.Dataset]:
    """Score each kind of outlook of which the truth covers any, by its title."""
    found: dict[str, xr.Dataset] = {}
    for past in _series(outlooks):
        title = _title(past)
        try:
            found[f"{title} ({len(found) + 1})" if title in found else title] = _score(past, truth, time).compute()
        except NothingVerifies:
            continue
        except ValueError as error:
            warn(f"The earlier outlooks of {title} cannot be scored against this record. {error}")
    return found


def as_tables(record: dict[str, xr.Dataset], most: int | None = None) -> list[dict[str, Any]]:
    """List for the template each variable's outlooks that have been verified, newest first."""
    tables = []
    for title, scores in record.items():
        names = [str(key).removesuffix("_outlook_rpss") for key in scores if str(key).endswith("_outlook_rpss")]
        for name in names:
            rows = []
            for init, lead in np.argwhere(scores[f"{name}_outlook_error"].notnull().values.T)[::-1][:most]:
                one = scores.isel(init=init, lead=lead)
                rpss, inside, error = (float(one[f"{name}_{key}"]) for key in _BY_OUTLOOK)
                when = {key: date_of(one, key) for key in ("init", "valid_time")}
                rows.append(when | {"rpss": f"{rpss:z.2f}", "inside": f"{inside:.0%}", "error": f"{error:z.3g}"})
            if rows:
                count = int(scores[f"{name}_outlook_error"].count())
                rpss_text = f"{float(scores[f'{name}_rpss'].mean()):z.2f}"
                heading = title if len(names) == 1 else f"{name}: {title}"
                tables.append({"title": heading, "rows": rows, "count": count, "rpss": rpss_text})
    return tables
