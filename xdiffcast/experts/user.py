"""Calling a user's object, which has ``memory``, ``fit(anomalies)`` and ``predict(history, leads)``.

No code goes into a model file. It holds the record instead, to which the same object is fitted again on loading.
"""

import copy
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Annotated, Any

import numpy as np

from ..core.arithmetic import blocks
from ..core.saved import saved, unsaved
from ..core.series import take_rows
from ..core.types import Array, warn
from ..stats.splits import LEADS, blocked
from ..stats.stack import ExpertForecast, Prior
from .history import History, HistorySpec
from .protocol import ChosenExpert, FittedExpert, Known, WholeField
from .training_data import Sample, Transform

# Values of history, or of forecast, in one call of ``predict``.
_CALL_VALUES = 2**22
# Users' objects need not be safe in threads.
_LOCK = threading.RLock()


def by_name(experts: Any) -> dict[str, Any]:
    """Copy what was passed as ``experts=``, each under the name of its class."""
    seen: Counter[str] = Counter()
    named = {}
    if not isinstance(experts, list | tuple):
        experts = [] if experts is None else [experts]
    for expert in experts:
        if isinstance(expert, type):
            raise ValueError(f"experts= takes objects, and {expert.__name__} is a class. Pass {expert.__name__}().")
        name = type(expert).__name__
        seen[name] += 1
        if not callable(getattr(expert, "fit", None)):
            raise ValueError(f"The expert {name!r} has no fit method. Give it memory, fit and predict.")
        with _blaming(name, "being copied"):
            named[name if seen[name] == 1 else f"{name} {seen[name]}"] = copy.deepcopy(expert)
    return named


@contextmanager
def _blaming(name: str, step: str) -> Iterator[None]:
    """Run a user's code one call at a time, and name the expert in any error."""
    try:
        with _LOCK:
            yield
    except Exception as error:
        raise ValueError(f"The expert {name!r} failed in {step}, with {type(error).__name__}: {error}") from error


def fit_copy(name: str, original: Any, record: Array, transform: Transform) -> Any:
    """Fit a copy of the user's object to ``record`` (step, cell), since ``fit`` may change its object."""
    anomalies = transform.to_grid(record)
    with _blaming(name, "fit"):
        fitted = copy.deepcopy(original).fit(anomalies)
    memory = getattr(fitted, "memory", None)
    if (
        not callable(getattr(fitted, "predict", None))
        or not isinstance(memory, Integral)
        or not 0 <= int(memory) <= len(record)
    ):
        raise ValueError(
            f"The fit of the expert {name!r} returned a {type(fitted).__name__} with memory={memory!r}. It must "
            f"return an object, such as self, with a predict method and a memory of 0 to {len(record)} steps."
        )
    return fitted


def forecast_from(name: str, fitted: Any, series: Array, ends: Array, leads: Array, transform: Transform) -> Array:
    """Forecast (end, lead, cell) from the histories that end at some rows of ``series`` (step, cell).

    The expert is given every lead from 1, as one that iterates may expect; but no history whose oldest step is a gap.
    """
    result = np.full((len(ends), len(leads), series.shape[1]), np.nan, np.float32)
    ages = np.arange(1 - fitted.memory, 1)
    oldest = take_rows(series, ends + min(1 - fitted.memory, 0))
    asked = np.flatnonzero(np.isfinite(transform.to_grid(oldest).reshape(len(ends), -1)).any(axis=1))
    for part in blocks(len(asked), _CALL_VALUES // series.shape[1] // max(fitted.memory, leads[-1])):
        history = transform.to_grid(take_rows(series, ends[asked[part], None] + ages))
        shape = (len(history), int(leads[-1]), *history.shape[2:])
        with _blaming(name, "predict"):
            found: Array = np.ma.filled(
                np.ma.asarray(fitted.predict(history, np.arange(1, leads[-1] + 1)), float), np.nan
            )
        if found.shape != shape:
            raise ValueError(
                f"The expert {name!r} predicted the shape {found.shape}, but (init, lead, *grid) is {shape}."
            )
        cells = transform.from_grid(found[:, leads - 1].reshape(-1, *shape[2:]))
        result[asked[part]] = np.where(np.abs(cells) < 1e15, cells, np.nan).reshape(shape[0], len(leads), -1)
    return result


@saved("user_expert")
class UserExpert(FittedExpert):
    """A user's fitted object, with the record that fits it again on loading."""

    name: str
    memory: int
    """At least 1."""
    record: Annotated[Array, "_ cell"]
    """The training departures, on a regular axis."""
    fingerprint: Annotated[Array, "_ cell"]
    """Some of its forecasts, by which it is known again."""
    fitted: Any = unsaved(None)

    @classmethod
    def of(cls, name: str, original: Any, record: Array, transform: Transform) -> "UserExpert":
        fitted = fit_copy(name, original, record, transform)
        ends = np.linspace(0, len(record) - 1, 8).astype(int)
        fingerprint = forecast_from(name, fitted, record, ends, np.ones(1, int), transform)[:, 0]
        return cls(name, max(int(fitted.memory), 1), record, fingerprint, fitted)

    def consistent(self) -> bool:
        return 1 <= self.memory <= len(self.record)

    def restore(self, original: Any, transform: Transform) -> None:
        """Fit the user's object again, and check that it forecasts as the saved one did."""
        again = self.of(self.name, original, self.record, transform)
        if again.memory != self.memory:
            raise ValueError(
                f"The expert {self.name!r} had memory={self.memory} when the model was saved. Pass that one."
            )
        if not np.allclose(again.fingerprint, self.fingerprint, rtol=1e-3, atol=1e-5, equal_nan=True):
            warn(
                f"The expert {self.name!r} forecasts differently than when the model was saved, so its weight and the "
                "spread may be wrong. Pass one with the same settings and seed, or fit the model again."
            )
        self.fitted = again.fitted

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(self.memory)

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        series = history.frames.reshape(-1, history.frames.shape[2])
        ends = np.arange(1, len(history.steps) + 1) * self.memory - 1
        return ExpertForecast(forecast_from(self.name, self.fitted, series, ends, leads, known.transform))


# Every lead costs each fit as many steps, so they reach a tenth of the record, or if it is short, a year of months.
_MAX_LEAD_SHARE = 1 / 10
_MAX_LEAD = (12, 128)
_LONGEST_SHARE = 1 / 6
# Nothing is known of it, and it has no weight unless that stands out from chance.
_PRIOR = Prior(0.0, 1.0, threshold=2.0)


def _cross_validated(name: str, original: Any, record: Array, sample: Sample) -> WholeField:
    """Validate the user's object. Each fold, with all that its inits forecast, is hidden from a fresh copy."""
    data = sample.data
    folds = data.time.folds
    transform = data.variable.transform
    expert = UserExpert.of(name, original, record, transform)
    max_lead = min(np.clip(_MAX_LEAD_SHARE * folds.length, *_MAX_LEAD), max(_LONGEST_SHARE * folds.length, 1))
    leads = data.leads[data.leads <= max_lead]
    inits = data.time.places[data.scored]
    means = np.empty((len(inits), len(leads), record.shape[1]), np.float32)
    for split, scored in zip(blocked(folds.dates[: len(record)], folds.edges, 0, leads[-1]), folds.splits(inits)):
        if scored.held.size:
            seen = np.full_like(record, np.nan)
            seen[split.training] = record[split.training]
            fitted = fit_copy(name, original, seen, transform)
            means[scored.held] = forecast_from(name, fitted, record, inits[scored.held], leads, transform)
    cells = np.arange(record.shape[1])
    return WholeField(expert, cells, cells, data.scored, ExpertForecast(means), LEADS[len(leads)], _PRIOR)


def choose_user_experts(sample: Sample) -> list[ChosenExpert]:
    """Fit and validate each of the user's experts, on whole fields."""
    if not sample.user_experts:
        return []
    time = sample.data.time
    record = time.on_track(sample.read_departures(np.arange(len(time))))
    return [_cross_validated(name, original, record, sample) for name, original in sample.user_experts.items()]
