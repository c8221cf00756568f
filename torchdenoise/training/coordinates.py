"""The coordinates in which an optimiser moves a model's filters.

Sensors repeat each other, and their spectra span many decades, so a plain step in the weights is far too large in one
direction and far too small in another. Gradients are taken of the model's own weights, and the steps are made in
coordinates in which the features are white. Only the features' spectra and the residual's power set those, never the
cross-spectra of features and target.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.spectral.cross_spectra import auto_spectra
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.smoothing import MAX_LEVEL, bin_weight, coarsen, independent_bins
from torchdenoise.spectral.solve import Factor

# Each feature's power is raised by this share, which bounds the steps of sensors that nearly repeat each other.
RIDGE = 1e-6
# Learned features change by about this share of their power between two measurements, and by its square in any band.
# A large weight on a smaller difference between them would soon be wrong, and would throw the training off.
CHANGE = 0.1
# A coordinate is pulled to zero as if it had to stand this many errors clear of it.
THRESHOLD = 2.0
# That pull is halved for a coordinate of so many errors, so that a clear coupling keeps its size.
CLEAR = 2.0
# The pull on the filters ahead of a rectifier or a product, in learning rates. It empties the bands that they do not
# need, and is halved for a coordinate of this size. At the start the typical one is about 0.5.
FILTER_PULL, BUSY = 0.4, 0.25


class _Whitening:
    """``M`` with ``Mᴴ G M = 1`` at every frequency, and its inverse, for ``G`` as ``[feature, feature, frequency]``."""

    def __init__(self, g_xx: Tensor) -> None:
        g_xx = g_xx * (1 + RIDGE * torch.eye(len(g_xx), dtype=torch.float64, device=g_xx.device))[..., None]
        self.matrix = Factor.of(g_xx).whitening().permute(2, 0, 1).contiguous()
        self.inverse = self.matrix.mH @ g_xx.permute(2, 0, 1)

    def weights(self, white: Tensor) -> Tensor:
        """From ``[row, feature, frequency]`` in white coordinates to the same in the features' own."""
        return (self.matrix @ white.permute(2, 1, 0)).permute(2, 1, 0)

    def white(self, weights: Tensor) -> Tensor:
        return (self.inverse @ weights.permute(2, 1, 0)).permute(2, 1, 0)


def _fade(count: int, future: int, fades_ahead: bool) -> Tensor:
    """Return a window over the taps that is flat around zero lag. It keeps a step in one bin out of the far bins."""
    lags = torch.arange(count, dtype=torch.float64) - future
    outward = torch.where(lags < 0, fades_ahead * lags / max(1, future), lags / (count - future))
    return 1 - torch.sin(math.pi / 2 * outward) ** 8


def _shrunk(free: Tensor, pull: Tensor | float) -> Tensor:
    """Return complex values, given as real pairs, that are nearer to zero by ``pull``, but not past it."""
    size = power(torch.view_as_complex(free)).sqrt()
    return free * ratio((size - pull).clamp(min=0), size)[..., None]


class TransferCoordinates(nn.Module):
    """The transfer functions as their start plus a sum of curves, with a node every 1, 3, 9 and so on bins.

    A coordinate of 1 predicts as much power as the residual still has, so the steps get finer as the noise falls.
    Pulling the small ones to zero leaves the widest curves that the data ask for.

    Attributes:
        curves: The nodes of all curves side by side, ``[target, feature, node, 2]``, in the units of the weights.
        free: The same in white coordinates, which the optimiser moves.
        nodes_in_curve: For each node, how many its curve has.
    """

    start: Tensor
    curves: Tensor
    fade: Tensor
    below: Tensor
    fraction: Tensor
    nodes_in_curve: Tensor
    bins_in_node: Tensor

    def __init__(self, layer: ComplexTransfer, is_smoothed: bool, is_causal: bool) -> None:
        super().__init__()
        self.length, bins = layer.length, torch.arange(layer.weight.shape[-2])
        widest = min(MAX_LEVEL, math.ceil(math.log(len(bins) - 1, 3))) if is_smoothed else 0
        self.levels = range(widest + 1)
        counts = torch.tensor([len(coarsen(bins.double(), level)) for level in self.levels])
        position = bins.double() / 3 ** torch.tensor(self.levels)[:, None]
        below = torch.minimum(position.long(), counts[:, None] - 2)
        constants = {
            "fade": _fade(self.length, layer.future, not is_causal).roll(-layer.future),
            "below": below + (counts.cumsum(0) - counts)[:, None],
            "fraction": position - below,
            "nodes_in_curve": counts.repeat_interleave(counts),
            "bins_in_node": torch.tensor([independent_bins(level) for level in self.levels]).repeat_interleave(counts),
        }
        for name, values in constants.items():
            self.register_buffer(name, values.to(layer.weight.device), persistent=False)
        self.register_buffer("start", layer.weight.detach().clone())
        self.register_buffer("curves", layer.weight.new_zeros(*layer.weight.shape[:2], int(counts.sum()), 2))

    def make_free(self) -> Tensor:
        self.free = torch.zeros_like(self.curves, requires_grad=True)
        return self.free

    def _pooled(self, spectra: Tensor) -> Tensor:
        """Return the mean of ``[..., frequency]`` around each node."""
        ones = torch.ones(spectra.shape[-1], dtype=torch.float64, device=spectra.device)
        return torch.cat([coarsen(spectra, level) / coarsen(ones, level) for level in self.levels], -1)

    @torch.no_grad()
    def rewhiten(self, g_xx: Tensor, residual: Tensor, learned: slice) -> None:
        """Express the same curves in the units of these mean spectra.

        Args:
            residual: ``[target, frequency]``.
            learned: Which features change as the training goes on.
        """
        g_xx, own = g_xx.clone(), auto_spectra(g_xx)[learned]
        g_xx[learned, learned].diagonal().add_(CHANGE * own.T + CHANGE**2 * own.mean())
        weight = bin_weight(auto_spectra(g_xx))
        self._whitening = _Whitening(self._pooled(g_xx * weight))
        logs = (residual * weight).clamp(min=torch.finfo(torch.float32).tiny ** 2).log()
        self._size = (self._pooled(logs) / 2).exp()[:, None]
        self.free.copy_(torch.view_as_real(self._whitening.white(torch.view_as_complex(self.curves)) / self._size))

    def forward(self) -> Tensor:
        """Return the layer's weights, differentiable in ``free``, and store the curves."""
        curves = torch.view_as_real(self._whitening.weights(torch.view_as_complex(self.free) * self._size))
        self.curves.copy_(curves.detach())
        rows = curves.movedim(-2, 0).contiguous()
        lower, upper = (rows.index_select(0, self.below.flatten() + step) for step in (0, 1))
        total = lower.lerp(upper, self.fraction.reshape(-1, 1, 1, 1)).unflatten(0, self.below.shape).sum(0)
        taps = torch.fft.irfft(torch.view_as_complex(total.movedim(0, -2)), self.length) * self.fade
        return self.start + torch.view_as_real(torch.fft.rfft(taps))

    @torch.no_grad()
    def shrink(self, rate: float, windows_in_batch: float, windows: float) -> None:
        """Pull the coordinates towards zero, after a step of Adam at this learning ``rate``.

        Adam moves a coordinate by the rate times its distance from the best value, in units of a batch's error. All
        the data have an error that is smaller by the root of their size, so this pull balances that of ``THRESHOLD``
        such errors, whatever weight the loss gives to the coordinate.
        """
        pull = rate * THRESHOLD * min(1.0, windows_in_batch / windows) ** 0.5
        squared_errors = power(torch.view_as_complex(self.free)) * windows * self.bins_in_node
        self.free.copy_(_shrunk(self.free, pull / (1 + squared_errors / CLEAR**2)))


class FilterCoordinates(nn.Module):
    """Centred filters on the sensors, ``[..., input, taps]``, as spectra that act on the whitened sensors.

    Only ``lead`` of their taps look ahead, since a resonance rings after its cause. They start at random, and each
    with an output of unit variance. Their units stay fixed, since the sensors' spectra do.
    """

    spectra: Tensor
    fade: Tensor

    def __init__(self, filters: Tensor, lead: int) -> None:
        super().__init__()
        self.shape, self.lead = filters.shape, lead
        self.length = filters.shape[-1] // 2 + lead + 1
        rows, inputs = filters[..., 0, 0].numel(), filters.shape[-2]
        self.register_buffer(
            "spectra", torch.randn(rows, inputs, self.length // 2 + 1, 2).to(filters) / (2 * inputs) ** 0.5
        )
        self.register_buffer("fade", _fade(self.length, lead, fades_ahead=True).to(filters), persistent=False)

    def make_free(self) -> Tensor:
        self.free = self.spectra.clone().requires_grad_()
        return self.free

    def whiten(self, g_xx: Tensor) -> None:
        """Take the sensors' mean cross-spectra per sample, in windows of ``length`` samples."""
        self._whitening = _Whitening(g_xx)

    def forward(self) -> Tensor:
        """Return the filters, differentiable in ``free``, and store their spectra."""
        self.spectra.copy_(self.free.detach())
        response = self._whitening.weights(torch.view_as_complex(self.free))
        taps = torch.fft.irfft(response, self.length).roll(self.lead, -1) * self.fade
        return pad(taps, (self.shape[-1] - self.length, 0)).reshape(self.shape)

    @torch.no_grad()
    def shrink(self, rate: float, windows_in_batch: float, windows: float) -> None:
        """Pull the small coordinates towards zero, whatever the size of the data.

        All filters together keep their size. Otherwise later layers make up for the pull until it has emptied them.
        """
        sizes = power(torch.view_as_complex(self.free))
        shrunk = _shrunk(self.free, rate * FILTER_PULL / (1 + sizes / BUSY**2))
        self.free.copy_(shrunk * ratio(self.free.norm(), shrunk.norm()))
