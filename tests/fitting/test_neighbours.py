"""Detectors as each other's sensors. The scenes and the measures use SciPy alone."""

import runpy
import warnings

import numpy as np
import pytest
from scenes.calibration_runs import shape
from scenes.towers import FS, judged, ridge_scene, tower, tuned_ridge
from scipy import signal

import torchdenoise as td

HALF = round(1200 * FS)


@pytest.fixture(scope="module")
def scene():
    return tower(7000, crosstalk=0.005)


@pytest.fixture(scope="module")
def array(scene):
    return td.fit(scene.targets[:, :HALF], scene.aux[:, :HALF], FS, 8.0, neighbours="auto")


@pytest.fixture(scope="module")
def short(scene):
    return scene.targets[:, HALF : HALF + 10_000], scene.aux[:, HALF : HALF + 10_000]


def check_against_pulse_free(scene, channel, clean):
    inputs = np.r_[scene.aux, np.delete(scene.noise, channel, 0)]
    free = td.fit(scene.noise[channel, :HALF], inputs[:, :HALF], FS, 8.0)
    ideal = free.denoise(scene.noise[channel, HALF:], inputs[:, HALF:])
    events = scene.events[(scene.events[:, 1] == channel) & (scene.events[:, 0] > 1200)]
    ratio, false, errors, sigma = judged(clean - scene.pulses[channel, HALF:], ideal, events[:, 0] - 1200)
    assert ratio < 1.08 and false <= 2
    for chosen in (np.isfinite(errors), np.isfinite(errors) & (events[:, 3] > 0)):
        sizes = events[chosen, 2]
        assert abs(errors[chosen] @ sizes) <= max(0.002 * sizes @ sizes, 3 * sigma * np.linalg.norm(sizes))


@pytest.fixture(scope="module")
def cleaned(scene, array):
    return array.denoise(scene.targets[:, HALF:], scene.aux[:, HALF:])


@pytest.mark.slow
@pytest.mark.parametrize("channel", range(8))
def test_pulsing_neighbours_do_nearly_as_well_as_quiet_ones(scene, cleaned, channel):
    check_against_pulse_free(scene, channel, cleaned[channel])


@pytest.mark.slow
def test_neighbours_passed_as_sensors():
    scene = tower(7001)
    inputs = np.r_[scene.aux, scene.targets[1:]]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = td.fit(scene.targets[0, :HALF], inputs[:, :HALF], FS, 8.0)
    check_against_pulse_free(scene, 0, model.denoise(scene.targets[0, HALF:], inputs[:, HALF:]))


@pytest.mark.slow
def test_the_crosstalk_matrix_is_right_within_its_errors(array):
    matrix = array.crosstalk
    truth = 0.005 * (abs(np.arange(8)[:, None] - np.arange(8)) == 1)
    pulls = ((matrix.share[:8, :8] - truth) / matrix.error[:8, :8])[np.isfinite(matrix.share[:8, :8])]
    assert matrix.channels[:8] == array.target_names and len(pulls) >= 40
    assert np.sqrt(np.mean(pulls**2)) < 2 and np.nanmedian(matrix.error[:8, :8]) < 0.002


@pytest.mark.slow
def test_an_array_survives_its_file(array, short, tmp_path):
    array.save(tmp_path / "array.npz")
    loaded = td.load(tmp_path / "array.npz")
    assert loaded.neighbours == array.neighbours
    np.testing.assert_array_equal(loaded.denoise(*short), array.denoise(*short))
    np.testing.assert_array_equal(loaded.crosstalk.share, array.crosstalk.share)


@pytest.mark.slow
def test_a_stream_of_an_array_equals_the_batch_and_survives_its_file(array, short, tmp_path):
    (y, x), stream = short, array.stream()
    parts = [stream.push(y[:, :5500], x[:, :5500])]
    assert parts[0].shape == (8, 5500 - stream.latency_samples)
    stream.save(tmp_path / "state.npz")
    stream = td.Stream.load(tmp_path / "state.npz")
    parts += [stream.push(y[:, 5500:], x[:, 5500:]), stream.flush()]
    # The detector's own noise is about 1.
    assert (np.hstack(parts) - array.denoise(y, x)).std() < 0.05


@pytest.mark.slow
def test_the_bare_subtraction_says_what_it_leaves_out(array, short, tmp_path):
    with pytest.raises(td.InputError, match="leaves out the removal of the sensors' own pulses"):
        td.export(array, tmp_path / "out")
    td.export(array, tmp_path / "out", guard=False)
    with pytest.warns(td.DataWarning, match="guard=False leaves out"):
        bare = array.denoise(*short, guard=False)
    script = runpy.run_path(str(tmp_path / "out" / "apply_filter.py"))
    with pytest.raises(ValueError, match="This script leaves out"):
        script["denoise"](tmp_path / "out" / "filter.npz", *short)
    exported = script["denoise"](tmp_path / "out" / "filter.npz", *short, guard=False)
    np.testing.assert_allclose(exported, bare, atol=1e-3)


@pytest.mark.slow
def test_neighbours_are_those_that_share_the_noise():
    rng = np.random.default_rng(1)
    y = rng.standard_normal((6, 60_000)) + 2 * np.repeat(rng.standard_normal((2, 60_000)), 3, axis=0)
    model = td.fit(y[:, :30_000], None, FS, 2.0, neighbours="auto")
    for row, own in enumerate(model.neighbours.values()):
        assert set(own) == {f"target{other}" for other in range(row // 3 * 3, row // 3 * 3 + 3) if other != row}
    # Two neighbours see the common part with a variance of 1 / (1/4 + 2).
    np.testing.assert_allclose(model.denoise(y[:, 30_000:]).var(-1), 1 + 1 / 2.25, rtol=0.04)


def test_independent_detectors_are_left_alone():
    y = signal.lfilter([1], [1, -0.9], np.random.default_rng(2).standard_normal((6, 40_000)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        clean = td.fit(y[:, :10_000], None, FS, neighbours="auto").denoise(y[:, 10_000:])
    np.testing.assert_allclose(clean.std(-1), y[:, 10_000:].std(-1), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7000, 7001])
def test_many_sensors_and_little_data_match_a_tuned_ridge(seed):
    y, x = ridge_scene(seed)
    clean = td.fit(y[:2000], x[:, :2000], FS).denoise(y[2000:], x[:, 2000:])
    assert clean.std() < 1.03 * tuned_ridge(y, x, 2000)


@pytest.mark.slow
def test_crosstalk_in_records_keeps_the_pulse_height():
    rng, pulse = np.random.default_rng(3), shape(np.arange(512) - 128.0, 3, 30)
    pulses = rng.uniform(100, 600, (300, 1)) * pulse
    x = rng.standard_normal((300, 512))
    y, x = pulses + 2 * x + 0.2 * rng.standard_normal(x.shape), (x + 0.01 * pulses)[:, None]
    with pytest.warns(td.DataWarning, match="carries the pulses"):
        model = td.fit(y[:150], x[:150], 1000.0)
    left = model.denoise(y[150:], x[150:]) - pulses[150:]
    assert abs(np.vdot(left, pulses[150:]) / np.vdot(pulses[150:], pulses[150:])) < 0.002 and left.std() < 0.25


@pytest.mark.slow
def test_what_is_locked_to_the_trigger_does_not_bend_the_filter():
    rng, time = np.random.default_rng(4), np.arange(512.0)
    response = shape(time - 100, 4, 25)
    x = rng.standard_normal((150, 1, 512)) + 3 * shape(time - 110, 8, 30)
    y = 2 * response + 0.7 * x[:, 0] + 0.1 * rng.standard_normal((150, 512))
    with pytest.warns(td.DataWarning, match="same in every record"):
        model = td.fit(y, x, 1000.0)
    assert model.denoise(y, x).mean(0) @ response / (response @ response) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("rows", "neighbours", "message"),
    [
        (1, "auto", "only one"),
        (3, {0: [0]}, "its own neighbour"),
        (3, {"target0": ["targt1"]}, "no target"),
        (3, "nearest", "auto"),
        (3, -1, "neighbours"),
    ],
)
def test_bad_neighbours_are_refused(rows, neighbours, message):
    y = np.random.default_rng(5).standard_normal((rows + 1, 4000))
    with pytest.raises(td.InputError, match=message):
        td.fit(y[1:], y[0], FS, 1.0, neighbours=neighbours)


@pytest.mark.slow
def test_the_commands_clean_an_array_without_sensors(cli, tmp_path):
    rng = np.random.default_rng(6)
    y = rng.standard_normal((3, 20_000)) + 2 * rng.standard_normal(20_000)
    np.savez("run.npz", fs=FS, **{f"ch{row}": values for row, values in enumerate(y)})
    assert "neighbours=auto" in cli("inspect", "run.npz", "data.target=ch*")
    settings = "run.npz", "data.target=ch*", "window=2", "neighbours=auto"
    assert "The neighbours of ch0" in cli("fit", *settings, "out=array.npz")
    cli("apply", "run.npz", "filter=array.npz", "out=clean.npz")
    cli("fit", *settings, "out=filters", "cluster.workers=2")
    assert cli("fit", *settings, "out=filters").count("skipped") == 3
    cli("apply", "run.npz", "filter=filters", "out=cleaned")
    together, apart = np.load("clean.npz")["ch1"], td.open_recording("cleaned/ch1.h5").read("ch1")
    np.testing.assert_allclose(apart, together, atol=1e-4)
    assert together.var() == pytest.approx(1 + 1 / 2.25, rel=0.04)


def pulse_train(times, heights, samples=40_000):
    time = np.arange(samples)
    return sum(
        height * shape(time - at, 4, 40) for at, height in zip(times, np.broadcast_to(heights, len(times)), strict=True)
    )


def shared_noise(rng, channels, samples=40_000):
    return rng.standard_normal((channels, samples)) + signal.lfilter([1.3], [1, -0.9], rng.standard_normal(samples))


def heights_after(model, pulses, noise, at):
    change = model.denoise(noise + pulses) - model.denoise(noise)
    return change[:, at : at + 100] @ pulse_train([0], 1, 100) / np.sum(pulse_train([0], 1, 100) ** 2)


@pytest.mark.slow
def test_a_heater_in_two_channels_is_not_crosstalk():
    rng, heater = np.random.default_rng(8), np.arange(1000, 39_000, 3000)
    y = shared_noise(rng, 3)
    y[0] += pulse_train(heater, 100)
    y[1] += pulse_train(heater, 2000) + pulse_train(heater[:7] + 1500, rng.uniform(300, 3000, 7))
    model = td.fit(y, None, FS, 2.0, neighbours="all")
    pulses = np.outer([100, 2000, 0], pulse_train([3000], 1, 6000))
    assert not model.crosstalk.corrected.any()
    np.testing.assert_allclose(heights_after(model, pulses, shared_noise(rng, 3, 6000), 3000), [100, 2000, 0], atol=4)


@pytest.mark.slow
def test_crosstalk_both_ways_leaves_an_event_in_all_channels_right():
    rng, mixing = np.random.default_rng(9), np.eye(4) + 0.005 * (np.eye(4, k=1) + np.eye(4, k=-1))
    own = [pulse_train(rng.integers(500, 39_000, 15), rng.uniform(500, 5000, 15)) for _ in range(4)]
    model = td.fit(shared_noise(rng, 4) + mixing @ own, None, FS, 2.0, neighbours="auto")
    pulses = np.outer(mixing @ np.full(4, 4000), pulse_train([3000], 1, 6000))
    np.testing.assert_allclose(heights_after(model, pulses, shared_noise(rng, 4, 6000), 3000), 4000, rtol=0.002)


@pytest.mark.slow
def test_a_chance_hit_beside_the_largest_pulse_is_not_crosstalk():
    rng, times = np.random.default_rng(10), np.arange(2000, 39_000, 3000)
    y = shared_noise(rng, 8)
    y[0] += pulse_train(times, [3000, 1500, *rng.uniform(100, 400, len(times) - 2)])
    y[1] += pulse_train([times[0] + 25, *times + 1500], [14, *rng.uniform(100, 400, len(times))])
    assert not td.fit(y, None, FS, 2.0, neighbours="all").crosstalk.corrected.any()


@pytest.mark.slow
@pytest.mark.parametrize(("hit", "size", "is_flagged"), [(8, 40, True), (8, 25, True), (4, 15, False), (4, 8, False)])
def test_an_event_in_many_neighbours_keeps_its_amplitude_and_in_most_is_flagged(scene, array, hit, size, is_flagged):
    noise, times = scene.noise[:, HALF:], np.arange(20.3, 1180, 29)
    sigma = judged(scene.floor[0], scene.floor[0], times)[3]
    pulses = size * sigma * sum(shape(np.arange(HALF) / FS - time, 0.03, 0.5) for time in times)
    pulses = np.outer(np.arange(8) < hit, pulses)
    targets = noise + pulses + 0.005 * (np.eye(8, k=1) + np.eye(8, k=-1)) @ pulses
    clean, flags = array.denoise_with_flags(targets, scene.aux[:, HALF:])
    errors = judged(clean[0] - pulses[0], scene.floor[0], times)[2] / sigma
    assert abs(errors.mean()) < 0.1 * size
    assert flags[0, (times * FS).astype(int) + 5].mean() == pytest.approx(float(is_flagged), abs=0.1)


@pytest.mark.slow
def test_an_event_in_all_neighbours_has_the_error_of_the_raw_noise(scene, array, cli):
    times = np.arange(20.3, 1180, 19)
    pulse = 100 * sum(shape(np.arange(HALF) / FS - time, 0.03, 0.5) for time in times)
    targets = scene.noise[:, HALF:] + np.outer(1 + 0.005 * np.array([1, 2, 2, 2, 2, 2, 2, 1]), pulse)
    array.members[0].save("filter.npz")
    channels = dict(zip(array.target_names + array.input_names, [*targets, *scene.aux[:, HALF:]], strict=True))
    np.savez("run.npz", fs=FS, **channels)
    cli("pulses", "run.npz", "filter=filter.npz")
    events = np.genfromtxt("events.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    events = events[events["amplitude"] > 50]
    assert len(events) == len(times) and 0.7 < events["amplitude"].std() / np.median(events["amplitude_error"]) < 1.3
