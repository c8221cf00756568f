"""Keeping a sensor's drift out of a target that does not follow it.

Spectra have each window's mean removed, so they leave the gain at zero frequency to chance. A sensor that keeps
drifting multiplies that error without bound. So a drifting sensor keeps that gain only if the slow data show it,
or if taking it off would let through more noise than the drift brings in. A gain that is shown is corrected by them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import evenly, sample_count, segment_of
from torchdenoise.spectral.cross_spectra import unpack_hermitian
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN
from torchdenoise.spectral.wiener import Support

# The slow data are the means of so many blocks, each of up to so many samples.
BLOCKS, BLOCK_SAMPLES = 32, 2**10
# The gain is shown if the target's means are worse without it by so many σ.
SIGNIFICANCE = 4.0
# Gains are fitted with at least so many blocks for each, and only for drifts that differ by this share or more.
FEWEST_BLOCKS_PER_GAIN, DISTINCT = 4, 0.01
# A change between two blocks of so many σ is a jump. More than so many of those are how the sensor moves.
JUMP, MOST_JUMPS = 6.0, 6
# The size of a Hann window's transform in the lowest two bins. It is zero in all others.
HANN_RESPONSE = (1.0, 0.5)


@dataclass(frozen=True)
class SlowData:
    """The means of evenly spaced blocks of the data, in standardised units.

    Attributes:
        x, y: ``[block, feature]`` and ``[block, target]``.
        may_drift: By feature. Products that are formed about the sensors' level cannot.
        is_used: ``[target, block]``, for the blocks that have no hole, and are neither cut nor held out.
        g_xx: The features' mean cross-spectra in the lowest two bins, ``[feature, feature, bin]``.
    """

    x: Tensor
    y: Tensor
    times: Tensor
    may_drift: Tensor
    is_used: np.ndarray
    g_xx: Tensor
    framing: Framing

    @classmethod
    @torch.no_grad()
    def of(cls, spectra: Spectra, sensors: Denoiser) -> SlowData | None:
        """Read the blocks. Return None for records, or too few samples. ``sensors`` holds the cross-spectra."""
        windows = replace(spectra.windows, dtype=torch.float64)
        length = max(1, min(BLOCK_SAMPLES, sample_count(windows.source) // BLOCKS))
        starts = evenly(Framing(length, 1.0).starts(windows.source.segments), BLOCKS)
        spans = [(start, start + length) for start in starts.tolist()]
        if windows.source.event_length or len(spans) < BLOCKS:
            return None
        read = [windows.feature_span(*span, segment_of(windows.source, span[0])) for span in spans]
        x = torch.stack([values.mean(-1) for values, _ in read])
        y = torch.stack([windows.source.read_targets(*span).detach().to(x).mean(-1) for span in spans])
        is_used = y.T.isfinite().cpu().numpy() & np.array([holes is None or not holes.any() for _, holes in read])
        is_used &= overlap_counts(spectra.held_out, starts, length) == 0
        for target, kept in enumerate(spectra.verdicts.kept.cpu().numpy()):
            cut = windows.starts[~kept, None] + [0, spectra.framing.length]
            is_used[target] &= overlap_counts(cut, starts, length) == 0
        g_xx = unpack_hermitian(sensors.statistics.packed_xx[..., : len(HANN_RESPONSE)]).real
        features = windows.features
        may_drift = torch.ones(features.count, dtype=torch.bool, device=x.device)
        may_drift[features.inputs : features.fixed_count] = features.level_limits is None
        return cls(x, y / windows.target_scale, x.new_tensor(starts), may_drift, is_used, g_xx, sensors.framing)

    @torch.no_grad()
    def with_checked_gains(self, target: int, fitted: Filter, room: Support) -> Filter:
        """Return the filter with the gains at zero frequency that the slow data show for the drifting features.

        Args:
            room: Where the model's taps lie. A change is spread over all of them.
        """
        x, y = self.x[self.is_used[target]], self.y[self.is_used[target], target]
        if len(y) <= 2:
            return fitted
        gains, times = fitted.taps.sum(-1), self.times[self.is_used[target]]
        x, y = _without_jumps(x * self.may_drift, y - x @ (gains * ~self.may_drift), times)
        is_unproven = _is_unproven(x, y, gains, _drifts(x), SIGNIFICANCE)
        # A target's own wandering hides a sensor's in the means, but much less in their steps. Unlike a ramp, wandering
        # grows slowly, so there the better of the two readings is enough.
        wanders = is_unproven & _drifts(_without_ramp(x, times))
        is_unproven &= ~wanders | _is_unproven(x.diff(dim=0), y.diff(), gains, wanders, 0.0)
        excess = gains * is_unproven
        excess = excess + _errors_of_gains(x, y - x @ (gains - excess), _drifts(x) & ~is_unproven)
        # A slow line can look like a drift in the blocks' means, and it needs the gains at the lowest frequencies.
        is_worthwhile = excess.any() and (x @ excess).var() > self._variance_let_through(excess)
        return _without_gains(fitted, excess, room) if is_worthwhile else fitted

    def _variance_let_through(self, gains: Tensor) -> float:
        """Return the variance that the filter no longer subtracts once these gains are off."""
        gains = gains.to(self.g_xx)
        powers = torch.einsum("i,ijk,j->k", gains, self.g_xx, gains).cpu().numpy()
        return float(np.sum(powers * np.square(HANN_RESPONSE) * self.framing.variance_scale[: len(HANN_RESPONSE)]))


def _without_jumps(x: Tensor, y: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Take out the few sudden changes of a sensor's offset, as between two runs. Unlike a drift, they do not grow."""
    steps = torch.cat([x, y[:, None]], dim=1).diff(dim=0)
    gaps = times.diff()[:, None]
    usual = (steps / gaps).median(0).values * gaps
    scatter = SIGMA_PER_MEDIAN * (steps - usual).abs().median(0).values
    is_jump = ((steps - usual).abs() > JUMP * scatter)[:, :-1].any(1, keepdim=True)
    if is_jump.sum() > MOST_JUMPS:
        return x, y
    # Unlike the median, the mean slope keeps a target's relation to its sensors.
    slope = (steps * ~is_jump).sum(0) / (gaps * ~is_jump).sum()
    joined = pad(torch.where(is_jump, slope * gaps, steps).cumsum(0), (0, 0, 1, 0))
    return joined[:, :-1], joined[:, -1]


def _without_ramp(x: Tensor, times: Tensor) -> Tensor:
    since = times - times.mean()
    return x - torch.outer(since, since @ x) / (since @ since)


def _drifts(means: Tensor) -> Tensor:
    """Flag the columns of ``[block, ...]`` that drift. In steady noise the means vary half as much as their steps."""
    return means.var(0) > means.diff(dim=0).square().mean(0)


def _errors_of_gains(x: Tensor, left: Tensor, is_followed: Tensor) -> Tensor:
    """Return by how much the gains of the features that the target follows are too high, by a fit to what is ``left``.

    A target that drifts by itself would mislead that fit, so it counts only if it leaves no drift at all.
    """
    errors = torch.zeros_like(x[0])
    if is_followed.any() and _drifts(left):
        columns = (x - x.mean(0))[:, is_followed]
        errors[is_followed] = -torch.linalg.pinv(columns, rtol=DISTINCT) @ (left - left.mean())
    is_measured = FEWEST_BLOCKS_PER_GAIN * is_followed.sum() <= len(left)
    return errors * (is_measured & ~_drifts(left + x @ errors))


def _is_unproven(x: Tensor, y: Tensor, gains: Tensor, drifts: Tensor, errors: float) -> Tensor:
    """Test the features of ``[block, feature]`` that are marked in ``drifts`` together, and then each by itself."""
    shares = x * gains
    left = y - shares.sum(-1)
    # A gain of n errors lowers the variance of N independent means by the share n²/N.
    limit = left.var() * (1 + errors**2 / len(y))
    together = (left + shares[:, drifts].sum(-1)).var() <= limit
    unproven = drifts & (together | ((left[:, None] + shares).var(0) <= limit))
    # Of many similar sensors each one can be spared, but not all of them at once.
    return unproven & ((left + shares[:, unproven].sum(-1)).var() <= limit)


def _without_gains(fitted: Filter, gains: Tensor, room: Support) -> Filter:
    """Take the gains off through a Hann window as long as the model's taps, which touches only the lowest two bins."""
    taps = room.taps(fitted.support.response(fitted.taps, room.count), room.count)
    window = torch.hann_window(room.count, dtype=taps.dtype, device=taps.device)
    return replace(fitted, taps=taps - gains[:, None] * window / window.sum(), future=room.future)
