"""Learning the shape and the noise together from data that are full of pulses.

Each round estimates the noise from what the last one left, finds and fits the pulses, and improves the shape from
their residuals. A trigger beside a large pulse is believed only as far as the shape has earned, so the small pulses
come in as the shape gets right.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.model.fit_quality import Quality, Tolerance
from torchdenoise.pulses.model.fitted import STEP, Pulses, Seeds
from torchdenoise.pulses.model.fitter import THRESHOLD, Chunk, Family, PulseFitter, whole_segments
from torchdenoise.pulses.model.joint_fit import Guess, Solution
from torchdenoise.pulses.model.recognition import MIN_PULSES, is_hopeless
from torchdenoise.pulses.model.reshaping import looked_at, reshaped, weights_of
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.search import MAX_LOOKS, Search
from torchdenoise.pulses.model.shape import KNOT_GROWTH, MIN_DECAYS, Basis, PulseShape
from torchdenoise.pulses.model.transient_model import TransientModel
from torchdenoise.sources import Span, evenly
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.spectral.whitening import Whitener

MAX_ROUNDS = 14
FIRST_MISFIT = 0.03
# The misfit may fall by this factor in a round. Faster, and false triggers would hide what the shape still lacks.
ANNEALING = 5.0
ROUGH_ROUNDS, ROUGH_LOOKS = 3, 3
# Families are first looked for in this round. Their pulses then keep their labels for so many rounds.
SPLITTING_ROUND, LABELLED_ROUNDS = 1, 3
SETTLED_COUNT = 0.03
# All families share the detector's slow tail. A further one's may be this much longer than the particles'.
TAIL_MARGIN = 1.25
# Learning goes on while a shape's length or its misfit changes by this factor, and that misfit is so many σ.
STILL_CHANGING, HARMLESS_MISFIT = 1.3, 2.0
# Segments count as records if they are shorter than this many whitened pulses, and if there are so many of them.
RECORD_REACHES, MIN_RECORDS = 4, 32
# The trigger's σ is measured at so many places in so many records, which tells it to about 2%.
PLACES_IN_RECORD, MAX_RECORDS = 8, 256
# Loud stretches are left out of it, as long as this share of the data is left.
USUAL_SHARE = 0.25
# In σ: an output beyond this is a pulse that has not been found yet.
OUTLYING = 3.0


@dataclass(frozen=True)
class Learned:
    """A fitter with the pulses that it was learned from.

    Attributes:
        typical: The sizes of the pulses that it describes.
        growth: How fast the knots of the shape's splines spread out.
        is_smooth: Whether the particles' shape is all splines.
        was_given_up: Whether learning stopped early, because the triggers share no shape.
    """

    fitter: PulseFitter
    pulses: Pulses
    typical: np.ndarray
    growth: float
    is_smooth: bool = True
    was_given_up: bool = False


# Returns rough shapes and labelled pulses if what has been learned holds more families than it knows of.
Splitter = Callable[[Learned], tuple[list[Family], Seeds] | None]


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
    split: Splitter | None = None,
) -> Learned | None:
    """None if the data are too short to tell their noise.

    Args:
        start: A rough shape, or what was learned from another version of this sample.
        whitener: The noise's, if that is known from elsewhere.
        smooth: Whether the particles' shape is all splines. If not, they only correct it.
        doubting: Whether to stop as soon as the triggers turn out to share no shape.
        split: Looks for further families among the pulses, once early on and again when learning has settled.
    """
    pulses, seeds, is_new = None, None, isinstance(start, PulseShape)
    signs: tuple[int, ...] = (1, -1)
    if isinstance(start, PulseShape):
        families, growth = [Family(start, Tolerance(FIRST_MISFIT))], KNOT_GROWTH
    else:
        families, growth, pulses, signs = start.fitter.families, start.growth, start.pulses, start.fitter.signs
        seeds, smooth = pulses.seeds(), smooth and start.is_smooth
    learned, last_round, labelled_until = None, MAX_ROUNDS - 1, -1
    for round_ in range(SPLITTING_ROUND + 2 * MAX_ROUNDS + 1):
        # While pulses are left in the noise, a long filter would predict a pulser's from one another, and hide them.
        rough = whitener is None and round_ < ROUGH_ROUNDS and is_new
        metric = noise_metric(sample, pulses, families[0].shape, ROUGH if rough else effort, whitener)
        if metric is None:
            return None
        fitter = PulseFitter(families[0].shape, metric, threshold=threshold, signs=signs).with_families(families)
        chunk = Chunk(sample.values, whole_segments(sample.segments), fitter.model, looked_at(fitter.basis))
        search = Search(chunk.fit, threshold, fitter.tolerances, signs, keeps_families=round_ <= labelled_until)
        guess = Guess.empty() if seeds is None else chunk.placed(seeds)[0]
        solution, residual = search.run(guess, ROUGH_LOOKS if rough else MAX_LOOKS)
        if round_ >= ROUGH_ROUNDS:
            solution, residual = search.finished(solution, residual)
        whole = _whole(chunk, solution)
        if round_ == 0 and len(families) == 1 and main_sign(solution.size[whole]) < 0:
            families, pulses, seeds = [replace(families[0], shape=families[0].shape.mapped(np.negative))], None, None
            continue
        quality, usable = (
            Quality.of(chunk.fit, solution, residual),
            whole & ((solution.size > 0) | (solution.family > 0)),
        )
        families = _with_measured_tolerances(families, solution, quality, usable)
        measured = fitter.with_families(families)
        poor = quality.is_poor(solution, measured.tolerances)
        pulses, previous = Pulses.join([chunk.table(solution, poor)]).with_steps_apart(), learned
        learned = Learned(measured, pulses, solution.size[usable & ~poor], growth, smooth)
        if doubting and (not len(pulses) or is_hopeless(measured, pulses, first=True)):
            return replace(learned, was_given_up=True)
        has_ended = round_ == last_round or (
            _has_settled(previous, learned, fitter.tolerance, effort) and not rough and round_ > labelled_until
        )
        # Several families would bend one shape further with each round, so they are looked for as soon as it fits.
        if split and (has_ended or round_ == SPLITTING_ROUND) and (more := split(learned)):
            (families, seeds), split = more, None if has_ended else split
            last_round, labelled_until = round_ + MAX_ROUNDS, round_ + LABELLED_ROUNDS
            continue
        if doubting and previous is not None and is_hopeless(measured, pulses, first=False):
            return replace(learned, was_given_up=True)
        if has_ended:
            break
        trust, weights = weights_of(solution, quality, measured.tolerances, usable)
        delays = np.zeros(len(families) + 1, dtype=np.int64)
        for index in np.flatnonzero(np.bincount(solution.family[usable]) >= MIN_PULSES).tolist():
            is_smooth, longest = smooth or index > 0, _longest_shape(families, index)
            step = reshaped(chunk.fit, solution, residual, trust, weights, learned.growth, is_smooth, index, longest)
            if step is not None:
                families[index] = replace(families[index], shape=step.shape)
                delays[index], growth = step.delay, min(growth, step.growth)
            # A given template is known to be a pulse, so it goes on to the full whitening filter all the same.
            elif len(families) == 1 and (smooth or not rough):
                return learned
        seeds = pulses.seeds()
        seeds = replace(seeds, onsets=seeds.onsets + delays[seeds.family])
    return learned


def _longest_shape(families: Sequence[Family], index: int) -> int | None:
    """Return the most samples for a further family's shape. Its few pulses would learn whatever follows them."""
    particles, own = families[0].shape, families[index].shape
    return round(TAIL_MARGIN * len(particles.mean) * max(1, own.marks.decay / particles.marks.decay)) if index else None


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
    spread = trigger_spread(noise, sample.segments, shape, whitener)
    # Noise that was measured elsewhere is the least that there is.
    return whitener.scaled(1 / spread) if spread > (1 if known else 1e-3) else whitener


def trigger_spread(noise: np.ndarray, segments: Sequence[Span], shape: PulseShape, whitener: Whitener) -> float:
    """Return the σ of the trigger's output in some noise. It is 1 if the whitener is right."""
    chunk = Chunk(noise, whole_segments(segments), TransientModel([Basis(shape.plain, whitener)]))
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
    at = at[fit.good[at] & fit.good[at + core - 1]]
    is_usual = fit.level.of_broadband(fit.whitened, fit.good, trace).at(at) == 1
    return robust_spread(trace[at[is_usual] if is_usual.mean() > USUAL_SHARE else at]) if len(at) else np.nan


def main_sign(sizes: np.ndarray) -> int:
    """The sign that holds more of the signal. Many small blips do not decide it, and nor does one glitch."""
    most = np.sort(np.abs(sizes))[-MIN_PULSES:].min(initial=np.inf)
    return -1 if sizes.clip(-most, most).sum() < 0 else 1


def _whole(chunk: Chunk, solution: Solution) -> np.ndarray:
    """Mark the pulses whose rise and peak are in the data."""
    marks = chunk.basis.marks
    is_seen = [chunk.fit.good[at + marks.onset - 1 : at + marks.peak + 2].all() for at in solution.starts]
    return np.asarray(np.array(is_seen, bool) & (solution.family != STEP))


def _with_measured_tolerances(
    families: Sequence[Family], solution: Solution, quality: Quality, usable: np.ndarray
) -> list[Family]:
    measured = []
    for index, family in enumerate(families):
        tolerance = _tolerance(solution, quality, usable & (solution.family == index), family.tolerance)
        misfit = max(tolerance.misfit, family.tolerance.misfit / ANNEALING)
        measured.append(Family(family.shape, replace(tolerance, misfit=misfit)))
    return measured


def _tolerance(solution: Solution, quality: Quality, usable: np.ndarray, before: Tolerance) -> Tolerance:
    """The noise from the smaller half of the pulses, and the misfit from the largest quarter."""
    if usable.sum() < MIN_PULSES:
        return Tolerance(min(before.misfit, FIRST_MISFIT / 10))
    order = np.flatnonzero(usable)[np.argsort(np.abs(solution.size[usable]))]
    small, large = order[: len(order) // 2 + 1], order[-max(MIN_PULSES, len(order) // 4) :]
    noise = float(np.clip(np.median(quality.chi2[small]) / quality.freedom, 1, 2))
    excess = (quality.chi2[large] - noise * quality.freedom) / (solution.size / quality.level)[large] ** 2
    return Tolerance(float(np.sqrt(max(0, np.median(excess)))), noise)


def _has_settled(previous: Learned | None, now: Learned, searched_with: Tolerance, effort: Effort) -> bool:
    """Whether the last round has changed little for the particles."""
    if previous is None:
        return False
    largest, misfit = np.abs(now.pulses.size).max(initial=0), now.fitter.tolerance.misfit
    return bool(
        abs(now.pulses.resolution / previous.pulses.resolution - 1) < effort.settled
        and abs(len(now.pulses) - len(previous.pulses)) <= SETTLED_COUNT * len(now.pulses)
        and len(now.fitter.shape.mean) < STILL_CHANGING * len(previous.fitter.shape.mean)
        and (searched_with.misfit < STILL_CHANGING * misfit or searched_with.misfit * largest < HARMLESS_MISFIT)
    )
