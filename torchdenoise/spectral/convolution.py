"""Linear convolution. Every filter in the package runs through here."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.allocation import new_empty
from torchdenoise.spectral.transforms import irfft, is_plain, rfft

# Samples transformed at once: small enough to stay in the cache.
CHUNK_SAMPLES = 2**18
FEW_SAMPLES = 16
# So many rows are transformed in the time of one or two.
LANES = 4
SINC_HALF_WIDTH = 24


def fast_length(length: int) -> int:
    base = 1 << max(length - 1, 1).bit_length()
    return next(size for size in (5 * base // 8, 3 * base // 4, base) if size >= length)


def block_size(taps: int) -> int:
    return max(2048, 1 << (3 * taps).bit_length())


def _spectra_of(taps: Tensor, size: int) -> Tensor:
    """Many long filters go one output at a time, which spares a padded copy of them all."""
    if taps.ndim < 3 or not is_plain(taps) or taps[..., 0].numel() * size <= 8 * CHUNK_SAMPLES:
        return rfft(taps, size)
    spectra = new_empty(taps, (*taps.shape[:-1], size // 2 + 1), taps.dtype.to_complex())
    for output, own in zip(spectra, taps, strict=True):
        output.copy_(rfft(own, size))
    return spectra


class FilterBank:
    """FIR taps that remember their spectra, for when many blocks pass through them.

    With ``mixing`` the taps are ``[output, channel, taps]`` and channels are summed. Without it they are
    ``[channel or 1, taps]``. Only the valid part of the convolution is returned.
    """

    def __init__(self, taps: Tensor, mixing: bool = True) -> None:
        self.taps, self.mixing = taps, mixing
        self._responses: dict[tuple[int, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_responses": {}}

    def _response(self, size: int, dtype: torch.dtype) -> Tensor:
        if (response := self._responses.get((size, dtype))) is None:
            response = _spectra_of(self.taps.to(dtype), size)[..., None, :]
            self._responses = dict(list(self._responses.items())[-1:]) | {(size, dtype): response}
        return response

    def _directly(self, x: Tensor) -> Tensor:
        """For the few samples of a causal stream's push, sums cost less than transforms."""
        if not (is_plain(x) and is_plain(self.taps)):
            return torch.einsum("oct,cst->os", self.taps.flip(-1).to(x.dtype), x.unfold(-1, self.taps.shape[-1], 1))
        # PyTorch would wake its threads for this, which takes several times longer than the sums.
        rows, taps = x.numpy(), self.taps.numpy()
        sums = [sum(np.convolve(row, own, "valid") for row, own in zip(rows, output, strict=True)) for output in taps]
        return torch.from_numpy(np.array(sums, dtype=rows.dtype))

    def __call__(self, x: Tensor) -> Tensor:
        overlap, channels = self.taps.shape[-1] - 1, x.shape[-2]
        if self.mixing and x.ndim == 2 and 0 < x.shape[-1] - overlap <= FEW_SAMPLES:
            return self._directly(x)
        size = min(fast_length(x.shape[-1]), block_size(overlap + 1))
        step, wanted, response = size - overlap, x.shape[-1] - overlap, self._response(size, x.dtype)
        fewest = LANES if self.mixing and len(response) < LANES else 1
        stride = step * max(fewest, CHUNK_SAMPLES // (size * math.prod(x.shape[:-1])))
        rows = len(response) if self.mixing else channels
        out = new_empty(x, (*x.shape[:-2], rows, -(-wanted // step), step), x.dtype)
        for start in range(0, wanted, stride):
            count = min(stride, wanted - start)
            piece = x[..., start : start + count + overlap]
            spectra = rfft((pad(piece, (0, -count % step)) if count % step else piece).unfold(-1, size, step))
            blocks = slice(start // step, start // step + spectra.shape[-2])
            if not self.mixing:
                out[..., blocks, :] = irfft(spectra * response, size)[..., overlap:]
                continue
            together = max(-(-LANES // spectra.shape[-2]), CHUNK_SAMPLES // (4 * spectra[..., 0, :, :].numel()))
            for first in range(0, len(response), together):
                outputs = slice(first, first + together)
                total = spectra[..., :1, :, :] * response[outputs, 0]
                for channel in range(1, channels):
                    total.addcmul_(spectra[..., channel : channel + 1, :, :], response[outputs, channel])
                out[..., outputs, blocks, :] = irfft(total, size)[..., overlap:]
        return out.flatten(-2)[..., :wanted]


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Filter each channel of ``[..., channel, samples]`` with ``[channel or 1, taps]``; the valid part."""
    return FilterBank(taps, mixing=False)(x)


def mix(x: Tensor, taps: Tensor) -> Tensor:
    """Filter with ``[output, channel, taps]`` and sum over channels; the valid part."""
    return FilterBank(taps)(x)


def filter_in_blocks(x: Tensor, taps: Tensor) -> Tensor:
    """``mix`` for taps with three axes, else ``convolve``. Overlap-save is the fastest on long data."""
    return FilterBank(taps, mixing=taps.ndim == 3)(x)


def filter_at_once(x: Tensor, taps: Tensor) -> Tensor:
    """``filter_in_blocks`` as one transform. With no loop and nothing in place, it traces and maps."""
    samples = x.shape[-1]
    # Plain arithmetic, which a symbolic length allows, keeps the largest prime factor small.
    size = (samples + 1023) // 1024 * 1024
    spectra, response = torch.fft.rfft(x, size), torch.fft.rfft(taps.to(x.dtype), size)
    filtered = (spectra.unsqueeze(-3) * response).sum(-2) if taps.ndim == 3 else spectra * response
    return torch.fft.irfft(filtered, size).narrow(-1, taps.shape[-1] - 1, samples - taps.shape[-1] + 1)


def centred_taps(h: Tensor, length: int) -> Tensor:
    """The two-sided impulse response of ``h``, with zero lag at index ``length // 2``."""
    return irfft(h, length).roll(length // 2, -1)


def fractional_advance(fraction: float) -> Tensor:
    """Taps, ``[1, 2·SINC_HALF_WIDTH + 1]``, that read a band-limited signal ``fraction`` of a sample later."""
    lags = torch.arange(-SINC_HALF_WIDTH, SINC_HALF_WIDTH + 1, dtype=torch.float64) + fraction
    kaiser = torch.i0(8 * (1 - (lags / (SINC_HALF_WIDTH + 1)) ** 2).sqrt())
    taps = torch.sinc(lags) * kaiser
    return (taps / taps.sum())[None]
