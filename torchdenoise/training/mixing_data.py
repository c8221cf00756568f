"""Frames of sensors and of the linear model's residual, on which the learned products train."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdenoise.cleaning.blocks import Block, Cleaner
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.sources import Source, evenly
from torchdenoise.spectral.framing import Framing

MAX_FRAME_SAMPLES = 2**22
# All targets share the branches, so this many of them are enough to learn those.
MAX_TARGETS = 8


@dataclass(frozen=True)
class Frames:
    """Standardised ``[frame, channel, samples]``, in order of time. The first ``training`` ones train.

    Attributes:
        targets: The rows of the model that ``residuals`` and ``raw`` hold.
    """

    sensors: Tensor
    residuals: Tensor
    raw: Tensor
    targets: list[int]

    @property
    def training(self) -> int:
        # The frame after these overlaps them, so it is used for neither.
        return 4 * len(self.sensors) // 5 - 1


def gather_frames(model: Denoiser, source: Source, window_starts: np.ndarray, length: int) -> Frames:
    """Frames of ``length`` samples that lie inside the windows that the veto kept."""
    segments = np.array(source.segments)
    owner = np.searchsorted(segments[:, 0], window_starts, side="right") - 1
    breaks = np.flatnonzero((np.diff(window_starts) > model.framing.length) | (np.diff(owner) != 0)) + 1
    spans = [(int(run[0]), int(run[-1]) + model.framing.length) for run in np.split(window_starts, breaks)]
    starts = Framing(length, model.fs).starts(spans)
    # Short runs of frames, so that each is cleaned at once and all of the recording is sampled.
    runs = np.split(starts, np.flatnonzero((np.diff(starts) > length // 2) | (np.arange(1, len(starts)) % 32 == 0)) + 1)
    most = max(8, len(runs) * 2 * MAX_FRAME_SAMPLES // (length * len(starts)))
    framing, cleaner, parts = Framing(length, model.fs), Cleaner(model, guard=False), []
    # They range from the quietest to the loudest, so that their order in the data has no say.
    targets = sorted(evenly(model.target_scale.argsort().tolist(), MAX_TARGETS))
    scale = model.target_scale[targets, None]
    for run in evenly(runs, most):
        start, stop = int(run[0]), int(run[-1]) + length
        segment = tuple(segments[np.searchsorted(segments[:, 0], start, side="right") - 1].tolist())
        x = model.features.standardize(source.read_inputs(start, stop).to(model.device), torch.float32)
        residual = cleaner.block(source, Block(start, stop, segment))[0]
        raw = source.read_targets(start, stop).to(model.device)
        y = [((s[targets] - s[targets].mean(-1, keepdim=True)) / scale).float() for s in (residual, raw)]
        parts.append([framing.frames(signal.detach().nan_to_num(0, 0, 0)).transpose(0, 1) for signal in (x, *y)])
    sensors, residuals, raw = (torch.cat(column) for column in zip(*parts, strict=True))
    return Frames(sensors, residuals, raw, targets)
