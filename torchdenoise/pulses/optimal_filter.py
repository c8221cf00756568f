"""The optimal filter: the best linear estimate of a known pulse's amplitude in stationary noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchdenoise.errors import InputError, Note, positive, warn
from torchdenoise.nn.optimal_filter import AmplitudeEstimator, InverseSpectrum
from torchdenoise.pulses.shift_search import ShiftSearch
from torchdenoise.sources import Samples, as_array, to_tensor
from torchdenoise.spectral.framing import one_sided, power, ratio
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.transforms import rfft
from torchdenoise.spectral.whitening import Whitener
from torchdenoise.threads import threaded

BATCH_SAMPLES = 2**20
Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class PulseFit(Generic[Array]):
    """Per event. ``time`` is how many seconds later than the template the pulse is."""

    amplitude: Array
    time: Array
    chi2: Array
    degrees_of_freedom: int


def periodograms(events: Tensor, fs: float) -> Tensor:
    """One-sided and unwindowed, because the filter sees its events unwindowed too."""
    length = events.shape[-1]
    events = events.double()
    spectra = power(rfft(events - events.mean(-1, keepdim=True)))
    return spectra * torch.as_tensor(one_sided(length) / (length * fs), device=events.device)


def estimation_penalty(events: int) -> float:
    """A spectrum from K events predicts a variance too low by (K−2)/K, for new events under the same filter."""
    return math.sqrt(events / (events - 2)) if events > 4 else 1.0


class OptimalFilter(nn.Module):
    """A filter that measures a pulse's amplitude with unit gain, whatever the baseline.

    The constructor and ``from_psd`` give the paper's filter, ``S*/N`` from unwindowed periodograms. It is optimal only
    for noise that repeats with the event. ``exact`` gives the filter of least variance, and is the one to use beside
    loud lines or resonances.

    Calling it gives ``amplitude``. Gradients reach the events, and a template that needs them. The noise is a constant.

    Attributes:
        psd: The mean unwindowed periodogram of the noise.
        information: The χ² that a pulse of amplitude 1 explains.
        resolution: The predicted σ of the amplitude.
        timing_resolution: The predicted amplitude × σ of the time, in seconds.
    """

    _batch_samples = BATCH_SAMPLES

    def __init__(self, template: Samples, noise: Samples, fs: float) -> None:
        super().__init__()
        shape, noise = checked_template(template), as_array("noise", noise)
        if noise.ndim != 2 or noise.shape[-1] != len(shape):
            raise InputError(
                f"noise has shape {tuple(noise.shape)}. Pass [events, {len(shape)}]: pulse-free events as long "
                "as the template."
            )
        fs, step = positive("fs", fs, "Hz"), max(1, BATCH_SAMPLES // len(shape))
        total, count = torch.zeros(len(shape) // 2 + 1, dtype=torch.float64), 0
        for first in range(0, len(noise), step):
            events = to_tensor(noise[first : first + step]).detach()
            events = events[events.isfinite().all(-1)]
            if len(events):
                total, count = total + periodograms(events, fs).sum(0).cpu(), count + len(events)
        if not count:
            raise InputError("noise holds no event without NaN. Pass at least one, and preferably a hundred.")
        self._build(template, total / count, fs, estimation_penalty(count))

    @classmethod
    def from_psd(cls, template: Samples, psd: Samples, fs: float, events: int | None = None) -> OptimalFilter:
        """Return the paper's filter for a one-sided PSD on ``rfftfreq(len(template), 1/fs)``.

        If the PSD was measured, ``events`` is the number that it was averaged over.
        """
        shape, values = checked_template(template), to_tensor(as_array("psd", psd)).detach().double()
        if values.shape != (len(shape) // 2 + 1,):
            raise InputError(
                f"psd has shape {tuple(values.shape)}. A template of {len(shape)} samples needs a one-sided PSD "
                f"of {len(shape) // 2 + 1} bins."
            )
        if (values[1:].isnan() | (values[1:] < 0)).any():
            raise InputError("psd has negative or NaN bins. Pass a power spectral density.")
        made = cls.__new__(cls)
        nn.Module.__init__(made)
        made._build(template, values.cpu(), positive("fs", fs, "Hz"), estimation_penalty(events or 0))
        return made

    @staticmethod
    def exact(template: Samples, noise: Samples, fs: float) -> OptimalFilter:
        """Return the filter of least variance that has the template's length.

        Args:
            noise: Data without pulses, as one stream ``[samples]`` or as records ``[record, samples]``. NaN marks a
                missing sample. Records may be longer than the template, and each may have its own baseline.
        """
        from torchdenoise.pulses.exact_filter import exact_filter

        return exact_filter(template, noise, fs)

    def _build(self, given: Samples, psd: Tensor, fs: float, penalty: float) -> None:
        template = checked_template(given).cpu()
        self.template, self.psd, self.fs = template.numpy().copy(), psd.numpy().copy(), fs
        self.length = length = len(template)
        count = torch.as_tensor(one_sided(length))
        # A bin with no noise is one that was filtered out or never measured, not one of infinite worth.
        finite = psd[1:][psd[1:].isfinite()]
        usable = psd.isfinite() & (psd > 1e-26 * (finite.max() if len(finite) else 0))
        usable[0] = False
        weight = ratio(count**2 * usable / (length * fs), torch.where(usable, psd, 0))
        spectrum = rfft(template)
        information = weight * power(spectrum)
        if not information.sum() > 0:
            raise InputError("The noise spectrum is zero wherever the template has power. Pass real noise.")
        self.information = float(information.sum())
        self._share = information / self.information
        self._whitening = weight.sqrt().to(torch.complex128)
        self._matched = self._whitening * spectrum.conj() / self.information
        self.estimator = AmplitudeEstimator(given, InverseSpectrum(weight / count))
        self.degrees_of_freedom = int((count * usable).sum())
        self.resolution = penalty / math.sqrt(self.information)
        omega = 2 * math.pi * torch.fft.rfftfreq(length, dtype=torch.float64)
        self.timing_resolution = penalty / (fs * math.sqrt(float((information * omega**2).sum())))
        self._search = ShiftSearch(length, self._share, self.resolution)

    @property
    def frequencies(self) -> np.ndarray:
        return np.fft.rfftfreq(self.length, 1 / self.fs)

    @property
    def kernel(self) -> np.ndarray:
        """The weights whose dot product with an event is its amplitude."""
        return self.estimator.kernel().detach().cpu().numpy().copy()

    @property
    def response(self) -> np.ndarray:
        """The same weights by frequency, so that ``amplitude = Re Σ response · rfft(event)``."""
        return np.asarray(np.fft.rfft(self.kernel).conj() * one_sided(self.length) / self.length)

    @property
    def information_share(self) -> np.ndarray:
        """Each frequency bin's share of the squared signal-to-noise ratio, ``Σ |S|²/J``."""
        return self._share.numpy().copy()

    @property
    def gain(self) -> np.ndarray:
        """The filter's magnitude at each frequency."""
        return np.abs(np.fft.rfft(self.kernel))

    def _rows(self, events: Any) -> Any:
        events = as_array("events", events)
        if events.ndim == 0 or events.shape[-1] != self.length:
            raise InputError(
                f"events have shape {tuple(events.shape)}. The last axis must be the template's {self.length} samples."
            )
        return events

    @overload
    def amplitude(self, events: Tensor) -> Tensor: ...
    @overload
    def amplitude(self, events: ArrayLike) -> np.ndarray: ...
    def amplitude(self, events: Samples) -> np.ndarray | Tensor:
        """Return each event's amplitude with no shift in time.

        This is linear, so it is differentiable, and unbiased even for pure noise.
        """
        given = self._rows(events)
        x = to_tensor(given)
        result: Tensor = self.estimator(x if isinstance(given, Tensor) else x.double())
        return result if isinstance(given, Tensor) else result.detach().numpy()[()]

    def forward(self, events: Samples) -> np.ndarray | Tensor:
        return self.amplitude(events)

    @overload
    def fit(self, events: Tensor, max_shift: float | None = None, polarity: int = 0) -> PulseFit[Tensor]: ...
    @overload
    def fit(self, events: ArrayLike, max_shift: float | None = None, polarity: int = 0) -> PulseFit[np.ndarray]: ...
    def fit(
        self, events: Samples, max_shift: float | None = None, polarity: int = 0
    ) -> PulseFit[Tensor] | PulseFit[np.ndarray]:
        """Return each event's amplitude, time and χ² at the shift that fits best. The time is finer than a sample.

        Args:
            max_shift: The largest shift in seconds. The default is any.
            polarity: 1 or -1 to look only for amplitudes of that sign.
        """
        given = self._rows(events)
        rows, step = given.reshape(-1, self.length), max(1, self._batch_samples // self.length)
        reach = self._reach(max_shift)
        if self.estimator.template.requires_grad and torch.is_grad_enabled():
            warn(
                Note(
                    "no-gradient",
                    "fit uses the template as it was given, and has no gradient for it. Use amplitude, which has one.",
                )
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and getattr(given, "requires_grad", False)):
            batches = (rows[first : first + step] for first in range(0, len(rows), step))
            parts = list(threaded(lambda batch: self._fit(*self._filtered(to_tensor(batch)), reach, polarity), batches))
        results = torch.cat(parts, dim=1) if parts else torch.zeros(3, 0)
        shaped = [row.reshape(given.shape[:-1]) for row in results]
        if isinstance(given, Tensor):
            amplitude, time, chi2 = (row.to(to_tensor(given[..., :0]).dtype) for row in shaped)
        else:
            amplitude, time, chi2 = (row.numpy()[()] for row in shaped)
        return PulseFit(amplitude, time, chi2, self.degrees_of_freedom - 2)

    def whitener(self, order: int) -> Whitener:
        """Return a causal filter of up to ``order`` taps that makes this filter's noise white."""
        return Whitener.from_psd(self.psd, self.fs, order)

    def _reach(self, max_shift: float | None) -> float:
        return self.length // 2 if max_shift is None else min(self.length // 2, abs(max_shift) * self.fs)

    def _fit(self, filtered: Tensor, energy: Tensor, reach: float, polarity: int) -> Tensor:
        """Return the amplitude, time and χ² of each event, from what ``_filtered`` gives."""
        shift, amplitude, explained = self._search(filtered, reach, polarity)
        chi2 = (energy - explained * self.information).clamp(min=0)
        return torch.stack([amplitude, (shift + 0 * amplitude.detach()) / self.fs, chi2])

    def _filtered(self, events: Tensor) -> tuple[Tensor, Tensor]:
        """Return the spectrum of each event's amplitude against the shift, and its χ² without a pulse."""
        whitened = rfft(events.double()).mul_(self._whitening.to(events.device))
        energy = torch.linalg.vector_norm(torch.view_as_real(whitened).flatten(1), dim=1).square()
        matched = self._matched.to(events.device)
        return whitened * matched if whitened.requires_grad else whitened.mul_(matched), energy
