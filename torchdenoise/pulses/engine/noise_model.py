"""The covariance of the noise in an event, as an autoregressive model of its first differences.

Differences do not see the baseline, so neither does any filter that is made from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.quality.spans import runs
from torchdenoise.sources import evenly
from torchdenoise.spectral.burg import burg, pair_counts, prediction_taps, refined
from torchdenoise.spectral.transforms import irfft, rfft

# The highest order must be measured on this many samples, and the pieces must hold this many for each coefficient.
LEAST_PAIRS, SAMPLES_PER_COEFFICIENT = 16, 3
# The ends of the pieces cost most of the time. Past this many samples in them, the longest pieces are enough.
END_SAMPLES, LEAST_PIECES, MOST_PIECES = 2**21, 32, 4096
# The model is refined where the noise has this many times the power of its unpredictable part. That doubles the time.
REFINING_RANGE = 30.0
# This many windows tell the difference between two filters to about 10%.
TRIAL_WINDOWS, LEAST_TRIAL_WINDOWS, TRIAL_SAMPLES = 256, 32, 2**22


class InverseCovariance:
    """The inverse covariance ``Q`` of an event's differences, applied with FFTs and without a matrix.

    By the formula of Gohberg and Semencul, ``Q = A·Aᵀ − B·Bᵀ``. Here ``A`` convolves with the whitening taps, and
    ``B`` with the same taps reversed.
    """

    def __init__(self, taps: np.ndarray, length: int) -> None:
        self.length = length
        self.size = fft.next_fast_len(2 * length - 2, real=True)
        padded = np.pad(taps, (0, length - len(taps)))
        both_ways = torch.from_numpy(np.stack([padded, padded[::-1]]))
        self.correlators = rfft(both_ways, self.size).conj().resolve_conj()
        self.spectra = rfft(both_ways)

    def __call__(self, differences: Tensor) -> tuple[Tensor, Tensor]:
        """Return the spectrum of ``Q·d`` on the event's own frequencies, and ``dᵀ·Q·d``."""
        spectrum = rfft(differences, self.size)[..., None, :]
        errors = irfft(spectrum * self.correlators.to(spectrum.device), self.size)[..., : self.length - 1]
        squares = torch.linalg.vector_norm(errors, dim=-1).square()
        # What each of the two convolutions puts past the event's end cancels, so they may wrap round.
        parts = rfft(errors, self.length).mul_(self.spectra.to(spectrum.device))
        return parts[..., 0, :] - parts[..., 1, :], squares[..., 0] - squares[..., 1]

    def times(self, events: Tensor) -> Tensor:
        """Return ``Q·x`` for each event ``x``, as weights of the samples themselves and not of their differences."""
        weighted = irfft(self(events.diff())[0], self.length)
        return -torch.nn.functional.pad(weighted[..., :-1], (1, 1)).diff()


@dataclass(frozen=True)
class NoiseModel:
    """Burg's model of the differences at every order.

    Attributes:
        reflection: The reflection coefficient of each order from 1 on.
        powers: The variance of the prediction error at each of those orders.
        pairs: The number of samples that measured each coefficient.
        trials: Some windows of the noise, ``[window, samples]``, on which filters can be compared.
    """

    reflection: np.ndarray
    powers: np.ndarray
    pairs: np.ndarray
    trials: np.ndarray

    @classmethod
    def of(cls, pieces: Sequence[np.ndarray], length: int, refine: bool = True) -> NoiseModel:
        """Fit the model for events of up to ``length`` samples, to pieces of noise that have no missing sample.

        Without ``refine`` it is faster, and gives filters that are a few percent worse in loud noise.
        """
        order = _highest_order(np.array([len(piece) - 1 for piece in pieces], dtype=np.int64), length)
        used = _longest([piece for piece in pieces if len(piece) > order + 1], order)
        differences = [np.diff(piece) for piece in used]
        # Squares of data in very small or very large units could leave the range of the numbers.
        scale = max(np.abs(piece).max() for piece in differences)
        if not scale > 0:
            raise InputError("The noise is constant. Pass real noise.")
        for piece in differences:
            piece /= scale
        reflection, powers = burg(differences, order)
        variance = max(np.mean([piece.var() for piece in used]) / scale**2, powers[0])
        if refine and variance > REFINING_RANGE * powers[-1]:
            reflection, powers = refined(differences, reflection, powers)
        powers = powers.clip(np.finfo(float).eps ** 2) * scale**2
        return cls(reflection, powers, pair_counts(differences, order), _trial_windows(used, length))

    def whitening_taps(self, order: int) -> np.ndarray:
        """Return the taps that turn the differences into white noise of unit variance."""
        return prediction_taps(self.reflection[:order]) / np.sqrt(self.powers[max(0, order - 1)])

    def estimation_error(self, order: int, length: int, peak: int) -> float:
        """Return the share by which errors of the model raise a filter's variance on new noise.

        A sample that lies ``m`` samples from the pulse's ``peak`` is weighted by the coefficient of order ``m``, and
        adds that coefficient's variance. On the model's own noise, the variance is too low by the same share.
        """
        sides = peak, length - 1 - peak
        return float(sum((1 / self.pairs[: min(order, side)]).sum() for side in sides))


def finite_pieces(rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Split each row at its missing samples."""
    pieces = []
    for row in rows:
        good = np.isfinite(row)
        pieces += [row] if good.all() else [row[start:stop] for start, stop in runs(good)]
    return pieces


def _highest_order(sizes: np.ndarray, length: int) -> int:
    """Return the highest order that pieces with these numbers of differences can measure.

    Only pieces that are longer than the order count, and they must hold half of the data.
    """
    sizes = np.sort(sizes)[::-1]
    totals = np.cumsum(sizes)
    counts = np.arange(1, len(sizes) + 1)
    possible = np.minimum.reduce([sizes - 1, (totals - LEAST_PAIRS) // counts, totals // SAMPLES_PER_COEFFICIENT])
    order = min(length - 2, int(possible[2 * totals >= sizes.sum()].max(initial=0)))
    if order < 1:
        raise InputError(
            f"The noise has only {sizes.sum()} samples that follow another without a gap. Pass at least as many as "
            "the template has, and preferably a hundred times that."
        )
    return order


def _longest(pieces: list[np.ndarray], order: int) -> list[np.ndarray]:
    """Return as many pieces as are worth their time. Among pieces of one length, they are spread evenly."""
    most = int(np.clip(END_SAMPLES // order, LEAST_PIECES, MOST_PIECES))
    if len(pieces) <= most:
        return pieces
    sizes = np.array([len(piece) for piece in pieces])
    shortest = np.sort(sizes)[-most]
    return [pieces[row] for row in evenly(np.flatnonzero(sizes >= shortest), most)]


def _trial_windows(pieces: Sequence[np.ndarray], length: int) -> np.ndarray:
    hop = max(1, length // 4)
    places = [(row, first) for row, piece in enumerate(pieces) for first in range(0, len(piece) - length + 1, hop)]
    count = int(np.clip(TRIAL_SAMPLES // length, LEAST_TRIAL_WINDOWS, TRIAL_WINDOWS))
    chosen = [places[index] for index in evenly(np.arange(len(places)), count)]
    windows = np.reshape([pieces[row][first : first + length] for row, first in chosen], (-1, length))
    return np.asarray(windows - windows[:, :1])
