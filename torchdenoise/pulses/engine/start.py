"""Where learning starts: a sample that holds enough pulses, and a rough model of it."""

from __future__ import annotations

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.pulses.engine.building import completed, edge, grid_for, plain, tapered
from torchdenoise.pulses.engine.first_shape import Guess, first_guess, sharpened
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.noise_fit import floor_for, noise_of
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.engine.shape import Grid, Marks, Shape
from torchdenoise.pulses.engine.trace import Stretches, Trace
from torchdenoise.pulses.template import baseline, continued

# Samples of these sizes are looked at in turn, until one holds enough pulses to tell how much gives the wanted ones.
SAMPLE_SIZES, ENOUGH_PULSES, WANTED_PULSES = (2**17, 2**19, 2**21, 2**23), 20, 160
# A sample is not read again to change its size by less than this factor.
SAME_SIZE = 1.25
# The sample is also this many times as long as the noise model reaches.
LEAST_MEMORIES = 100
# In pulse widths: the length of a first shape.
FIRST_SPAN = 12
# The first noise model has at least this order. It is fitted between the pulses if this share of the data is left.
FIRST_ORDER, LEAST_LEFT = 16, 1 / 8


class NoPulses(InputError):
    """The data hold no pulse to make a template from. The ``reason`` says what they do hold."""

    def __init__(self, reason: str, target: str = "") -> None:
        self.reason = reason
        super().__init__(
            f"No pulses were found{target and f' in {target!r}'} to build a template from. {reason} To take such "
            "transients for pulses all the same, give template.path, or template.rise and template.decay (in Python, "
            "template=)."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NoPulses, (self.reason,)


def sample_with_pulses(trace: Trace, hints: Hints) -> tuple[Stretches, Guess]:
    """Return a sample to learn from, and a guess of its pulses."""
    total = int(np.diff(trace.limits).sum())
    for size in SAMPLE_SIZES:
        sample = trace.sample(size)
        if (found := first_guess(sample, trace.are_records)) is None:
            raise NoPulses("The data are too short, or have too many gaps, to tell their noise.")
        guess = found
        samples = int(sample.lengths.sum())
        if samples == total or len(guess.onsets) >= ENOUGH_PULSES:
            break
    memory = min(hints.memory(guess.decay), trace.longest)
    wanted = max(
        samples * WANTED_PULSES / max(1, len(guess.onsets)), LEAST_MEMORIES * memory, SAMPLE_SIZES[0] / 2, hints.least
    )
    # Records cost little, and those of a calorimeter have shapes that change much with their size.
    wanted = min(wanted * (2 if trace.are_records else 1), total, SAMPLE_SIZES[-1])
    return sample if 1 / SAME_SIZE < wanted / samples < SAME_SIZE else trace.sample(int(wanted)), guess


def first_model(trace: Trace, sample: Stretches, guess: Guess, hints: Hints) -> Model:
    """Return a model with the given template or the guess as its particles, and with a short memory of the noise."""
    channels = len(sample.values)
    if hints.template is not None:
        grid, curve = _from_template(hints.template, trace.longest)
    elif len(guess.onsets) >= SEVERAL:
        grid, curve = _from_guess(guess, channels, trace.longest)
    elif guess.passed_over >= SEVERAL:
        raise NoPulses(f"The data hold {guess.passed_over} transients, but they are spikes or steps of the baseline.")
    else:
        raise NoPulses(f"Fewer than {SEVERAL} transients of one sign stand out from the noise.")
    marks = Marks.of(curve[0], grid.times)
    spaced, starts = sample.spaced(1)
    span = (np.searchsorted(sample.spans[:, 0], guess.onsets, "right") - 1).clip(0)
    onsets = guess.onsets - sample.spans[span, 0] + starts[span]
    values = _between_pulses(spaced, onsets, grid.lead, int(2 * marks.width))
    if hints.quiet is not None:
        values = hints.quiet.sample(SAMPLE_SIZES[0]).spaced(1)[0]
    order = max(FIRST_ORDER, int(marks.width))
    floor = floor_for(noise_of(values, order, np.zeros(channels)), curve[:, :: grid.phases], is_rough=True)
    noise = noise_of(values, order, floor)
    if hints.template is None:
        grid, curve = _from_guess(sharpened(guess, spaced, onsets, noise), channels, trace.longest)
    shapes = Shape(plain(curve)), Shape(plain(edge(grid, Marks.of(curve[0], grid.times).rise, channels)))
    return completed(Model(grid, shapes, noise, threshold=hints.threshold, longest=trace.longest))


def _from_guess(guess: Guess, channels: int, longest: int) -> tuple[Grid, np.ndarray]:
    times = np.arange(-4, 8 * guess.decay, guess.rise / 8)
    marks = Marks.of(guess.curve(times), times)
    grid = grid_for(marks, min(FIRST_SPAN * marks.width, 2 * longest))
    return grid, tapered(np.repeat(guess.curve(grid.times + marks.onset)[None], channels, 0))


def _from_template(template: np.ndarray, longest: int) -> tuple[Grid, np.ndarray]:
    """Return a grid and a curve on it, with the template's own height."""
    longer = np.array([continued(own - baseline(own), 4 * len(own)) for own in template])
    samples = Grid(0, longer.shape[-1], 1)
    marks = Marks.of(longer[0], samples.times)
    grid = grid_for(marks, min(max(FIRST_SPAN * marks.width, template.shape[-1] - marks.onset), 2 * longest))
    curve = samples.at(longer, grid.times + marks.onset)
    return grid, tapered(curve - curve[:, :1])


def _between_pulses(values: np.ndarray, onsets: np.ndarray, before: int, after: int) -> np.ndarray:
    """Return the values with holes around these pulses, unless hardly anything would be left."""
    holed = values.copy()
    for onset in onsets.tolist():
        holed[:, max(0, onset - before) : max(0, onset + after)] = np.nan
    return holed if np.isfinite(holed).sum() > LEAST_LEFT * np.isfinite(values).sum() else values
