"""Sensors whose pulses are fitted together. The scenes and the truths use SciPy alone."""

import numpy as np
import pytest
from scenes.calibration_runs import shape
from scipy import signal

import torchdenoise as td
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.joint.noise import JointNoise

FS, HALF = 125.0, 50_000


def test_the_joint_noise_weights_by_the_transpose_of_its_whitening():
    rng = np.random.default_rng(0)
    left = Noise(rng.uniform(-0.5, 0.5, (2, 4)), np.array([1.0, 3.0]), np.zeros(2))
    noise = JointNoise([0, 2], rng.standard_normal((2, 3, 6)), left)
    matrix = noise.whitened(np.eye(3 * 40).reshape(-1, 3, 40)).reshape(3, 40, -1)
    white = rng.standard_normal((1, 2, 40))
    np.testing.assert_allclose(noise.weighted(white)[0], matrix[[0, 2]] @ white.ravel(), atol=1e-10)


def test_predictions_from_all_others_give_the_inverse_covariance():
    covariance = np.eye(3) + np.outer([1.0, 2.0, -1.5], [1.0, 2.0, -1.5])
    precision = np.linalg.inv(covariance)
    taps = np.zeros((3, 3, 8))
    taps[..., 4] = np.eye(3) - precision / precision.diagonal()[:, None]
    noise = JointNoise.given_all_others(range(3), taps, Noise(np.zeros((3, 2)), 1 / precision.diagonal(), np.zeros(3)))
    np.testing.assert_allclose(noise.precision(16), np.dstack([precision] * 9), atol=1e-10)


def scene(seed, rise, decay):
    """Five detectors with one slow common mode, and pulses of 2 to 1600 that hit two of them in 15% of the events."""
    rng = np.random.default_rng(seed)
    common = signal.lfilter([1.3], [1, -0.9], rng.standard_normal(2 * HALF))
    noise = rng.standard_normal((5, 2 * HALF)) + np.outer(rng.uniform(0.7, 1.3, 5), common)
    pulses = np.zeros(noise.shape)
    for time in rng.uniform(0, 2 * HALF, 200):
        at = np.arange(int(time), min(2 * HALF, int(time + 14 * decay)))
        for channel in rng.choice(5, 1 + (rng.random() < 0.15), replace=False):
            pulses[channel, at] += 10 ** rng.uniform(0.3, 3.2) * shape(at - time, rise, decay)
    return noise, pulses


@pytest.mark.slow
@pytest.mark.parametrize(("rise", "decay", "rail", "most"), [(0.7, 8, np.inf, 1.05), (4, 40, 500, 1.15)])
def test_fast_or_clipped_pulses_of_neighbours_leave_unflagged_samples_quiet(rise, decay, rail, most):
    noise, pulses = scene(11, rise, decay)
    target, sensors = noise[0] + pulses[0], (noise + pulses)[1:].clip(max=rail)
    model = td.fit(target[:HALF], sensors[:, :HALF], FS, 2.0)
    clean, flags = model.denoise_with_flags(target[HALF:], sensors[:, HALF:])
    ideal = td.fit(noise[0, :HALF], noise[1:, :HALF], FS, 2.0).denoise(noise[0, HALF:], noise[1:, HALF:])
    kernel = signal.detrend(shape(np.arange(10 * decay), rise, decay), type="constant")
    left, best = (np.correlate(own, kernel, "valid") for own in (clean - pulses[0, HALF:], ideal))
    is_unflagged = np.convolve(flags, np.ones(len(kernel)), "valid") == 0
    assert is_unflagged.mean() > 0.6 and left[is_unflagged].std() < most * best.std()


def test_an_event_at_guarded_samples_is_flagged_and_claims_no_error():
    samples = np.arange(40_000)
    data = np.random.default_rng(0).standard_normal(len(samples))
    data += sum(200 * shape(samples - time, 4, 40) for time in range(1000, 39_000, 2000))
    analysis = td.analyze_pulses(data, FS, guarded=abs(samples - 5020) < 20)
    assert np.flatnonzero(analysis.flags["guarded"]).tolist() == [2]
    assert np.flatnonzero(np.isnan(analysis.methods["raw"].amplitude_error)).tolist() == [2]
