"""What a forecast knows from outside: predictors, forcing and guidance, as remembered and as given since."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...calibration.dressing import Dressing
from ...core.issues import Issues
from ...core.types import Array, warn
from ...experts.protocol import InputValues
from ...reading.calendars import format_stamp
from ...reading.issues import Archive
from ...reading.outside import ROLES, GivenInput, read_outside_like
from ...reading.source import read_block
from ...reading.stamps import Times
from ...reading.unwrapping import as_dataset
from ...runtime import parallel
from ..exogenous import OutsideInput, source_of
from ..guidance import read_guidance_like
from ..state import ModelState


class RawInputs(NamedTuple):
    """The outside information as the user passed it."""

    predictors: Any = None
    forcing: Any = None
    guidance: Any = None


class Given(NamedTuple):
    """The outside information as it was read, in the order of the model's inputs and guidance."""

    inputs: list[GivenInput]
    guidance: list[Archive | None]

    def counted_from(self, step: int) -> "Given":
        return Given(
            [one.counted_from(step) for one in self.inputs], [a and a.counted_from(step) for a in self.guidance]
        )


def read_given(model: ModelState, obs: Any, raw: RawInputs) -> Given:
    """Read what was passed. An input that was a variable of the training record is sought in ``obs`` too."""
    found = []
    for role, given in zip(ROLES, raw):
        inputs = [one for one in model.outside if one.role == role]
        among = [] if obs is None or not inputs else as_dataset(obs).data_vars
        named = [one.preprocessor.name for one in inputs if one.in_record and one.preprocessor.name in among]
        like = [one.layout for one in inputs], [one.spacing for one in inputs], model.axis
        for passed, observed in zip(*(read_outside_like(source, role, obs, *like) for source in (given, named))):
            record = passed.record.filled_from(observed.record) if passed.record else observed.record
            found.append(replace(passed, record=record))
    return Given(found, read_guidance_like(raw.guidance, model.guidance, model.axis))


@dataclass
class Values:
    """An input as it is encoded, at ascending steps."""

    steps: Array
    values: Any
    """(step, column), or a task that gives that."""


@dataclass
class OutsideAtInits:
    """All that some inits may depend on."""

    observed: InputValues
    issued: list[Dressing | None]
    """By input."""
    history: int
    member: int = 0

    @property
    def members(self) -> int:
        return max((issued.members for issued in self.issued if issued is not None), default=1)

    @property
    def values_per_init(self) -> int:
        return any(self.issued) * self.history * sum(values.shape[1] for values in self.observed.values)

    def known_at(self, inits: Array, max_lead: int) -> InputValues:
        """Give what one member knows at each init: the observations up to it, and then the latest issue."""
        if not any(self.issued):
            return self.observed
        leads = np.arange(-self.history, max_lead + 1)
        steps = inits[:, None] + leads
        values = []
        for observed, issued in zip(self.observed.values, self.issued):
            found = observed[steps - self.observed.first]
            if issued is not None:
                issues = issued.issues
                past, future = np.split(found, [self.history + 1], axis=1)
                earlier = issues.at(inits, steps[:, leads <= 0], self.member % issues.runs)
                np.copyto(past, earlier, where=np.isnan(past))
                later = issued.at(inits, steps[:, leads > 0], self.member)
                # What came to pass is no stand-in for an issue that an archive lacks.
                np.copyto(future, later, where=np.isfinite(later) | issues.is_dated)
            values.append(found.reshape(steps.size, observed.shape[1]))
        rows = self.history + len(leads) * np.arange(len(inits))
        return InputValues(0, values, self.observed.guidance, rows - inits)


def _encode(one: OutsideInput, archive: Archive) -> Issues:
    """Encode an archive of an input.

    An issue with fewer members than the rest repeats its own, so that none is taken from an older issue.
    """
    raw = archive.field.values
    steps = np.broadcast_to((archive.first[:, None] + np.arange(raw.shape[1]))[..., None], raw.shape[:3]).ravel()
    present = np.isfinite(raw).reshape(*raw.shape[:3], -1).any(axis=3)
    preprocessor = one.preprocessor
    block = read_block(raw.reshape(len(steps), *raw.shape[3:]), steps, preprocessor.grid, preprocessor.screen)
    values = np.where(present[..., None], one.encode_new(block).reshape(*raw.shape[:3], one.width), np.float32(np.nan))
    for issue, runs in zip(values, present.any(axis=1)):
        if runs.any():
            issue[:] = issue[:, np.resize(np.flatnonzero(runs), len(runs))]
    return archive.issues(values)


def _mean_of_runs(issues: Issues) -> tuple[Array, Array]:
    """Give the steps that some issues cover, and the mean (step, column) of those known at each."""
    steps = np.arange(issues.first.min(), issues.first.max() + issues.values.shape[1])
    return steps, issues.at_lead(steps, 0).mean(axis=1)


def _lay(first: int, stop: int, width: int, steps: list[Array], *parts: Array) -> Array:
    """Lay parts, each at its own steps, into one array (step, column) from ``first`` to ``stop``."""
    laid = np.full((stop - first, width), np.nan, np.float32)
    for of_input, values in zip(steps, parts):
        rows = slice(*np.searchsorted(of_input, [first, stop]))
        laid[of_input[rows] - first] = values[rows]
    return laid


def _checked(
    observed: InputValues,
    issued: list[Issues | None],
    history: int,
    inits: Array,
    max_lead: int,
    inputs: list[tuple[str, str, Array]],
    *values: Array,
) -> OutsideAtInits:
    """Join the values and the issues, and warn of the inits that lack an input.

    ``inputs`` are each one's role, its name, and which of its columns are values.
    """
    rows = inits - observed.first
    dressed = []
    for (role, name, is_value), laid, issues in zip(inputs, values, issued):
        dressed.append(None if issues is None else Dressing(issues, laid, observed.first, is_value, history))
        is_absent = np.asarray(np.isnan(laid).all(axis=1)) & bool(laid.size)
        if issues is None:
            absent = np.append(0, is_absent.cumsum())
            ahead = max_lead if role == "forcing" else 0
            lacking = absent[rows + 1 + ahead] > absent[rows]
        else:
            leads = np.arange(max_lead + 1)
            unobserved = is_absent[rows[:, None] + leads] | (issues.is_dated & (leads > 0))
            lacking = (unobserved & ~issues.covers(inits, leads)).any(axis=1)
        if lacking.any():
            warn(
                f"{name!r} of {role}= is missing for {lacking.sum()} inits. They make do with its earlier values, and "
                f"have a wider spread. If it is known, pass it to this call as {role}=."
            )
    return OutsideAtInits(observed._replace(values=list(values)), dressed, history)


@dataclass
class OutsideValues:
    """What a model remembers, and what it has been given since. The lists are by input, or by guidance."""

    model: ModelState
    """Its forced levels follow the forcing that has been given."""
    parts: list[list[Values]]
    issued: list[Issues | None]
    guidance: list[Issues]

    @classmethod
    def remembered(cls, model: ModelState) -> "OutsideValues":
        parts = [[Values(one.steps, one.remembered())] if len(one.steps) else [] for one in model.outside]
        return cls(model, parts, [None] * len(parts), [one.kept for one in model.guidance])

    def given(self, given: Given, lazy: bool, now: float = np.inf) -> "OutsideValues":
        """Add what was given. A record replaces all from its first step on, and issues if it passes ``now``."""
        model = self.model
        lazy = lazy and any(one.record is not None and one.record.lazy for one in given.inputs)
        lazy = lazy and not any(one.sets_level for one in model.outside)
        call, share = parallel.caller(lazy)
        parts = []
        issued = []
        for number, (one, earlier, issues, new) in enumerate(zip(model.outside, self.parts, self.issued, given.inputs)):
            record = new.record
            if record is not None:
                stops = [int(np.searchsorted(part.steps, record.steps[0])) for part in earlier]
                earlier = [Values(part.steps[:stop], part.values[:stop]) for part, stop in zip(earlier, stops) if stop]
                shared = share(one)
                source = source_of(one, record)
                later = [
                    Values(record.steps[rows], call(OutsideInput.encode_new, shared, block))
                    for rows, block in source.blocks(lazy and source.lazy)
                ]
                earlier += later
                issues = None if record.steps[-1] > now else issues
                if one.sets_level:
                    model = model.with_forcing(number, record.steps, np.vstack([part.values for part in later]), True)
            for archive in sorted(new.archives, key=lambda archive: archive.known[0]):
                issues = _encode(one, archive).after(issues)
            if one.sets_level and new.archives and issues is not None:
                model = model.with_forcing(number, *_mean_of_runs(issues), False)
            parts.append(earlier)
            issued.append(issues)
        guidance = [
            issues if archive is None else one.encode(archive).after(issues)
            for one, issues, archive in zip(self.model.guidance, self.guidance, given.guidance)
        ]
        return OutsideValues(model, parts, issued, guidance)

    def since(self, step: int) -> "OutsideValues":
        """Drop what no init from this step on can need."""
        first = step - self.model.input_history
        parts = [[part for part in parts if part.steps[-1] >= first] for parts in self.parts]
        issued = [issues and issues.between(first) for issues in self.issued]
        return OutsideValues(self.model, parts, issued, [issues.between(step) for issues in self.guidance])

    def is_forced(self, inits: Array, max_lead: Array) -> Array:
        """Say of each init, given its ``max_lead``, whether every forcing reaches its last valid time."""
        forced = np.ones(len(inits), bool)
        for one, parts, issues in zip(self.model.outside, self.parts, self.issued):
            if one.role == "forcing" and max_lead.any():
                last_step = parts[-1].steps[-1] if parts and not (issues and issues.is_dated) else -np.inf
                found = inits + max_lead <= last_step
                forced &= found if issues is None else found | issues.covers(inits, max_lead[:, None])[:, 0]
        return forced

    def require_forcing(self, times: Times, steps: Array, max_lead: Array) -> None:
        """Refuse a forcing that ends too soon. An archive may have gaps if it serves some init."""
        forced = self.is_forced(steps, max_lead)
        axis = self.model.axis
        is_archive = any(issues is not None and issues.is_dated for issues in self.issued)
        if not (forced.any() if is_archive else forced.all()):
            last = axis.labelled("time", axis.later(times.stamps[-1:], max_lead[-1:])[0], {}).values[0]
            less = "earlier inits= or shorter leads" if len(steps) > 1 else "shorter leads"
            message = (
                f"The forcing ends too soon: it must reach {format_stamp(last)}, the last valid time. "
                f"Pass forcing= that runs that far, or ask for {less}."
            )
            if is_archive:
                message += " An archive's issues count from their start; one that you select, by isel, always does."
            raise ValueError(message)

    def at(self, inits: Array, max_lead: int, lazy: bool) -> Any:
        """Make the OutsideAtInits of some inits, or a task of it; None without inputs or guidance."""
        inputs = self.model.outside
        history = self.model.input_history
        if not (inputs or self.guidance) or not max_lead:
            return None
        guidance = [issues.between(inits[0], inits[-1]) for issues in self.guidance]
        for source, issues in zip(self.model.guidance, guidance):
            count = int((~issues.covers(inits, np.arange(1, len(source.seen))).any(axis=1)).sum())
            if count:
                warn(
                    f"{source.name!r} of guidance= has no issue for {count} inits. They do without it, and have a "
                    "wider spread. If there is one, pass it to this call as guidance=."
                )
        call = parallel.caller(lazy)[0]
        first = int(inits[0]) - history
        laid = []
        ahead = max_lead if any(one.role == "forcing" for one in inputs) else 0
        stop = int(inits[-1]) + 1 + ahead
        for one, parts in zip(inputs, self.parts):
            needed = [part for part in parts if part.steps[0] < stop and part.steps[-1] >= first]
            laid.append(
                call(_lay, first, stop, one.width, [part.steps for part in needed], *(part.values for part in needed))
            )
        issued = [issues and issues.between(first, inits[-1]) for issues in self.issued]
        described = [(one.role, one.preprocessor.name, one.is_value) for one in inputs]
        return call(_checked, InputValues(first, [], guidance), issued, history, inits, max_lead, described, *laid)
