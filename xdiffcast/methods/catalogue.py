"""Each method and baseline, as the few small objects that the driver runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.types import warn
from ..diffusion.basis import memory_needed
from ..diffusion.forecast import fit_diffusion
from ..experts.autoregression import choose_autoregression
from ..experts.guidance.canonical import choose_canonical_guidance
from ..experts.guidance.local import choose_local_guidance
from ..experts.motion.fit import choose_moving
from ..experts.neighbourhood import choose_cell_regression
from ..experts.own_series import choose_own_series
from ..experts.periodic import choose_periodic_regression
from ..experts.protocol import Chooser
from ..experts.response.fit import choose_response
from ..experts.response.slow import choose_slow_response
from ..experts.structural import choose_structural
from ..experts.user import choose_user_experts
from ..forecaster import Fit, Forecaster, Group, Problem
from ..modes.baselines import lim, naive, spekf
from ..modes.baselines import stochastic as ar3
from ..modes.baselines import stochastic as msm
from ..modes.blend.fit import best_lags, fit_blend
from ..modes.iterated.fit import add_kernels, promising_inputs
from ..modes.iterated.search import DETERMINISTIC
from ..pipeline.fitting.training import TrainingSet
from ..runtime import memory
from ..testbeds.lorenz96 import attractor_states
from ..testbeds.perfect import PerfectModel, mixing_rotation
from ..transforms.mode_choice import ModeOptions, choose_modes
from .partitions import Partition, by_wavenumber, separately, together

# LAPACK's 32-bit workspace size overflows beyond this.
_LONGEST_EXACT = 32000
_BLEND_SETTINGS = ("lags", "n_basis", "horizon")
_FILTER_SETTINGS = ("delay_decay", "spin_up")


def _nothing(*_: Any) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Method:
    """What the driver needs to know of one value of ``method=``."""

    fit: Callable[..., Fit]
    """Takes a Problem, and the settings as keywords."""
    partition: Partition
    """Which modes are fitted together, unless ``coupling`` says."""
    settings: tuple[str, ...] = ()
    choosers: tuple[Chooser, ...] = ()
    nonlinear: bool = False
    """Whether it tries the local model, and kernels of the outside inputs."""
    precheck: Callable[[int], Any] = _nothing
    """May refuse a number of steps before any data are read."""
    context: Callable[[TrainingSet], dict[str, Any]] = _nothing
    """Further keywords for ``fit``."""
    review: Callable[[list[Group]], Any] = _nothing


def unvalidated(fit: Callable[..., Forecaster]) -> Callable[..., Fit]:
    """Adapt the fit of a baseline, which makes no held-out forecasts."""
    return partial(_as_fit, fit)


def _as_fit(fit: Callable[..., Forecaster], problem: Problem, **settings: Any) -> Fit:
    return Fit(fit(problem, **settings))


def _fit_auto(problem: Problem, **settings: Any) -> Fit:
    """Fit the blend, and join iterated kernels to it where they pay, unless a window or basis size is given."""
    if "lags" in settings or "n_basis" in settings:
        return fit_blend(problem, **settings)
    inputs = promising_inputs(problem)
    if inputs is None:
        return fit_blend(problem, **settings)
    # Large diffusion kernels are most of a blend's cost, and add nothing where the iterated ones work well.
    blend = fit_blend(problem, refine=inputs.promise > DETERMINISTIC, **settings)
    joined = add_kernels(blend, problem, inputs)
    if joined:
        return joined
    return blend if inputs.promise > DETERMINISTIC else fit_blend(problem, **settings)


def _fit_diffusion(problem: Problem, horizon: int | None = None, **settings: Any) -> Fit:
    if horizon is not None and "lags" not in settings:
        settings["lags"] = best_lags(problem, horizon)
    return Fit(fit_diffusion(problem, **settings))


def _refuse_long_exact(steps: int) -> None:
    longest = min(_LONGEST_EXACT, int(np.sqrt(0.8 * memory.task_bytes() / memory_needed(1))))
    if steps > longest:
        raise ValueError(
            f"method='exact' on {steps} steps needs {memory_needed(steps) / 1e9:.1f} GB for each mode, and the "
            f"memory of one task holds at most {longest} steps. Use method='landmark', whose "
            f"memory is linear in the length, or fit on fewer steps: ds.isel(time=slice(-{longest}, None))."
        )


def _warn_of_unstable_ar3(groups: list[Group]) -> None:
    fallen = [group.label for group in groups if group.forecaster.describe()["method"] == "msm"]
    if fallen:
        warn(f"No consistent AR3 model is stable for {len(fallen)} modes, the first being {fallen[0]}: they use MSM.")


def _ring(training: TrainingSet) -> dict[str, Any]:
    (preprocessor,) = training.preprocessors
    if training.axis.step != 1 / 8 or preprocessor.basis.kind != "fourier" or preprocessor.basis.ranks != 1:
        raise ValueError("The perfect model needs a whole run as xdiffcast.lorenz96() made it: u(time, x), every 1/8.")
    return {"preprocessor": preprocessor}


def _fit_perfect(
    problem: Problem, preprocessor: Any, forcing: float, members: int, inflation: float, observed_modes: Any = None
) -> Fit:
    basis = preprocessor.basis
    mean = preprocessor.climate.coefficients[0]
    observed = np.isin(
        np.arange(len(basis)),
        choose_modes(basis, preprocessor.shares, ModeOptions(modes=observed_modes, complete=True), 0, "u"),
    )
    noise = np.where(observed.repeat(basis.widths), problem.noise, np.inf)
    climate = attractor_states(forcing, (members, len(mean)), np.random.default_rng(problem.seed))
    rotation = mixing_rotation(members, np.random.default_rng(problem.seed))
    return Fit(
        PerfectModel(forcing, basis.field(np.eye(preprocessor.columns)), mean, noise, inflation, climate, rotation)
    )


_OF_OWN_PAST: tuple[Chooser, ...] = (
    choose_autoregression,
    partial(choose_own_series, _fit_auto),
    choose_periodic_regression,
    choose_structural,
    choose_moving,
)
_OF_OUTSIDE: tuple[Chooser, ...] = (
    choose_response,
    choose_slow_response,
    choose_local_guidance,
    choose_canonical_guidance,
    choose_user_experts,
)
FIELD_EXPERTS = (choose_cell_regression, *_OF_OWN_PAST, *_OF_OUTSIDE)
"""In the order in which they are stacked on the modes."""
BESIDE_LOCAL = (choose_cell_regression, *_OF_OUTSIDE)
"""The local model has made the most of each cell's past and of its neighbours."""

METHODS = {
    "auto": Method(_fit_auto, by_wavenumber, _BLEND_SETTINGS, choosers=FIELD_EXPERTS, nonlinear=True),
    "landmark": Method(partial(_fit_diffusion, exact=False), separately, (*_BLEND_SETTINGS, *_FILTER_SETTINGS)),
    "exact": Method(
        partial(_fit_diffusion, exact=True),
        separately,
        (*_BLEND_SETTINGS, *_FILTER_SETTINGS, "neighbours"),
        precheck=_refuse_long_exact,
    ),
    "linear": Method(partial(fit_blend, nonlinear=False), by_wavenumber, ("lags", "horizon"), choosers=FIELD_EXPERTS),
    "lim": Method(lim.fit_lim, by_wavenumber, ("horizon",)),
    "persistence": Method(unvalidated(naive.fit_persistence), together),
    "climatology": Method(unvalidated(naive.fit_climatology), together),
    "msm": Method(unvalidated(msm.fit_msm), separately, ("estimator",)),
    "ar3": Method(unvalidated(ar3.fit_ar3), separately, ("estimator",), review=_warn_of_unstable_ar3),
    "spekf": Method(unvalidated(spekf.fit_spekf), separately, ("estimator",)),
    "perfect model": Method(
        _fit_perfect, together, ("forcing", "members", "inflation", "observed_modes"), context=_ring
    ),
}
