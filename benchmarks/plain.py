"""The paper's algorithm for one mode in plain NumPy: double precision, one matrix-vector product at a time."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist


def tune(scaled):
    grid = 2.0 ** (np.arange(-300, 101) / 10)
    powers = np.diff(np.log([np.exp(-scaled / epsilon).sum() for epsilon in grid])) / np.diff(np.log(grid))
    return grid[powers.argmax() + 1], 2 * powers.max()


def fit(series, lags=4, size=2000, neighbours=512):
    """``series`` is (step, 2). Returns the newest coordinates, the basis, its weights and the shift operator."""
    points = np.hstack([series[lags - age : len(series) - age] for age in range(lags + 1)])
    squared = cdist(points, points, "sqeuclidean") / points.var(axis=0).mean()
    near = np.argsort(squared, axis=1)[:, :neighbours]
    squared = np.take_along_axis(squared, near, axis=1)

    pilot = np.sqrt(squared[:, 1:9].mean(axis=1))
    pilot /= pilot.mean()
    epsilon, dimension = tune(scaled := squared / (2 * pilot[:, None] * pilot[near]))
    rho = (np.exp(-scaled / epsilon).sum(axis=1) / pilot**dimension) ** -0.5
    rho /= rho.mean()
    epsilon, _ = tune(scaled := squared / (4 * rho[:, None] * rho[near]))
    kernel = np.zeros((len(points), len(points)))
    np.put_along_axis(kernel, near, np.exp(-scaled / epsilon), axis=1)
    kernel = (kernel + kernel.T) / 2
    debias = (kernel.sum(axis=1) / rho**dimension) ** (dimension / 4)
    kernel *= np.outer(debias, debias)
    weights = epsilon * rho**2 * kernel.sum(axis=1)
    generator = kernel / np.sqrt(np.outer(weights, weights)) - np.diag(1 / (epsilon * rho**2))
    vectors = scipy.linalg.eigh(generator, driver="evd")[1][:, ::-1][:, :size]

    weights /= weights.mean()
    basis = vectors * np.sqrt(len(points) / weights)[:, None]
    basis[:, 0] = 1
    shift = basis[1:].T @ (weights[:-1, None] * basis[:-1]) / len(points)
    return series[lags:], basis, weights, shift


def filter_states(model, observed, noise):
    newest, basis, weights, shift = model
    state, states = np.eye(len(shift))[0], []
    for value in observed:
        misfit = ((newest - value) ** 2).sum(axis=1) / (2 * noise)
        posterior = np.maximum(basis @ (shift @ state), 1e-6) * np.exp(misfit.min() - misfit) * weights
        states.append(state := posterior @ basis / posterior.sum())
    return np.array(states)


def forecast_means(model, states, leads):
    newest, basis, weights, shift = model
    observable, means = basis.T @ (weights[:, None] * newest) / len(newest), []
    for _ in range(leads + 1):
        means.append(states @ observable)
        observable = shift.T @ observable
    return np.stack(means, axis=1)
