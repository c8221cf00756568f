"""Which windows to leave out of a fit, and why.

A loud window is not a bad one: an earthquake that shakes sensors and detector alike is the best training
data there is. So windows are judged by what remains after a first, rough subtraction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from torchdenoise.quality.coupled_events import CouplingTest, Regression
from torchdenoise.quality.outliers import Loudness, spike_excess
from torchdenoise.quality.spans import dilate
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.solve import Factor
from torchdenoise.spectral.window_batch import Batch

# With fewer windows than this, an ordinary level cannot be told.
MIN_WINDOWS = 6
# A rough fit needs this many windows for each of its features.
WINDOWS_PER_FEATURE = 3
# Loudness is in units of the limit of ordinary windows. Past this, motion rings on into the next window.
RINGING = 4
# Below this loudness, a window that merely fits the model cannot sway it.
HARMLESS = 10
# An excess is the target's own if it had this share of it before any subtraction.
OWN_SHARE = 0.5
# A pulse stands out in the target at least this much for each unit that it stands out in a sensor.
PULSE_OVER_SENSOR = 1 / 3
# A channel that clips in this share of its windows has to be used as it is.
ALWAYS_CLIPPED = 0.7
# Agreement of phases is 1 by chance, and up to the number of windows.
PHASE_LOCKED = 2.5


class Reason(IntEnum):
    KEPT = 0
    MISSING = 1
    SATURATED = 2
    TARGET_TRANSIENT = 3
    SENSOR_TRANSIENT = 4


@dataclass(frozen=True)
class Verdicts:
    """``[target, window]``, except ``crosstalk``.

    Attributes:
        culprit: The sensor to blame, or -1 for the target.
        loudness: How far past ordinary the sensors are.
        shared: Whether the target and a sensor are both louder than usual.
        crosstalk: Whether each sensor may carry the target's pulses. It is a hint, for the pulse fitter to test.
    """

    reason: Tensor
    culprit: Tensor
    loudness: Tensor
    shared: Tensor
    crosstalk: Tensor

    @property
    def kept(self) -> Tensor:
        return self.reason == Reason.KEPT

    @classmethod
    def from_missing(cls, missing: Tensor, inputs: int) -> Verdicts:
        """Keep every window that has all its samples."""
        zeros = torch.zeros_like(missing, dtype=torch.float32)
        no_crosstalk = missing.new_zeros(len(missing), inputs)
        return cls(missing * Reason.MISSING, (zeros - 1).long(), zeros, zeros.bool(), no_crosstalk)

    @classmethod
    def join(cls, parts: list[Verdicts]) -> Verdicts:
        """Join the verdicts on stretches that follow each other."""
        names = "reason", "culprit", "loudness", "shared"
        reason, culprit, loudness, shared = (torch.cat([getattr(part, name) for part in parts], -1) for name in names)
        return cls(reason, culprit, loudness, shared, torch.stack([part.crosstalk for part in parts]).amax(0))

    @classmethod
    def stack(cls, groups: list[Verdicts]) -> Verdicts:
        """Join the verdicts on groups of targets."""
        return cls(*(torch.cat(parts) for parts in zip(*(vars(group).values() for group in groups), strict=True)))

    @property
    def is_transient(self) -> Tensor:
        return self.reason >= Reason.TARGET_TRANSIENT

    def keeping(self, windows: Tensor) -> Verdicts:
        """Overrule the cuts in these windows. One with missing samples cannot be kept."""
        return replace(self, reason=self.reason * (~windows | (self.reason == Reason.MISSING)))

    def given(self, transients: str) -> Verdicts:
        """Follow the user's word on what the transients are that the target and a sensor share."""
        if transients == "noise":
            return self.keeping(self.shared & self.is_transient)
        if transients == "signal":
            is_loud = self.kept & (self.loudness > 1)
            return replace(self, reason=torch.where(is_loud, Reason.SENSOR_TRANSIENT, self.reason))
        return self

    def targets(self, rows: list[int]) -> Verdicts:
        return Verdicts(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True)
class _RoughFit:
    """A first subtraction, fitted on the windows ``used``. Those in ``quiet`` are ordinary after it."""

    regression: Regression
    used: Tensor
    quiet: Tensor
    residual: Tensor
    factors: list[Factor]
    noise: Loudness


def judge(features: Batch, targets: Batch) -> Verdicts:
    """Judge a stretch of windows from their spectra at the probe bins."""
    inputs = len(features.high)
    missing = targets.missing | features.missing
    present = ~features.missing.expand(inputs, -1)
    if present[0].sum() < MIN_WINDOWS:
        return Verdicts.from_missing(missing, inputs)
    saturated_x, saturated_y = _saturated(features, present), _saturated(targets, ~missing)
    usable = ~(missing | saturated_x.any(0) | saturated_y)

    sensors = Loudness.of(power(features.spectra[:inputs]), present)
    sensor_spikes = spike_excess(features.high, features.low, present)
    loudness, culprit = torch.maximum(sensors.excess, sensor_spikes).max(0)
    still = usable & (loudness <= 1)
    calm = torch.where(still.sum(-1, keepdim=True) >= MIN_WINDOWS // 2, still, usable)
    raw = Loudness.of(power(targets.spectra), calm)
    spikes = _target_spikes(targets, raw, calm, loudness)

    fit = _rough_fit(features, targets, calm, calm & (raw.excess <= 1) & ~spikes, still & ~spikes)
    test = CouplingTest(sensors, fit.noise, fit.noise.score_of(power(targets.spectra)))
    kept, loud = fit.quiet, usable & (loudness > 1)
    if loud.any():
        fits, coupled = _coupled(test, fit, loud, features.spectra[:inputs])
        harmless = (loudness < HARMLESS) & (sensor_spikes.amax(0) <= 1) | dilate(coupled, 1)
        kept = kept | loud & (coupled | fits & harmless & ~spikes)

    before, after = test.raw.amax(-1), fit.noise.score.amax(-1)
    in_target = ((fit.noise.excess > 1) & (before > OWN_SHARE * after) | spikes) & ~kept
    not_cancelled = (raw.excess > 1) & (after > OWN_SHARE * before)
    blame_target = (loudness <= 1) | in_target & not_cancelled
    reason = torch.where(blame_target, Reason.TARGET_TRANSIENT, Reason.SENSOR_TRANSIENT) * ~kept
    reason = torch.where(missing, Reason.MISSING, torch.where(usable, reason, Reason.SATURATED))
    blamed = torch.where(blame_target, -1, culprit)
    blamed = torch.where(usable, blamed, torch.where(saturated_y | missing, -1, saturated_x.byte().argmax(0)))
    pulses = usable & in_target & (fit.noise.excess > PULSE_OVER_SENSOR * loudness)
    crosstalk = _crosstalk(features.spectra[:inputs], fit.residual, fit.noise, pulses)
    shared = loud & ((raw.excess > 1) | in_target)
    return Verdicts(reason, blamed, loudness.float().expand_as(reason), shared, crosstalk)


def _target_spikes(targets: Batch, raw: Loudness, calm: Tensor, loudness: Tensor) -> Tensor:
    """Spikes in a target that no motion accounts for, which can arrive a window before or after the sensors peak."""
    far_from_motion = ~dilate(loudness > 1, 1)
    louder_than_motion = (raw.excess > 1) & (loudness <= 1) & ~dilate(loudness > RINGING, 1)
    return (spike_excess(targets.high, targets.low, calm) > 1) & (far_from_motion | louder_than_motion)


def _rough_fit(features: Batch, targets: Batch, calm: Tensor, used: Tensor, eligible: Tensor) -> _RoughFit:
    """Fit on ``used``, then once more on the ``eligible`` windows that the first fit leaves ordinary."""
    fewest = int(used.sum(-1).min())
    count = next(n for n in (len(features.spectra), len(features.high), 0) if WINDOWS_PER_FEATURE * n <= fewest)
    regression = Regression(features.spectra[:count], targets.spectra)
    for _ in range(2):
        residual, factors = regression.fit(used)
        left = power(residual)
        # A fit leaves too little in its own windows and too much in the others.
        in_sample_bias = (1 - count / used.sum(-1, keepdim=True).clamp(min=1.5 * count + 1)).to(left.dtype)
        noise = Loudness.of(left * torch.where(used, 1 / in_sample_bias, in_sample_bias)[..., None], calm)
        quiet = eligible & (noise.excess <= 1)
        if (quiet == used).all() or quiet.sum(-1).min() < WINDOWS_PER_FEATURE * count:
            break
        used = quiet
    return _RoughFit(regression, used, quiet, residual, factors, noise)


def _coupled(test: CouplingTest, fit: _RoughFit, loud: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
    """The loud windows that fit the model, and those whose disturbance is shown to have coupled."""
    fits, coupled = test.explained(fit.regression, fit.residual, fit.factors, loud.any(0))
    # Products fitted in quiet times say little about a loud event, so the plain sensors are tried too.
    plain = [Regression(sensors, fit.regression.y)] if fit.regression.x.shape[1] > len(sensors) else []
    for regression in [*plain, fit.regression]:
        coupled = test.cross_validated(regression, fit.used, loud, coupled)
    return fits, coupled


def _saturated(batch: Batch, present: Tensor) -> Tensor:
    """Windows held at the channel's extreme."""
    top = torch.where(present, batch.high, -torch.inf).amax(-1, keepdim=True)
    bottom = torch.where(present, batch.low, torch.inf).amin(-1, keepdim=True)
    saturated = batch.flat & present & ((batch.high == top) | (batch.low == bottom))
    return saturated & (saturated.sum(-1, keepdim=True) < ALWAYS_CLIPPED * present.sum(-1, keepdim=True))


def _crosstalk(x: Tensor, residual: Tensor, noise: Loudness, pulses: Tensor) -> Tensor:
    """Whether each sensor keeps a fixed phase to each target's pulses."""
    locked = torch.zeros(len(residual), len(x), dtype=torch.bool, device=x.device)
    for target in (pulses.sum(-1) >= 3).nonzero()[:, 0].tolist():
        rows = pulses[target]
        size = noise.excess[target, rows].double().sqrt()
        weighted = residual[target, rows] * (size.median() / size).clamp(max=1)[:, None]
        terms = x[:, rows] * weighted.conj()
        # Crosstalk shows first where the pulses are largest beside the sensor's own power.
        sensitivity = ratio(power(weighted).mean(0), power(x[:, ~rows]).median(1).values.double())
        bins = sensitivity.topk(min(16, sensitivity.shape[-1])).indices
        agreement = ratio(power(terms.sum(1)), power(terms).sum(1)).gather(-1, bins)
        locked[target] = agreement.median(-1).values > PHASE_LOCKED
    return locked
