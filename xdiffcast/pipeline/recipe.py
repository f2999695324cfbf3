"""Which forecaster is fitted to which modes, for each method and baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.checks import finite_number, one_of, whole_number
from ..core.forecaster import Forecaster, Group
from ..core.types import warn
from ..encoding.mode_choice import ModeOptions, choose_modes
from ..forecasters.baselines import ar3, lim, msm, naive, spekf
from ..forecasters.blend.fit import fit_blend
from ..forecasters.diffusion.exact import memory_needed
from ..forecasters.diffusion.fit import fit_diffusion
from ..reading.record import as_dataset
from ..runtime import memory
from ..testbeds.datasets import parameter
from ..testbeds.perfect import PerfectModel
from .correlation import add_corrections
from .coupling import obstacle, try_local
from .state import Mode, ModelState
from .training import Noise, TrainingSet, by_wavenumber, finish, fit_groups, prepare, separately, together

Partition = Callable[[TrainingSet], list[list[Mode]]]

BASELINES: dict[str, tuple[Callable[..., Forecaster], Partition]] = {
    "persistence": (naive.fit_persistence, together),
    "climatology": (naive.fit_climatology, together),
    "msm": (msm.fit_msm, separately),
    "ar3": (ar3.fit_ar3, separately),
    "spekf": (spekf.fit_spekf, separately),
    "linear": (partial(fit_blend, nonlinear=False), by_wavenumber),
    "lim": (lim.fit_lim, by_wavenumber),
}
# LAPACK's 32-bit workspace size overflows beyond this.
_LONGEST_EXACT = 32000


@dataclass
class Inputs:
    """The keywords that every kind of fit takes."""

    noise_variance: Noise = None
    transform: str = "auto"
    periodic: Any = None
    modes: Any = None
    seasonal: bool | str = "auto"
    trend: bool | str = False
    time: str | None = None
    variables: Any = None
    seed: int | None = None
    progress: bool | None = None

    def prepare(self, data: Any, complete: bool = False, precheck: Callable[[int], None] | None = None) -> TrainingSet:
        options = ModeOptions(self.transform, self.periodic, self.modes, self.seasonal, self.trend, complete)
        return prepare(
            data, options, self.noise_variance, self.time, self.variables, self.seed, precheck, self.progress
        )


def _checked(**settings: Any) -> dict[str, Any]:
    """The settings that were given."""
    least = {"lags": 0, "n_basis": 2, "horizon": 1, "neighbours": 16, "spin_up": 1}
    return {
        name: whole_number(name, value, least[name]) if name in least else finite_number(name, value, 0.0)
        for name, value in settings.items()
        if value is not None
    }


def _refuse_long_exact(steps: int) -> None:
    longest = min(_LONGEST_EXACT, int(np.sqrt(0.8 * memory.task_bytes() / memory_needed(1))))
    if steps > longest:
        raise ValueError(
            f"method='exact' on {steps} steps needs {memory_needed(steps) / 1e9:.1f} GB for each mode, and the "
            f"memory of one task holds at most {longest} steps. Use method='landmark', whose "
            f"memory is linear in the length, or fit on fewer steps: ds.isel(time=slice(-{longest}, None))."
        )


def fit(
    data: Any,
    inputs: Inputs,
    *,
    method: str,
    coupling: str,
    lags: int | None,
    n_basis: int | None,
    horizon: int | None,
    delay_decay: float | None,
    neighbours: int | None,
    spin_up: int | None,
) -> ModelState:
    one_of("method", method, ("auto", "landmark", "exact"))
    one_of("coupling", coupling, ("auto", "none", "joint", "local"))
    common, aim = _checked(lags=lags, n_basis=n_basis), _checked(horizon=horizon)
    filtering = _checked(delay_decay=delay_decay, neighbours=neighbours, spin_up=spin_up)
    if unused := [name for name in filtering if method == "auto" or (name, method) == ("neighbours", "landmark")]:
        raise ValueError(f"{unused[0]}= does not apply to method={method!r}. Drop it, or pass method='exact'.")
    fit_one: Callable[..., Forecaster]
    if method == "auto":
        fit_one = partial(fit_blend, **common, **aim)
    else:
        fit_one = partial(fit_diffusion, exact=method == "exact", **common, **filtering)

    training = inputs.prepare(data, precheck=_refuse_long_exact if method == "exact" else None)
    asked = coupling == "local"
    if asked and (reason := obstacle(training, asked)):
        raise ValueError(f"coupling='local' cannot be used: {reason}, or pass coupling='auto'.")
    validated = method == "auto" and coupling in ("auto", "local")
    partition = (together if coupling == "joint" else by_wavenumber if validated else separately)(training)
    groups = fit_groups(training, partition, fit_one, inputs.progress)
    may_be_local = asked or (validated and not obstacle(training, asked))
    if may_be_local and (group := try_local(training, groups, asked, inputs.progress)):
        return finish(training, [group], method, "local")
    add_corrections(training, groups if method == "auto" else None, inputs.progress)
    return finish(training, groups, method, "joint" if coupling == "joint" else _coupling_name(partition))


def _coupling_name(partition: list[list[Mode]]) -> str:
    return "validated" if any(len(modes) > 1 for modes in partition) else "none"


def fit_baseline(data: Any, name: str, keywords: dict[str, Any], coupling: str = "auto", **settings: Any) -> ModelState:
    if unknown := set(keywords) - set(Inputs.__dataclass_fields__):
        raise TypeError(
            f"baseline.{name}() has no keyword {unknown.pop()!r}; it takes {[*settings, *Inputs.__dataclass_fields__]}."
        )
    one_of("coupling", coupling, ("auto", "none", "joint"))
    inputs, (fit_one, partition_of) = Inputs(**keywords), BASELINES[name]
    if name == "persistence" and inputs.modes is None and inputs.transform == "auto":
        inputs.transform = "none"  # truncating the field would make it something other than persistence
    if "estimator" in settings:
        one_of("estimator", settings["estimator"], ("fit", "integral"))
    else:
        settings = _checked(**settings)
    training = inputs.prepare(data)
    partition = {"auto": partition_of, "none": separately, "joint": together}[coupling](training)
    groups = fit_groups(training, partition, partial(fit_one, **settings), inputs.progress)
    if fallen := [g.label for g in groups if name == "ar3" and g.forecaster.describe()["method"] == "msm"]:
        warn(f"No consistent AR3 model is stable for {len(fallen)} modes, the first being {fallen[0]}: they use MSM.")
    add_corrections(training, groups if name in ("linear", "lim") else None, inputs.progress)
    return finish(training, groups, name, _coupling_name(partition) if partition_of is by_wavenumber else "none")


def perfect_model(
    run: Any, noise_variance: float, modes: Any, members: int, inflation: float, seed: int | None
) -> ModelState:
    forcing = float(parameter(as_dataset(run), "forcing", "lorenz96"))
    if not finite_number("noise_variance", noise_variance, 0.0):
        raise ValueError("noise_variance must be above 0 for the ensemble filter: pass a small value such as 1e-4.")
    training = Inputs(noise_variance, periodic="x", seasonal=False, variables="u", seed=seed).prepare(
        run, complete=True
    )
    (variable,), problem = training.variables, training.problem(training.modes)
    transform = variable.transform
    if training.axis.step != 1 / 8 or transform.kind != "fourier" or transform.ranks != 1:
        raise ValueError("The perfect model needs a whole run as xdiffcast.lorenz96() made it: u(time, x), every 1/8.")
    options = ModeOptions(modes=modes, complete=True)
    observed = np.isin(np.arange(len(transform)), choose_modes(transform, variable.shares, options, 0, "u"))
    forecaster = PerfectModel(
        forcing,
        transform.field(np.eye(variable.columns)),
        variable.climate.coefficients[0],
        np.where(observed.repeat(transform.widths), problem.noise, np.inf),
        whole_number("members", members, 2),
        finite_number("inflation", inflation, 1.0),
        problem.seed,
    )
    return finish(
        training,
        [Group(np.arange(variable.columns), forecaster, "the perfect model")],
        "perfect model",
        "joint",
    )
