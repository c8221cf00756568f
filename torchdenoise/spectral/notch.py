"""The baseline that the paper compares with."""

import numpy as np
from numpy.typing import ArrayLike

from torchdenoise.errors import InputError, positive


class Notch:
    """A causal second-order notch that keeps its state from one chunk to the next."""

    def __init__(self, fs: float, frequency: float, quality: float) -> None:
        from scipy import signal

        if not positive("notch.frequency", frequency, "Hz") < positive("fs", fs, "Hz") / 2:
            raise InputError(f"A notch at {frequency:g} Hz is not below half the rate, {fs / 2:g} Hz. Lower it.")
        self.b, self.a = signal.iirnotch(frequency, positive("notch.quality", quality), fs)
        self.state: np.ndarray | None = None

    def __call__(self, x: ArrayLike) -> np.ndarray:
        from scipy import signal

        x = np.asarray(x, dtype=float)
        good = np.isfinite(x)
        if not good.all():
            level = np.where(good, x, 0).sum(-1, keepdims=True) / good.sum(-1, keepdims=True).clip(1)
            x = np.where(good, x, level)
        if self.state is None:
            self.state = signal.lfilter_zi(self.b, self.a) * x[..., :1]
        filtered, self.state = signal.lfilter(self.b, self.a, x, zi=self.state)
        return np.where(good, filtered, np.nan)


def notch(x: ArrayLike, fs: float, frequency: float = 60.0, quality: float = 30.0) -> np.ndarray:
    """Return ``x`` with one line filtered out. The pulses lose that band too, and therefore ring."""
    return Notch(fs, frequency, quality)(x)
