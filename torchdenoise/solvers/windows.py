"""The spectra of a source's windows, a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.nn.features import Features, standardize, without_holes
from torchdenoise.quality.clipping import MIN_RUN, clipped_samples
from torchdenoise.sources import Source
from torchdenoise.spectral.convolution import LANES, mix
from torchdenoise.spectral.framing import TILE_ROWS, Framing, window_spectra
from torchdenoise.spectral.window_batch import Batch

# Spectra are kept between passes when all of them fit in this many bytes.
CACHE_BYTES = 2**28
# In σ of a sensor: its level has jumped if it changes by this much within its own lag.
JUMP = 0.5


@dataclass(frozen=True)
class Windows:
    """Everything is standardised. A window that lacks any sample it needs is marked missing.

    Attributes:
        starts: The first sample of each window.
        delays: Each feature is read this many samples earlier than the targets.
        subtract: FIR taps, ``[target, feature, length]``, whose prediction is taken off the targets.
        future: How many of those taps look ahead, if not half of them.
        examine: Whether batches carry what the veto needs.
    """

    source: Source
    framing: Framing
    features: Features
    target_offset: Tensor
    target_scale: Tensor
    dtype: torch.dtype
    starts: np.ndarray
    bounds: np.ndarray
    delays: Tensor
    subtract: Tensor | None = None
    examine: bool = False
    future: int | None = None
    _cache: dict[tuple[bool, int], Batch] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.starts)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    @property
    def device(self) -> torch.device:
        return self.features.offset.device

    @property
    def batch_size(self) -> int:
        """Enough windows that the calls cost little beside the arithmetic, few enough for the last cache."""
        per_window = self.framing.length * self.features.count
        return max(2, min(TILE_ROWS, 2**23 // per_window) // LANES * LANES, min(1024, 2**22 // per_window))

    def select(self, targets: list[int]) -> Windows:
        """Return the windows of these targets. If that is all of them, the cache goes on serving."""
        if targets == list(range(len(self.target_scale))):
            return self
        return replace(
            self,
            source=self.source.select(targets),
            target_offset=self.target_offset[targets],
            target_scale=self.target_scale[targets],
        )

    def batches(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        """Split rising window numbers into batches."""
        if len(indices):
            yield from np.split(indices, np.flatnonzero(np.diff(indices // self.batch_size)) + 1)

    def read(self, indices: np.ndarray, targets: bool) -> Batch:
        """One of ``batches``, for the targets or the features."""
        channels = len(self.target_scale) if targets else self.features.count
        if not self.examine or len(self) * channels * self.framing.length * self.dtype.itemsize > CACHE_BYTES:
            return self.transform(indices, targets)
        number = int(indices[0]) // self.batch_size
        first = number * self.batch_size
        if (targets, number) not in self._cache:
            whole = np.arange(first, min(len(self), first + self.batch_size))
            self._cache[targets, number] = self.transform(whole, targets)
        local = indices - first
        contiguous = local[-1] - local[0] + 1 == len(local)
        return self._cache[targets, number].take(slice(local[0], local[-1] + 1) if contiguous else local)

    @torch.no_grad()
    def transform(self, indices: np.ndarray, targets: bool) -> Batch:
        """Any rising window numbers, past the cache."""
        starts = self.starts[indices]
        whole_events = self.source.event_length is not None and self.source.event_length < 1.5 * self.framing.length
        step = (self.source.event_length if whole_events else None) or self.framing.hop
        breaks = np.diff(starts) != step
        if not whole_events:
            breaks |= np.diff(self.bounds[indices, 0]) != 0
        return Batch.join([self._run(run, step, targets) for run in np.split(indices, np.flatnonzero(breaks) + 1)])

    def _run(self, run: np.ndarray, step: int, targets: bool) -> Batch:
        """Equally spaced windows, read as one span."""
        length = self.framing.length
        start, stop = int(self.starts[run[0]]), int(self.starts[run[-1]]) + length
        bounds = int(self.bounds[run[0], 0]), int(self.bounds[run[-1], 1])
        if targets:
            raw = self.source.read_targets(start, stop).detach().to(self.device)
            signal, holes, _ = without_holes(standardize(raw, self.target_offset, 1 / self.target_scale, self.dtype))
            missing = _windows_hit(holes, length, step, len(signal), len(run), self.device)
            if self.subtract is not None:
                taps = self.subtract.shape[-1]
                future = taps // 2 if self.future is None else self.future
                features, holes = self.feature_span(start - (taps - 1 - future), stop + future, bounds)
                signal = signal - mix(features, self.subtract).to(self.dtype)
                missing = missing | _windows_hit(holes, length + taps - 1, step, 1, len(run), self.device)
            watched = len(signal)
        else:
            late, early = max(0, int(self.delays.max())), max(0, -int(self.delays.min()))
            signal, holes = self.feature_span(start - late, stop + early, bounds)
            missing = _windows_hit(holes, length + late + early, step, 1, len(run), self.device)
            if late or early:
                offsets = (late - self.delays).tolist()
                signal = torch.stack([row[at : at + stop - start] for row, at in zip(signal, offsets, strict=True)])
            watched = self.features.inputs
        signal = signal.to(self.dtype)
        frames = signal.unfold(-1, length, step)
        mean = frames.mean(-1)
        extremes = _extremes(signal[:watched], length, step) if self.examine else (mean[:0],) * 3
        return Batch(window_spectra(frames, mean), mean, missing, *extremes)

    def feature_span(self, start: int, stop: int, bounds: tuple[int, int]) -> tuple[Tensor, Tensor | None]:
        """Features over a span, and a ``[1, samples]`` mask of where they lack data, if they do."""
        context = self.features.context
        first, last = max(start - context, bounds[0]), min(stop + context, bounds[1])
        earliest = max(first - self.features.level_memory, bounds[0])
        latest = min(last + self.features.level_lag, bounds[1])
        raw = self.source.read_inputs(earliest, latest).detach().to(self.device)
        x, holes = self.features.usable(raw, self.dtype)
        level = self.features.level(x, start - context - earliest, stop + context + self.features.level_lag - earliest)
        wanted = slice(first - earliest, last - earliest)
        x, holes = x[:, wanted], None if holes is None else holes[:, wanted]
        if level is not None:
            level, later = level[:, : -self.features.level_lag], level[:, self.features.level_lag :]
            # The products are wrong until the level has caught up with a jump.
            is_behind = ((later - level).abs() > JUMP)[:, first - start + context :][:, : last - first]
            holes = is_behind if holes is None else holes | is_behind
        padding = first - start + context, stop + context - last
        if holes is not None or start < first or stop > last:
            holes = torch.zeros_like(x, dtype=torch.bool) if holes is None else holes
            holes = pad(holes.any(0, keepdim=True), padding)
            holes = holes[:, context : context + stop - start]
            holes[:, : max(0, first - start)] = True
            holes[:, last - start :] = True
        return self.features(pad(x, padding, mode="replicate") if any(padding) else x, level=level), holes


def _windows_hit(holes: Tensor | None, length: int, step: int, rows: int, count: int, device: torch.device) -> Tensor:
    if holes is None:
        return torch.zeros(rows, count, dtype=torch.bool, device=device)
    return holes.unfold(-1, length, step).any(-1)


def _extremes(signal: Tensor, length: int, step: int) -> tuple[Tensor, Tensor, Tensor]:
    frames = signal.unfold(-1, length, step)
    high, low = frames.amax(-1), frames.amin(-1)
    flat = torch.zeros_like(high, dtype=torch.bool)
    rails = zip(signal.cpu().numpy(), high.amax(-1).tolist(), low.amin(-1).tolist(), strict=True)
    for channel, (row, top, bottom) in enumerate(rails):
        if top > bottom and max(np.count_nonzero(row == top), np.count_nonzero(row == bottom)) >= MIN_RUN:
            flat[channel] = torch.from_numpy(clipped_samples(row)).unfold(-1, length, step).any(-1)
    return high, low, flat


def windows_of(
    source: Source,
    framing: Framing,
    features: Features,
    target_offset: Tensor,
    target_scale: Tensor,
    dtype: torch.dtype,
    starts: np.ndarray,
    examine: bool = False,
) -> Windows:
    segments = np.array(source.segments).reshape(-1, 2)
    bounds = segments[np.searchsorted(segments[:, 0], starts, side="right") - 1]
    delays = torch.zeros(features.count, dtype=torch.int64, device=features.offset.device)
    return Windows(
        source, framing, features, target_offset, target_scale, dtype, starts, bounds, delays, examine=examine
    )
