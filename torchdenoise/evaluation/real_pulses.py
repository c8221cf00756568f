"""What cleaning does to the real pulses, which no injected one can show: a change of height, and false ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.events.noise import filtered
from torchdenoise.pulses.events.optimal_filter import OptimalFilter
from torchdenoise.pulses.model.cutting import batches, cut
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.sources import Sliceable, Span, evenly

PIECE = 2**20
# In σ: of the cleaned stream for a pulse to be clear, and of the raw one for it to be ruled out there.
CLEAR, RULED_OUT = 6.0, 4.5


def traces(stream: Sliceable, of: OptimalFilter, segments: Sequence[Span]) -> Iterator[tuple[int, np.ndarray]]:
    """The first start of each piece, and the amplitude of an event at each start from there on."""
    kernel = of.kernel
    for start, stop in segments:
        for first in range(start, stop - of.length, PIECE):
            yield first, filtered(stream, kernel, first, min(first + PIECE, stop - of.length))


def peaks_of(trace: np.ndarray, of: OptimalFilter, least: float) -> np.ndarray:
    """The samples that are above ``least``, and the highest within the filtered pulse's width."""
    trace, pulse = np.nan_to_num(trace), np.fft.irfft(of.information_share, of.length)
    half_width = max(1, int((pulse < pulse[0] / 2).argmax()))
    return np.flatnonzero((trace > least) & (trace == maximum_filter1d(trace, 4 * half_width + 1)))


def pulse_gain(analysis: Analysis, name: str, added: np.ndarray) -> tuple[float, float] | None:
    """Return the real pulses' height over that of the same events in raw, and its error.

    Both go through one filter. That is raw's, which is blind to a line that a pulser may be locked to, unless the
    method has changed the pulses' shape.
    """
    streams, raw = analysis.survey.streams, analysis.methods["raw"]
    keeps_shape = np.array_equal(analysis.methods[name].filter.template, raw.filter.template)
    own = raw if keeps_shape else analysis.methods[name]
    sizes, distortion = analysis.methods[streams.reference].amplitude, streams.distortions.get(name, np.asarray)
    real = analysis.usable & (np.abs(sizes) > CLEAR * analysis.methods[streams.reference].filter.resolution)
    real[pairs_within(analysis.starts, added, own.filter.length // 4)[0]] = False
    if not real.any():
        return None

    def changes(versions: Mapping[str, Sliceable], starts: np.ndarray) -> np.ndarray:
        pairs = zip(*(batches(versions[key], starts, own.filter.length) for key in (name, "raw")), strict=True)
        return np.concatenate([own.filter.amplitude(after - distortion(before)) for (_, after), (_, before) in pairs])

    sizes, change = sizes[real], np.nan_to_num(changes(streams.versions, analysis.starts[real]))
    before = own.amplitude[real] - (0 if keeps_shape else change)
    excess = sizes @ change / (sizes @ before)
    # The events' own scatter, and no less than what cleaning changes of the noise.
    least = changes(analysis.noise, evenly(analysis.noise_starts, 200)).std() * np.linalg.norm(sizes)
    error = max(least, np.linalg.norm(sizes * (change - excess * before)))
    return float(1 + excess), float(error / abs(sizes @ before))


def added_triggers(analysis: Analysis, name: str) -> np.ndarray:
    """The starts of clear pulses, of either sign, that cleaning put there and that raw rules out."""
    survey, pulses, streams = analysis.survey, analysis.fitted[name], analysis.survey.streams
    of, raw, stream = analysis.methods[name].filter, analysis.methods["raw"].filter, streams.versions[name]
    if streams.event_length:
        candidates = list(zip(analysis.starts.tolist(), analysis.selection.own.tolist(), strict=True))
    else:
        candidates = [
            (int(pulses.onsets[row]) - analysis.onset, row) for row in np.flatnonzero(pulses.is_inside).tolist()
        ]
        for first, trace in traces(pulses.removed_from(survey.version(name)), of, streams.segments):
            peaks = peaks_of(np.abs(trace), of, CLEAR * of.resolution)
            # A large pulse's side lobes are no pulses of their own.
            own, other = pairs_within(peaks, peaks, of.length // 2)
            peaks = np.delete(peaks, own[np.abs(trace[peaks[other]]) > np.abs(trace[peaks[own]])])
            candidates += [(first + peak, -1) for peak in peaks.tolist()]
    added, kernel, raw_kernel = list[int](), of.kernel, raw.kernel
    for start, row in candidates:
        change = np.subtract(*(cut(streams.versions[key], np.array([start]), of.length)[0] for key in (name, "raw")))
        if abs(put_in := change @ kernel) > CLEAR / 2 * of.resolution:
            event = pulses.event(stream, start, start + of.length, row, survey.holes)
            height, in_raw = event @ kernel, (event - change) @ raw_kernel
            is_clear = abs(height) > CLEAR * of.resolution and put_in / height > 0.5
            if is_clear and in_raw / height < 0.5 and abs(height - in_raw) > RULED_OUT * raw.resolution:
                added.append(start)
    # One glitch can make several.
    starts = np.sort(np.array(added, dtype=np.int64))
    return starts[np.diff(starts, prepend=-2 * of.length) > of.length // 4]
