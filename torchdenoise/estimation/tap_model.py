"""From a two-sided model in long windows to one of few taps, or of little look-ahead."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdenoise.estimation.accumulate import FOLDS, accumulate, by_veto, screen
from torchdenoise.estimation.assemble import describe_residual, describe_sensors
from torchdenoise.estimation.closed_form import too_few_windows
from torchdenoise.estimation.options import FitOptions
from torchdenoise.estimation.setup import set_up
from torchdenoise.estimation.tap_problems import TapProblem, as_if_exact
from torchdenoise.estimation.windows import Windows
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.sources import Source
from torchdenoise.spectral.cross_spectra import CrossSpectra, implied_cross_spectra
from torchdenoise.spectral.framing import Framing, ratio
from torchdenoise.spectral.wiener import Support, in_shorter_windows
from torchdenoise.threads import Mapper
from torchdenoise.transients.veto import Verdicts


@dataclass(frozen=True)
class LongSpectra:
    """A two-sided ``model``, and each target's cross-spectra in folds, as ``measured`` in its windows."""

    model: Denoiser
    windows: Windows
    verdicts: Verdicts
    measured: list[CrossSpectra]
    options: FitOptions

    @classmethod
    @torch.no_grad()
    def of(cls, model: Denoiser, source: Source, options: FitOptions, mapper: Mapper) -> LongSpectra:
        setup = set_up(source, model.framing, replace(options, model="linear", degree=None, pairs=False), mapper)
        targets = list(range(len(model.target_names)))
        windows = replace(setup, scale=model.target_scale, precision="double").windows(model.features, targets)
        nothing = torch.zeros(len(targets), len(windows), dtype=torch.bool, device=windows.device)
        verdicts = screen(windows, mapper) if windows.examine else Verdicts.from_missing(nothing, model.features.inputs)
        sums, measured = accumulate(windows, verdicts.kept.cpu().numpy(), FOLDS, mapper), dict[int, CrossSpectra]()
        for rows, spectra in by_veto(windows, sums):
            if sums.kept[rows[0]].sum() < FOLDS:
                raise too_few_windows(windows, int(sums.kept[rows[0]].sum()), options, rows[0])
            if not spectra.windows.all():
                spectra = accumulate(windows.select(rows), sums.kept[rows], FOLDS, mapper).spectra
            measured |= {row: spectra.targets([index]) for index, row in enumerate(rows)}
        kept = torch.as_tensor(sums.kept, device=windows.device)
        verdicts = replace(verdicts, reason=torch.where(kept, verdicts.reason, verdicts.reason.clamp(min=1)))
        return cls(model, windows, verdicts, [measured[row] for row in targets], options)

    def folds(self, target: int) -> CrossSpectra:
        """What the taps are fitted to. Without regularisation that is the data themselves."""
        if self.options.regularize == "none":
            return self.measured[target]
        response, residual = self.model.transfer_layer.response.detach(), self.model.statistics.residual
        return as_if_exact(self.measured[target], response[target], residual[target])

    def problem(self, sums: CrossSpectra, support: Support) -> TapProblem:
        return TapProblem(sums, support, self.model.framing.length)

    def without_window_bias(self, target: int, support: Support, taps: Tensor, mapper: Mapper) -> CrossSpectra:
        """Hann windows shorten a response. What the real ``taps`` leave, with their prediction added, is not."""
        windows = replace(self.windows.select([target]), subtract=taps[None], future=support.future, examine=False)
        left = accumulate(windows, self.verdicts.kept[[target]].cpu().numpy(), 1, mapper).spectra.total()
        if 2 * left.windows < self.measured[target].windows.sum():
            return self.measured[target].total()
        h = support.response(taps, self.model.framing.length)[None]
        predicted = implied_cross_spectra(left.xx, h)
        return replace(left, xy=left.xy + predicted, yy=left.yy + (h.conj() * (predicted + 2 * left.xy)).real.sum(-2))


@dataclass(frozen=True)
class Taps:
    """One target's.

    Attributes:
        left: The share of each long bin's power that they are expected to leave in new data.
        weight: The weighting under which they are a least-squares fit.
    """

    values: Tensor
    support: Support
    left: Tensor
    weight: Tensor

    @classmethod
    def of(cls, values: Tensor, tried: Tensor, validation: TapProblem, weight: Tensor) -> Taps:
        """``tried`` are the same taps as fitted without the ``validation`` data."""
        left = ratio(validation.residual(tried), validation.raw) if values.any() else torch.ones_like(weight)
        return cls(values, validation.support, left, weight)


@torch.no_grad()
def model_of(spectra: LongSpectra, taps: list[Taps], support: Support, latency: int | None) -> Denoiser:
    """``latency`` is in samples, and None for a filter that merely has its taps off centre."""
    long, size, length = spectra.model, spectra.model.framing.length, support.count
    features = copy.deepcopy(long.features)
    model = Denoiser(Framing(length, long.fs), features, long.input_names, long.target_names).to(long.device)
    model.transfer_layer.future, model.latency_samples = support.future, latency
    model.info, model.precision = copy.deepcopy(long.info) | {"spectra_window": long.window}, "double"
    model.target_scale.copy_(long.target_scale)
    model.weighting = torch.stack([own.weight for own in taps]).float()
    statistics = model.statistics
    for row, own in enumerate(taps):
        total = spectra.measured[row].total()
        raw = total.yy[0] / total.windows
        model.transfer_layer.weight[row] = torch.view_as_real(own.support.response(own.values, length))
        statistics.raw[row], statistics.residual[row] = in_shorter_windows(
            torch.stack([raw, raw * own.left]), size, length
        )
    statistics.windows.copy_(long.statistics.windows * size // length)
    statistics.delays.copy_(long.statistics.delays.clamp(-support.future, model.transfer_layer.past))
    total = spectra.measured[0].total()
    describe_sensors(
        model, in_shorter_windows(total.xx / total.windows, size, length), spectra.windows, spectra.verdicts
    )
    describe_residual(model)
    return model
