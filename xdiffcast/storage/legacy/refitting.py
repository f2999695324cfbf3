"""Fitting a blend of format 1, which held the chosen regressions and the series but no coefficients."""

from typing import Any

import numpy as np

from ...core.series import interpolate_leads
from ...core.types import Array
from ...modes.blend.analogues import AnalogueMean, Analogues, Situations, descriptors_of
from ...modes.blend.assembly import expected_errors
from ...modes.blend.designs import Design
from ...modes.blend.forecaster import BlendForecaster, ExpectedErrors
from ...modes.blend.regression import Blend, Candidate, Regressor, fit_regressors
from ...modes.blend.windows import autocorrelations
from ...stats.noise import less_noise
from ...stats.splits import Folds
from ..checking import check
from ..packing import build
from .version1 import generator


def _regressors(member: dict[str, Any], weights: Array, blend: Blend) -> list[Regressor]:
    design = build(member["design"])
    check(design, Design, {}, "a regression's design")
    if design.span > len(blend.series) or design.feature_count(blend.width) > max(1200, 2 * len(blend.series)):
        raise ValueError("a regression is too large for its record")
    leads = np.arange(1, blend.max_lead + 1)
    weights = interpolate_leads(blend.leads, weights, leads)
    last_lead = min(member["reach"], np.flatnonzero(weights.any(axis=1))[-1] + 1)
    candidate = Candidate(design, member["damping"], member["iterated"], member["reach"])
    return fit_regressors([(candidate, weights[:last_lead])], blend.training, leads)


def _blend(old: dict[str, Any]) -> Blend:
    blend = Blend(old["series"], old["width"], old["season"], old["season_step"], [], old["leads"])
    check(blend, Blend, {}, "a blend")
    for member, weights in zip(old["members"], old["weights"], strict=True):
        blend.regressors += _regressors(member.fields, weights, blend)
    return blend


def refit_blend(old: dict[str, Any]) -> BlendForecaster:
    """Fit the coefficients and the tables of errors again, from the fields of the stored record."""
    blend = _blend(old["blend"].fields)
    training = blend.training
    noise = old["noise"]
    one_step = less_noise(old["validated"][0], noise) + 1e-30
    unknown = less_noise(np.ones(len(noise)), noise)
    # The stored analogues refer to these rows, so they are drawn as format 1 drew them.
    count = int(np.clip(2_000_000 // ((blend.max_lead + 1) * len(noise)), 400, 6000))
    rows = np.sort(generator(0).permutation(training.rows(blend.span))[:count])
    model = BlendForecaster(
        blend,
        old["centre"],
        old["scale"],
        old["shares"],
        gain=(one_step / (one_step + noise)).astype(np.float32),
        lone_gain=(unknown / (unknown + noise)).astype(np.float32),
        correlations=autocorrelations(training.series, blend.span + 1),
        past_rows=rows,
        descriptor_leads=blend.leads[blend.leads <= max(old["horizon"], 4)],
        errors=ExpectedErrors(*[np.zeros(0)] * 4),
        report=old["report"],
    )
    history = training.history(rows)
    forecasts = blend.predict(history, model.descriptor_leads, leave_out=True)
    descriptors = descriptors_of(forecasts, model.shares, history.season)
    nudge = old.get("nudge")
    if nudge is not None:
        situations = Situations.of(descriptors, nudge.fields["projection"])
        model.analogue_mean = AnalogueMean(
            situations, rows, *(nudge.fields[key] for key in ("leads", "weights", "gap"))
        )
    analogues = old.get("analogues")
    if analogues is not None:
        situations = Situations.of(descriptors, analogues.fields.pop("projection"))
        model.analogues = Analogues(situations, **analogues.fields)
    every_lead = np.arange(1, blend.max_lead + 1)
    model.errors = expected_errors(model, every_lead, old["validated"], noise, Folds.cut(training.complete))
    # The stored correlations on the grid take the two parts of a complex mode to have one variance.
    climatology = model.errors.variances[-1].reshape(-1, blend.width)
    climatology[:] = climatology.mean(axis=1, keepdims=True)
    return model
