import numpy as np
import pytest
from scenes.recordings import channels, write_hdf5
from scipy import signal

import torchdenoise as td
from torchdenoise.campaign.recordings import cleaned_chunks
from torchdenoise.io.cleaned import stored_record


@pytest.mark.slow
def test_files_are_joined_by_name_and_time(tmp_path):
    data = channels()
    for name, values in data.items():
        for label, first, last in [("b", 0, 7000), ("a", 7000, 13_100), ("c", 13_000, 20_000)]:
            write_hdf5(tmp_path / f"{name}-{label}.h5", {name: values[first:last]}, fs=100, start=1.7e9 + first / 100)
    joined = td.fit_recording(td.open_recording(tmp_path), "det", window=2)
    assert np.array_equal(joined.transfer, td.fit(data.pop("det"), data, 100, 2).transfer)


def test_files_without_times_are_joined_in_natural_order_with_a_warning(tmp_path):
    for number in (10, 9):
        np.savez(tmp_path / f"run{number}.npz", a=np.full(5, number), fs=1)
    with pytest.warns(td.DataWarning, match="end to end"):
        assert td.open_recording(tmp_path / "run*.npz").read("a").tolist() == [9] * 5 + [10] * 5


def tones(t, seed=0, top=1700):
    rng = np.random.default_rng(seed)
    return np.sin(2 * np.pi * rng.uniform(1, top, (40, 1)) * t + rng.uniform(0, 7, (40, 1))).sum(0)


@pytest.mark.parametrize("rate", [4096, 16384, 50_000])
def test_other_rates_and_starts_are_aligned_and_band_limited(rate):
    t = (np.arange(rate) + 0.4) / rate
    beyond = np.sin(2 * np.pi * 9500 * t) * (rate > 20_000)
    recording = td.Recording(
        [
            td.Channel("det", np.zeros(16384), 16384, 10.0),
            td.Channel("acc", tones(t) + beyond, rate, 10 + t[0]),
        ]
    )
    source = recording.select("det")
    aligned = source.read_inputs(0, 16384)[0].numpy()
    np.testing.assert_allclose(aligned[200:-200], tones(np.arange(16384) / 16384)[200:-200], atol=3e-3)
    np.testing.assert_allclose(source.read_inputs(5001, 5100)[0], aligned[5001:5100], atol=1e-12)


def test_slow_sensors_clean_a_fast_target_at_its_own_rate(tmp_path):
    rng = np.random.default_rng(1)
    motion, own = (
        signal.lfilter(signal.firwin(301, 1500, fs=16384), 1, rng.standard_normal(2**18)),
        rng.standard_normal(2**18),
    )
    recording = td.Recording([td.Channel("det", own + 30 * motion, 16384), td.Channel("acc", motion[::4], 4096)])
    td.apply(td.fit_recording(recording, "det", window=0.1), recording, tmp_path / "clean.h5")
    clean = td.open_recording(tmp_path / "clean.h5")
    assert clean.select("det").fs == 16384 and (clean.read("det") - own)[2000:-2000].std() < 0.15


@pytest.mark.parametrize("suffix", ["h5", "npz", "csv"])
def test_cleaned_files_keep_names_units_times_and_gaps_and_name_their_filter(tmp_path, suffix):
    data = dict(zip(["=1+1", "../x", "b"], channels().values(), strict=True))
    pieces = [
        td.Channel(n, v[a:b], 100, 1.7e9 + a / 100, "µV")
        for n, v in data.items()
        for a, b in [(0, 9000), (9500, 20_000)]
    ]
    with pytest.warns(td.DataWarning, match="1 gap"):
        model = td.fit_recording(td.Recording(pieces), ["=1+1", "../x"], window=2)
        record = td.apply(model, td.Recording(pieces), tmp_path / f"clean.{suffix}")
    assert model.info["veto"][0]["windows"] == 89 + 104 and len(record["filter"]["sha256"]) == 64
    clean = td.open_recording(tmp_path / f"clean.{suffix}")
    source = clean.select(clean.names)
    assert (clean.names, source.fs, source.start, source.unit("../x")) == (["=1+1", "../x"], 100, 1.7e9, "µV")
    expected = model.denoise(np.stack([data["=1+1"], data["../x"]])[:, 9500:], data["b"][9500:])
    np.testing.assert_allclose(source.read_targets(9500, 20_000), expected, atol=1e-12)
    assert source.read_targets(9000, 9500).isnan().all()
    assert suffix != "h5" or stored_record(tmp_path / "clean.h5")["filter"] == record["filter"]
    assert suffix != "csv" or (tmp_path / "clean.csv").read_text().startswith("time_s,'=1+1,")


def test_events_are_cleaned_into_events(tmp_path):
    recording = td.Recording.from_arrays({name: values.reshape(100, 200) for name, values in channels().items()}, 100)
    model = td.fit_recording(recording, "det")
    td.apply(model, recording, tmp_path / "clean.npz")
    expected = model.denoise(recording.read("det"), {name: recording.read(name) for name in model.input_names})
    np.testing.assert_allclose(np.load(tmp_path / "clean.npz")["det"], expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_fit_and_apply_do_not_depend_on_chunk_sizes(monkeypatch, seed):
    rng, data = np.random.default_rng(seed), channels(seed, 60_000)
    data["det"][rng.integers(60_000)] += 500
    data["acc_x"][rng.integers(60_000)] += 500
    recording = td.Recording.from_arrays(data, 100)

    def result():
        model = td.fit_recording(recording, "det", window=2, model="quadratic", oversample=2)
        return np.concatenate([values for _, values, _ in cleaned_chunks(model, recording.select("det"))], -1)

    expected = result()
    monkeypatch.setattr("torchdenoise.solvers.windows.Windows.batch_size", int(rng.integers(1, 90)))
    monkeypatch.setattr("torchdenoise.solvers.windows.CACHE_BYTES", seed % 2 * 2**28)
    monkeypatch.setattr("torchdenoise.cleaning.blocks.BLOCK_SAMPLES", int(rng.integers(1, 50_000)))
    np.testing.assert_allclose(result(), expected, atol=1e-7)


def test_a_filter_refuses_another_rate_and_matches_channels_by_name(tmp_path):
    data = channels()
    model = td.fit_recording(td.Recording.from_arrays(data, 100), "det", window=2)
    td.apply(model, td.Recording.from_arrays(dict(reversed(data.items())), 100), tmp_path / "a.npz")
    np.testing.assert_allclose(np.load(tmp_path / "a.npz")["det"], model.denoise(data["det"], data))
    with pytest.raises(td.InputError, match="fitted at 100 Hz"):
        td.apply(model, td.Recording.from_arrays(data, 200), tmp_path / "b.npz")
    with pytest.raises(td.InputError, match="needs the channel 'acc_y'"):
        td.apply(
            model,
            td.Recording.from_arrays({"det": data["det"], "acc_x": data["acc_x"], "z": data["acc_y"]}, 100),
            tmp_path / "b.npz",
        )
    with pytest.raises(td.InputError, match="exists"):
        td.apply(model, td.Recording.from_arrays(data, 100), tmp_path / "a.npz")
