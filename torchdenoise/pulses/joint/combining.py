"""Learning how to combine channels: how each shows the first one's pulses, and what noise they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from torchdenoise.errors import InputError
from torchdenoise.pulses.engine.building import with_variations
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find, subtract
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.learning import learn
from torchdenoise.pulses.engine.model import PARTICLE, Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.noise_fit import noise_of
from torchdenoise.pulses.engine.trace import Stretches, Trace, unbroken
from torchdenoise.pulses.joint.combiner import Combiner
from torchdenoise.pulses.joint.echo import echo_in, plain_pulses
from torchdenoise.pulses.joint.noise_prediction import predicting_taps, sums_among
from torchdenoise.quality.spans import merged
from torchdenoise.sources import evenly, sampled_spans
from torchdenoise.threads import one_blas_thread

# So many samples, or so many pulse widths, give the weights to a few percent. That costs far less in variance.
SAMPLES, SAMPLED_WIDTHS = 2**18, 2000
# In pulse widths: how far the response of one channel to another reaches back, and ahead.
RESPONSE_PAST, RESPONSE_FUTURE = 6, 0.5
# Its knots begin this share of the rise apart, and spread by this share of their distance from the middle.
KNOT_RISE, KNOT_GROWTH = 0.25, 0.3
# The pulses say nothing of the highest frequencies. There each knot's area is held within this many channel gains.
KNOT_PRIOR = 3.0
# A stretch whose residual has this many times the usual power counts less. The weights settle within so many fits.
MISFIT, REWEIGHTINGS = 3.0, 3
# The noise's spectra are measured in windows of so many pulse widths, if the sample holds so many of those.
WINDOW_WIDTHS, FEWEST_WINDOWS = 24, 48
# Pieces are continued past their ends from so many samples at most, and from this share of a record's baseline.
CONTINUED_FROM, BASELINE_SHARE = 64, 0.75
# So many rows give each of those weights, with a ridge that only makes channels without noise of their own solvable.
ROWS_PER_WEIGHT, RIDGE = 100, 1e-12


@one_blas_thread()
def learn_combiners(
    traces: Mapping[str, Trace], reference: str, names: Sequence[str], hints: Hints, quiet: Mapping[str, Trace]
) -> dict[str, Combiner]:
    """Learn from versions of the same channels, which have these ``names``. The pulses are found in the ``reference``.

    Args:
        quiet: The same versions of a recording without pulses, or nothing.
    """
    whole = traces[reference]
    alone = _channel(quiet[reference], 0) if quiet else None
    learned = learn(_channel(whole, 0), replace(hints, is_quick=True, times=None, quiet=alone))
    model = learned.model
    size = max(SAMPLES, SAMPLED_WIDTHS * model.width)
    spans = sampled_spans(whole.segments, size, whole.longest if whole.are_records else None)
    traces = {name: replace(own, segments=spans) for name, own in traces.items()}
    trace = traces[reference]
    events = find(model, _channel(trace, 0), known=learned)
    delays = [0, *(_delay_of(_channel(trace, row), events, names[0], names[row]) for row in range(1, len(names)))]

    def combiner_for(name: str, responses: Responses) -> Combiner:
        noise = quiet[name].sample(size) if quiet else responses.taken_from(traces[name], events)
        return _combiner(*noise.spaced(1), responses, model, _baseline_length(trace, events, delays))

    def model_in(stream: Trace) -> Model:
        left = replace(stream, channels=[subtract(events, stream.channels[0])]).without(_odd_spans(events))
        # A separate recording's floor was made for its own noise, which may be far louder than the combination's.
        floor = 0 * model.noise.floor if quiet else model.noise.floor
        noise = noise_of(left.read(spans).spaced(1)[0], model.noise.order, floor)
        return with_variations(replace(model, noise=replace(noise, floor=model.noise.floor)))

    # Amplitudes from the first channel alone hide a part of its noise, so the pulses are fitted again in the result.
    combined = combiner_for(reference, Responses.of(trace, events, delays, model)).combined(trace)
    events = find(model_in(combined), combined, known=events)
    responses = Responses.of(trace, events, delays, model)
    return {name: combiner_for(name, responses) for name in traces}


def _channel(trace: Trace, row: int) -> Trace:
    return replace(trace, channels=[trace.channels[row]])


def _delay_of(trace: Trace, events: Events, first: str, name: str) -> int:
    echo = echo_in(trace, plain_pulses(events).onsets, events.model.width)
    if echo is None or not echo.is_usual:
        raise InputError(
            f"{name!r} does not clearly show the {len(plain_pulses(events))} pulses of {first!r}, so the two cannot be "
            "combined. Check combine= and the channels' clocks, or use more data. A channel that shares only the "
            "noise belongs in data.aux."
        )
    return round(echo.delay) if abs(echo.delay) > events.model.rise else 0


def _odd_spans(events: Events) -> np.ndarray:
    """Return where the channels need not be in their usual proportion: at all but the particles that fit well."""
    is_odd = (events.rows["shape"] != PARTICLE) | events.is_poor | events.rows["is_clipped"] | ~events.is_inside
    return merged(np.concatenate([events[is_odd].occupied(), events.holes]))


def _whitened(values: np.ndarray, noise: Noise, pieces: np.ndarray) -> np.ndarray:
    """Whiten the differences of all rows with one channel's filter, within each piece. Elsewhere the result is 0."""
    white, lengths = np.zeros(values.shape), np.diff(pieces)[:, 0]
    for length in np.unique(lengths[lengths > 1]).tolist():
        index = pieces[lengths == length, :1] + np.arange(length)
        white[:, index[:, 1:]] = noise.whitened(np.diff(values[:, index])[..., None, :], 0)[..., 0, :]
    return white


def _response_basis(model: Model) -> tuple[np.ndarray, int]:
    """Return filters of unit area, ``[filter, tap]``, and how many of their taps look ahead. The first is a copy."""
    future, spacing = int(RESPONSE_FUTURE * model.width), max(1.0, KNOT_RISE * model.rise)
    places = np.arcsinh(KNOT_GROWTH * np.arange(-future, RESPONSE_PAST * model.width) / spacing) / KNOT_GROWTH
    hats = (1 - np.abs(places - np.arange(np.ceil(places[0]) + 1, places[-1] - 1)[:, None])).clip(0)
    basis = np.vstack([np.arange(len(places)) == future, hats])
    return basis / basis.sum(1, keepdims=True), future


@dataclass(frozen=True)
class Responses:
    """The ``[channel, tap]`` that make each channel's pulses of the fitted ones. ``future`` of them look ahead."""

    taps: np.ndarray
    future: int

    @classmethod
    def of(cls, trace: Trace, events: Events, delays: list[int], model: Model) -> Responses:
        """All channels get the same estimator, so that the noise which they share errs alike in all, and cancels."""
        basis, future = _response_basis(model)
        most = max(map(abs, delays))
        gap, sample = basis.shape[-1] + most, trace.without(_odd_spans(events)).read(trace.segments)
        values = np.array([np.roll(row, -delay) for row, delay in zip(sample.spaced(gap)[0], delays, strict=True)])
        columns = _filtered_pulses(events, sample, basis, future, gap, drawn=False)
        is_seen = np.isfinite(values).all(0)
        kept = np.flatnonzero(is_seen | np.r_[True, is_seen[:-1]])
        design, data = (_whitened(own[:, kept], model.noise, unbroken(values[:, kept])) for own in (columns, values))
        fitted = _robust_fit(design, data, model.width) @ basis
        taps = [np.pad(own, (most + delay, most - delay)) for own, delay in zip(fitted, delays, strict=True)]
        return cls(np.array(taps), future + most)

    def taken_from(self, trace: Trace, events: Events) -> Stretches:
        """Return the noise of all channels."""
        gap, sample = self.taps.shape[-1], trace.without(_odd_spans(events)).read(trace.segments)
        is_inside = np.isfinite(replace(sample, values=np.zeros((1, sample.values.shape[-1]))).spaced(gap)[0][0])
        pulses = _filtered_pulses(events, sample, self.taps, self.future, gap, drawn=True)[:, is_inside]
        return replace(sample, values=sample.values - pulses)

    @property
    def blocking(self) -> np.ndarray:
        """``[further channel, channel, tap]``. Two channels' pulses cancel once each has the other's filter."""
        count = len(self.taps)
        taps = np.eye(count)[1:, :, None] * self.taps[0]
        taps[:, 0] = -self.taps[1:]
        return taps


def _filtered_pulses(
    events: Events, sample: Stretches, taps: np.ndarray, future: int, gap: int, drawn: bool
) -> np.ndarray:
    """Return the fitted pulses through each filter, as they lie in the sample with this ``gap`` before each span."""
    pulses = events.pulses
    values = np.hstack([pulses.signal(start, stop, drawn) for start, stop in sample.spans.tolist()])
    rises = np.nan_to_num(np.diff(replace(sample, values=values).spaced(gap)[0], prepend=np.nan))
    return np.asarray(signal.oaconvolve(rises, taps, axes=1)[:, future : future + rises.shape[-1]].cumsum(1))


def _robust_fit(design: np.ndarray, data: np.ndarray, width: int) -> np.ndarray:
    """Return ``[channel, column]``. Stretches that miss the fit, as a hit in one channel does, count less."""
    gains = data @ design[0] / (design[0] @ design[0])
    data, count = data / gains[:, None], design.shape[-1] // width
    design, data = (own[:, : count * width] for own in (design, data))
    coefficients = np.eye(1, len(design)).repeat(len(data), 0)
    weights = np.ones(count * width)
    for _ in range(REWEIGHTINGS):
        weighted = design * weights
        normal = weighted @ design.T + np.eye(len(design)) / KNOT_PRIOR**2
        coefficients = np.eye(1, len(design)) + np.linalg.solve(normal, weighted @ (data - design[0]).T).T
        powers = ((data - coefficients @ design) ** 2).reshape(len(data), count, width).mean(-1)
        usual = np.array([np.median(own[own > 0]) for own in powers])[:, None]
        weights = np.repeat(1 / (powers / (MISFIT * usual)).max(0).clip(1), width)
    return np.asarray(coefficients * gains[:, None])


def _baseline_length(trace: Trace, events: Events, delays: list[int]) -> int:
    """Return from how many samples a piece is continued. A record's pulse among them would get a precursor."""
    if not trace.are_records:
        return CONTINUED_FROM
    onsets = plain_pulses(events).onsets
    places = onsets - trace.limits[np.searchsorted(trace.limits[:, 0], onsets, "right") - 1, 0]
    return int(np.clip(BASELINE_SHARE * (np.median(places) + min(delays)), 1, CONTINUED_FROM))


def _predictors(values: np.ndarray, order: int) -> np.ndarray:
    """Fit ``Combiner.predictors`` to noise by least squares."""
    pieces = unbroken(values)
    order = int(min(order, np.diff(pieces).max() // 3))
    starts = np.concatenate([np.arange(start, stop - order - 1) for start, stop in pieces.tolist()])
    windows = np.diff(values[:, evenly(starts, ROWS_PER_WEIGHT * order * len(values))[:, None] + np.arange(order + 2)])
    sigmas = windows.std((1, 2))
    rows = (windows.transpose(1, 2, 0) / sigmas).reshape(windows.shape[1], -1)
    count, gram = len(values), rows.T @ rows
    gram += RIDGE * len(rows) * np.eye(len(gram))
    index = np.arange(len(gram)).reshape(-1, count)
    predictors = []
    for own in (index, index[::-1]):
        known = own[:-1].ravel()
        weights = np.linalg.solve(gram[np.ix_(known, known)], gram[np.ix_(known, own[-1])])
        predictors.append(weights.T.reshape(count, order, count) * sigmas[:, None, None] / sigmas)
    return np.array(predictors)


def _combiner(noise: np.ndarray, starts: np.ndarray, responses: Responses, model: Model, order: int) -> Combiner:
    """Predict the first channel's ``noise`` from what the blocking leaves of all channels', and take that off."""
    blocking = Combiner(responses.blocking, responses.future, _predictors(noise, order))
    both = np.vstack([noise[0], blocking.filtered(noise, starts)])
    pieces = unbroken(both)
    lengths = np.diff(pieces)[:, 0]
    length = int(min(WINDOW_WIDTHS * model.width, lengths.max() - 1, 2 * lengths.sum() // FEWEST_WINDOWS)) // 2 * 2
    # One filter on all rows leaves their relation alone, and keeps loud bands from leaking into quiet ones.
    white = _whitened(both, model.noise, pieces)
    prediction = predicting_taps(sums_among(white, (pieces + [1, 0]).tolist(), length), 0)[1:]
    taps = -signal.fftconvolve(prediction[:, None], blocking.taps, axes=2).sum(0)
    future = length // 2 + blocking.future
    taps[0, future] += 1
    return Combiner(taps[None], future, blocking.predictors)
