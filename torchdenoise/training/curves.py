"""Two-sided transfer functions as a sum of curves, with a node every 1, 3, 9 and so on bins.

The penalty on the nodes leaves the widest curves that the data ask for.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.spectral.cross_spectra import auto_spectra, implied_cross_spectra
from torchdenoise.spectral.framing import delay_phase, ratio
from torchdenoise.spectral.smoothing import MAX_LEVEL, bin_weight, coarsen, fade, independent_bins, interpolate
from torchdenoise.spectral.solve import Factor
from torchdenoise.spectral.transforms import irfft, rfft
from torchdenoise.training.coordinates import Increments, Survey

# A curve is fitted to what the wider ones leave in so many passes, each of which takes up what the last has missed.
PASSES = 3


class Whitening:
    """``M`` with ``Mᴴ G M = 1`` at every frequency, for ``G`` as ``[feature, feature, frequency]``."""

    def __init__(self, g_xx: Tensor) -> None:
        self.g_xx, self.factor = g_xx, Factor.of(g_xx)
        self.matrix = self.factor.whitening().permute(2, 1, 0).contiguous()

    def weights(self, white: Tensor) -> Tensor:
        """Map ``[row, feature, frequency]`` from white coordinates to the features' own."""
        return (white.permute(2, 0, 1) @ self.matrix).permute(1, 2, 0)

    def white(self, weights: Tensor) -> Tensor:
        return (implied_cross_spectra(self.g_xx, weights).permute(2, 0, 1) @ self.matrix.mH).permute(1, 2, 0)


class Curves(Increments):
    """The nodes of all curves lie side by side, as ``[target, feature, node, 2]``.

    Args:
        delays: Each feature's, in samples. The curves are those of the delayed features.
        fades: Whether each step fades out towards the ends of the taps, which keeps it out of the far bins. Samples
            need that, since they also show how the filter acts between its bins.
    """

    def __init__(
        self,
        layer: ComplexTransfer,
        rows: list[int],
        delays: Tensor,
        fades: bool,
        is_regularized: bool,
        is_searching: bool,
    ) -> None:
        super().__init__(layer.weight, rows, is_regularized, is_searching)
        self.length, bins = layer.length, layer.weight.new_ones(layer.weight.shape[-2])
        widest = min(MAX_LEVEL, math.ceil(math.log(len(bins) - 1, 3))) if is_regularized else 0
        self.counts = [len(coarsen(bins, level)) for level in range(widest + 1)]
        self.bins_in_node = torch.cat(
            [bins[:count] * independent_bins(level) for level, count in enumerate(self.counts)]
        )
        self.phase = delay_phase(delays, self.length)
        self.fade = fade(self.length, delays) if fades else None
        self.free = layer.weight.new_zeros(len(rows), len(delays), sum(self.counts), 2, requires_grad=True)
        self.curves: Tensor | None = None
        self._whitening: Whitening | None = None

    def _pooled(self, spectra: Tensor) -> Tensor:
        """Return the sum of ``[..., frequency]`` around each node."""
        levels = [spectra]
        for _ in self.counts[1:]:
            levels.append(coarsen(levels[-1]))
        return torch.cat(levels, -1)

    def _summed(self, curves: Tensor) -> Tensor:
        *finer, total = curves.split(self.counts, -1)
        for curve in reversed(finer):
            total = curve + interpolate(total, 1, curve.shape[-1])
        return total

    def begin_epoch(self, survey: Survey, is_early: bool) -> None:
        curves, weights = self.state(), survey.weights
        delayed = survey.g_xx * (self.phase.conj()[:, None] * self.phase) if self.fade is not None else survey.g_xx
        if self.fade is not None and is_early:
            self._fade_present(delayed, survey.residual)
        # A node's curvature is the sum of G_xx · weights around it. The targets share the whitening of that matrix,
        # under their ``common`` weights. Each has its own size of steps, from how its weights differ on the loudness.
        loudness = ratio(torch.ones_like(weights[0]), bin_weight(auto_spectra(survey.g_xx)))
        common = ratio(weights, (weights * loudness).mean(-1, keepdim=True)).mean(0)
        curvature = self._pooled(survey.shares)
        self._whitening = Whitening(self._pooled(delayed * common))
        self._size = ratio(curvature * self._pooled(common * loudness), self._pooled(weights * loudness)).sqrt()[
            :, None
        ]
        if not self.is_regularized:
            curves = torch.zeros_like(torch.view_as_complex(self.free.detach()))
        elif curves is None or is_early:
            curves = self._widest_first(delayed * common)
        self.curves = curves
        position = torch.view_as_real(ratio(self._whitening.white(curves), self._size))
        self._start_from(position, curvature[:, None, :, None], (survey.windows * self.bins_in_node[:, None]) ** -0.5)

    def _fade_present(self, g_xx: Tensor, residual: Tensor) -> None:
        """Faded steps could hardly take back what the first, large ones have put near the ends of the taps.

        At a loud line the fading would predict far more power than is left, so there it is held to that.
        """
        change = self._faded(self._present()) - self._present()
        predicted = (change.conj() * implied_cross_spectra(g_xx, change)).real.sum(-2).abs()
        change = change * ratio(residual, predicted).clamp(max=1).sqrt()[:, None]
        self.parameter.detach()[self.rows] += torch.view_as_real(change * self.phase)

    def _widest_first(self, g_xx: Tensor) -> Tensor:
        """Return curves that add up to the present weights, with as little as possible in the fine ones.

        The first, large steps move all curves alike, and the penalty could not undo that.
        """
        left = self._present()
        curves = []
        for level in range(len(self.counts) - 1, 0, -1):
            factor, curve = Factor.of(coarsen(g_xx, level)), torch.zeros_like(left[..., : self.counts[level]])
            for _ in range(PASSES):
                change = factor.solve(coarsen(implied_cross_spectra(g_xx, left), level))
                curve, left = curve + change, left - interpolate(change, level, left.shape[-1])
            curves.append(curve)
        return torch.cat([left, *reversed(curves)], -1)

    def _present(self) -> Tensor:
        return torch.view_as_complex(self.parameter.detach()[self.rows]) * self.phase.conj()

    def _faded(self, response: Tensor) -> Tensor:
        return response if self.fade is None else rfft(irfft(response, self.length) * self.fade)

    def _moved(self) -> Tensor:
        assert self._whitening is not None
        return self._whitening.weights(torch.view_as_complex(self.step) * self._size)

    def values(self) -> Tensor:
        change = self._faded(self._summed(self._moved()))
        return self._origin + torch.view_as_real(change * self.phase)

    @torch.no_grad()
    def state(self) -> Tensor | None:
        return self.curves if self.curves is None or self._whitening is None else self.curves + self._moved()

    def restore(self, state: Tensor) -> None:
        self.curves = state.to(self.free.device)
