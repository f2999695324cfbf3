"""The user's options for modes, and which modes they keep."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..core.checks import one_of
from ..core.saved import saved
from ..core.types import Array, warn
from . import fourier
from .basis import Basis
from .cycle_search import checked_periods

Modes = int | float | Sequence[int] | Sequence[Sequence[int]] | None

# By default: every mode of a small problem, and otherwise enough for this share, up to a limit.
_ALL_WAVES = 130
_ALL_EOFS = 12
_SHARE = 0.995
# Validation's cost grows with the modes, and the cells' regression forecasts what they leave out.
_MOST_WAVES = 100
_MOST_EOFS = 50
# Where that share is out of reach, as on a fine grid with noise, modes this faint, and a hundredth of the
# strongest, are the noise.
_FAINTEST = (1 - _SHARE) / 100
# The EOFs are computed before their shares are known.
_MOST_EOFS_FOR_SHARE = 300
# Shares of the variance that are rounding error.
_NEGLIGIBLE_SHARE = 1e-13
_NULL_PATTERN = 1e-10
# The EOFs past this share of the steps are far weaker in their own record than in any other.
_STEPS_PER_EOF = 3


@saved("mode_options")
class ModeOptions:
    """The arguments of ``fit`` that say how a variable becomes modes."""

    transform: str = "auto"
    periodic: Any = None
    modes: Any = None
    seasonal: bool | str = "auto"
    trend: bool | str = False
    complete: bool = False
    """Keep every mode by default, as an exact round trip needs."""
    automatic: bool = False
    """Whether to look unasked for further cycles, a climatology that the cells share, and gauges of unlike size."""
    steady_trend: bool = False
    """Whether a record that is mostly a line gets a trend unasked."""
    cycles: Any = "auto"

    def __post_init__(self) -> None:
        one_of("transform", self.transform, ("auto", "fourier", "eof", "none"))
        one_of("seasonal", self.seasonal, ("auto", True, False, None))
        one_of("trend", self.trend, ("auto", True, False, None))
        self.seasonal = self.seasonal or False
        self.trend = self.trend or False
        self.cycles = checked_periods(self.cycles)
        if self.periodic is not None:
            self.periodic = [self.periodic] if isinstance(self.periodic, str) else list(self.periodic)
        modes: Any = self.modes
        if isinstance(modes, Real):
            valid = not isinstance(modes, bool) and (
                int(modes) >= 1 if isinstance(modes, Integral) else 0 < float(modes) <= 1
            )
        else:
            valid = modes is None or (
                np.iterable(modes) and len(list(modes)) > 0 and all(np.asarray(k).dtype.kind in "iu" for k in modes)
            )
        if not valid:
            raise ValueError(
                f"modes={modes!r} is not valid: pass a count such as 10, a share of variance such as 0.9, "
                "or wavenumbers such as [7, 8, 9] or [(0, 1), (1, 1)]."
            )
        if modes is not None and not isinstance(modes, Real):
            self.modes = [tuple(map(int, k)) if np.ndim(k) else int(k) for k in modes]

    def check_periodic(self, dims: set[str]) -> None:
        unknown = [dim for dim in self.periodic or () if dim not in dims]
        if unknown:
            raise ValueError(f"periodic names {unknown}, but the grid dims are {sorted(dims)}. Choose among those.")


def choose_modes(basis: Basis, shares: Array | None, options: ModeOptions, steps: int, name: str) -> Array:
    """Give the ascending positions of the modes to keep. ``shares`` is needed unless all are kept or listed."""
    modes = options.modes
    everything = np.arange(len(basis))
    if modes is not None and not isinstance(modes, Real):
        everything = np.flatnonzero(_listed(basis, modes, name))  # type: ignore[arg-type]
        if not basis.shape:
            return everything
        modes = None
    if modes is None and (options.complete or basis.kind == "none"):
        return everything
    assert shares is not None
    order = everything[np.argsort(-shares[everything], kind="stable")]
    if isinstance(modes, Integral):
        # A pattern without variance is rounding error, and says nothing of new data.
        real = basis.patterns is None or options.complete
        return np.sort((order if real else order[shares[order] > _NULL_PATTERN])[: int(modes)])
    order = order[shares[order] > _NEGLIGIBLE_SHARE]
    if modes is not None:
        enough = int(np.searchsorted(np.cumsum(shares[order]), float(modes) - 1e-9)) + 1  # type: ignore[arg-type]
        if enough > len(order) and shares.sum() < float(modes) - 1e-4:  # type: ignore[arg-type]
            warn(
                f"The {len(order)} leading modes of {name!r} hold only {shares.sum():.1%} of its variance. "
                "Pass a count for more."
            )
        return np.sort(order[:enough])
    if len(order) <= (_ALL_WAVES if basis.shape else _ALL_EOFS) and (basis.shape or basis.ranks <= _ALL_EOFS):
        return np.sort(order)
    if options.modes is not None and basis.patterns is None:
        return everything
    enough = int(np.searchsorted(np.cumsum(shares[order]), _SHARE * (shares[order].sum() if options.modes else 1))) + 1
    most = _MOST_WAVES if basis.shape else min(_MOST_EOFS, steps // 5)
    if enough > most:
        enough = int((shares[order[:most]] > min(_FAINTEST, shares[order[0]] / 100)).sum())
    return np.sort(order[:enough])


def above_noise(basis: Basis, variances: Array, noise: float, steps: int) -> Array:
    """Say which EOFs stand out from those of white noise: always the first, and all in a small field.

    On n cells, noise alone gives EOFs up to (1 + sqrt(n / steps))^2 times its variance (Marchenko and Pastur).
    They are far weaker in new data, so a filter would take their noise for signal.
    """
    if basis.label_count <= (_ALL_WAVES if basis.shape else _MOST_EOFS):
        return np.ones(len(basis), bool)
    cells = 1 / (basis.weights @ basis.weights)
    columns = np.cumsum(basis.widths) - 1
    edge = noise * basis.column_noise[columns] * basis.widths**2 * (1 + np.sqrt(cells / steps)) ** 2
    return np.asarray((variances > edge) | (variances == variances.max()))


def _listed(basis: Basis, listed: Sequence[Any], name: str) -> Array:
    if not basis.shape:
        if any(np.ndim(k) or k not in basis.rank for k in listed):
            raise ValueError(
                f"{name!r} has no periodic dim, so modes= must list mode numbers from 0 to {basis.rank.max()}."
            )
        return np.isin(basis.rank, listed)
    waves = [fourier.find_wave(basis.shape, tuple(np.atleast_1d(k))) for k in listed]
    if None in waves:
        limits = tuple(size // 2 for size in basis.shape[::-1])
        raise ValueError(
            f"{name!r} has no wavenumber {listed[waves.index(None)]!r}: one has {len(limits)} components, "
            f"of size at most {limits}."
        )
    return np.isin(basis.wave, np.array(waves))


def eofs_to_compute(basis: Basis, options: ModeOptions, steps: int) -> int:
    """Count the EOFs of each wave that are needed before the choice can be made."""
    modes = options.modes
    if not options.complete:
        steps = max(steps // _STEPS_PER_EOF, min(steps, _ALL_EOFS))
    if isinstance(modes, Integral):
        return min(int(modes), steps)
    if options.complete and (modes is None or isinstance(modes, Real) or basis.shape):
        return steps
    if isinstance(modes, Real):
        return min(_MOST_EOFS_FOR_SHARE, steps)
    return min(_MOST_EOFS if modes is None or basis.shape else max(int(np.max(modes)) + 1, 1), steps)
