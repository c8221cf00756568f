"""Keeping a filter up to date from cross-spectra that forget."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.cleaning.model import FittedModel
from torchdenoise.errors import InputError, positive
from torchdenoise.quality.live import without_dropouts
from torchdenoise.quality.outliers import probe_bins
from torchdenoise.quality.veto import judge
from torchdenoise.solvers.accumulate import FOLDS
from torchdenoise.solvers.delays import aligned
from torchdenoise.solvers.regularize import regularized
from torchdenoise.solvers.tap_problems import TapProblem, as_if_exact
from torchdenoise.solvers.windows import windows_of
from torchdenoise.sources import ArraySource
from torchdenoise.spectral.cross_spectra import CrossSpectra, auto_spectra, cross_spectra
from torchdenoise.spectral.framing import Framing, delay_phase
from torchdenoise.spectral.smoothing import taper
from torchdenoise.spectral.solve import RANK_TOLERANCE
from torchdenoise.spectral.wiener import Support, on_grid
from torchdenoise.spectral.window_batch import Batch
from torchdenoise.streaming.recent_pulses import RecentPulses

UPDATES_PER_MEMORY = 2
# The veto compares each new window with this many recent ones, and starts once it has the smaller number.
HISTORY, WARM_UP = 64, 12
# Taps that were solved from longer spectra are solved again from windows of this many times their length.
LENGTHS = 4
# How far they may then move from the fitted ones.
SHARES = (0.0, 0.3, 0.6, 0.85, 1.0)


class Adaptation:
    """Each update is the regularised closed form, with the fitted filter and no subtraction as rivals.

    Attributes:
        interval: Samples between updates.
        seen: Windows so far. ``vetoed`` of them were skipped, per target.
        sums: Per target, cross-spectra in folds, in the frame of that target's delays.
    """

    def __init__(self, base: FittedModel, memory: float) -> None:
        self.base, self.framing = base, base.framing
        if base.weighting is not None:
            self.framing = Framing(LENGTHS * base.framing.length, base.fs)
        samples = positive("memory", memory, "seconds") * base.fs
        if samples < self.framing.length:
            raise InputError(
                f"memory={memory:g} s is shorter than the {self.framing.seconds:g} s window of the filter's spectra. "
                f"Use memory={5 * self.framing.seconds:g} or so, or fit with a shorter window."
            )
        hop, targets = self.framing.hop, len(base.target_names)
        self.forgetting = math.exp(-hop / samples)
        self.interval = hop * min(HISTORY // 2, max(4, round(samples / (UPDATES_PER_MEMORY * hop))))
        delays = base.statistics.delays
        self.delays = delays[0] if (delays == delays[0]).all() else delays.median(0).values
        self.lead = base.features.context + max(0, int(self.delays.max()))
        self.lag = base.features.context + max(0, -int(self.delays.min()))
        self.seen, self.vetoed = 0, np.zeros(targets, dtype=np.int64)
        self.pulses = RecentPulses(targets, self.framing.length)
        self.history: tuple[Batch, Batch] | None = None
        n, bins = base.features.count, len(self.framing.frequencies)
        shapes = [(FOLDS, n, n, bins), (FOLDS, 1, n, bins), (FOLDS, 1, bins), (FOLDS,)]
        dtypes = [torch.complex128, torch.complex128, torch.float64, torch.float64]
        self.sums = [
            CrossSpectra(*(torch.zeros(s, dtype=d, device=base.device) for s, d in zip(shapes, dtypes, strict=True)))
            for _ in range(targets)
        ]

    @property
    def first_needed(self) -> int:
        return self.seen * self.framing.hop

    def update(self, model: FittedModel, past: Tensor, past_start: int) -> None:
        """Take in the windows that ``past`` completes, and write the new filter into ``model``."""
        hop, targets = self.framing.hop, len(self.sums)
        complete = (past_start + past.shape[-1] - self.lead - self.lag - self.framing.length) // hop + 1
        if complete <= self.seen or complete < WARM_UP:
            return
        past, past_start = past[:, self.first_needed - past_start :], self.first_needed
        past = without_dropouts(past, model.dropout_lengths(model.target_names + model.input_names))
        if model.unmixing is not None:
            past = torch.cat(model.unmixing(past[:targets], past[targets:])[:2])
        pulses = np.stack([self.pulses.signal(target, self.first_needed) for target in range(targets)])
        noise = past[:targets] - torch.from_numpy(pulses).to(past.device)
        source = ArraySource(noise, past[targets:], model.target_names, model.input_names)
        starts = np.arange(self.seen, complete) * hop + self.lead - past_start
        offset = noise[:, starts[0] : starts[0] + hop].nanmean(-1).nan_to_num(0, 0, 0)
        windows = windows_of(source, self.framing, model.features, offset, model.target_scale, torch.float64, starts)
        windows = replace(windows, delays=self.delays, examine=True)
        x, y = (windows.transform(np.arange(len(starts)), side) for side in (False, True))
        kept = self._veto(x, y)
        self.vetoed += (~kept).sum(-1).cpu().numpy()
        # Pairs of windows take turns among the folds, so that every fold is as recent as the others.
        numbers = torch.arange(self.seen, complete, device=model.device)
        age = self.forgetting ** ((complete - 1 - numbers).double() / 2)
        for target, sums in enumerate(self.sums):
            if not kept[target].any():
                continue
            for part in sums.parts:
                part.mul_(self.forgetting ** len(starts))
            for fold in range(FOLDS):
                rows = kept[target] & (numbers // 2 % FOLDS == fold)
                if rows.any():
                    weight = age[rows, None]
                    new = cross_spectra(x.spectra[:, rows] * weight, y.spectra[target : target + 1, rows] * weight)
                    sums[fold].add_(replace(new, windows=weight.square().sum()))
            if sums.windows.min() > 0:
                self._solve(model, target)
        self.seen = complete

    def _veto(self, x: Batch, y: Batch) -> Tensor:
        bins = torch.as_tensor(probe_bins(x.spectra.shape[-1]), device=x.spectra.device)
        new = [replace(batch, spectra=batch.spectra[..., bins]) for batch in (x, y)]
        if self.history:
            new = [
                Batch.join([old.take(slice(-HISTORY, None)), batch])
                for old, batch in zip(self.history, new, strict=True)
            ]
        self.history = new[0], new[1]
        return judge(*self.history).kept[:, -x.spectra.shape[1] :]

    def _solve(self, model: FittedModel, target: int) -> None:
        length, layer, sums = self.framing.length, self.base.transfer_layer, self.sums[target]
        support, prior = Support(layer.length, layer.future), layer.response[target]
        if self.base.weighting is not None:
            prior = support.response(layer.taps()[target], length)
        # Weights that decay leave twice as many effective windows as their sum.
        solution = regularized(
            replace(sums, windows=2 * sums.windows),
            model.features.inputs,
            RANK_TOLERANCE[torch.float64],
            prior[None] * delay_phase(-self.delays, length),
        )
        response = taper(solution.h, auto_spectra(sums.xx).sum(0), length, self.delays)[0]
        if self.base.weighting is not None:
            response = support.response(self._taps(target, support, response, 2 * solution.residual[0]), layer.length)
        model.transfer_layer.weight[target] = torch.view_as_real(response)

    def _taps(self, target: int, support: Support, two_sided: Tensor, residual: Tensor) -> Tensor:
        """Under the fit's own weighting. The fitted taps stay where they do better in a fold that was left out."""
        assert self.base.weighting is not None
        size, fitted = self.framing.length, self.base.transfer_layer.taps()[target]
        folds = as_if_exact(aligned(self.sums[target], -self.delays, size), two_sided, residual)
        weight = on_grid(self.base.weighting[target].double().to(fitted.device), size // 2 + 1)
        left_out = TapProblem(folds[-1], support, size)
        tried = TapProblem(folds[:-1].total(), support, size).solve(weight, fitted)
        rivals = [fitted.lerp(tried, share) for share in SHARES]
        share = SHARES[int(torch.stack([left_out.residual(taps) @ weight for taps in rivals]).argmin())]
        whole = TapProblem(folds.total(), support, size)
        taps = fitted.lerp(whole.solve(weight, tried), share)
        is_louder = whole.power_ratio(whole.residual(taps)) > 1 and self.base.limits_rms
        return whole.within_limit(taps, 1.0, whole.least_squares()) if is_louder else taps
