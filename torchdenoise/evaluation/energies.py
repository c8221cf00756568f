"""The known lines in every method: where they lie, how wide they are, and the calibration that they give."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy import special

from torchdenoise.energy.calibration import CURVES, Calibration, calibration_of
from torchdenoise.energy.known_lines import KnownLine, known_lines
from torchdenoise.energy.line_matching import match_amplitudes, match_energies
from torchdenoise.energy.line_shapes import NaturalShape, fit_lines
from torchdenoise.energy.lines import Line, find_lines, with_pairs_split, without_satellites
from torchdenoise.energy.peaks import (
    MIN_EVENTS,
    REACH,
    Peak,
    fit_peak,
    fitted_together,
    natural_fit,
    peak_near,
    peak_of,
    same_events,
    split_peak,
    weighted_ratio,
)
from torchdenoise.errors import InputError, Note, one_of
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.pulses.analysis import Analysis

# As shares: a change of gain that two lines cannot vouch for, and an error between the lines that is worth a warning.
NONLINEAR, ROUGH_CURVE = 0.1, 0.01
# The share beyond the others' by which a rough amplitude may miss its line without a warning.
STRAY = 0.03
# Energies that differ by less than this share are two roundings of one.
SAME_LINE = 1e-4
# In its σ: this near to a line, another one may have been taken for a part of it.
COVERED = 3.0
# A weak line's events lie within so many σ. They are compared with those within this share of its amplitude.
CORE, BESIDE, BESIDE_PLACES = 1.5, 0.2, 4001
# It counts if the background would give that many events less often than this.
BY_CHANCE = 1e-3
# A line that was given as a number is no X-ray line if a Gaussian has this much more log-likelihood.
NO_X_RAY = 5.0
# An X-ray line is fitted within this share of its amplitude, and to no less than this share of the noise's σ.
X_RAY_RANGE, X_RAY_NARROWEST = 0.05, 0.5


@dataclass(frozen=True)
class EnergyScale:
    """The known lines of a calibration source.

    The ``energies`` are numbers, names of X-ray lines such as ``"MnKAlpha"``, or the sources ``"Fe55"``, ``"Co60"``
    and ``"Th232"``. ``amplitudes`` say roughly where the lines lie. In a simulation, ``truth`` says exactly where.
    """

    energies: Sequence[float | str] | str = ()
    amplitudes: Sequence[float] = ()
    unit: str = "keV"
    truth: Sequence[float] = ()
    curve: str = "auto"

    def __post_init__(self) -> None:
        one_of("calibration.curve", self.curve, CURVES)
        energies = [line.energy for line in self.lines]
        is_numeric = all(isinstance(value, Real) and value > 0 for value in self.amplitudes)
        if not is_numeric or len(self.amplitudes) not in (0, len(energies)):
            raise InputError(
                f"calibration.peaks must be unset, or one positive amplitude for each of the energies {energies}."
            )
        if (np.diff(np.log(sorted(energies))) < SAME_LINE).any():
            raise InputError(f"calibration.energies={list(self.energies)} names a line twice. Give each once.")
        if len(self.amplitudes) and (np.diff(np.array(self.amplitudes)[np.argsort(energies)]) <= 0).any():
            raise InputError("calibration.peaks do not rise with calibration.energies. Give them in the same order.")

    @property
    def lines(self) -> list[KnownLine]:
        return known_lines([self.energies] if isinstance(self.energies, str) else self.energies, self.unit)


@dataclass(frozen=True)
class Energies:
    """By method. Each of the ``tables`` has a row for the noise and one per line."""

    tables: dict[str, list[Metrics]]
    calibrations: dict[str, Calibration]
    notes: list[Note] = field(default_factory=list)


def _by_pattern(lines: list[Line], is_pulser: np.ndarray, scale: EnergyScale, notes: list[Note]) -> dict[int, Peak]:
    known = scale.lines
    energies = [line.energy for line in known]
    if len(known) == 1:
        # A heater's pulses have no known energy, unless there is nothing else.
        particles = [line for line in lines if is_pulser[line.peak.members].mean() < 1 / 2]
        lines = particles if any(line.is_clear for line in particles) else lines
        energies += [known[0].beta] if known[0].beta and sum(line.is_clear for line in lines) > 1 else []
    matched = match_energies(lines, energies, [line.is_optional for line in known] * (len(energies) // len(known)))
    found = [(energy, line.peak.mean) for energy, line in zip(energies, matched, strict=True) if line]
    if len(found) == 2 and abs(change := _change_of_gain(*found)) > NONLINEAR:
        raise InputError(
            f"The two lines at the amplitudes {found[0][1]:.5g} and {found[1][1]:.5g} would mean that the gain changes "
            f"by {change:+.0%} between them, so they may be other lines. Name a third, or give calibration.peaks."
        )
    pairs = list(zip(known, matched, strict=False))
    if absent := [own.energy for own, line in pairs if line is None and not own.is_optional]:
        notes.append(
            Note(
                "line-missing",
                f"No line fits the pattern at {absent} {scale.unit}. Give calibration.peaks if it is there.",
            )
        )
    return {index: line.peak for index, (_, line) in enumerate(pairs) if line}


def _change_of_gain(*lines: tuple[float, float]) -> float:
    """Each line is an energy and an amplitude."""
    (low, first), *_, (high, last) = sorted(lines)
    return last / high * low / first - 1


def _by_amplitude(
    amplitudes: np.ndarray, resolution: float, lines: list[Line], rough: Sequence[float], notes: list[Note]
) -> dict[int, Peak]:
    peaks = {index: line.peak for index, line in enumerate(match_amplitudes(lines, rough)) if line}
    factor = np.median([peak.mean / rough[index] for index, peak in peaks.items()] or [1])
    peaks |= _hidden_in_neighbours(amplitudes, resolution, peaks, factor * np.array(rough))
    peaks |= _weak_at_their_places(amplitudes, resolution, peaks, factor * np.array(rough))
    centres = [peaks[index].mean if index in peaks else factor * value for index, value in enumerate(rough)]
    for index in (index for index, peak in peaks.items() if abs(peak.mean / (factor * rough[index]) - 1) > STRAY):
        notes.append(
            Note(
                "line-moved",
                f"The line at {centres[index]:.5g} was taken for calibration.peaks={rough[index]:g}. Check that.",
                found=centres[index],
                given=rough[index],
            )
        )
    if absent := [value for index, value in enumerate(rough) if index not in peaks]:
        message = f"No line stands out near calibration.peaks={absent}."
        if not peaks:
            raise InputError(f"{message} Check the amplitudes on the page, or use more data.")
        notes.append(Note("line-missing", f"{message} The calibration rests on the other lines."))
    return dict(sorted(peaks.items()))


def _weak_at_their_places(
    amplitudes: np.ndarray, resolution: float, peaks: dict[int, Peak], expected: np.ndarray
) -> dict[int, Peak]:
    """Fit the missing lines that have more events than chance gives, which takes fewer at a known place.

    Each is taken to be as wide as the nearest line that was found. The background is that of the events beside it.
    """
    if not peaks:
        return {}
    others = np.array([[peak.mean, peak.sigma] for peak in peaks.values()])
    is_free = (np.abs(amplitudes[:, None] - others[:, 0]) > COVERED * others[:, 1]).all(1)
    found = {}
    for index in set(range(len(expected))) - set(peaks):
        centre, sigma = expected[index], others[np.abs(others[:, 0] - expected[index]).argmin(), 1]
        # These places sample the range around it, apart from the other lines.
        places = np.linspace(1 - BESIDE, 1 + BESIDE, BESIDE_PLACES) * centre
        places = places[(np.abs(places[:, None] - others[:, 0]) > COVERED * others[:, 1]).all(1)]
        near = amplitudes[is_free & (np.abs(amplitudes / centre - 1) < BESIDE)]
        inside = (np.abs(near - centre) < CORE * sigma).sum()
        share = (np.abs(places - centre) < CORE * sigma).sum() / max(1, len(places))
        if inside >= MIN_EVENTS and special.bdtrc(inside - 1, len(near), share) < BY_CHANCE:
            found[index] = peak_near(amplitudes, centre, sigma, resolution, expected)
    return found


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


@dataclass(frozen=True)
class _Found:
    """A known line's ``peak`` in the cleanest version. An X-ray line has a ``shape`` there, within its ``bounds``."""

    peak: Peak
    shape: NaturalShape | None = None
    bounds: tuple[float, float] = (0.0, np.inf)

    def measured(self, amplitudes: np.ndarray, resolution: float) -> Peak:
        """Return the line in any measurement of the same events."""
        if self.shape is None:
            return same_events(self.peak, amplitudes)
        return peak_of(natural_fit(amplitudes, self.shape, self.bounds, X_RAY_NARROWEST * resolution)[0].lines[0])


def _found_lines(analysis: Analysis, reference: str, scale: EnergyScale, notes: list[Note]) -> dict[int, _Found]:
    """Return the known lines by their index in the scale's, each fitted together with its neighbours."""
    if not (known := scale.lines):
        return {}
    best = analysis.methods[reference]
    amplitudes, resolution = np.where(analysis.in_spectrum, best.corrected, np.nan), best.filter.resolution
    lines = with_pairs_split(amplitudes, find_lines(amplitudes, resolution), resolution)
    lines = without_satellites(lines) if any(line.shape for line in known) else lines
    if rough := list(scale.amplitudes) or list(scale.truth):
        named = _by_amplitude(amplitudes, resolution, lines, rough, notes)
    else:
        named = _by_pattern(lines, analysis.selection.is_pulser, scale, notes)
    others = [line.peak for line in lines if line.is_clear and not _overlaps(line.peak, named.values())]
    peaks = sorted([*named.values(), *others], key=lambda peak: peak.mean)
    refitted = dict(zip(map(id, peaks), fitted_together(amplitudes, peaks, resolution), strict=True))
    means = np.array([peak.mean for peak in peaks])
    rough_scale = calibration_of([own.mean for own in named.values()], [known[i].energy for i in named], "auto", None)[
        0
    ]

    def found(line: KnownLine, peak: Peak) -> _Found:
        plain = _Found(refitted[id(peak)])
        if line.shape is None:
            return plain
        reach = max(X_RAY_RANGE * peak.mean, REACH * peak.sigma)
        low = max(peak.mean - reach, (peak.mean + means[means < peak.mean].max(initial=-np.inf)) / 2)
        high = min(peak.mean + reach, (peak.mean + means[means > peak.mean].min(initial=np.inf)) / 2)
        shape = line.shape.scaled(1 / float(rough_scale.slope(peak.mean)))
        if not line.name:
            fit, bounds = natural_fit(amplitudes, shape, (low, high), X_RAY_NARROWEST * resolution)
            gaussian = fit_lines(amplitudes, bounds, [(peak.mean, peak.sigma)], X_RAY_NARROWEST * resolution)
            if gaussian.log_likelihood > fit.log_likelihood + NO_X_RAY:
                return plain
        return _Found(peak, shape, (low, high))

    return {index: found(known[index], peak) for index, peak in named.items()}


def _overlaps(peak: Peak, others: Iterable[Peak]) -> bool:
    return any((peak.members & other.members).sum() > min(peak.count, other.count) / 2 for other in others)


def _curve_doubts(made: Calibration, unit: str) -> list[Note]:
    order = np.argsort(made.energies)
    amplitudes, energies, errors = np.array([made.amplitudes, made.energies, made.leave_one_out])[:, order]
    if len(order) == 2 and abs(change := _change_of_gain(*zip(energies, amplitudes, strict=True))) > NONLINEAR:
        return [
            Note(
                "curve-unchecked",
                f"The gain changes by {change:+.0%} between the two lines, and no third line checks that. Add one to "
                "calibration.energies.",
                gain_change=change,
            )
        ]
    if len(order) == 3 and made.curve == "spline":
        return [
            Note(
                "curve-unchecked",
                "A spline passes any three lines, so nothing checks that they were matched right. Name a fourth line "
                "in calibration.energies.",
            )
        ]
    if (np.abs(errors / energies)[1:-1] > ROUGH_CURVE).any():
        worst = np.abs(errors[1:-1]).max()
        return [
            Note(
                "curve-uncertain",
                f"When the calibration is made from the other lines alone, a line is missed by {worst:.3g} {unit}. "
                "Energies between the lines may be off by as much.",
                error=worst,
            )
        ]
    return []


def _row(energy: float, peak: Peak, calibration: Calibration, values: np.ndarray, raw: np.ndarray) -> Metrics:
    slope, (ratio, error) = abs(float(calibration.slope(peak.mean))), weighted_ratio(values, raw, peak.weights)
    row = {"energy": float(energy), "events": peak.count, "amplitude": peak.mean, "amplitude_error": peak.mean_error}
    return row | {"sigma": peak.sigma * slope, "sigma_error": peak.sigma_error * slope, "ratio_error": error / ratio}


def measure_lines(analysis: Analysis, reference: str, scale: EnergyScale, resolutions: dict[str, float]) -> Energies:
    """σ(E) and R(E) of the noise and of each line, for each method on the same events and with one kind of curve."""
    made = Energies({}, {})
    named, raw, curve = _found_lines(analysis, reference, scale, made.notes), analysis.methods["raw"], scale.curve
    energies = [scale.lines[index].energy for index in named]
    for name in sorted(analysis.methods, key=lambda name: name != reference):
        own, calibration = analysis.methods[name], Calibration(1.0, 0.0)
        corrected, plain = (np.where(analysis.in_spectrum, values, np.nan) for values in (own.corrected, own.amplitude))
        peaks, noise = (
            [line.measured(corrected, resolutions[name]) for line in named.values()],
            fit_peak(own.noise_amplitude),
        )
        if named:
            # A few events can agree by chance, but not better than the noise lets them.
            errors = [max(peak.mean_error, resolutions[name] / np.sqrt(max(1, peak.count))) for peak in peaks]
            calibration, notes = calibration_of([peak.mean for peak in peaks], energies, curve, errors)
            made.calibrations[name], curve = calibration, calibration.curve
            made.notes.extend(notes + _curve_doubts(calibration, scale.unit) if name == reference else [])
        rows = [_row(0.0, noise, calibration, own.noise_amplitude, raw.noise_amplitude)]
        for line, (energy, found, peak) in enumerate(zip(energies, named.values(), peaks, strict=True)):
            slope, left_out = abs(float(calibration.slope(peak.mean))), calibration.leave_one_out[line]
            uncorrected = found.measured(plain, resolutions[name]) if analysis.corrections else peak
            rows.append(
                _row(energy, peak, calibration, own.corrected, raw.corrected)
                | {
                    "residual": float(calibration.residuals[line]),
                    "residual_error": peak.mean_error * slope,
                    "leave_one_out": left_out if np.isfinite(left_out) else None,
                    "sigma_uncorrected": uncorrected.sigma * slope,
                    "sigma_of_noise": resolutions[name] * slope,
                    "has_natural_shape": found.shape is not None,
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
            if row.get("has_natural_shape") and row is not raw_row:
                # The events' own scatter is mostly the line's, so only the fits' errors tell that of the ratio.
                row["ratio_error"] = float(np.hypot(*(own["sigma_error"] / own["sigma"] for own in (row, raw_row))))
            row["ratio_error"] *= row["ratio"]
    return made
