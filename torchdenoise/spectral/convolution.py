"""Linear convolution by overlap-save. Every filter in the package runs through here."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# Samples transformed at once: small enough to stay in the cache.
CHUNK_SAMPLES = 2**19
SINC_HALF_WIDTH = 24


def fast_length(length: int) -> int:
    base = 1 << max(length - 1, 1).bit_length()
    return next(size for size in (5 * base // 8, 3 * base // 4, base) if size >= length)


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Filter each channel of ``[..., channel, samples]`` with ``[channel or 1, taps]``; the valid part."""
    return _overlap_save(x, taps, mixing=False)


def mix(x: Tensor, taps: Tensor) -> Tensor:
    """Filter with ``[output, channel, taps]`` and sum over channels; the valid part."""
    return _overlap_save(x, taps, mixing=True)


def _overlap_save(x: Tensor, taps: Tensor, mixing: bool) -> Tensor:
    overlap = taps.shape[-1] - 1
    size = min(fast_length(x.shape[-1]), max(8192, 1 << (3 * overlap).bit_length()))
    step, wanted = size - overlap, x.shape[-1] - overlap
    response = torch.fft.rfft(taps.to(x.dtype), size)[..., None, :]
    rows = math.prod(x.shape[:-2]) * max(x.shape[-2], len(taps))
    stride = step * max(1, CHUNK_SAMPLES // (size * rows))
    out = x.new_empty(*x.shape[:-2], len(taps) if mixing else x.shape[-2], -(-wanted // step), step)
    for start in range(0, wanted, stride):
        count = min(stride, wanted - start)
        piece = x[..., start : start + count + overlap]
        if count % step:
            piece = pad(piece, (0, -count % step))
        spectra = torch.fft.rfft(piece.unfold(-1, size, step))
        if mixing:
            total = spectra[..., :1, :, :] * response[:, 0]
            for channel in range(1, x.shape[-2]):
                total.addcmul_(spectra[..., channel : channel + 1, :, :], response[:, channel])
        else:
            total = spectra * response
        out[..., start // step : start // step + total.shape[-2], :] = torch.fft.irfft(total, size)[..., overlap:]
    return out.flatten(-2)[..., :wanted]


def centred_taps(h: Tensor, length: int) -> Tensor:
    """The two-sided impulse response of ``h``, with zero lag at index ``length // 2``."""
    return torch.fft.irfft(h, length).roll(length // 2, -1)


def fractional_advance(fraction: float) -> Tensor:
    """Taps, ``[1, 2·SINC_HALF_WIDTH + 1]``, that read a band-limited signal ``fraction`` of a sample later."""
    lags = torch.arange(-SINC_HALF_WIDTH, SINC_HALF_WIDTH + 1, dtype=torch.float64) + fraction
    kaiser = torch.i0(8 * (1 - (lags / (SINC_HALF_WIDTH + 1)) ** 2).sqrt())
    taps = torch.sinc(lags) * kaiser
    return (taps / taps.sum())[None]
