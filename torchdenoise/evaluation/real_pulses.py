"""What cleaning does to the real pulses, which no injected one can show: a change of height, and false ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from torchdenoise.energy.lines import find_lines
from torchdenoise.energy.peaks import same_events
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.cutting import batches, cut
from torchdenoise.pulses.engine.finding import subtract
from torchdenoise.pulses.noise_windows import filtered
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Sliceable, Span, evenly
from torchdenoise.spectral.robust import robust_spread

PIECE = 2**20
# This many windows of noise tell a σ to 5%.
COMPARED_WINDOWS = 200
# An excess of scatter counts beyond this many errors. That is cautious, since it rejects a method.
SCATTER_ERRORS = 4.5
# This share of the pulses may be spoiled by something else than cleaning, such as a glitch.
OUTLIERS = 0.02
# In σ: Gaussian noise seldom passes this level, and passes it as often upwards as downwards.
FAINT = 4.0
# Pulses count as removed if cleaning leaves less than this share of their height. Selecting them on raw's noise
# alone cannot lower it that far.
REMOVED = 0.5
# A line with this many events tells its width to 15%.
LINE_EVENTS = 25
# Noise is locked to the pulses if its mean, at this many times before them, is this many times what chance gives.
LOCKED_TRIALS, LOCKED = 8, 2.0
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


@dataclass(frozen=True)
class HeightChange:
    """The real pulses' height over that of the same events in raw, as a ``gain`` with its ``error``.

    Attributes:
        scatter: The σ by which cleaning changes their amplitudes beyond what it does to the noise. It is 0 if unclear.
    """

    gain: float | None = None
    error: float = 0.0
    scatter: float = 0.0


def height_change(analysis: Analysis, name: str, added: np.ndarray) -> HeightChange:
    """Compare the real pulses with the same events in raw.

    Both go through one filter. That is raw's, which is blind to a line that a pulser may be locked to, unless the
    method has changed the pulses' shape.
    """
    streams, raw = analysis.streams, analysis.methods["raw"]
    keeps_shape = np.array_equal(analysis.methods[name].filter.template, raw.filter.template)
    own = raw if keeps_shape else analysis.methods[name]
    sizes, distortion = analysis.methods[streams.reference].amplitude, streams.distortions.get(name, np.asarray)
    real = analysis.in_spectrum & (np.abs(sizes) > CLEAR * analysis.methods[streams.reference].filter.resolution)
    if analysis.has_times and real.sum() < analysis.usable.sum() / 2:
        # Cleaning may have pushed them below the threshold, and those that it left above are no fair sample.
        sizes, real = np.ones(len(sizes)), analysis.usable.copy()
    real[pairs_within(analysis.starts, added, own.filter.length // 4)[0]] = False
    if not real.any():
        return HeightChange()

    def changes(versions: Mapping[str, Sliceable], starts: np.ndarray) -> np.ndarray:
        pairs = zip(*(batches(versions[key], starts, own.filter.length) for key in (name, "raw")), strict=True)
        return np.concatenate([own.filter.amplitude(after - distortion(before)) for (_, after), (_, before) in pairs])

    sizes, change = sizes[real], np.nan_to_num(changes(streams.versions, analysis.starts[real]))
    before = own.amplitude[real] - (0 if keeps_shape else change)
    if abs(sizes @ before) < CLEAR * own.filter.resolution * np.linalg.norm(sizes) and np.ptp(sizes) == 0:
        return HeightChange()
    excess = sizes @ change / (sizes @ before)
    in_noise = changes(analysis.noise, evenly(analysis.noise_starts, COMPARED_WINDOWS))
    uneven = change - excess * before
    # The error is the events' own scatter, and no less than what cleaning changes of the noise.
    error = max(in_noise.std() * np.linalg.norm(sizes), np.linalg.norm(sizes * uneven))
    if not streams.event_length:
        # The stretches before the pulses show what a line that the pulser is locked to leaves in the mean.
        leads = np.linspace(1, 2, LOCKED_TRIALS) * own.filter.length
        some = evenly(analysis.starts[real], COMPARED_WINDOWS // 4)
        means = np.array([np.nan_to_num(changes(analysis.noise, some - round(lead))).mean() for lead in leads])
        locked = float(np.sqrt(np.mean(means**2)))
        if locked > LOCKED * in_noise.std() / np.sqrt(len(some)):
            error = max(error, locked * np.abs(sizes).sum())
    return HeightChange(float(1 + excess), float(error / abs(sizes @ before)), _extra_scatter(uneven, in_noise))


def _extra_scatter(at_pulses: np.ndarray, in_noise: np.ndarray) -> float:
    """Return the σ that the first values have beyond the second's. A few outliers and a chance excess count as none."""
    offsets = np.sort(np.abs(at_pulses - np.median(at_pulses)))
    kept = offsets[: max(1, int((1 - OUTLIERS) * len(offsets)) - 1)]
    own, usual = float(np.sqrt(np.mean(kept**2))), float(in_noise.std())
    chance = SCATTER_ERRORS * np.sqrt(1 / len(at_pulses) + 1 / len(in_noise))
    return float(np.sqrt(own**2 - usual**2)) if own > (1 + chance) * usual else 0.0


def transient_excess(analysis: Analysis, name: str) -> float:
    """Return the σ of a method's filtered noise over its σ between transients, which is 1 for Gaussian noise."""
    spans = evenly(analysis.noise_choice.spans, COMPARED_WINDOWS)
    of, most = analysis.methods[name].filter, max(PIECE // (4 * len(spans)), 1)
    parts = [filtered(analysis.noise[name], of.kernel, a, min(a + most, b - of.length + 1)) for a, b in spans.tolist()]
    trace = np.concatenate(parts)
    trace = trace[np.isfinite(trace)]
    between = robust_spread(trace)
    return float(trace.std() / between) if between > 0 else 1.0


def removed_faint_pulses(analysis: Analysis, name: str) -> int:
    """Return how many pulses, too faint to be events after cleaning, the raw data show and this method removes."""
    of, segments = analysis.methods["raw"].filter, analysis.streams.measured_segments
    if name == "raw" or analysis.quiet is not None or analysis.streams.event_length:
        return 0
    start, stop = max(segments, key=lambda span: span[1] - span[0])
    stop = min(stop - of.length, start + max(PIECE, COMPARED_WINDOWS * of.length))
    raw, cleaned = (np.nan_to_num(filtered(analysis.noise[key], of.kernel, start, stop)) for key in ("raw", name))
    level = FAINT * robust_spread(raw)
    upward, downward = (peaks_of(sign * raw, of, level) for sign in (1, -1))
    peaks, excess = max(upward, downward, key=len), abs(len(upward) - len(downward))
    is_one_sided = excess > FAINT * np.sqrt(len(upward) + len(downward))
    return excess if is_one_sided and np.median(cleaned[peaks] / raw[peaks]) < REMOVED else 0


def line_excess(analysis: Analysis, name: str) -> float | None:
    """Return the width of the narrowest line of the spectrum over the method's resolution. None without a line."""
    reference, own = analysis.methods[analysis.streams.reference], analysis.methods[name]
    lines = find_lines(np.where(analysis.in_spectrum, reference.corrected, np.nan), reference.filter.resolution)
    full = [line.peak for line in lines if line.is_clear and line.peak.count >= LINE_EVENTS]
    return min((same_events(peak, own.corrected).sigma / own.filter.resolution for peak in full), default=None)


def added_triggers(analysis: Analysis, name: str) -> np.ndarray:
    """The starts of clear pulses, of either sign, that cleaning put there and that raw rules out."""
    events, streams = analysis.fitted[name], analysis.streams
    of, raw, stream = analysis.methods[name].filter, analysis.methods["raw"].filter, streams.versions[name]
    if streams.event_length:
        candidates = [
            (start, analysis.selection.rows_of(event)) for event, start in enumerate(analysis.starts.tolist())
        ]
    else:
        rows = np.flatnonzero(events.is_inside & events.is_pulse)
        candidates = [(round(events.onsets[row]) - analysis.onset, np.array([row])) for row in rows.tolist()]
        left = subtract(replace(events, holes=events.holes[:0]), analysis.channel.trace(name).channels[0])
        for first, trace in traces(left, of, streams.segments):
            peaks = peaks_of(np.abs(trace), of, CLEAR * of.resolution)
            # A large pulse's side lobes are no pulses of their own.
            own, other = pairs_within(peaks, peaks, of.length // 2)
            peaks = np.delete(peaks, own[np.abs(trace[peaks[other]]) > np.abs(trace[peaks[own]])])
            candidates += [(first + peak, rows[:0]) for peak in peaks.tolist()]
    added, kernel, raw_kernel = list[int](), of.kernel, raw.kernel
    for start, own in candidates:
        change = np.subtract(*(cut(streams.versions[key], np.array([start]), of.length)[0] for key in (name, "raw")))
        if abs(put_in := change @ kernel) > CLEAR / 2 * of.resolution:
            event = events.alone(stream, start, of.length, own)
            height, in_raw = event @ kernel, (event - change) @ raw_kernel
            is_clear = abs(height) > CLEAR * of.resolution and put_in / height > 0.5
            if is_clear and in_raw / height < 0.5 and abs(height - in_raw) > RULED_OUT * raw.resolution:
                added.append(start)
    # One glitch can make several.
    starts = np.sort(np.array(added, dtype=np.int64))
    return starts[np.diff(starts, prepend=-2 * of.length) > of.length // 4]
