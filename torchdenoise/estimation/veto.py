"""Which windows to leave out of a fit, and why.

A loud window is not a bad one: an earthquake that shakes sensors and detector alike is the best training
data there is. So windows are judged by what remains after a first, rough subtraction.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torchdenoise.estimation.outliers import Loudness, spike_excess
from torchdenoise.estimation.windows import Batch
from torchdenoise.nn.guard import dilate
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.solve import Factor

# With fewer windows than this, an ordinary level cannot be told.
MIN_WINDOWS = 6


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
        crosstalk: The share of the target's pulses that each sensor carries, 0 where none is seen.
    """

    reason: Tensor
    culprit: Tensor
    loudness: Tensor
    crosstalk: Tensor

    @property
    def kept(self) -> Tensor:
        return self.reason == Reason.KEPT

    @classmethod
    def from_missing(cls, missing: Tensor, inputs: int) -> Verdicts:
        zeros = torch.zeros_like(missing, dtype=torch.float32)
        return cls(missing * Reason.MISSING, (zeros - 1).long(), zeros, zeros.new_zeros(len(missing), inputs))

    @classmethod
    def join(cls, parts: list[Verdicts]) -> Verdicts:
        reason, culprit, loudness = (
            torch.cat([getattr(p, name) for p in parts], -1) for name in ("reason", "culprit", "loudness")
        )
        return cls(reason, culprit, loudness, torch.stack([part.crosstalk for part in parts]).amax(0))

    def targets(self, rows: list[int]) -> Verdicts:
        return Verdicts(*(part[rows] for part in vars(self).values()))


class _Regression:
    """Least squares at the probe bins, for any choice of windows per target."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x.permute(2, 0, 1).contiguous(), y

    def fit(self, used: Tensor) -> tuple[Tensor, list[Factor]]:
        """Residuals of all windows, ``[target, window, probe]``, and each target's factorised G_xx."""
        features = self.x.shape[1]
        if not features:
            return self.y, []
        patterns, labels = used.unique(dim=0, return_inverse=True)
        g_xx = torch.stack([(lambda part: part.conj() @ part.mT)(self.x[..., rows]) for rows in patterns])
        factor = Factor.of(g_xx.permute(0, 2, 3, 1).to(torch.complex128)[labels], 2e-6)
        g_xy = self.x.conj() @ (self.y * used[..., None]).permute(2, 1, 0).contiguous()
        h = factor.solve(g_xy.permute(2, 1, 0)[:, None].to(torch.complex128))[:, 0].to(self.y.dtype)
        prediction = h.permute(2, 0, 1).contiguous() @ self.x
        factors = [Factor([c[t] for c in factor.columns], factor.inverse_pivots[t]) for t in range(len(used))]
        return self.y - prediction.permute(1, 2, 0), factors

    def leverage(self, factors: list[Factor], rows: Tensor) -> Tensor:
        """The variance of the prediction for these windows, over the noise; ``[target, window, probe]``."""
        if not factors:
            return torch.zeros_like(self.y[:, rows].real)
        x = self.x[..., rows].permute(2, 1, 0).conj().to(torch.complex128)
        return torch.stack([f.explained(f.forward(x)).sum(-2) for f in factors]).to(self.y.real.dtype)


def judge(features: Batch, targets: Batch) -> Verdicts:
    """Judge a stretch of windows from their spectra at the probe bins."""
    inputs = len(features.high)
    missing = targets.missing | features.missing
    verdicts = Verdicts.from_missing(missing, inputs)
    present = ~features.missing.expand(inputs, -1)
    if present[0].sum() < MIN_WINDOWS:
        return verdicts
    saturated_x, saturated_y = _saturated(features, present), _saturated(targets, ~missing)
    usable = ~(missing | saturated_x.any(0) | saturated_y)

    sensors = Loudness.of(power(features.spectra[:inputs]), present)
    sensor_spikes = spike_excess(features.high, features.low, present)
    loudness, culprit = torch.maximum(sensors.excess, sensor_spikes).max(0)
    calm = usable & (loudness <= 1)
    calm = torch.where(calm.sum(-1, keepdim=True) >= MIN_WINDOWS // 2, calm, usable)
    raw_power = power(targets.spectra)
    raw = Loudness.of(raw_power, calm)
    target_spikes = spike_excess(targets.high, targets.low, calm) > 1
    # Coupled motion can reach the target a window before or after the sensors are at their loudest.
    target_spikes &= ~dilate(loudness > 1, 1) | (raw.excess > 1) & (loudness <= 1) & ~dilate(loudness > 4, 1)

    used = calm & (raw.excess <= 1) & ~target_spikes
    fewest = int(used.sum(-1).min())
    count = next(n for n in (len(features.spectra), inputs, 0) if 3 * n <= fewest)
    regression = _Regression(features.spectra[:count], targets.spectra)
    for _ in range(2):
        residual, factors = regression.fit(used)
        # A fit flatters its own windows and burdens the others.
        flattery = (1 - count / used.sum(-1, keepdim=True).clamp(min=1.5 * count + 1)).to(raw_power.dtype)
        noise = Loudness.of(power(residual) * torch.where(used, 1 / flattery, flattery)[..., None], calm)
        quiet = usable & (loudness <= 1) & (noise.excess <= 1) & ~target_spikes
        if (quiet == used).all() or quiet.sum(-1).min() < 3 * count:
            break
        used = quiet

    kept, level = quiet.clone(), noise.score_of(raw_power)
    loud = (loudness > 1) & usable.any(0)
    if loud.any():
        bands = sensors.loud.any(0)
        acceptable, witnessed = _explained(regression, residual, factors, noise, level, bands, loud)
        # Products fitted in quiet times say little about a loud event, so the plain sensors get a hearing too.
        plain = [_Regression(features.spectra[:inputs], targets.spectra)] if count > inputs else []
        for witness in [*plain, regression]:
            witnessed = _confirmed(witness, used, usable & loud, witnessed, noise, level, sensors)
        harmless = (loudness < 10) & (sensor_spikes.amax(0) <= 1) | dilate(witnessed, 1)
        kept |= usable & loud & (witnessed | acceptable & harmless & ~target_spikes)

    in_target = ((noise.excess > 1) & (level.amax(-1) > 0.5 * noise.score.amax(-1)) | target_spikes) & ~kept
    blame_target = (loudness <= 1) | in_target & (raw.excess > 1) & (level.amax(-1) < 2 * noise.score.amax(-1))
    reason = torch.where(blame_target, Reason.TARGET_TRANSIENT, Reason.SENSOR_TRANSIENT) * ~kept
    reason = torch.where(missing, Reason.MISSING, torch.where(usable, reason, Reason.SATURATED))
    blamed = torch.where(blame_target, -1, culprit)
    blamed = torch.where(usable, blamed, torch.where(saturated_y | missing, -1, saturated_x.byte().argmax(0)))
    pulses = usable & in_target & (noise.excess > loudness / 3)
    crosstalk = _crosstalk(features.spectra[:inputs], residual, targets.spectra, noise, pulses)
    return Verdicts(reason, blamed, loudness.float().expand_as(reason), crosstalk)


def _saturated(batch: Batch, present: Tensor) -> Tensor:
    """Windows held at the channel's extreme. A channel that always clips has to be used as it is."""
    top = torch.where(present, batch.high, -torch.inf).amax(-1, keepdim=True)
    bottom = torch.where(present, batch.low, torch.inf).amin(-1, keepdim=True)
    saturated = batch.flat & present & ((batch.high == top) | (batch.low == bottom))
    return saturated & (saturated.sum(-1, keepdim=True) < 0.7 * present.sum(-1, keepdim=True))


def _explained(
    regression: _Regression,
    residual: Tensor,
    factors: list[Factor],
    noise: Loudness,
    level: Tensor,
    sensor_bands: Tensor,
    rows: Tensor,
) -> tuple[Tensor, Tensor]:
    """Whether a loud window fits the model, and whether its loud part was seen in the target and removed."""
    left = power(residual[:, rows])
    score, level = noise.score_of(left), level[:, rows]
    surprise = noise.score_of(left / (1 + regression.leverage(factors, rows)))
    acceptable, witnessed = torch.zeros(2, *residual.shape[:2], dtype=torch.bool, device=residual.device)
    acceptable[:, rows] = ((surprise <= noise.limit) | (score <= 0.03 * level)).all(-1) & (
        score <= noise.limit + level
    ).all(-1)
    removed = sensor_bands[rows] & (level > noise.limit) & (score < 0.3 * level)
    witnessed[:, rows] = acceptable[:, rows] & removed.any(-1)
    return acceptable, witnessed


def _confirmed(
    regression: _Regression,
    used: Tensor,
    loud: Tensor,
    known: Tensor,
    noise: Loudness,
    level: Tensor,
    sensors: Loudness,
) -> Tensor:
    """``known``, and the loud events that other loud events predict by a coupling that is harmless in quiet times.

    Quiet windows alone underestimate a coupling that only rises above the sensor's own noise in such events.
    """
    bands = sensors.loud.any(0)
    candidates = loud & (bands & (level > noise.limit)).any(-1)
    event = (loud.byte().diff(prepend=loud[:, :1].byte() * 0) == 1).cumsum(-1)
    # An event that also holds a pulse would spoil the fit. It shows as a target too loud for its sensors.
    response = torch.where(candidates, (level / sensors.score.amax(0).clamp(min=1)).amax(-1), torch.nan)
    trusted = known | (response <= response.nanquantile(0.4, -1, keepdim=True))
    for _ in range(2):
        for parity in (0, 1):
            tested = candidates & ~known & (event % 2 == parity)
            if not tested.any():
                continue
            residual, factors = regression.fit(used | trusted & (event % 2 != parity))
            in_quiet = ratio((noise.score_of(power(residual)) * used[..., None]).sum(1), used.sum(1, keepdim=True))
            witnessed = _explained(regression, residual, factors, noise, level, bands, tested.any(0))[1]
            known = known | tested & witnessed & (in_quiet < 1.5).all(-1, keepdim=True)
        trusted = known
    return known


def _crosstalk(x: Tensor, residual: Tensor, y: Tensor, noise: Loudness, pulses: Tensor) -> Tensor:
    """Where a sensor keeps a fixed phase to the target's pulses, the ratio of their sizes."""
    shares = torch.zeros(len(y), len(x), device=x.device)
    for target in (pulses.sum(-1) >= 3).nonzero()[:, 0].tolist():
        rows = pulses[target]
        pulse, size = y[target, rows].to(torch.complex128), noise.excess[target, rows].double().sqrt()
        weighted = residual[target, rows] * (size.median() / size).clamp(max=1)[:, None]
        terms = x[:, rows] * weighted.conj()
        # Crosstalk shows first where the pulses are largest beside the sensor's own power.
        promise = ratio(power(weighted).mean(0), power(x[:, ~rows]).median(1).values.double())
        bins = promise.topk(min(16, promise.shape[-1])).indices
        # 1 by chance, and up to the number of windows when the phases agree.
        agreement = ratio(power(terms.sum(1)), power(terms).sum(1)).gather(-1, bins)
        share = ratio(terms.sum(1).abs(), (pulse * weighted.conj()).sum(0).abs()).gather(-1, bins)
        shares[target] = torch.where(agreement.median(-1).values > 2.5, share.median(-1).values, 0)
    return shares
