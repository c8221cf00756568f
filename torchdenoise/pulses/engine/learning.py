"""Learning the shapes and the noise together, from a sample of data that may be full of pulses.

Each round finds the transients, and then fits the noise and the shapes to what they leave. A trigger beside a large
pulse is believed only as far as the shape has earned, so the small pulses come in as the shape gets right.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.families import Families, patches_in
from torchdenoise.pulses.engine.fit import NEAR, Fit
from torchdenoise.pulses.engine.labels import Hints, largest_near, of_pulser, with_clipped
from torchdenoise.pulses.engine.level import LOUDER
from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.noise_fit import MOST_PER_ORDER, floor_for, left_by, noise_of
from torchdenoise.pulses.engine.phases import SHARP, with_even_phases
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.engine.scatter import UNTESTED, measured
from torchdenoise.pulses.engine.search import Search
from torchdenoise.pulses.engine.shape import Marks
from torchdenoise.pulses.engine.start import SAMPLE_SIZES, NoPulses, first_model, sample_with_pulses
from torchdenoise.pulses.engine.timing import expected_onsets, unseen_at_given_times
from torchdenoise.pulses.engine.trace import Stretches, Trace
from torchdenoise.pulses.engine.transients import NO_ROWS, amplitudes, sizes
from torchdenoise.pulses.template import baseline
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.quality.spikes import FEWEST_COUNTS, coarse_count
from torchdenoise.spectral.whitening import MAX_ORDER
from torchdenoise.threads import one_blas_thread

# The rounds before the first fine one have a rough shape, and so many at the end found no new family.
ROUNDS, FIRST_FINE, LAST_STEADY = 10, 2, 3
# From this round on, a shape that has not settled is judged as if it had.
FIRST_VERDICT = 4
# Only many onsets tell how they fall between the samples, so a sharp rise gets a sample this many times as large.
MORE_IF_SHARP = 4
# A model that goes on to another version of its data gets so many.
FURTHER_ROUNDS = 4
# A shape that is known to the first share gets more knots if its usual misfit is still so many σ in the largest pulses.
WELL_KNOWN, DETAIL = 0.005, 5.0
# Each round's search has this many passes, and the first's so many, since the next round goes on with it.
ROUND_PASSES, ROUGH_PASSES = 3, 2
# The noise is fitted again, at most so often in a round, while that lowers the resolution by more than this share.
NOISE_FITS, STILL_FALLING = 3, 0.04
# Learning goes on while the shape's error falls by this factor, and is over this many σ in the largest pulse.
STILL_IMPROVING, STILL_SHOWING = 2.0, 0.5
# It also goes on while this share of the transients are patches on the shapes.
PATCHED = 0.1
# A pulse shares the learned shape if it deviates from it, and its fit leaves, under this share of its size.
SHARED = 0.3
# A shape rings if it has this many lobes of changing sign, each with this share of its height.
RINGING, LOBE = 4, 0.1
# In thresholds: pulses reach the first as their median, or the second with their largest.
CLEAR_MEDIAN, CLEAR_LARGEST = 1.5, 5.0
# The two edges of a square pulse cancel to this share.
SAME_HEIGHT = 0.2
# Shares of the transients: so many set their kind, and at least so few must share the learned shape.
MANY, FEW = 1 / 3, 1 / 4
# A learned shape is refused if it leaves more than noise in this share of the pulses.
HARDLY_ANY_FITS = 0.8


@one_blas_thread()
def learn(trace: Trace, hints: Hints) -> Events:
    """Return the transients of a sample of the trace, with their model. Raises ``NoPulses`` if it can tell none."""
    sample, guess = sample_with_pulses(trace, hints)
    events = _in_rounds(first_model(trace, sample, guess, hints), NO_ROWS, trace, sample, hints)
    if events.model.marks.rise <= SHARP and not hints.is_quick:
        sample = trace.sample(min(SAMPLE_SIZES[-1], MORE_IF_SHARP * int(sample.lengths.sum())))
        search = Search(Fit(events.model, sample))
        search.run(search.fit.from_trace(with_clipped(events.rows, trace, events.model)))
        _label(search, trace, hints)
        events = with_even_phases(Events(events.model, search.fit.to_trace(search.fit.rows)))
    if hints.template is not None:
        if events.model.shapes[PARTICLE].error == UNTESTED and len(events):
            events = _trusted_if_it_fits(events, sample)
        events = _in_unit_of(hints.template, events)
    return replace(events, sample=list(map(tuple, sample.spans.tolist())))


@one_blas_thread()
def learn_again(learned: Events, trace: Trace, hints: Hints) -> Events:
    """Go on learning from the same sample of another version of the trace."""
    sample = trace.read(learned.sample)
    model, rows = _with_noise_of(learned.model, trace, sample, learned.rows, hints, is_near=False)
    return replace(_in_rounds(model, rows, trace, sample, hints, first=ROUNDS - FURTHER_ROUNDS), sample=learned.sample)


def _in_rounds(model: Model, rows: np.ndarray, trace: Trace, sample: Stretches, hints: Hints, first: int = 0) -> Events:
    """Improve a model from the round ``first`` on. Only a new one may be refused."""
    base = model.shapes[PARTICLE].typical * (hints.template is not None)
    is_settled, is_pulser_alike, is_detailed, at_first = False, False, False, 0
    for count in range(first, ROUNDS):
        search = Search(Fit(model, sample), is_rough=count == 0)
        search.run(search.fit.from_trace(with_clipped(rows, trace, model)), ROUND_PASSES if count else ROUGH_PASSES)
        if count < FIRST_FINE:
            search.polish()
            at_first = max(at_first, len(search.fit.rows))
        _label(search, trace, hints)
        if hints.template is None and count >= FIRST_FINE and not first:
            _check_counts(search.fit)
            found = Events(model, search.fit.rows, level=search.level.usual)
            _check(found, at_first, is_final=is_settled or count >= FIRST_VERDICT)
        if is_settled or count == ROUNDS - 1:
            break
        patches = patches_in(search.fit)
        was_patched = patches.sum() > PATCHED * len(patches)
        search.drop(patches)
        families = Families(search.fit, base, is_pulser_alike)
        is_detailed |= count >= FIRST_FINE and _misses_detail(search.fit)
        may_grow = hints.has_families and 0 < count < ROUNDS - LAST_STEADY
        families.improve(count > 0, may_grow, is_detailed)
        # While pulses are left in the noise, a long filter would predict a pulser's from one another, and hide them.
        noise = _noise(search, hints, drawn=False, most=3 * model.width) if count == 0 else model.noise
        model, rows = families.rebuilt(noise, trace.longest)
        base, before = families.base, model.resolution
        has_improved = model.shapes[PARTICLE].error < search.model.shapes[PARTICLE].error / STILL_IMPROVING
        has_improved &= model.shapes[PARTICLE].error * sizes(search.fit.rows).max(initial=0) > STILL_SHOWING
        is_pulser_alike |= families.pulser != PARTICLE and model.pulser == PARTICLE
        if count > 0:
            model, rows = _with_noise_of(model, trace, sample, rows, hints, is_near=count >= FIRST_FINE)
        has_improved |= model.resolution < (1 - 2 * STILL_FALLING) * before
        is_settled = count >= FIRST_FINE and families.is_settled and not (has_improved or was_patched)
    rows = search.fit.to_trace(search.fit.rows)
    shapes = [measured(shape, rows[rows["shape"] == index]) for index, shape in enumerate(model.shapes)]
    return with_even_phases(Events(replace(model, shapes=tuple(shapes)), rows))


def _misses_detail(fit: Fit) -> bool:
    shape = fit.model.shapes[PARTICLE]
    return bool(shape.error < WELL_KNOWN and shape.misfit * shape.top / fit.model.resolution > DETAIL)


def _label(search: Search, trace: Trace, hints: Hints) -> None:
    """Mark the fit's rows that lie at a given time or are the pulser's. Those at a given time are no steps."""
    fit = search.fit
    events = Events(fit.model, fit.to_trace(fit.rows))
    times, reach = expected_onsets(events, trace, hints)
    own = largest_near(times, events, reach)
    is_given = np.isin(np.arange(len(events)), own)
    fit.rows["given"] = events.rows["given"] = np.where(is_given, fit.rows["time"], np.nan)
    fit.rows["jitter"] = reach
    fit.rows["is_pulser"] = of_pulser(events, trace, hints)
    if (is_step := is_given & ~events.is_pulse).any():
        fit.rows["shape"][is_step] = PARTICLE
        fit.refit(is_step)
        search.finish()


def _noise(search: Search, hints: Hints, drawn: bool, most: int = MAX_ORDER) -> Noise:
    model = search.model
    order = min(hints.memory(model.width), MAX_ORDER)
    floor = floor_for(model.noise, model.shapes[PARTICLE].typical[:, :: model.grid.phases])
    if hints.quiet is not None:
        return noise_of(hints.quiet.sample(MOST_PER_ORDER * order).spaced(1)[0], order, floor)
    return noise_of(left_by(search, drawn), min(order, most), floor)


def _with_noise_of(
    model: Model, trace: Trace, sample: Stretches, rows: np.ndarray, hints: Hints, is_near: bool
) -> tuple[Model, np.ndarray]:
    """Fit the noise and the rows in turns. ``is_near`` says that the model's noise is about right already."""
    if hints.quiet is not None and is_near:
        return model, rows
    for count in range(NOISE_FITS if is_near else 2):
        search = Search(Fit(model, sample))
        search.hold(search.fit.from_trace(rows))
        rows = search.fit.to_trace(search.fit.rows)
        # Pulses at given times may be too faint to trigger, and are no noise all the same.
        if hints.times is not None and len(faint := unseen_at_given_times(search.fit, trace, hints)):
            search.hold(faint)
        # Draws from errors that are far too large would keep them so. Without draws, a long model would learn the
        # gaps that a pulser's fits leave in the spectrum.
        is_drawn = is_near or count > 0
        noise = _noise(search, hints, is_drawn, MAX_ORDER if is_drawn else model.width)
        before, model = model, replace(model, noise=noise)
        if hints.quiet is not None or is_drawn and model.resolution > (1 - STILL_FALLING) * before.resolution:
            break
    return model, rows


def _check_counts(fit: Fit) -> None:
    """Refuse the single counts of a quiet ADC. Without them the noise would be zero."""
    heights = np.sort(np.abs(amplitudes(fit.rows)))
    if len(heights) >= SEVERAL and heights[-SEVERAL] < FEWEST_COUNTS * coarse_count(fit.values[0]):
        raise NoPulses(f"The data hold {len(heights)} transients, but they are single counts of the ADC.")


def _check(events: Events, at_first: int, is_final: bool) -> None:
    """Refuse transients that are no pulses. So many were found ``at_first``, before the noise was learned."""
    model, rows = events.model, events.rows
    curve = model.shapes[PARTICLE].typical[0]
    signs = np.sign(curve[np.abs(curve) > LOBE])
    if np.count_nonzero(np.diff(signs)) + 1 >= RINGING:
        raise NoPulses(f"The data hold {len(rows)} transients, but they swing both ways, as after a knock.")
    if len(rows) < SEVERAL <= at_first:
        raise NoPulses(f"The data hold {at_first} transients, but they swing both ways as loud noise does.")
    own = rows[(rows["shape"] != STEP) & events.is_inside & ~rows["is_clipped"]]
    missed = (own["deviation"] ** 2 - 2 * own["deviation_noise"]).sum(1) + own["excess"] / sizes(own).clip(1) ** 2
    count = int((missed < SHARED**2).sum())
    is_unshared = count < SEVERAL or is_final and count < FEW * len(own)
    if (is_final or is_unshared) and len(own) and np.median(own["level"]) > LOUDER * events.level:
        raise NoPulses(f"The data hold {len(rows)} transients, but they lie in bursts that swing both ways.")
    size = np.sort(sizes(own) / own["level"]) / model.threshold
    # Noise goes both ways, so pulses that do so must be clearer.
    clear = CLEAR_MEDIAN + (amplitudes(own) < 0).sum() / max(1, len(own))
    if is_final and len(own) >= SEVERAL and np.median(size) < clear and size[-SEVERAL] < CLEAR_LARGEST:
        raise NoPulses(f"The data hold {len(rows)} transients, but they crowd at the threshold, as tails of noise do.")
    height, gaps = amplitudes(own), np.diff(own["time"])
    is_undone = (np.abs(height[1:] + height[:-1]) < SAME_HEIGHT * np.abs(height[1:])) & (gaps < NEAR * model.width)
    if is_final and is_undone.sum() > max(SEVERAL, MANY * len(own)):
        raise NoPulses(f"The data hold {len(rows)} transients, but they are the two edges of square pulses.")
    if is_unshared:
        steps = int((~events.is_pulse).sum())
        if len(rows) < SEVERAL:
            raise NoPulses(f"Only {len(rows)} transients pass the trigger, and a shape needs {SEVERAL}.")
        seen = "swing both ways" if (height < 0).sum() > MANY * len(own) else "are not of one shape"
        seen = "are steps of the baseline, which do not decay" if steps > MANY * len(rows) else seen
        raise NoPulses(f"The data hold {len(rows)} transients, but they {seen}.")


def check_fits(events: Events) -> None:
    """Refuse a learned shape that fits hardly any of its pulses."""
    pulses = events[events.is_pulse & events.is_inside]
    has_hole = overlap_counts(events.holes, pulses.onsets.astype(np.int64), events.model.core) > 0
    if len(pulses) > SEVERAL and (has_hole | pulses.is_poor).mean() > HARDLY_ANY_FITS:
        raise NoPulses(f"The data hold {len(pulses)} transients, but no smooth shape fits them, as with square pulses.")


def _trusted_if_it_fits(events: Events, sample: Stretches) -> Events:
    """Trust a template that too few lone pulses have tested, if pulses of just that shape explain the data."""
    model = events.model
    trusted = replace(model, shapes=(replace(model.shapes[PARTICLE], error=0.0, misfit=0.0), *model.shapes[STEP:]))
    search = Search(Fit(trusted, sample))
    search.run(search.fit.from_trace(events.rows))
    found = Events(trusted, search.fit.to_trace(search.fit.rows))
    is_plain = (found.rows["shape"] != STEP) & (found.amplitude > 0) & ~found.is_poor & (found.rows["freedom"] == 0)
    return found if len(found) > len(events) and is_plain.all() else events


def _in_unit_of(template: np.ndarray, events: Events) -> Events:
    """Scale the shapes so that a particle gets the amplitude that the template's optimal filter would give it."""
    model, template = events.model, np.array([own - baseline(own) for own in template])
    onset = Marks.of(template[0], np.arange(template.shape[-1])).onset
    first = max(0, int(onset) - model.reach)
    template, onset = template[:, first : int(onset) + model.reach], onset - first
    white = model.noise.whitened(np.diff(template), 0).ravel()

    def pulse_at(time: float) -> np.ndarray:
        pulse = model.grid.at(model.shapes[PARTICLE].typical, np.arange(template.shape[-1]) - time)
        return model.noise.whitened(np.diff(pulse), 0).ravel()

    def mismatch(time: float) -> float:
        pulse = pulse_at(time)
        return float(-abs(pulse @ white) / np.linalg.norm(pulse))

    best = optimize.minimize_scalar(mismatch, bounds=(onset - model.rise, onset + model.rise), method="bounded").x
    return events.in_unit(abs(float(pulse_at(best) @ white / (white @ white))))
