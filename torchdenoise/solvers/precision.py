"""Whether rounding in single precision would limit a fit."""

import torch
from torch import Tensor

from torchdenoise.nn.features import standardize
from torchdenoise.solvers.survey import Levels
from torchdenoise.sources import Source, pieces_of, sample_of
from torchdenoise.spectral.cross_spectra import CrossSpectra, cross_spectra, residual_power
from torchdenoise.spectral.framing import Framing, ratio, window_spectra
from torchdenoise.spectral.solve import RANK_TOLERANCE, ROUNDING_SHARE, transfer_functions

# The trial is short, with windows that leave this many for each sensor.
TRIAL_SAMPLES, WINDOWS_PER_SENSOR = 2**16, 16
# Double precision takes twice as long, which is worth this share of the residual power. The trial overstates it.
WORTHWHILE = 0.03


def needs_double(source: Source, sensors: Levels, targets: Levels) -> bool:
    """Solve a sample in double precision, and see how much more the rounding of single precision would leave."""
    sample = sample_of(source, TRIAL_SAMPLES)
    length = max(WINDOWS_PER_SENSOR, TRIAL_SAMPLES // (WINDOWS_PER_SENSOR * len(source.input_names)))
    framing = Framing(length, 1.0)
    frames = []
    for span in pieces_of(sample.segments, TRIAL_SAMPLES):
        x = standardize(source.read_inputs(*span).detach().cpu(), sensors.offset, 1 / sensors.scale, torch.float64)
        y = standardize(source.read_targets(*span).detach().cpu(), targets.offset, 1 / targets.scale, torch.float64)
        if x.shape[-1] >= length:
            frames.append(framing.frames(torch.cat([x, y])))
    if not frames:
        return True
    spectra = window_spectra(torch.cat(frames, 1)).nan_to_num_(0, 0, 0)
    sums = cross_spectra(spectra[: len(sensors.scale)], spectra[len(sensors.scale) :])
    single, double = (_residual(sums, RANK_TOLERANCE[dtype]) for dtype in (torch.float32, torch.float64))
    in_all = ratio(single.sum(-1), double.sum(-1))
    in_typical_bin = ratio(single, double).mean(-1)
    return bool(torch.maximum(in_all, in_typical_bin).max() > 1 + WORTHWHILE)


def _residual(sums: CrossSpectra, tolerance: float) -> Tensor:
    """Return the power left in new data by a solve that has this rank tolerance."""
    h = transfer_functions(sums.xx, sums.xy, tolerance)
    spare_windows = (sums.windows - (h != 0).sum(-2)).clamp(min=1)
    left = residual_power(sums, h).clamp(min=0) / spare_windows
    return left + ROUNDING_SHARE * tolerance * sums.yy / sums.windows
