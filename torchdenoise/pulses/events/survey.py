"""The pulses of a target, found once on its cleanest version and fitted in every other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.pulses.events.families import CLEAR_SIZE, family_start
from torchdenoise.pulses.events.kinds import of_pulser
from torchdenoise.pulses.engine.pulser import at_times
from torchdenoise.pulses.events.smooth_pulse import sampled_pieces, shape_in_noise
from torchdenoise.pulses.events.streams import PulseOptions, Streams
from torchdenoise.pulses.model.cutting import cut
from torchdenoise.pulses.model.discovery import Refusal, examine, sample_with_pulses, spike_count
from torchdenoise.pulses.model.empty_bands import noise_floor
from torchdenoise.pulses.model.fitted import Pulses, Seeds
from torchdenoise.pulses.model.fitter import Family, PulseFitter
from torchdenoise.pulses.model.learning import PRECISE, Effort, Learned, learn, whitening_order
from torchdenoise.pulses.model.other_versions import adapted, describes
from torchdenoise.pulses.model.recognition import MIN_PULSES
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.shape import PulseShape, aligned, cropped
from torchdenoise.pulses.model.template import PRETRIGGER, Landmarks, average_pulse, checked_template, lengthened
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.sources import Sliceable, Span, evenly, sampled_spans
from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.whitening import SPECTRUM_SAMPLES, Whitener

# A template spans this many decay times, or its slow tail down to this share of the peak.
TEMPLATE_DECAYS, TEMPLATE_TAIL = 12, 0.01
# It is cut short where fewer windows than this would be left to measure the noise.
WANTED_WINDOWS = 24
LONGEST_AVERAGE = 2**14
AVERAGED_SAMPLES = 2**23
# The noise's slowest frequencies need this much data, however many pulses a shorter sample holds.
LEAST_SAMPLE = 2**19
LONGEST_RINGING = 2**17
# An average at an external trigger is fitted with splines if its noise spans this share of its peak.
NOISY_AVERAGE = 0.3
# A clipped pulse is left out of learning for this many decay times, if that leaves this many other pulses.
CLIPPED_DECAYS, UNCLIPPED_PULSES = 8, 10
# Fewer clipped pulses than this are strays, which the robust noise estimate ignores by itself.
CLIPPED_FAMILY = 10
Drift = Callable[[np.ndarray], np.ndarray]


class NoPulses(InputError):
    """The data hold no pulse to make a template from. The message says what they do hold."""

    def __init__(self, reason: str, target: str = "") -> None:
        self.reason = reason
        super().__init__(
            f"No pulses were found{target and f' in {target!r}'} to build a template from. {reason} To take such "
            "transients for pulses all the same, give template.path, or template.rise and template.decay (in Python, "
            "template=)."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NoPulses, (self.reason,)


def given_samples(streams: Streams, options: PulseOptions) -> np.ndarray:
    """Return the external trigger's times in samples, rising and at most one for each sample."""
    samples = np.sort(np.asarray(options.times, dtype=float) * streams.fs)
    whole, first = np.unique(np.round(samples), return_index=True)
    return np.asarray(samples[first[(whole >= 0) & (whole < streams.segments[-1][1])]])


@dataclass(frozen=True)
class Survey:
    """What was learned of a target's pulses.

    Attributes:
        template: The given one, or one cut from the learned shape.
        holes: Spans, ``[span, 2]``, that are missing from every version. The ``saturated`` ones are among them.
        noise: A separate pulse-free recording.
        drifts: What has been taken out of each version's baseline.
        fitters: Of the versions that need their own, as far as that has been asked.
    """

    streams: Streams
    sample: Sample
    learned: Learned
    template: np.ndarray
    holes: np.ndarray
    saturated: np.ndarray
    noise: Streams | None
    drifts: Mapping[str, Drift | None] = field(default_factory=dict)
    fitters: dict[str, PulseFitter | None] = field(default_factory=dict)

    def drift_at(self, name: str, samples: np.ndarray) -> np.ndarray:
        drift = self.drifts.get(name)
        return np.zeros(len(samples)) if drift is None else drift(samples)

    def version(self, name: str) -> Sliceable:
        return masked(self.streams.versions[name], self.holes)

    def with_threshold(self, threshold: float) -> Survey:
        fitter = self.learned.fitter
        if threshold == fitter.threshold:
            return self
        return replace(self, learned=replace(self.learned, fitter=replace(fitter, threshold=threshold)))

    def found(self) -> Pulses:
        whole = self.sample.spans == self.sample.segments == self.streams.segments
        known = self.learned.pulses if whole else None
        return self.learned.fitter.find(self.version(self.streams.reference), self.streams.segments, known)

    def refitted(self, pulses: Pulses) -> Pulses:
        return self.learned.fitter.refit(self.version(self.streams.reference), self.streams.segments, pulses)

    def fitted_in(self, name: str, stream: Sliceable, segments: Sequence[Span], pulses: Pulses) -> Pulses:
        """The reference's pulses as they are in a ``stream`` of another version.

        The cleanest version tells them best. But one with less noise after all, or with pulses of another size,
        gets a fit of its own: what the reference's fit left there would count as its noise.
        """
        distortion = self.streams.distortions.get(name, np.asarray)
        families = [replace(own, shape=_distorted(own.shape, distortion)) for own in self.learned.fitter.families]
        length = len(aligned([family.shape for family in families])[0].mean)

        def distorted(table: Pulses) -> Pulses:
            # The steps have a table of their own, and keep their shape.
            shapes = (replace(own, components=distortion(cropped(own.components, 0, length))) for own in table.shapes)
            return replace(table, shapes=tuple(shapes)) if name in self.streams.distortions else table

        if name not in self.fitters:
            sample = Sample.of(self.version(name), self.sample.spans).with_floor(self.sample.floor)
            sample.values[np.isnan(self.sample.values)] = np.nan
            learned, self.fitters[name] = replace(self.learned, pulses=distorted(self.learned.pulses)), None
            if len(learned.pulses) and not describes(learned, sample):
                whitener = _whitener_of(self.noise, name, learned.fitter.shape, sample.floor)
                self.fitters[name] = adapted(learned, sample, families, whitener)
        fitter = self.fitters[name]
        return distorted(pulses) if fitter is None else fitter.refit(stream, segments, pulses)


def survey(streams: Streams, options: PulseOptions, noise: Streams | None = None, effort: Effort = PRECISE) -> Survey:
    """Learn the pulses' shapes and their noise. Raises ``NoPulses`` without a template or a pulse to make one from."""
    raw = streams.versions.get("raw", streams.versions[streams.reference])
    holes, saturated = unusable_spans(raw, streams.segments)
    stream = masked(streams.versions[streams.reference], holes)
    sample = sample_with_pulses(stream, streams.segments, streams.event_length, LEAST_SAMPLE * (effort is PRECISE))
    sample = _without_clipped_pulses(sample, saturated)
    sample = sample.with_floor(noise_floor(sample))
    template, smooth = _first_template(streams, options), options.template is None
    split = partial(_further_families, streams, options, sample, None if smooth else template)

    def learned_from(start: PulseShape | Learned) -> Learned:
        shape = start if isinstance(start, PulseShape) else start.fitter.shape
        whitener = _whitener_of(noise, streams.reference, shape, sample.floor)
        learned = learn(sample, start, options.threshold, whitener, smooth, effort, split=split)
        if learned is None:
            raise InputError("The data are too short, or have too many gaps, to tell their noise. Use more data.")
        return learned

    if template is None:
        outcome = examine(sample, options.threshold, streams.event_length, effort, split)
        if isinstance(outcome, Refusal):
            raise NoPulses(outcome.reason)
        learned = outcome if noise is None else learned_from(outcome)
    else:
        learned = learned_from(PulseShape.of(template))
    if options.length is not None and noise is None and effort is PRECISE and not streams.event_length:
        learned = _for_long_events(learned, sample, options, streams.fs)
    if template is None:
        template = _template_of(learned, noise or streams, streams.event_length, options)
    elif options.template is None and _shows_its_shape(learned, sample, streams, options):
        # The average at an external trigger holds every family, and is blurred by the trigger's jitter.
        template = _in_place_of(template, learned)
    return Survey(streams, sample, learned, template, holes, saturated, noise)


def _without_clipped_pulses(sample: Sample, saturated: np.ndarray) -> Sample:
    """Return the sample with its clipped pulses as holes, unless it would then hold too little to learn from.

    They show no shape, and those of a family that is always clipped would count as noise. A few do no such harm.
    """
    if len(saturated) < CLIPPED_FAMILY:
        return sample
    values, base = sample.values.copy(), np.nanmedian(sample.values)
    for (start, stop), (first, last) in zip(sample.spans, sample.segments, strict=True):
        for begin, end in (saturated[(saturated[:, 0] >= start) & (saturated[:, 1] < stop)] - start + first).tolist():
            tail = np.abs(sample.values[end : min(last, end + LONGEST_AVERAGE)] - base)
            decay = int(np.argmax(np.r_[tail, 0] < np.nan_to_num(tail[0], nan=np.inf) / np.e))
            values[max(first, begin - decay) : min(last, end + CLIPPED_DECAYS * decay)] = np.nan
    masked_sample = replace(sample, values=values)
    has_enough = np.isnan(values).mean() < 1 / 2 and spike_count(masked_sample) >= UNCLIPPED_PULSES
    return masked_sample if has_enough else sample


def _shows_its_shape(learned: Learned, sample: Sample, streams: Streams, options: PulseOptions) -> bool:
    """Whether the pulses at most of an external trigger's times are large enough to show their shape one by one."""
    onsets = _in_stream(learned.pulses, sample)[learned.pulses.size > CLEAR_SIZE]
    given, marks = given_samples(streams, options), learned.fitter.shape.marks
    given = given[overlap_counts(np.array(sample.spans), given, 1) > 0]
    return bool(
        at_times(onsets, given, marks.rise + marks.decay, len(learned.fitter.shape.mean)).sum()
        > max(MIN_PULSES, len(given) / 2)
    )


def _in_stream(pulses: Pulses, sample: Sample) -> np.ndarray:
    """Return the onsets of a sample's pulses as samples of the stream that it was taken from."""
    spans, segments = np.array(sample.spans)[:, 0], np.array(sample.segments)[:, 0]
    return np.asarray(pulses.onsets + (spans - segments)[np.searchsorted(segments, pulses.segments[:, 0])])


def _in_place_of(average: np.ndarray, learned: Learned) -> np.ndarray:
    """Return the particles' learned shape, with the length of an average pulse and with its rise at the same time."""
    shape, marks = learned.fitter.shape, Landmarks.of(average)
    risen = [
        int(np.argmax(np.abs(own[: at + 1]) > abs(own[at]) / 2))
        for own, at in ((average, marks.peak), (shape.mean, shape.marks.peak))
    ]
    return shape.template(len(average), shape.marks.onset + risen[0] - risen[1]) / learned.fitter.basis.noiseless_peak()


def _further_families(
    streams: Streams, options: PulseOptions, sample: Sample, template: np.ndarray | None, learned: Learned
) -> tuple[list[Family], Seeds] | None:
    pulses = learned.pulses
    onset = usual_onset(pulses) if streams.event_length else None
    if len(pulses) < 2 * MIN_PULSES or (streams.event_length and onset is None):
        return None
    is_pulser = of_pulser(pulses, _in_stream(pulses, sample), streams, options)
    return family_start(sample, learned, is_pulser, template, onset)


def _for_long_events(learned: Learned, sample: Sample, options: PulseOptions, fs: float) -> Learned:
    """A long event holds other pulses. They are fitted through as long a filter, or their errors would widen it."""
    marks = learned.fitter.shape.marks
    length = Framing.from_seconds(options.length or 0, fs).length
    if length <= 2 * learned.fitter.whitener.order or not len(learned.pulses):
        return learned
    effort = replace(PRECISE, decays=length // (marks.decay + marks.rise) + 1)
    return learn(sample, learned, options.threshold, None, options.template is None, effort) or learned


def _first_template(streams: Streams, options: PulseOptions) -> np.ndarray | None:
    """The given one, or the average at the times of an external trigger."""
    if options.template is not None:
        template = checked_template(options.template).numpy()
        if streams.event_length not in (None, len(template)):
            raise InputError(
                f"The template has {len(template)} samples and the events {streams.event_length}. Cut them alike, to "
                "the same number of samples."
            )
        if options.length is None or streams.event_length:
            return template
        return lengthened(template, max(len(template), Framing.from_seconds(options.length, streams.fs).length))
    if options.times is None or streams.event_length or len(samples := given_samples(streams, options)) < 2:
        return None
    onsets = np.round(samples).astype(np.int64)
    length = max(16, min(LONGEST_AVERAGE, int(0.8 * np.median(np.diff(onsets)))))
    length = length if options.length is None else Framing.from_seconds(options.length, streams.fs).length
    starts = evenly(onsets, max(64, AVERAGED_SAMPLES // length)) - round(PRETRIGGER * length)
    stream = streams.versions[streams.reference]
    events = cut(stream, starts, length)
    average = average_pulse(events, align=False)
    # Whatever the average holds before the trigger is noise.
    if np.ptp(average[: max(2, round(PRETRIGGER * length / 2))]) < NOISY_AVERAGE:
        return average
    shape = shape_in_noise(events, sampled_pieces(stream, streams.segments, length), streams.fs)
    if shape is None:
        warn(
            f"The average of {len(events)} events at the trigger times shows no pulse above its noise, so the "
            "amplitudes mean little. Check the times, or give template.path, or template.rise and template.decay."
        )
    return average if shape is None else shape


def _template_of(learned: Learned, noise: Streams, event_length: int | None, options: PulseOptions) -> np.ndarray:
    """Its length follows from the pulse and the amount of data alone."""
    shape, marks, peak = learned.fitter.shape, learned.fitter.shape.marks, learned.fitter.basis.noiseless_peak()
    if event_length:
        return shape.template(event_length, usual_onset(learned.pulses) or round(PRETRIGGER * event_length)) / peak
    if options.length is not None:
        length = Framing.from_seconds(options.length, noise.fs).length
    else:
        tail = int(np.flatnonzero(np.abs(shape.mean) > TEMPLATE_TAIL)[-1]) - marks.onset
        width = marks.decay + marks.rise
        length = fast_length(max(32, TEMPLATE_DECAYS * marks.decay, round(tail / (1 - PRETRIGGER))))
        while length > 4 * width and sum((b - a) // length for a, b in noise.inner_segments) < WANTED_WINDOWS:
            length = max(4 * width, 3 * length // 4)
        length = min(length, noise.event_length or length)
    return shape.template(length, round(PRETRIGGER * length)) / peak


def usual_onset(pulses: Pulses) -> int | None:
    """In records: the sample at which their pulses begin, if most of the records that have one agree on it."""
    inside = pulses[pulses.is_inside]
    order = np.argsort(-np.abs(inside.size))
    largest = order[np.unique(inside.segments[order, 0], return_index=True)[1]]
    onsets = (inside.onsets - inside.segments[:, 0])[largest]
    if not len(onsets):
        return None
    middle, length = int(np.median(onsets)), int(inside.segments[0, 1] - inside.segments[0, 0])
    return middle if (np.abs(onsets - middle) <= length // 16).mean() > 0.5 else None


def _whitener_of(noise: Streams | None, name: str, shape: PulseShape, floor: float) -> Whitener | None:
    if noise is None:
        return None
    sample = Sample.of(noise.versions[name], sampled_spans(noise.segments, SPECTRUM_SAMPLES, noise.event_length))
    return Whitener.of(sample.with_floor(floor).values, sample.segments, whitening_order(shape))


def _distorted(shape: PulseShape, distortion: Callable[[np.ndarray], np.ndarray]) -> PulseShape:
    """Long enough for what the distortion makes ring."""
    length = len(shape.mean)
    while length < LONGEST_RINGING and np.abs(distortion(cropped(shape.mean, 0, 2 * length))[length:]).max() > 1e-6:
        length *= 2
    return shape.mapped(lambda rows: distortion(cropped(rows, 0, length)))
