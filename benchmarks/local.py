"""The local model beside independent modes. Run with ``python -m benchmarks.local [system ...]``."""

import sys
import warnings

import numpy as np
import xarray as xr

import xdiffcast

from .common import CACHE, cpu_stopwatch, publish, table
from .paper.experiments import FULL, Experiments

LEADS = [0, 2, 4, 8, 16]


def kuramoto_sivashinsky(steps, points=64, length=64.0, interval=2.0):
    """u_t = -u u_x - u_xx - u_xxxx, by second-order exponential time differencing on twice the points."""
    k, dt = 2 * np.pi / length * np.arange(points + 1), 0.1
    rate = np.where(k > 0, (k**2 - k**4) * dt, -1e-6)
    decay, first, second = np.exp(rate), np.expm1(rate) / rate, (np.expm1(rate) - rate) / rate**2

    def advection(spectrum):
        return -0.5j * dt * k * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    spectrum = np.fft.rfft(0.1 * np.random.default_rng(0).standard_normal(2 * points)) * (k > 0)
    samples = []
    for _ in range(steps + 200):
        for _ in range(round(interval / dt)):
            before = advection(spectrum)
            guess = decay * spectrum + first * before
            spectrum = guess + second * (advection(guess) - before)
        samples.append(np.fft.irfft(spectrum)[::2])
    ring = xr.Variable("x", length * np.arange(points) / points, {"modulo": length})
    return xr.Dataset({"u": (("time", "x"), np.array(samples[200:]))}, {"x": ring, "time": interval * np.arange(steps)})


def lorenz96(forcing, steps=8016):
    return xdiffcast.lorenz96(forcing, steps=steps, seed=0), 1.0


def with_noise_share(truth, share):
    return truth, share * float(next(iter(truth.data_vars.values())).var())


def barotropic():
    run = Experiments(FULL, CACHE).qg_run("atmosphere").isel(time=slice(8016))
    return with_noise_share(run.qg.network(12), 0.01)


SYSTEMS = {
    "Lorenz-96, F = 8": lambda: lorenz96(8),
    "Lorenz-96, F = 6": lambda: lorenz96(6),
    "Lorenz-96, F = 16": lambda: lorenz96(16),
    "Kuramoto-Sivashinsky": lambda: with_noise_share(kuramoto_sivashinsky(8016), 0.075),
    "QG barotropic": barotropic,
}


def what_is_known(truth, noise):
    """The default, told less about its observations or given fewer of them."""
    observed = truth.diffcast.observe(noise, seed=1)
    half = observed.where(np.random.default_rng(2).random(observed.u.shape) < 0.5)
    cases = {
        '`noise_variance="auto"`': (observed, "auto"),
        "no options": (observed, None),
        "half of the points": (half, noise),
    }
    for label, (record, declared) in cases.items():
        with cpu_stopwatch() as watch:
            model = record.isel(time=slice(5000)).diffcast.fit(noise_variance=declared)
            test = record.isel(time=slice(5000, -LEADS[-1]))
            forecast = model.forecast(test, leads=LEADS, inits=test.time[9::10])
        own = forecast.diffcast.verify(truth if declared else record).sel(lead=forecast.lead[int(not declared) :])
        ratio, used = own.u_spread / own.u_rmse, model.summary().noise_variance[0].item()
        rmse = forecast.diffcast.verify(truth).u_rmse.values.tolist()
        yield [label, f"{used:.2f}", *rmse, f"{ratio.min():.2f} to {ratio.max():.2f}", f"{watch.seconds:.0f}"]


def compare(name, truth, noise, train=5000, every=10):
    observed = truth.diffcast.observe(noise, seed=1)
    training, test = observed.isel(time=slice(train)), observed.isel(time=slice(train, -LEADS[-1]))
    variable = next(iter(truth.data_vars))
    fits = {
        "independent modes": lambda: training.diffcast.fit(noise_variance=noise, coupling="none"),
        "local": lambda: training.diffcast.fit(noise_variance=noise, coupling="local"),
    }
    if "forcing" in truth.attrs:
        fits["true equations"] = lambda: truth.isel(time=slice(train)).l96.perfect_model(noise)
    rows = []
    for label, fit in fits.items():
        with cpu_stopwatch() as watch:
            forecast = fit().forecast(test, leads=LEADS, inits=test.time[every - 1 :: every])
        skill = forecast.diffcast.verify(truth)
        rmse = skill[f"{variable}_rmse"].values
        ratio = skill[f"{variable}_spread"].values / rmse
        rows.append([name, label, *rmse.tolist(), f"{ratio.min():.2f} to {ratio.max():.2f}", f"{watch.seconds:.0f}"])
        print(rows[-1], flush=True)
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    names = [name for name in SYSTEMS if any(word in name for word in sys.argv[1:] or [""])]
    results = table(
        ["system", "model", *(f"lead {lead}" for lead in LEADS), "spread / RMSE", "seconds"],
        [row for name in names for row in compare(name, *SYSTEMS[name]())],
    )
    print(results) if sys.argv[1:] else publish("local", results)
    if not sys.argv[1:]:
        header = ["given", "noise variance used", *(f"lead {lead}" for lead in LEADS), "spread / RMSE", "seconds"]
        publish("local-unknowns", table(header, list(what_is_known(*lorenz96(8)))))
