"""Noticing that pulses come too often for the window, and finding a window that fits between them."""

import numpy as np
import torch
from torch import Tensor

from torchdenoise.estimation.windows import Windows
from torchdenoise.sources import Source, Span
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.spectral.prediction import reflection_coefficients
from torchdenoise.transients.cells import cell_length, cell_statistics, gaussian_ceiling
from torchdenoise.transients.spans import runs


def examined_span(source: Source, length: int) -> Span:
    """Eight windows, or more if they are short, from the middle of the longest segment."""
    start, stop = max(source.segments, key=lambda segment: segment[1] - segment[0])
    spare = max(0, stop - start - max(8 * length, 2**15))
    return start + spare // 2, stop - (spare + 1) // 2


def advice_on_window(windows: Windows, target: int) -> str | None:
    span = examined_span(windows.source, windows.framing.length)
    raw = windows.source.select([target]).read_targets(*span).detach().to(windows.device)
    return crowding_advice((raw - windows.target_offset[target]) / windows.target_scale[target], windows.framing)[0]


def crowding_advice(signals: Tensor, framing: Framing) -> list[str | None]:
    """For each of ``[channel, samples]``: a sentence if most windows hold a transient, else None."""
    length = min(framing.length, 4096)
    if signals.shape[-1] < max(1024, 2 * framing.length) or length < 64:
        return [None] * len(signals)
    signals = signals.nan_to_num(0, 0, 0).float()
    reflection = reflection_coefficients(Framing(length, 1.0).psd(signals[:, : 2**16]), length).to(signals.device)
    statistics, cell = cell_statistics(signals, reflection, length), cell_length(length)
    hits = (statistics > 1.5 * gaussian_ceiling(statistics, cell)[..., None]).any(-2)
    return [_advice(row, cell, framing) for row in hits]


def _advice(hits: Tensor, cell: int, framing: Framing) -> str | None:
    gaps = np.array([stop - start for start, stop in runs(~hits)]) * cell
    total = len(hits) * cell

    def free_share(window: float) -> float:
        return float((gaps - window).clip(0).sum() / (total - window))

    if len(gaps) < 4 or free_share(framing.length) > 0.25:
        return None
    # Whitening shows only a pulse's onset, so half of each gap is left for its tail.
    fitting = (w for w in np.geomspace(framing.length, MIN_WINDOW_SAMPLES, 200) if free_share(2 * w) > 0.3)
    window = next(fitting, MIN_WINDOW_SAMPLES) / framing.fs
    return (
        f"Pulses come about every {total / (len(gaps) - 1) / framing.fs:.2g} s, too often for "
        f"window={framing.seconds:g} s. Use window={window:.2g}, or fit on a run without pulses."
    )


def is_crowded(residual: Tensor, framing: Framing) -> list[str | None]:
    with torch.no_grad():
        return crowding_advice(residual - residual.nanmedian(-1, keepdim=True).values, framing)
