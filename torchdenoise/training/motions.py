"""The filters ahead of a rectifier or a product, which pick motions out of the sensors."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.framing import power, ratio
from torchdenoise.training.coordinates import Coordinates
from torchdenoise.training.curves import Whitening

# The pull on their coordinates, in learning rates. It empties the bands that they do not need, and is halved for a
# coordinate of this size. At the start the typical one is about 0.5.
PULL, BUSY = 0.4, 0.25


def ringing_taps(response: Tensor, length: int, lead: int) -> Tensor:
    """Return ``length`` taps from lag ``-lead`` on, faded at both ends. A resonance rings after its cause."""
    lags = torch.arange(length, dtype=torch.float64, device=response.device) - lead
    angle = math.pi / 2 * torch.where(lags < 0, lags / max(1, lead), lags / (length - lead))
    return torch.fft.irfft(response, length).roll(lead, -1) * (1 - angle.sin() ** 8)


class Motions(Coordinates):
    """Centred filters, ``[..., input, taps]``, as spectra that act on the whitened sensors.

    Only ``lead`` of their taps look ahead. They start at random, and each with an output of unit variance.
    """

    def __init__(self, filters: Tensor, lead: int, is_regularized: bool, generator: torch.Generator) -> None:
        super().__init__(filters)
        self.lead, self.length, self.is_regularized = lead, filters.shape[-1] // 2 + lead + 1, is_regularized
        rows, inputs = filters[..., 0, 0].numel(), filters.shape[-2]
        start = torch.randn(rows, inputs, self.length // 2 + 1, 2, generator=generator) / (2 * inputs) ** 0.5
        self.free = start.to(filters).requires_grad_()

    def whiten(self, g_xx: Tensor) -> None:
        """Take the sensors' mean cross-spectra per sample, in windows of ``length`` samples."""
        self._whitening = Whitening(g_xx)

    def values(self) -> Tensor:
        taps = ringing_taps(self._whitening.weights(torch.view_as_complex(self.free)), self.length, self.lead)
        return pad(taps, (self.parameter.shape[-1] - self.length, 0)).reshape(self.parameter.shape)

    @torch.no_grad()
    def after_step(self, rate: float) -> None:
        """All filters together keep their size. Otherwise later layers make up for the pull until they are empty."""
        if self.is_regularized:
            squares = power(torch.view_as_complex(self.free))
            pull = rate * PULL / (1 + squares / BUSY**2)
            shrunk = self.free * ratio((squares.sqrt() - pull).clamp(min=0), squares.sqrt())[..., None]
            self.free.copy_(shrunk * ratio(self.free.norm(), shrunk.norm()))
