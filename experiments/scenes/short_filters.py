"""Scenes for causal and short filters, and the simple baselines that the defaults must match. SciPy alone."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from scenes.calibration_runs import shape
from scenes.synthetic import mode

FS = 250.0
TEMPLATE = shape(np.arange(1000) / FS - 1, 0.02, 0.2)


def late_sensors(seed, seconds=1200, delay=5, separable=True):
    """Four sensors see the vibration ``delay`` samples after the detector. Most of it is above the pulse's band.

    Unless the loud and the slow part are ``separable``, all sensors see the same sum of the two.
    """
    rng, n = np.random.default_rng(seed), round(seconds * FS)
    slow, loud = mode(rng.standard_normal(n), 2.0, 0.6, FS), mode(rng.standard_normal(n), 40, 7, FS)
    red = signal.lfilter(*signal.butter(1, 2, fs=FS), rng.standard_normal(n))
    parts, own = np.array([1.1 * slow, 12 * loud]), red / red.std() + 0.5 * rng.standard_normal(n)
    seen = np.roll(rng.normal(1, 0.5 * separable, (4, 2)) @ parts, delay, axis=1)
    return own + parts.sum(0), seen + 0.1 * rng.standard_normal((4, n)), own


def similar_sensors(seed, samples=32_000):
    """Five sensors that mostly see one source, each coupled through a few taps."""
    rng = np.random.default_rng(seed)
    aux = signal.lfilter([1], [1, -0.8], rng.standard_normal(samples)) + 0.3 * rng.standard_normal((5, samples))
    own = rng.standard_normal(samples)
    taps = rng.standard_normal((5, 20)) * np.exp(-np.arange(20) / 6)
    return own + sum(signal.lfilter(row, 1, x) for row, x in zip(taps, aux, strict=True)), aux, own


def sharp_resonances(seed, samples=74_000, sensors=1):
    """A shaken structure whose modes ring for up to a few thousand samples."""
    rng = np.random.default_rng(seed)
    aux = signal.lfilter(*signal.butter(4, 0.3), rng.standard_normal((sensors, samples)))
    modes = zip(rng.uniform(0.01, 0.1, 5), np.geomspace(150, 1200, 5), strict=True)
    ringing = sum(mode(rng.normal(size=sensors) @ aux, f, np.pi * f * decay, 1.0) for f, decay in modes)
    own = 0.3 * rng.standard_normal(samples)
    return own + ringing, aux + 0.005 * rng.standard_normal(aux.shape), own


def quakes(seed, samples=160_000, unseen=False):
    """Red noise that couples, and in the second half two events of another spectrum, 300 times louder, that do too.

    A quarter of each is not what the noise's coupling predicts. That is the same wave along another path, or an
    ``unseen`` motion that no sensor records.
    """
    rng = np.random.default_rng(seed)
    aux = signal.lfilter([1], [1, -0.95], rng.standard_normal((3, samples))) + 0.05 * rng.standard_normal((3, samples))
    taps, own = rng.standard_normal((3, 6)) / 3, 0.5 * rng.standard_normal(samples)
    target = own + sum(signal.lfilter(row, 1, x) for row, x in zip(taps, aux, strict=True))

    def event():
        time = np.arange(6000)
        return 300 * mode(rng.standard_normal(6000), 0.02, 2, 1.0) * (1 - np.exp(-time / 60)) * np.exp(-time / 900)

    for start in (int(0.62 * samples), int(0.83 * samples)):
        wave = event()
        seen = np.outer(rng.uniform(0.5, 1, 3), wave)
        aux[:, start : start + 6000] += seen
        coupled = sum(signal.lfilter(row, 1, x) for row, x in zip(taps, seen, strict=True))
        other = event() if unseen else np.roll(wave, 9)
        target[start : start + 6000] += coupled + 0.25 * coupled.std() / other.std() * other
    return target, aux, own


def least_squares_taps(y, x, count, future=0):
    """``[sensor, count]``, from the samples themselves."""
    rows = sliding_window_view(x - x.mean(1, keepdims=True), count, axis=1)[..., ::-1].transpose(1, 0, 2)
    wanted = y[count - 1 - future : len(y) - future] - y.mean()
    gram, cross = np.zeros((rows[0].size,) * 2), np.zeros(rows[0].size)
    for first in range(0, len(rows), 8192):
        part = rows[first : first + 8192].reshape(-1, len(cross))
        gram, cross = gram + part.T @ part, cross + wanted[first : first + 8192] @ part
    return np.linalg.solve(gram, cross).reshape(len(x), count)


def through_taps(taps, x, future=0):
    return sum(signal.fftconvolve(row, own)[future : future + len(row)] for own, row in zip(taps, x, strict=True))


def scipy_predictions(y, x, aux):
    """Of ``aux``, by the paper's estimate from ``y`` and ``x`` at each window that the data allow."""
    for length in (2**k for k in range(5, 15) if 2**k * (len(x) + 2) < 2 * len(y)):
        g_xx, g_xy = (signal.csd(x[:, None], other, nperseg=length)[1] for other in (x[None], y))
        h = np.linalg.solve(g_xx.transpose(2, 0, 1), g_xy.transpose(2, 0, 1))[..., 0].T
        yield through_taps(np.roll(np.fft.irfft(h), length // 2, -1), aux, length // 2)


def ridge_predictions(y, x, aux, most=4096):
    """By Wiener's equations with a ridge, at each length."""
    x, n = x - x.mean(1, keepdims=True), len(y)
    lags = np.array([[signal.correlate(b, a) for b in x] for a in x])
    for count in (2**k for k in range(3, 14) if 2**k * len(x) <= most):
        future = min(8, count // 8)
        gram = np.block([[linalg.toeplitz(c[n - 1 :][:count], c[n - 1 :: -1][:count]) for c in row] for row in lags])
        cross = np.concatenate([signal.correlate(y - y.mean(), row)[n - 1 - future :][:count] for row in x])
        for ridge in (1e-6, 1e-4, 1e-2):
            taps = linalg.solve(gram + ridge * np.diag(gram.diagonal()), cross, assume_a="pos")
            yield through_taps(taps.reshape(len(x), count), aux, future)


def best_baselines(y, x):
    """The least RMS that each family leaves of the second half, chosen in hindsight."""
    half = len(y) // 2
    families = (family(y[:half], x[:, :half], x[:, half:]) for family in (scipy_predictions, ridge_predictions))
    return [min((y[half:] - prediction).std() for prediction in predictions) for predictions in families]
