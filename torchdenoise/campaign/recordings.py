"""``fit_recording``, ``align_recording`` and ``apply``: the public entries for files. All read in chunks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np

from torchdenoise.api import fit_options, warn_of_notes
from torchdenoise.campaign.cluster import DaskClient, mapper_on
from torchdenoise.cleaning.blocks import warn_if_much_guarded
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.errors import InputError, Note, listing, reworded, suggestion, warn
from torchdenoise.fitting.array import fit_with
from torchdenoise.io.cleaned import Layout, write_channels
from torchdenoise.io.problems import PathLike
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.io.units import conversion
from torchdenoise.models.chunks import cleaned_chunks
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.quality.clocks.aligning import aligned_recording
from torchdenoise.quality.clocks.estimate import MOST_OFFSET
from torchdenoise.quality.live import live
from torchdenoise.quality.spans import runs
from torchdenoise.solvers.options import FitKeywords, FitOptions
from torchdenoise.sources import Source, default_names
from torchdenoise.storage.filter_file import fingerprint
from torchdenoise.threads import Mapper, threaded
from torchdenoise.version import __version__


def fit_recording(
    recording: Recording,
    target: Names,
    aux: Names | None = None,
    window: float | str = "auto",
    *,
    client: DaskClient | None = None,
    **options: Unpack[FitKeywords],
) -> Denoiser:
    """Do what ``fit`` does, for named channels of a recording.

    With a Dask ``client``, spans of time are shared out to its workers.
    """
    source = recording.select(target, aux)
    source.warn_of_gaps()
    model = fit_channels(source, window, fit_options(**options), mapper_on(client))
    warn_of_notes(model)
    return model


def check_has_sensors(source: RecordingSource, options: FitOptions) -> None:
    if source.unpaired and not source.input_names:
        raise InputError(source.not_cut_together(next(iter(source.unpaired))))
    if not source.input_names and not options.has_neighbours:
        mend = "Add their files to data.path, or clean several targets with each other: neighbours=auto."
        mend += " To measure pulses without cleaning, use torchdenoise pulses."
        raise InputError(f"{source.recording.label} has no sensor beside the target. {mend}")


def fit_channels(
    source: RecordingSource, window: float | str, options: FitOptions, mapper: Mapper = threaded
) -> Denoiser:
    check_has_sensors(source, options)
    model = fit_with(source, source.fs, window, options, mapper)
    describe_data(model, source)
    return model


def clock_record(recording: Recording) -> dict[str, Any]:
    found = {name: clock for name, clock in recording.clocks.items() if clock.found}
    keys = "offset", "offset_error", "drift", "drift_error"
    return (
        {"clocks": {name: {key: getattr(clock, key) for key in keys} for name, clock in found.items()}} if found else {}
    )


def describe_data(model: Denoiser, source: RecordingSource) -> None:
    model.info["units"] = {name: source.unit(name) for name in model.target_names + model.input_names}
    model.info["files"] = [path.name for path in source.recording.paths]
    model.info |= clock_record(source.recording)
    if isinstance(model, ArrayDenoiser):
        for member in model.members:
            describe_data(member, source)


def names_in(recording: Recording, role: str, own: list[str], given: Names | None) -> list[str]:
    """Return the recording's names for a filter's ``own`` targets or sensors. Those ``given`` stand in for them."""
    if given is not None:
        found = recording.resolve(given)
        if set(found) == set(own):
            return own
        if len(found) != len(own) or any(name in own and own.index(name) != i for i, name in enumerate(found)):
            raise InputError(
                f"data.{role} names {listing(found)}, but the filter has {listing(own)}. Give one for each, in order."
            )
        return found
    for name in own:
        if name not in recording.pieces and not any(n.endswith(f"/{name}") for n in recording.pieces):
            unnamed = own == default_names(role, len(own))
            raise InputError(
                f"The filter needs the channel {name!r}, which {recording.label} lacks."
                f"{'' if unnamed else suggestion(name, recording.names)} It has: {listing(recording.names)}. "
                f"If they are named differently here, list them with data.{role}."
            )
    return recording.resolve(own) if own else []


def chosen_rows(names: list[str], recording: Recording, target: Names | None) -> list[int] | None:
    """Return the rows of the filter's targets that ``target`` picks, or None unless it picks only some of them."""
    found = set() if target is None else set(recording.resolve(target))
    return [row for row, name in enumerate(names) if name in found] if found and found < set(names) else None


def source_for(
    model: Denoiser, recording: Recording, target: Names | None = None, aux: Names | None = None
) -> RecordingSource:
    """Return the filter's channels in a recording, in its units. ``target`` and ``aux`` name stand-ins for them."""
    targets = names_in(recording, "target", model.target_names, target)
    source = RecordingSource(recording, targets, names_in(recording, "aux", model.input_names, aux))
    model.check_rate(source.fs)
    return source.in_units(fitted_units(model, model.target_names + model.input_names))


def fitted_units(model: Denoiser, names: list[str]) -> list[str]:
    """Return the units that some of a filter's channels had in the fit. One that is not known is empty."""
    return [model.info.get("units", {}).get(name) or "" for name in names]


def align_recording(
    recording: Recording,
    target: Names | None = None,
    aux: Names | None = None,
    *,
    model: Denoiser | None = None,
    max_offset: float = MOST_OFFSET,
) -> Recording:
    """Return the recording with its sensors on the first target's clock, as ``align`` does for arrays.

    Its ``clocks`` say what was found.

    Give the ``model`` that is to clean it, so that the offsets are those that its filter was fitted under.
    """
    if model is None:
        return aligned_recording(recording.select([] if target is None else target, aux), max_offset)

    def predict(sensors: np.ndarray) -> np.ndarray:
        return -np.asarray(model(np.zeros((len(model.target_names), sensors.shape[-1])), sensors))

    aligned = aligned_recording(source_for(model, recording, target, aux), max_offset, (predict, model.framing.length))
    return aligned.in_units({name: pieces[0].unit for name, pieces in recording.pieces.items()})


def with_live_targets(source: RecordingSource) -> Source:
    """Subtracting from a dropout would make it look like data."""
    view, notes = live(source, source.fs, sensors=False)
    for message in notes:
        warn(reworded(message, after=" It is written as NaN."))
    return view


def cleaned_layout(
    model: Denoiser, source: RecordingSource, recording: Recording, guard: bool, memory: float | None
) -> Layout:
    """Return what a cleaned file holds. Its channels have the units that they have in the ``recording``."""
    record = {
        "version": __version__,
        "filter": {
            "sha256": fingerprint(model),
            "file": model.loaded_from and model.loaded_from.name,
            "sensors": source.input_names,
            "window": model.window,
            **{key: model.info.get(key) for key in ("model", "solver", "regularize")},
        },
        "files": [path.name for path in source.recording.paths],
        **clock_record(source.recording),
        "guard": guard,
        "memory": memory,
        "guarded_samples": {name: [] for name in source.target_names},
    }
    if source.event_length:
        times = source.record_times
        record |= {"pretrigger": source.origin.pretrigger, "event_times": None if times is None else times.tolist()}
    units = [recording.pieces[name][0].unit for name in source.target_names]
    return Layout(source.target_names, units, source.fs, source.length, source.start, source.event_length, record)


def in_units_of(layout: Layout, source: RecordingSource, values: np.ndarray) -> np.ndarray:
    """Return cleaned values, which are in the filter's units, in those of the file that is written."""
    found = [conversion(source.unit(name), unit) for name, unit in zip(layout.names, layout.units, strict=True)]
    factors, offsets = np.array(found).T[..., None]
    return values if (factors == 1).all() and not offsets.any() else values * factors + offsets


def warn_if_unaligned(model: Denoiser, recording: Recording) -> None:
    if model.info.get("clocks") and not recording.clocks:
        warn(
            Note(
                "clock",
                "The filter was fitted on sensors that had to be aligned, and these are not. Use data.align=true.",
            )
        )


def note_flags(layout: Layout, start: int, flags: np.ndarray) -> None:
    """Add a chunk's flags to the spans in the record."""
    for name, row in zip(layout.names, flags, strict=True):
        spans = layout.record["guarded_samples"][name]
        for first, last in runs(row):
            spans.append([spans.pop()[0] if spans and spans[-1][1] == start + first else start + first, start + last])


def apply(
    model: Denoiser,
    recording: Recording,
    out: PathLike,
    *,
    target: Names | None = None,
    aux: Names | None = None,
    guard: bool = True,
    memory: float | None = None,
    overwrite: bool = False,
    client: DaskClient | None = None,
) -> dict[str, Any]:
    """Clean a recording into an HDF5, NPZ or CSV file, and return the record that is stored with it.

    ``target`` picks some of the filter's targets, or names a stand-in for each.
    """
    rows, inputs = chosen_rows(model.target_names, recording, target), [*recording.paths, model.loaded_from]
    if rows is not None and not isinstance(model, ArrayDenoiser):
        loaded_from, model = model.loaded_from, gather_targets([(model, row) for row in rows])
        model.loaded_from, target, rows = loaded_from, None, None
    # The targets of an array are each other's sensors, so all are read and only the chosen ones are written.
    source, written = source_for(model, recording, None if rows else target, aux), rows or slice(None)
    source.warn_of_gaps()
    warn_if_unaligned(model, recording)
    layout = cleaned_layout(model, source.select(rows) if rows else source, recording, guard, memory)

    def chunks() -> Iterator[tuple[int, np.ndarray]]:
        live_source = with_live_targets(source)
        for start, values, flags in cleaned_chunks(model, live_source, guard, memory, mapper_on(client), watch=True):
            note_flags(layout, start, flags[written])
            yield start, in_units_of(layout, source, values[written])

    write_channels(out, layout, chunks(), overwrite, [path for path in inputs if path])
    spans = [span for own in layout.record["guarded_samples"].values() for span in own]
    warn_if_much_guarded(model, sum(stop - start for start, stop in spans), source.length * len(layout.names))
    return layout.record
