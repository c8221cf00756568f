"""Learning the shape and the noise together from data that are full of pulses.

Each round estimates the noise from what the last one left, finds and fits the pulses, and improves the shape from
their residuals. A trigger beside a large pulse is believed only as far as the shape has earned, so the small pulses
come in as the shape gets right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.fitter import THRESHOLD, Chunk, PulseFitter, whole_segments
from torchdenoise.pulses.model.joint_fit import Solution
from torchdenoise.pulses.model.recognition import MIN_PULSES, is_hopeless
from torchdenoise.pulses.model.reshaping import looked_at, reshaped, weights_of
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.search import MAX_LOOKS, Quality, Search, Tolerance
from torchdenoise.pulses.model.shape import KNOT_GROWTH, MIN_DECAYS, Basis, PulseShape
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.spectral.whitening import Whitener

MAX_ROUNDS = 14
FIRST_MISFIT = 0.03
# The misfit may fall by this factor in a round. Faster, and false triggers would hide what the shape still lacks.
ANNEALING = 5.0
ROUGH_ROUNDS, ROUGH_LOOKS = 3, 3
SETTLED_COUNT = 0.03
# Segments count as records if they are shorter than this many whitened pulses, and if there are so many of them.
RECORD_REACHES, MIN_RECORDS = 4, 32
# The trigger's σ is measured at so many places in so many records, which tells it to about 2%.
PLACES_IN_RECORD, MAX_RECORDS = 8, 256
# In σ: an output beyond this is a pulse that has not been found yet.
OUTLYING = 3.0


@dataclass(frozen=True)
class Learned:
    """A fitter with the pulses that it was learned from. ``typical`` are the sizes of those that it describes."""

    fitter: PulseFitter
    pulses: Pulses
    typical: np.ndarray
    growth: float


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
PRECISE, QUICK, ROUGH = Effort(16, 0.015), Effort(4, 0.15), Effort(1, 0.0)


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
    learned, delay, signs = None, 0, start.fitter.signs if isinstance(start, Learned) else (1, -1)
    for round_ in range(MAX_ROUNDS):
        # While pulses are left in the noise, a long filter would predict a pulser's from one another, and hide them.
        rough = whitener is None and round_ < ROUGH_ROUNDS and not isinstance(start, Learned)
        metric = noise_metric(sample, pulses, shape, ROUGH if rough else effort, whitener)
        if metric is None:
            return None
        fitter = PulseFitter(shape, metric, tolerance, threshold, signs)
        chunk = Chunk(sample.values, whole_segments(sample.segments), fitter.basis, looked_at(fitter.basis))
        starts, sizes = np.zeros(0, dtype=np.int64), np.zeros(0)
        if pulses is not None:
            starts, rows = chunk.placed(pulses.onsets + delay, pulses.segments[:, 0])
            sizes = pulses.amplitude[rows] / fitter.basis.resolution
        search = Search(chunk.fit, threshold, tolerance, signs)
        solution, residual = search.run(starts, sizes, ROUGH_LOOKS if rough else MAX_LOOKS)
        if round_ >= ROUGH_ROUNDS:
            solution, residual = search.without_satellites(solution, residual)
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
        if doubting and is_hopeless(learned.fitter, pulses, first=previous is None):
            return None
        if (not len(pulses) and doubting) or (_has_settled(previous, learned, fitter.tolerance, effort) and not rough):
            break
        delay = 0
        if usable.sum() >= MIN_PULSES:
            trust, weights = weights_of(solution, quality, tolerance, usable)
            step = reshaped(chunk.fit, solution, residual, trust, weights, growth, smooth)
            if step is not None:
                shape, delay, growth = step.shape, step.delay, step.growth
            # A given template is known to be a pulse, so it goes on to the full whitening filter all the same.
            elif smooth or not rough:
                break
    return learned


def whitening_order(shape: PulseShape, effort: Effort = PRECISE) -> int:
    width = shape.marks.decay + shape.marks.rise
    slow_tail = max(0, len(shape.mean) - MIN_DECAYS * width)
    return max(16, effort.decays * width + 2 * slow_tail * (effort is not ROUGH))


def noise_metric(
    sample: Sample, pulses: Pulses | None, shape: PulseShape, effort: Effort, known: Whitener | None
) -> Whitener | None:
    """From the sample without its pulses, scaled so that the filtered noise has unit spread: the trigger's σ."""
    noise = sample.values if pulses is None else pulses.removed_from(sample.values)[:]
    whitener = known or Whitener.of(noise, sample.segments, whitening_order(shape, effort))
    if whitener is None or (known and pulses is None):
        return whitener
    spread = _trigger_spread(Chunk(noise, whole_segments(sample.segments), Basis(shape.plain, whitener)))
    # Noise that was measured elsewhere is the least that there is.
    return whitener.scaled(1 / spread) if spread > (1 if known else 1e-3) else whitener


def _trigger_spread(chunk: Chunk) -> float:
    """Return the σ of the trigger's output in a chunk of noise. It is 1 if the whitener is right."""
    fit, core = chunk.fit, chunk.basis.core[0].stop
    lengths = np.diff(chunk.spans)[:, 0]
    if lengths.max() < RECORD_REACHES * chunk.basis.reach and len(lengths) >= MIN_RECORDS and np.ptp(lengths) == 0:
        # A record cuts every pulse short, and by another amount at each place in it.
        places = np.linspace(0, max(0, lengths[0] - core), PLACES_IN_RECORD).astype(np.int64)
        starts = (evenly(chunk.firsts, MAX_RECORDS)[:, None] + places).ravel()
        pulses = ((start, fit.columns(start)[0]) for start in starts[fit.good[starts]].tolist())
        outputs = [pulse @ fit.whitened[start : start + len(pulse)] / np.linalg.norm(pulse) for start, pulse in pulses]
        return float(np.sqrt(np.mean(np.square(outputs).clip(max=(OUTLYING * robust_spread(np.array(outputs))) ** 2))))
    trace = fit.filtered(fit.whitened)
    at = np.arange(0, len(trace), max(1, len(trace) // 2**15))
    return robust_spread(trace[at[fit.good[at] & fit.good[at + core - 1]]])


def main_sign(sizes: np.ndarray) -> int:
    """The sign that holds more of the signal. Many small blips do not decide it, and nor does one glitch."""
    most = np.sort(np.abs(sizes))[-MIN_PULSES:].min(initial=np.inf)
    return -1 if sizes.clip(-most, most).sum() < 0 else 1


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
