"""Choosing, band by band and from held-out evidence, how to estimate the transfer functions.

The candidates are no subtraction and, at each smoothing width, a few estimators. Each is fitted with one
contiguous fold left out and scored on that fold, bin by bin. The scores are then pooled over a binary tree
of bands, so that a choice is as narrow as a line where the evidence is strong, and wide where it is weak.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.cross_spectra import CrossSpectra, residual_power
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import Pyramid
from torchdenoise.threads import threaded

# Overlapping windows and neighbouring bins repeat each other, and held-out scores are noisy.
EVIDENCE_PER_WINDOW = 0.2
# The prior chance that half of a band chooses otherwise than the whole.
SWITCH_CHANCE = 0.04
NO_SUBTRACTION_PRIOR = 0.5
# Products grow faster than their sensors when the data get louder, so they must earn their place.
PRODUCTS_PRIOR = 0.01
# Past this level an estimate has so little noise that sharpening it gains nothing.
WIDEST_SHARPENED = 3
BATCH_ELEMENTS = 2**18


@dataclass(frozen=True)
class Solution:
    """Per target and bin.

    Attributes:
        h: Untapered transfer functions, ``[target, feature, frequency]``.
        residual: The mean ``|Y − HᵀX|²`` expected of a new window.
        level: The smoothing level that counts most.
        weights: Each candidate's share, ``[candidate, target, frequency]``, or None if there was no choice.
    """

    h: Tensor
    residual: Tensor
    level: Tensor
    weights: Tensor | None = None


def candidates(pyramid: Pyramid, g_xy: Tensor, g_yy: Tensor, inputs: int) -> Iterator[tuple[int, Tensor]]:
    """Smoothing levels and estimates. An estimate without the products has only the first rows."""
    for level, z, node_yy in pyramid.levels(g_xy, g_yy):
        for part in [z, z[..., :inputs, :]] if inputs < z.shape[-2] else [z]:
            if level <= WIDEST_SHARPENED:
                yield level, pyramid.sharpened(level, part, g_xy)
            yield level, pyramid.pruned(level, part, node_yy)


def blend(pyramid: Pyramid, g_xy: Tensor, g_yy: Tensor, inputs: int, weights: Tensor) -> Tensor:
    """The estimate for a choice that is already made."""
    return _weighted(g_xy, [h for _, h in candidates(pyramid, g_xy, g_yy, inputs)], weights)


def _weighted(like: Tensor, estimates: list[Tensor], weights: Tensor) -> Tensor:
    total = torch.zeros_like(like)
    for h, weight in zip(estimates, weights[1:], strict=True):
        total[..., : h.shape[-2], :].addcmul_(h, weight[..., None, :].to(h.dtype))
    return total


def regularized(folds: CrossSpectra, inputs: int, tolerance: float, prior: Tensor | None = None) -> Solution:
    """Solve from cross-spectra with a leading axis of folds.

    Args:
        inputs: How many of the features are plain sensors.
        prior: An earlier ``h``. It is then a candidate too, as it is and with smoothly changed gains.
    """
    pyramid = Pyramid(_leave_out(folds.xx), _leave_out(folds.windows), tolerance, finest=int(prior is not None))
    step = 1 if prior is not None else max(1, BATCH_ELEMENTS // folds.xy[:, 0].numel())

    def choose(first: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rows = slice(first, first + step)
        return _choose(folds.targets(rows), pyramid, inputs, tolerance, None if prior is None else prior[rows])

    parts = threaded(choose, range(0, folds.yy.shape[1], step))
    h, residual, level, weights = zip(*parts, strict=True)
    return Solution(torch.cat(h), torch.cat(residual), torch.cat(level), torch.cat(weights, dim=1))


def _leave_out(sums: Tensor) -> Tensor:
    """The sum without each fold in turn, then the sum of all."""
    result = sums.new_empty(len(sums) + 1, *sums.shape[1:])
    torch.sum(sums, 0, out=result[-1])
    torch.sub(result[-1], sums, out=result[:-1])
    return result


def _rescaled(folds: CrossSpectra, prior: Tensor, tolerance: float) -> Iterator[tuple[int, Tensor]]:
    """A drifting gain is smooth in frequency even where the transfer function is not."""
    yield 0, prior.expand(len(folds.xx) + 1, *prior.shape)
    g_xx = _leave_out(folds.xx * prior[0].conj()[:, None] * prior[0])
    pyramid = Pyramid(g_xx, _leave_out(folds.windows), tolerance, finest=2)
    for level, z, _ in pyramid.levels(_leave_out(folds.xy * prior.conj()), _leave_out(folds.yy)):
        if level in (2, 4, pyramid.top):
            yield level, pyramid.plain(level, z) * prior


def _choose(
    folds: CrossSpectra, pyramid: Pyramid, inputs: int, tolerance: float, prior: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    g_xy, g_yy = _leave_out(folds.xy), _leave_out(folds.yy)
    raw, windows = g_yy[-1], float(folds.windows.sum())
    families = [candidates(pyramid, g_xy, g_yy, inputs)]
    if prior is not None:
        # A stream solves again and again from few windows, so it tries fewer candidates.
        pruned = ((level, pyramid.pruned(level, z, yy)) for level, z, yy in pyramid.levels(g_xy, g_yy) if level < 6)
        families = [pruned, _rescaled(folds, prior, tolerance)]
    levels, estimates, held_out = [], [], [raw]
    for family in families:
        for level, h in family:
            levels.append(level)
            estimates.append(h[-1].clone())
            held_out.append(residual_power(folds, h[:-1]).sum(0))
    relative = ratio(torch.stack(held_out), raw).nan_to_num_(1e30).clamp_(0.1 * tolerance, 1e30)
    odds = torch.tensor([PRODUCTS_PRIOR if h.shape[-2] > inputs else 1.0 for h in estimates], device=raw.device)
    odds = torch.cat([odds.new_tensor([NO_SUBTRACTION_PRIOR]), (1 - NO_SUBTRACTION_PRIOR) * odds / odds.sum()])
    weights = band_posterior(relative.log_() * (-EVIDENCE_PER_WINDOW * windows), odds[:, None, None])
    residual = (weights * relative).sum(0).exp() * raw / windows
    chosen = torch.tensor(levels, dtype=torch.uint8, device=raw.device)[weights[1:].max(0).indices]
    return _weighted(g_xy[-1], estimates, weights), residual, chosen, weights


def band_posterior(evidence: Tensor, prior: Tensor) -> Tensor:
    """From log-likelihoods ``[candidate, target, frequency]`` to probabilities, on a tree of bands.

    A band's halves inherit its choice or, with ``SWITCH_CHANCE``, draw a new one from ``prior``.
    """
    likelihood = (evidence - evidence.amax(0)).clamp_(min=-60).float().exp_()
    tree = []
    while likelihood.shape[-1] > 1:
        switched = SWITCH_CHANCE * (prior * likelihood).sum(0)
        message = torch.add(switched, likelihood, alpha=1 - SWITCH_CHANCE)
        tree.append((likelihood, message))
        paired = pad(message, (0, message.shape[-1] % 2), value=1)
        likelihood = paired[..., ::2] * paired[..., 1::2]
        likelihood /= likelihood.amax(0)
    posterior = prior * likelihood
    posterior /= posterior.sum(0)
    for likelihood, message in reversed(tree):
        above = posterior.repeat_interleave(2, -1)[..., : message.shape[-1]] / message
        posterior = likelihood * ((1 - SWITCH_CHANCE) * above + SWITCH_CHANCE * prior * above.sum(0))
    # Rounding in the weights would limit the depth of the subtraction.
    posterior = torch.where(posterior > math.exp(-20), posterior, 0).double()
    return posterior / posterior.sum(0)
