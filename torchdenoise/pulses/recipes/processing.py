"""Finding and measuring the events of one run with a recipe. Only the noise's level and the gain come from the run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.energy.scale_check import overruled_by_lines
from torchdenoise.energy.stabilising import RunGain, gain_in_run
from torchdenoise.errors import InputError
from torchdenoise.pulses.channel import Channel, hints_of
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find, subtract
from torchdenoise.pulses.engine.model import STEP
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.joint.agreement import with_agreement
from torchdenoise.pulses.judging import Judged, judge
from torchdenoise.pulses.measurement import Fits, conditions_of
from torchdenoise.pulses.noise_choice import NoiseChoice, choose_noise
from torchdenoise.pulses.noise_windows import slid
from torchdenoise.pulses.notes import CLEAR_SIZE
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.sources import sampled_spans

# A pulser's pulse measures the gain while its neighbours raise its variance by less than this factor.
CROWDED = 9.0
# The events are fitted again at the run's gain if their shapes would otherwise be off by this share.
OTHER_SHAPE = 1e-4
# A run is refused if over this share of its large pulses have the wrong sign.
MOSTLY = 0.8
# A run's resolution is measured on this many windows of noise, which gives it to about 2%.
NOISE_WINDOWS = 512


@dataclass(frozen=True)
class Processed:
    """The events of one run.

    Attributes:
        corrected: The amplitudes on the calibration's scale.
        is_reference: Marks the pulser's pulses that are measured well enough to measure the gain.
        noise: Where the run's noise is, if there is enough of it.
        resolution: The σ of the recipe's optimal filter there, or NaN.
    """

    channel: Channel
    events: Events
    judged: Judged
    fits: Fits
    corrected: np.ndarray
    gain: RunGain
    is_reference: np.ndarray
    noise: NoiseChoice | None = None
    resolution: float = np.nan


def options_of(recipe: PulseRecipe, times: PulseOptions) -> PulseOptions:
    """Return the recipe's own options, with a run's ``times`` of an external trigger and of the pulser."""
    return replace(
        times,
        template=recipe.filter.template,
        length=None,
        threshold=recipe.model.threshold,
        polarity=recipe.polarity,
        shape_cut=recipe.shape_cut,
        rms_cut=recipe.rms_cut,
    )


def check_is_alive(streams: Streams, subject: str) -> None:
    spans = sampled_spans(streams.segments, 2**19, streams.event_length)
    if not any(np.nan_to_num(np.diff(streams.versions["raw"][start:stop])).any() for start, stop in spans):
        raise InputError(f"{subject} is dead: its samples are constant or missing throughout. Check the channel.")


@torch.no_grad()
def process(streams: Streams, recipe: PulseRecipe, times: PulseOptions) -> Processed:
    """Measure the reference version of the ``streams``. ``times`` is as for ``options_of``."""
    if streams.event_length not in (None, recipe.filter.length):
        raise InputError(
            f"The records have {streams.event_length} samples, and the recipe is for events of "
            f"{recipe.filter.length}. Make a recipe from records of this length."
        )
    check_is_alive(streams.parts[0] if streams.parts else streams, "It")
    channel, options = Channel.of(streams), options_of(recipe, times)
    hints = hints_of(options, streams)
    # A model keeps the large tables of its fits, which the recipe of a whole detector must not.
    recipe = replace(recipe, model=replace(recipe.model))
    run = _corrected(channel, find(recipe.model, channel.trace(), hints), recipe, options)
    _check_sign(run, options)
    if recipe.pulser and options.pulser_period == recipe.pulser.period and not run.judged.is_pulser.any():
        # The period was only the recipe's, and this run's pulser may keep another.
        hints = replace(hints, pulser_period=None)
        run = _corrected(channel, find(recipe.model, channel.trace(), hints, run.events), recipe, options)
    # A shape belongs to an energy, and not to the amplitude that the gain makes of it.
    gain = float(np.exp(np.median(run.gain.events))) if len(run.corrected) else 1.0
    if abs(gain - 1) * max(shape.growth for shape in recipe.model.shapes[:STEP]) > OTHER_SHAPE:
        run = _corrected(channel, find(recipe.model.at_gain(gain), channel.trace(), hints, run.events), recipe, options)
    return _with_noise(run, recipe, options)


def _corrected(channel: Channel, events: Events, recipe: PulseRecipe, options: PulseOptions) -> Processed:
    judged = with_agreement(channel, events, judge(channel, events, options, recipe.filter.template))
    fits = Fits.of(events, judged, channel.streams.fs)
    conditions, flags = conditions_of(fits, judged, channel.streams.fs), judged.flags
    is_reference = judged.is_pulser & ~(flags["saturated"] | flags["incomplete"] | flags["chi2"])
    is_reference &= events.crowding[judged.own] < CROWDED
    gain = gain_in_run(fits.amplitude, fits.amplitude_error, conditions, is_reference, recipe.lasting, recipe.pulser)
    if recipe.energies is not None:
        expected, particles = recipe.lasting.of_baseline(conditions.baseline), judged.usable & ~judged.is_pulser
        known = recipe.energies.calibration.amplitudes
        gain = overruled_by_lines(gain, expected, conditions.time, particles, known, recipe.resolution)
    return Processed(channel, events, judged, fits, gain.corrected, gain, is_reference)


def _check_sign(run: Processed, options: PulseOptions) -> None:
    """Refuse a run whose pulses go the other way. It would add live time, but no events."""
    events = run.events
    is_large = events.is_inside & events.is_pulse & (np.abs(events.size) > CLEAR_SIZE * events.rows["level"])
    opposite = int((is_large & (events.amplitude < 0)).sum())
    is_recipes_sign = (np.sign(events.model.marks.height) > 0) == (options.polarity == "positive")
    if options.polarity != "both" and is_recipes_sign and opposite >= SEVERAL and opposite > MOSTLY * is_large.sum():
        raise InputError(f"{opposite} large pulses have the opposite sign to the recipe's. Check the wiring.")


def _with_noise(run: Processed, recipe: PulseRecipe, options: PulseOptions) -> Processed:
    channel, of = run.channel, recipe.filter
    noise = subtract(run.events, channel.trace().channels[0])
    try:
        choice = choose_noise(
            channel, run.events, {channel.streams.reference: noise}, of.length, options, NOISE_WINDOWS
        )
    except InputError:
        # The events of a short run are right all the same.
        return run
    starts, room = choice.windows.T
    squares, count = slid(noise, of.kernel, starts, room + 1).sum(0)
    return replace(run, noise=choice, resolution=float(np.sqrt(squares / count)))
