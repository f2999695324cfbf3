"""Fitting the cells' regressions, and forecasting with them the rows that are held out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arithmetic import blocks, evenly
from ...core.compiled import compiled
from ...core.panel import Panel
from ...core.saved import derived
from ...core.seasons import is_weekly_or_finer
from ...core.series import decorrelation_steps, lagged_products, lead_knots
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import FoldProducts, product, solve_ridge
from ...stats.splits import LEADS, SHARED_PURGE, Folds, Split
from .forecaster import CellPast

# A cell's equations are joined by the mean of all cells', worth as much as this many steps of its own.
_POOLED_STEPS = (30.0, 300.0, 3000.0)
# The mean of the equations, and the choice among three poolings, take only a sample.
_POOLED_SITES, _JUDGING_ROWS = 96, 1000
# Only keeps the equations of repeated features solvable; it is the pooling that steadies them.
_RIDGE_STEPS = 0.02
# Past a few decorrelation times the modes and the drift hold what skill there is.
_REACH_IN_MEMORIES, _REACH = 4, (24, 128)
# Rows times sites at a time, so that their features stay in cache.
_FEATURE_VALUES = 2**17


def memory_scales(steps_per_year: float | None) -> Array:
    """Of the running means: a season, a year and four years of months; a spell, a month and a half-year of days."""
    return np.array([4.0, 24.0, 200.0] if is_weekly_or_finer(steps_per_year) else [3.0, 12.0, 48.0])


class DriftTerms(NamedTuple):
    """The drift that is expected is a weighted sum of terms, of which there may be none."""

    terms: Array
    """(site, term, row)"""
    weights: Callable[[Array], Array]
    """From leads to (row, lead, term)."""

    @classmethod
    def none(cls, rows: int, sites: int) -> "DriftTerms":
        return cls(np.zeros((sites, 0, rows), np.float32), lambda leads: np.zeros((rows, len(leads), 0), np.float32))


@compiled(fastmath={"contract"})
def _targets(
    anomalies: Array, now: Array, terms: Array, later: Array, weights: Array, kept: Array, targets: Array
) -> None:
    for site in range(len(targets)):
        for lead in range(len(later)):
            result = targets[site, lead]
            for row in range(len(result)):
                result[row] = anomalies[site, later[lead, row]] if later[lead, row] >= 0 else np.nan
            for term in range(terms.shape[1]):
                for row in range(len(result)):
                    result[row] -= weights[lead, term, row] * terms[site, term, row]
            for row in range(len(result)):
                if np.isnan(result[row]):
                    result[row] = 0 if np.isnan(now[site, row]) else kept[lead] * now[site, row]


@dataclass
class CellProblem:
    panel: Panel
    departures: Array
    """(row, panel cell): the anomalies less the drift."""
    drift: DriftTerms
    neighbours: Array
    """(neighbour, site), as panel cells."""
    scales: Array
    folds: Folds

    @derived
    def _sample(self) -> Array:
        return evenly(len(self.panel.sites), _POOLED_SITES)

    @derived
    def _series(self) -> Array:
        return self.panel.on_track(self.departures[:, self.panel.sites[self._sample]])

    @derived
    def persistence(self) -> Array:
        """The pooled autocorrelation, by lag up to the longest validated lead."""
        sums, pairs = (part.sum(axis=1) for part in lagged_products(self._series, int(LEADS[-1])))
        return np.clip(sums / np.maximum(pairs, 1) * pairs[0] / (sums[0] + 1e-300), -1, 1).astype(np.float32)

    @derived
    def leads(self) -> Array:
        """Those at which the regressions are fitted."""
        memory = decorrelation_steps(self._series, _REACH[1])
        reach = min(np.clip(_REACH_IN_MEMORIES * memory, *_REACH), max(self.folds.length // 4, 1))
        return lead_knots(self._series, np.nanvar(self._series, axis=0) + 1e-30, LEADS[reach >= LEADS])

    def own_features(self, sites: Array) -> Array:
        return self.features(sites, 0)

    def features(self, sites: Array, neighbours: int | None = None) -> Array:
        """(site, row, feature), zero at the rows where the site is missing."""
        own, others = self.panel.sites[sites], self.neighbours[:neighbours, sites]
        elapsed, blank = np.diff(self.panel.rows, prepend=-1), CellPast.blank(len(self.scales), len(own))
        pasts = [
            CellPast.following(blank, self.departures[run][:, own], elapsed[run], self.scales)
            for run in self.panel.runs
        ]
        means = np.concatenate([past.means for past in pasts]).transpose(2, 1, 0)
        now = self._by_cell[np.vstack([own, others]).T]
        previous = np.roll(now[:, : 1 + len(others) // 2], 1, axis=2)
        previous[:, :, elapsed != 1] = previous[:, :, :1] = np.nan
        np.copyto(previous[:, 0], now[:, 0], where=np.isnan(previous[:, 0]))
        for values in (now, previous):
            np.copyto(values, values[:, :1], where=np.isnan(values))
        features = np.concatenate([now[:, :1], previous[:, :1], means, now[:, 1:], previous[:, 1:]], axis=1)
        if (missing := np.isnan(now[:, :1])).any():
            np.copyto(features, 0, where=missing)
        return features.swapaxes(1, 2)

    @derived
    def _by_cell(self) -> Array:
        return np.ascontiguousarray(self.departures.T)

    def targets(self, sites: Array, leads: Array) -> Array:
        """(site, row, lead). Damped persistence stands in for what the record lacks, so that leads share a matrix."""
        own, (later, weights) = self.panel.sites[sites], self._ahead(leads)
        targets = np.empty((len(own), len(leads), len(self.departures)), np.float32)
        terms = self.drift.terms[sites]
        _targets(self._anomalies[sites], self._by_cell[own], terms, later, weights, self.persistence[leads], targets)
        return targets.swapaxes(1, 2)

    @derived
    def _anomalies(self) -> Array:
        return np.ascontiguousarray(self.panel.anomalies[:, self.panel.sites].T)

    @derived
    def _by_leads(self) -> dict[bytes, tuple[Array, Array]]:
        return {}

    def _ahead(self, leads: Array) -> tuple[Array, Array]:
        """Each row's later rows (lead, row), and the weights (lead, term, row) of its drift's terms."""
        if (found := self._by_leads.get(key := leads.tobytes())) is None:
            later = np.array([self.panel.later(np.arange(len(self.departures)), lead) for lead in leads])
            found = self._by_leads[key] = later, np.ascontiguousarray(self.drift.weights(leads).transpose(1, 2, 0))
        return found

    def expected(self, rows: Array | slice, sites: Array | slice, lead: int) -> Array:
        """The drift (row, site) that is expected."""
        return np.einsum(
            "str,tr->rs", self.drift.terms[sites][:, :, rows], self._ahead(np.array([lead]))[1][0][:, rows]
        )

    def parts(self, sites: Array) -> Iterator[Array]:
        return (sites[part] for part in blocks(len(sites), _FEATURE_VALUES // len(self.departures)))

    def _equations(self, features: Array, targets: Array, bands: list[list[Split]]) -> Array:
        """(split, site, feature, feature then lead): the normal equations, of trace 1; without bands, of all rows."""
        both = np.concatenate([features.swapaxes(1, 2), targets.swapaxes(1, 2)], axis=1).swapaxes(1, 2)
        if bands:
            sums = FoldProducts.of(features, both, bands[0])
            equations = np.concatenate([sums.without_each(splits) for splits in bands])
        else:
            equations = product(features, both)[None]
        return equations / (np.trace(equations, axis1=2, axis2=3)[..., None, None] + 1e-30)

    def _pooled(self, leads: Array, splits: list[list[Split]]) -> Array:
        def total(sites: Array) -> Array:
            return self._equations(self.features(sites), self.targets(sites, leads), splits).sum(axis=1, keepdims=True)

        return np.sum(each(total, self.parts(self._sample)), axis=0) / len(self._sample)

    def _solve(self, equations: Array, pooled: Array, pooled_steps: float) -> Array:
        count, steps = equations.shape[-2], len(self.departures)
        joined = (equations + pooled_steps / steps * pooled) / (1 + pooled_steps / steps)
        return solve_ridge(joined[..., :count], max(_RIDGE_STEPS / steps, 1e-6), joined[..., count:]).astype(np.float32)

    def coefficients(self, pooled_steps: float) -> Array:
        """(lead, feature, site), from the whole record."""
        pooled = self._pooled(self.leads, [])

        def fit(sites: Array) -> Array:
            equations = self._equations(self.features(sites), self.targets(sites, self.leads), [])
            return self._solve(equations, pooled, pooled_steps)[0]

        return np.ascontiguousarray(np.concatenate(each(fit, self.parts(np.arange(len(self.panel.sites))))).T)

    def held_out(self, sites: Array, rows: Array, leads: Array, pooled_steps: list[float]) -> Array:
        """Forecasts (pooling, lead, row, site) from rows of the panel, each by regressions that lack its fold."""
        folds, short = self.folds, leads <= max(SHARED_PURGE * self.folds.length, leads[0])
        bands = [band for band in (short, ~short) if band.any()]
        cases = [(fold, band) for band in bands for fold in range(len(folds))]
        splits = [folds.splits(self.panel.rows, 2, leads[band][-1]) for band in bands]
        pooled, fold_of = self._pooled(leads, splits), folds.of(self.panel.rows[rows])

        def forecast(sites: Array) -> Array:
            features = self.features(sites)
            equations = self._equations(features, self.targets(sites, leads), splits)
            result = np.empty((len(pooled_steps), len(leads), len(rows), len(sites)), np.float32)
            for forecasts, steps in zip(result, pooled_steps):
                for (fold, band), solution in zip(cases, self._solve(equations, pooled, steps)):
                    forecasts[np.ix_(band, fold_of == fold)] = (
                        features[:, rows[fold_of == fold]] @ solution[:, :, band]
                    ).T
            return result

        return np.concatenate(each(forecast, self.parts(sites)), axis=-1)

    def choose_pooling(self) -> float:
        if len(self.panel.sites) == 1:
            return 0.0
        leads = self.leads[self.leads <= 8][::3]
        rows = np.searchsorted(self.panel.rows, self.folds.sample(self.panel.rows, _JUDGING_ROWS))
        forecasts = self.held_out(self._sample, rows, leads, list(_POOLED_STEPS))
        truth = np.concatenate([self.targets(sites, leads)[:, rows] for sites in self.parts(self._sample)]).T
        losses = np.log(((forecasts - truth) ** 2).sum(axis=(2, 3), dtype=float) + 1e-300).sum(axis=1)
        return _POOLED_STEPS[int(losses.round(4).argmin())]
