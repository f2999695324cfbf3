"""Fitting a version-1 blend again, as that version did on first use."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....core.arithmetic import blocks
from ....core.series import interpolate_leads, lagged_products
from ....core.sharing import each
from ....core.types import Array
from ...checking import check
from ...packing import Stored, as_stored, build
from . import RECORDS
from .analogue_mean import AnalogueMean
from .analogues import Analogues
from .designs import Design, KernelDesign, LinearDesign
from .forecaster import BlendForecaster, ExpectedErrors
from .mean import Blend
from .regression import Regressor, as_targets, product
from .situations import Situations, descriptors_of
from .training import Training
from .windows import remembering_only, windows_at


def generator(seed: int) -> np.random.Generator:
    """What ``default_rng`` was when version 1 was written."""
    return np.random.Generator(np.random.PCG64(seed))


def _bands(known: Array) -> Iterator[tuple[slice, Array]]:
    counts, first = known.sum(axis=0), 0
    while first < len(counts):
        share, rows, stop = 0.98 * max(0.7, counts[first] / max(counts[0], 1)) ** 2, known[:, first], first + 1
        while stop < len(counts) and (rows & known[:, stop]).sum() >= share * counts[first : stop + 1].max():
            rows, stop = rows & known[:, stop], stop + 1
        yield slice(first, stop), rows
        first = stop


def _penalty(design: Design, mean_square: Array) -> Array:
    if isinstance(design, KernelDesign):
        return mean_square.sum(axis=-1) + 1e-2 / mean_square.shape[-1]
    own, shared = ((1.0 + edges[:-1]) / np.sqrt(np.diff(edges)) for edges in (design.own, design.shared))
    shared = np.outer(shared, 1 / design.strength).ravel()
    plain, modulated = (
        np.concatenate([part, shared]).repeat(1 + design.split) for part in (own / 10 if shared.size else own, own)
    )
    return np.concatenate([plain, np.outer(2.0 * np.arange(1, design.harmonics + 1).repeat(2) ** 2, modulated).ravel()])


def _regressor(member: dict[str, Any], weights: Array, blend: Blend, training: Training) -> Regressor:
    design = build(member["design"], RECORDS)
    check(design, LinearDesign | KernelDesign, {}, "a regression's design")
    if design.span > len(blend.series) or design.feature_count(blend.width) > max(1200, 2 * len(blend.series)):
        raise ValueError("a regression is too large for its record")
    weights = interpolate_leads(blend.leads, weights, np.arange(1, blend.reach + 1))
    weights = weights[: min(member["reach"], np.flatnonzero(weights.any(axis=1))[-1] + 1)]
    leads, rows = np.arange(1, 2 if member["iterated"] else len(weights) + 1), training.rows(design.span)
    features = design.features(training.history(rows))
    gram, solutions, leverage = product(features), [], None
    penalty = member["damping"] * len(rows) * _penalty(design, gram / len(rows))
    ridge = penalty[..., None] * np.eye(gram.shape[-1])
    for band, used in _bands(training.known(rows, leads)):
        kept = np.where(used, rows, len(training.series))
        crosses = (
            product(features[:, at], as_targets(training.futures(kept[at], leads[band]), features))
            for at in blocks(len(rows), 4096)
        )
        solution = np.linalg.solve(gram - product(features[:, ~used]) + ridge, np.asarray(sum(crosses)))
        solutions.append((solution * (used.sum() >= 8)).astype(features.dtype))
    if isinstance(design, KernelDesign):
        leverage = np.zeros(len(training.series), np.float32)
        root = np.linalg.inv(np.linalg.cholesky((gram + ridge)[0])).T
        leverage[rows] = np.square(features[0] @ root.astype("f4")).sum(axis=1).clip(max=0.95)
    coefficients = np.concatenate(solutions, axis=-1).reshape(*gram.shape[:2], len(leads), -1)
    return Regressor(design, member["iterated"], leads, coefficients, weights, leverage, 30.0)


def _blend(old: dict[str, Any]) -> Blend:
    blend = Blend(old["series"], old["width"], old["season"], old["season_step"], [], old["leads"])
    check(blend, Blend, {}, "a blend")
    members = zip(old["members"], old["weights"], strict=True)
    blend.regressors = each(lambda pair: _regressor(pair[0].fields, pair[1], blend, blend.training), members)
    return blend


def _cold_starts(model: BlendForecaster, leads: Array) -> tuple[Array, Array]:
    training, window = model.blend.training, model.window
    depths = np.unique(np.minimum(2 ** np.arange(11), window))
    rows = generator(0).permutation(training.rows(window))[:200]
    extra = np.zeros((len(depths), len(leads), len(model.centre)), np.float32)
    if rows.size:
        windows = windows_at(training.series, rows, window)
        season = np.zeros(len(rows)) if training.season is None else training.season[rows]
        informed = model.mean(model.history(windows, season), leads, np.full(len(rows), window))
        for table, depth in zip(extra, depths[:-1]):
            history = model.history(remembering_only(windows, depth, model.correlations), season)
            table[:] = ((model.mean(history, leads, np.full(len(rows), depth)) - informed) ** 2).mean(axis=0)
    return depths, extra


def refit_blend(old: dict[str, Any]) -> Stored:
    blend, noise, shares = _blend(old["blend"].fields), old["noise"], old["shares"]
    training, every = blend.training, np.arange(blend.reach + 1)

    def of_truth(mean_square: Array) -> Array:
        return np.maximum(mean_square - noise, 0.02 * mean_square)

    prior = of_truth(old["validated"][0]) + 1e-30
    sums, _ = lagged_products(training.series, blend.span)
    correlations = sums / np.maximum(sums[0].real, 1e-30)
    correlations[0] = 1 + 1e-4
    count = int(np.clip(2_000_000 // (len(every) * len(shares)), 400, 6000))
    rows = np.sort(generator(0).permutation(training.rows(blend.span))[:count])
    telling = blend.leads[blend.leads <= max(old["horizon"], 4)]
    gains = (prior / (prior + noise)).astype(np.float32), of_truth(np.ones(1)).astype(np.float32)
    errors = ExpectedErrors(*[np.zeros(0)] * 4)
    model = BlendForecaster(
        blend, old["centre"], old["scale"], shares, *gains, correlations, rows, telling, errors, old["report"]
    )
    model.longest_coast, model.class_size = 256, 200

    history = training.history(rows)
    descriptors = descriptors_of(blend.predict(history, telling, leave_out=True), shares, history.season)
    if (nudge := old.get("nudge")) is not None:
        situations = Situations.of(descriptors, nudge.fields["projection"])
        (leads, weights, gap) = (nudge.fields[n] for n in ("leads", "weights", "gap"))
        model.analogue_mean = AnalogueMean(situations, rows, leads, weights, gap, 5, 16)
    if (analogues := old.get("analogues")) is not None:
        model.analogues = Analogues(Situations.of(descriptors, analogues.fields.pop("projection")), **analogues.fields)

    fitted = model.past(every).mean_square
    optimism = interpolate_leads(blend.leads, old["validated"] / fitted[blend.leads], every)
    climatology = np.nanvar(blend.series, axis=0).reshape(-1, blend.width).mean(axis=1).repeat(blend.width)
    variances = of_truth(np.vstack([fitted * optimism, climatology])).astype(np.float32)
    variances[0] = model.gain * noise
    leads = np.arange(blend.reach + 2)
    model.errors = ExpectedErrors(leads, variances, *_cold_starts(model, leads))
    return as_stored(model, RECORDS)
