"""From fitted transients to a table of events: which ones count, and which of those can be used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import Note
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.families import main_sign
from torchdenoise.pulses.engine.model import PARTICLE
from torchdenoise.pulses.engine.shape import Marks
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.pulses.template import PRETRIGGER, baseline, continued
from torchdenoise.quality.spans import merged, overlap_counts, pairs_within, without_spans

FLAGS = ("pileup", "saturated", "incomplete", "guarded", "chi2", "step", "noisy")
# An event is as good as a lone one while neighbours and holes raise its variance by less than this factor.
RESOLVED = 1.3
# In noise that is this many times louder than usual, one event in 500 is off by five times the quoted resolution.
NOISY = 1.6
# In thresholds. Within a record, a lower second pulse is taken for the tail of the noise.
CLEAR = 2.0
# In thresholds: a bend of the baseline does not pass for a higher pulse than this.
FAINT = 6.0
# A Gaussian takes this many σ to rise from 10% to 90%.
RISE_SIGMAS = 2.56


@dataclass(frozen=True)
class Judged:
    """The events. Each array has an entry per event, but for the ``template`` and ``event_of``.

    Attributes:
        template: The particles' pulse, with the sign that makes their amplitudes positive. It begins at ``onset``.
        own: The event's row among the fitted transients. ``event_of`` is each transient's event, or −1.
        signs: What turns the amplitude of its shape into one with the template's sign.
        is_trusted: It is whole, well fitted, in the usual noise, and loses little to its neighbours.
        usable: It is trusted and passes the shape cut.
        rise, decay: Its rise time and its decay time, in samples.
        wrong_sign: How many triggers the choice of polarity dropped.
        least_error: The σ that its amplitude has at least, whatever its fit says.
        notes: What combined channels have against the events.
    """

    template: np.ndarray
    onset: int
    starts: np.ndarray
    own: np.ndarray
    event_of: np.ndarray
    signs: np.ndarray
    is_pulser: np.ndarray
    is_particle: np.ndarray
    flags: dict[str, np.ndarray]
    is_trusted: np.ndarray
    usable: np.ndarray
    rise: np.ndarray
    decay: np.ndarray
    shape_score: np.ndarray
    wrong_sign: int
    least_error: np.ndarray | float = 0.0
    notes: Sequence[Note] = ()

    @property
    def in_spectrum(self) -> np.ndarray:
        """Marks the usable events, and the trusted ones of a pulser that has a shape of its own."""
        return np.asarray(self.usable | self.is_trusted & self.is_pulser & ~self.is_particle)

    def amplitudes(self, events: Events) -> np.ndarray:
        """Return each event's amplitude, from any fit of the same transients."""
        is_counted = self.event_of >= 0
        return self.signs * np.bincount(self.event_of[is_counted], events.amplitude[is_counted], len(self.own))

    def rows_of(self, event: int) -> np.ndarray:
        return np.flatnonzero(self.event_of == event)


def judge(channel: Channel, events: Events, options: PulseOptions, template: np.ndarray) -> Judged:
    """Make events of the transients. The ``template`` gives their length, and its sign holds for both polarities."""
    streams, model, rows, length = channel.streams, events.model, events.rows, len(template)
    template = template - baseline(template)
    marks = Marks.of(template, np.arange(length))
    upward = np.array([np.sign(Marks.of(shape.typical[0], model.grid.times).height) for shape in model.shapes])
    is_pulse, heights = events.is_pulse & events.is_inside, events.size * upward[rows["shape"]]
    is_usual = is_pulse & (rows["shape"] == PARTICLE) & ~events.is_poor
    usual = main_sign(events.size[is_usual]) * upward[PARTICLE]
    wanted = {"auto": usual, "both": np.sign(marks.height), "positive": 1, "negative": -1}[options.polarity]

    is_given = np.isfinite(rows["given"])
    has_times = bool(streams.event_length) or options.times is not None
    leaders = _leaders(events, is_pulse, is_given)
    is_event = is_given if has_times else is_pulse
    is_kept = is_event & (has_times or options.polarity == "both" or wanted * heights > 0)
    own = np.flatnonzero(is_kept)
    event_of = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[leaders]
    chosen = events[own]

    onset = round(marks.onset)
    starts = np.round(chosen.onsets - marks.onset).astype(np.int64)
    if streams.event_length:
        starts = chosen.rows["start"]
        usual_onset = round(float(np.median(chosen.rows["given"] - starts)))
        # Only pulses or a trigger say where the template belongs.
        if (is_pulse.any() and np.abs(chosen.size).max() > model.threshold or options.times is not None) and abs(
            usual_onset - onset
        ) > 0:
            template, onset = _moved(template, onset, usual_onset), usual_onset

    # Holes cost precision as neighbours do. All records lose some to their ends.
    losses = (chosen.rows["lone"] / model.resolutions[chosen.rows["shape"]]) ** 2
    losses /= np.median(losses) if streams.event_length else 1
    least = CLEAR * model.threshold * rows["level"] if streams.event_length else 0
    is_counted = events.is_pulse & (np.abs(events.size) >= least)
    is_counted &= leaders == np.arange(len(rows))
    steps = events.onsets[~events.is_pulse].astype(np.int64)
    peak = (starts, length) if streams.event_length else (starts + onset, model.width)
    saturated = overlap_counts(channel.saturated, *peak) > 0
    is_beyond = (starts < chosen.rows["start"]) | (starts + length > chosen.rows["stop"])
    flags = {
        "pileup": overlap_counts(events[is_counted].occupied(), starts, length) > is_counted[own],
        "saturated": saturated,
        "incomplete": is_beyond | (losses > RESOLVED) & ~saturated,
        "guarded": overlap_counts(streams.guarded, starts, length) > 0,
        "chi2": chosen.is_poor & ~saturated,
        "step": overlap_counts(steps[:, None] + [0, 1], starts, length) > 0,
        "noisy": chosen.rows["level"] > NOISY * max(1, events.level),
    }
    is_whole = ~(saturated | flags["incomplete"])
    is_resolved = chosen.crowding * losses < RESOLVED
    # A pulse beside a higher step may be a part of that step's edge.
    beside, step = pairs_within(chosen.onsets, np.sort(events.onsets[~events.is_pulse]), model.noise.order)
    is_lower = np.abs(chosen.amplitude[beside]) < np.abs(events.amplitude[~events.is_pulse][step])
    is_resolved[beside[is_lower & (np.abs(chosen.size[beside]) < FAINT * model.threshold)]] = False
    is_trusted = is_whole & is_resolved & ~(flags["chi2"] | flags["noisy"])

    score, (rise, decay) = chosen.shape_score.copy(), chosen.rise_and_decay()
    parts = np.flatnonzero((event_of >= 0) & ~is_kept)
    # A part that the fit needs is itself that many σ of a deviation.
    np.maximum.at(score, event_of[parts], np.abs(events.amplitude / events.error)[parts])
    lags = events.onsets[parts] - chosen.onsets[event_of[parts]]
    shares = events.amplitude[parts] / (events.amplitude[parts] + chosen.amplitude[event_of[parts]])
    rise = np.hypot(
        rise, RISE_SIGMAS * np.sqrt(np.bincount(event_of[parts], shares * (1 - shares) * lags**2, len(own)))
    )
    is_unlike = is_whole & (score > (options.shape_cut or np.inf))
    # A pulser's pulse is no particle's, but nothing is wrong with it.
    flags["chi2"] |= is_unlike & ~chosen.rows["is_pulser"]
    return Judged(
        template=template * wanted * np.sign(marks.height),
        onset=onset,
        starts=starts,
        own=own,
        event_of=event_of,
        signs=wanted * upward[chosen.rows["shape"]],
        is_pulser=chosen.rows["is_pulser"],
        is_particle=chosen.rows["shape"] == PARTICLE,
        flags=flags,
        is_trusted=is_trusted,
        usable=is_trusted & ~is_unlike,
        rise=np.where(is_whole, rise, np.nan),
        decay=np.where(is_whole, decay, np.nan),
        shape_score=np.where(is_whole, score, np.nan),
        wrong_sign=int(is_event.sum()) - len(own),
    )


def learned_template(events: Events, length: int, shape: int = PARTICLE) -> np.ndarray:
    """Return a shape for events of this length. In records it begins where their pulses do."""
    model, given = events.model, events.rows[np.isfinite(events.rows["given"])]
    is_record = len(given) and length == given["stop"][0] - given["start"][0]
    onset = round(float(np.median(given["given"] - given["start"])) if is_record else PRETRIGGER * length)
    return model.grid.at(model.shapes[shape].typical[0], np.arange(length) - onset)


def _moved(template: np.ndarray, onset: int, wanted: int) -> np.ndarray:
    longer = np.r_[np.zeros(len(template)), continued(template, len(template))]
    return longer[len(template) + onset - wanted :][: len(template)]


def _leaders(events: Events, is_pulse: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    """Return the row that stands for each transient. A pulse at a given time includes those within its rise."""
    marks, leaders, given = events.model.marks, np.arange(len(events)), np.flatnonzero(is_given)
    parts, own = pairs_within(events.onsets, events.onsets[given], marks.peak - marks.onset)
    is_part = is_pulse[parts] & ~is_given[parts] & (events.amplitude[parts] * events.amplitude[given[own]] > 0)
    leaders[parts[is_part]] = given[own[is_part]]
    return leaders


def spoiled_spans(channel: Channel, events: Events) -> np.ndarray:
    """Return ``[span, 2]``: where subtracting the fit does not leave noise."""
    # The tail at the start of a stream may be that of several pulses. Records often have one, and cannot be spared.
    is_spoiled = events.is_poor | events.rows["is_tail"] & (not channel.streams.event_length)
    # A pulse whose core has a hole is fitted only loosely.
    is_spoiled |= overlap_counts(events.holes, events.model.grid.firsts(events.onsets), events.model.core) > 0
    return merged(np.concatenate([events[is_spoiled].occupied(), events.holes, channel.holes]))


def live_spans(channel: Channel, events: Events) -> np.ndarray:
    """Return ``[span, 2]``: the samples at which one more pulse would have been an event of its own."""
    inside, marks = events[events.is_inside], events.model.marks
    firsts = np.round(inside.onsets).astype(np.int64)
    dead = np.where(inside.is_poor, events.model.width, round(marks.peak - marks.onset))
    after_pulses = np.stack([firsts, np.minimum(firsts + dead, inside.rows["stop"])], axis=1)
    return without_spans(
        np.array(channel.streams.segments), np.concatenate([after_pulses, channel.missing, events.holes])
    )
