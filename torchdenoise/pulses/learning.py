"""Learning the shape and the noise together from data that are full of pulses.

Each round estimates the noise from what the last one left, finds and fits the pulses, and improves the shape from
their residuals. A trigger beside a large pulse is believed only as far as the shape has earned, so the small pulses
come in as the shape gets right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.events import robust_spread
from torchdenoise.pulses.fitted import Pulses
from torchdenoise.pulses.fitter import THRESHOLD, Chunk, PulseFitter, whole_segments
from torchdenoise.pulses.joint_fit import Solution
from torchdenoise.pulses.reshaping import looked_at, reshaped, weights_of
from torchdenoise.pulses.sample import Sample
from torchdenoise.pulses.search import MAX_LOOKS, Quality, Search, Tolerance
from torchdenoise.pulses.shape import KNOT_GROWTH, Basis, PulseShape
from torchdenoise.pulses.whitening import Whitener

MAX_ROUNDS = 14
MIN_PULSES = 3
FIRST_MISFIT = 0.03
# The misfit may fall by this factor in a round. Faster, and false triggers would hide what the shape still lacks.
ANNEALING = 5.0
# Transients that scatter this much about their common shape are not the pulses of a detector. Past the second
# value, more learning will not change that.
MAX_SCATTER, HOPELESS = 0.25, 0.35
ROUGH_ROUNDS, ROUGH_LOOKS = 2, 3
SETTLED_COUNT = 0.03
# In thresholds. Noise with long tails gives triggers too, but they crowd just above the threshold.
CLEAR_MEDIAN, CLEAR_LARGEST = 1.5, 5.0


@dataclass(frozen=True)
class Learned:
    """A fitter with the pulses that it was learned from. ``typical`` are the sizes of those that it describes."""

    fitter: PulseFitter
    pulses: Pulses
    typical: np.ndarray
    growth: float

    @property
    def scatter(self) -> float:
        """The share of a pulse that neither its size nor its time predicts."""
        return float(np.linalg.norm([self.fitter.tolerance.misfit, *self.fitter.basis.spreads[2:]]))

    @property
    def is_pulse_like(self) -> bool:
        """A calorimeter's pulse goes one way and comes back. Bursts swing both ways, and spikes have no decay."""
        if len(self.typical) < MIN_PULSES or self.scatter > MAX_SCATTER:
            return False
        swing, sizes = self.fitter.shape.mean * self.fitter.shape.sign, np.sort(self.typical) / self.fitter.threshold
        one_sided = swing.min() > -0.5 and (swing > 0.3).sum() >= 3
        return bool(one_sided and (np.median(sizes) > CLEAR_MEDIAN or sizes[-MIN_PULSES] > CLEAR_LARGEST))


@dataclass(frozen=True)
class Effort:
    """How far learning goes.

    Attributes:
        decays: The span of the whitening filter, in decay times.
        settled: The change of the resolution in a round at which it stops.
    """

    decays: int
    settled: float


# A resolution needs the noise far below the pulse's band. Subtracting pulses for the noise fit does not.
PRECISE, QUICK = Effort(16, 0.015), Effort(4, 0.15)


def learn(
    sample: Sample,
    start: PulseShape | Learned,
    threshold: float = THRESHOLD,
    whitener: Whitener | None = None,
    smooth: bool = True,
    effort: Effort = PRECISE,
    doubting: bool = False,
) -> Learned | None:
    """None if the data are too short to tell their noise.

    Args:
        start: A rough shape, or what was learned from another version of this sample.
        whitener: The noise's, if that is known from elsewhere.
        smooth: Whether the shape is all splines. If not, they only correct it.
        doubting: Whether to give up, with None, as soon as the triggers turn out to share no shape.
    """
    if isinstance(start, Learned):
        shape, pulses, tolerance, growth = start.fitter.shape, start.pulses, start.fitter.tolerance, start.growth
    else:
        shape, pulses, tolerance, growth = start, None, Tolerance(FIRST_MISFIT), KNOT_GROWTH
    learned, delay = None, 0
    for round_ in range(MAX_ROUNDS):
        # While pulses outweigh the noise in what is left, a long filter would only cost time.
        rough = whitener is None and round_ < ROUGH_ROUNDS and not isinstance(start, Learned)
        metric = noise_metric(sample, pulses, shape, QUICK if rough else effort, whitener)
        if metric is None:
            return None
        fitter = PulseFitter(shape, metric, tolerance, threshold)
        chunk = Chunk(sample.values, whole_segments(sample.segments), fitter.basis, looked_at(shape))
        starts, sizes = np.zeros(0, dtype=np.int64), np.zeros(0)
        if pulses is not None:
            starts, rows = chunk.placed(pulses.onsets + delay, pulses.segments[:, 0])
            sizes = pulses.amplitude[rows] / fitter.basis.resolution
        solution, residual = Search(chunk.fit, threshold, tolerance, chunk.firsts).run(
            starts, sizes, ROUGH_LOOKS if rough else MAX_LOOKS
        )
        whole = _whole(chunk, solution)
        if round_ == 0 and main_sign(solution.size[whole]) < 0:
            shape, pulses = shape.mapped(np.negative), None
            continue
        quality, usable = Quality.of(chunk.fit, solution, residual), whole & (solution.size > 0)
        measured = _tolerance(solution, quality, usable, tolerance)
        tolerance = replace(measured, misfit=max(measured.misfit, tolerance.misfit / ANNEALING))
        poor = quality.is_poor(solution.size, tolerance)
        pulses, previous = Pulses.join([chunk.table(solution, poor)]), learned
        learned = Learned(replace(fitter, tolerance=tolerance), pulses, solution.size[usable & ~poor], growth)
        if DEBUG:
            print(
                f"K {len(pulses)} poor {poor.sum()} res {pulses.resolution:.4g} misfit {measured.misfit:.2g} {tolerance.misfit:.2g} {tolerance.noise:.2f} L {len(shape.mean)} {shape.marks} p {metric.order} J {len(fitter.basis.spreads)} g {growth} sc {np.linalg.norm(fitter.basis.spreads[2:]):.2f} opp {-solution.size[solution.size < 0].sum() / abs(solution.size).sum():.2f} med {np.median(abs(solution.size)):.0f}"
            )
        if doubting and (learned.scatter > HOPELESS if round_ else _is_symmetric(solution.size, measured)):
            return None
        if _has_settled(previous, learned, fitter.tolerance, effort) and (not rough or effort is QUICK):
            break
        delay = 0
        if usable.sum() >= MIN_PULSES:
            trust, weights = weights_of(solution, quality, tolerance, usable)
            step = reshaped(fitter.basis, solution, residual, trust, weights, growth, smooth)
            if step is None:
                break
            shape, delay, growth = step.shape, step.delay, step.growth
    return learned


DEBUG = False


def whitening_order(shape: PulseShape, effort: Effort = PRECISE) -> int:
    return max(32, effort.decays * max(shape.marks.decay + shape.marks.rise, len(shape.mean) // PRECISE.decays))


def noise_metric(
    sample: Sample, pulses: Pulses | None, shape: PulseShape, effort: Effort, known: Whitener | None
) -> Whitener | None:
    """From the sample without its pulses, scaled so that the filtered noise has unit spread: the trigger's σ."""
    noise = sample.values if pulses is None else pulses.removed_from(sample.values)[:]
    whitener = known or Whitener.of(noise, sample.segments, whitening_order(shape, effort))
    if whitener is None or (known and pulses is None):
        return whitener
    basis = Basis(shape.plain, whitener)
    fit = Chunk(noise, whole_segments(sample.segments), basis).fit
    trace = fit.filtered(fit.whitened)
    at = np.arange(0, len(trace), max(1, len(trace) // 2**15))
    spread = robust_spread(trace[at[fit.good[at] & fit.good[at + basis.core[0].stop - 1]]])
    # Noise that was measured elsewhere is the least that there is.
    return whitener.scaled(1 / spread) if spread > (1 if known else 1e-3) else whitener


def main_sign(sizes: np.ndarray) -> int:
    """The sign that holds more of the signal. Many small blips do not decide it, and nor does one glitch."""
    most = np.sort(np.abs(sizes))[-MIN_PULSES:].min(initial=np.inf)
    return -1 if sizes.clip(-most, most).sum() < 0 else 1


def _is_symmetric(sizes: np.ndarray, tolerance: Tolerance) -> bool:
    """Whether the triggers go both ways and fit badly, as in a burst of noise."""
    return bool(abs(sizes.sum()) < 0.5 * np.abs(sizes).sum() and tolerance.misfit > HOPELESS)


def _whole(chunk: Chunk, solution: Solution) -> np.ndarray:
    """Pulses whose rise and peak are in the data."""
    marks = chunk.basis.marks
    return np.array([chunk.fit.good[at + marks.onset - 1 : at + marks.peak + 2].all() for at in solution.starts], bool)


def _tolerance(solution: Solution, quality: Quality, usable: np.ndarray, before: Tolerance) -> Tolerance:
    """The noise from the smaller half of the pulses, and the misfit from the largest quarter."""
    if usable.sum() < MIN_PULSES:
        return Tolerance(min(before.misfit, FIRST_MISFIT / 10))
    order = np.flatnonzero(usable)[np.argsort(np.abs(solution.size[usable]))]
    small, large = order[: len(order) // 2 + 1], order[-max(MIN_PULSES, len(order) // 4) :]
    noise = float(np.clip(np.median(quality.chi2[small]) / quality.freedom, 1, 2))
    excess = (quality.chi2[large] - noise * quality.freedom) / solution.size[large] ** 2
    return Tolerance(float(np.sqrt(max(0, np.median(excess)))), noise)


def _has_settled(previous: Learned | None, now: Learned, searched_with: Tolerance, effort: Effort) -> bool:
    if previous is None:
        return False
    largest, misfit = np.abs(now.pulses.size).max(initial=0), now.fitter.tolerance.misfit
    return bool(
        abs(now.pulses.resolution / previous.pulses.resolution - 1) < effort.settled
        and abs(len(now.pulses) - len(previous.pulses)) <= SETTLED_COUNT * len(now.pulses)
        and len(now.fitter.shape.mean) < 1.3 * len(previous.fitter.shape.mean)
        and (searched_with.misfit < 1.3 * misfit or searched_with.misfit * largest < 2)
    )
