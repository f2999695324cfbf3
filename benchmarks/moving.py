"""Fields that move, beside pysteps: ``python -m benchmarks.moving [scores] [members] [size]``."""

import contextlib
import io
import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import xdiffcast
from xdiffcast.verification.scores import ensemble_crps

from .common import DOCS, cpu_stopwatch, publish, read, table

# The file, variable, training steps, leads, and steps in the climatology's cycle.
RECORDS = {
    "Swiss radar": ("radar_swiss_events", "rain", 40, 12, 1),
    "Dutch radar": ("radar_knmi", "rain", 56, 12, 1),
    "Brisbane radar": ("radar_brisbane", "rain", 40, 6, 1),
    "Agulhas current": ("agulhas_currents", "u", 270, 14, 1),
    "global pressure": ("era5_global_6h", "msl", 270, 12, 4),
}
MEMBERS, DRY = 20, 0.1


def case(name):
    file, variable, train, leads, period = RECORDS[name]
    field = read(file)[variable]
    inits = np.arange(train, len(field) - leads)
    if name == "Swiss radar":  # three storms of 40 frames
        inits = inits[(inits % 40 >= 6) & (inits % 40 < 28)]
    return field, train, np.arange(1, leads + 1), inits, period


def by_pysteps(method, frames, leads):
    """A nowcast (..., lead, y, x) from the last three frames, in decibels as its examples do."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pysteps import motion, nowcasts

        decibels = np.where(frames < DRY, -15, 10 * np.log10(np.maximum(frames, DRY)))
        flow, run = motion.get_method("LK")(decibels), nowcasts.get_method(method)
        if method == "extrapolation":
            return np.nan_to_num(run(frames[-1], flow, leads))
        if method == "anvil":
            return np.nan_to_num(run(frames, flow, leads, ar_order=1, ar_window_radius=25))
        options = dict(n_ens_members=MEMBERS, kmperpixel=max(400 / len(flow[0]), 1), timestep=5, seed=0, num_workers=2)
        found = run(decibels, flow, leads, precip_thr=-10, n_cascade_levels=6, **(options if method == "steps" else {}))
        return np.where(found > -10, 10 ** (found / 10), 0)


def scores():
    rows = []
    for name in RECORDS:
        field, train, leads, inits, period = case(name)
        x, valid = field.values, inits[:, None] + leads
        area = np.isfinite(x).all(0) * (np.cos(np.radians(field.lat.values))[:, None] if period > 1 else 1)

        def rms(values, area=area):
            return np.sqrt(np.tensordot(np.where(area > 0, values, 0) ** 2, area, 2).mean(0))

        usual = rms(np.stack([x[k:train:period].mean(0) for k in range(period)])[valid % period] - x[valid])
        with cpu_stopwatch() as fit:
            model = field[:train].diffcast.fit()
        made = model.forecast(field[train:], leads=leads, inits=field.time.values[inits])
        error, spread = rms(made[field.name].values - x[valid]), rms(made[f"{field.name}_std"].values)
        others = {"persistence": x[inits, None]}
        for method in ("extrapolation", "sprog", "anvil") * ("radar" in name):
            others[method] = np.stack([by_pysteps(method, x[init - 2 : init + 1], len(leads)) for init in inits])
        rivals = [float((rms(other - x[valid]) / usual).mean()) for other in others.values()]
        own = float((error / usual).mean()), f"{(spread / error).mean():.2f}", f"{fit.seconds:.0f}"
        rows.append([name, train, len(leads), *own, *rivals, *[""] * (4 - len(rivals))])
    header = ["record", "train", "H", "score", "spread / RMSE", "seconds to fit", "persistence", "extrapolation"]
    publish("moving", table([*header, "S-PROG", "ANVIL"], rows))


def _of_members(members, truth):
    """From members (..., member): the CRPS; and at each rate, the Brier score and the RMS distance from reliable."""
    found = [float(ensemble_crps(members - truth[..., None], False).mean())]
    for rate in (1, 10):
        counts, happened = (members > rate).sum(axis=-1).ravel(), (truth > rate).ravel()
        cases, events = np.bincount(counts), np.bincount(counts, happened)
        distance = np.sum((events - np.arange(len(cases)) / MEMBERS * cases) ** 2 / np.maximum(cases, 1)) / counts.size
        found += [f"{np.mean((counts / MEMBERS - happened) ** 2):.4f}", float(np.sqrt(distance))]
    return found


def members():
    import matplotlib.pyplot as plt

    rows, figure = [], plt.figure(figsize=(10, 6.6), layout="constrained")
    for name, panels in zip(list(RECORDS)[:3], figure.subplots(3, 4)):
        field, train, leads, inits, _ = case(name)
        x, inits, model = field.values, inits[::3], field[:train].diffcast.fit()
        model.ensemble(leads=[1], members=2)  # so that compiling is not timed
        with cpu_stopwatch() as own:
            made = model.ensemble(field[train:], leads=leads, inits=field.time.values[inits], members=MEMBERS, seed=0)
        with cpu_stopwatch() as rival:
            steps = np.stack([by_pysteps("steps", x[init - 2 : init + 1], len(leads)) for init in inits])
        both = made.rain.transpose(..., "member").values, np.moveaxis(steps, 1, -1)
        for label, found, watch in zip(("default", "STEPS"), both, (own, rival)):
            seconds = f"{watch.seconds / len(inits):.2f}"
            rows.append([name, label, *_of_members(found, x[inits[:, None] + leads]), seconds])
        shown = x[inits[0] + 6], both[0][0, 5].mean(-1), both[0][0, 5, ..., 0], both[1][0, 5, ..., 0]
        for axes, values, title in zip(panels, shown, (name, "our mean", "one of our members", "one of STEPS's")):
            image = axes.imshow(np.where(values < DRY, np.nan, values), "YlGnBu", "log", vmin=DRY, vmax=50)
            axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="mm/h, six steps ahead", shrink=0.6)
    figure.savefig(DOCS / "figures" / "nowcast.png", dpi=70)
    header = ["record", "model", "CRPS", "Brier, 1 mm/h", "distance", "Brier, 10 mm/h", "distance", "seconds a nowcast"]
    publish("moving-members", table(header, rows))


def size():
    """The Dutch storm, interpolated to 700 by 700 cells."""
    small = read("radar_knmi").rain.values[:56]
    values = ndimage.zoom(small.astype("f4"), (1, 700 / 96, 700 / 96), order=1)
    rain = xr.DataArray(values, {"time": pd.date_range("2020", periods=56, freq="5min")}, ["time", "y", "x"], "rain")
    by_pysteps("sprog", small[41:44], 1)  # so that its imports are not timed
    with cpu_stopwatch() as fit:
        model = rain[:44].diffcast.fit()
    with cpu_stopwatch() as mean:
        made = model.forecast(leads=range(1, 13)).rain.values[0]
    with cpu_stopwatch() as own:
        model.ensemble(leads=range(1, 13), members=MEMBERS, seed=0)
    with cpu_stopwatch() as sprog:
        rival = by_pysteps("sprog", values[41:44], 12)
    with cpu_stopwatch() as steps:
        by_pysteps("steps", values[41:44], 12)
    errors = [float(np.sqrt(np.mean((one - values[44:]) ** 2))) for one in (made, rival)]
    seconds = [f"{watch.seconds:.0f}" for watch in (fit, mean, own, sprog, steps)]
    rows = [["default", *seconds[:3], errors[0]], ["S-PROG and STEPS", "", *seconds[3:], errors[1]]]
    publish("moving-size", table(["model", "seconds to fit", "for the mean", "for 20 members", "RMSE in mm/h"], rows))


def main():
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    for part in (scores, members, size):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()


if __name__ == "__main__":
    main()
