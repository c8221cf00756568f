"""Measures of a short disturbance in a whitened channel, cell by cell."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchdenoise.spectral.convolution import CHUNK_SAMPLES, convolve
from torchdenoise.spectral.prediction import error_filter, extended_span

# A slow pulse hides in single samples, so the local mean is also watched over these many cells.
SLOW_SCALES = (1, 4, 16)
STATISTICS = 2 + len(SLOW_SCALES)


def cell_length(window_samples: int) -> int:
    return max(4, min(64, window_samples // 32))


def baseline_cells(window_samples: int) -> int:
    """How many past cells give the local baseline, so that a changed offset is no transient."""
    return max(2, min(64, window_samples // (8 * cell_length(window_samples))))


def whitened_cells(x: Tensor, reflection: Tensor, cell: int, start: int, stop: int) -> Tensor:
    """Prediction errors of the cells ``start`` to ``stop``, ``[..., channel, cells, cell]``."""
    span = extended_span(x, reflection, start * cell - reflection.shape[-1], stop * cell)
    return convolve(span, error_filter(reflection)).unflatten(-1, (-1, cell))


def trailing_mean(values: Tensor, count: int) -> Tensor:
    """The mean of each value and the ``count − 1`` before it, as far as there are any."""
    rows = pad(values.reshape(-1, 1, values.shape[-1]), (count - 1, 0))
    available = torch.arange(1, values.shape[-1] + 1, device=values.device).clamp(max=count)
    return avg_pool1d(rows, count, stride=1).reshape(values.shape) * (count / available.to(values.dtype))


def cell_statistics(x: Tensor, reflection: Tensor, window_samples: int, span: tuple[int, int] | None = None) -> Tensor:
    """Spread, range and slow excursions of each cell in ``span``, ``[..., channel, statistic, cells]``."""
    cell = cell_length(window_samples)
    first, cells = span or (0, -(-x.shape[-1] // cell))
    step = max(128, 8 * CHUNK_SAMPLES // (cell * x[..., :1].numel()))
    pieces = []
    for start in range(first, cells, step):
        errors = whitened_cells(x, reflection, cell, start, min(cells, start + step))
        mean = errors.mean(-1)
        spread = torch.linalg.vector_norm(errors - mean[..., None], dim=-1)
        pieces.append(torch.stack([spread, errors.amax(-1) - errors.amin(-1), mean]))
    spread, extent, mean = torch.cat(pieces, dim=-1)
    memory = baseline_cells(window_samples)
    excursion = mean - trailing_mean(mean, memory)
    slow = [trailing_mean(excursion, min(scale, memory)).abs() for scale in SLOW_SCALES]
    return torch.stack([spread, extent, *slow], dim=-2)


def gaussian_factors(cell: int) -> list[float]:
    """Return for each statistic how many times its median Gaussian noise stays below. That is about 7 σ."""
    return [1.1 + 6 / cell**0.5, 1.3 + 7 / cell**0.5, *[10.5] * len(SLOW_SCALES)]


def gaussian_ceiling(statistics: Tensor, cell: int) -> Tensor:
    """Return what Gaussian noise with the median of ``[..., statistic, cells]`` stays below."""
    return statistics.median(-1).values * statistics.new_tensor(gaussian_factors(cell))
