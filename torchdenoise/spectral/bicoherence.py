"""The bicoherence of the paper's appendix."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.errors import InputError
from torchdenoise.limits import MAX_BICOHERENCE_CELLS
from torchdenoise.progress import tracked
from torchdenoise.sources import Samples, Span, as_array, to_tensor
from torchdenoise.spectral.framing import Framing, power, ratio, window_spectra

BATCH_SAMPLES = 2**20
# Small enough that a tile of triple products stays in the cache.
TILE_ELEMENTS = 2**17
Band = Sequence[float] | None


@dataclass(frozen=True)
class Bicoherence:
    """``values[f1, f2]`` is from 0 to 1, and 0 where ``f1 + f2`` is past half the sample rate."""

    f1: np.ndarray
    f2: np.ndarray
    values: np.ndarray
    windows: int

    @property
    def significance(self) -> float:
        """The level that 5% of cells pass by chance."""
        return self.level(0.05)

    def level(self, chance: float) -> float:
        """The level that a cell of Gaussian noise passes with this probability."""
        return float(np.sqrt(1 - chance ** (1 / max(1, self.windows - 1))))


def bicoherence(
    x: Samples,
    fs: float,
    window: float,
    f1: Band = None,
    f2: Band = None,
    *,
    second: Samples | None = None,
    target: Samples | None = None,
) -> Bicoherence:
    """Measure how strongly the phases at f₁ and f₂ are tied to that at their sum, which shows a nonlinear coupling.

    This is ``|⟨X₁*[f₁] X₂*[f₂] Y[f₁+f₂]⟩| / sqrt(⟨|X₁X₂|²⟩⟨|Y|²⟩)``, averaged over half-overlapping Hann windows.

    Args:
        x: ``[samples]`` or ``[events, samples]``.
        f1, f2: Bands in Hz, ends included. The default is everything.
        second, target: ``X₂`` and ``Y``, to relate sensors to a detector. Both default to ``x``.
    """
    signals = [as_array("x", x)] + [
        as_array(n, s) for n, s in (("second", second), ("target", target)) if s is not None
    ]
    if signals[0].ndim not in (1, 2) or any(signal.shape != signals[0].shape for signal in signals):
        raise InputError(
            f"The signals have shapes {[tuple(s.shape) for s in signals]}. Give all as [samples] or [events, samples]."
        )
    length = signals[0].shape[-1]
    flat = [signal.reshape(-1) for signal in signals]
    return bicoherence_of(
        lambda start, stop: torch.stack([to_tensor(signal[start:stop]).detach().double() for signal in flat]),
        [(start, start + length) for start in range(0, len(flat[0]), max(1, length))],
        Framing.from_seconds(window, fs),
        (f1, f2),
        (0, int(second is not None), len(signals) - 1 if target is not None else 0),
    )


def bicoherence_of(
    read: Callable[[int, int], Tensor],
    segments: list[Span],
    framing: Framing,
    bands: tuple[Band, Band],
    rows: tuple[int, int, int],
) -> Bicoherence:
    """In bounded memory. ``read`` gives ``[channel, samples]``; ``rows`` are those of X₁, X₂ and Y."""
    first, second = (_bins(name, band, framing) for name, band in zip(("f1", "f2"), bands, strict=True))
    if len(first) * len(second) > MAX_BICOHERENCE_CELLS:
        raise InputError(
            f"{len(first):,} × {len(second):,} frequencies are past the limit of {MAX_BICOHERENCE_CELLS:,} cells. "
            "Narrow f1 and f2, or use a shorter window."
        )
    third = range(first[0] + second[0], first[-1] + second[-1] + 1)
    sums: list[Tensor] = []
    windows, scale = 0, None
    for spectra in _spectra(read, segments, framing):
        spectra = pad(spectra, (0, max(0, third.stop - spectra.shape[-1])))
        parts = [
            spectra[row, :, bins.start : bins.stop] for row, bins in zip(rows, (first, second, third), strict=True)
        ]
        # Each bin in units of its own size, so that single precision suffices for any spectrum.
        scale = scale or [_inverse_size(part) for part in parts]
        x1, x2, y = ((part * factor).to(torch.complex64) for part, factor in zip(parts, scale, strict=True))
        terms = [
            _bispectrum(x1, x2, y).to(torch.complex128),
            power(x1).double().T @ power(x2).double(),
            power(y).double().sum(0),
        ]
        sums = [total.add_(term) for total, term in zip(sums, terms, strict=True)] if sums else terms
        windows += len(y)
    if windows < 2:
        raise InputError(f"window={framing.seconds:g} s leaves {windows} usable windows. Use a shorter one.")
    values = ratio(power(sums[0]), sums[1] * sums[2].unfold(0, len(second), 1)).sqrt().clamp(max=1)
    return Bicoherence(framing.frequencies[first], framing.frequencies[second], values.cpu().numpy(), windows)


def _inverse_size(spectra: Tensor) -> Tensor:
    size = power(spectra).mean(0).sqrt()
    return 1 / torch.where(size > 0, size, 1)


def _bins(name: str, band: Band, framing: Framing) -> range:
    count = framing.length // 2 + 1
    try:
        low, high = (0.0, framing.fs / 2) if band is None else map(float, band)
        bins = range(
            max(0, int(np.ceil(low * framing.seconds - 1e-6))),
            min(count, int(high * framing.seconds + 1e-6) + 1),
        )
    except (TypeError, ValueError, OverflowError):
        bins = range(0)
    if not bins:
        raise InputError(
            f"{name}={band!r} holds no frequency. Give (low, high) in Hz between 0 and {framing.fs / 2:g}, "
            f"at least {1 / framing.seconds:.3g} apart."
        )
    return bins


def _spectra(read: Callable[[int, int], Tensor], segments: list[Span], framing: Framing) -> Iterator[Tensor]:
    """Batches of ``[channel, window, frequency]``, without windows that hold NaN."""
    count = max(16, min(256, BATCH_SAMPLES // framing.length))
    step, overlap = count * framing.hop, framing.length - framing.hop
    spans = [
        (first, min(stop, first + step + overlap))
        for start, stop in segments
        for first in range(start, stop - framing.length + 1, step)
    ]
    waiting: list[Tensor] = []
    for number, span in enumerate(tracked(spans, "Bicoherence")):
        frames = framing.frames(read(*span).double())
        good = frames.sum(-1).isfinite().all(0)
        if good.any():
            waiting.append(frames if good.all() else frames[:, good])
        if waiting and (sum(part.shape[1] for part in waiting) >= count or number == len(spans) - 1):
            yield window_spectra(torch.cat(waiting, dim=1))
            waiting = []


def _bispectrum(x1: Tensor, x2: Tensor, y: Tensor) -> Tensor:
    """``Σ X₁*[i] X₂*[j] Y[i+j]`` over the first axis."""
    if x2.shape[1] > x1.shape[1]:
        return _bispectrum(x2, x1, y).T
    x1, x2, y = (
        x1.T.conj().resolve_conj().contiguous(),
        x2.T.conj().resolve_conj().contiguous(),
        y.T.contiguous(),
    )
    shifted = y.unfold(0, len(x2), 1).transpose(1, 2)
    step = max(1, TILE_ELEMENTS // x2.numel())
    tile = x2.new_empty(step, *x2.shape)
    out = x2.new_empty(len(x1), len(x2), 1)
    for first in range(0, len(x1), step):
        rows = slice(first, first + step)
        products = torch.mul(shifted[rows], x2, out=tile[: len(x1[rows])])
        torch.bmm(products, x1[rows, :, None], out=out[rows])
    return out[..., 0]
