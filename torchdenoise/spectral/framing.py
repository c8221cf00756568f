"""Cutting a stream into Hann windows, and their spectra."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError, positive
from torchdenoise.limits import check_model_size
from torchdenoise.spectral.allocation import empty
from torchdenoise.spectral.transforms import is_plain, rfft
from torchdenoise.threads import for_each_part

MIN_WINDOW_SAMPLES = 4
# Samples that are windowed and transformed at once, so that their copies stay in the cache, and the fewest windows.
TILE, TILE_ROWS = 2**18, 20


@dataclass(frozen=True)
class Framing:
    """Hann windows with half overlap and the mean removed, as in ``scipy.signal.csd``."""

    length: int
    fs: float

    @classmethod
    def from_seconds(cls, window: object, fs: object) -> "Framing":
        rate = positive("fs", fs, "Hz")
        length = round(min(positive("window", window, "seconds") * rate, 1e18))
        if length < MIN_WINDOW_SAMPLES:
            raise InputError(
                f"window={window} s is {length} samples at {rate:g} Hz. "
                f"Use window={MIN_WINDOW_SAMPLES / rate:.3g} or more."
            )
        check_model_size(length, 1)
        return cls(length, rate)

    @property
    def hop(self) -> int:
        return self.length - self.length // 2

    @property
    def seconds(self) -> float:
        return self.length / self.fs

    @property
    def frequencies(self) -> np.ndarray:
        return np.fft.rfftfreq(self.length, 1 / self.fs)

    @property
    def density_scale(self) -> np.ndarray:
        """Turns a mean ``|X|²`` into a one-sided power spectral density: the paper's ``2/T``."""
        return one_sided(self.length) / (self.fs * 3 * self.length / 8)

    @property
    def variance_scale(self) -> np.ndarray:
        """Turns a mean ``|X|²`` into each bin's part of the variance."""
        return self.density_scale * self.fs / self.length

    def starts(self, segments: Iterable[tuple[int, int]]) -> np.ndarray:
        """First samples of all the windows that lie inside a segment."""
        runs = [np.arange(start, stop - self.length + 1, self.hop) for start, stop in segments]
        return np.concatenate(runs) if runs else np.zeros(0, dtype=np.int64)

    def frames(self, x: Tensor) -> Tensor:
        """``[..., samples]`` as a view ``[..., windows, length]``."""
        return x.unfold(-1, self.length, self.hop)

    def psd(self, x: Tensor) -> Tensor:
        """Welch's one-sided power spectral density."""
        mean = power(window_spectra(self.frames(x))).mean(-2)
        return mean * torch.as_tensor(self.density_scale, device=x.device)


def one_sided(length: int) -> np.ndarray:
    """How many bins of a two-sided spectrum each one-sided bin stands for."""
    count = np.full(length // 2 + 1, 2.0)
    count[0] = 1
    if length % 2 == 0:
        count[-1] = 1
    return count


def window_spectra(frames: Tensor, mean: Tensor | None = None) -> Tensor:
    """Spectra of ``[..., length]`` frames, each with its mean removed and a Hann window applied."""
    mean = frames.mean(-1) if mean is None else mean
    length = frames.shape[-1]
    window = _hann(length, frames.dtype, frames.device)
    if frames.ndim == 3 and frames.numel() > 2 * TILE and is_plain(frames):
        spectra = _in_tiles(frames, window)
    else:
        spectra = rfft(frames * window)
    # A constant under a Hann window lies in just these two bins, so it is cheapest to remove here.
    spectra[..., :2] -= mean[..., None] * mean.new_tensor([length / 2, -length / 4])
    return spectra


def _in_tiles(frames: Tensor, window: Tensor) -> Tensor:
    # As an array, so that workers can fill it whatever mode the caller is in.
    spectra = empty((*frames.shape[:-1], len(window) // 2 + 1), frames.dtype.to_complex(), frames.device).numpy()
    rows = max(TILE_ROWS, TILE // len(window))
    channels = max(1, rows // frames.shape[1])

    def transform(corner: tuple[int, int]) -> None:
        tile = slice(corner[0], corner[0] + channels), slice(corner[1], corner[1] + rows)
        spectra[tile] = rfft(frames[tile] * window).numpy()

    for_each_part(transform, product(range(0, len(frames), channels), range(0, frames.shape[1], rows)))
    return torch.from_numpy(spectra)


@lru_cache(maxsize=8)
def _hann(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.hann_window(length, dtype=torch.float64, device=device).to(dtype)


def power(spectrum: Tensor) -> Tensor:
    """``|z|²`` without the square root that ``abs`` takes."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def delay_phase(delays: Tensor, length: int) -> Tensor:
    """``exp(-2πifτ)``, ``[..., frequency]``, for delays in samples."""
    bins = torch.arange(length // 2 + 1, dtype=torch.float64, device=delays.device)
    angle = delays[..., None] * bins * (-2 * math.pi / length)
    return torch.complex(angle.cos(), angle.sin())


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Division by a power, with 0 where the power is 0. It needs no epsilon, so it works at any scale."""
    usable = denominator > 0
    return numerator * (usable / torch.where(usable, denominator, 1))
