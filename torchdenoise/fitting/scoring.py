"""The score of cleaned held-out samples, with its error, and what cleaning does to the height of pulses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from torchdenoise.fitting.candidates import NOTHING, UNCUT
from torchdenoise.fitting.held_out import Cleaned
from torchdenoise.nn.losses import WHITENED_SHARE, log_ratios, residual_losses, signal_density
from torchdenoise.quality.coupled_events import has_coupled
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import evenly
from torchdenoise.spectral.framing import Framing, window_spectra
from torchdenoise.spectral.jackknife import jackknife_error, replica_sums
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.robust import loud_windows, loudness, octave_powers, robust_spread

# The errors come from leaving out one of so many blocks of frames at a time.
BLOCKS = 16
# Frames are as long as leaves this many of them, within these limits in samples.
WANTED_FRAMES, SHORTEST_FRAME, LONGEST_FRAME = 31, 8, 2**14
# Frames near a shared transient are left out only if so many others remain.
FEWEST_COUNTED = 8
# The noise between transients is measured on so many samples.
ROBUST_SAMPLES = 2**14
# Removing each frame's mean empties the bins below this one.
FIRST_BIN = 2
# A pulse's height counts as changed from this share on, if that is so many times its error.
HEIGHT_TOLERANCE, HEIGHT_SIGNIFICANCE = 0.01, 4.0
# It is measured on pulses of at least so many σ, since smaller ones are found more often where the noise adds to them.
CLEAR_PULSE = 8.0
# The first of the score's terms.
RESOLUTION = slice(1)


@dataclass(frozen=True)
class KnownPulses:
    """What the fit knows of one target's transients.

    Attributes:
        signal: Gives the fitted pulses between two samples, if they were found.
        spacing: The samples between transients that could be neither fitted nor cut, if there are such.
        are_noise: Whether the sensors carry its transients, and the user has declared such transients to be noise.
        shared_spans: Where it shares transients with a sensor that the veto found not to couple as noise does.
    """

    signal: Callable[[int, int], np.ndarray] | None = None
    spacing: int | None = None
    are_noise: bool = False
    shared_spans: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Scores:
    """Each candidate's logarithms of power over raw's, so that 0 is no subtraction and lower is better.

    Attributes:
        terms: ``[term, replica]``. The terms are the resolution, the typical band and the RMS. The first replica is
            of all blocks, and each other lacks one.
        height_changes: By what share a candidate changes the target's pulses, for those that clearly do.
        transient_changes: The same for transients that are not known to be pulses, and may be a disturbance.
        between: Each candidate's RMS over raw's between the transients.
    """

    terms: dict[str, np.ndarray] = field(repr=False)
    height_changes: dict[str, float]
    transient_changes: dict[str, float]
    between: dict[str, float]

    def of(self, name: str) -> float:
        return float(self.terms[name][:, 0].mean())

    def rms_ratio(self, name: str) -> float:
        return float(np.exp(self.terms[name][-1, 0] / 2))

    def excess(self, name: str, other: str, term: slice = slice(None)) -> tuple[float, float]:
        """Return by how much one candidate scores above another on the same frames, and the error of that."""
        replicas = (self.terms[name][term] - self.terms[other][term]).mean(0)
        return float(replicas[0]), jackknife_error(replicas)


def score(cleaned: Cleaned, pulses: KnownPulses, options: FitOptions, fs: float) -> Scores | None:
    """Score every version on the same frames. Return None if the held-out samples hold too few of them."""
    index = frame_index(cleaned, min(LONGEST_FRAME, pulses.spacing // 3) if pulses.spacing else LONGEST_FRAME)
    if index is None:
        return None
    names = [NOTHING, *(name for name in cleaned.versions if name != NOTHING)]
    unit = np.std(cleaned.versions[NOTHING][index]) or 1.0
    spectra = np.stack([frame_spectra(cleaned.versions[name], index, unit) for name in names])
    powers = np.nan_to_num(spectra.real**2 + spectra.imag**2, nan=np.inf)
    counted = np.ones(len(index), dtype=bool)
    if options.checks_data and not pulses.are_noise:
        # A filter that was fitted to the transients would cancel even a signal, and so says nothing of what they are.
        judges = [row for row, name in enumerate(names) if options.transients == "noise" or not name.endswith(UNCUT)]
        counted = _counted_frames(spectra[judges], powers[judges], options)
        if pulses.shared_spans is not None and options.transients != "noise":
            starts = np.concatenate([np.arange(*span) for span in cleaned.spans])[index[:, 0]]
            is_clear = counted & (overlap_counts(pulses.shared_spans, starts, index.shape[-1]) == 0)
            counted = is_clear if is_clear.sum() >= FEWEST_COUNTED else counted
    sums = replica_sums(BLOCKS, powers[:, counted].swapaxes(0, 1))
    terms = _terms(sums, Framing(index.shape[-1], fs), options)

    of_pulses: dict[str, float] = {}
    of_others: dict[str, float] = {}
    if options.transients != "noise":
        predictions, raw = dict(zip(names, spectra[:1] - spectra, strict=True)), sums[0, 0] / counted.sum()
        if pulses.signal is not None:
            signal = np.concatenate([pulses.signal(*span) for span in cleaned.spans])
            of_pulses = _height_changes(predictions, frame_spectra(signal, index, unit), raw)
        if not counted.all():
            # The cleanest version shows the transients in the least noise, and that noise is unrelated to the sensors.
            cleanest = spectra[terms[..., 0].mean(1).argmin()]
            is_transient = ~counted & loud_windows(octave_powers(np.abs(cleanest) ** 2))
            of_others = _height_changes(predictions, cleanest * is_transient[:, None], raw)
    if options.transients == "signal":
        of_pulses, of_others = of_others | of_pulses, {}
    return Scores(dict(zip(names, terms, strict=True)), of_pulses, of_others, _between_transients(cleaned, index))


def _between_transients(cleaned: Cleaned, index: np.ndarray) -> dict[str, float]:
    """Return each version's robust σ over raw's, which transients in a minority of the samples leave alone."""
    levels = {
        name: robust_spread(values[evenly(index.ravel(), ROBUST_SAMPLES)]) for name, values in cleaned.versions.items()
    }
    return {name: level / levels[NOTHING] if levels[NOTHING] else 1.0 for name, level in levels.items()}


def frame_index(cleaned: Cleaned, longest: int, wanted: int = WANTED_FRAMES) -> np.ndarray | None:
    """Return the samples, ``[frame, sample]``, of the longest frames of which ``wanted`` have no hole."""
    if not cleaned.spans:
        return None
    holes = np.flatnonzero(~np.isfinite(cleaned.versions[NOTHING]))
    length = max(SHORTEST_FRAME, min(longest, max(stop - start for start, stop in cleaned.spans)))
    while length >= SHORTEST_FRAME:
        starts = Framing(length, 1.0).starts(cleaned.segments)
        starts = starts[np.searchsorted(holes, starts) == np.searchsorted(holes, starts + length)]
        # Frames that are nearly as long as the spans would leave much of those out.
        if len(starts) >= wanted and 2 * len(starts) * length >= cleaned.live_samples:
            return np.asarray(starts[:, None] + np.arange(length))
        length = 2 ** ((length - 1).bit_length() - 1)
    return None


def frame_spectra(values: np.ndarray, index: np.ndarray, unit: float) -> np.ndarray:
    return window_spectra(torch.from_numpy(values[index] / unit)).numpy()


def _counted_frames(spectra: np.ndarray, powers: np.ndarray, options: FitOptions) -> np.ndarray:
    """Leave out the frames with a transient of the target's own: one that stays, whichever candidate cleans it.

    A transient that the sensors show too counts as noise if the user says so, or if cleaning cancels most of it.
    """
    bands = octave_powers(powers)
    least = bands.min(0)
    is_transient = loud_windows(least)
    is_in_sensors = loud_windows(octave_powers(np.abs(spectra[:1] - spectra[1:]) ** 2)).any(0)
    if options.transients == "signal":
        return np.asarray(~is_transient & ~(is_in_sensors & loud_windows(bands[0])))
    if options.transients == "noise":
        return np.asarray(~is_transient | is_in_sensors)
    ordinary = np.median(least, axis=0)
    before, after = (loudness(own - np.median(own, axis=0), ordinary) for own in (bands[0], least))
    return np.asarray(~is_transient | is_in_sensors & has_coupled(before, after))


def _terms(sums: np.ndarray, framing: Framing, options: FitOptions) -> np.ndarray:
    """From ``[replica, version, frequency]`` to ``[version, term, replica]``. The first version is raw.

    Without a template every octave counts alike for the resolution. With a latency, least squares is asked for, and
    so only the RMS counts.
    """
    left = torch.from_numpy(np.nan_to_num(sums[..., FIRST_BIN:], nan=np.inf)).transpose(0, 1)
    raw = left[:1]
    rms = residual_losses(left.sum(-1, keepdim=True), raw.sum(-1, keepdim=True), None)
    if options.latency is not None:
        return np.asarray(rms[:, None].numpy())
    by_bin = log_ratios(left, raw)
    typical_band = by_bin.mean(-1)
    if options.template is None:
        per_octave = 1 / torch.arange(FIRST_BIN, FIRST_BIN + left.shape[-1], dtype=torch.float64)
        resolution = by_bin @ per_octave / per_octave.sum()
    else:
        density = signal_density(checked_template(options.template).cpu(), framing)[FIRST_BIN:]
        resolution = residual_losses(left, raw, density) / (1 + WHITENED_SHARE)
    return np.asarray(torch.stack([resolution, typical_band, rms], 1).numpy())


def _height_changes(predictions: dict[str, np.ndarray], pulses: np.ndarray, raw: np.ndarray) -> dict[str, float]:
    """Measure the pulses in each version's prediction with raw's optimal filter, which is blind to steady lines."""
    weighted = np.divide(pulses.conj(), raw, out=np.zeros_like(pulses), where=raw > 0)[:, FIRST_BIN:]
    signal = (weighted * pulses[:, FIRST_BIN:]).real.sum(-1)
    has_pulse = signal > CLEAR_PULSE**2
    if has_pulse.sum() <= HEIGHT_SIGNIFICANCE:
        return {}
    seen = (weighted * np.stack(list(predictions.values()))[..., FIRST_BIN:]).real.sum(-1)
    shares = -replica_sums(BLOCKS, seen.T[has_pulse]) / replica_sums(BLOCKS, signal[has_pulse])[:, None]
    # The fitted pulses have taken up some of the noise that the sensors predict, which looks like a change.
    tolerance = HEIGHT_TOLERANCE + 1 / signal[has_pulse].mean()
    return {
        name: float(own[0])
        for name, own in zip(predictions, shares.T, strict=True)
        if abs(own[0]) > max(tolerance, HEIGHT_SIGNIFICANCE * jackknife_error(own))
    }
