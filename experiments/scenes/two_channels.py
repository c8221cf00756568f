"""Detectors with two channels, and the best that their true covariance allows. Made with SciPy alone."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

FS = 100.0


def pulse(since, rise, decay):
    """Times are in samples, and the peak is 1."""
    peak = np.log(decay / rise) * rise * decay / (decay - rise)
    since = np.clip(since, 0, None)
    return (np.exp(-since / decay) - np.exp(-since / rise)) / (np.exp(-peak / decay) - np.exp(-peak / rise))


@dataclass
class Thermometers:
    """A shape is a gain, a delay, a rise and a decay. ``shared`` has each channel's filter on one noise."""

    shapes: tuple = ((1, 0, 3, 20), (1, 0, 3, 20))
    own: tuple = (1, 1)
    shared: tuple = ()

    def noise(self, rng, samples):
        noise = np.array(self.own)[:, None] * rng.standard_normal((len(self.own), samples))
        common = rng.standard_normal(samples + 4000)
        for row, (b, a) in zip(noise, self.shared, strict=False):
            row += signal.lfilter(b, a, common)[4000:]
        return noise

    def pulses(self, since):
        return np.array([gain * pulse(since - delay, rise, decay) for gain, delay, rise, decay in self.shapes])

    def stream(self, seed, count=600, spacing=700, sizes=(30, 300)):
        rng = np.random.default_rng(seed)
        onsets = spacing * (np.arange(1, count + 1) + rng.uniform(-0.25, 0.25, count))
        data, amplitudes = self.noise(rng, spacing * (count + 2)), rng.uniform(*sizes, count)
        for onset, amplitude in zip(onsets, amplitudes, strict=True):
            at = np.arange(int(onset) - 30, int(onset) + 600)
            data[:, at] += amplitude * self.pulses(at - onset)
        return data + 50, onsets, amplitudes

    def records(self, seed, count=600, length=256, sizes=(30, 300)):
        rng = np.random.default_rng(seed)
        onsets, amplitudes = length // 4 + rng.random(count), rng.uniform(*sizes, count)
        data = self.noise(rng, count * length).reshape(-1, count, length)
        data += amplitudes[:, None] * self.pulses(np.arange(length) - onsets[:, None])
        return data + 50, onsets + length * np.arange(count), amplitudes

    def dense_sigma(self, length, rows=(0, 1)):
        """Of the amplitude in an event of this length, with its time and each channel's baseline free."""
        responses = [signal.lfilter(b, a, signal.unit_impulse(4000)) for b, a in self.shared]
        covariance = np.kron(np.diag(np.square(self.own, dtype=float)[list(rows)]), np.eye(length))
        if responses:
            lags = [[signal.correlate(responses[i], responses[j]) for j in rows] for i in rows]
            index = 3999 + np.subtract.outer(np.arange(length), np.arange(length))
            covariance += np.block([[own[index] for own in row] for row in lags])
        since = np.arange(length) - length // 4 - 0.5
        shapes = [self.pulses(since + shift)[list(rows)].ravel() for shift in (0, -0.01, 0.01)]
        design = np.c_[shapes[0], shapes[2] - shapes[1], np.kron(np.eye(len(rows)), np.ones((length, 1)))]
        return np.linalg.inv(design.T @ linalg.solve(covariance, design, assume_a="pos"))[0, 0] ** 0.5


LIKE = Thermometers()
UNLIKE = Thermometers(((1, 0, 3, 20), (0.6, 2.4, 1.5, 32)), (1, 0.8), (([0.9], [1, -0.95]), ([-0.2, 0.7], [1, -0.95])))
RESONANT = Thermometers(
    ((1, 0, 4, 25), (-1.5, -6.3, 6, 15)), (1, 2), (([0.3], [1, -1.93, 0.95]), ([0, 0.4], [1, -1.93, 0.95]))
)


def heat_and_light(seed, light_sizes, count=800, spacing=600, delay=-4.3, records=False):
    """Return both channels, the onsets, and the light's amplitudes, which are drawn from ``light_sizes`` in σ."""
    rng = np.random.default_rng(seed)
    onsets = spacing * (np.arange(count) + 0.25) + rng.uniform(0, 1 if records else 0.3 * spacing, count)
    heat, light = rng.standard_normal((2, count * spacing))
    sigma = 1 / np.linalg.norm(pulse(np.arange(200) - 0.5, 1.5, 6))
    sizes = sigma * rng.choice(light_sizes, count)
    for onset, size in zip(onsets, sizes, strict=True):
        at = np.arange(int(onset) - 60, int(onset) + spacing // 2 - 40)
        heat[at] += rng.uniform(50, 300) * pulse(at - onset, 5, 25)
        light[at] += size * pulse(at - onset - delay, 1.5, 6)
    shape = (count, spacing) if records else (-1,)
    return heat.reshape(shape), light.reshape(shape), onsets, sizes, sigma
