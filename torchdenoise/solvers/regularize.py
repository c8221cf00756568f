"""Choosing, band by band and from held-out evidence, how to estimate the transfer functions.

The candidates are no subtraction and, at each smoothing width, a few estimators. Each is fitted with one
contiguous fold left out and scored on that fold, bin by bin. The scores are then pooled over a binary tree
of bands, so that a choice is as narrow as a line where the evidence is strong, and wide where it is weak.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.cross_spectra import CrossSpectra, residual_power
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import Pyramid
from torchdenoise.spectral.solve import RANK_TOLERANCE, ROUNDING_SHARE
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
# Enough that the calls cost little beside the arithmetic, since threads take turns at making them.
BATCH_ELEMENTS = 2**19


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


def _adapting_candidates(
    pyramid: Pyramid, spectra: CrossSpectra, prior: Tensor, tolerance: float
) -> Iterator[tuple[int, Tensor]]:
    """Fewer fresh estimates, as a stream solves often and from few windows; then ``prior``, and it rescaled.

    A drifting gain is smooth in frequency even where the transfer function is not.
    """
    for level, z, node_yy in pyramid.levels(spectra.xy, spectra.yy):
        yield level, pyramid.pruned(level, z, node_yy)
    yield 0, prior.expand_as(spectra.xy)
    gains = Pyramid(spectra.xx * (prior[0].conj()[:, None] * prior[0]), spectra.windows, tolerance, finest=2)
    for level, z, _ in gains.levels(spectra.xy * prior.conj(), spectra.yy):
        if level in (2, 4, gains.top):
            yield level, gains.plain(level, z) * prior


def blend(estimates: Iterable[tuple[int, Tensor]], weights: Tensor, like: Tensor) -> Tensor:
    """The estimate for a choice that is already made."""
    total = torch.zeros_like(like)
    for (_, h), weight in zip(estimates, weights[1:], strict=True):
        total[..., : h.shape[-2], :].addcmul_(h, weight[..., None, :].to(h.dtype))
    return total


def regularized(folds: CrossSpectra, inputs: int, tolerance: float, prior: Tensor | None = None) -> Solution:
    """Solve from cross-spectra with a leading axis of folds.

    Args:
        inputs: How many of the features are plain sensors.
        prior: An earlier ``h`` of the one target. It is then a candidate too.
    """
    total, targets, kinds = folds.total(), folds.yy.shape[1], {}
    # Spectra from single-precision transforms carry as much rounding as scoring in single precision adds.
    unit = float(total.yy.mean()) if tolerance >= RANK_TOLERANCE[torch.float32] else 0.0

    def pyramid_of(spectra: CrossSpectra) -> Pyramid:
        return Pyramid(spectra.xx, spectra.windows, tolerance, finest=int(prior is not None))

    def estimates(pyramid: Pyramid, spectra: CrossSpectra) -> Iterator[tuple[int, Tensor]]:
        if prior is None:
            return candidates(pyramid, spectra.xy, spectra.yy, inputs)
        return _adapting_candidates(pyramid, spectra, prior, tolerance)

    def held_out(tested: CrossSpectra) -> Tensor:
        """What each candidate leaves in these folds when it is fitted on the others."""
        others = CrossSpectra(*(whole - part for whole, part in zip(total.parts, tested.parts, strict=True)))
        if unit:
            others, tested = others.in_single_precision(unit), tested.in_single_precision(unit)
        pyramid, columns = pyramid_of(others), []
        for rows in _slices(targets, tested.xy[:, 0].numel()):
            left = [tested.yy[:, rows].sum(0)]
            for number, (level, h) in enumerate(estimates(pyramid, others.targets(rows))):
                left.append(residual_power(tested.targets(rows), h).sum(0))
                kinds[number] = level, PRODUCTS_PRIOR if h.shape[-2] > inputs else 1.0
            columns.append(torch.stack(left))
        return torch.cat(columns, dim=1)

    # Small problems take all folds at once, for fewer calls. Large ones take one at a time, for less memory.
    parts = (folds[rows] for rows in _slices(len(folds.xx), total.xx.numel()))
    left = reduce(Tensor.add_, threaded(held_out, parts))
    levels, odds = torch.tensor([kinds[number] for number in sorted(kinds)], device=left.device).T
    odds = torch.cat([odds.new_tensor([NO_SUBTRACTION_PRIOR]), (1 - NO_SUBTRACTION_PRIOR) * odds / odds.sum()])
    pyramid = pyramid_of(total)

    def choose(rows: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        own, windows = total.targets(rows), float(total.windows)
        raw = (own.yy / (unit or 1)).to(left.dtype)
        relative = ratio(left[:, rows], raw).nan_to_num_(1e30).clamp_(ROUNDING_SHARE * tolerance, 1e30).log_()
        weights = band_posterior(relative * (-EVIDENCE_PER_WINDOW * windows), odds[:, None, None])
        residual = (weights * relative).sum(0).exp() * own.yy / windows
        level = levels[weights[1:].max(0).indices].to(torch.uint8)
        return blend(estimates(pyramid, own), weights, own.xy), residual, level, weights

    h, residual, level, weights = zip(*threaded(choose, _slices(targets, total.xy[0].numel())), strict=True)
    return Solution(torch.cat(h), torch.cat(residual), torch.cat(level), torch.cat(weights, dim=1))


def _slices(count: int, elements_each: int) -> list[slice]:
    step = max(1, BATCH_ELEMENTS // elements_each)
    return [slice(first, first + step) for first in range(0, count, step)]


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
