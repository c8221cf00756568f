"""Stops subtracting a sensor where it has a pulse, a glitch or a hole of its own.

A transient is first found in the sensor alone, so on ordinary data the target is never consulted and its
pulses pass exactly. The target then says whether the transient really coupled. Every decision rests on a
bounded neighbourhood of cells, so results do not depend on how the data are chunked.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchdenoise.quality.cells import (
    SLOW_SCALES,
    baseline_cells,
    cell_length,
    cell_statistics,
    trailing_mean,
    whitened_cells,
)
from torchdenoise.quality.spans import dilate, runs
from torchdenoise.spectral.convolution import convolve

if TYPE_CHECKING:
    from torchdenoise.nn.denoiser import Denoiser


# The share of a neighbourhood's cells that an event must fill, to be more than a glitch or a pulse.
LASTING = 0.4
# In power: over the target's in training, and what cleaning leaves of that.
LOUD, CANCELLED = 10.0, 0.7


class Guard:
    """Sizes are in cells unless they say otherwise."""

    def __init__(self, model: Denoiser) -> None:
        self.model, self.statistics = model, model.statistics
        length = model.framing.length
        self.cell = cell_length(length)
        self.fade = max(1, length // (32 * self.cell))
        # A glitch spoils the prediction as far as the filter reaches, and the fade starts beyond that.
        self.reach = -(-model.reach // self.cell) + self.fade + 1
        self.lead = -(-model.lookahead // self.cell) + self.fade + 1
        self.neighbourhood = max(2, length // (16 * self.cell))
        self.baseline = baseline_cells(length)
        self.order = -(-self.statistics.feature_reflection.shape[-1] // self.cell)
        self.margin = self.neighbourhood + -(-int(self.statistics.delays.abs().max()) // self.cell) + 1
        self._responses: dict[tuple[int, bytes], Tensor] = {}

    @property
    def context(self) -> tuple[int, int]:
        """Samples before and after a sample on which its result can depend."""
        before, after = (2 * cells + self.margin for cells in (self.reach, self.lead))
        before += 2 * self.order + self.baseline + max(SLOW_SCALES)
        return before * self.cell, after * self.cell

    @torch.no_grad()
    def scan(self, x: Tensor, at_start: bool, at_end: bool) -> tuple[Tensor, Tensor]:
        """Cells, ``[..., input, cells]``, that are unusual, and those beyond anything seen in training.

        Where ``x`` does not reach an end of the recording, its outermost cells are only context.
        """
        cells = -(-x.shape[-1] // self.cell)
        first, last = 0 if at_start else self.order, cells if at_end else x.shape[-1] // self.cell
        reflection = self.statistics.feature_reflection[: x.shape[-2]]
        values = pad(cell_statistics(x, reflection, self.model.framing.length, (first, last)), (first, cells - last))
        unusual = (values > self.statistics.unusual[..., None].to(values.dtype)).any(-2)
        return unusual, unusual & (values > self.statistics.unseen[..., None].to(values.dtype)).any(-2)

    def missing_cells(self, missing: Tensor) -> Tensor:
        return max_pool1d(missing.float(), self.cell, ceil_mode=True) > 0

    @torch.no_grad()
    def own_transients(self, target: Tensor, x: Tensor, unusual: Tensor, unseen: Tensor) -> Tensor:
        """Which unusual cells did not reach each target, ``[target, input, cells]``."""
        own = unusual.new_zeros(len(target), *unusual.shape)
        lead = self.margin + self.baseline + self.order
        for start, stop in runs(dilate(unusual.any(0), lead)):
            span = start * self.cell, min(stop * self.cell, x.shape[-1])
            features = self.model.features_for(x, *span)
            response = self.model.transfer_layer.response
            observed = target[:, span[0] : span[1]] / self.model.target_scale[:, None]
            prediction = self.model.transfer_layer(features)
            residual = self._whiten(_fill_holes(observed) - prediction)
            lasting = self._around(unusual[:, start:stop].double()) > LASTING * (2 * self.neighbourhood + 1)
            # In an event that shakes several sensors for long, one sensor's share says little. Only harm counts there.
            in_doubt = unseen[:, start:stop] & (lasting.sum(0) < 2)
            for sensor in unusual[:, start:stop].any(-1).nonzero()[:, 0].tolist():
                rows = self.model.features_using([sensor])
                share = self._whiten(self.model.transfer_layer(features[rows], response[:, rows]))
                harms, doubtful = self._verdict(residual, share, self.statistics.delays[:, sensor])
                own[:, sensor, start:stop] = unusual[sensor, start:stop] & harms | in_doubt[sensor] & doubtful
            # Sensors that are loud together can each look innocent while their sum does harm.
            together = unusual[:, start:stop] & (unusual[:, start:stop].sum(0) > 1)
            if together.any():
                delays = self.statistics.delays[:, : len(x)].median(-1).values
                own[..., start:stop] |= together & self._verdict(residual, self._whiten(prediction), delays)[0][:, None]
            if lasting.any():
                own[..., start:stop] &= ~(lasting.any(0) & self._is_cancelled(_fill_holes(observed), prediction))[
                    :, None
                ]
        return own

    def _around(self, values: Tensor) -> Tensor:
        return pad(values, (self.neighbourhood,) * 2).unfold(-1, 2 * self.neighbourhood + 1, 1).sum(-1)

    def _is_cancelled(self, observed: Tensor, prediction: Tensor) -> Tensor:
        """``[target, cells]`` where the target is far louder than in training, and subtracting removes much of it."""
        pair = torch.stack([observed, observed - prediction]).double()
        cells = pad(pair - pair[..., :1], (0, -pair.shape[-1] % self.cell), "replicate").unflatten(-1, (-1, self.cell))
        count, total, squares = (self._around(part.mean(-1)) for part in (torch.ones_like(cells), cells, cells**2))
        before, after = squares / count - (total / count) ** 2
        return (before > LOUD) & (after < CANCELLED * before)

    def _whiten(self, signal: Tensor) -> Tensor:
        reflection = self.statistics.residual_reflection
        signal = signal.double()
        signal = signal - signal[:, : reflection.shape[-1]].mean(-1, keepdim=True)
        errors = whitened_cells(signal, reflection, self.cell, 0, -(-signal.shape[-1] // self.cell))
        errors = errors - trailing_mean(errors.mean(-1), self.baseline)[..., None]
        return errors / self.statistics.residual_error[:, None, None]

    def _verdict(self, residual: Tensor, share: Tensor, delays: Tensor) -> tuple[Tensor, Tensor]:
        """Whether subtracting the sensor's share clearly harms, and whether it does not clearly help."""
        energy = share.square().sum(-1)
        # A pulse in the target raises the noise of its cells, which then count for little.
        noise = torch.minimum(residual.square().mean(-1), (residual + share).square().mean(-1)).clamp(min=1)
        copied = -(residual * share).sum(-1)
        sums = torch.stack([energy * copied / noise, energy**2 / noise, energy / noise, energy])
        width = 2 * self.neighbourhood + 1
        sums = pad(sums, (self.margin, self.margin)).unfold(-1, width, 1).sum(-1)
        index = torch.arange(energy.shape[-1], device=energy.device) + self.margin - self.neighbourhood
        index = index + (delays[:, None] / self.cell).round().long()
        numerator, denominator, evidence, size = sums.gather(-1, index.expand(4, -1, -1))
        # 1 where the share reappears upside down in the residual, 0 where it cancelled something.
        copy = numerator / denominator
        return (copy > 0.75) & (evidence > 50), (size > 16) & ((copy.abs() > 0.5) | (evidence < 16))

    def correct(self, prediction: Tensor, x: Tensor, own: Tensor, start: int) -> tuple[Tensor, Tensor]:
        """Fade to weights solved without the affected sensors. Also returns the samples that changed."""
        stop = start + prediction.shape[-1]
        ramp = torch.hann_window(2 * self.fade * self.cell + 3, periodic=False, dtype=torch.float64)[1:-1]
        ramp = (ramp / ramp.sum()).to(x.device)[None]
        corrected, flags = prediction.clone(), torch.zeros_like(prediction, dtype=torch.bool)
        for target in own.flatten(1).any(-1).nonzero()[:, 0].tolist():
            sets, labels = dilate(own[target], self.reach, self.lead).unique(dim=1, return_inverse=True)
            for label, dropped in enumerate(sets.T):
                if not dropped.any():
                    continue
                for first, last in runs(dilate(labels == label, self.fade)):
                    low, high = max(first * self.cell, start), min(last * self.cell, stop)
                    if low >= high:
                        continue
                    samples = torch.arange(low - ramp.shape[-1] // 2, high + ramp.shape[-1] // 2)
                    inside = labels[(samples // self.cell).clamp(0, len(labels) - 1)] == label
                    weight = convolve(inside.double()[None], ramp)[0].to(x.dtype)
                    features = self.model.features_for(x, low, high)
                    other = self.model.transfer_layer(features, self._response(target, dropped))[0]
                    here = target, slice(low - start, high - start)
                    # Written this way round, a huge glitch in the prediction leaves no rounding error.
                    if_full = torch.where(weight > 1 - 1e-9, 0, corrected[here] - weight * prediction[here])
                    corrected[here] = if_full + weight * other
                    flags[here] = True
        return corrected, flags

    def _response(self, target: int, sensors: Tensor) -> Tensor:
        key = target, sensors.cpu().numpy().tobytes()
        if key not in self._responses:
            dropped = self.model.features_using(sensors.nonzero()[:, 0].tolist())
            self._responses[key] = self.model.response_without(target, dropped)[None]
        return self._responses[key]


def _fill_holes(signal: Tensor) -> Tensor:
    """Hold the last good value through NaN."""
    good = signal.isfinite()
    if good.all():
        return signal
    index = (good * torch.arange(signal.shape[-1], device=signal.device)).cummax(-1).values
    return signal.gather(-1, index).nan_to_num(0, 0, 0)
