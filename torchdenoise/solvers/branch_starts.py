"""Where to start the learned products: the peaks of the cross-bispectrum of sensors with the residual.

If the target holds a product of two motions, then ``⟨Xᵢ(f₁) Xⱼ(f₂) Y*(f₁+f₂)⟩`` peaks at their frequencies,
and its leading singular vectors are the two mixes of sensors.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchdenoise.spectral.framing import power, ratio

MAX_SEGMENTS = 8192


@dataclass(frozen=True)
class Motion:
    """One factor of a product. Frequencies are in cycles per sample; ``mix`` weights the whitened sensors."""

    centre: float
    width: float
    mix: Tensor


def spatial_whitening(g_xx: Tensor) -> Tensor:
    """``G_xx^(-1/2)`` as ``[output, sensor, frequency]``. The symmetric root varies smoothly with frequency."""
    matrices = g_xx.permute(2, 1, 0)
    norm = matrices.diagonal(dim1=1, dim2=2).real.sqrt()
    values, vectors = torch.linalg.eigh(ratio(matrices, norm[:, :, None] * norm[:, None]))
    root = (vectors * (values.clamp(min=0) + 1e-3).rsqrt()[:, None]) @ vectors.mH
    return ratio(root, norm[:, None]).permute(1, 2, 0)


def branch_starts(sensors: Tensor, residuals: Tensor, length: int, most: int) -> list[tuple[Motion, Motion]]:
    """From whitened ``[frame, channel, samples]`` data, cut into segments of ``length``; strongest first."""
    z, e = _segment_spectra(sensors, length), _segment_spectra(residuals, length)
    found = [start for target in e.unbind(1) for start in _peaks(z, target, length, most)]
    chosen: list[tuple[float, tuple[Motion, Motion]]] = []
    for strength, pair in sorted(found, key=lambda item: -item[0]):
        # A strong product leaves ridges, where one of its motions meets the tail of the other.
        repeats = (
            _alike(pair, other) or strength < 0.05 * stronger and any(_same(a, b) for a in pair for b in other)
            for stronger, other in chosen
        )
        if len(chosen) < most and not any(repeats):
            chosen.append((strength, pair))
    return [pair for _, pair in chosen]


def _segment_spectra(frames: Tensor, length: int) -> Tensor:
    """``[segment, channel, frequency]``. Means stay in, because slow heating lives in the lowest bin."""
    segments = frames.float().unfold(-1, length, length // 2).transpose(1, 2).flatten(0, 1)
    segments = segments[:: -(-len(segments) // MAX_SEGMENTS)]
    segments = segments - segments.mean((0, 2), keepdim=True)
    return torch.fft.rfft(segments * torch.hann_window(length, device=frames.device))


def _peaks(z: Tensor, e: Tensor, length: int, most: int) -> list[tuple[float, tuple[Motion, Motion]]]:
    sensors, top = z.shape[1], z.shape[-1] - 1
    # Index top + k holds frequency k, from -top to top.
    both = torch.cat([z[..., 1:].flip(-1).conj(), z], dim=-1).permute(2, 1, 0).contiguous()
    outputs = e.T.conj().contiguous()
    loudness = power(both).sum(1)
    chance = loudness[top:] @ loudness.T
    output_power = power(outputs).mean(-1)
    score = torch.zeros_like(chance)
    for first in range(1, top + 1):
        low, high = top - first, top + min(first, top - first) + 1
        b = (both[low:high] * outputs[: high - low, None]) @ both[top + first].T
        score[first, low:high] = ratio(power(b).sum((1, 2)), chance[first, low:high] * output_power[: high - low])
    threshold = 1 + 7 / sensors + 10 / sensors**2
    is_peak = (score == max_pool2d(score[None], 3, 1, 1)[0]) & (score > threshold)
    starts = []
    for value, (first, column) in sorted(zip(score[is_peak].tolist(), is_peak.nonzero().tolist(), strict=True))[::-1][
        : 4 * most
    ]:
        second = column - top
        b = (both[top + first] * outputs[first + second]) @ both[column].T
        left, singular, right = torch.linalg.svd(b)
        extent = [_width(score.amax(1), first, value), _width(score.amax(0), column, value)]
        for rank in range(min(2, sensors)):
            strength = (value - 1) * float(singular[rank] ** 2 / singular.square().sum())
            if rank and (strength < threshold or singular[rank] < 0.3 * singular[0]):
                break
            u, v = left[:, rank].conj(), right[rank] if second < 0 else right[rank].conj()
            # A square of one motion is as strong on the diagonal as beside it. A product of two is not.
            diagonal = (score[first, top - first] * score[abs(second), top - abs(second)]).sqrt()
            is_square = abs(torch.vdot(u, v)) > 0.8 and (abs(first - abs(second)) <= 1 or diagonal > 0.5 * value)
            one = Motion(
                ((first + abs(second)) / 2 if is_square else first) / length,
                extent[0] / length,
                _most_real(u),
            )
            other = one if is_square else Motion(abs(second) / length, extent[1] / length, _most_real(v))
            starts.append((strength, (one, other)))
    return starts


def _width(profile: Tensor, index: int, peak: float) -> float:
    """Half the extent, in bins, over which the profile stays comparable to this peak."""
    near = ((profile > 1 + 0.4 * (peak - 1)) & (profile < 3 * peak)).tolist()
    low = next((k for k in range(index - 1, -1, -1) if not near[k]), -1)
    high = next((k for k in range(index + 1, len(near)) if not near[k]), len(near))
    return max(1.2, (high - low - 1) / 2)


def _most_real(mix: Tensor) -> Tensor:
    """The overall phase is free, and near zero frequency only the real part acts."""
    return (mix * torch.exp(-0.5j * mix.square().sum().angle())).resolve_conj().to(torch.complex128)


def _same(a: Motion, b: Motion) -> bool:
    return abs(a.centre - b.centre) <= 1.5 * max(a.width, b.width) and bool(abs(torch.vdot(a.mix, b.mix)) > 0.7)


def _alike(pair: tuple[Motion, Motion], other: tuple[Motion, Motion]) -> bool:
    return all(map(_same, pair, other)) or all(map(_same, pair, other[::-1]))
