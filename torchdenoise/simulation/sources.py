"""The ingredients of a simulated laboratory. Random signals have about unit variance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

TABLE = 2**16


class Laboratory:
    def __init__(self, fs: float, duration: float, seed: int) -> None:
        self.fs, self.samples = fs, round(fs * duration)
        self.rng = np.random.default_rng(seed)

    @cached_property
    def time(self) -> np.ndarray:
        return np.arange(self.samples) / self.fs

    def white(self) -> np.ndarray:
        return self.rng.standard_normal(self.samples)

    def _flicker_filter(self, knee: float) -> np.ndarray:
        """Sections whose power gain is about ``1 + knee/f``, from a staircase of poles and zeros."""
        zeros = knee / 10 ** np.arange(4.0)
        response = np.array([np.exp(-2 * np.pi * corners / self.fs) for corners in (zeros, zeros / 10**0.5)])
        return signal.zpk2sos(response[0], response[1], 1.0)

    def electronics(self, knee: float) -> np.ndarray:
        """White noise of unit variance, plus 1/f noise that takes over below ``knee`` Hz."""
        return signal.sosfilt(self._flicker_filter(knee), self.white())

    def electronics_psd(self, knee: float, frequencies: np.ndarray) -> np.ndarray:
        return 2 / self.fs * np.abs(signal.sosfreqz(self._flicker_filter(knee), frequencies, fs=self.fs)[1]) ** 2

    def wander(self, seconds: float) -> np.ndarray:
        """A smooth random curve that changes over about this long."""
        knots = np.arange(-1, self.samples / self.fs / seconds + 3) * seconds
        return CubicSpline(knots, self.rng.standard_normal(len(knots)))(self.time)

    def cycles(self, frequency: float, wander: float = 0.0, seconds: float = 30.0) -> np.ndarray:
        """The phase, in turns, of a source whose frequency wanders by ``wander`` Hz."""
        drift = np.cumsum(self.wander(seconds)) * (wander / self.fs) if wander else 0.0
        return frequency * self.time + drift + self.rng.random()

    def harmonics(self, cycles: np.ndarray, amplitudes: Sequence[float] | np.ndarray) -> np.ndarray:
        """Harmonics with random phases, read from a table of one period."""
        spectrum = np.concatenate([[0], np.asarray(amplitudes) * np.exp(2j * np.pi * self.rng.random(len(amplitudes)))])
        table = np.fft.irfft(spectrum, TABLE)
        table = np.append(table, table[0]) / table.std()
        position = (cycles - np.floor(cycles)) * TABLE
        index = position.astype(np.int32)
        return table[index] + (position - index) * np.diff(table)[index]

    def band(self, x: np.ndarray, low: float | None, high: float, order: int = 1) -> np.ndarray:
        corners, kind = (high, "lowpass") if low is None else ([low, high], "bandpass")
        return signal.sosfilt(signal.butter(order, corners, kind, fs=self.fs, output="sos"), x)

    def resonance(self, x: np.ndarray, frequency: float, quality: float) -> np.ndarray:
        return signal.lfilter(*signal.iirpeak(frequency, quality, self.fs), x)

    def arrivals(self, mean_spacing: float, dead_time: float = 0.0) -> np.ndarray:
        """Random times in seconds, at least ``dead_time`` apart and as far from the ends."""
        duration = self.samples / self.fs
        waits = dead_time + self.rng.exponential(mean_spacing - dead_time, int(2 * duration / mean_spacing) + 10)
        return (times := np.cumsum(waits))[times < duration - dead_time]

    def earthquakes(self, mean_spacing: float, frequencies: Sequence[float]) -> np.ndarray:
        """Rare impulses that ring mechanical resonances."""
        kicks, at = np.zeros(self.samples), (self.arrivals(mean_spacing) * self.fs).astype(int)
        kicks[at] = self.rng.uniform(0.5, 1.5, len(at)) * self.rng.choice([-1, 1], len(at))
        ringing = sum(self.resonance(kicks, frequency, 15) / np.sqrt(frequency) for frequency in frequencies)
        return ringing * np.sqrt(mean_spacing * self.fs**2 * 15 / (np.pi * len(frequencies)))

    def pulses(self, times: np.ndarray, amplitudes: np.ndarray, rise: float, decays: float | np.ndarray) -> np.ndarray:
        """Pulses with a peak of ``amplitudes``, starting at any fraction of a sample."""
        stream = np.zeros(self.samples)
        for time, amplitude, decay in zip(times, amplitudes, np.broadcast_to(decays, len(times)), strict=True):
            steps = np.arange(round(25 * decay * self.fs))
            # The highest sample, not the highest point between samples, is what a template calls 1.
            peak = (np.exp(-steps / (self.fs * decay)) - np.exp(-steps / (self.fs * rise))).max()
            first = int(np.ceil(time * self.fs))
            t = (first + steps[: max(0, self.samples - first)]) / self.fs - time
            stream[first : first + len(t)] += amplitude / peak * (np.exp(-t / decay) - np.exp(-t / rise))
        return stream


def unit(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / x.std()
