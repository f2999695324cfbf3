"""The local model on clean turbulent fields. Run with ``python -m benchmarks.turbulence``."""

import warnings

import numpy as np
import xarray as xr

import xdiffcast
from xdiffcast.modes.local.lattice import Lattice
from xdiffcast.modes.local.learning import Learner

from .common import cpu_stopwatch, publish, table
from .local import barotropic, kuramoto_sivashinsky

TRAINING, INITS = 4000, 20


def two_scale(steps, forcing=20.0, interval=0.025, substeps=5):
    """The 36 slow variables of Lorenz (1996), each coupled to 10 fast ones that are not seen."""

    def rate(state):
        slow, fast = state[:36], state[36:]
        of_slow = (np.roll(slow, -1) - np.roll(slow, 2)) * np.roll(slow, 1) - slow + forcing
        of_fast = 100 * np.roll(fast, -1) * (np.roll(fast, 1) - np.roll(fast, -2)) - 10 * fast
        return np.concatenate([of_slow - fast.reshape(36, 10).sum(axis=1), of_fast + slow.repeat(10)])

    state, samples, dt = 0.1 * np.random.default_rng(0).standard_normal(396), [], interval / substeps
    for _ in range((steps + 200) * substeps):
        first = rate(state)
        second = rate(state + dt / 2 * first)
        third = rate(state + dt / 2 * second)
        state = state + dt / 6 * (first + 2 * second + 2 * third + rate(state + dt * third))
        samples.append(state[:36])
    values = np.array(samples[200 * substeps :: substeps])
    return xr.DataArray(values, {"time": np.arange(steps)}, ("time", "x"), name="u")


# Each system's record, and the points from one sensor to the next.
SYSTEMS = {
    "Lorenz-96, F = 8": (lambda: xdiffcast.lorenz96(8, steps=5000, seed=0).u, 2),
    "two-scale Lorenz-96": (lambda: two_scale(5000), 2),
    "Kuramoto-Sivashinsky": (lambda: kuramoto_sivashinsky(5000, 128, 100.0, 1.0).u, 8),
}


def _valid_steps(model, later):
    """The mean lead at which the RMSE passes half of the deviation."""
    forecast = model.forecast(later, leads=range(1, 301), inits=later.time[50 : 50 + 30 * INITS : 30])
    errors = forecast.u.values - later.values[50 + 30 * np.arange(INITS)[:, None] + np.arange(1, 301)]
    is_valid = np.sqrt((errors**2).mean(axis=2)) < 0.5 * float(later.std())
    return float(np.logical_and.accumulate(is_valid, axis=1).sum(axis=1).mean())


def _spectrum_error(run, record):
    """The mean error of log10 power, over the waves that have a ten-thousandth of the strongest's."""
    ours, theirs = (np.mean(abs(np.fft.rfft(values - record.mean())) ** 2, axis=0) for values in (run, record))
    return float(abs(np.log10(ours / theirs))[theirs > 1e-4 * theirs.max()].mean())


def _row(name, record, every):
    train, later = record[:TRAINING], record[TRAINING:]
    with cpu_stopwatch() as watch:
        model = train.diffcast.fit()
    run = model.ensemble(leads=range(1, 2001), members=1, seed=0).u.values[0, 500:, 0]
    variance = 0.01 * float(record.var())
    noisy = record.diffcast.observe(variance, seed=1)
    sensors = noisy[TRAINING:].where(np.arange(record.sizes["x"]) % every == 0)
    analysis = noisy[:TRAINING].diffcast.fit(noise_variance=variance).filter(sensors).u
    missed = float(np.sqrt(((analysis - later)[200:] ** 2).mean()) / record.std())
    separate = _valid_steps(train.baseline.linear(periodic="x"), later)
    steps = [f"{count:.0f}" for count in (_valid_steps(model, later), separate)]
    return [name, *steps, _spectrum_error(run, record.values), f"1 in {every}", missed, f"{watch.seconds:.0f}"]


def fields():
    header = ["valid steps", "of `baseline.linear`", "a member's spectrum", "sensors", "their error", "seconds to fit"]
    publish("turbulence", table(["system", *header], [_row(name, make(), n) for name, (make, n) in SYSTEMS.items()]))


def _missed_by_equation(record):
    """(time, point): the errors at one step of the equation alone."""
    values = ((record - record.mean()) / record.std()).values.reshape(len(record), -1).astype(np.float32)
    lattice = Lattice(record.shape[1:], 1)
    no_noise = np.zeros((1, *lattice.shape))

    def run(calls):
        return [function(*arguments) for function, *arguments in calls]

    learner = Learner(lattice, values[:TRAINING], np.zeros(lattice.size), no_noise, 0, run)
    return values[1:] - learner.equation_alone().dynamics.stepper(values[:-1])


def residuals():
    """What a forecast of each point's residual, from its own past, removes of that residual's RMSE."""
    rows = []
    for name, record in {"two-scale Lorenz-96": two_scale(5000), "QG barotropic": barotropic()[0].psi[:5000]}.items():
        missed = xr.DataArray(_missed_by_equation(record)[:, :6], dims=("time", "member"), name="r")
        missed = missed.assign_coords(time=np.arange(len(missed)))
        train, test = missed[TRAINING - 1500 : TRAINING], missed[TRAINING:, 0].drop_vars("member", errors="ignore")
        models = train.baseline.linear(lags=4), train.diffcast.fit(method="landmark", lags=4)
        errors = [model.forecast(test, leads=[1]).diffcast.verify(test).r_rmse.item() for model in models]
        rows.append([name, *(f"{1 - error / float(np.sqrt((test**2).mean())):.0%}" for error in errors)])
    publish("turbulence-residuals", table(["system", "a linear regression", "the diffusion forecast"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    fields()
    residuals()
