"""Figures of what a model has learnt: its diffusion basis and its linear dynamics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .common import at_label, label_of, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More would be a tangle.
_STEPS = 300
_FUNCTIONS = 3
_LABELLED = 6


def basis(found: xr.Dataset, *, mode: Any = None, ax: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw one mode's eigenvalues, its leading eigenfunctions in time, and its shift operator.

    Parameters
    ----------
    found : Dataset
        From :meth:`xdiffcast.Model.basis`.
    mode : int, optional
        By default, the first.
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
    >>> figure = xdiffcast.plot.basis(run.diffcast.fit(method="landmark", n_basis=20).basis())
    """
    if "eigenfunction" not in found:
        raise ValueError("basis draws a diffusion basis. Pass the result of model.basis().")
    one = at_label(found, "mode", found["mode"].values.ravel()[0] if mode is None else mode)
    of_values, of_functions, of_operator = new_axes(ax, 3, (13, 3.6), sharey=False)
    of_values.plot(one["basis"], one["eigenvalue"], ".")
    of_values.set(xlabel="basis function", ylabel=label_of(one["eigenvalue"]), title=f"mode {one['mode'].item()}")
    functions = one["eigenfunction"].transpose(..., "basis").values[-_STEPS:, 1 : 1 + _FUNCTIONS]
    of_functions.plot(np.arange(1 - len(functions), 1), functions, linewidth=0.9)
    of_functions.legend([f"function {number + 1}" for number in range(functions.shape[1])], fontsize="small")
    of_functions.set(xlabel="steps from the last", ylabel="eigenfunction")
    image = of_operator.imshow(one["operator"].values[:30, :30], cmap="RdBu_r", vmin=-1, vmax=1)
    of_operator.set(xlabel="from function", ylabel="to function")
    of_operator.figure.colorbar(image, ax=of_operator, label="shift operator")
    return of_values.figure


def dynamics(found: xr.Dataset, *, ax: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw how fast each eigenmode turns and how long it lasts, and the optimal growth by lead.

    Draw a pattern with :func:`map`, as in ``map(found.sst_optimal, lead=7)``.

    Parameters
    ----------
    found : Dataset
        From :meth:`xdiffcast.Model.dynamics`.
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
    >>> figure = xdiffcast.plot.dynamics(run.baseline.lim().dynamics())
    """
    if "decay_time" not in found:
        raise ValueError("dynamics draws eigenmodes. Pass the result of model.dynamics().")
    of_modes, of_growth = new_axes(ax, 2, (9, 3.6), sharey=False)
    frequency = 1 / found["period"].values
    lasts = found["decay_time"].values
    of_modes.plot(frequency, lasts, "o", markersize=4)
    for number, period in enumerate(found["period"].values[:_LABELLED].tolist()):
        text = f"{number}: period {period:.3g}" if np.isfinite(period) else str(number)
        of_modes.annotate(
            text, (frequency[number], lasts[number]), (5, 0), textcoords="offset points", fontsize="small"
        )
    of_modes.set(xlabel="cycles per step", ylabel=label_of(found["decay_time"]), ylim=(0, None))
    of_growth.plot(found["lead"], found["growth"])
    of_growth.axhline(1, color="grey", linewidth=0.8)
    of_growth.set(xlabel=label_of(found["lead"]), ylabel=label_of(found["growth"]), ylim=(0, None))
    return of_modes.figure
