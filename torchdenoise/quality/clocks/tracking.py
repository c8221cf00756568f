"""The fine delay along a recording: how the phase between sensors and target turns from block to block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchdenoise.quality.clocks.cells import Signals, cells
from torchdenoise.sources import Span

BLOCK_FRAMES, FEWEST_BLOCK_FRAMES, MOST_BINS, USED_BINS = 32, 4, 4096, 256
MOST_SAMPLES = 2**22
# A bin is coherent from this multiple of chance on. Pulses and leakage keep any bin from counting as perfect.
COHERENT, IMPERFECT = 10.0, 0.01
# In σ.
BROADBAND = 7.0


@dataclass(frozen=True)
class Delay:
    """The sensor is ``lag + drift·(n − centre)`` samples late at the target's sample ``n``."""

    lag: float = 0.0
    drift: float = 0.0
    centre: float = 0.0

    def at(self, samples: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.lag + self.drift * (samples - self.centre))


@dataclass(frozen=True)
class Trend:
    """What is left of the drift. ``wander`` is the RMS, in samples, of any delay that no straight line describes."""

    drift: float
    error: float
    wander: float


@dataclass(frozen=True)
class Phases:
    """Sums over the frames of each block, ``[sensor, block, bin]``, once a delay has been taken out.

    Attributes:
        chance: The variance that ``cross`` would have if the two were unrelated.
        full: What ``cross`` would be if they were fully coherent.
        elsewhen: ``cross`` with the sensor's next block, which only lines survive.
        times: Of the blocks, in samples from the delay's centre.
        omega: Of the bins, in radians per sample. They repeat for each target.
    """

    cross: np.ndarray
    chance: np.ndarray
    full: np.ndarray
    elsewhen: np.ndarray
    times: np.ndarray
    omega: np.ndarray

    @classmethod
    def of(cls, signals: Signals, rows: Sequence[int], delay: Delay, span: Span, length: int, blocks: int) -> Phases:
        starts = _block_starts(signals.segments, span, length, blocks)
        bins = min(MOST_BINS, length // 2 - 1)
        omega = 2 * np.pi * np.arange(1, bins + 1) / length
        late = delay.at(starts.ravel() + length / 2)
        y = cells(signals.targets, starts.ravel(), length, bins)
        x = cells(signals.sensors(rows), starts.ravel() + late, length, bins)
        y, x = y.reshape(len(y), *starts.shape, bins), x.reshape(len(x), *starts.shape, bins).conj()

        def summed(sensors: np.ndarray, targets: np.ndarray) -> np.ndarray:
            return np.concatenate([(sensors * own).sum(2) for own in targets], axis=-1)

        xx, yy = x.real**2 + x.imag**2, y.real**2 + y.imag**2
        full = np.sqrt(summed(xx, yy > 0) * summed(xx > 0, yy))
        times = starts.mean(1) + length / 2 - delay.centre
        return cls(summed(x, y), summed(xx, yy), full, summed(np.roll(x, 1, 1), y), times, np.tile(omega, len(y)))

    def among(self, rows: Sequence[int]) -> Phases:
        parts = (part[list(rows)] for part in (self.cross, self.chance, self.full, self.elsewhen))
        return Phases(*parts, self.times, self.omega)  # type: ignore[call-arg]

    def turned(self, drift: float) -> Phases:
        return replace(self, cross=self.cross * np.exp(-1j * drift * np.outer(self.times, self.omega)))

    def _within_blocks(self, cross: np.ndarray) -> np.ndarray:
        """``[sensor, bin]``: the coherence over chance, however the phase turns between blocks."""
        return np.asarray((np.abs(cross) ** 2).sum(1) / self.chance.sum(1).clip(1e-12))

    @cached_property
    def is_line(self) -> np.ndarray:
        return np.asarray(self._within_blocks(self.elsewhen) > 3)

    @property
    def is_broadband(self) -> np.ndarray:
        """For each sensor, whether more than lines are coherent at this delay."""
        here, there = self._within_blocks(self.cross), self._within_blocks(self.elsewhen)
        excess = (here - there) / (np.maximum(there, 1) * np.sqrt(3 / len(self.times)))
        return np.asarray(np.maximum(excess.sum(-1) / np.sqrt(2 * excess.shape[-1]), excess.max(-1) / 1.5) > BROADBAND)

    @cached_property
    def coherence(self) -> np.ndarray:
        """``[sensor, bin]`` over all blocks, and zero where it could be chance."""
        power = np.abs(self.cross.sum(1)) ** 2
        share = (power / self.full.sum(1).clip(1e-9) ** 2).clip(max=1)
        return np.where(power > COHERENT * self.chance.sum(1), share, 0)

    @property
    def information(self) -> np.ndarray:
        """For each sensor: the log of the noise that it explains, summed over the bins."""
        return np.asarray(-np.log1p(-(1 - IMPERFECT) * self.coherence).sum(-1))

    @property
    def steadiness(self) -> np.ndarray:
        """For each sensor: the share of the coherence within blocks that is left over all of them. NaN without any."""
        within = self._within_blocks(self.cross)
        used = within > 1 + 8 / np.sqrt(len(self.times))
        possible = np.sqrt((np.abs(self.cross) ** 2 - self.chance).sum(1).clip(0) * (self.full**2).sum(1))
        kept = np.abs((self.cross * self.full).sum(1))
        return np.where(used.any(-1), (kept * used).sum(-1) / (possible * used).sum(-1).clip(1e-12), np.nan)

    def best_drift(self, most: float) -> float:
        """The drift of up to ``most`` at which the blocks add up best."""
        within = self._within_blocks(self.cross)
        chosen = np.argsort(-within, axis=None)[:USED_BINS]
        rows, bins = np.unravel_index(chosen[: max(4, (within > 1 + 4 / np.sqrt(len(self.times))).sum())], within.shape)
        cross, omega = self.cross[rows, :, bins], self.omega[bins]
        full = self.full[rows, :, bins].sum(1).clip(1e-9)
        steps = int(min(400, max(2, most * np.ptp(self.times) * omega.max() / 0.6)))
        grid, turn = np.linspace(-most, most, 2 * steps + 1), np.exp(-1j * most / steps * np.outer(omega, self.times))
        cross, scores = cross * np.exp(1j * most * np.outer(omega, self.times)), []
        for _ in grid:
            scores.append(-np.log1p(-(1 - IMPERFECT) * (np.abs(cross.sum(1) / full) ** 2).clip(max=1)).sum())
            cross = cross * turn
        return float(grid[np.argmax(scores)])

    @property
    def _weights(self) -> np.ndarray:
        return np.asarray(self.coherence / (1 + IMPERFECT - self.coherence))

    def trend(self) -> Trend | None:
        """A straight line through the blocks' own delays. Its error is from their scatter."""
        total, whole = self.cross.sum(1), self.full.sum(1).clip(1e-9)
        weight = (self._weights * self.omega)[:, None]
        angle = (self.cross * total.conj()[:, None]).imag / (np.abs(total) ** 2).clip(1e-12)[:, None]
        pull = (weight * angle).sum((0, 2))
        strength = (weight * self.omega * self.full / whole[:, None]).sum((0, 2))
        if (live := strength > 0.1 * strength.max()).sum() < 4:
            return None
        delays, times, strength = pull[live] / strength[live], self.times[live], strength[live]
        times = times - np.average(times, weights=strength)
        lever = float(strength @ times**2)
        drift = float(strength @ (times * delays)) / lever
        left = delays - drift * times - np.average(delays, weights=strength)
        scatter, jitter = float(np.average(left**2, weights=strength)), float(np.mean(np.diff(left) ** 2)) / 2
        error = np.sqrt(scatter * strength.sum() / (len(left) - 2) / lever)
        return Trend(drift, float(error), np.sqrt(scatter - jitter) if scatter > 3 * jitter else 0.0)

    def cost_of(self, delay: float) -> float:
        """By what share a delay of this RMS, in samples, raises the noise in the bins that it hurts most."""
        return float(np.sort(self._weights * np.minimum(1, (self.omega * delay) ** 2), axis=None)[-3:].mean())

    def cost_of_drift(self, drift: float, samples: float | None = None) -> float:
        """The same of a drift that goes on for so many ``samples``, by default those between the blocks."""
        return self.cost_of(abs(drift) * (np.ptp(self.times) if samples is None else samples) / np.sqrt(12))

    def held_share(self) -> float:
        """The share of the blocks in which the broadband phases are those of the whole."""
        total = self.cross.sum(1) * (self.coherence > 0) * ~self.is_line
        along = (self.cross * total.conj()[:, None]).real.sum((0, 2))
        chance = np.sqrt((self.chance * (np.abs(total) ** 2)[:, None]).sum((0, 2)))
        live = self.full.any((0, 2))
        level = np.quantile(along[live] / chance[live].clip(1e-12), 0.8) if live.any() else 0
        return float((along[live] > 0.25 * level * chance[live]).mean()) if level > 8 else 1.0

    def lag(self, length: int, in_phase: bool = False) -> tuple[float, float]:
        """Where the whitened correlation peaks, in samples, and how wide that peak is.

        Its envelope, unless the sensors are known to be ``in_phase`` with the target.
        """
        total, bins = self.cross.sum(1), np.round(self.omega * length / (2 * np.pi)).astype(int)
        weight = self._weights if in_phase else np.sqrt(self.coherence) * ~self.is_line
        if not weight.any():
            return 0.0, length / 4
        size = 16 * 2 ** int(np.ceil(np.log2(bins.max() + 1)))
        phasors = (weight * total / np.abs(total).clip(1e-12)).reshape(-1, bins.max())
        correlation = np.fft.fft(np.pad(phasors, ((0, 0), (1, 0))), size)
        curve = correlation.real.sum(0) if in_phase else (np.abs(correlation) ** 2).sum(0)
        peak = int(curve.argmax())
        before, top, after = curve[np.array([peak - 1, peak, peak + 1]) % size]
        shift = (before - after) / (2 * (before - 2 * top + after)) if before + after < 2 * top else 0.0
        width = max(1, int((curve > top / 2).sum())) / 2
        return float(((peak + size // 2) % size - size // 2 + shift) * length / size), width * length / size


def _block_starts(segments: list[Span], span: Span, length: int, blocks: int) -> np.ndarray:
    """``[block, frame]``, spread over the part of the ``segments`` that lies in the ``span``."""
    hop, inside = length // 2, np.array(segments).clip(*span)
    room = (np.diff(inside)[:, 0] // hop - 1).clip(0)
    frames = int(np.clip(min(room.sum(), MOST_SAMPLES // hop) // blocks, FEWEST_BLOCK_FRAMES, BLOCK_FRAMES))
    frames = max(1, min(frames, int(room.max())))
    edges = np.r_[0, np.cumsum(room // frames)]
    slots = np.unique(np.linspace(0, max(1, edges[-1]) - 1, blocks).round().astype(np.int64))
    segment = (np.searchsorted(edges, slots, side="right") - 1).clip(0, len(inside) - 1)
    return np.asarray((inside[segment, 0] + (slots - edges[segment]) * frames * hop)[:, None] + hop * np.arange(frames))
