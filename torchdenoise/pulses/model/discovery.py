"""Finding out whether data hold pulses, and what they look like, when nobody has described them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.model.fitter import THRESHOLD
from torchdenoise.pulses.model.learning import PRECISE, Effort, Learned, Splitter, learn
from torchdenoise.pulses.model.recognition import (
    MAX_SCATTER,
    MIN_PULSES,
    TIDY,
    description_cost,
    is_tidy,
    swings_back,
    variation,
    why_no_pulses,
)
from torchdenoise.pulses.model.rough_shapes import rough_shapes, template_from_records
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.shape import has_late_edge
from torchdenoise.pulses.model.spikes import SPIKE, lie_in_bursts, spikes_in
from torchdenoise.sources import Sliceable, Span, sampled_spans

# Cutting needs no model, and costs next to nothing until it takes this share of the windows.
CUT_SHARE = 0.2
# Sizes of the sample to learn from, each with the number of pulses in it that is enough.
SAMPLE_SIZES = {2**17: 150, 2**19: 100, 2**21: 8, 2**23: 0}


@dataclass(frozen=True)
class Refusal:
    """A ``reason``, as a whole sentence, that says what was seen and why it was not taken for pulses."""

    reason: str


def examine(
    sample: Sample,
    threshold: float = THRESHOLD,
    event_length: int | None = None,
    effort: Effort = PRECISE,
    split: Splitter | None = None,
    any_shape: bool = True,
) -> Learned | Refusal:
    """Return what can be learned of the sample's pulses, or why it holds none.

    Without ``any_shape``, only pulses that go mostly one way, and that far outnumber the steps, count.
    """
    spikes = spikes_in(sample)
    separate = [own for own in spikes if not lie_in_bursts(own)]
    found, reasons = [], []
    for shape in rough_shapes(sample, separate, event_length, any_shape):
        learned = learn(sample, shape, threshold, None, not has_late_edge(shape), effort, doubting=True, split=split)
        if learned is None:
            reasons.append("The data are too short, or have too many gaps, to tell their noise.")
        elif reason := why_no_pulses(learned.fitter, learned.pulses, learned.typical, sample, learned.was_given_up):
            reasons.append(reason)
        elif any_shape or _are_plain(learned):
            found.append(learned)
            if is_tidy(learned.fitter, learned.pulses):
                break
    if len(found) > 1:
        found.sort(
            key=lambda own: (variation(own.fitter) > MAX_SCATTER, description_cost(own.fitter, own.pulses, sample))
        )
    if found or reasons:
        return found[0] if found else Refusal(reasons[0])
    if not spikes:
        return Refusal(f"Fewer than {MIN_PULSES} transients of one sign stand out from the noise by {SPIKE:g} σ.")
    why = "they are glitches of one sample, or do not decay" if separate else "they lie in bursts that swing both ways"
    return Refusal(f"The data hold {len(spikes[0].at)} transients, but {why}.")


def _are_plain(learned: Learned) -> bool:
    """Whether the pulses go mostly one way, with few steps. Pulses and many steps can fit almost anything."""
    steps = 0 if learned.pulses.steps is None else len(learned.pulses.steps)
    return not swings_back(learned.fitter.shape) and steps <= TIDY * len(learned.pulses)


def discover(
    sample: Sample, threshold: float = THRESHOLD, event_length: int | None = None, effort: Effort = PRECISE
) -> Learned | None:
    """Return what ``examine`` learns, or None if the sample holds no pulses that go mostly one way.

    This serves the noise fit, where nobody has said that a channel holds pulses. A transient that swings both ways is
    then more likely a disturbance, such as a heartbeat, which the sensors should cancel.
    """
    outcome = examine(sample, threshold, event_length, effort, any_shape=False)
    return outcome if isinstance(outcome, Learned) else None


def _spike_times(sample: Sample, event_length: int | None) -> np.ndarray:
    """Roughly where a sample holds pulses or other short transients."""
    if event_length and template_from_records(sample.values.reshape(-1, event_length)) is not None:
        return np.array(sample.segments)[:, 0]
    return max((spikes.at * spikes.step for spikes in spikes_in(sample)), key=len, default=np.zeros(0))


def spike_count(sample: Sample, event_length: int | None = None) -> int:
    return len(_spike_times(sample, event_length))


def crowded_spacing(sample: Sample, window: int, event_length: int | None = None) -> int:
    """Samples between transients, if they are too frequent to cut windows of this length. Otherwise 0."""
    times, length = _spike_times(sample, event_length), len(sample.values)
    # The spikes of one burst cost the same windows, so they count once.
    events = len(np.unique(times // max(1, min(window // 4, length // 32))))
    return length // len(times) if events >= MIN_PULSES and events * window > CUT_SHARE * length else 0


def sample_with_pulses(stream: Sliceable, segments: Sequence[Span], event_length: int | None, least: int = 0) -> Sample:
    """The smallest sample of at least ``least`` samples that holds enough pulses to learn their shape."""
    for size, enough in SAMPLE_SIZES.items():
        if size >= min(least, max(SAMPLE_SIZES)):
            sample = Sample.of(stream, sampled_spans(segments, size, event_length))
            if sample.spans == list(segments) or spike_count(sample, event_length) >= enough:
                break
    return sample
