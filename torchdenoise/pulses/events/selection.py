"""From fitted pulses to events: which ones count, and what is wrong with each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.events.odd_shapes import odd_shapes
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.events.survey import Survey, external_onsets, usual_onset
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.learning import main_sign
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.pulses.model.template import PRETRIGGER, Landmarks, baseline, moved
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.spans import merged, overlap_counts
from torchdenoise.sources import pieces_of

FLAGS = ("pileup", "saturated", "incomplete", "guarded", "chi2")
# A piled-up event is as good as a lone one while its neighbours raise its variance by less than this factor.
RESOLVED = 1.3
# Two pulses whose filtered shapes overlap by more than this are found as one, unless they are very large.
UNRESOLVED = 0.9
# In thresholds.
CLEAR = 2.0


@dataclass(frozen=True)
class Selection:
    """The events. ``template`` has the chosen sign, so that their amplitudes are positive.

    Attributes:
        pulses: All that were fitted, of either sign. ``own`` is each event's row in them, or -1.
        max_shift: How far the optimal filter may move from ``starts``, in seconds, and ``polarity`` its sign.
        resolved: Whether an event's amplitude is as precise as a lone pulse's.
        wrong_sign: How many triggers the choice of polarity dropped.
        is_timed: Whether an external trigger gave the events' times.
    """

    template: np.ndarray
    starts: np.ndarray
    onset: int
    pulses: Pulses
    own: np.ndarray
    max_shift: float
    polarity: int
    flags: dict[str, np.ndarray]
    resolved: np.ndarray
    wrong_sign: int
    is_timed: bool


def occupied_by(pulses: Pulses, marks: Landmarks) -> np.ndarray:
    """``[pulse, 2]``: from before each one's rise until it has sunk into the noise."""
    spans = np.stack([pulses.onsets - 2 - marks.rise, pulses.onsets + marks.extent(pulses.size)], axis=1)
    return np.asarray(spans.clip(pulses.segments[:, :1], pulses.segments[:, 1:]))


def select_events(survey: Survey, options: PulseOptions) -> Selection:
    streams, pulses, template = survey.streams, survey.found(), survey.template
    marks, shape, length = Landmarks.of(template), survey.learned.fitter.shape, len(template)
    upward = int(np.sign(template[marks.peak] - baseline(template)[0]))
    signed = pulses.size * shape.sign
    usual = main_sign(signed[pulses.is_inside & ~pulses.poor] * upward) * upward
    sign = {"auto": usual, "both": 0, "positive": 1, "negative": -1}[options.polarity]
    template = template * (sign * upward or 1)
    onset, max_shift, polarity, wrong_sign = marks.onset, max(2, marks.rise) / streams.fs, 0, 0
    if streams.event_length:
        template, onset = _at_usual_onset(template, marks, pulses)
        starts, max_shift = np.array([start for start, _ in streams.segments]), length / (8 * streams.fs)
        own = _largest_near(starts + onset, pulses, length // 8)
    elif options.times is not None:
        onset = onset if options.template is not None else round(PRETRIGGER * length)
        starts = external_onsets(streams, options) - onset
        pulses = _with_unseen(survey, pulses, starts + marks.onset, marks)
        own = _largest_near(starts + marks.onset, pulses, marks.rise + marks.decay)
    else:
        own = np.flatnonzero(pulses.is_inside & (signed * sign >= 0))
        starts, polarity, wrong_sign = pulses.onsets[own] - onset, abs(sign), int(pulses.is_inside.sum()) - len(own)

    def of_own(column: np.ndarray, without: float) -> np.ndarray:
        return np.append(column, np.array(without, dtype=column.dtype))[own]

    # Within a record, what barely triggers is taken for the tail of the noise.
    counted = np.abs(pulses.size) >= CLEAR * options.threshold * bool(streams.event_length)
    flags = _flags(survey, starts, length, occupied_by(pulses[counted], shape.marks), of_own(counted, False))
    flags["chi2"] = of_own(pulses.poor | odd_shapes(pulses), False) & ~flags["saturated"]
    inflation = of_own(pulses.inflation, 0.0)
    lone = np.quantile(inflation[own >= 0], 0.1) if (own >= 0).any() else 1.0
    # What a neighbour's poor fit leaves behind is in this event too.
    beside_poor = overlap_counts(occupied_by(pulses[pulses.poor], shape.marks), starts, length) > 0
    resolved = ~flags["pileup"] | (inflation < RESOLVED * lone) & (own >= 0) & ~beside_poor
    is_timed = options.times is not None and not streams.event_length
    return Selection(template, starts, onset, pulses, own, max_shift, polarity, flags, resolved, wrong_sign, is_timed)


def _flags(
    survey: Survey, starts: np.ndarray, length: int, occupied: np.ndarray, is_among: np.ndarray
) -> dict[str, np.ndarray]:
    limits = np.array(survey.streams.segments)
    segment = np.searchsorted(limits[:, 0], starts, side="right") - 1
    marks, onset = survey.learned.fitter.shape.marks, Landmarks.of(survey.template).onset
    # In a stream, a neighbour's saturation does not make this pulse a saturated one.
    peak = (starts, length) if survey.streams.event_length else (starts + onset, marks.rise + marks.decay)
    return {
        "pileup": overlap_counts(occupied, starts, length) > is_among,
        "saturated": overlap_counts(survey.saturated, *peak) > 0,
        "incomplete": (segment < 0) | (starts + length > limits[segment, 1]),
        "guarded": overlap_counts(survey.streams.guarded, starts, length) > 0,
    }


def _at_usual_onset(template: np.ndarray, marks: Landmarks, pulses: Pulses) -> tuple[np.ndarray, int]:
    """A template that starts elsewhere than the records' pulses is moved, because a shift by the filter wraps round."""
    onset = usual_onset(pulses)
    if onset is None or abs(onset - marks.onset) <= max(2, marks.rise // 2):
        return template, marks.onset
    return moved(template, len(template), onset), onset


def _largest_near(onsets: np.ndarray, pulses: Pulses, reach: int) -> np.ndarray:
    """For each onset, the row of the largest pulse within ``reach`` that no other onset is nearer to, or -1."""
    event, row = pairs_within(onsets, pulses.onsets, reach + 1)
    nearest = np.lexsort((np.abs(onsets[event] - pulses.onsets[row]), row))
    nearest = nearest[np.unique(row[nearest], return_index=True)[1]]
    by_size = nearest[np.argsort(np.abs(pulses.size[row[nearest]]))]
    by_size = by_size[pulses.is_inside[row[by_size]]]
    own = np.full(len(onsets), -1)
    own[event[by_size]] = row[by_size]
    return own


def _with_unseen(survey: Survey, pulses: Pulses, onsets: np.ndarray, marks: Landmarks) -> Pulses:
    """An external trigger's pulses that are below the threshold are in the data all the same."""
    limits = np.array(survey.streams.segments)
    unseen = onsets[_largest_near(onsets, pulses, marks.rise + marks.decay) < 0]
    unseen = unseen[(unseen >= 0) & (unseen < limits[-1, 1]) & ~np.isin(unseen, pulses.onsets)]
    if not len(unseen):
        return pulses
    segments = limits[np.searchsorted(limits[:, 0], unseen, side="right") - 1]
    zeros = np.zeros((len(unseen), len(pulses.components)))
    added = Pulses(
        unseen, segments, zeros, zeros, zeros[:, 0] > 0, zeros[:, 0], pulses.components, pulses.lead, pulses.resolution
    )
    return survey.refitted(Pulses.join([pulses, added]))


def spoiled_spans(survey: Survey, pulses: Pulses) -> np.ndarray:
    """``[span, 2]``: where subtracting the fit does not leave noise."""
    return merged(np.concatenate([occupied_by(pulses[pulses.poor], survey.learned.fitter.shape.marks), survey.holes]))


def live_samples(survey: Survey, pulses: Pulses) -> float:
    """Those in which one more pulse would have been found."""
    basis, stream = survey.learned.fitter.basis, survey.version(survey.streams.reference)
    marks, inside = basis.marks, pulses[pulses.is_inside]
    # Of two pulses that are taken for one, only the second is lost.
    dead = np.where(inside.poor, marks.rise + marks.decay, min(marks.rise, int((basis.side_lobes > UNRESOLVED).sum())))
    spans = merged(np.stack([inside.onsets, np.minimum(inside.onsets + dead, inside.segments[:, 1])], axis=1))
    live = masked(stream, spans)
    return float(sum(np.isfinite(live[start:stop]).sum() for start, stop in pieces_of(survey.streams.segments, 2**20)))
