"""The coarse offset: the one lag at which a sensor is far more coherent with the target than at any other.

A line is as coherent at every lag, and a comb of lines at many, so neither can decide.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from torchdenoise.quality.clocks.cells import Signals, cells

# Short frames see between pulses and long ones resolve slow noise. Each keeps only its lowest bins.
FRAME_LENGTHS, BINS = (256, 2048, 32, 16384, 131072), 128
BLOCK_FRAMES, FEWEST_FRAMES, FEWEST_LAGS = 64, 48, 32
BLOCKS, QUICK_BLOCKS = 32, 4
MOST_CELLS, MOST_SAMPLES = 2**21, 2**23
# In robust σ of all lags, and the share of that which a peak elsewhere may reach.
CLEAR, RIVAL = 8.0, 0.5


@dataclass(frozen=True)
class Sighting:
    """At the middle of ``span`` the sensor is about ``lag`` samples late, as frames of ``length`` samples show."""

    lag: float
    span: tuple[int, int]
    length: int


def search(signals: Signals, row: int, most_lag: int, quick: bool = False) -> Sighting | None:
    """Looks in the middle of the data first. Where that shows nothing, the source may only have been off."""
    first, last = max(signals.segments, key=lambda segment: segment[1] - segment[0])
    blocks = QUICK_BLOCKS if quick else BLOCKS
    for share in (0.5,) if quick else (0.5, 0.15, 0.85):
        for length in FRAME_LENGTHS[: 2 if quick else None]:
            hop = length // 2
            frames = min(blocks * BLOCK_FRAMES, (last - first) // hop - 1, max(MOST_SAMPLES // hop, BLOCK_FRAMES))
            if frames < FEWEST_FRAMES or share != 0.5 and (3 * frames * hop > last - first or length != 256):
                continue
            start = first + round(share * (last - first - (frames + 1) * hop))
            lags = min(most_lag, last - first) // hop + 1
            lags = min(max(lags, FEWEST_LAGS), MOST_CELLS // (2 * min(BINS, hop)))
            if (lag := _clear_peak(_scores(signals, row, start + hop * np.arange(frames), length, lags))) is not None:
                return Sighting((lag - lags) * hop, (start, start + (frames + 1) * hop), length)
    return None


def _scores(signals: Signals, row: int, starts: np.ndarray, length: int, lags: int) -> np.ndarray:
    """For each lag in hops from ``-lags``, and NaN where little overlaps. Blocks are short enough for any drift."""
    hop, bins, width = length // 2, min(BINS, length // 2 - 1), 2 * lags + 1
    y = cells(signals.targets, starts, length, bins).transpose(0, 2, 1)
    x = cells(signals.sensors([row]), starts[0] + hop * np.arange(-lags, len(starts) + lags), length, bins)[0].T.copy()
    power = np.pad(np.cumsum(x.real**2 + x.imag**2, axis=1), ((0, 0), (1, 0)))
    live = np.r_[0, np.cumsum(x.any(0))]
    total, count = np.zeros((len(y), bins, width), np.float32), np.zeros(width)
    for block in np.array_split(np.arange(len(starts)), max(2, len(starts) // BLOCK_FRAMES)):
        low, high, own = block[0], block[-1] + 1, y[..., block]
        if own.any((0, 1)).mean() < 0.25:
            continue
        size = fft.next_fast_len(len(block) + 2 * lags)
        sums = fft.ifft(fft.fft(x[:, low : high + 2 * lags], size) * fft.fft(own, size).conj())[..., :width]
        chance = (power[:, high : high + width] - power[:, low : low + width]) * (np.abs(own) ** 2).mean(-1)[..., None]
        overlaps = live[high : high + width] - live[low : low + width] > len(block) / 2
        total += (sums.real**2 + sums.imag**2) / chance.clip(1e-9) * overlaps
        count += overlaps
    known = count >= max(1, count.max() / 4)
    scores = np.full(width, np.nan)
    if known.sum() >= FEWEST_LAGS:
        mean = total.reshape(-1, width)[:, known] / count[known].astype(np.float32)
        some = slice(None, None, max(1, mean.shape[1] // 256))
        usual = np.median(mean[:, some], axis=1, keepdims=True)
        excess = (mean - usual) * np.sqrt(count[known]).astype(np.float32)
        spread = np.maximum(1.48 * np.median(np.abs(excess[:, some]), axis=1, keepdims=True), 0.3 * usual)
        scores[known] = (excess / spread.clip(1e-6)).sum(0)
    return scores


def _clear_peak(scores: np.ndarray) -> int | None:
    if not np.isfinite(scores).any():
        return None
    scores = scores - np.nanmedian(scores)
    scores = np.nan_to_num(scores / max(1.48 * np.nanmedian(np.abs(scores)), 1e-9))
    best = int(scores.argmax())
    low = np.flatnonzero(scores < RIVAL / 2 * scores[best])
    left, right = low[low < best].max(initial=0), low[low > best].min(initial=len(scores) - 1)
    rival = max(scores[: max(0, left - 1)].max(initial=0), scores[right + 2 :].max(initial=0))
    return best if scores[best] > CLEAR and rival < RIVAL * scores[best] else None
