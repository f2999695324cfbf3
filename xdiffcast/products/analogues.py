"""The past states that are most like an init, and what followed them.

Likeness is the diffusion kernel exp(-|y - z|^2 / (r(y) r(z))) between delay vectors of the modes, where r is the
distance to a state's nearest neighbours. So a rare state is matched more loosely than a common one.
"""

from typing import Any

import numpy as np
import xarray as xr

from ..core.seasons import NEARLY_TWO, SAME_SEASON, season_distance
from ..core.series import decorrelation_steps
from ..core.target import Target
from ..core.types import Array, warn
from ..diffusion.basis import LandmarkKernel, delay_vectors, window_rows
from ..diffusion.forecast import LAGS, DiffusionForecaster
from ..pipeline.predicting.labels import time_coordinates
from ..pipeline.predicting.normals import NormalRecord
from ..pipeline.predicting.observations import EncodedObservations, encode_record, read_for
from ..pipeline.predicting.outside import Given
from ..pipeline.predicting.request import Request
from ..pipeline.state import ModelState
from ..reading.record import Record
from ..reading.results import target_coordinates
from ..reading.stamps import Times
from ..runtime import parallel

# A shorter record has too few of each season to choose among.
_FEWEST_YEARS = 5


def training_record(model: ModelState, keyword: str) -> Record:
    """Rebuild the training record from the copy that the model keeps."""
    kept = list(model.normals.values())
    if len(kept) < len(model.preprocessors) or (np.diff(kept[0].steps) <= 0).any():
        raise ValueError(
            "This model does not hold one training record, as one of several members, of format version 1 or of a very "
            f"large record does not. Pass a record as {keyword}=."
        )
    steps = kept[0].steps
    time = model.layout.time
    stamps = model.timeline.stamps(steps)
    fields = {
        c.name: xr.DataArray(c.grid.restore(model.normals[c.name].values), dims=[time, *c.grid.dims], name=c.name)
        for c in model.preprocessors
    }
    return Record(fields, Times(time, stamps, np.arange(len(steps)), stamps), steps, model.layout, model.axis)


def _embedding(model: ModelState) -> tuple[int, float, Array]:
    """Give the lags, their decay and each column's scale. A blend has many embeddings, and takes the paper's."""
    own = [group.forecaster for group in model.groups if isinstance(group.forecaster, DiffusionForecaster)]
    lags, decay = (own[0].lags, own[0].decay) if own else (min(LAGS, model.memory), 0.0)
    importance = np.concatenate([preprocessor.column_importance for preprocessor in model.preprocessors])
    return lags, decay, np.sqrt(importance)


def _columns(observed: EncodedObservations) -> tuple[int, Array]:
    """Give the first step, and the modes (step, column) from there to the last init."""
    track = observed.track(slice(None))
    track = parallel.read(track) if observed.lazy else track
    return track.start, track.values


def _comparable(model: ModelState, steps: Array, init: int) -> tuple[Array, float]:
    """Say which steps are at the init's time of year and of day, and how many steps wide its season is."""
    year = model.axis.steps_per_year or 0
    day = round(model.axis.steps_per_day or 1)
    if not any(preprocessor.seasonal for preprocessor in model.preprocessors):
        return np.ones(len(steps), bool), 0
    alike = (steps - init) % max(day, 1) == 0
    if year < NEARLY_TWO or len(steps) < _FEWEST_YEARS * year:
        return alike, 0
    return alike & (season_distance(steps, init, year) <= SAME_SEASON * year), 2 * SAME_SEASON * year


def _nearest(observed: EncodedObservations, record: Record, count: int) -> tuple[Array, Array]:
    """Find the steps of the best match in each of so many episodes before the init's own, and their weights."""
    model = observed.model
    init = int(observed.steps[0])
    ends = np.array([0, len(record.steps) - 1])
    lags, decay, scale = _embedding(model)
    now = _columns(observed)[1]
    first, past = _columns(encode_record(model, record, ends, Given([], [])))
    # Modes that are missing at the init, as a station's may be, are left out; so are steps before a gap.
    seen = np.asarray(np.isfinite(now[-1]))
    if not seen.any():
        raise ValueError("Nothing was observed at this init, so nothing is like it. Pass another init=.")
    now = (now * scale)[:, seen]
    past = (past * scale)[:, seen]
    lags = min(lags, int(np.isfinite(now[::-1]).all(axis=1).cumprod().sum()) - 1)
    rows = window_rows(past, lags)
    steps = first + rows
    alike, season = _comparable(model, steps, init)
    episode = max(lags + 1, season, decorrelation_steps(past, len(past) // 20))
    alike &= steps < init - episode
    if not alike.any():
        raise ValueError(
            "The record holds no whole state from before this init. Pass a later init=, or a longer record=."
        )
    kernel = LandmarkKernel(delay_vectors(past, rows[alike], lags, decay).astype(np.float32))
    weights = kernel(delay_vectors(now, np.array([len(now) - 1]), lags, decay))[0].astype(float)
    steps = steps[alike]
    chosen: list[int] = []
    for index in np.argsort(-weights, kind="stable").tolist():
        if (np.abs(steps[chosen] - steps[index]) > episode).all():
            chosen.append(index)
        if len(chosen) == count:
            break
    if len(chosen) < count:
        warn(f"The record holds just {len(chosen)} separate episodes to compare with this init, and not n={count}.")
    return steps[chosen], weights[chosen] / weights[chosen].sum()


def analogues(observed: EncodedObservations, count: int, request: Request, given: Any) -> xr.Dataset:
    """Make the result of ``Model.analogues``."""
    model = observed.model
    timeline = observed.model.timeline
    if len(observed.steps) > 1:
        raise ValueError(f"init= selects {len(observed.steps)} times, and analogues are of one. Pass a single time.")
    record = training_record(model, "record") if given is None else read_for(model, given, "record=")
    steps, weights = _nearest(observed, record, count)
    request = request.placed(model)
    target = request.target
    layout = request.layout
    firsts = steps[:, None] + model.timeline.firsts(target, observed.steps) - observed.steps
    if target.season is not None:  # the one that is about as far ahead
        firsts = timeline.firsts(target, firsts[:, 0] - round((model.axis.steps_per_year or 0) / 2))
    variables = {"weight": xr.Variable("analogue", weights, {"long_name": "share of the kernel's weight"})}
    for name, past in NormalRecord.of(model, request.quantities, record).items():
        values = _followed(past, target, firsts)
        variables[name] = xr.Variable(["analogue", "lead", *layout.sizes[name]], values, layout.attrs[name])
    labels = time_coordinates(model, observed.times, target)
    coords = layout.fresh_coords() | {"init": labels["init"][0], "lead": labels["lead"]}
    coords["date"] = model.axis.labelled(
        "analogue", timeline.stamps(steps), {"long_name": "date that is like the init"}
    )
    coords["valid_time"] = model.axis.labelled(("analogue", "lead"), timeline.stamps(firsts), {})
    return xr.Dataset(variables, coords | target_coordinates(target, model.layout))


def _followed(past: NormalRecord, target: Target, firsts: Array) -> Array:
    """Give what followed, as (analogue, lead, *grid). It is NaN where the record ends, or has a gap."""
    values = past.at(target, firsts.ravel()).reshape(*firsts.shape, -1)
    if target.anomaly:
        values -= past.table(target, firsts).part(0).at(firsts)
    return past.quantity.grid.restore(values)
