"""Putting solved problems into a model, with the statistics that the guard needs and a record of the veto."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import warn
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.quality.cells import cell_length, cell_statistics, gaussian_ceiling
from torchdenoise.quality.spans import runs
from torchdenoise.quality.veto import Reason, Verdicts
from torchdenoise.solvers.closed_form import Problem, response_of
from torchdenoise.solvers.delays import aligned
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.windows import Windows
from torchdenoise.sources import evenly
from torchdenoise.spectral.cross_spectra import auto_spectra, pack_hermitian
from torchdenoise.spectral.framing import power
from torchdenoise.spectral.prediction import error_filter, reflection_coefficients

CALIBRATION_SAMPLES = 2**16
MAX_LISTED_SPANS = 200
REASONS = {
    Reason.MISSING: "missing data",
    Reason.SATURATED: "saturation",
    Reason.TARGET_TRANSIENT: "pulse, glitch or step",
    Reason.SENSOR_TRANSIENT: "pulse, glitch or step",
}


@torch.no_grad()
def install(model: Denoiser, problem: Problem, first_target: int, windows: Windows, options: FitOptions) -> None:
    """Fill the model's rows for one problem. The first problem also gives what all targets share."""
    rows = [first_target + target for target in problem.targets]
    statistics, length, count = model.statistics, model.framing.length, problem.folds.windows.sum()
    response = response_of(problem.solution.h, problem.auto, problem.delays, length, options)
    model.transfer_layer.weight[rows] = torch.view_as_real(response.resolve_conj())
    statistics.raw[rows] = problem.folds.yy.sum(0) / count
    statistics.residual[rows] = problem.solution.residual
    statistics.level[rows] = problem.solution.level
    statistics.windows[rows] = int(count)
    statistics.delays[rows] = problem.delays
    if 0 in rows:
        g_xx = aligned(problem.folds.targets(slice(0)).total(), -problem.delays, length).xx / count
        model.features.mean.copy_(problem.feature_mean)
        describe_sensors(model, g_xx, windows, problem.verdicts)
    for index, row in enumerate(rows):
        model.info["veto"][row] = _veto_report(model, row, windows, problem.verdicts.targets([index]))


@torch.no_grad()
def finish(model: Denoiser) -> None:
    features = model.features
    if features.count == features.inputs:
        # With no products, the means are only more offset, and cleaning can skip them.
        features.offset += features.mean * features.scale
        features.mean.zero_()
    describe_residual(model)


def describe_residual(model: Denoiser) -> None:
    """The last step of any measurement: what the guard needs to know of ``statistics.residual``."""
    statistics, framing = model.statistics, model.framing
    statistics.residual_reflection.copy_(reflection_coefficients(statistics.residual, framing.length))
    whitening = power(torch.fft.rfft(error_filter(statistics.residual_reflection), framing.length))
    density = torch.as_tensor(framing.density_scale, device=model.device) * framing.fs / framing.length
    statistics.residual_error.copy_((whitening * statistics.residual * density).sum(-1).sqrt())
    model.mark_measured()


def describe_sensors(model: Denoiser, g_xx: Tensor, windows: Windows, verdicts: Verdicts) -> None:
    """Store their mean cross-spectra, and from those the forecasts and the guard's thresholds."""
    model.statistics.packed_xx.copy_(pack_hermitian(g_xx))
    model.statistics.feature_reflection.copy_(reflection_coefficients(auto_spectra(g_xx), model.framing.length))
    _calibrate_guard(model, windows, verdicts)


def note(model: Denoiser, message: str) -> None:
    model.info["warnings"].append(message)


def warn_of_notes(model: Denoiser) -> None:
    for message in model.info["warnings"]:
        warn(message)


def _calibrate_guard(model: Denoiser, windows: Windows, verdicts: Verdicts) -> None:
    """Set the thresholds from windows that the fit kept, among them the loudest."""
    length, kept = model.framing.length, verdicts.kept[0].cpu().numpy()
    per_piece = max(1, 2**13 // model.framing.hop)
    whole = [(a, min(a + per_piece, stop) - 1) for start, stop in runs(kept) for a in range(start, stop, per_piece)]
    count = max(2, CALIBRATION_SAMPLES // max(length, 2**13))
    loudness = np.where(kept, verdicts.loudness[0].cpu().numpy(), 0)
    loudest = [(index, index) for index in np.argsort(-loudness)[:8] if loudness[index] > 1]
    ordinary = evenly(whole, count)

    def statistics_of(pieces: list[tuple[int, int]]) -> list[Tensor]:
        by_length: dict[int, list[Tensor]] = {}
        for first, last in pieces:
            start = int(windows.starts[first])
            stop = min(int(windows.starts[last]) + length, int(windows.bounds[first, 1]), start + length + 2**14)
            aux = windows.source.read_inputs(start, stop).to(model.device)
            by_length.setdefault(stop - start, []).append(model.features.usable(aux, windows.dtype)[0])
        reflection = model.statistics.feature_reflection[: model.features.inputs]
        return [v for group in by_length.values() for v in cell_statistics(torch.stack(group), reflection, length)]

    usual = torch.cat(statistics_of(ordinary), dim=-1)
    values = [usual, *statistics_of(loudest)]
    common = usual.kthvalue(max(1, int(0.99 * usual.shape[-1])), -1).values
    unusual = torch.maximum(gaussian_ceiling(usual, cell_length(length)), 1.5 * common)
    # Rounding error alone must never look like a glitch.
    unusual = unusual.clamp(min=1e3 * torch.finfo(torch.float32).eps)
    model.statistics.unusual.copy_(unusual)
    model.statistics.unseen.copy_(torch.maximum(unusual, 2 * torch.cat(values, dim=-1).amax(-1)))


def _veto_report(model: Denoiser, row: int, windows: Windows, verdicts: Verdicts) -> dict[str, Any]:
    """What was cut and why. Times are seconds from the start of the data."""
    name, framing = model.target_names[row], model.framing
    reason, culprit = verdicts.reason[0].cpu().numpy(), verdicts.culprit[0].cpu().numpy()
    cuts = []
    for code, sensor in sorted(set(zip(reason[reason > 0].tolist(), culprit[reason > 0].tolist(), strict=True))):
        chosen = (reason == code) & (culprit == sensor)
        spans = [(windows.starts[a], windows.starts[b - 1] + framing.length) for a, b in runs(chosen)]
        cuts.append(
            {
                "reason": REASONS[Reason(code)],
                "channel": None if code == Reason.MISSING else name if sensor < 0 else model.input_names[sensor],
                "windows": int(chosen.sum()),
                "spans": (np.array(spans[:MAX_LISTED_SPANS]) / framing.fs).tolist(),
            }
        )
    kept = reason == Reason.KEPT
    loud = int((kept & (verdicts.loudness[0].cpu().numpy() > 1)).sum())
    return {
        "target": name,
        "windows": len(reason),
        "kept": int(kept.sum()),
        "loud_kept": loud,
        "cuts": cuts,
        "pulses_in_sensors": bool(verdicts.crosstalk[0].any()),
    }
