"""Short FIR filters, solved from the samples themselves.

No window lies between the data and these taps, so steep and drifting sensors do not mislead them. They also have far
fewer parameters than a weight in every bin, which counts with many sensors or little data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.quality.spans import dilate
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import evenly, sampled_spans
from torchdenoise.spectral.convolution import convolve, fast_length
from torchdenoise.spectral.prediction import error_filter, reflection_coefficients
from torchdenoise.spectral.transforms import irfft, rfft
from torchdenoise.spectral.wiener import NormalEquations, Support, refined_taps

# As shares of each feature's power. The lowest is the rounding error of the sums.
RIDGES = 10 ** np.arange(-13, 2, 0.25)
# Every run of samples loses the whitening filter's length, so that is short, and at most this share of a run.
WHITENING_ORDER, WHITENING_SHARE = 64, 1 / 16
# Each span is read by itself, so their number bounds the time.
MAX_SPANS = 512


@dataclass(frozen=True)
class WhitenedSample:
    """Runs of one target and the features, end to end, through one filter that weights the bands.

    Attributes:
        x: The features, ``[feature, sample]``, each of unit power. They were divided by ``size``.
        good: False between the runs, where ``x`` and ``y`` are zero.
        run_length: The length of the run that holds the median sample.
    """

    x: Tensor
    y: Tensor
    good: Tensor
    size: Tensor
    run_length: int

    @classmethod
    def of(cls, spectra: Spectra, target: int, weight: Tensor, most: int) -> WhitenedSample:
        """Read up to about ``most`` of the samples that the veto kept. ``weight`` is per bin of the spectra."""
        signals = _read(spectra, target, most)
        good = signals.isfinite().all(0)
        order = min(WHITENING_ORDER, int(WHITENING_SHARE * _run_length(good)))
        reflection = reflection_coefficients(1 / weight[None], spectra.framing.length, order)
        whitening = error_filter(reflection).to(signals.device)
        signals = convolve(pad(signals.nan_to_num(0, 0, 0), (reflection.shape[-1], 0)), whitening)
        good = ~dilate(~good, reflection.shape[-1], 0)
        # Each run has its own baseline, which must predict nothing.
        run = (~good).cumsum(0)
        sums = signals.new_zeros(len(signals), int(run[-1]) + 1).index_add_(1, run, signals * good)
        counts = torch.bincount(run, good.double()).clamp(min=1)
        signals = (signals - (sums / counts)[:, run]) * good
        size = (signals[1:].square().sum(-1) / good.sum().clamp(min=1)).sqrt()
        size = torch.where(size > 0, size, 1)
        return cls(signals[1:] / size[:, None], signals[0], good, size, _run_length(good))

    def halves(self) -> list[WhitenedSample]:
        """Return the earlier and the later half of the good samples."""
        middle = int(torch.searchsorted(self.good.cumsum(0), self.good.sum() // 2))
        parts = [
            (pad(self.x[:, own], (1, 1)), pad(self.y[own], (1, 1)), pad(self.good[own], (1, 1)))
            for own in (slice(middle), slice(middle, None))
        ]
        return [replace(self, x=x, y=y, good=good) for x, y, good in parts]


def _read(spectra: Spectra, target: int, most: int) -> Tensor:
    """Return the target and then the features, with NaN around each span and wherever samples may not be used."""
    windows = replace(spectra.windows.select([target]), dtype=torch.float64)
    parts = []
    for start, stop in evenly(sampled_spans(spectra.kept_spans(target), most), MAX_SPANS):
        x, holes = windows.feature_span(start, stop, (start, stop))
        y = windows.source.read_targets(start, stop).detach().to(x)
        y = (y - windows.target_offset[:, None]) / windows.target_scale[:, None]
        if holes is not None:
            y = y.masked_fill(holes, torch.nan)
        for first, last in (spectra.held_out - start).clip(0).tolist():
            y[:, first:last] = torch.nan
        parts.append(pad(torch.cat([y, x]), (1, 1), value=torch.nan))
    return torch.cat(parts, -1)


def _run_length(good: Tensor) -> int:
    run = (~good).cumsum(0)[good]
    return int(torch.bincount(run)[run].median()) if len(run) else 0


@dataclass(frozen=True)
class LaggedProducts:
    """The exact normal equations of the taps of a ``support``, and so of any support within it.

    Attributes:
        xx: ``[tap, feature, tap, feature]``, summed over the ``rows`` that have all their samples.
    """

    xx: Tensor
    xy: Tensor
    yy: float
    rows: int
    support: Support

    @classmethod
    def of(cls, sample: WhitenedSample, support: Support) -> LaggedProducts:
        """Sum over the rows that have every sample that the ``support`` reaches."""
        count, future = support.count, support.future
        features, length = sample.x.shape
        is_row = _whole_rows(sample, support)
        # Tap k of row t reads x[t + future - k], which is padded[t + count - k].
        padded = pad(sample.x, (count - future, future + 1))
        first_taps = torch.cat([padded[:, count : count + length], sample.y[None]]) * is_row
        sums = torch.stack([first_taps @ padded[:, count - k : count - k + length].T for k in range(count)], dim=1)
        # Moving both taps on by one adds a product at the start of each run of rows, and drops one at its end.
        edges = torch.diff(is_row.double(), prepend=sample.y.new_zeros(1))
        at = edges.nonzero()[:, 0]
        lagged = padded[:, at[:, None] + count - 1 - torch.arange(count, device=at.device)]
        steps = torch.einsum("iea,e,jeb->aibj", lagged, edges[at], lagged)
        xx = sums.new_empty(count, features, count, features)
        xx[0] = sums[:features]
        for k in range(1, count):
            xx[k, :, 0] = sums[:features, k].T
            xx[k, :, 1:] = xx[k - 1, :, :-1] + steps[k - 1, :, :-1]
        return cls(xx, sums[features], float(sample.y[is_row].square().sum()), int(is_row.sum()), support)

    def within(self, support: Support, features: int) -> tuple[Tensor, Tensor]:
        """Return the matrix and the right side for a smaller support, and the first ``features`` features."""
        first = self.support.future - support.future
        own = slice(first, first + support.count)
        return self.xx[own, :features, own, :features].flatten(2).flatten(0, 1), self.xy[own, :features].flatten()


def ridge_taps(halves: list[LaggedProducts], support: Support, features: int) -> tuple[Tensor, float]:
    """Return taps on the first ``features`` features, and the power that they leave in data they have not seen.

    Each half of the sample is fitted at every ridge and judged on the other. Real couplings change a little with
    time, and this asks for as much ridge as that takes.
    """
    systems = [half.within(support, features) for half in halves]
    rows = sum(half.rows for half in halves)
    ridges = rows * halves[0].xy.new_tensor(RIDGES)[:, None]
    left = torch.zeros_like(ridges[:, 0]) + sum(half.yy for half in halves)
    for (xx, xy), (other_xx, other_xy) in zip(systems, systems[::-1], strict=True):
        powers, vectors = torch.linalg.eigh(xx)
        trials = (xy @ vectors / (powers.clamp(min=0) + ridges)) @ vectors.T
        left += (trials * (trials @ other_xx - 2 * other_xy)).sum(-1)
    best = left.argmin()
    xx, xy = (first + second for first, second in zip(*systems, strict=True))
    taps = torch.linalg.solve(xx + ridges[best] * torch.eye(len(xy)).to(xx), xy).reshape(support.count, features).T
    return pad(taps, (0, 0, 0, halves[0].xy.shape[-1] - features)), float(left[best])


def toeplitz_taps(sample: WhitenedSample, support: Support) -> Tensor:
    """Return least-squares taps too many for exact equations. Toeplitz ones take each run to end in silence."""
    size = fast_length(sample.y.shape[-1] + support.count)
    x = rfft(sample.x, size)
    grid = fast_length(2 * support.count)

    def on_short_grid(cross_spectrum: Tensor) -> Tensor:
        lags = irfft(cross_spectrum, size)
        return rfft(torch.cat([lags[..., : grid // 2], lags[..., -grid // 2 :]], -1))

    g_xx = torch.stack([on_short_grid(row.conj() * x) for row in x])
    equations = NormalEquations(g_xx, torch.ones_like(g_xx[0, 0].real), support, grid)
    is_row = _whole_rows(sample, support)

    def slope_at(taps: Tensor) -> Tensor:
        prediction = irfft((x * support.response(taps, size)).sum(0), size)[: len(sample.y)]
        return equations.right_side(on_short_grid(x.conj() * rfft((sample.y - prediction) * is_row, size)))

    return refined_taps(
        equations, slope_at, sample.x.new_zeros(len(x), support.count), float(sample.y[is_row].square().sum())
    )


def _whole_rows(sample: WhitenedSample, support: Support) -> Tensor:
    """Flag the target's samples for which every tap reads a good sample."""
    return ~dilate(~sample.good, support.count - 1 - support.future, support.future)
