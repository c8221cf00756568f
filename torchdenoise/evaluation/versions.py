"""Each target as every method leaves it, and the version on which its pulses are found."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchdenoise.cleaning.targets import filter_of
from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import window_psds
from torchdenoise.evaluation.study import FLOOR, Study
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.streams import Streams
from torchdenoise.sources import Source, evenly, to_tensor
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.spectral.notch import notch as notch_filter

# In the mean over octaves of the log of the power.
LOUDER = 0.1


def versions_of(
    source: Source,
    fs: float,
    cleaners: dict[str, tuple[Denoiser, float | None]],
    study: Study,
    notch: float | None,
    watched: Collection[str] = (),
) -> list[Streams]:
    """Return each target raw, notched and as every model cleans it. The ``watched`` ones warn if they add noise."""
    timeline = spooling.Timeline.of(source)
    versions = {"raw": spooling.copied(source.read_targets, source)}
    if notch:
        versions["notch"] = [
            spooling.notched(raw, timeline.segments, fs, notch, study.notch_quality) for raw in versions["raw"]
        ]
    guarded = {"raw": [np.zeros((0, 2), dtype=np.int64)] * len(source.target_names)}
    for name, (model, memory) in cleaners.items():
        versions[name], guarded[name] = spooling.cleaned(model, source, study.guard, memory, name in watched)
    if (floor := study.floor) is not None:
        versions[FLOOR] = spooling.copied(
            lambda start, stop: torch.atleast_2d(to_tensor(floor[..., start:stop])), source
        )
    sensors = spooling.copied(source.read_inputs, source) if study.pulses.sensor_cut is not None else []
    margin = max((model.framing.length for model, _ in cleaners.values()), default=0)
    distortions = {"notch": partial(notch_filter, fs=fs, frequency=notch, quality=study.notch_quality)} if notch else {}
    streams = []
    for row in range(len(source.target_names)):
        # Chosen by what each fit expects of itself, so the held-out data have no say.
        expected = {name: _expected_noise(*filter_of(model, row)) for name, (model, _) in cleaners.items()}
        reference = min(expected, key=lambda name: (cleaners[name][1] is None, expected[name]), default="raw")
        own = {name: rows[row] for name, rows in versions.items()}
        unmixing = filter_of(cleaners[reference][0], row)[0].unmixing if cleaners else None
        streams.append(
            Streams(
                own,
                fs,
                timeline.segments,
                reference,
                source.event_length,
                sensors,
                guarded[reference][row],
                margin,
                distortions,
                has_neighbours=bool(unmixing and len(unmixing.pulsing) > 1),
            )
        )
    return streams


def _expected_noise(model: Denoiser, row: int) -> float:
    return float((model.statistics.residual[row] * model.target_scale[row] ** 2).clamp(min=1e-300).log().mean())


def with_sound_reference(streams: Streams) -> Streams:
    """A filter that fails on the held-out data must not hide the pulses from the methods that do not."""
    longest = max(stop - start for start, stop in streams.segments)
    framing = Framing(max(MIN_WINDOW_SAMPLES, min(streams.margin, longest)), streams.fs)
    starts = evenly(framing.starts(streams.segments), 64)
    if not len(starts):
        return streams
    psds = {name: window_psds(streams.versions[name], starts, framing)[:, 1:] for name in (streams.reference, "raw")}
    ratios = np.log(psds[streams.reference].clip(1e-300) / psds["raw"].clip(1e-300))
    ratios = ratios[np.isfinite(ratios).all(1)]
    is_louder = len(ratios) and np.average(np.median(ratios, 0), weights=1 / np.arange(2, ratios.shape[1] + 2)) > LOUDER
    return replace(streams, reference="raw") if is_louder else streams
