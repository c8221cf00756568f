"""Transfer functions smoothed over neighbouring bins, on a pyramid of widths.

Level ``ℓ`` has a node every ``3^ℓ`` bins. Cross-spectra are summed into nodes with triangular weights,
solved there and interpolated back, so all coarse levels together cost half as much as the finest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.cross_spectra import auto_spectra, implied_cross_spectra
from torchdenoise.spectral.framing import delay_phase, ratio
from torchdenoise.spectral.solve import Factor
from torchdenoise.spectral.transforms import irfft, rfft

MAX_LEVEL = 6
# A feature takes part where it explains this many times what chance would.
PRUNING_THRESHOLD = 2.0
# The share of an error in one bin, in power, that the taper passes to bins 1, 2, 3 and 4 away.
NEIGHBOUR_COST = (0.1, 0.03, 0.005, 0.001)


def coarsen(values: Tensor, levels: int = 1) -> Tensor:
    for _ in range(levels):
        nodes = (values.shape[-1] + 1) // 3 + 1
        coarse = pad(values[..., ::3], (0, nodes - (values.shape[-1] + 2) // 3))
        for offset in (1, 2):
            between = values[..., offset::3]
            count = between.shape[-1]
            coarse[..., :count].add_(between, alpha=1 - offset / 3)
            coarse[..., 1 : count + 1].add_(between, alpha=offset / 3)
        values = coarse
    return values


def interpolate(nodes: Tensor, level: int, bins: int) -> Tensor:
    if level == 0:
        return nodes
    spacing = 3**level
    fraction = torch.arange(spacing, dtype=nodes.real.dtype, device=nodes.device) / spacing
    # As a matrix product, since broadcasting over so short an axis is not vectorised.
    hats = torch.stack([1 - fraction, fraction])
    ends = torch.stack([nodes, torch.cat([nodes[..., 1:], nodes[..., -1:]], -1)], -1)
    if not nodes.is_complex():
        return (ends @ hats).flatten(-2)[..., :bins]
    parts = torch.view_as_real(ends).flatten(-2) @ torch.kron(hats, torch.eye(2).to(hats))
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2))).flatten(-2)[..., :bins]


def independent_bins(level: int) -> float:
    """How many independent bins a node averages. Neighbouring Hann bins are correlated."""
    return 0.78 * 3**level + 0.35 if level else 1.0


def flat_around_lines(h: Tensor, auto: Tensor) -> Tensor:
    """Beside a line, where a sensor is quiet and H hardly matters, let H take the line's value.

    The taper mixes those bins into the line's, where an error costs far more than it does at home.
    """
    total, weight = h * auto, auto.clone()
    for distance, cost in enumerate(NEIGHBOUR_COST, 1):
        lower, upper = (..., slice(None, -distance)), (..., slice(distance, None))
        for here, there in ((lower, upper), (upper, lower)):
            pull = cost * (auto[there] - 4 * auto[here]).clamp(min=0)
            total[here].addcmul_(h[there], pull.to(h.dtype))
            weight[here] += pull
    return ratio(total, weight)


def taper(h: Tensor, auto: Tensor, length: int, delays: Tensor) -> Tensor:
    """Fade the impulse response out and move it to its delay, ``[..., feature]`` in samples.

    The filter also acts between bins, where lines sit. Untapered, its value there depends on the errors of
    far bins. ``1 − sin⁸`` is flat around the delay and mixes only nine bins, at any dynamic range.
    ``auto`` is the features' power.
    """
    tapered = rfft(irfft(flat_around_lines(h, auto), length) * fade(length, delays))
    return tapered * delay_phase(delays, length) if delays.any() else tapered


def fade(length: int, delays: Tensor) -> Tensor:
    """Return the factors of ``taper`` on an impulse response that is still to be moved to its delay."""
    lags = torch.fft.fftfreq(length, 1 / length, dtype=torch.float64, device=delays.device)
    factors = 1 - torch.sin(math.pi * lags / length) ** 8
    if not delays.any():
        return factors
    # What a delay moves past the end of the filter would wrap round to the other end.
    room = length / 2 - delays[..., None].abs()
    outward = (lags * delays[..., None].sign() / room).clamp(0, 1)
    return torch.minimum(factors, 1 - torch.sin(math.pi / 2 * outward) ** 4)


class Pyramid:
    """The features' cross-spectra, factorised once at every level for all targets."""

    def __init__(self, g_xx: Tensor, windows: Tensor, tolerance: float, finest: int = 0) -> None:
        self.g_xx, self.windows = g_xx, windows
        self.bins = g_xx.shape[-1]
        self.weight = bin_weight(auto_spectra(g_xx).reshape(-1, *g_xx.shape[-2:]).sum(0))
        self.top = min(MAX_LEVEL, max(1, math.ceil(math.log(self.bins - 1, 3) - 1e-9)))
        self.factors = {} if finest else {0: Factor.of(g_xx, tolerance)}
        coarse = g_xx * self.weight
        for level in range(1, self.top + 1):
            coarse = coarsen(coarse)
            if level >= min(finest, self.top):
                self.factors[level] = Factor.of(coarse, tolerance)

    def levels(self, g_xy: Tensor, g_yy: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each level with the targets' spectra at its nodes, G_xy already through ``Factor.forward``."""
        for level in range(self.top + 1):
            if level == 1:
                g_xy, g_yy = g_xy * self.weight, g_yy * self.weight
            if level:
                g_xy, g_yy = coarsen(g_xy), coarsen(g_yy)
            if level in self.factors:
                yield level, self.factors[level].forward(g_xy), g_yy

    def plain(self, level: int, z: Tensor) -> Tensor:
        return interpolate(self.factors[level].backward(z), level, self.bins)

    def pruned(self, level: int, z: Tensor, g_yy: Tensor) -> Tensor:
        """Shrink each feature's contribution, to zero where it is no more than chance."""
        explained = self.factors[level].explained(z)
        rank = (self.factors[level].inverse_pivots[..., : z.shape[-2], :] > 0).sum(-2, keepdim=True)
        spare = (self.windows[..., None, None] * independent_bins(level) - rank).clamp(min=0.5)
        chance = (g_yy - explained.sum(-2)).clamp(min=0) / spare
        return self.plain(level, z * (1 - PRUNING_THRESHOLD * ratio(chance[..., None, :], explained)).clamp(0))

    def sharpened(self, level: int, z: Tensor, g_xy: Tensor) -> Tensor:
        """Smooth what the first smoothing missed and add it back, which cancels the leading bias."""
        h = self.plain(level, z)
        if level == 0:
            return h
        n = z.shape[-2]
        missed = (g_xy[..., :n, :] - implied_cross_spectra(self.g_xx[..., :n, :n, :], h)).mul_(self.weight)
        return h + self.plain(level, self.factors[level].forward(coarsen(missed, level)))


def bin_weight(auto: Tensor) -> Tensor:
    """Evens out the features' power, so that a line or a red spectrum does not dictate its neighbours' H."""
    typical = auto.median(-1, keepdim=True).values
    loudness = ratio(auto, typical).sum(0)
    return ratio(torch.ones_like(loudness), loudness)
