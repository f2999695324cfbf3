"""All that a fit was asked to do, as data. It is saved with the model, which can therefore be fitted again."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np

from ..core.checks import finite_number, is_duration, one_of, whole_number
from ..core.saved import saved, unsaved
from ..reading.durations import duration_text
from ..transforms.limits import as_limits
from ..transforms.mode_choice import ModeOptions

_LEAST = {"lags": 0, "n_basis": 2, "horizon": 1, "neighbours": 16, "spin_up": 1, "members": 2}


@saved("recipe", frozen=True)
class Recipe:
    """The arguments of one fit."""

    method: str
    """A key of ``methods.catalogue.METHODS``."""
    coupling: str
    settings: dict[str, Any]
    """The method's own, where they were given."""
    encoding: ModeOptions
    drift: bool | str
    noise_variance: float | str | dict[str, Any] | None
    time: str | None
    variables: list[str] | None
    seed: int
    limits: Any = None
    """None, "auto" or a pair; or a dict of those by variable."""
    expert_names: list[str] = field(default_factory=list)
    experts: dict[str, Any] = unsaved({})
    """The user's own, not yet fitted."""

    @classmethod
    def of(
        cls,
        method: str,
        coupling: str,
        settings: Mapping[str, Any],
        experts: dict[str, Any],
        *,
        noise_variance: Any = None,
        drift: bool | str = "auto",
        limits: Any = "auto",
        time: str | None = None,
        variables: Any = None,
        seed: int | None = None,
        **encoding: Any,
    ) -> "Recipe":
        """Check a caller's keywords, and put them into plain types."""
        one_of("drift", drift, ("auto", True, False))
        given = {name: _setting(name, value) for name, value in settings.items() if value is not None}
        if isinstance(noise_variance, Mapping):
            noise_variance = {name: _noise(value) for name, value in noise_variance.items()}
        else:
            noise_variance = _noise(noise_variance)
        if isinstance(limits, Mapping):
            limits = {name: _limits(name, pair) for name, pair in limits.items()}
        else:
            limits = _limits("", limits)
        if variables is not None:
            variables = list(variables) if np.iterable(variables) and not isinstance(variables, str) else [variables]
        return cls(
            method=method,
            coupling=coupling,
            settings=given,
            seed=0 if seed is None else whole_number("seed", seed, 0),
            encoding=ModeOptions(**encoding),
            drift=drift,
            noise_variance=noise_variance,
            time=time,
            variables=variables,
            limits=limits,
            expert_names=list(experts),
            experts=experts,
        )

    def limits_by_variable(self, names: list[str], automatic: bool) -> dict[str, Any]:
        """Give each variable's limits. "auto" finds nothing unless the method is ``automatic``."""
        given = self.limits if isinstance(self.limits, dict) else dict.fromkeys(names, self.limits)
        unknown = [name for name in given if name not in names]
        if unknown:
            raise ValueError(f"limits names {unknown}, but the variables are {names}. Correct the keys.")
        asked = {name: given.get(name, "auto") for name in names}
        return {name: None if pair == "auto" and not automatic else pair for name, pair in asked.items()}


def _limits(name: str, given: Any) -> Any:
    return given if given is None or (isinstance(given, str) and given == "auto") else as_limits(name, given)


def _noise(value: Any) -> float | str | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    return finite_number("noise_variance", value, 0.0)


def _setting(name: str, value: Any) -> Any:
    if name == "estimator":
        one_of(name, value, ("fit", "integral"))
        return value
    if name == "observed_modes":
        return ModeOptions(modes=value).modes
    if name == "horizon" and is_duration(value):  # only the record says how many steps that is
        return duration_text(value)
    if name in _LEAST:
        return whole_number(name, value, _LEAST[name])
    return finite_number(name, value, {"inflation": 1.0, "forcing": -np.inf}.get(name, 0.0))
