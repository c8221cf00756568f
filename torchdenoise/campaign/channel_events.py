"""The events of one channel in one run, with all that is needed to count them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.io.source import RecordingSource
from torchdenoise.pulses.events.event_shapes import EventShapes
from torchdenoise.pulses.events.measurement import Fits
from torchdenoise.pulses.events.selection import FLAGS, Selection
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.events.survey import Survey
from torchdenoise.pulses.recipes.efficiency import amplitude_of_one_sigma, clipping_amplitude, efficiency_of
from torchdenoise.pulses.recipes.exposure import Exposure
from torchdenoise.pulses.recipes.pulse_recipe import EnergyRecipe, PulseRecipe
from torchdenoise.storage.archive import as_json, header, inside, nested, read_arrays, write_arrays

Columns = dict[str, np.ndarray]
Summary = dict[str, Any]
# The error of the scale is listed at these multiples of the highest line.
ERROR_ENERGIES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0)


@dataclass(frozen=True)
class ChannelEvents:
    """``clock`` is each event's time on the clock that the run's channels share. ``summary`` holds what JSON can."""

    columns: Columns
    clock: np.ndarray
    summary: Summary

    def save(self, path: Path) -> None:
        arrays = header("events") | nested(self.columns, "column")
        # The name is made from all that the events depend on, so a file of that name is the same or damaged.
        write_arrays(path, arrays | {"clock": self.clock, "summary": as_json(self.summary)}, overwrite=True)

    @classmethod
    def load(cls, path: Path) -> ChannelEvents:
        arrays = read_arrays(path, "events")
        return cls(inside(arrays, "column"), arrays["clock"], json.loads(str(arrays["summary"])))


@dataclass(frozen=True)
class Measured:
    """One channel's events, whether a recipe measured them or they taught one. Each array has an entry per event.

    Attributes:
        flags: The usual ones, and any that only a recipe gives.
    """

    survey: Survey
    events: Selection
    fits: Fits
    corrected: np.ndarray
    flags: Mapping[str, np.ndarray]
    shapes: EventShapes
    usable: np.ndarray

    @property
    def usual_correction(self) -> float:
        """The median of the corrected amplitude over the plain one."""
        rows = np.isfinite(self.corrected) & (self.fits.amplitude != 0)
        return float(np.median(self.corrected[rows] / self.fits.amplitude[rows])) if rows.any() else 1.0


def channel_events(measured: Measured, recipe: PulseRecipe, source: RecordingSource, summary: Summary) -> ChannelEvents:
    """Make the table of a source with one target."""
    events, count, timeline = measured.events, len(measured.corrected), Timeline.of(source)
    amplitude, shift, chi2, _, baseline, pretrigger_rms = measured.fits
    energy, flags = np.full(count, np.nan), {flag: measured.flags[flag] for flag in (*FLAGS, *measured.flags)}
    if recipe.energies is not None:
        energy, flags["extrapolated"] = (
            recipe.energies(measured.corrected),
            recipe.energies.is_extrapolated(measured.corrected),
        )
    samples, record_times = timeline.to_source(events.starts + events.onset), source.record_times
    if record_times is None:
        time, origin = samples / source.fs + np.nan_to_num(shift), source.start
    else:
        time, origin = record_times - record_times[0] + events.onset / source.fs + np.nan_to_num(shift), record_times[0]
    columns = {
        "time": time,
        "amplitude": amplitude,
        "energy": energy,
        "chi2": chi2,
        "flags": np.array(["|".join(flag for flag in flags if flags[flag][row]) for row in range(count)], dtype=str),
        "degrees_of_freedom": np.full(count, recipe.filter.degrees_of_freedom - 2),
        "channel": np.full(count, summary["channel"]),
        "baseline": baseline,
        "pretrigger_rms": pretrigger_rms,
        "corrected_amplitude": measured.corrected,
        "file": source.files_at(samples),
        "timestamp": time + (np.nan if origin is None else origin),
        "kind": np.where(events.is_pulser, "pulser", "particle"),
        "rise_time": measured.shapes.rise_time,
        "decay_time": measured.shapes.decay_time,
        "shape_score": measured.shapes.score,
        "usable": measured.usable,
    }
    counts = {"events": count, "usable_particles": int((measured.usable & ~events.is_pulser).sum())}
    about = {"file": str(source.files_at(np.array([source.segments[0][0]]))[0]), "start": origin and float(origin)}
    return ChannelEvents(columns, time + (origin or 0.0), summary | about | counts)


def counting_summary(
    measured: Measured,
    recipe: PulseRecipe,
    source: RecordingSource,
    options: PulseOptions,
    exposure: Exposure,
    resolution: float,
    passing: np.ndarray | None = None,
) -> Summary:
    """Return the good time, live time, resolution, threshold and efficiency, in energy if there is a calibration.

    Args:
        resolution: The σ of the amplitude.
        passing: ``[2, point]``: amplitudes, and the share of them that pass the shape cut, if the shape has changed.
    """
    survey, events, correction = measured.survey, measured.events, measured.usual_correction

    def energy_of(amplitude: Any) -> Any:
        own = np.asarray(amplitude, dtype=float) * correction
        return (own if recipe.energies is None else recipe.energies(own)).tolist()

    summary: Summary = {
        "channel": source.target_names[0],
        "unit": source.unit(source.target_names[0]),
        "is_calibrated": recipe.energies is not None,
        "scale_error": None if recipe.energies is None else _scale_error(recipe.energies),
        "good_time": _in_seconds(exposure.good, source).tolist(),
        "live_time": float(np.diff(exposure.live).sum() / source.fs),
        "resolution": energy_of(resolution) if np.isfinite(resolution) else None,
        "threshold": None,
        "efficiency": None,
        "clips_at": None,
    }
    if source.event_length or options.times is not None:
        # Another trigger chose these events, and its efficiency is not known here.
        return summary
    one_sigma = abs(amplitude_of_one_sigma(survey, events, recipe))
    summary["threshold"] = energy_of(survey.learned.fitter.threshold * one_sigma)
    if (efficiency := efficiency_of(survey, events, recipe, options, exposure.live)) is not None:
        largest = max(recipe.largest / correction, np.abs(measured.fits.amplitude[measured.usable]).max(initial=0))
        clips_at = clipping_amplitude(survey, events, measured.fits)
        amplitudes, shares = efficiency.continued(largest, passing, clips_at)
        summary["clips_at"] = None if clips_at is None else energy_of(clips_at)
        summary["efficiency"] = {
            "energy": energy_of(amplitudes),
            "efficiency": shares.tolist(),
            "trials": efficiency.trials,
        }
    return summary


def _scale_error(energies: EnergyRecipe) -> Summary:
    grid = max(energies.calibration.energies) * np.array(ERROR_ENERGIES)
    return {"energy": grid.tolist(), "error": energies.errors_at(grid).tolist()}


def _in_seconds(spans: np.ndarray, source: RecordingSource) -> np.ndarray:
    """Return spans of the timeline in the seconds of the table's ``time``."""
    if source.record_times is None:
        firsts = Timeline.of(source).to_source(spans[:, 0]) / source.fs
    else:
        record, within = np.divmod(spans[:, 0], source.event_length or 1)
        firsts = source.record_times[record] - source.record_times[0] + within / source.fs
    return np.stack([firsts, firsts + np.diff(spans)[:, 0] / source.fs], axis=1)
