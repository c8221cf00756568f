import warnings

import numpy as np
import pytest
from scenes.recordings import write_hdf5
from scipy import signal

import torchdenoise as td

TEMPLATE = td.pulse_shape(1000, 0.256, 0.002, 0.02)


def coupled(seed=0, samples=60_000):
    rng = np.random.default_rng(seed)
    x, own = rng.standard_normal((2, samples)), 0.1 * rng.standard_normal(samples)
    return np.roll(x[0], 3) + 0.5 * x[1] + own + 700, x + [[5000], [0]], own


def drop(values, kind, span):
    values[span] = 0 if kind == "zeros" else values[span.start - 1]


@pytest.mark.parametrize("kind", ["zeros", "held"])
@pytest.mark.parametrize("channel", [0, 1, 2])
def test_a_fit_treats_a_dropout_exactly_as_nan(kind, channel):
    y, x, _ = coupled()
    models = []
    for fill in (kind, "nan"):
        rows = np.vstack([y, x])
        drop(rows[channel], kind, span := slice(20_000, 42_000))
        rows[channel, span.start - (kind == "held") : span.stop] *= np.nan if fill == "nan" else 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            models.append(td.fit(rows[0], rows[1:], 1000, 0.5))
        assert any("1 dropout" in str(warning.message) for warning in caught) == (fill != "nan")
    np.testing.assert_allclose(models[0].transfer, models[1].transfer, atol=1e-9)
    assert np.abs(models[0].transfer[0]).mean(-1) == pytest.approx([1, 0.5], rel=0.02)


@pytest.mark.parametrize("kind", ["zeros", "held"])
@pytest.mark.parametrize("options", [{}, {"latency": 0}])
def test_the_guard_leaves_a_sensor_out_while_it_is_away_however_the_data_arrive(kind, options, tmp_path):
    y, x, _ = coupled()
    td.fit(y, x, 1000, 0.25, **options).save(tmp_path / "f.npz")
    model = td.load(tmp_path / "f.npz")
    drop(x[0], kind, slice(30_000, 33_000))
    clean, flags = model.denoise_with_flags(y, x)
    assert flags[30_020:33_000].all() and not flags[:29_000].any() and np.abs(clean - 700).max() < np.abs(y - 700).max()
    stream = model.stream()
    parts = [stream.push(y[a : a + 777], x[:, a : a + 777]) for a in range(0, len(y), 777)]
    np.testing.assert_allclose(np.concatenate([*parts, stream.flush()]), clean, atol=1e-7)


def test_an_adapting_filter_learns_nothing_from_a_dropout():
    y, x, own = coupled(samples=120_000)
    stream = td.fit(y[:30_000], x[:, :30_000], 1000, 0.25).stream(memory=10)
    x[0, 40_000:70_000], y[80_000:100_000] = 0, 0
    clean = np.concatenate([stream.push(y, x), stream.flush()])
    assert max(clean[71_000:79_000].std(), clean[101_000:110_000].std()) < 1.1 * own.std()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zeros", "held"])
def test_a_dead_stretch_does_not_flatter_the_resolution(kind):
    y, x, _ = coupled()
    whole = td.analyze_pulses(y, 1000, template=TEMPLATE).methods["raw"].filter.resolution
    study = td.Study(methods=["linear-analytic"])
    expected = td.compare(y, x, 1000, 0.25, study, template=TEMPLATE).metrics["methods"]
    drop(y, kind, slice(40_000, 52_000))
    assert td.analyze_pulses(y, 1000, template=TEMPLATE).methods["raw"].filter.resolution == pytest.approx(whole, 0.03)
    assert not ((starts := td.noise_windows(y, 1000, 0.25)) > 39_750)[starts < 52_000].any()
    metrics = td.compare(y, x, 1000, 0.25, study, template=TEMPLATE).metrics
    assert any("dropout" in note for note in metrics["notes"])
    for method in ("raw", "linear-analytic"):
        assert metrics["methods"][method]["resolution"] == pytest.approx(expected[method]["resolution"], rel=0.07)


@pytest.mark.parametrize("held", [False, True])
def test_a_target_that_is_dead_for_a_third_of_the_time_is_no_resting_drive(held):
    rng = np.random.default_rng(0)
    x, own = rng.standard_normal((2, 150_000))
    y = own + 10 * x
    for start in rng.integers(10, 99_000, 90):
        y[start : start + 500] = y[start - 1] if held else 0
    with pytest.warns(td.DataWarning, match="dropouts"):
        model = td.fit(y[:100_000], x[:100_000], 1000, 0.25)
    assert model.denoise(y[100_000:], x[100_000:]).std() < 1.02


@pytest.mark.slow
def test_quiet_slow_gated_and_clipped_channels_have_no_dropouts():
    y, x, _ = coupled()
    rng, n = np.random.default_rng(1), np.arange(len(y))
    slow = signal.lfilter(*signal.butter(2, 0.002), rng.standard_normal(len(n)))
    honest = {f"σ={size}": np.round(100 + size * rng.standard_normal(len(n))) for size in (0.15, 0.3, 0.6, 2)} | {
        "zero": np.round(0.3 * rng.standard_normal(len(n))),
        "sine": np.round(1000 * np.sin(n / 1600)),
        "slow": np.round(30 * slow / slow.std()),
        "repeated": np.repeat(rng.standard_normal(len(n) // 20), 20),
        "gated": rng.standard_normal(len(n)) * (n % 4000 < 1500),
        "square": (n % 700 < 100).astype(float),
        "clipped": slow.clip(max=2 * slow.std()),
    }
    for name, values in honest.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.DataWarning)
            model = td.fit(y, {"a": x[0], name: values}, 1000, 0.25)
        assert not any("dropout" in message for message in model.info["warnings"]), name
        assert name == "clipped" or model.denoise_with_flags(y, {"a": x[0], name: values})[1].mean() < 0.02, name


def test_a_cleaned_file_has_nan_where_the_target_was_dead(tmp_path):
    y, x, _ = coupled()
    model = td.fit(y, {"a": x[0], "b": x[1]}, 1000, 0.25)
    y[5000:6000] = 0
    recording = td.open_recording(write_hdf5(tmp_path / "f.h5", {"det": y, "a": x[0], "b": x[1]}, fs=1000))
    with pytest.warns(td.DataWarning, match="written as NaN"):
        td.apply(model, recording, tmp_path / "clean.npz", target="det")
    assert np.flatnonzero(np.isnan(np.load(tmp_path / "clean.npz")["det"])).tolist() == list(range(5000, 6000))


def test_a_pulse_with_a_dropout_on_its_rise_is_not_measured():
    y, onsets = 700 + np.random.default_rng(0).standard_normal(60_000), np.arange(1000, 59_000, 1500)
    for onset in onsets:
        y[onset - 64 : onset + 192] += 40 * TEMPLATE
    y[onsets[5] - 13 : onsets[5] + 17] = 0
    with pytest.warns(td.DataWarning, match="1 dropout"):
        analysis = td.analyze_pulses(y, 1000, template=TEMPLATE)
    assert analysis.usable.sum() == len(onsets) - 1
    assert np.abs(analysis.methods["raw"].amplitude[analysis.usable] - 40).max() < 1.5


@pytest.mark.parametrize("size", [0.2, 0.3, 0.5])
def test_single_counts_of_a_quiet_channel_are_neither_dropouts_nor_pulses(size):
    rng = np.random.default_rng(2)
    motion = rng.standard_normal(100_000)
    sensor = np.round(size * motion)
    target = np.round(sensor + size * rng.standard_normal(len(motion)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = td.fit(target, sensor, 1000, 0.25)
        assert model.denoise(target, sensor).std() < 0.8 * target.std() and model.unmixing is None
