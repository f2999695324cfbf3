"""Linear rivals: a regression of each cell, a linear inverse model, and the XRO model of ENSO."""

import warnings

import numpy as np
import scipy.signal
import xarray as xr


def _smoothed(values, steps):
    return scipy.signal.lfilter([1 / steps], [1, 1 / steps - 1], values, axis=0).astype("f4")


def _neighbours(case):
    """(neighbour, cell): two cells each way on a grid, with -1 for land; otherwise all the other series."""
    present, count = next(iter(case.present.values())), case.values.shape[1]
    if present.ndim != 2:
        return (np.arange(count) + np.arange(1, count)[:, None]) % count
    if min(present.shape) < 5:  # they would mostly repeat each other
        return []
    number = np.where(present, present.cumsum().reshape(present.shape) - 1, -1)
    moved = [
        number.take(np.arange(size) + step, axis, mode="clip")
        for axis, size in enumerate(present.shape)
        for step in (-2, -1, 1, 2)
    ]
    return np.array([grid[present] for grid in moved])


def cell_regression(case):
    """For each cell and lead, on its last two values, three running means and its neighbours, about a ten-year mean."""
    anomalies, train, year = case.anomalies.astype("f4"), case.train, max(case.year or 1, 3)
    drift = _smoothed(anomalies, 10 * case.year) if case.year else 0 * anomalies
    rest = anomalies - drift
    padded, means = np.pad(rest, ((1, 0), (0, 1))), [_smoothed(rest, n) for n in (max(year / 12, 2.5), year, 4 * year)]
    columns = [rest, padded[:-1, :-1], *means, *(padded[1:, cells] for cells in _neighbours(case))]
    design, forecasts = np.stack([column.T for column in columns], axis=1), []
    for lead in case.ahead:
        both = np.concatenate(
            [design[..., : train - lead], (anomalies[lead:train] - drift[: train - lead]).T[:, None]], 1
        )
        equations = (both[:, :-1] @ both.swapaxes(1, 2)).astype(float)
        equations /= np.einsum("cii->c", equations[..., :-1])[:, None, None] + 1e-30
        equations += max(600 / train, 0.05) * equations.mean(axis=0)  # short records lean on the other cells
        solution = np.linalg.solve(equations[..., :-1] + 1e-6 * np.eye(len(columns)), equations[..., -1:])[..., 0]
        inits = case.valid[:, 0] - 1
        forecasts.append(np.einsum("cf,cfi->ic", solution.astype("f4"), design[..., inits]) + drift[inits])
    return case.restored(np.stack(forecasts, axis=1)[..., case.is_scored])


def inverse_model(case):
    """One step of up to 50 of xeofs's EOFs, as a matrix."""
    from xeofs.single import EOF

    steps, cells = case.anomalies.shape
    if cells < 20:
        return None
    anomalies, cut = xr.DataArray(case.anomalies, {"time": range(steps), "cell": range(cells)}), case.inner_train

    def forecasts(train, stop, counts):
        eofs = EOF(n_modes=max(counts), center=False, random_state=0).fit(anomalies[:train], "time")
        series = eofs.transform(anomalies[:stop]).transpose("time", "mode").values
        patterns = eofs.components().transpose("mode", "cell").values
        for count in counts:
            step = np.linalg.lstsq(series[: train - 1, :count], series[1:train, :count], rcond=None)[0]
            ahead = [series[train : -case.leads, :count] @ np.linalg.matrix_power(step, lead) for lead in case.ahead]
            yield np.stack(ahead, axis=1) @ patterns[:count]

    counts = [count for count in (5, 10, 15, 20, 30, 50) if count < min(cells, cut)]
    truth = case.anomalies[case.inner_valid]
    best = counts[np.argmin([np.mean((forecast - truth) ** 2) for forecast in forecasts(cut, case.train, counts)])]
    return case.restored(next(forecasts(case.train, steps, [best])))


def xro_forecast(indices, train, leads):
    """Niño-3.4 (init, lead from 0) from each month after the first ``train``, which are whole years."""
    from XRO import XRO

    indices = indices[["Nino34", "WWV", *(name for name in indices if name not in ("Nino34", "WWV"))]]

    def forecast(train, stop, harmonics, nonlinear):
        model = XRO(ncycle=12, ac_order=harmonics)
        terms = {"maskb": ["IOD"], "maskNT": ["T2", "TH"]} if nonlinear else {}
        with warnings.catch_warnings(action="ignore"):
            fitted = model.fit_matrix(indices.isel(time=slice(train)), **terms)
        found = model.reforecast(fitted, indices.isel(time=slice(train, stop)), leads, ncopy=1, noise_type="zero")
        return found.Nino34.transpose("init", "lead").values

    cut = 3 * train // 48 * 12
    truth = indices.Nino34.values[np.arange(cut, train - leads)[:, None] + np.arange(leads + 1)]
    settings = [(harmonics, nonlinear) for harmonics in (1, 2) for nonlinear in (False, True)]
    losses = [np.mean((forecast(cut, train - leads, *setting) - truth) ** 2) for setting in settings]
    return forecast(train, None, *settings[np.nanargmin(losses)])


def recharge_oscillator(case):
    if "WWV" not in case.truth:
        return None
    mean = xro_forecast(case.observed, case.train, case.leads)[: -case.leads, 1:, None]
    return case.restored(mean - case.normal[0, case.is_scored])
