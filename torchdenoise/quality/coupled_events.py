"""Whether a window that is loud in the sensors was a real disturbance that reached the target.

Powers are per band, in units of the ordinary residual's. Flags are ``[target, window]``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdenoise.quality.outliers import Loudness
from torchdenoise.spectral.cross_spectra import cross_spectra
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.solve import Factor

Powers = TypeVar("Powers", Tensor, np.ndarray)

# What is left of a very loud event may exceed the noise, if it is no more than this share of the event.
WELL_CANCELLED = 0.03
# Subtraction that leaves less than this share of an event's power shows that the event coupled.
CANCELLED = 0.5
# The share of loud events, those with the least response in the target, that are taken to hold no pulse.
TRUSTED_SHARE = 0.4
# A coupling that is fitted on loud events may raise the residual of quiet windows by no more than this.
MAX_QUIET_COST = 1.5


def has_coupled(before: Powers, after: Powers) -> Powers:
    """Whether a transient reached the target from the sensors, by its power before and after the subtraction."""
    return after < CANCELLED * before  # type: ignore[return-value]


class Regression:
    """Least squares at the probe bins, for any choice of windows per target."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.spectra, self.x, self.y = x, x.permute(2, 0, 1).contiguous(), y

    def fit(self, used: Tensor) -> tuple[Tensor, list[Factor]]:
        """Residuals of all windows, ``[target, window, probe]``, and each target's factorised G_xx."""
        features = self.x.shape[1]
        if not features:
            return self.y, []
        patterns, labels = used.unique(dim=0, return_inverse=True)
        g_xy = self.y.new_empty(len(used), features, len(self.x), dtype=torch.complex128)
        g_xx = []
        for label, rows in enumerate(patterns):
            sums = cross_spectra(self.spectra[:, rows], self.y[labels == label][:, rows])
            g_xy[labels == label] = sums.xy
            g_xx.append(sums.xx)
        factor = Factor.of(torch.stack(g_xx)[labels], 2e-6)
        h = factor.solve(g_xy[:, None])[:, 0].to(self.y.dtype)
        prediction = h.permute(2, 0, 1).contiguous() @ self.x
        factors = [Factor([c[t] for c in factor.columns], factor.inverse_pivots[t]) for t in range(len(used))]
        return self.y - prediction.permute(1, 2, 0), factors

    def leverage(self, factors: list[Factor], rows: Tensor) -> Tensor:
        """The variance of the prediction for these windows, over the noise; ``[target, window, probe]``."""
        if not factors:
            return torch.zeros_like(self.y[:, rows].real)
        x = self.x[..., rows].permute(2, 1, 0).conj().to(torch.complex128)
        return torch.stack([f.explained(f.forward(x)).sum(-2) for f in factors]).to(self.y.real.dtype)


@dataclass(frozen=True)
class CouplingTest:
    """``noise`` is the loudness of the residual, ``raw`` the target's own power on that scale."""

    sensors: Loudness
    noise: Loudness
    raw: Tensor

    def explained(
        self, regression: Regression, residual: Tensor, factors: list[Factor], rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Whether each of the windows ``rows`` fits the model, and whether it also coupled and was cancelled."""
        left, limit = power(residual[:, rows]), self.noise.limit
        score, raw = self.noise.score_of(left), self.raw[:, rows]
        within_errors = self.noise.score_of(left / (1 + regression.leverage(factors, rows))) <= limit
        no_worse = score <= limit + raw
        cancelled = self.sensors.loud.any(0)[rows] & (raw > limit) & has_coupled(raw, score)
        fits, coupled = torch.zeros(2, *residual.shape[:2], dtype=torch.bool, device=residual.device)
        fits[:, rows] = ((within_errors | (score <= WELL_CANCELLED * raw)) & no_worse).all(-1)
        coupled[:, rows] = fits[:, rows] & cancelled.any(-1)
        return fits, coupled

    def cross_validated(self, regression: Regression, used: Tensor, loud: Tensor, known: Tensor) -> Tensor:
        """``known``, and the loud events that other loud events predict by a coupling that is harmless in quiet times.

        Quiet windows alone underestimate a coupling that only rises above the sensor's own noise in such events.
        """
        candidates = loud & (self.sensors.loud.any(0) & (self.raw > self.noise.limit)).any(-1)
        event = (loud.byte().diff(prepend=loud[:, :1].byte() * 0) == 1).cumsum(-1)
        # An event that also holds a pulse would spoil the fit. It shows as a target too loud for its sensors.
        response = (self.raw / self.sensors.score.amax(0).clamp(min=1)).amax(-1)
        response = torch.where(candidates, response, torch.nan)
        trusted = known | (response <= response.nanquantile(TRUSTED_SHARE, -1, keepdim=True))
        for _ in range(2):
            for parity in (0, 1):
                tested = candidates & ~known & (event % 2 == parity)
                if not tested.any():
                    continue
                residual, factors = regression.fit(used | trusted & (event % 2 != parity))
                in_quiet = (self.noise.score_of(power(residual)) * used[..., None]).sum(1)
                harmless = (ratio(in_quiet, used.sum(1, keepdim=True)) < MAX_QUIET_COST).all(-1, keepdim=True)
                known = known | tested & self.explained(regression, residual, factors, tested.any(0))[1] & harmless
            trusted = known
        return known
