"""From a two-sided model in long windows to one of few taps, or of little look-ahead."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.quality.veto import Verdicts
from torchdenoise.solvers.accumulate import FOLDS, accumulate, by_veto, screen
from torchdenoise.solvers.assemble import describe_residual, describe_sensors
from torchdenoise.solvers.closed_form import too_few_windows
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.setup import set_up
from torchdenoise.solvers.tap_problems import SETTLED, TapProblem, as_if_exact
from torchdenoise.solvers.windows import Windows
from torchdenoise.sources import Source
from torchdenoise.spectral.cross_spectra import CrossSpectra
from torchdenoise.spectral.framing import Framing, ratio
from torchdenoise.spectral.wiener import Support, in_shorter_windows
from torchdenoise.threads import Mapper

MOST_PASSES, PATIENCE = 30, 3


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

    def left_by(self, target: int, support: Support, taps: Tensor, mapper: Mapper) -> CrossSpectra:
        """The sums of what the ``taps`` really leave of the samples."""
        windows = replace(self.windows.select([target]), subtract=taps[None], future=support.future, examine=False)
        return accumulate(windows, self.verdicts.kept[[target]].cpu().numpy(), 1, mapper).spectra.total()

    def without_window_bias(self, target: int, support: Support, taps: Tensor, mapper: Mapper) -> tuple[Tensor, float]:
        """The least-squares taps of the samples themselves, and the log of the power by which they beat ``taps``.

        Hann windows shorten a response and widen a line. But what the right taps really leave is uncorrelated with the
        features under any window. So each pass measures that, and the spectra only say which way to go.
        """
        left = self.left_by(target, support, taps, mapper)
        if 2 * left.windows < self.measured[target].windows.sum() or not left.yy.any():
            return taps, 0.0
        problem = self.problem(left, support)
        equations, before = problem.equations(torch.ones_like(problem.raw)), float(problem.raw @ problem.counts)
        slope = equations.right_side(left.xy[0] / left.windows)
        remaining, history = slope, [before]
        directions, changes = [], []
        for _ in range(MOST_PASSES):
            if not (direction := equations.unwhitened(equations.whitened(remaining))).any():
                break
            left = self.left_by(target, support, taps + direction, mapper)
            size = (direction * remaining).sum().sqrt()
            directions.append((direction / size).flatten())
            changes.append(((slope - equations.right_side(left.xy[0] / left.windows)) / size).flatten())
            basis, response = torch.stack(directions), torch.stack(changes)
            shares = torch.linalg.pinv(basis @ response.T) @ (basis @ slope.flatten())
            remaining = slope - (shares @ response).view_as(slope)
            # The normal equations are in units of the power, summed over the bins of both signs.
            power = before - float(shares @ basis @ slope.flatten()) * self.model.framing.length
            history.append(power)
            if power <= 0 or len(history) > PATIENCE and abs(history[-1 - PATIENCE] / power - 1) < SETTLED:
                break
        if not directions:
            return taps, 0.0
        exact = taps + (shares @ basis).view_as(taps)
        after = self.left_by(target, support, exact, mapper)
        gain = math.log(before / max(1e-300, float(after.yy[0] @ problem.counts / after.windows)))
        return (exact, gain) if gain > 0 else (taps, 0.0)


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
