"""Bulk delays between sensors and targets.

A delay makes the phase of H turn from bin to bin, which defeats smoothing. A long one also moves part of
each window's cause into another window, which biases H low. Both go away once the sensor is shifted.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdenoise.spectral.cross_spectra import CrossSpectra, auto_spectra
from torchdenoise.spectral.framing import delay_phase, power, ratio

# As fractions of the window: too short to matter, long enough to read the data again, and too long to fit.
NEGLIGIBLE, LONG, LONGEST = 1 / 400, 1 / 50, 0.45


def bulk_delays(total: CrossSpectra, length: int) -> Tensor:
    """Samples, ``[target, feature]``: the peak of the whitened cross-correlation, where one stands alone."""
    norm = (auto_spectra(total.xx) * total.yy[:, None]).sqrt()
    # The envelope needs no more resolution than this.
    envelope = power(torch.fft.ifft(ratio(total.xy, norm).to(torch.complex64)))
    lags = torch.fft.fftfreq(envelope.shape[-1], 1 / length, device=envelope.device)
    peak, index = envelope.max(-1)
    lag = lags[index]
    rival = ((lags - lag[..., None]).abs() > length / 16) | (lags.abs() < 1)
    clear = (peak > 2 * (envelope * rival).amax(-1)) & (peak > 25 * envelope.mean(-1))
    useful = clear & (lag.abs() > max(2, NEGLIGIBLE * length)) & (lag.abs() < LONGEST * length)
    return (lag * useful).round().long()


def by_delay(delays: Tensor) -> list[tuple[list[int], Tensor]]:
    """Group the targets that have the same delays, since those can share their cross-spectra."""
    distinct, labels = delays.unique(dim=0, return_inverse=True)
    return [((labels == label).nonzero()[:, 0].tolist(), own) for label, own in enumerate(distinct)]


def aligned(spectra: CrossSpectra, delays: Tensor, length: int) -> CrossSpectra:
    """The cross-spectra of the features delayed, to the extent that a turn of phase can do that."""
    if not delays.any():
        return spectra
    phase = delay_phase(delays, length)
    return replace(spectra, xx=spectra.xx * (phase.conj()[:, None] * phase), xy=spectra.xy * phase.conj())
