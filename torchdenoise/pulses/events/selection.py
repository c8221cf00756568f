"""From fitted pulses to events: which ones count, and what is wrong with each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdenoise.pulses.events.kinds import of_pulser
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.events.survey import Survey, given_samples, usual_onset
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.learning import main_sign
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.pulses.model.template import PRETRIGGER, Landmarks, baseline, moved
from torchdenoise.quality.spans import merged, overlap_counts

FLAGS = ("pileup", "saturated", "incomplete", "guarded", "chi2", "step", "noisy")
# A piled-up event is as good as a lone one while its neighbours raise its variance by less than this factor.
RESOLVED = 1.3
# In thresholds.
CLEAR = 2.0
# In noise that is this many times louder than usual, one event in 500 is off by five times the quoted resolution.
NOISY = 1.6
# Pairs within one rise are single events if they are this many times as frequent as chance makes them, and this many
# σ above that. Pairs within the next so many rises tell that chance.
FREQUENT_PAIRS, FREQUENT_PAIRS_SIGMAS, CHANCE_RISES = 2.0, 3.0, 4


@dataclass(frozen=True)
class Selection:
    """The events. ``template`` is the particles', and has the chosen sign, so that their amplitudes are positive.

    Attributes:
        pulses: All that were fitted, of either sign. ``own`` is each event's row in them, or -1.
        parts: By such a row, the rows of all fitted pulses that are parts of its event, if there are several.
        max_shift: How far the optimal filter may move from ``starts``, in seconds, and ``polarity`` its sign.
        resolved: Whether an event's amplitude is as precise as a lone pulse's.
        wrong_sign: How many triggers the choice of polarity dropped.
        given_shifts: Where an external trigger gave the times: how many seconds after the template's each lies.
        family: Each event's. The ``other_templates`` are those of the families from 1 on.
        noise: The variance of each event's noise, over that of a lone event in the usual noise.
    """

    template: np.ndarray
    starts: np.ndarray
    onset: int
    pulses: Pulses
    own: np.ndarray
    parts: Mapping[int, list[int]]
    max_shift: float
    polarity: int
    flags: dict[str, np.ndarray]
    resolved: np.ndarray
    wrong_sign: int
    given_shifts: np.ndarray | None
    is_pulser: np.ndarray
    family: np.ndarray
    other_templates: list[np.ndarray]
    noise: np.ndarray

    def rows_of(self, own: int) -> list[int]:
        """Return the rows of the fitted pulses that make up the event of this row."""
        return self.parts.get(own, [own])

    def tails(self) -> np.ndarray:
        """Return the height of the other pulses at each event's onset."""
        events = zip(self.starts + self.onset, self.own.tolist(), strict=True)
        return np.array([self.pulses.signal(at, at + 1, without=self.rows_of(own))[0] for at, own in events])

    def only(self, rows: np.ndarray) -> Selection:
        """Return some of the events. The others stay among the ``pulses``."""
        per_event = "starts", "own", "resolved", "is_pulser", "family", "noise"
        chosen: dict[str, Any] = {name: getattr(self, name)[rows] for name in per_event}
        shifts = None if self.given_shifts is None else self.given_shifts[rows]
        flags = {flag: marked[rows] for flag, marked in self.flags.items()}
        return replace(self, flags=flags, given_shifts=shifts, **chosen)


def select_events(survey: Survey, pulses: Pulses, options: PulseOptions, joins_pairs: bool | None = None) -> Selection:
    """Make events of the ``pulses``. ``joins_pairs`` says whether two within one rise are one event, if it is known."""
    streams, template = survey.streams, survey.template
    marks, shape, length = Landmarks.of(template), survey.learned.fitter.shape, len(template)
    upward = int(np.sign(template[marks.peak] - baseline(template)[0]))
    usual = main_sign(pulses.size[pulses.is_inside & ~pulses.poor] * shape.sign * upward) * upward
    sign = {"auto": usual, "both": 0, "positive": 1, "negative": -1}[options.polarity]
    template = template * (sign * upward or 1)
    onset, max_shift, polarity, wrong_sign = marks.onset, max(2, marks.rise) / streams.fs, 0, 0
    given = None if options.times is None else given_samples(streams, options)
    if streams.event_length:
        starts, max_shift = np.array([start for start, _ in streams.segments]), length / (8 * streams.fs)
        given = None if given is None or not len(given) else _within_records(given, starts, length)
        template, onset = _at_usual_onset(template, marks, pulses, given)
        given = None if given is None else given - onset
        own = _largest_near(starts + onset, pulses, length // 8)
    elif given is not None:
        onset = onset if options.template is not None else round(PRETRIGGER * length)
        starts, given = np.round(given).astype(np.int64) - onset, given - np.round(given)
        max_shift = (marks.rise + marks.decay) / streams.fs
        pulses = _with_unseen(survey, pulses, starts + marks.onset, marks)
        own = _largest_near(starts + marks.onset, pulses, marks.rise + marks.decay)
    parts = _parts_of_single_events(pulses, joins_pairs)
    is_part = np.isin(np.arange(len(pulses)), [row for leader, rows in parts.items() for row in rows if row != leader])
    if not streams.event_length and given is None:
        counts = pulses.is_inside & ~is_part
        own = np.flatnonzero(counts & (pulses.size * shape.sign * sign >= 0))
        starts, polarity, wrong_sign = pulses.onsets[own] - onset, abs(sign), int(counts.sum()) - len(own)

    # Within a record, what barely triggers is taken for the tail of the noise.
    counted = ~is_part & (np.abs(pulses.size) >= CLEAR * options.threshold * bool(streams.event_length))
    flags = _flags(survey, pulses, starts, length, own, counted)
    crowding = _crowding(pulses, own, parts)
    is_pulser, family = _kinds(survey, options, pulses, starts, own)
    return Selection(
        template=template,
        starts=starts,
        onset=onset,
        pulses=pulses,
        own=own,
        parts=parts,
        max_shift=max_shift,
        polarity=polarity,
        flags=flags,
        resolved=_resolved(pulses, starts, length, own, flags, crowding),
        wrong_sign=wrong_sign,
        given_shifts=None if given is None else given / streams.fs,
        is_pulser=is_pulser,
        family=family,
        other_templates=_other_templates(survey, template),
        noise=crowding.clip(1) * _of_events(pulses.level, own, 1.0) ** 2,
    )


def _of_events(column: np.ndarray, own: np.ndarray, without: float) -> np.ndarray:
    """Return each event's entry in a column of the pulses, and ``without`` for an event that has no pulse."""
    return np.append(column, np.array(without, dtype=column.dtype))[own]


def _parts_of_single_events(pulses: Pulses, joins_pairs: bool | None) -> dict[int, list[int]]:
    """Return, by the row of the largest, the pulses within one rise of each other that make up one event.

    Two events come that close only by chance. Where it happens far more often, it is one pulse whose rise varies.
    """
    reach = pulses.shapes[0].marks.rise + 2
    are_alike = (pulses.size[:-1] * pulses.size[1:] > 0) & (np.diff(pulses.segments[:, 0]) == 0)
    gaps = np.where(are_alike & pulses.is_inside[:-1] & pulses.is_inside[1:], np.diff(pulses.onsets), np.inf)
    is_close = gaps <= reach
    by_chance = ((gaps > reach) & (gaps <= (1 + CHANCE_RISES) * reach)).sum() / CHANCE_RISES
    are_frequent = is_close.sum() > FREQUENT_PAIRS * by_chance + FREQUENT_PAIRS_SIGMAS * np.sqrt(1 + by_chance)
    if not (are_frequent if joins_pairs is None else joins_pairs):
        return {}
    groups = np.split(np.arange(len(pulses)), np.flatnonzero(~is_close) + 1)
    return {int(rows[np.abs(pulses.size[rows]).argmax()]): rows.tolist() for rows in groups if len(rows) > 1}


def _flags(
    survey: Survey, pulses: Pulses, starts: np.ndarray, length: int, own: np.ndarray, counted: np.ndarray
) -> dict[str, np.ndarray]:
    """Flag the events. Only the pulses that are ``counted`` make a pile-up."""
    limits = np.array(survey.streams.segments)
    segment = np.searchsorted(limits[:, 0], starts, side="right") - 1
    marks, onset = survey.learned.fitter.shape.marks, Landmarks.of(survey.template).onset
    # In a stream, a neighbour's saturation does not make this pulse a saturated one.
    peak = (starts, length) if survey.streams.event_length else (starts + onset, marks.rise + marks.decay)
    saturated = overlap_counts(survey.saturated, *peak) > 0
    steps = np.zeros(0, dtype=np.int64) if pulses.steps is None else pulses.steps.onsets
    return {
        "pileup": overlap_counts(pulses[counted].occupied(), starts, length) > _of_events(counted, own, False),
        "saturated": saturated,
        "incomplete": (segment < 0) | (starts + length > limits[segment, 1]),
        "guarded": overlap_counts(survey.streams.guarded, starts, length) > 0,
        "chi2": _of_events(pulses.poor, own, False) & ~saturated,
        "step": overlap_counts(steps[:, None] + [0, 1], starts, length) > 0,
        "noisy": _of_events(pulses.level, own, 1.0) > NOISY,
    }


def _crowding(pulses: Pulses, own: np.ndarray, parts: Mapping[int, list[int]]) -> np.ndarray:
    """Return the factor by which other pulses, steps and holes raise the variance of each event's amplitude."""
    inflation = _of_events(pulses.inflation / pulses.level**2, own, 0.0)
    lone = np.quantile(inflation[own >= 0], 0.1) if (own >= 0).any() else 1.0
    return np.where(np.isin(own, list(parts)), 1, inflation / lone)


def _resolved(
    pulses: Pulses, starts: np.ndarray, length: int, own: np.ndarray, flags: dict[str, np.ndarray], crowding: np.ndarray
) -> np.ndarray:
    # What a neighbour's poor fit leaves behind is in this event too.
    beside_poor = overlap_counts(_poorly_fitted(pulses), starts, length) > 0
    is_precise = (crowding < RESOLVED) & (own >= 0) & ~beside_poor
    if pulses.steps is not None:
        # A pulse on the edge of a step may be only a part of that edge.
        edge = 2 * pulses.shapes[0].marks.rise + 2
        is_precise[pairs_within(_of_events(pulses.onsets, own, 0), pulses.steps.onsets, edge)[0]] = False
        # A slow rise of the baseline is fitted as a run of steps, with lower pulses between them that are no events.
        events, steps = pairs_within(starts + length // 2, pulses.steps.onsets, length // 2 + 1)
        is_lower = np.abs(_of_events(pulses.amplitude, own, 0.0)[events]) < np.abs(pulses.steps.amplitude[steps])
        is_precise[events[is_lower]] = False
    return np.asarray(is_precise | ~(flags["pileup"] | flags["step"]))


def _kinds(
    survey: Survey, options: PulseOptions, pulses: Pulses, starts: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which events are the pulser's, and each one's family."""
    streams, family = survey.streams, _of_events(pulses.family, own, 0)
    is_pulser = _of_events(of_pulser(pulses, pulses.onsets, streams, options), own, False)
    if streams.event_length and options.pulser_times is not None:
        records = np.asarray(options.pulser_times, dtype=float) * streams.fs // streams.event_length
        is_pulser = np.isin(starts // streams.event_length, records)
    if is_pulser.any():
        # A faint pulse does not show its family, but the pulser's other pulses do.
        family[is_pulser] = np.bincount(family[is_pulser]).argmax()
    return is_pulser, family


def _other_templates(survey: Survey, template: np.ndarray) -> list[np.ndarray]:
    """Return the other families' shapes, with the onset, the sign and the height of the particles' template."""
    marks, bases = Landmarks.of(template), survey.learned.fitter.model.families[1:]
    height = template[marks.peak] - baseline(template)[0]
    shapes = [basis.shape.template(len(template), marks.onset) / basis.noiseless_peak() for basis in bases]
    return [height * basis.shape.sign * shape for basis, shape in zip(bases, shapes, strict=True)]


def _within_records(samples: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Return for each record how far into it the first of the rising ``samples`` lies, or NaN if none does."""
    offsets = samples[np.searchsorted(samples, starts - 0.5).clip(max=len(samples) - 1)] - starts
    return np.where((offsets >= -0.5) & (offsets < length), offsets, np.nan)


def _at_usual_onset(
    template: np.ndarray, marks: Landmarks, pulses: Pulses, given: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """A template that starts elsewhere than the records' pulses is moved, because a shift by the filter wraps round."""
    onset = usual_onset(pulses)
    if onset is None and given is not None and np.isfinite(given).any():
        onset = round(float(np.nanmedian(given)))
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
    zeros, ones = np.zeros((len(unseen), pulses.coefficients.shape[1])), np.ones(len(unseen))
    added = replace(
        pulses,
        onsets=unseen,
        segments=limits[np.searchsorted(limits[:, 0], unseen, side="right") - 1],
        coefficients=zeros,
        drawn=zeros,
        poor=np.zeros(len(unseen), dtype=bool),
        inflation=ones,
        family=np.zeros(len(unseen), dtype=np.int64),
        level=ones,
    )
    return survey.refitted(Pulses.join([pulses, added]))


def _poorly_fitted(pulses: Pulses) -> np.ndarray:
    transients = pulses.with_steps_as_rows()
    return transients[transients.poor].occupied()


def spoiled_spans(survey: Survey, pulses: Pulses) -> np.ndarray:
    """``[span, 2]``: where subtracting the fit does not leave noise."""
    return merged(np.concatenate([_poorly_fitted(pulses), survey.holes]))
