"""The testbeds as Datasets."""

from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.checks import finite_number, one_of, whole_number
from ..core.types import Array
from ..runtime.progress import bar
from . import circle as circle_sde

if TYPE_CHECKING:
    from .qg import Solver


def _require_room(size: int) -> None:
    from ..runtime.memory import require_room_for_result  # it imports dask

    require_room_for_result(size, "Ask for fewer steps=, and continue the run in pieces.")


def _times(start: float, steps: int, interval: float) -> xr.Variable:
    return xr.Variable("time", start + interval * np.arange(steps), {"axis": "T", "long_name": "model time"})


def _square(points: int) -> dict[str, xr.Variable]:
    positions = 2 * np.pi * np.arange(points) / points
    return {dim: xr.Variable(dim, positions, {"axis": dim.upper(), "modulo": 2 * np.pi}) for dim in "yx"}


def parameter(run: xr.Dataset, name: str, generator: str) -> Any:
    """Read one of the attrs that a generator leaves on its run."""
    if name not in run.attrs:
        raise ValueError(
            f"This Dataset has no {name!r} attribute, so it is not a run of xdiffcast.{generator}(). "
            f"If an operation dropped the attrs, put them back: ds.assign_attrs(run.attrs)."
        )
    return run.attrs[name]


def lorenz96(forcing: float = 8.0, steps: int = 5000, size: int = 40, seed: int | None = None) -> xr.Dataset:
    """A run of the Lorenz-96 model on its attractor: ``u(time, x)``, sampled every 1/8.

    Parameters
    ----------
    forcing : float
        F. At 6 the model is weakly chaotic, at 8 strongly, and at 16 fully turbulent.
    steps : int
        The number of samples.
    size : int
        The number of points on the ring.
    seed : int, optional
        Fixes the initial state.

    Returns
    -------
    Dataset
        ``u(time, x)``, which has the accessor ``l96``.

    Examples
    --------
    >>> import xdiffcast
    >>> xdiffcast.lorenz96(steps=100, seed=0).u.shape
    (100, 40)
    """
    from . import lorenz96 as l96

    forcing = finite_number("forcing", forcing)
    start = l96.attractor_states(forcing, (whole_number("size", size, 4),), np.random.default_rng(seed))
    return _lorenz96_run(start, forcing, steps, 0.0)


def continue_lorenz96(run: xr.Dataset, steps: int) -> xr.Dataset:
    from . import lorenz96 as l96

    forcing = parameter(run, "forcing", "lorenz96")
    last = run.isel(time=-1)
    return _lorenz96_run(last["u"].values.astype(float), forcing, steps, float(last["time"]) + l96.INTERVAL)


def _lorenz96_run(state: Array, forcing: float, steps: int, start: float) -> xr.Dataset:
    from . import lorenz96 as l96

    _require_room(8 * state.size * whole_number("steps", steps, 1))
    u = l96.trajectory(state, forcing, steps)
    ring = xr.Variable("x", np.arange(state.size), {"axis": "X", "modulo": state.size})
    return xr.Dataset(
        {"u": (("time", "x"), u, {"long_name": "Lorenz-96 state"})},
        {"time": _times(start, steps, l96.INTERVAL), "x": ring},
        {"forcing": forcing},
    )


def circle(steps: int = 10000, seed: int | None = None) -> xr.Dataset:
    """The paper's diffusion on the unit circle: ``x(time)`` and ``y(time)``, sampled every 0.1.

    The angle obeys d(theta) = (2 + sin(theta)) dt + sqrt(0.1) dW.

    Parameters
    ----------
    steps : int
        The number of samples.
    seed : int, optional
        Fixes the noise.

    Returns
    -------
    Dataset
        ``x`` and ``y`` by time.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=50, seed=0)
    >>> round(float((run.x**2 + run.y**2).mean()), 6)
    1.0
    """
    _require_room(32 * whole_number("steps", steps, 1))
    theta = circle_sde.angles(steps, np.random.default_rng(seed))
    return xr.Dataset(
        {"x": ("time", np.cos(theta)), "y": ("time", np.sin(theta))},
        {"time": _times(0.0, steps, circle_sde.INTERVAL)},
    )


def qg(
    regime: str = "atmosphere",
    steps: int = 1000,
    size: int = 128,
    seed: int | None = None,
    *,
    keep: str = "layers",
    points: int | None = None,
    spin_up: float = 300.0,
    progress: bool | None = None,
    **parameters: float,
) -> xr.Dataset:
    """A run of two-layer quasi-geostrophic turbulence: ``psi(time, layer, y, x)``, sampled every 1/4.

    Parameters
    ----------
    regime : {"atmosphere", "ocean"}
        Presets calibrated to the paper's variance shares. They are not the authors' own values.
    steps : int
        The number of samples.
    size : int
        Grid points along each side.
    seed : int, optional
        Fixes the initial state.
    keep : {"layers", "barotropic"}
        Store both layers, or only their mean.
    points : int, optional
        Store the values on a ``points`` by ``points`` network in place of the whole grid. A run that
        stores less than everything also holds its last full state, as ``restart``.
    spin_up : float
        Model time discarded at the start.
    progress : bool, optional
        Show a progress bar. By default, only on long runs in a terminal or a notebook.
    **parameters : float
        Replace the preset's ``kd2`` (squared deformation wavenumber), ``shear`` (U), ``drag`` (kappa),
        ``beta`` or ``viscosity`` (nu).

    Returns
    -------
    Dataset
        ``psi``, which has the accessor ``qg``.

    Raises
    ------
    FloatingPointError
        If the flow blows up.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.qg(steps=3, size=24, spin_up=1, seed=0)
    >>> run.psi.dims
    ('time', 'layer', 'y', 'x')
    """
    from . import qg as model

    size = whole_number("size", size, 8)
    steps = whole_number("steps", steps, 1)
    one_of("keep", keep, ("layers", "barotropic"))
    points = size if points is None else whole_number("points", points, 1)
    for name, value in parameters.items():
        one_of("parameter", name, [field.name for field in fields(model.Parameters)])
        parameters[name] = finite_number(name, value, -np.inf if name in ("shear", "beta") else 0.0)
    solver = model.Solver(replace(model.preset(regime, size), **parameters), size)
    discarded = round(finite_number("spin_up", spin_up, 0.0) / model.INTERVAL)

    # The large scales settle slowly, and a coarse grid gets them there at a tenth of the cost.
    coarse = solver
    if size > 64:
        viscosity = max(solver.parameters.viscosity, model.preset(regime, 64).viscosity)
        coarse = model.Solver(replace(solver.parameters, viscosity=viscosity), 64)
    psi = coarse.random_state(np.random.default_rng(seed))
    with bar(discarded, "spinning up", progress) as meter:
        for stage, count in ((coarse, discarded - discarded // 4), (solver, discarded // 4)):
            psi = stage.from_grid(model.resample(coarse.to_grid(psi), stage.size))
            for _ in range(count):
                psi = stage.advance(psi)
                meter.update()
    attrs = {"regime": regime, "size": size, **asdict(solver.parameters)}
    return _qg_run(
        solver, psi, steps, start=0.0, layers=keep == "layers", points=points, attrs=attrs, progress=progress
    )


def continue_qg(run: xr.Dataset, steps: int, progress: bool | None) -> xr.Dataset:
    from . import qg as model

    values = {field.name: float(parameter(run, field.name, "qg")) for field in fields(model.Parameters)}
    solver = model.Solver(model.Parameters(**values), int(parameter(run, "size", "qg")))
    last = run.isel(time=-1)
    if dict(last["psi"].sizes) == {"layer": 2, "y": solver.size, "x": solver.size}:
        state = last["psi"].transpose("layer", "y", "x")
    elif "restart" in run and run["restart"].attrs.get("time") == float(last["time"]):
        state = run["restart"].transpose("restart_layer", "restart_y", "restart_x")
    else:
        raise ValueError(
            "This run does not hold the full state at its last time. "
            "Continue from the Dataset that xdiffcast.qg() returned, before any selection."
        )
    return _qg_run(
        solver,
        solver.from_grid(state.values),
        whole_number("steps", steps, 1),
        start=float(last["time"]) + model.INTERVAL,
        layers="layer" in run["psi"].dims,
        points=run.sizes["x"],
        attrs=run.attrs,
        progress=progress,
    )


def _qg_run(
    solver: "Solver",
    psi: Array,
    steps: int,
    start: float,
    layers: bool,
    points: int,
    attrs: dict[Any, Any],
    progress: bool | None,
) -> xr.Dataset:
    from .qg import INTERVAL, resample

    dims = ("time", "layer", "y", "x") if layers else ("time", "y", "x")
    _require_room(8 * steps * (1 + layers) * points**2)
    kept = np.empty((steps, 2, points, points) if layers else (steps, points, points))
    with bar(steps, "QG", progress) as meter:
        for step in range(steps):
            psi = solver.advance(psi)
            kept[step] = resample(solver.to_grid(psi if layers else psi.mean(0)), points)
            meter.update()
    coords = {"time": _times(start, steps, INTERVAL), **_square(points)}
    if layers:
        coords["layer"] = xr.Variable("layer", [1, 2], {"long_name": "layer, from the top"})
    run = xr.Dataset({"psi": (dims, kept, {"long_name": "streamfunction"})}, coords, dict(attrs))
    if not layers or points != solver.size:
        restart_dims = ("restart_layer", "restart_y", "restart_x")
        run["restart"] = restart_dims, solver.to_grid(psi), {"time": float(run["time"][-1])}
    return run


def barotropic(run: xr.Dataset) -> xr.Dataset:
    psi = run["psi"].mean("layer", keep_attrs=True) if "layer" in run["psi"].dims else run["psi"]
    return xr.Dataset({"psi": psi.assign_attrs(long_name="barotropic streamfunction")}, attrs=dict(run.attrs))


def network(run: xr.Dataset, points: int) -> xr.Dataset:
    from .qg import resample

    points = whole_number("points", points, 1)
    psi = barotropic(run)["psi"]
    held = psi.sizes["x"]
    if held != parameter(run, "size", "qg") and held % points:
        raise ValueError(
            f"This run holds {held} of the model's {run.attrs['size']} points a side, from which a network "
            f"of {points} cannot be had. Generate it with xdiffcast.qg(..., points={points})."
        )
    sampled = xr.apply_ufunc(
        resample,
        psi,
        kwargs={"points": points},
        input_core_dims=[["y", "x"]],
        output_core_dims=[["y", "x"]],
        exclude_dims={"y", "x"},
        keep_attrs=True,
        dask="allowed",
    )
    return xr.Dataset({"psi": sampled.assign_coords(_square(points))}, attrs=dict(run.attrs))
