"""Files as the field's own software leaves them: long runs in records, coarse clocks, shared tables, stray files."""

import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
from recordings import write_hdf5, write_lh5, write_ljh, write_pytesdaq

import torchdenoise as td
from torchdenoise.io import units

EPOCH = 1.7e9
NEW_YEAR = 1704067200


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", td.DataWarning)
        yield


def numbered(first, count, length):
    """Records whose samples count on, so that each value is its own position in the run."""
    return np.arange(first * length, (first + count) * length, dtype=float).reshape(count, 1, length)


def write_dumps(folder, stamps, length, fs, per_dump, **attributes):
    for first in range(0, len(stamps), per_dump):
        own = stamps[first : first + per_dump]
        write_pytesdaq(folder / f"F{first}.hdf5", numbered(first, len(own), length), own, fs, **attributes)
    return folder


@pytest.mark.parametrize("seconds", [0.05, 0.7, 1.0, 2.5, 10.0])
@pytest.mark.parametrize("drift", [0, 8e-5, -8e-5])
def test_whole_second_stamps_that_are_late_and_drift_invent_no_gap(tmp_path, seconds, drift):
    latency = np.random.default_rng(0).exponential(0.01, 200)
    stamps = np.floor(EPOCH + 0.97 + np.arange(200) * seconds * (1 + drift) + latency)
    source = td.open_recording(write_dumps(tmp_path, stamps, round(20 * seconds), 20, 37, data_mode="cont")).select("3")
    assert source.event_length is None and source.segments == [(0, round(4000 * seconds))]
    assert np.array_equal(source.read_targets(0, source.length)[0], np.arange(source.length))


def test_a_missing_dump_is_a_gap_and_a_computer_that_catches_up_is_none(tmp_path):
    stamps = EPOCH + 10 * np.arange(30)
    stamps[4] += 3
    (write_dumps(tmp_path, stamps, 100, 10, 10, data_mode="cont") / "F10.hdf5").unlink()
    source = td.open_recording(tmp_path).select("3")
    assert source.segments == [(0, 1000), (2000, 3000)] and source.read_targets(2500, 2501).item() == 2500


def test_losses_that_the_clock_is_too_coarse_to_place_are_reported(tmp_path):
    stamps = np.floor(EPOCH + 10.2 * np.arange(60))
    with pytest.warns(td.DataWarning, match="stamps span 11 s more than their samples"):
        td.open_recording(write_dumps(tmp_path, stamps, 100, 10, 60, data_mode="cont"))


def test_a_lost_or_misshapen_record_keeps_the_others_in_place(tmp_path):
    path = write_pytesdaq(tmp_path / "f.hdf5", numbered(0, 40, 50), np.full(40, EPOCH), 1e4, data_mode="cont")
    with h5py.File(path, "a") as file:
        del file["adc1/event_7"], file["adc1/event_9"]
        file["adc1/event_9"] = np.zeros((1, 3))
    with pytest.warns(td.DataWarning, match="event_9|2 of the 40 records"):
        values = td.open_recording(path).read("3")
    np.testing.assert_array_equal(values, np.where(np.isin(np.arange(2000) // 50, [6, 8]), np.nan, np.arange(2000)))


def test_parts_of_long_records_are_read_across_their_ends(tmp_path):
    path = write_pytesdaq(tmp_path / "f.hdf5", numbered(0, 3, 70_000), EPOCH + np.arange(3), 7e4, data_mode="cont")
    source = td.open_recording(path).select("3")
    for start, stop in (5, 9), (69_990, 140_020), (70_000, 140_000), (209_999, 210_000):
        assert np.array_equal(source.read_targets(start, stop)[0], np.arange(start, stop))


def test_triggered_records_stay_records_unless_they_are_forced(tmp_path):
    records, following, apart = numbered(0, 12, 50), EPOCH + np.arange(12), EPOCH + 7 * np.arange(12)
    triggered = write_pytesdaq(tmp_path / "a.hdf5", records, following, 50, data_mode="trig-ext")
    assert td.open_recording(triggered).read("3").shape == (12, 50)
    with pytest.warns(td.DataWarning, match="called continuous .* pauses between most"):
        assert (
            td.open_recording(write_pytesdaq(tmp_path / "b.hdf5", records, apart, 50, data_mode="cont")).read("3").ndim
            == 2
        )
    with pytest.warns(td.DataWarning, match="end to end"):
        source = td.open_recording(tmp_path / "b.hdf5", layout="continuous").select("3")
    assert source.segments == [(0, 600)] and source.record_times is None


def test_records_of_any_format_that_follow_on_each_other_are_a_stream(tmp_path):
    records, starts = numbered(0, 12, 64)[:, 0], 64e-6 * np.r_[0:6, 8:14]
    with h5py.File(write_lh5(tmp_path / "f.lh5", records, starts, 1000), "a") as file:
        del file["ch0/raw/timestamp"]
        file["ch0/raw/waveform/t0"][:] = 1e9 * starts
    assert td.open_recording(tmp_path).select("values").segments == [(0, 384), (512, 896)]
    assert td.open_recording(tmp_path, layout="events").select("values").record_times == pytest.approx(starts)


def test_a_continuous_run_gives_every_pulse_and_its_true_time(cli, tmp_path):
    rng, t = np.random.default_rng(0), np.arange(600) / 1000
    values, starts = 10 * rng.standard_normal(80_000), np.arange(2400, 79_000, 2500) + rng.integers(-90, 90, 31)
    for start in starts:
        values[start : start + 600] += 6000 * (np.exp(-t / 0.05) - np.exp(-t / 0.005))
    for dump, records in enumerate(values.reshape(2, 4, 1, -1)):
        write_pytesdaq(f"F{dump}.hdf5", records, EPOCH + 40 * dump + 10 * np.arange(4), 1000, data_mode="cont")
    cli("pulses", "F*.hdf5")
    times = np.genfromtxt("events.csv", delimiter=",", names=True)["timestamp"]
    np.testing.assert_allclose(times - EPOCH, starts / 1000, atol=5e-3)


@pytest.mark.parametrize("mode", ["cont", "threshold"])
@pytest.mark.parametrize("lost", [0, 77, 199])
def test_records_that_share_a_second_never_get_the_wrong_partner(tmp_path, mode, lost):
    stamps, records = np.floor(EPOCH + 0.01 + 0.05 * np.arange(200)), numbered(0, 200, 50)
    write_pytesdaq(tmp_path / "f.hdf5", records, stamps, 1000, data_mode=mode)
    write_pytesdaq(tmp_path / "g.hdf5", np.delete(records, lost, 0), np.delete(stamps, lost), 1000, data_mode=mode)
    with h5py.File(tmp_path / "f.hdf5", "a") as file, h5py.File(tmp_path / "g.hdf5") as other:
        other.copy("adc1", file, "adc2")
    warnings.simplefilter("ignore")
    partner = td.open_recording(tmp_path / "f.hdf5").select("adc1/3").read_inputs(0, 10_000)[0].numpy()
    np.testing.assert_array_equal(partner, np.where(np.arange(10_000) // 1000 == lost // 20, np.nan, np.arange(10_000)))


@pytest.mark.parametrize("stated", [{"nb_samples_pretrigger": 20}, {"pretrigger_length_msec": 0.2}])
def test_a_stated_pretrigger_is_kept(tmp_path, stated):
    path = write_pytesdaq(tmp_path / "f.hdf5", numbered(0, 5, 50), EPOCH + np.arange(5), 1e5, **stated)
    assert td.open_recording(path).pieces["adc1/3"][0].pretrigger == 20


DETECTORS = np.array([7, 2, 7, 7, 2, 9, 2, 7, 9, 2, 7, 9])
WAVES = 1000.0 * DETECTORS[:, None] + np.arange(12)[:, None] + np.zeros(64)
STAMPS = EPOCH + 0.37 * np.arange(12)


def shared_table(folder, kind):
    columns = {"waveform": WAVES, "channel": DETECTORS, "timestamp": STAMPS}
    if kind == "lh5":
        with h5py.File(write_lh5(folder / "f.lh5", WAVES, STAMPS, 16), "a") as file:
            file["ch0/raw/channel"] = DETECTORS
    elif kind == "root":
        with pytest.importorskip("uproot").recreate(folder / "f.root") as file:
            file["tree"] = columns
    elif kind == "parquet":
        table = pytest.importorskip("pyarrow").table({name: own.tolist() for name, own in columns.items()})
        pytest.importorskip("pyarrow.parquet").write_table(table, folder / "f.parquet")
    else:
        write_hdf5(folder / "f.h5", columns)
    return td.open_recording(folder, fs=62.5e6, layout="events")


@pytest.mark.parametrize("kind", ["lh5", "root", "parquet", "hdf5"])
def test_a_table_of_records_is_split_by_its_channel_column(tmp_path, kind):
    recording = shared_table(tmp_path, kind)
    assert recording.names == ["channel2", "channel7", "channel9"]
    for number in (2, 7, 9):
        assert np.array_equal(recording.read(f"channel{number}"), WAVES[number == DETECTORS])
        assert np.array_equal(recording.select(f"channel{number}", []).record_times, STAMPS[number == DETECTORS])


def test_files_that_each_hold_another_detector_are_not_joined(tmp_path):
    for number in (2, 7):
        with h5py.File(write_lh5(tmp_path / f"{number}.lh5", WAVES + number, STAMPS + 9 * number, 16), "a") as file:
            file["ch0/raw/channel"] = np.full(12, number)
    assert np.array_equal(td.open_recording(tmp_path).read("channel7"), WAVES + 7)


@pytest.mark.parametrize("labels", [("det", "acc"), ("1", "2")])
@pytest.mark.parametrize("by_channel", [False, True])
def test_a_table_with_a_row_for_each_sample_of_each_channel_is_split(tmp_path, labels, by_channel):
    rows = [(n / 100, label, np.sin(n) + 10 * k) for n in range(300) for k, label in enumerate(labels)]
    rows = sorted(rows, key=lambda row: row[1]) if by_channel else rows
    (tmp_path / "f.csv").write_text("time,channel,value\n" + "".join(f"{t},{c},{v}\n" for t, c, v in rows))
    recording = td.open_recording(tmp_path)
    second = labels[1] if labels[1].isalpha() else "channel2"
    assert len(recording.names) == 2 and recording.select(second).fs == 100
    np.testing.assert_allclose(recording.read(second), np.sin(np.arange(300)) + 10)


def test_a_column_of_counts_named_detector_is_a_signal(tmp_path):
    counts = np.random.default_rng(0).integers(0, 3, 300)
    write_hdf5(tmp_path / "f.h5", {"time": np.arange(300) / 100, "detector": counts, "acc": np.sin(np.arange(300))})
    assert np.array_equal(td.open_recording(tmp_path).read("detector"), counts)


def test_compressed_clocks_and_a_side_table_do_not_condemn_a_legend_file(tmp_path):
    zstd = pytest.importorskip("hdf5plugin").Zstd()
    with h5py.File(write_lh5(tmp_path / "f.lh5", WAVES, STAMPS, 16), "a") as file:
        del file["ch0/raw/waveform/dt"]
        file.create_dataset("ch0/raw/waveform/dt", data=np.full(12, 16.0), **zstd).attrs["units"] = "ns"
        file["extra/time"], file["extra/run"] = np.array([0, 30, 31]) + 1_749_171_744, np.full(3, 4)
    # The filter must not be registered yet, as it is in this process.
    code = "import sys, torchdenoise as td; print(td.open_recording(sys.argv[1]).select('values').fs)"
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True)
    assert float(done.stdout) == 62.5e6 and "'extra/run' has no usable clock" in done.stderr


def test_cait_records_of_other_kinds_are_no_sensors_and_downsampling_lowers_the_rate(tmp_path):
    arrays = {f"{kind}/event": np.ones((2, 8, 256)) for kind in ("events", "noise")} | {"metainfo/time_base_mus": 40}
    source = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays)).select("events/event/0")
    assert source.input_names == ["events/event/1"] and source.origin.pretrigger == 64
    write_hdf5(tmp_path / "f.h5", arrays | {"metainfo/record_length": 4096})
    with pytest.warns(td.DataWarning, match="truncated instead, the rate is 25000 Hz"):
        assert td.open_recording(tmp_path).select("events/event/0").fs == 25_000 / 16
    assert td.open_recording(tmp_path, fs=25e3).select("events/event/0").fs == 25e3


def test_a_run_folder_opens_in_spite_of_its_side_files_and_a_silent_pixel(tmp_path):
    frames, records = 1000 * np.arange(12) ** 2, WAVES.astype(int)
    for pixel, own in ((1, frames), (2, frames), (3, frames + 500)):
        write_ljh(tmp_path / f"run_chan{pixel}.ljh", records, own)
    (tmp_path / "run_experiment_state.txt").write_text("# unix time in nanoseconds, state label\n17, START\n")
    (tmp_path / "run_external_trigger.bin").write_bytes(b"# external trigger\n")
    with pytest.warns(td.DataWarning, match="sensors do not include chan3. The trigger times"):
        assert td.open_recording(tmp_path).select("chan1").input_names == ["chan2"]
    write_ljh(tmp_path / "run_chan4.ljh", records[:0], [])
    with pytest.warns(td.DataWarning, match="run_chan4.ljh.*never triggers"):
        assert td.open_recording(sorted(tmp_path.iterdir())).names == ["chan1", "chan2", "chan3"]
    (tmp_path / "notes.txt").write_text("The fridge was warm.\n")
    with pytest.warns(td.DataWarning, match="left out: .*notes.txt"):
        assert len(td.open_recording(tmp_path).paths) == 3
    with pytest.raises(td.InputError, match="notes.txt holds no table"):
        td.open_recording(sorted(tmp_path.iterdir()))


@pytest.mark.parametrize("unit", ["mA", "Pa", "kPa", "uA", "nA", "mH", "mS", "cd", "md"])
def test_a_rising_column_in_another_unit_is_no_clock(tmp_path, unit):
    np.savetxt(
        tmp_path / "f.csv", np.c_[5 + np.arange(99) / 100, np.ones(99)], delimiter=",", header=f"bias ({unit}),det"
    )
    recording = td.open_recording(tmp_path)
    assert len(recording.names) == 2 and recording.pieces["det"][0].fs is None


def test_a_broken_pint_is_named(monkeypatch):
    units._registry.cache_clear()
    monkeypatch.setitem(sys.modules, "pint", None)
    with pytest.raises(td.InputError, match="Pint, which fails to load"):
        units.seconds_in("ms")


def test_a_scope_that_counts_its_rows_from_22(tmp_path):
    head = "X,CH1,Start,Increment,\nSequence,Volt,-3.0e-03,1.0e-05,\n"
    (tmp_path / "f.csv").write_text(head + "".join(f"{22 + n},{np.sin(n):.4f},\n" for n in range(99)))
    source = td.open_recording(tmp_path).select("CH1")
    assert source.fs == 1e5 and source.start == pytest.approx(-2.78e-3) and not source.input_names


@pytest.mark.parametrize(
    ("heading", "hours"),
    [("Datetime[UTC+0.0]", 0), ('"Date Time, GMT+02:00"', 2), ("time (UTC-3.5)", -3.5), ("Date [Europe/Rome]", 1)],
)
def test_a_date_column_is_read_in_the_zone_of_its_heading(tmp_path, heading, hours):
    rows = "".join(f"2024-01-01 00:{n:02d}:00,{np.sin(n):.4f}\n" for n in range(60))
    (tmp_path / "f.csv").write_text(f"{heading},level\n{rows}")
    source = td.open_recording(tmp_path).select("level")
    assert source.start == NEW_YEAR - 3600 * hours and source.fs == pytest.approx(1 / 60)


def write_segments(path, properties):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(path) as writer:
        for number, own in enumerate(properties):
            counts = np.arange(500 * number, 500 * number + 500, dtype="i4")
            writer.write_segment([nptdms.ChannelObject("g", "det", counts, {"wf_increment": 1e-3} | own)])
    return td.open_recording(path)


def stamped(seconds):
    return [{"wf_start_time": np.datetime64("2024-01-01") + np.timedelta64(round(1e6 * own), "us")} for own in seconds]


def test_each_tdms_segment_has_its_own_start(tmp_path):
    source = write_segments(tmp_path / "a.tdms", stamped([0, 0.5, 3, 3])).select("det")
    assert source.start == NEW_YEAR and source.segments == [(0, 1000), (3000, 4000)]
    jittering = 0.5 * np.arange(40) + np.random.default_rng(0).uniform(0, 0.02, 40)
    assert write_segments(tmp_path / "b.tdms", stamped(jittering)).select("det").segments == [(0, 20_000)]


def test_each_tdms_segment_has_its_own_scale(tmp_path):
    linear = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    scales = [linear | {"NI_Scale[0]_Linear_Slope": slope} for slope in (2.0, 2.0, 0.5)]
    values = write_segments(tmp_path / "f.tdms", scales).read("det")
    assert np.array_equal(values, np.arange(1500) * np.repeat([2, 2, 0.5], 500))
