"""The known lines in every method: where they lie, how wide they are, and the calibration that they give."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchdenoise.energy.calibration import CURVES, Calibration, calibration_of
from torchdenoise.energy.line_matching import match_amplitudes, match_energies
from torchdenoise.energy.lines import Line, find_lines, with_pairs_split
from torchdenoise.energy.peaks import (
    Peak,
    fit_peak,
    fitted_together,
    peak_near,
    same_events,
    split_peak,
    weighted_ratio,
)
from torchdenoise.errors import InputError, one_of
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.pulses.analysis import Analysis

# As shares: a change of gain that two lines cannot vouch for, and an error between the lines that is worth a warning.
NONLINEAR, ROUGH_CURVE = 0.1, 0.01
# The share by which a rough amplitude may miss a line of few events.
NEARBY = 0.003
# And the share beyond the others' by which it may miss its line without a warning.
STRAY = 0.03
# In its σ: this near to a line, another one may have been taken for a part of it.
COVERED = 3.0


@dataclass(frozen=True)
class EnergyScale:
    """The known lines of a calibration source.

    ``amplitudes`` say roughly where they lie. In a simulation, ``truth`` says exactly where.
    """

    energies: Sequence[float] = ()
    amplitudes: Sequence[float] = ()
    unit: str = "keV"
    truth: Sequence[float] = ()
    curve: str = "auto"

    def __post_init__(self) -> None:
        one_of("calibration.curve", self.curve, CURVES)
        numeric = all(isinstance(value, int | float) and value > 0 for value in [*self.energies, *self.amplitudes])
        if not numeric or len(self.amplitudes) not in (0, len(self.energies)):
            raise InputError(
                "calibration.energies must be positive numbers, and calibration.peaks one amplitude for each, or unset."
            )
        if len(set(self.energies)) < len(self.energies):
            raise InputError(f"calibration.energies={list(self.energies)} names a line twice. Give each once.")
        if len(self.amplitudes) and (np.diff(np.array(self.amplitudes)[np.argsort(self.energies)]) <= 0).any():
            raise InputError("calibration.peaks do not rise with calibration.energies. Give them in the same order.")


@dataclass(frozen=True)
class Energies:
    """By method. Each of the ``tables`` has a row for the noise and one per line."""

    tables: dict[str, list[Metrics]]
    calibrations: dict[str, Calibration]
    notes: list[str] = field(default_factory=list)


def _by_pattern(lines: list[Line], scale: EnergyScale, notes: list[str]) -> dict[int, Peak]:
    matched = match_energies(lines, scale.energies)
    if absent := [energy for energy, line in zip(scale.energies, matched, strict=True) if line is None]:
        notes.append(f"No line fits the pattern at {absent} {scale.unit}. Give calibration.peaks if it is there.")
    if len(matched) <= 2 and sum(line.is_clear for line in lines) > len(matched):
        taken = " and ".join(f"{line.peak.mean:.5g}" for line in matched if line)
        notes.append(
            "The spectrum has more lines than were named, and so few energies make no pattern to recognise them by. "
            f"The lines at the amplitudes {taken} were taken. Check that, or give calibration.peaks."
        )
    return {index: line.peak for index, line in enumerate(matched) if line}


def _by_amplitude(
    amplitudes: np.ndarray, resolution: float, lines: list[Line], rough: Sequence[float], notes: list[str]
) -> dict[int, Peak]:
    peaks = {index: line.peak for index, line in enumerate(match_amplitudes(lines, rough)) if line}
    factor = np.median([peak.mean / rough[index] for index, peak in peaks.items()] or [1])
    peaks |= _hidden_in_neighbours(amplitudes, resolution, peaks, factor * np.array(rough))
    centres = [peaks[index].mean if index in peaks else factor * value for index, value in enumerate(rough)]
    for index in (index for index, peak in peaks.items() if abs(peak.mean / (factor * rough[index]) - 1) > STRAY):
        notes.append(f"The line at {centres[index]:.5g} was taken for calibration.peaks={rough[index]:g}. Check that.")
    for index in sorted(set(range(len(rough))) - set(peaks)):
        centre = centres[index]
        try:
            peaks[index] = peak_near(amplitudes, centre, max(resolution, NEARBY * centre), resolution, centres)
        except InputError as error:
            raise InputError(f"There is no line near calibration.peaks={rough[index]:g}. {error}") from error
        notes.append(f"No line stands out near the amplitude {rough[index]:g}, so its energy scale rests on chance.")
    return dict(sorted(peaks.items()))


def _hidden_in_neighbours(
    amplitudes: np.ndarray, resolution: float, peaks: dict[int, Peak], expected: np.ndarray
) -> dict[int, Peak]:
    """Split each line that covers the ``expected`` amplitude of another, for which no line was found."""
    found: dict[int, Peak] = {}
    for index, peak in peaks.items():
        covered = np.flatnonzero(np.abs(expected - peak.mean) < COVERED * peak.sigma).tolist()
        hidden = [other for other in covered if other not in peaks and other not in found]
        if hidden:
            group = sorted([index, *hidden], key=lambda own: expected[own])
            parts = split_peak(amplitudes, peak, resolution, expected[group].tolist())[0]
            found |= dict(zip(group, parts, strict=True)) if all(part.count >= 2 for part in parts) else {}
    return found


def _named_peaks(analysis: Analysis, reference: str, scale: EnergyScale, notes: list[str]) -> dict[int, Peak]:
    """Return the named lines by their index in the scale's energies, each fitted together with its neighbours."""
    if not len(scale.energies):
        return {}
    best = analysis.methods[reference]
    amplitudes, resolution = np.where(analysis.in_spectrum, best.corrected, np.nan), best.filter.resolution
    lines = with_pairs_split(amplitudes, find_lines(amplitudes, resolution), resolution)
    rough = (list(scale.amplitudes) or list(scale.truth))[: len(scale.energies)]
    named = _by_amplitude(amplitudes, resolution, lines, rough, notes) if rough else _by_pattern(lines, scale, notes)
    others = [line.peak for line in lines if line.is_clear and not _overlaps(line.peak, named.values())]
    peaks = sorted([*named.values(), *others], key=lambda peak: peak.mean)
    refitted = dict(zip(map(id, peaks), fitted_together(amplitudes, peaks, resolution), strict=True))
    return {index: refitted[id(peak)] for index, peak in named.items()}


def _overlaps(peak: Peak, others: Iterable[Peak]) -> bool:
    return any((peak.members & other.members).sum() > min(peak.count, other.count) / 2 for other in others)


def _curve_doubts(made: Calibration, unit: str) -> list[str]:
    order = np.argsort(made.energies)
    amplitudes, energies, errors = np.array([made.amplitudes, made.energies, made.leave_one_out])[:, order]
    change = amplitudes[-1] / energies[-1] * energies[0] / amplitudes[0] - 1
    if len(order) == 2 and abs(change) > NONLINEAR:
        return [
            f"The gain changes by {change:+.0%} between the two lines, and no third line checks that. Add one to "
            "calibration.energies."
        ]
    if len(order) == 3 and made.curve == "spline":
        return [
            "A spline passes any three lines, so nothing checks that they were matched right. Name a fourth line in "
            "calibration.energies."
        ]
    if (np.abs(errors / energies)[1:-1] > ROUGH_CURVE).any():
        worst = np.abs(errors[1:-1]).max()
        return [
            f"When the calibration is made from the other lines alone, a line is missed by {worst:.3g} {unit}. "
            "Energies between the lines may be off by as much."
        ]
    return []


def _row(energy: float, peak: Peak, calibration: Calibration, values: np.ndarray, raw: np.ndarray) -> Metrics:
    slope, (ratio, error) = abs(float(calibration.slope(peak.mean))), weighted_ratio(values, raw, peak.weights)
    row = {"energy": float(energy), "events": peak.count, "amplitude": peak.mean, "amplitude_error": peak.mean_error}
    return row | {"sigma": peak.sigma * slope, "sigma_error": peak.sigma_error * slope, "ratio_error": error / ratio}


def measure_lines(analysis: Analysis, reference: str, scale: EnergyScale, resolutions: dict[str, float]) -> Energies:
    """σ(E) and R(E) of the noise and of each line, for each method on the same events and with one kind of curve."""
    made = Energies({}, {})
    named, raw, curve = _named_peaks(analysis, reference, scale, made.notes), analysis.methods["raw"], scale.curve
    energies = [scale.energies[index] for index in named]
    for name in sorted(analysis.methods, key=lambda name: name != reference):
        own, calibration = analysis.methods[name], Calibration(1.0, 0.0)
        peaks, noise = [same_events(peak, own.corrected) for peak in named.values()], fit_peak(own.noise_amplitude)
        if named:
            # A few events can agree by chance, but not better than the noise lets them.
            errors = [max(peak.mean_error, resolutions[name] / np.sqrt(max(1, peak.count))) for peak in peaks]
            calibration, notes = calibration_of([peak.mean for peak in peaks], energies, curve, errors)
            made.calibrations[name], curve = calibration, calibration.curve
            made.notes.extend(notes + _curve_doubts(calibration, scale.unit) if name == reference else [])
        rows = [_row(0.0, noise, calibration, own.noise_amplitude, raw.noise_amplitude)]
        for line, (energy, peak) in enumerate(zip(energies, peaks, strict=True)):
            slope, left_out = abs(float(calibration.slope(peak.mean))), calibration.leave_one_out[line]
            rows.append(
                _row(energy, peak, calibration, own.corrected, raw.corrected)
                | {
                    "residual": float(calibration.residuals[line]),
                    "residual_error": peak.mean_error * slope,
                    "leave_one_out": left_out if np.isfinite(left_out) else None,
                    "sigma_uncorrected": same_events(peak, own.amplitude).sigma * slope,
                    "sigma_of_noise": resolutions[name] * slope,
                }
            )
        for row, truth in (
            zip(rows, [0.0, *(scale.truth[index] for index in named)], strict=True) if scale.truth else ()
        ):
            row["bias"] = row["amplitude"] - truth
        made.tables[name] = rows
    for rows in made.tables.values():
        for row, raw_row in zip(rows, made.tables["raw"], strict=True):
            row["ratio"] = row["sigma"] / raw_row["sigma"]
            row["ratio_error"] *= row["ratio"]
    return made
