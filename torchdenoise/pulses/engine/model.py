"""All that is needed to find a detector's transients: their shapes, and the noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.shape import SIZED, Grid, Marks, Shape

# The places of these two among a model's shapes. Any further families follow.
PARTICLE, STEP = 0, 1
# In σ. Gaussian noise passes this about once in 10⁹ independent trials.
THRESHOLD = 6.0
# A pulse counts as at least so many samples wide, and at most as this share of a record.
NARROWEST, RECORD_SHARE = 8, 0.25


@dataclass(frozen=True)
class Model:
    """The first channel sets the unit of amplitude and the time scales.

    Attributes:
        pulser: The index of the pulser's shape, which may be the particles'.
        threshold: The trigger's, in σ.
        longest: No stretch of the data that it serves has more samples, so no whitened shape needs more.
    """

    grid: Grid
    shapes: tuple[Shape, ...]
    noise: Noise
    pulser: int = PARTICLE
    threshold: float = THRESHOLD
    longest: float = np.inf

    @cached_property
    def marks(self) -> Marks:
        """Those of a typical particle."""
        particle = self.shapes[PARTICLE]
        return Marks.of(particle.typical[0], self.grid.times)

    @property
    def rise(self) -> float:
        """The time scale of a pulse's edge, which is at least a sample."""
        return max(1.0, self.marks.rise)

    @property
    def width(self) -> int:
        """The time scale of a whole pulse. A record may be too short to show it."""
        return int(max(NARROWEST, min(self.marks.width, RECORD_SHARE * self.longest)))

    @property
    def families(self) -> list[int]:
        """The shapes that a pulse may have without being the pulser's."""
        return [PARTICLE, *(index for index in range(STEP + 1, len(self.shapes)) if index != self.pulser)]

    @property
    def core(self) -> int:
        """The samples on which a fit is judged, from the grid's first on."""
        return self.grid.lead + 2 * self.width

    @property
    def reach(self) -> int:
        """The length of a whitened shape. The second half of its tail is too smooth to ring on in the filter."""
        length = max(self.grid.length, self.grid.length // 2 + self.noise.order)
        return int(min(length, self.longest + self.core))

    def whitened(self, differences: np.ndarray) -> np.ndarray:
        """Whiten transients that lie far from any hole."""
        size, response = self._response
        rows = differences.reshape(-1, *differences.shape[-2:])
        # Most shapes have no trends, and a step has few variations.
        is_used = rows.any((1, 2))
        white = np.zeros((*rows.shape[:-1], self.reach))
        white[is_used] = fft.irfft(fft.rfft(rows[is_used], size) * response, size)[..., : self.reach]
        return white.reshape(*differences.shape[:-1], -1)

    @cached_property
    def _response(self) -> tuple[int, np.ndarray]:
        size = fft.next_fast_len(self.grid.length + self.noise.order, real=True)
        return size, fft.rfft(self.noise.filter, size)

    @cached_property
    def values(self) -> list[np.ndarray]:
        """Each shape as ``[channel, row, curve, sample]``, in which a transient needs one block."""
        return [np.ascontiguousarray(self.grid.rows(own.curves).transpose(2, 1, 0, 3)) for own in self.shapes]

    @cached_property
    def differences(self) -> list[np.ndarray]:
        """Each shape's differences as ``[curve, row, channel, sample]``. In ``white`` they are whitened."""
        return [self.grid.differences(shape.curves) for shape in self.shapes]

    @cached_property
    def white(self) -> list[np.ndarray]:
        return [self.whitened(table) for table in self.differences]

    @cached_property
    def kernels(self) -> np.ndarray:
        """``[shape, channel, sample]``: each whitened mean, with its onset on a sample."""
        return self.whitened(np.stack([self.grid.differences(shape.curves[0])[1] for shape in self.shapes]))

    @cached_property
    def resolutions(self) -> np.ndarray:
        """The σ of a lone transient's amplitude, by shape."""
        return np.asarray(1 / np.linalg.norm(self.kernels, axis=(1, 2)))

    @property
    def resolution(self) -> float:
        return float(self.resolutions[PARTICLE])

    @cached_property
    def timing(self) -> float:
        """The σ of the time of a particle of one σ."""
        before, _, after = self.white[PARTICLE][0, :3]
        return float(2 / (self.grid.phases * np.linalg.norm(after - before) * self.resolution))

    @cached_property
    def hidden(self) -> tuple[np.ndarray, np.ndarray]:
        """Lags, and the share of a particle's χ² there that one at lag 0 takes up with its amplitude and time."""
        before, own, after = self.white[PARTICLE][0, :3]
        size = fft.next_fast_len(2 * self.reach, real=True)
        spectra = fft.rfft([row / np.linalg.norm(row) for row in (own, after - before)], size)
        lags = np.arange(-self.width, self.width + 1)
        return lags, (fft.irfft((spectra * spectra[0].conj()).sum(1), size)[:, lags] ** 2).sum(0)

    def template(self, length: int, onset: float, shape: int = PARTICLE, amplitude: float = 0.0) -> np.ndarray:
        """Return ``[channel, sample]``: a pulse of amplitude 1, with the shape that it has at this ``amplitude``."""
        return self.grid.at(self.shapes[shape].curve(amplitude), np.arange(length) - onset)

    def distance(self, shape: int, amplitude: float | None = None, onset: float = 0.0) -> float:
        """Return the share by which a shape differs from the particles' at this size, at the best time and scale.

        Only the fraction of its ``onset`` matters. A pulser that is locked to the clock shows nothing at any other.
        """
        amplitude = self.shapes[shape].middle if amplitude is None else amplitude
        sized = self.shapes[PARTICLE].sized(np.array([min(amplitude, np.finfo(float).max)]))[0]
        particle = np.tensordot(sized, self.white[PARTICLE][:SIZED], 1)
        onsets = np.arange(-4 * self.grid.phases, 4 * self.grid.phases + 1) / (4 * self.grid.phases) * self.rise
        moved = np.tensordot(self.grid.place(onsets)[:, 0], particle, 1)
        room = self.grid.lead
        other = np.tensordot(self.grid.place(np.array([onset]))[0, 0], self.white[shape][0], 1)
        other = np.pad(other / np.linalg.norm(other), ((0, 0), (room, room)))
        overlaps = np.array(
            [
                np.vdot(own, other[:, first : first + self.reach])
                for own, first in zip(moved, self.grid.firsts(onsets) + 2 * room, strict=True)
            ]
        )
        overlaps = np.abs(overlaps) / np.linalg.norm(moved, axis=(1, 2))
        best = overlaps.argmax().clip(1, len(overlaps) - 2)
        before, top, after = overlaps[best - 1 : best + 2]
        peak = top + (after - before) ** 2 / (8 * (2 * top - before - after)) if 2 * top > before + after else top
        return float(np.sqrt(max(0, 1 - min(peak, overlaps.max() + 0.01) ** 2)))

    def for_segments_of(self, longest: int) -> Model:
        is_same = min(longest, self.longest) > 4 * (self.grid.length + self.noise.order) or longest == self.longest
        return self if is_same else replace(self, longest=longest)

    def at_gain(self, gain: float) -> Model:
        """Return the model for a run in which all amplitudes are this many times as large."""
        return replace(self, shapes=tuple(shape.at_gain(gain) for shape in self.shapes))
