"""What a fit remembers about the noise, and what can be worked out from it later."""

import torch
from torch import Tensor, nn

from torchdenoise.quality.cells import STATISTICS
from torchdenoise.spectral.cross_spectra import auto_spectra, implied_cross_spectra, predicted_power, unpack_hermitian
from torchdenoise.spectral.framing import delay_phase, power, ratio
from torchdenoise.spectral.prediction import prediction_order
from torchdenoise.spectral.smoothing import Pyramid, coarsen, independent_bins, interpolate, taper
from torchdenoise.spectral.solve import RANK_TOLERANCE
from torchdenoise.spectral.wiener import NormalEquations, Support, on_grid

# Half-overlapping Hann windows repeat each other enough to raise a variance by this factor.
OVERLAP = 1 + 2 / 36
# A solution without smoothing also fits chance, but never so well that it misses only this share as much.
NEARLY_ALL = 0.5


class NoiseStatistics(nn.Module):
    """Buffers in standardised units. Spectra are means of ``|X|²`` per window.

    Attributes:
        packed_xx: G_xx, see ``pack_hermitian``.
        raw: G_yy, ``[target, frequency]``.
        residual: What cleaning is expected to leave of it on new data.
        level: The smoothing level of each bin.
        windows: Windows used, per target.
        delays: Bulk delay in samples, ``[target, feature]``.
        feature_reflection, residual_reflection: Linear predictors.
        residual_error: RMS of the whitened residual.
        unusual, unseen: The guard's two thresholds, ``[input, statistic]``.
    """

    packed_xx: Tensor
    raw: Tensor
    residual: Tensor
    level: Tensor
    windows: Tensor
    delays: Tensor
    feature_reflection: Tensor
    residual_reflection: Tensor
    residual_error: Tensor
    unusual: Tensor
    unseen: Tensor

    def __init__(self, targets: int, inputs: int, features: int, length: int) -> None:
        super().__init__()
        self.length = length
        bins, order = length // 2 + 1, prediction_order(length)
        for name, shape, dtype, value in [
            ("packed_xx", (features, features, bins), torch.float32, 0),
            ("raw", (targets, bins), torch.float64, 0),
            ("residual", (targets, bins), torch.float64, 0),
            ("level", (targets, bins), torch.uint8, 0),
            ("windows", (targets,), torch.int64, 0),
            ("delays", (targets, features), torch.int64, 0),
            ("feature_reflection", (features, order), torch.float64, 0),
            ("residual_reflection", (targets, order), torch.float64, 0),
            ("residual_error", (targets,), torch.float64, 1),
            ("unusual", (inputs, STATISTICS), torch.float64, torch.inf),
            ("unseen", (inputs, STATISTICS), torch.float64, torch.inf),
        ]:
            self.register_buffer(name, torch.full(shape, value, dtype=dtype))

    def _aligned(self, target: int) -> tuple[Tensor, Tensor]:
        """G_xx of the features delayed as for this target, and the phase of those delays."""
        phase = delay_phase(self.delays[target], self.length)
        g_xx = unpack_hermitian(self.packed_xx)
        return g_xx * (phase.conj()[:, None] * phase) if self.delays[target].any() else g_xx, phase

    def _pyramid(self, g_xx: Tensor, target: int) -> Pyramid:
        return Pyramid(g_xx, self.windows[target].double(), RANK_TOLERANCE[torch.float32])

    @torch.no_grad()
    def without(self, response: Tensor, target: int, dropped: Tensor) -> Tensor:
        """One target's ``[feature, frequency]`` response, solved again without the ``dropped`` features.

        The remaining features take over the part of the dropped ones' prediction that they can see.
        """
        kept = ~dropped
        result = torch.zeros_like(response, dtype=torch.complex128)
        if not kept.any():
            return result
        g_xx, phase = self._aligned(target)
        lost = (response * phase.conj() * dropped[:, None])[None]
        g_xy = implied_cross_spectra(g_xx, lost)
        g_yy = self.residual[target] + (lost.conj() * g_xy).real.sum(-2)
        pyramid = self._pyramid(g_xx[kept][:, kept], target)
        takeover = torch.zeros_like(result[kept])
        for level, z, node_yy in pyramid.levels(g_xy[:, kept], g_yy):
            takeover += pyramid.pruned(level, z, node_yy)[0] * (self.level[target] == level)
        auto, delays = auto_spectra(g_xx)[kept], self.delays[target, kept]
        result[kept] = response[kept] + taper(takeover, auto, self.length, delays)
        # Twins can have large, rough weights that cancel. One of them must then take the other's over bin by bin.
        unsmoothed = torch.zeros_like(result)
        unsmoothed[kept] = response[kept] + pyramid.factors[0].solve(g_xy[:, kept])[0] * phase[kept]
        missed = [ratio(self._power_of(response - own), self.residual[target]).sum() for own in (unsmoothed, result)]
        return unsmoothed if missed[0] < NEARLY_ALL * missed[1] else result

    @torch.no_grad()
    def taps_without(self, response: Tensor, support: Support, weight: Tensor, target: int, dropped: Tensor) -> Tensor:
        """As ``without``, within the ``support``. Spectra as short as the taps are rough, so this may give nothing."""
        size, kept, result = 4 * self.length, ~dropped, torch.zeros_like(response)
        if not kept.any():
            return result
        g_xx, weight = (on_grid(part, size // 2 + 1) for part in (unpack_hermitian(self.packed_xx), weight.double()))
        taps = support.taps(response, self.length)
        lost = implied_cross_spectra(g_xx, support.response(taps * dropped[:, None], size)[None])[0]
        takeover = NormalEquations(g_xx[kept][:, kept], weight, support, size).solve(lost[kept])
        result[kept] = support.response(taps[kept] + takeover, self.length)
        added = self._power_of(response - result)
        return result * ((self.residual[target] + added).sum() < self.raw[target].sum())

    def _power_of(self, response: Tensor) -> Tensor:
        return predicted_power(unpack_hermitian(self.packed_xx), response[None])[0]

    @torch.no_grad()
    def residual_with(self, change: Tensor, target: int) -> Tensor:
        """The residual expected after this change to the response, which was the best."""
        return torch.minimum(
            self.residual[target] + self._power_of(change), self.raw[target].maximum(self.residual[target])
        )

    @torch.no_grad()
    def standard_error(self, target: int) -> Tensor:
        """``sqrt(J·[G_xx⁻¹]ᵢᵢ / independent windows)`` at each bin's smoothing level."""
        pyramid = self._pyramid(self._aligned(target)[0], target)
        variance = torch.zeros(pyramid.g_xx.shape[1:], dtype=torch.float64, device=self.raw.device)
        for level, factor in pyramid.factors.items():
            noise = coarsen(self.residual[target] * pyramid.weight, level) if level else self.residual[target]
            nodes = ratio(
                power(factor.whitening()).sum(1) * noise,
                self.windows[target] * independent_bins(level) / OVERLAP,
            )
            variance += interpolate(nodes, level, pyramid.bins) * (self.level[target] == level)
        return variance.sqrt()
