"""One model of the noise of several channels.

Each channel is predicted from those before it, and an autoregressive model whitens what is left. The results are
independent, so the inverse covariance that they stand for is positive however much noise the channels share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from torchdenoise.pulses.engine.labels import QUICK_MEMORY
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.noise_fit import floor_for, noise_of
from torchdenoise.pulses.engine.trace import Stretches
from torchdenoise.pulses.joint.noise_prediction import predicting_taps, prediction_length, sums_among, through
from torchdenoise.sources import Span
from torchdenoise.spectral.convolution import mix

# A channel is predicted from at most so many others, which bounds the cost with hundreds of sensors.
MOST_PREDICTORS = 24
# Predictions from all others are known to about this share, so a smaller eigenvalue of their coherence is chance.
LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True)
class JointNoise:
    """The noise of the inputs in ``rows``, given all the others.

    Attributes:
        taps: ``[row, input, tap]``: the centred filters that predict each of them.
        left: The noise that those predictions leave.
    """

    rows: Sequence[int]
    taps: np.ndarray
    left: Noise

    @classmethod
    def of(
        cls, noise: np.ndarray, segments: Sequence[Span], models: dict[int, Model], helpers: dict[int, list[int]]
    ) -> JointNoise:
        """Learn from ``[input, sample]`` without pulses, for the inputs that have ``models`` of them.

        Args:
            helpers: For each of those, the inputs that are known to tell most about them.
        """
        length = prediction_length(max(model.width for model in models.values()), segments)
        taps = np.zeros((len(models), len(noise), length))
        earlier = [row for row in range(len(noise)) if row not in models]
        left = []
        for own, (row, model) in zip(taps, models.items(), strict=True):
            best_last = sorted(earlier, key=lambda other: other in helpers[row])
            used = [row, *best_last[-MOST_PREDICTORS:]]
            own[used] = predicting_taps(sums_among(noise[used], segments, length), 0)
            predicted = np.concatenate([through(own, noise[:, start:stop], length // 2) for start, stop in segments])
            left.append(noise_for(model, noise[row] - predicted, segments))
            earlier.append(row)
        return cls(list(models), taps, stacked(left))

    @classmethod
    def given_all_others(cls, rows: Sequence[int], taps: np.ndarray, left: Noise) -> JointNoise:
        """Build it from ``taps`` that predict each row from all other inputs, and the noise that those leave.

        Such residuals are not independent. Their coherence follows from the taps, and its inverse root undoes it.
        """
        length, mutual = taps.shape[-1], cls(rows, taps, left)
        cancelling = np.moveaxis(fft.rfft(np.roll(mutual._cancelling, -mutual.future, axis=-1)), -1, 0)
        whitening = (left.filter @ np.exp(-2j * np.pi * np.outer(range(left.order + 1), fft.rfftfreq(length)))).T
        white = whitening[..., None] * cancelling
        coherence = white[..., rows] / whitening[:, None]
        values, vectors = np.linalg.eigh((coherence + coherence.conj().swapaxes(1, 2)) / 2)
        root = vectors / np.sqrt(values.clip(LEAST_EIGENVALUE))[:, None] @ vectors.conj().swapaxes(1, 2)
        change = np.moveaxis(cancelling - root @ white / whitening[..., None], 0, -1)
        return cls(rows, taps + np.roll(fft.irfft(change, length), mutual.future, axis=-1), left)

    @property
    def future(self) -> int:
        return int(self.taps.shape[-1]) // 2

    @property
    def _cancelling(self) -> np.ndarray:
        """The filters that give each row less its prediction."""
        taps = -self.taps
        taps[range(len(taps)), self.rows, self.future] += 1
        return taps

    def whitened(self, differences: np.ndarray) -> np.ndarray:
        """Turn ``[record, input, sample]`` into ``[record, row, sample]``, in which noise is white and independent."""
        return self.left.whitened(_filtered(differences, self._cancelling, self.future), 0)

    def weighted(self, white: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``whitened``, for the ``rows`` alone."""
        backwards = self._cancelling[:, self.rows, ::-1].swapaxes(0, 1)
        return _filtered(self.left.weighted(white), backwards, backwards.shape[-1] - 1 - self.future)

    def precision(self, size: int) -> np.ndarray:
        """Return ``[row, row, frequency]``: the inverse covariance of the differences, for a transform of this size."""
        whitening = fft.rfft(self._cancelling[:, self.rows], size) * fft.rfft(self.left.filter, size)[:, None]
        return np.asarray(np.einsum("kif,kjf->ijf", whitening.conj(), whitening))


def noise_for(model: Model, samples: np.ndarray, segments: Sequence[Span]) -> Noise:
    """Return the noise of one channel's ``samples``, with the memory and the floor that this model's pulses need."""
    values = Stretches(np.array(segments), samples[None]).spaced(1)[0]
    order = QUICK_MEMORY * model.width
    floor = floor_for(noise_of(values, order, np.zeros(1)), model.template(model.grid.length, model.grid.lead))
    return noise_of(values, order, floor)


def stacked(noises: Sequence[Noise]) -> Noise:
    """Return the noises of single channels as one of several."""
    order = max(own.order for own in noises)
    reflection = np.vstack([np.pad(own.reflection, ((0, 0), (0, order - own.order))) for own in noises])
    return Noise(reflection, np.hstack([own.power for own in noises]), np.hstack([own.floor for own in noises]))


def _filtered(samples: np.ndarray, taps: np.ndarray, future: int) -> np.ndarray:
    padded = np.pad(samples, ((0, 0), (0, 0), (taps.shape[-1] - 1 - future, future)))
    return mix(torch.from_numpy(padded), torch.from_numpy(taps.copy())).numpy()
