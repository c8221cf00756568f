"""From streams to events: one set of triggers and noise windows, measured in each method's version."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.energy.anchors import Amplitudes
from torchdenoise.energy.stabilising import Stabilised, stabilised
from torchdenoise.errors import Note
from torchdenoise.pulses.channel import Channel, event_length, hints_of
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.learning import check_fits
from torchdenoise.pulses.engine.model import PARTICLE
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.faint_pulses import learn_however_faint
from torchdenoise.pulses.joint.agreement import with_agreement
from torchdenoise.pulses.judging import Judged, judge, learned_template, live_spans, spoiled_spans
from torchdenoise.pulses.measurement import Fits, Measurement, conditions_of, measure
from torchdenoise.pulses.noise_choice import NoiseChoice
from torchdenoise.pulses.notes import doubts_about
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.pulses.versions import Averaged, Versions
from torchdenoise.quality.spans import overlap_counts, without_spans
from torchdenoise.sources import Sliceable

# A given template is reported if it costs the measured pulses more than this share of their signal-to-noise ratio.
MISMATCH = 0.03


@dataclass(frozen=True, repr=False)
class Analysis:
    """The events of one target, and each method's measurement of them.

    Attributes:
        usable: The events whose amplitude can be trusted and that pass the shape cut. Among them are the ``good``
            ones, and those beside another pulse or a step that are measured as precisely.
        live_time: Seconds in which a pulse would have been found.
        cuts: How many triggers had the other polarity, and how many events have each flag.
        spoiled: The spans in which ``noise`` is no noise.
        notes: What a user should know before quoting these figures.
        corrections: What ``corrected`` amplitudes are corrected for.
        fitted: Each method's fit of the transients, of which the ``selection`` makes events.
        quiet: The separate recording without pulses, if there is one.
        has_times: Whether an external trigger gave the events' times.
        noise_choice: The windows on which the noise was measured.
        template_noise: A measured template holds the noise of one event times this. It is 0 for a given template.
        in_spectrum: The usable events, and the pulser's whose amplitude can be trusted. Lines are made from these.
        gain: What the run's lines and its pulser have shown of the gain.
        gain_in_doubt: The spans beside a step of the gain. Only if there are any, the ``flags`` include ``gain``.
    """

    flags: dict[str, np.ndarray]
    methods: dict[str, Measurement]
    usable: np.ndarray
    live_time: float
    cuts: dict[str, int]
    spoiled: np.ndarray
    notes: list[Note]
    corrections: list[str]
    channel: Channel
    quiet: Streams | None
    has_times: bool
    selection: Judged
    fitted: Mapping[str, Events]
    noise_choice: NoiseChoice
    template_noise: float
    in_spectrum: np.ndarray
    gain: Stabilised
    gain_in_doubt: np.ndarray

    @property
    def streams(self) -> Streams:
        return self.channel.streams

    @property
    def fs(self) -> float:
        return self.streams.fs

    @property
    def events(self) -> Events:
        """The transients as they were found, in the cleanest version."""
        return self.fitted[self.streams.reference]

    @property
    def starts(self) -> np.ndarray:
        """The events' first samples. Their pulses begin ``onset`` samples later."""
        return self.selection.starts

    @property
    def onset(self) -> int:
        return self.selection.onset

    @property
    def noise(self) -> Mapping[str, Sliceable]:
        """Each method's stream without its pulses."""
        return self.noise_choice.versions

    @property
    def noise_starts(self) -> np.ndarray:
        return self.noise_choice.windows[:, 0]

    @property
    def noise_origin(self) -> str:
        """``"separate"``, ``"between"`` the pulses, or the pulse fit's ``"residuals"``."""
        return self.noise_choice.origin

    @property
    def max_shift(self) -> float:
        """The seconds within which an optimal filter should look for the time of an event."""
        length = self.streams.event_length
        return (length / 8 if length else max(2, 1.5 * self.events.model.rise)) / self.fs

    @property
    def good(self) -> np.ndarray:
        """Marks the usable events that have nothing else in them."""
        return np.asarray(self.usable & ~(self.flags["pileup"] | self.flags["step"]))

    @property
    def kind(self) -> np.ndarray:
        """For each event, ``"pulser"`` or ``"particle"``."""
        return np.where(self.selection.is_pulser, "pulser", "particle")

    @property
    def rise_time(self) -> np.ndarray:
        return self.selection.rise / self.fs

    @property
    def decay_time(self) -> np.ndarray:
        return self.selection.decay / self.fs

    @property
    def shape_score(self) -> np.ndarray:
        return self.selection.shape_score

    def __repr__(self) -> str:
        own = self.methods[self.streams.reference]
        flagged = ", ".join(f"{count} {flag}" for flag, count in self.cuts.items() if count and flag != "polarity")
        return (
            f"{len(self.starts)} events in {self.live_time:.6g} s of live time, {self.usable.sum()} of them usable. "
            f"The resolution is {own.filter.resolution:.4g}. Flags: {flagged or 'none'}."
        )

    def times(self, method: str) -> np.ndarray:
        return np.asarray((self.starts + self.onset) / self.fs + self.methods[method].shift)


@torch.no_grad()
def analyze(streams: Streams, options: PulseOptions, noise: Streams | None = None) -> Analysis:
    """Find the events and measure them in each version. Raises ``NoPulses`` if there is nothing to measure with."""
    channel, hints = Channel.of(streams), hints_of(options, streams, noise)
    learned, hints = learn_however_faint(channel.trace(), hints)
    hints = replace(hints, length=hints.length or event_length(learned.model, noise or streams))
    model = replace(learned.model, threshold=options.threshold_for(learned.model, streams.fs))
    events = find(model, channel.trace(), hints, learned)
    if hints.template is None:
        check_fits(events)
    given = None if options.rebuild else hints.template
    is_given = given is not None and options.template is not None
    template = learned_template(events, hints.length or 0) if given is None else given[0]
    judged = with_agreement(channel, events, judge(channel, events, options, template))
    spoiled = spoiled_spans(channel, events)
    averaged = Averaged.of(events, judged, options.times is not None and not streams.event_length)
    fitted, filters, quiet = Versions(channel, events, judged, hints, options, noise).measured(averaged)
    # Without a template, nothing says that the pulses do not begin at their given times.
    delay = events.delay if options.template is None else 0.0

    def measured(name: str) -> Measurement:
        fits, average = (
            Fits.of(fitted[name], judged, streams.fs, delay),
            averaged.pulse(channel, name, fitted[name], judged),
        )
        return measure(fits, filters[name], average, quiet.versions[name], quiet.windows)

    methods = streams.by_method(measured, "Optimal filters")
    gain = stabilised(
        {name: _for_gain(own, judged, streams.fs) for name, own in methods.items()},
        streams.reference,
        judged.in_spectrum & ~judged.flags["guarded"],
        judged.is_pulser,
    )
    in_doubt = gain.track.spans_in_doubt(streams.segments[-1][1]) if gain.track else np.zeros((0, 2), dtype=np.int64)
    is_sure = overlap_counts(in_doubt, judged.starts + judged.onset, 1) == 0
    notes = doubts_about(events, judged, options, streams.fs) + (gain.track.notes() if gain.track else [])
    notes += judged.notes
    if is_given:
        # A train that nobody has called a pulser's may be all the pulses that there are.
        is_named = options.pulser_times is not None or options.pulser_period is not None
        shape = PARTICLE if is_named or judged.is_particle.any() else model.pulser
        notes += _about_template(events, shape, filters[streams.reference])
    return Analysis(
        flags=judged.flags if is_sure.all() else judged.flags | {"gain": ~is_sure},
        methods={name: replace(own, corrected=gain.amplitudes[name]) for name, own in methods.items()},
        usable=judged.usable & is_sure,
        live_time=float(np.diff(without_spans(live_spans(channel, events), in_doubt)).sum()) / streams.fs,
        cuts={"polarity": judged.wrong_sign} | {flag: int(marked.sum()) for flag, marked in judged.flags.items()},
        spoiled=spoiled,
        notes=notes,
        corrections=gain.causes,
        channel=channel,
        quiet=noise,
        has_times=options.times is not None,
        selection=judged,
        fitted=fitted,
        noise_choice=quiet,
        template_noise=0.0 if is_given or not len(averaged.chosen) else averaged.weight**-0.5,
        in_spectrum=judged.in_spectrum & is_sure,
        gain=gain,
        gain_in_doubt=in_doubt,
    )


def _for_gain(own: Measurement, judged: Judged, fs: float) -> Amplitudes:
    return Amplitudes(own.amplitude, own.filter.resolution, conditions_of(own, judged, fs))


def _about_template(events: Events, shape: int, of: ExactFilter) -> list[Note]:
    fit = of.fit(learned_template(events, of.length, shape), of.length / 2 / of.fs)
    found = fit.amplitude**2 * of.information
    loss = 1 - np.sqrt(found / (found + fit.chi2))
    if loss < max(MISMATCH, (5 * events.model.shapes[shape].error) ** 2):
        return []
    return [
        Note(
            "template-misfit",
            f"The given template is not the shape of the measured pulses, and its optimal filter loses {loss:.0%} of "
            "their signal-to-noise ratio. The quoted resolution holds for pulses of the template's shape. To quote it "
            "for the pulses' own shape, set template.rebuild=true.",
            loss=loss,
        )
    ]
