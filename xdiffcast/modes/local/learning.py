"""Learning the local model, and choosing its parts on held-out steps.

The equation comes first, since it is cheap. If a trial correction gains nothing on it, that is the model. Otherwise the
equation is corrected, and if that gains much, a correction alone is fitted too. The best forecasts win.

Noise and holes are removed by alternating an ensemble smoother with the regressions. This is
expectation-maximisation (Brajard et al. 2020).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arithmetic import evenly, ratio
from ...core.saved import derived
from ...core.series import run_lengths, take_rows
from ...core.types import Array
from ...stats.noise import less_noise
from .dynamics import MEMBERS, Dynamics, Smoothed, Stepper, smooth
from .equation import Terms
from .equation_fit import EquationFitter, find_terms, weak_fit
from .flow import Flow
from .flow_fit import (
    DEEPEST,
    MOST_BUMPS,
    TRIAL_PATCHES,
    Run,
    Samples,
    choose_flow,
    refit_flow,
    seen_rows,
    try_stencil,
    usual_stencil,
)
from .lattice import Lattice


class Round(NamedTuple):
    """One smoothing of some of the record, and one refit."""

    patches: int
    bumps: int = 14
    optimiser_steps: int = 4
    response: float = 0.4
    """Of the model error to the excess of the innovations. A small one piles up over more steps, so this falls."""
    chooses_patch: bool = False
    tries_substep: bool = False


# Early rounds have only to bring the model error down, so they are small.
_OF_EQUATION = (*[Round(16_000, response=0.8)] * 2, *[Round(32_000)] * 3)
_EARLY = (
    *[Round(24_000, optimiser_steps=3, response=0.8)] * 2,
    Round(48_000, optimiser_steps=3, response=0.8, chooses_patch=True),
    Round(32_000, response=0.8, tries_substep=True),
    Round(32_000),
    Round(32_000, tries_substep=True),
    Round(32_000),
)
_LATE = (Round(48_000, MOST_BUMPS),) * 4
_LAST = Round(160_000, MOST_BUMPS, 2)
# A record that needs no smoother has one long refit in place of the rounds.
_IF_CLEAN = Round(40_000, MOST_BUMPS, 25)
_SETTLED = 0.1
# With more holes than this share even clean data are smoothed. Early rounds are repeated by so much times that share.
_FEW_HOLES = 0.02
_REPEATS_IF_UNSEEN = 4
# Streams are long beside their spin-up, and a round has at least so many steps.
_STREAM_STEPS = 100
_FEWEST_STEPS = 120
_FEWEST_STREAMS = 4
# Models are compared on so many patches, and at these leads from at least so many inits.
_JUDGED_PATCHES = 32_000
_JUDGED_LEADS = (2, 8, 16, 32)
_FEWEST_JUDGED = 24
# A part that costs time must remove this share of the next step's error.
_LEAST_GAIN = 0.03
# A trial correction must remove this share of what the equation leaves. Less moves no forecast by a step.
_LEAST_CORRECTION = 0.15
# If a correction leaves less than this share, the equation was so poor that it may only be in the way.
_POOR_EQUATION = 0.6
# A variance that single precision can hardly better.
_EXACT = 1e-7
# A correction has hundreds of parameters, and its smoother needs several streams.
_FEWEST_STEPS_TO_CORRECT = 200
# The widest taper, in mean wavelengths, by the number of dims.
_WAVELENGTHS_IN_TAPER = {1: 1.3, 2: 0.5}
# Fields are clipped this far beyond the training extreme. An equation extrapolates, and a correction does not.
_HEADROOM = 1.3
_HEADROOM_OF_EQUATION = 2.0
# Of the noise's variance: even the best analysis keeps this much, so a step need be no more exact.
_UNFILTERED = 0.02


def _interpolated(fields: Array) -> Array:
    """Draw each hole straight from the point's last value to its next. Gaps stay."""
    if not np.isnan(fields[seen_rows(fields)]).any():
        return fields
    rows = np.arange(len(fields))
    filled = fields.copy()
    for series in filled.T:
        is_known = np.isfinite(series)
        series[~is_known] = np.interp(rows[~is_known], rows[is_known], series[is_known])
    filled[~seen_rows(fields)] = np.nan
    return filled


def promise(lattice: Lattice, observed: Array) -> float:
    """Measure the share of a linear model's error that products or a small patch remove, in fields (step, size)."""
    found = find_terms(lattice, _interpolated(observed), np.zeros((lattice.channels, *lattice.shape)))
    if found is not None or lattice.points == 1 or seen_rows(observed).sum() < _FEWEST_STEPS_TO_CORRECT:
        return 0.0 if found is None else 1 - found[1]
    early, late = Samples.of([observed]).split()
    if len(late.futures) * lattice.points < 500:
        return 0.0
    nonlinear, _ = try_stencil(usual_stencil(lattice), early, late, 0)
    affine, _ = try_stencil(usual_stencil(lattice), early, late, 0, bumps=0)
    return float(1 - ratio(nonlinear, affine))


class Candidate(NamedTuple):
    """A model, and the means to refine its equation if it has one."""

    dynamics: Dynamics
    fitter: EquationFitter | None


@dataclass
class Learner:
    """A record, and the steps of learning from it."""

    lattice: Lattice
    observed: Array
    """(step, size), standardised."""
    noise: Array
    """The observations' error variance (size)."""
    noise_spectrum: Array
    seed: int
    run: Run

    @derived
    def _missing_share(self) -> float:
        """The share of the points that are missing, at the steps that are not gaps."""
        return float(np.isnan(self.observed[seen_rows(self.observed)]).mean())

    @property
    def _needs_smoother(self) -> bool:
        return bool(self.noise.any() or self._missing_share > _FEW_HOLES)

    @derived
    def _samples(self) -> Samples:
        return Samples.of([self.observed])

    @derived
    def _filled(self) -> Array:
        return _interpolated(self.observed)

    @derived
    def _judged(self) -> Samples:
        return self._samples.split()[1].thinned(self.lattice, 8 * TRIAL_PATCHES)

    def _with_model_error(self, stepper: Stepper) -> Dynamics:
        """Complete a stepper with the noise that it misses at one step, less the observations' own."""
        lattice = self.lattice
        histories = self._judged.histories
        forecast = stepper(histories)
        missed = np.maximum(lattice.spectrum(forecast - self._judged.futures), 1e-14)
        model_error = missed
        if self._needs_smoother:
            draws = lattice.noise(self.noise_spectrum, len(histories), np.random.default_rng(self.seed))
            carried = lattice.spectrum(stepper(histories + np.tile(draws, DEEPEST)) - forecast)
            # A correction that was fitted to noisy fields damps them, and errs by more once they are smoothed.
            model_error = missed - self.noise_spectrum - (carried if stepper.flow is None else 0)
            model_error = np.maximum(lattice.smooth(model_error) / (1 + (stepper.flow is not None)), 0.02 * missed)
        whole = self._filled[seen_rows(self._filled)]
        climate = whole[np.random.default_rng(self.seed).choice(len(whole), MEMBERS, replace=len(whole) < MEMBERS)]
        power = (np.abs(lattice.to_waves(climate - climate.mean(axis=0))) ** 2).sum(axis=(0, 1))
        wavelength = 2 * np.pi * ratio(power.sum(), power @ np.linalg.norm(lattice.angles, axis=0))
        headroom = _HEADROOM_OF_EQUATION if stepper.flow is None else _HEADROOM
        bound = headroom * float(np.abs(whole).max())
        localisation = _WAVELENGTHS_IN_TAPER[len(lattice.shape)] * float(wavelength)
        return Dynamics(stepper, model_error, self.noise, bound, localisation, climate, self.seed)

    def _smooth(self, dynamics: Dynamics, patches: int, seed: int, first_row: int = 0) -> tuple[Smoothed, Array]:
        """Smooth some streams of the record. Also give their rows (stream, step)."""
        usable = np.flatnonzero(seen_rows(self.observed))
        usable = usable[usable >= first_row]
        steps = min(max(patches // self.lattice.points, _FEWEST_STEPS), len(usable))
        length = min(_STREAM_STEPS, steps // _FEWEST_STREAMS)
        starts = np.sort(np.random.default_rng(seed).permutation(usable[::length])[: -(-steps // length)])
        parts = self.run([(smooth, dynamics, self.observed, part, length) for part in np.array_split(starts, 2)])
        joined = Smoothed(*(np.concatenate(fields) for fields in zip(*(vars(part).values() for part in parts))))
        rows = starts[:, None] + np.arange(length)
        joined.fields[~np.isin(rows, usable)] = np.nan
        return joined, rows

    @property
    def _first_judged(self) -> int:
        """The row at which the last quarter of the record begins, or its last stream."""
        seen = np.flatnonzero(seen_rows(self.observed))
        return int(seen[max(min(len(seen) * 3 // 4, len(seen) - _STREAM_STEPS), 0)])

    def error(self, dynamics: Dynamics) -> float:
        """Measure the mean squared error at one step, late in the record, without the noise's."""
        if self._needs_smoother:
            missed = self._smooth(dynamics, _JUDGED_PATCHES, self.seed, self._first_judged)[0].innovations
        else:
            missed = dynamics.stepper(self._judged.histories) - self._judged.futures
        return float(less_noise(np.nanmean(missed**2, dtype=float), self.noise.mean()))

    def error_ahead(self, dynamics: Dynamics) -> float:
        """Measure that error's geometric mean over several leads. A patch may win a step and then stray."""
        if self._needs_smoother:
            smoothed, rows = self._smooth(dynamics, _JUDGED_PATCHES, self.seed, self._first_judged)
            rows = rows.ravel()
            histories = smoothed.histories.reshape(rows.size, -1)
        else:
            rows = np.flatnonzero(run_lengths(seen_rows(self.observed)) >= DEEPEST)
            rows = rows[rows >= self._first_judged]
            histories = self._filled[rows[:, None] - np.arange(DEEPEST)].reshape(len(rows), -1)
        used = evenly(len(rows), max(TRIAL_PATCHES // self.lattice.points, _FEWEST_JUDGED))
        rows = rows[used]
        histories = histories[used]
        errors = []
        for lead in range(1, _JUDGED_LEADS[-1] + 1):
            histories = dynamics.step_with(histories, np.zeros(1, np.float32))
            missed = histories[:, : self.lattice.size] - take_rows(self.observed, rows + lead)
            if lead in _JUDGED_LEADS and np.isfinite(missed).any():
                errors.append(less_noise(np.nanmean(missed**2, dtype=float), self.noise.mean()))
        return float(np.exp(np.log(errors).mean()))

    def _moved(self, stepper: Stepper, samples: Samples, patches: int) -> Samples:
        """Take about so many patches, as the correction sees them."""
        samples = samples.thinned(self.lattice, patches)
        return Samples(stepper.moved(samples.histories), samples.futures)

    def _choose_flow(self, stepper: Stepper, samples: Samples, judge: Samples, deepest: int) -> tuple[float, Flow]:
        samples = self._moved(stepper, samples, TRIAL_PATCHES)
        judge = self._moved(stepper, judge, 4 * TRIAL_PATCHES)
        return choose_flow(self.lattice, samples, judge, deepest, stepper.equation is None, self.seed, self.run)

    def _split(self, smoothed: Smoothed, rows: Array) -> tuple[Samples, Samples]:
        """Split smoothed streams into samples to fit and to judge.

        Smoothed fields favour the model that made them, so the last streams are judged on the next observation.
        """
        cut = len(rows) * 2 // 3
        is_pair = seen_rows(smoothed.fields.reshape(rows.size, -1)).reshape(rows.shape)
        is_pair = is_pair[cut:, :-1] & is_pair[cut:, 1:]
        judge = Samples(smoothed.histories[cut:, :-1][is_pair], self.observed[rows[cut:, 1:][is_pair]])
        return Samples.of(list(smoothed.fields[:cut])), judge

    def _refit_flow(self, stepper: Stepper, samples: Samples, plan: Round, seed: int) -> Stepper:
        """Refit the correction, and give it another substep if the round tries one and that pays."""
        assert stepper.flow is not None
        flow = stepper.flow
        samples = self._moved(stepper, samples, plan.patches)
        flows = [flow]
        if plan.tries_substep and flow.stencil.substeps:
            flows.append(Flow(replace(flow.stencil, substeps=flow.stencil.substeps + 1), flow.regression))
        flows = self.run(
            [(refit_flow, one, samples, plan.patches, plan.bumps, plan.optimiser_steps, seed) for one in flows]
        )
        errors = [one.error(samples.histories, samples.futures) for one in flows]
        return replace(stepper, flow=flows[-1] if errors[-1] < (1 - _LEAST_GAIN) * errors[0] else flows[0])

    def _one_round(self, candidate: Candidate, plan: Round, seed: int) -> Candidate:
        """Smooth some of the record, refit on the result, and correct the model error by the innovations."""
        dynamics, fitter = candidate
        stepper = dynamics.stepper
        smoothed, rows = self._smooth(dynamics, plan.patches, seed)
        samples = Samples.of(list(smoothed.fields))
        if stepper.flow is None:
            assert fitter is not None and stepper.equation is not None
            starts = samples.histories[:, : self.lattice.size]
            unavoidable = float(dynamics.model_error.mean() + _UNFILTERED * dynamics.noise.mean())
            equation = fitter.with_fewest_substeps(stepper.equation, starts, unavoidable)
            stepper = replace(stepper, equation=fitter.gauss_newton(equation, starts, samples.futures))
        else:
            if plan.chooses_patch:
                stepper = replace(stepper, flow=self._choose_flow(stepper, *self._split(smoothed, rows), 2)[1])
            stepper = self._refit_flow(stepper, samples, plan, seed)
        excess = self.lattice.spectrum(smoothed.innovations[np.isfinite(smoothed.innovations).any(axis=2)])
        excess -= smoothed.spread.mean(axis=0) + self.noise_spectrum
        model_error = dynamics.model_error + plan.response * self.lattice.smooth(excess)
        model_error = np.maximum(model_error, 0.35 * dynamics.model_error)
        return Candidate(replace(dynamics, stepper=stepper, model_error=model_error), fitter)

    def _after(self, candidate: Candidate, rounds: tuple[Round, ...]) -> Candidate:
        """Run some rounds, and stop early once an equation has settled."""
        for count, plan in enumerate(rounds):
            before = candidate.dynamics.model_error.mean()
            candidate = self._one_round(candidate, plan, self.seed + count)
            # An equation has so few parameters that it settles when its model error does.
            change = abs(candidate.dynamics.model_error.mean() / before - 1)
            if candidate.dynamics.stepper.flow is None and change < _SETTLED:
                break
        return candidate

    def _repeated(self, rounds: tuple[Round, ...]) -> tuple[Round, ...]:
        """Repeat rounds the more, the less is seen, since each then moves the smoothed fields less."""
        return tuple(plan for plan in rounds for _ in range(1 + round(_REPEATS_IF_UNSEEN * self._missing_share)))

    def _equation_of(self, terms: Terms, fields: Array, noise_spectrum: Array) -> Candidate:
        equation, fitter = weak_fit(terms, fields, noise_spectrum)
        if not self._needs_smoother:
            equation = fitter.refined(equation, self._samples.histories[:, : self.lattice.size], self._samples.futures)
        return Candidate(self._with_model_error(Stepper(self.lattice, equation, None)), fitter)

    def _equation(self, fields: Array, noise_spectrum: Array) -> Candidate | None:
        """Fit the best equation. Noise and long steps make products seem to help, so fewer are tried too."""
        found = find_terms(self.lattice, fields, noise_spectrum)
        if found is None:
            return None
        terms = found[0]
        best = None
        least = np.inf
        for count in range(len(terms.products), 0, -1):
            candidate = self._equation_of(replace(terms, products=terms.products[:count]), fields, noise_spectrum)
            error = self.error(candidate.dynamics) if len(terms.products) > 1 else 0.0
            if error > 2 * least:
                break
            if error < (1 + _LEAST_GAIN) * least:
                best = candidate
                least = min(error, least)
        if best is None or not self._needs_smoother:
            return best
        return self._after(best, self._repeated(_OF_EQUATION))

    def equation_alone(self) -> Candidate | None:
        return self._equation(self._filled, self.noise_spectrum)

    def _corrected(self, plain: Candidate) -> Candidate | None:
        """Add a correction to the equation, if a trial shows that one helps."""
        stepper = plain.dynamics.stepper
        samples, judge = self._samples.split()
        if self._needs_smoother:
            samples, judge = self._split(*self._smooth(plain.dynamics, 48_000, self.seed))
        judge = judge.thinned(self.lattice, 4 * TRIAL_PATCHES)
        before = float(np.nanmean((stepper(judge.histories) - judge.futures) ** 2, dtype=float))
        if before < _EXACT:
            return None
        after, flow = self._choose_flow(stepper, samples, judge, DEEPEST)
        if before - after < _LEAST_CORRECTION * less_noise(before, self.noise.mean()):
            return None
        stepper = replace(stepper, flow=flow)
        if self._needs_smoother:
            return self._after(Candidate(replace(plain.dynamics, stepper=stepper), plain.fitter), _LATE)
        stepper = self._refit_flow(stepper, self._samples, _IF_CLEAN, self.seed)
        return Candidate(self._with_model_error(stepper), plain.fitter)

    def _correction_alone(self) -> Candidate:
        """Fit a correction without any equation."""
        # On noisy data a deeper patch would win merely by averaging, which is the filter's job.
        deepest = 1 if self._needs_smoother else DEEPEST
        _, flow = choose_flow(self.lattice, *self._samples.split(), deepest, True, self.seed, self.run)
        stepper = Stepper(self.lattice, None, flow)
        if self._needs_smoother:
            return self._after(
                Candidate(self._with_model_error(stepper), None), (*self._repeated(_EARLY), *_LATE, _LAST)
            )
        stepper = self._refit_flow(stepper, self._samples, _IF_CLEAN, self.seed)
        return Candidate(self._with_model_error(stepper), None)

    def _with_many_holes(self) -> list[Candidate | None]:
        """Fit the correction first, and let it fill the holes. Interpolating would hide the products."""
        alone = self._correction_alone()
        streams = self._smooth(alone.dynamics, _LAST.patches, self.seed)[0].fields
        fields = np.pad(streams, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, self.lattice.size)
        return [alone, self._equation(fields, self.noise_spectrum * self._missing_share / 4)]

    def _candidates(self) -> list[Candidate | None]:
        if self._missing_share > _FEW_HOLES:
            return self._with_many_holes()
        plain = self.equation_alone()
        if plain is None:
            return [self._correction_alone()]
        is_long = seen_rows(self.observed).sum() >= _FEWEST_STEPS_TO_CORRECT
        corrected = self._corrected(plain) if is_long else None
        if corrected is None:
            return [plain]
        is_poor = self.error(corrected.dynamics) < _POOR_EQUATION * self.error(plain.dynamics)
        return [plain, corrected, self._correction_alone() if is_poor else None]

    def best(self) -> Candidate:
        """Fit the candidates, and give the one that forecasts best over several leads."""
        first, *others = filter(None, self._candidates())
        return min(first, *others, key=lambda candidate: self.error_ahead(candidate.dynamics)) if others else first

    def continued(self, candidate: Candidate) -> Dynamics:
        """Go on to this record from a part of it. The model error stays, since the calibration goes with it."""
        dynamics, fitter = candidate
        stepper = dynamics.stepper
        if self._needs_smoother:
            stepper = self._one_round(candidate, _LAST, self.seed).dynamics.stepper
        elif stepper.flow is not None:
            stepper = self._refit_flow(stepper, self._samples, Round(50_000, MOST_BUMPS, 5), self.seed)
        elif fitter is not None and stepper.equation is not None:
            starts = self._samples.histories[:, : self.lattice.size]
            stepper = replace(stepper, equation=fitter.refined(stepper.equation, starts, self._samples.futures))
        return replace(dynamics, stepper=stepper)
