"""The filter of least variance for events of a given length, in any stationary noise.

With ``Q`` the inverse covariance of an event and ``s`` the template, the amplitude of ``x`` is ``sᵀQx / sᵀQs``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torchdenoise.errors import InputError, Note, positive, warn
from torchdenoise.nn.optimal_filter import AmplitudeEstimator
from torchdenoise.pulses.engine.noise_model import InverseCovariance, NoiseModel, finite_pieces
from torchdenoise.pulses.optimal_filter import BATCH_SAMPLES, OptimalFilter, periodograms
from torchdenoise.pulses.shift_search import ShiftSearch
from torchdenoise.pulses.template import baseline
from torchdenoise.sources import Samples, as_array, as_floats, to_tensor
from torchdenoise.spectral.framing import one_sided, power
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.transforms import irfft, rfft

# The orders that are tried, as shares of the highest.
ORDER_SHARES = (1, 0.75, 0.5, 0.35, 0.25, 0.125, 0.0625)
# A lower order is not worth trying where the estimate's errors add less than this share to the variance.
NEGLIGIBLE_ERROR = 1e-3
# Stretches of noise that are shorter than the template are left out. Past a third of the data, that is worth a warning.
LEAST_WHOLE = 2 / 3
# With less noise than this, in lengths of the template, the resolution is uncertain by over a fifth.
FEW_LENGTHS = 24
# The amplitude's σ is computed at this many shifts per sample, and a spline joins them.
SHIFTS_PER_SAMPLE = 8


@dataclass(frozen=True)
class Kernel:
    """The weights of an event's samples that give its amplitude.

    Attributes:
        order: The order of the noise model that they come from.
        sigma: The σ of the amplitude in the noise that the model was fitted to.
        penalty: The factor by which the σ in new noise exceeds that.
    """

    weights: np.ndarray
    order: int
    sigma: float
    penalty: float


def least_variance_kernel(template: np.ndarray, model: NoiseModel) -> Kernel:
    """Return the kernel of the order that is expected to do best on new noise.

    A lower order has fewer errors, but may miss a line. What it misses is measured as the variance of the difference
    from the highest order's amplitude, and the two are weighed as in Mallows's Cp.
    """
    length = len(template)
    peak = int(np.abs(template - baseline(template)).argmax())
    highest = min(len(model.reflection), length - 2)

    def solved(order: int) -> tuple[np.ndarray, float]:
        weighted = InverseCovariance(model.whitening_taps(order), length).times(to_tensor(template)).numpy()
        information = float(weighted @ template)
        return weighted / information, information

    full, information = solved(highest)
    full_error = model.estimation_error(highest, length, peak)
    trials = model.trials[:, :length]
    shares = ORDER_SHARES if len(trials) and full_error > NEGLIGIBLE_ERROR else ORDER_SHARES[:1]
    kernels = []
    for order in dict.fromkeys(max(1, round(share * highest)) for share in shares):
        weights = full if order == highest else solved(order)[0]
        missed = 0.0 if order == highest else float(np.mean((trials @ (weights - full)) ** 2))
        error = model.estimation_error(order, length, peak)
        kernels.append(Kernel(weights, order, math.sqrt(1 / information + missed), math.exp(error)))
    return min(kernels, key=lambda kernel: kernel.sigma * kernel.penalty)


class ExactFilter(OptimalFilter):
    """What ``OptimalFilter.exact`` returns.

    Attributes:
        model: The model of the noise.
        penalty: The factor by which the amplitude's σ in new noise exceeds that in the noise of the model.
    """

    # The transforms are twice as long as the events, and should stay in the cache.
    _batch_samples = BATCH_SAMPLES // 8

    def __init__(self, template: np.ndarray, model: NoiseModel, psd: np.ndarray, fs: float) -> None:
        nn.Module.__init__(self)
        self.template, self.model, self.psd, self.fs = template.copy(), model, psd, fs
        self.length = length = len(template)
        kernel = least_variance_kernel(template, model)
        self.inverse = InverseCovariance(model.whitening_taps(kernel.order), length)
        self.penalty = kernel.penalty
        self.resolution = kernel.sigma * kernel.penalty
        self.degrees_of_freedom = length - 1
        self.order = kernel.order
        self.estimator = AmplitudeEstimator(template, self.inverse.times)
        count = torch.as_tensor(one_sided(length))
        # Shifts are circular, so the differences need as many samples as the event. The last one is repeated.
        differences = torch.from_numpy(np.diff(template))
        self._spectrum = rfft(torch.cat([differences, differences[-1:]]))
        weighted, information = self.inverse(differences)
        self.information = float(information)
        self._matched = self._spectrum.conj() * count / (length * self.information)
        self._share = (weighted * self._matched).real
        self.timing_resolution = self.resolution / (fs * math.sqrt(self._timing_information()))

    @classmethod
    def of(cls, template: np.ndarray, pieces: Sequence[np.ndarray], fs: float, refine: bool = True) -> ExactFilter:
        """Build the filter from pieces of noise that have no missing sample. ``refine`` is as in ``NoiseModel.of``."""
        longest = max(map(len, pieces), default=0)
        if longest < len(template):
            raise InputError(
                f"The longest stretch of noise without NaN has {longest} samples, and the template has "
                f"{len(template)}. Pass longer stretches, or a shorter template."
            )
        return cls(
            template, NoiseModel.of(pieces, len(template), refine), _mean_periodogram(pieces, len(template), fs), fs
        )

    def for_template(self, template: np.ndarray) -> ExactFilter:
        """Return the filter for another pulse of the same length, in the same noise."""
        return self if np.array_equal(template, self.template) else ExactFilter(template, self.model, self.psd, self.fs)

    def settled(self) -> ExactFilter:
        """Return this filter with a noise model that has only its own order, which is small enough to store."""
        model, order = self.model, self.order
        own = NoiseModel(model.reflection[:order], model.powers[:order], model.pairs[:order], model.trials[:0])
        return ExactFilter(self.template, own, self.psd, self.fs)

    def _timing_information(self) -> float:
        """Return the information on the shift in samples, with the amplitude free, over that on the amplitude."""
        omega = 2 * math.pi * torch.fft.rfftfreq(self.length, dtype=torch.float64)
        slope = irfft(1j * omega * self._spectrum, self.length)[:-1]
        weighted, information = self.inverse(slope)
        shared = float((weighted * self._matched).real.sum())
        return max(float(information) / self.information - shared**2, np.finfo(float).tiny)

    @cached_property
    def _search(self) -> ShiftSearch:  # type: ignore[override]
        """The search for a pulse's time. It needs the amplitude's σ at every shift, which is not constant here."""
        from scipy.interpolate import CubicSpline

        length = self.length
        fractions = torch.arange(SHIFTS_PER_SAMPLE, dtype=torch.float64) / SHIFTS_PER_SAMPLE
        delays = torch.exp(-2j * math.pi * torch.fft.rfftfreq(length, dtype=torch.float64) * fractions[:, None])
        shifted = irfft(self._spectrum * delays, length)
        first = self.inverse(shifted[:, :-1])[1]
        # One more sample of shift changes sᵀQs by the square of the template's product with the whitening taps, less
        # the same for the reversed taps.
        products = irfft(rfft(shifted).conj()[:, None] * self.inverse.spectra, length)
        changes = products[:, 0] ** 2 - products[:, 1] ** 2
        information = first[:, None] + changes.cumsum(-1) - changes[:, :1]
        relative = (information.T.flatten() / self.information).numpy().clip(np.finfo(np.float32).eps)
        shifts = np.arange(len(relative) + 1) / SHIFTS_PER_SAMPLE
        spread = CubicSpline(shifts, np.r_[relative, relative[0]] ** -0.5, extrapolate="periodic")
        return ShiftSearch(length, self._share, self.resolution, spread)

    def _filtered(self, events: Tensor) -> tuple[Tensor, Tensor]:
        weighted, energy = self.inverse(events.double().diff())
        return weighted * self._matched.to(events.device), energy

    def weighted_powers(self, events: np.ndarray) -> np.ndarray:
        """Return the periodograms of events after they are weighted by the inverse covariance, where no line leaks."""
        return power(self.inverse(torch.from_numpy(np.diff(events)))[0]).numpy()


def _mean_periodogram(pieces: Sequence[np.ndarray], length: int, fs: float) -> np.ndarray:
    """Return the spectrum from which the paper builds its filter."""
    total, count = np.zeros(length // 2 + 1), 0
    step = length * max(1, BATCH_SAMPLES // (4 * length))
    for piece in pieces:
        whole = piece[: len(piece) // length * length]
        for first in range(0, len(whole), step):
            windows = torch.from_numpy(whole[first : first + step].reshape(-1, length))
            total += periodograms(windows, fs).sum(0).numpy()
            count += len(windows)
    return total / count


def exact_filter(template: Samples, noise: Samples, fs: float) -> ExactFilter:
    """Check a user's arguments to ``OptimalFilter.exact``, and build the filter."""
    shape, rate = checked_template(template).cpu().numpy(), positive("fs", fs, "Hz")
    given = as_array("noise", noise)
    given = given.detach().cpu() if isinstance(given, Tensor) else given
    if given.ndim not in (1, 2):
        raise InputError(f"noise has shape {tuple(given.shape)}. Pass one stream [samples], or [record, samples].")
    pieces = finite_pieces(list(np.atleast_2d(as_floats(to_tensor(given).numpy()))))
    made = ExactFilter.of(shape, pieces, rate)
    made.estimator = AmplitudeEstimator(template, made.inverse.times)
    sizes = np.array([len(piece) for piece in pieces])
    if (share := sizes[sizes >= len(shape)].sum() / sizes.sum()) < LEAST_WHOLE:
        warn(
            Note(
                "little-noise",
                f"Only {share:.0%} of the noise lies in stretches without NaN that are as long as the template. The "
                "filter may be worse than the best one, and its resolution wrong. Pass noise with fewer holes, or "
                "fill short ones.",
                share=share,
            )
        )
    elif (lengths := sizes.sum() / len(shape)) < FEW_LENGTHS:
        warn(
            Note(
                "little-noise",
                f"The noise is only {lengths:.3g} times as long as the template, so the resolution may be wrong by "
                f"{1 / math.sqrt(lengths):.0%}. Pass at least {FEW_LENGTHS} such lengths, and preferably a hundred.",
                lengths=lengths,
            )
        )
    return made
