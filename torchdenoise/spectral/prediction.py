"""Linear prediction: it whitens a channel, and continues it past the ends of the data.

Padding with zeros would put a step into every sensor, which a filter with a wide dynamic range turns into
a spike. The forecast has the sensor's own spectrum, so the filter treats it like any other data.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.convolution import convolve, fast_length
from torchdenoise.spectral.transforms import irfft, rfft

MAX_ORDER = 256


def prediction_order(window_samples: int) -> int:
    return max(1, min(MAX_ORDER, window_samples // 4))


def reflection_coefficients(psd: Tensor, length: int, most: int = MAX_ORDER) -> Tensor:
    """Levinson's recursion on the autocorrelation of ``[channel, frequency]``; ``[channel, order]``."""
    spectrum = psd.detach().cpu().numpy().copy()
    # Removing each window's mean empties the two lowest bins, but the data themselves keep that power.
    spectrum[:, :2] = spectrum[:, :3].max(-1, keepdims=True)
    order = min(most, prediction_order(length))
    lags = np.fft.irfft(spectrum, length)[:, : order + 1]
    error = np.where(lags[:, 0] > 0, lags[:, 0] * (1 + 1e-11), 1.0)
    taps = np.eye(1, order + 1).repeat(len(lags), 0)
    reflection = np.zeros((len(lags), order))
    for m in range(1, order + 1):
        k = np.minimum(np.maximum(-np.einsum("ij,ij->i", taps[:, :m], lags[:, m:0:-1]) / error, -1 + 1e-13), 1 - 1e-13)
        taps[:, 1 : m + 1] += k[:, None] * taps[:, m - 1 :: -1]
        error *= 1 - k**2
        reflection[:, m - 1] = k
    return torch.from_numpy(reflection)


def error_filter(reflection: Tensor) -> Tensor:
    """The whitening taps, ``[channel, order + 1]``, starting with 1."""
    values = reflection.detach().cpu().double().numpy()
    return torch.tensor(_step_up(values.tobytes(), values.shape), device=reflection.device)


@lru_cache(maxsize=64)
def _step_up(coefficients: bytes, shape: tuple[int, int]) -> np.ndarray:
    reflection = np.frombuffer(coefficients).reshape(shape)
    taps = np.eye(1, shape[1] + 1).repeat(shape[0], 0)
    for m in range(1, shape[1] + 1):
        taps[:, 1 : m + 1] += reflection[:, m - 1, None] * taps[:, m - 1 :: -1]
    return taps


def forecast(x: Tensor, reflection: Tensor, count: int) -> Tensor:
    """The ``count`` samples expected to follow ``[..., channel, samples]``."""
    order = min(reflection.shape[-1], x.shape[-1])
    if order == 0 or count == 0:
        return x.new_zeros(*x.shape[:-1], count)
    taps = error_filter(reflection[:, :order])
    # Zeros after the data would leave these prediction errors. The forecast is what cancels them.
    errors = convolve(pad(x[..., -order:].double(), (order, order)), taps)[..., order:]
    # Dividing spectra runs the recursion; the damping keeps a slowly decaying tail from wrapping round.
    size = fast_length(4 * max(count, order + 1))
    damping = 1e-12 ** (torch.arange(max(count, order + 1), dtype=torch.float64, device=x.device) / size)
    spectrum = rfft(errors * damping[:order], size) / rfft(taps * damping[: order + 1], size)
    return (-irfft(spectrum, size)[..., :count] / damping[:count]).to(x.dtype)


def extend(x: Tensor, reflection: Tensor, before: int, after: int) -> Tensor:
    if not before and not after:
        return x
    earlier = forecast(x[..., : reflection.shape[-1]].flip(-1), reflection, before).flip(-1)
    return torch.cat([earlier, x, forecast(x, reflection, after)], dim=-1)


def extended_span(x: Tensor, reflection: Tensor, start: int, stop: int) -> Tensor:
    """``x[..., start:stop]``, where the span may reach past either end."""
    n, history = x.shape[-1], reflection.shape[-1]
    if start >= 0 and stop <= n:
        return x[..., start:stop]
    first, last = max(0, min(start, n - history)), min(n, max(stop, history))
    before = max(0, -start)
    extended = extend(x[..., first:last], reflection, before, max(0, stop - n))
    return extended[..., start - first + before : stop - first + before]
