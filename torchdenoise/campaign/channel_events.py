"""The events of one channel in one run, with all that is needed to count them."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.campaign.further_channels import companion_columns
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.io.source import RecordingSource
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.joint.companions import Reading
from torchdenoise.pulses.judging import FLAGS, Judged
from torchdenoise.pulses.measurement import Fits
from torchdenoise.pulses.recipes.efficiency import clipping_amplitude, efficiency_of, one_sigma
from torchdenoise.pulses.recipes.exposure import Exposure
from torchdenoise.pulses.recipes.pulse_recipe import EnergyRecipe, PulseRecipe
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.storage.archive import as_json, header, inside, nested, read_arrays, write_arrays

Columns = dict[str, np.ndarray]
Summary = dict[str, Any]
# The efficiency is measured up to this many times the calibration's largest pulse, or to the run's own largest.
BEYOND_LARGEST = 2.0
# The error of the scale is listed at the lines, and at these multiples of the highest one.
ERROR_ENERGIES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0)


@dataclass(frozen=True)
class ChannelEvents:
    """``clock`` is each event's time on the clock that the run's channels share. ``summary`` holds what JSON can."""

    columns: Columns
    clock: np.ndarray
    summary: Summary

    def with_companions(self, readings: Sequence[Reading]) -> ChannelEvents:
        return replace(self, columns=self.columns | companion_columns(readings))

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

    channel: Channel
    events: Events
    judged: Judged
    fits: Fits
    corrected: np.ndarray
    flags: Mapping[str, np.ndarray]
    usable: np.ndarray

    @property
    def usual_correction(self) -> float:
        """The median of the corrected amplitude over the plain one."""
        rows = np.isfinite(self.corrected) & (self.fits.amplitude != 0)
        return float(np.median(self.corrected[rows] / self.fits.amplitude[rows])) if rows.any() else 1.0


def channel_events(measured: Measured, recipe: PulseRecipe, source: RecordingSource, summary: Summary) -> ChannelEvents:
    """Make the table of a source with one target."""
    events, count, timeline = measured.judged, len(measured.corrected), Timeline.of(source)
    fits, shift = measured.fits, measured.fits.shift
    energy, flags = np.full(count, np.nan), {flag: measured.flags[flag] for flag in (*FLAGS, *measured.flags)}
    if recipe.energies is not None:
        energy, flags["extrapolated"] = (
            recipe.energies(measured.corrected),
            recipe.energies.is_extrapolated(measured.corrected),
        )
    samples, record_times = timeline.to_source(events.starts + events.onset), source.record_times
    if record_times is None:
        time, origin = samples / source.fs + shift, source.start
    else:
        time, origin = record_times - record_times[0] + events.onset / source.fs + shift, record_times[0]
    columns = {
        "time": time,
        "amplitude": fits.amplitude,
        "energy": energy,
        "chi2": fits.chi2,
        "flags": _joined(flags),
        "degrees_of_freedom": fits.degrees_of_freedom,
        "channel": np.full(count, summary["channel"]),
        "baseline": fits.baseline,
        "pretrigger_rms": fits.pretrigger_rms,
        "corrected_amplitude": measured.corrected,
        "file": source.files_at(samples),
        "timestamp": time + (np.nan if origin is None else origin),
        "kind": np.where(events.is_pulser, "pulser", "particle"),
        "rise_time": events.rise / source.fs,
        "decay_time": events.decay / source.fs,
        "shape_score": events.shape_score,
        "usable": measured.usable,
        "amplitude_error": fits.amplitude_error,
        "record": source.records_at(samples) if source.event_length else np.full(count, -1),
    }
    counts = {"events": count, "usable_particles": int((measured.usable & ~events.is_pulser).sum())}
    about = {"file": str(source.files_at(np.array([source.segments[0][0]]))[0]), "start": origin and float(origin)}
    return ChannelEvents(columns, time + (origin or 0.0), summary | about | counts)


def _joined(flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the names of each event's flags, joined by a vertical bar."""
    codes, own = np.unique(sum(marked << bit for bit, marked in enumerate(flags.values())), return_inverse=True)
    names = ["|".join(name for bit, name in enumerate(flags) if code >> bit & 1) for code in codes.tolist()]
    return np.array(names, dtype=str)[own]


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
    channel, events, correction = measured.channel, measured.events, measured.usual_correction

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
    summary["threshold"] = energy_of(events.model.threshold * one_sigma(events))
    largest = np.abs(measured.fits.amplitude[measured.usable]).max(initial=BEYOND_LARGEST * recipe.largest / correction)
    clips_at = clipping_amplitude(channel, events, measured.judged, measured.fits)
    efficiency = efficiency_of(
        channel, events, recipe.filter.template, options, exposure.live, min(largest, clips_at or np.inf)
    )
    if efficiency is not None:
        amplitudes, shares = efficiency.with_losses(passing, clips_at)
        summary["clips_at"] = None if clips_at is None else energy_of(clips_at)
        summary["efficiency"] = {
            "energy": energy_of(amplitudes),
            "efficiency": shares.tolist(),
            "trials": efficiency.trials,
        }
    return summary


def _scale_error(energies: EnergyRecipe) -> Summary:
    lines = energies.calibration.energies
    grid = np.union1d(max(lines) * np.array(ERROR_ENERGIES), lines)
    return {"energy": grid.tolist(), "error": energies.errors_at(grid).tolist()}


def _in_seconds(spans: np.ndarray, source: RecordingSource) -> np.ndarray:
    """Return spans of the timeline in the seconds of the table's ``time``."""
    if source.record_times is None:
        firsts = Timeline.of(source).to_source(spans[:, 0]) / source.fs
    else:
        record, within = np.divmod(spans[:, 0], source.event_length or 1)
        firsts = source.record_times[record] - source.record_times[0] + within / source.fs
    return np.stack([firsts, firsts + np.diff(spans)[:, 0] / source.fs], axis=1)
