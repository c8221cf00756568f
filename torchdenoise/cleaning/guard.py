"""Stops subtracting a sensor where it has a pulse, a glitch or a hole of its own.

Time is cut into cells of 4 to 64 samples. A transient is first found in the sensor alone, so on ordinary data the
target is never consulted and its pulses pass exactly. The target then says whether the transient really coupled. Every
decision rests on a bounded neighbourhood of cells, so results do not depend on how the data are chunked.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchdenoise.cleaning.bridges import spoiled_lags
from torchdenoise.cleaning.guard_evidence import Evidence
from torchdenoise.cleaning.lasting_harm import LastingHarm
from torchdenoise.nn.core import Core
from torchdenoise.quality.cells import (
    SLOW_SCALES,
    baseline_cells,
    cell_length,
    cell_statistics,
    gaussian_factors,
    trailing_mean,
    whitened_cells,
)
from torchdenoise.quality.spans import dilate, runs
from torchdenoise.spectral.convolution import convolve
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.prediction import error_filter

if TYPE_CHECKING:
    from torchdenoise.cleaning.model import FittedModel


# A transient is brief if it is this many times the median of the cells on each side. Otherwise the sensor is loud.
BRIEF = 2.0
# A sensor has a rough day if it has lately been between so many times louder than in training.
ROUGH, ROUGHEST = 1.25, 4.0
# It is loud throughout if this share of its recent cells are unusual.
LOUD_SHARE = 0.5
# A record's mean has moved if it is so many σ out. The loudest of so many bins gives the noise at zero frequency.
MOVED, LOWEST_BINS = 4.0, 4
# Each of so many parts of the record must be that far out, which an event in the sensor does not bring about.
PARTS = 4


@dataclass(frozen=True)
class Suspects:
    """Flags on the sensors' cells, ``[..., input, cells]``, which the sensors alone give reason for.

    Attributes:
        unusual: Louder than the sensor's noise was in training.
        beyond_training: Beyond all that training saw, also after allowing for how loud the sensor has lately been.
        brief: Standing out from the cells on both sides, as a glitch or a pulse does and an earthquake does not.
        in_earthquake: In an event that several sensors see and that lasts in one of them, such as an earthquake.
        bridged: Holding a short hole that was filled with a straight line.
    """

    unusual: Tensor
    beyond_training: Tensor
    brief: Tensor
    in_earthquake: Tensor
    bridged: Tensor

    def __getitem__(self, index: Any) -> Suspects:
        return Suspects(*(flags[index] for flags in vars(self).values()))


class Guard:
    """Sizes are in cells unless they say otherwise."""

    def __init__(self, model: FittedModel, heeds_harm: bool = True) -> None:
        self.model, self.statistics = model, model.statistics
        length = model.framing.length
        self.cell = cell_length(length)
        self.fade = max(1, length // (32 * self.cell))
        # A glitch spoils the prediction as far as the filter reaches, and the fade starts beyond that.
        self.reach = -(-model.reach // self.cell) + self.fade + 1
        self.lead = -(-model.lookahead // self.cell) + self.fade + 1
        self.neighbourhood = max(2, length // (16 * self.cell))
        self.baseline = baseline_cells(length)
        # An earthquake waxes and wanes within a few cells, so the level before a transient is taken over more.
        self.memory = max(self.neighbourhood, min(self.reach, max(SLOW_SCALES)))
        self.order = -(-self.statistics.feature_reflection.shape[-1] // self.cell)
        self.margin = self.neighbourhood + -(-int(self.statistics.delays.abs().max()) // self.cell) + 1
        self.evidence = Evidence(self.cell, self.neighbourhood, self.margin)
        to_variance = model.target_scale[:, None] ** 2 * torch.as_tensor(
            model.framing.variance_scale, device=model.device
        )
        variances = torch.stack([self.statistics.raw, self.statistics.residual]) * to_variance
        whitening = error_filter(self.statistics.residual_reflection)
        self.harm = LastingHarm(length, self.cell, variances, whitening, model.allowed_rise) if heeds_harm else None
        # Blocks of samples must start on a multiple of this.
        self.grid = self.cell if self.harm is None else self.harm.long
        self._responses: dict[tuple[int, bytes], Tensor] = {}
        self._lags: dict[tuple[int, int], list[Tensor]] = {}

    @property
    def context(self) -> tuple[int, int]:
        """Samples before and after a sample on which its result can depend."""
        before, after = (2 * cells + self.margin for cells in (self.reach, self.lead))
        before += 2 * self.order + self.baseline + max(SLOW_SCALES)
        of_harm = 0 if self.harm is None else self.harm.memory + self.grid
        return max(before * self.cell, 2 * (self.reach + self.fade) * self.cell + of_harm), after * self.cell

    @torch.no_grad()
    def scan(self, x: Tensor, bridged: Tensor | None, at_start: bool, at_end: bool) -> Suspects:
        """Look at the sensors alone. Away from an end of the recording, the outer cells of ``x`` are context."""
        cells = -(-x.shape[-1] // self.cell)
        first, last = 0 if at_start else self.order, cells if at_end else x.shape[-1] // self.cell
        reflection = self.statistics.feature_reflection[: x.shape[-2]]
        values = pad(cell_statistics(x, reflection, self.model.framing.length, (first, last)), (first, cells - last))
        levels = values / self.statistics.unusual[..., None].to(values.dtype)
        unusual = (levels > 1).any(-2)
        has_bridge = torch.zeros_like(unusual) if bridged is None else self.cells_with(bridged)
        if not unusual.any():
            return Suspects(unusual, unusual, unusual, unusual, has_bridge)
        spread = levels[..., 0, :]
        lately = _median_before(spread, self.baseline, unusual) * gaussian_factors(self.cell)[0]
        lately = lately.clamp(1, ROUGHEST)[..., None, :]
        beyond = values > self.statistics.unseen[..., None].to(values.dtype) * lately
        jumps = levels[..., :2, :]
        wanted = unusual[..., None, :].expand_as(jumps)
        before = _median_before(jumps, self.memory, wanted)
        after = _median_before(jumps.flip(-1), self.neighbourhood, wanted.flip(-1)).flip(-1)
        brief = (jumps > BRIEF * torch.maximum(before, after)).any(-2)
        # A weak one does not stand out that far, but it lies among ordinary cells.
        brief |= (lately[..., 0, :] < ROUGH) & (after[..., 0, :] <= 1) & (before[..., 0, :] <= 1)
        beyond = unusual & beyond.any(-2)
        lasts = dilate(beyond & ~brief & (after[..., 0, :] > 1), self.memory, self.neighbourhood).any(-2, keepdim=True)
        in_earthquake = lasts & (dilate(beyond, self.neighbourhood).sum(-2, keepdim=True) > 1)
        return Suspects(unusual, beyond, unusual & brief & ~in_earthquake, in_earthquake.expand_as(unusual), has_bridge)

    def without_offsets(self, x: Tensor) -> Tensor:
        """Take each record's mean off a standardised sensor that rests further from its offset than its noise explains.

        A record is too short for a slow level, and its ends would be continued towards the offset.
        """
        framing, inputs = self.model.framing, x.shape[-2]
        to_variance = torch.as_tensor(framing.variance_scale, device=x.device)
        spectra = self.statistics.packed_xx[:inputs, :inputs].diagonal().T * to_variance
        # What the windows do not see of a sensor's unit variance is slower than they are.
        slow = (1 - spectra.sum(-1)).clamp(min=0)
        scatter = (slow + spectra[:, :LOWEST_BINS].amax(-1) * framing.length / x.shape[-1]).sqrt()
        # A missing sample is exactly 0.
        parts = [ratio(own.sum(-1), (own != 0).sum(-1).to(x.dtype)) for own in x.tensor_split(PARTS, -1)]
        means = torch.stack(parts, -1)
        has_moved = (means.amin(-1) > MOVED * scatter) | (means.amax(-1) < -MOVED * scatter)
        return x - (means.mean(-1) * has_moved)[..., None] * (x != 0)

    def glitches(self, suspects: Suspects) -> Tensor:
        """Return the cells with a bridged hole, or with a huge, brief transient in a sensor that is mostly quiet."""
        if not suspects.brief.any():
            return suspects.bridged
        is_loud = trailing_mean(suspects.unusual.float(), self.memory) > LOUD_SHARE
        return suspects.bridged | suspects.brief & suspects.beyond_training & ~is_loud

    def watched(self, span: tuple[int, int], samples: int) -> tuple[int, int]:
        """Return the samples whose cleaning tells whether a sensor does lasting harm near a ``span``."""
        if self.harm is None:
            return span
        first = max(0, span[0] - (self.reach + self.fade) * self.cell - self.harm.memory)
        return first - first % self.grid, min(samples, span[1] + (self.lead + self.fade + 1) * self.cell)

    @torch.no_grad()
    def harmful(self, raw: Tensor, cleaned: Tensor, features: Tensor, is_spoiled: Tensor, first: int) -> Tensor:
        """Return the cells in which a sensor does lasting harm, ``[..., target, input, cells]``.

        The samples are the ``watched`` ones, from ``first`` on. A glitch or a hole ``is_spoiled``, ``[..., target,
        cells]``, and says nothing of its sensor's usual worth.
        """
        inputs = self.model.features.inputs
        found = is_spoiled.new_zeros(*is_spoiled.shape[:-1], inputs, is_spoiled.shape[-1])
        if self.harm is None:
            return found
        cells = slice(first // self.cell, -(-(first + raw.shape[-1]) // self.cell))
        is_excused = dilate(is_spoiled, self.reach, self.lead)[..., cells]
        suspicious = self.harm.suspicious(raw, cleaned, is_excused)
        for *record, target in suspicious.any(-1).nonzero().tolist():
            own = *record, target
            without = partial(self.cleaned_without, target=target, raw=raw[own], features=features[tuple(record)])
            nobody = found.new_zeros(inputs)
            found[own][:, cells] = self.harm.culprits(
                target, without, nobody, cleaned[own], suspicious[own], is_excused[own]
            )
        # A record is too short for a sensor to change within it.
        return found.any(-1, keepdim=True).expand_as(found) if raw.ndim > 2 else found

    def bridged_flags(self, bridged: Tensor) -> Tensor:
        """Flag the samples of each target, ``[..., target, samples]``, that the filter carries a bridged hole to."""
        targets, samples = len(self.model.target_names), bridged.shape[-1]
        flags = bridged.new_zeros(*bridged.shape[:-2], targets, samples)
        rows = (bridged & self.model.features.active[:, None]).any(-1).nonzero().tolist()
        for *record, sensor in rows:
            for first, last in runs(bridged[(*record, sensor)]):
                for target, lags in enumerate(self._spoiled_lags(sensor, last - first)):
                    flags[(*record, target)][(first + lags).clamp(0, samples - 1)] = True
        return flags

    def _spoiled_lags(self, sensor: int, length: int) -> list[Tensor]:
        if (sensor, length) not in self._lags:
            self._lags[sensor, length] = spoiled_lags(self.model, sensor, length)
        return self._lags[sensor, length]

    def cells_with(self, samples: Tensor) -> Tensor:
        return max_pool1d(samples.float(), self.cell, ceil_mode=True) > 0

    @torch.no_grad()
    def own_transients(self, target: Tensor, x: Tensor, suspects: Suspects) -> Tensor:
        """Return the cells in which a sensor is to be left out of each target, ``[target, input, cells]``."""
        own = suspects.unusual.new_zeros(len(target), *suspects.unusual.shape)
        lead = self.margin + self.baseline + self.order
        for start, stop in runs(dilate((suspects.unusual | suspects.bridged).any(0), lead)):
            span = start * self.cell, min(stop * self.cell, x.shape[-1])
            observed = _fill_holes(target[:, span[0] : span[1]] / self.model.target_scale[:, None])
            own[..., start:stop] = self._judge(observed, self.model.features_for(x, *span), suspects[:, start:stop])
        return own | suspects.beyond_training | suspects.brief if self.model.keeps_transients else own

    def _judge(self, observed: Tensor, features: Tensor, suspects: Suspects) -> Tensor:
        """Leave a sensor out where it harms. One beyond all training is also left out where the target cannot tell."""
        layer, evidence, delays = self.model.transfer_layer, self.evidence, self.statistics.delays
        prediction = layer(features, layer.bank())
        residual = self._whiten(observed - prediction)
        is_cancelled = evidence.is_cancelled(observed, prediction)

        def harms_and_doubts(share: Tensor, delay: Tensor, brief: Tensor) -> tuple[Tensor, Tensor]:
            harms, doubtful = evidence.of_brief_event(residual, share, delay)
            return harms & brief | evidence.harms_throughout(residual, share, delay), doubtful & (brief | ~is_cancelled)

        # In an earthquake one sensor's share of the prediction says little, so only harm counts there.
        needs_proof = suspects.beyond_training & ~suspects.in_earthquake
        own = suspects.unusual.new_zeros(len(observed), *suspects.unusual.shape)
        for sensor in suspects.unusual.any(-1).nonzero()[:, 0].tolist():
            rows = self.model.features_using([sensor])
            share = self._whiten(layer(features[rows], layer.bank(layer.response[:, rows])))
            harms, doubtful = harms_and_doubts(share, delays[:, sensor], suspects.brief[sensor])
            own[:, sensor] = suspects.unusual[sensor] & harms | needs_proof[sensor] & doubtful
        # Sensors that are loud together can each look innocent while their sum does harm.
        together = suspects.unusual & (suspects.unusual.sum(0) > 1)
        if together.any():
            delay = delays[:, : len(together)].median(-1).values
            own |= together & harms_and_doubts(self._whiten(prediction), delay, suspects.brief.any(0))[0][:, None]
        own &= ~(suspects.in_earthquake & is_cancelled[:, None])
        for sensor in suspects.bridged.any(-1).nonzero()[:, 0].tolist():
            excess = evidence.around(residual.square().sum(-1) - self.cell, delays[:, sensor])
            own[:, sensor] |= suspects.bridged[sensor] & (excess > self._cost_of_leaving_out(sensor))
        return own

    def _cost_of_leaving_out(self, sensor: int) -> Tensor:
        """Return the whitened energy, ``[target, 1]``, that a window without this sensor has beyond the noise."""
        sensors = torch.arange(self.model.features.inputs) == sensor
        costs = []
        for target, response in enumerate(self.model.transfer_layer.response):
            without = self.statistics.residual_with(response - self._response(target, sensors)[0], target)
            costs.append(ratio(without, self.statistics.residual[target]).mean() - 1)
        return torch.stack(costs)[:, None] * self.model.framing.length

    def _whiten(self, signal: Tensor) -> Tensor:
        reflection = self.statistics.residual_reflection
        signal = signal.double()
        signal = signal - signal[:, : reflection.shape[-1]].mean(-1, keepdim=True)
        errors = whitened_cells(signal, reflection, self.cell, 0, -(-signal.shape[-1] // self.cell))
        errors = errors - trailing_mean(errors.mean(-1), self.baseline)[..., None]
        return errors / self.statistics.residual_error[:, None, None]

    def correct(self, raw: Tensor, cleaned: Tensor, x: Tensor, own: Tensor, start: int) -> tuple[Tensor, Tensor]:
        """Fade to weights solved without the affected sensors. Also returns the samples that changed."""
        stop = start + cleaned.shape[-1]
        ramp = torch.hann_window(2 * self.fade * self.cell + 3, periodic=False, dtype=torch.float64)[1:-1]
        ramp = (ramp / ramp.sum()).to(x.device)[None]
        corrected, flags = cleaned.clone(), torch.zeros_like(cleaned, dtype=torch.bool)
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
                    weight = convolve(inside.double()[None], ramp)[0].to(cleaned.dtype)
                    here = target, slice(low - start, high - start)
                    other = self.cleaned_without(dropped, target, raw[here], self.model.features_for(x, low, high))
                    # Written this way round, a huge glitch in the prediction leaves no rounding error.
                    if_full = torch.where(weight > 1 - 1e-9, 0, corrected[here] - weight * cleaned[here])
                    corrected[here] = if_full + weight * other
                    flags[here] = True
        return corrected, flags

    def cleaned_without(self, sensors: Tensor, target: int, raw: Tensor, features: Tensor) -> Tensor:
        """Clean one target's samples with weights that were solved without the marked ``sensors``."""
        model = self.model
        core = Core(model.features, model.transfer_layer, model.target_scale[target : target + 1])
        cleaned: Tensor = core(raw, features=features, bank=model.transfer_layer.bank(self._response(target, sensors)))
        return cleaned.to(raw.dtype)

    def _response(self, target: int, sensors: Tensor) -> Tensor:
        key = target, sensors.cpu().numpy().tobytes()
        if key not in self._responses:
            dropped = self.model.features_using(sensors.nonzero()[:, 0].tolist())
            self._responses[key] = self.model.response_without(target, dropped)[None]
        return self._responses[key]


def _median_before(values: Tensor, count: int, wanted: Tensor) -> Tensor:
    """Return the median of the ``count`` cells before each ``wanted`` one, as far as there are any. Others get 0."""
    windows = pad(values, (count, 0), value=torch.nan).unfold(-1, count, 1)[..., :-1, :]
    medians = torch.zeros_like(values)
    medians[wanted] = windows[wanted].nanmedian(-1).values.nan_to_num(0)
    return medians


def _fill_holes(signal: Tensor) -> Tensor:
    """Hold the last good value through NaN."""
    good = signal.isfinite()
    if good.all():
        return signal
    index = (good * torch.arange(signal.shape[-1], device=signal.device)).cummax(-1).values
    return signal.gather(-1, index).nan_to_num(0, 0, 0)
