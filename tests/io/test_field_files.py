"""Files as the field's own software leaves them: long runs in records, coarse clocks, shared tables, stray files."""

import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
from scenes.recordings import write_hdf5, write_lh5, write_ljh, write_pytesdaq

import torchdenoise as td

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
    with pytest.warns(td.DataWarning, match="stamps span .11 s beyond their samples"):
        td.open_recording(write_dumps(tmp_path, stamps, 100, 10, 60, data_mode="cont"))


def test_a_lost_record_keeps_the_others_in_place_and_a_misshapen_one_is_refused(tmp_path):
    path = write_pytesdaq(tmp_path / "f.hdf5", numbered(0, 40, 50), np.full(40, EPOCH), 1e4, data_mode="cont")
    with h5py.File(path, "a") as file:
        del file["adc1/event_7"], file["adc1/event_9"]
    values = td.open_recording(path).read("3")
    np.testing.assert_array_equal(values, np.where(np.isin(np.arange(2000) // 50, [6, 8]), np.nan, np.arange(2000)))
    with h5py.File(path, "a") as file:
        file["adc1/event_9"] = np.zeros((1, 3))
    with pytest.raises(td.InputError, match="event_9 differs in shape"):
        td.open_recording(path)


def test_parts_of_long_records_are_read_across_their_ends(tmp_path):
    path = write_pytesdaq(tmp_path / "f.hdf5", numbered(0, 3, 70_000), EPOCH + np.arange(3), 7e4, data_mode="cont")
    source = td.open_recording(path).select("3")
    for start, stop in (5, 9), (69_990, 140_020), (70_000, 140_000), (209_999, 210_000):
        assert np.array_equal(source.read_targets(start, stop)[0], np.arange(start, stop))


def test_triggered_records_stay_records_unless_they_are_forced(tmp_path):
    records, following, apart = numbered(0, 12, 50), EPOCH + np.arange(12), EPOCH + 7 * np.arange(12)
    triggered = write_pytesdaq(tmp_path / "a.hdf5", records, following, 50, data_mode="trig-ext")
    assert td.open_recording(triggered).read("3").shape == (12, 50)
    paused = write_pytesdaq(tmp_path / "b.hdf5", records, apart, 50, data_mode="cont")
    with pytest.raises(td.InputError, match="called continuous.*data.layout"):
        td.open_recording(paused)
    assert td.open_recording(paused, layout="events").read("3").shape == (12, 50)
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


@pytest.mark.slow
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
    recording = td.open_recording(tmp_path / "f.hdf5")
    with pytest.raises(td.InputError, match="stamps do not tell which|not cut together"):
        recording.select("adc1/3", "adc2/3")
    np.testing.assert_array_equal(recording.read("adc1/3").ravel(), np.arange(10_000))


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


@pytest.mark.slow
def test_compressed_clocks_and_a_side_table_do_not_condemn_a_legend_file(tmp_path):
    zstd = pytest.importorskip("hdf5plugin").Zstd()
    with h5py.File(write_lh5(tmp_path / "f.lh5", WAVES, STAMPS, 16), "a") as file:
        del file["ch0/raw/waveform/dt"]
        file.create_dataset("ch0/raw/waveform/dt", data=np.full(12, 16.0), **zstd).attrs["units"] = "ns"
        file["extra/time"], file["extra/run"] = np.array([0, 30, 31]) + 1_749_171_744, np.full(3, 4)
    # The filter must not be registered yet, as it is in this process.
    code = "import sys, torchdenoise as td; print(td.open_recording(sys.argv[1]).select('values').fs)"
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True)
    assert float(done.stdout) == 62.5e6 and "'extra/run' cannot be used" in done.stderr


def test_cait_records_of_other_kinds_are_no_sensors_and_shortened_ones_need_their_rate(tmp_path):
    arrays = {f"{kind}/event": np.ones((2, 8, 256)) for kind in ("events", "noise")} | {"metainfo/time_base_mus": 40}
    source = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays)).select("events/event/0")
    assert source.input_names == ["events/event/1"] and source.origin.pretrigger == 64
    write_hdf5(tmp_path / "f.h5", arrays | {"metainfo/record_length": 4096})
    with pytest.raises(td.InputError, match="data.fs"):
        td.open_recording(tmp_path).select("events/event/0")
    assert td.open_recording(tmp_path, fs=25e3).select("events/event/0").fs == 25e3


@pytest.mark.parametrize(("stated", "options"), [({"metainfo/time_base_mus": 40}, {}), ({}, {"fs": 25e3})])
def test_a_cait_record_starts_a_quarter_of_its_length_before_its_stamp(tmp_path, stated, options):
    seconds = 1_600_000_000 + np.arange(8) ** 2
    arrays = {"events/event": np.ones((2, 8, 1000)), "events/time_s": seconds, "events/time_mus": np.full(8, 500_000)}
    source = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays | stated), **options).select("events/event/0")
    assert source.origin.event_times - seconds == pytest.approx(0.5 - 250 * 40e-6, abs=1e-6)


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


def test_a_scope_that_counts_its_rows_from_22(tmp_path):
    head = "X,CH1,Start,Increment,\nSequence,Volt,-3.0e-03,1.0e-05,\n"
    (tmp_path / "f.csv").write_text(head + "".join(f"{22 + n},{np.sin(n):.4f},\n" for n in range(99)))
    source = td.open_recording(tmp_path).select("CH1")
    assert source.fs == 1e5 and source.start == pytest.approx(-2.78e-3) and not source.input_names


@pytest.mark.parametrize(
    ("heading", "hours"),
    [
        ("Datetime[UTC+0.0]", 0),
        ('"Date Time, GMT+02:00"', 2),
        ("time (UTC-3.5)", -3.5),
        ("Date [Europe/Rome]", 1),
        ("time_cest", 2),
    ],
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


def test_a_tdms_scale_that_a_group_changes_holds_from_that_segment(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    linear = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    with nptdms.TdmsWriter(tmp_path / "f.tdms") as writer:
        for slope in (2.0, 0.5):
            group = nptdms.GroupObject("g", linear | {"NI_Scale[0]_Linear_Slope": slope})
            writer.write_segment([group, nptdms.ChannelObject("g", "det", np.ones(50, "i4"), {"wf_increment": 1e-3})])
    assert np.array_equal(td.open_recording(tmp_path).read("det"), np.repeat([2, 0.5], 50))


def write_group_segments(path, segments):
    """Each segment is a pair of the group's properties and the channel's, and holds 500 ones."""
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(path) as writer:
        for group, own in segments:
            channel = nptdms.ChannelObject("g", "det", np.ones(500, "i4"), own)
            writer.write_segment([nptdms.GroupObject("g", {"wf_increment": 1e-3} | group), channel])
    return td.open_recording(path)


def test_a_tdms_channel_has_its_groups_scale_until_it_gets_its_own(tmp_path):
    linear = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    triple, double = (linear | {"NI_Scale[0]_Linear_Slope": slope} for slope in (3.0, 2.0))
    recording = write_group_segments(tmp_path / "f.tdms", [(triple, {}), ({}, double)])
    assert np.array_equal(recording.read("det"), np.repeat([3, 2], 500))
    assert recording.pieces["det"][0].start is None


def test_a_tdms_group_may_state_each_segments_start(tmp_path):
    source = write_group_segments(tmp_path / "f.tdms", [(own, {}) for own in stamped([0, 0.5, 3])]).select("det")
    assert source.start == NEW_YEAR and source.segments == [(0, 1000), (3000, 3500)]


def test_a_tdms_rate_that_a_group_changes_is_not_applied_to_earlier_samples(tmp_path):
    with pytest.raises(td.InputError, match="changes its rate"):
        write_group_segments(tmp_path / "f.tdms", [({}, {}), ({"wf_increment": 2e-3}, {})]).select("det")


@pytest.mark.parametrize("key", ["unit_string", "NI_UnitDescription", "units"])
def test_a_tdms_unit_that_a_group_changes_is_converted(tmp_path, key):
    recording = write_group_segments(tmp_path / "f.tdms", [({key: "V"}, {}), ({key: "mV"}, {})])
    np.testing.assert_allclose(recording.read("det"), np.repeat([1, 1e-3], 500))


def test_a_tdms_unit_that_changes_is_converted(tmp_path):
    recording = write_segments(tmp_path / "f.tdms", [{"unit_string": "V"}, {"unit_string": "mV"}])
    np.testing.assert_allclose(recording.read("det"), np.arange(1000) * np.repeat([1, 1e-3], 500))


def write_two_files(folder, units):
    for index, unit in enumerate(units):
        with h5py.File(folder / f"part{index}.h5", "w") as file:
            file["det"] = np.arange(100.0)
            file["det"].attrs.update(fs=100.0, start_time=1.7e9 + index, unit=unit)


@pytest.mark.parametrize(
    ("units", "factor"), [(("V", "mV"), 1e-3), (("mV", "MV"), 1e9), (("m/s^2", "g"), 9.80665), (("Volts", "uV"), 1e-6)]
)
def test_files_are_converted_to_the_unit_of_the_first(tmp_path, units, factor):
    write_two_files(tmp_path, units)
    recording = td.open_recording(tmp_path)
    np.testing.assert_allclose(recording.read("det"), np.r_[np.arange(100), factor * np.arange(100)])
    assert recording.select("det").unit("det") == units[0]


@pytest.mark.parametrize("units", [("counts", "Volts"), ("ADC", "V"), ("V", "A")])
def test_units_that_cannot_be_converted_are_refused(tmp_path, units):
    write_two_files(tmp_path, units)
    with pytest.raises(td.InputError, match="cannot be converted"):
        td.open_recording(tmp_path).read("det")


@pytest.mark.parametrize("units", [("V", "Volts"), ("µV", "microvolt"), ("", "V"), ("COUNTS", "count")])
def test_two_spellings_of_one_unit_are_no_change(tmp_path, units):
    write_two_files(tmp_path, units)
    assert len(td.open_recording(tmp_path).read("det")) == 200


def test_a_scope_that_writes_its_settings_beside_the_names(tmp_path):
    head = "CH1V,t0 =-2.000000e-03, tInc = 4.000000e-07,\n"
    (tmp_path / "f.csv").write_text(head + "".join(f"{np.sin(n):+.6e},,\n" for n in range(99)))
    recording = td.open_recording(tmp_path)
    source = recording.select("CH1V")
    assert recording.names == ["CH1V"] and source.fs == 2.5e6 and source.start == -2e-3


def records_at(folder, times, **options):
    """Records of one second at 1 kHz, in a file that does not say whether they follow on each other."""
    arrays = {"wave": numbered(0, len(times), 1000)[:, 0], "timestamp": times}
    return td.open_recording(write_hdf5(folder / "f.h5", arrays, fs=1000.0), **options).select("wave")


@pytest.mark.parametrize(
    "times",
    [
        EPOCH + np.arange(90) + np.random.default_rng(0).uniform(0, 0.01, 90),
        (40_000.3 + np.arange(90)).astype("f4"),
    ],
    ids=["jitter", "single precision"],
)
def test_records_follow_on_each_other_on_a_clock_that_is_slack(tmp_path, times):
    assert records_at(tmp_path, times, time_unit="s").segments == [(0, 90_000)]


@pytest.mark.parametrize("period", [1.002, 1.05])
def test_records_that_nearly_fill_their_time_are_not_taken_for_triggers_in_silence(tmp_path, period):
    with pytest.raises(td.InputError, match="cover nearly all of their time.*data.layout"):
        records_at(tmp_path, EPOCH + period * np.arange(90))
    assert records_at(tmp_path, EPOCH + period * np.arange(90), layout="events").event_length == 1000


@pytest.mark.parametrize("mean_wait", [0.5, 2, 20])
def test_random_triggers_stay_records_without_a_warning(tmp_path, mean_wait):
    times = EPOCH + np.random.default_rng(0).exponential(mean_wait, 90).cumsum()
    np.testing.assert_array_equal(records_at(tmp_path, times).record_times, times)


def test_a_counter_of_picoseconds_is_not_read_as_dates(tmp_path):
    ticks = (1e12 * np.random.default_rng(0).exponential(5, 90).cumsum()).astype(np.int64)
    assert records_at(tmp_path, ticks).record_times is None
    assert records_at(tmp_path, ticks, time_unit="ps").record_times == pytest.approx(ticks / 1e12)


@pytest.mark.parametrize("stamp", [0, np.nan, -1])
@pytest.mark.parametrize("row", [0, 40, 89])
def test_a_lost_stamp_is_not_made_up(tmp_path, stamp, row):
    times = EPOCH + np.arange(90)
    times[row] = stamp
    with pytest.raises(td.InputError, match=f"missing for 1 of the 90 records .* first for record {row + 1}"):
        records_at(tmp_path, times)
    assert records_at(tmp_path, times, time_column="none", layout="continuous").segments == [(0, 90_000)]
    path = write_pytesdaq(tmp_path / "f.hdf5", numbered(0, 90, 10), times, 10, data_mode="cont")
    with pytest.raises(td.InputError, match="missing for 1 of the 90 records"):
        td.open_recording(path)
    assert np.array_equal(td.open_recording(path, time_column="none").read("3"), np.arange(900))


def test_a_missing_dump_that_is_too_short_for_the_clock_shows_in_the_numbering(tmp_path):
    write_dumps(tmp_path, EPOCH + np.arange(5), 100, 100, 1, data_mode="cont")
    for number in range(5):
        with h5py.File(tmp_path / f"F{number}.hdf5", "a") as file:
            file.attrs["dump_num"] = number + 1
    (tmp_path / "F2.hdf5").unlink()
    assert td.open_recording(tmp_path).select("3").segments == [(0, 200), (300, 500)]


def test_two_digitisers_that_are_stamped_a_moment_apart_pair_in_order(tmp_path):
    records, starts = numbered(0, 400, 70), EPOCH + 0.07 * np.arange(400)
    write_pytesdaq(tmp_path / "f.hdf5", records, np.floor(starts + 0.001), 1000, data_mode="cont")
    write_pytesdaq(tmp_path / "g.hdf5", records, np.floor(starts + 0.021), 1000, data_mode="cont")
    with h5py.File(tmp_path / "f.hdf5", "a") as file, h5py.File(tmp_path / "g.hdf5") as other:
        other.copy("adc1", file, "adc2")
    assert np.array_equal(td.open_recording(tmp_path / "f.hdf5").read("adc2/3"), np.arange(28_000))
    with h5py.File(tmp_path / "f.hdf5", "a") as file:
        for number in range(200, 400):
            del file[f"adc2/event_{number}"]
            file.copy(f"adc2/event_{number + 1}", f"adc2/event_{number}")
        del file["adc2/event_400"]
    with pytest.warns(td.DataWarning, match="has lost records"):
        assert td.open_recording(tmp_path / "f.hdf5").names == ["adc1/3"]


def mixed_table(folder, header, first_cell, change=lambda rows: rows, **options):
    rows = [[first_cell(n, k), k, np.sin(n) + 10 * k] for n in range(300) for k in (1, 2)]
    lines = [",".join(str(cell) for cell in row if cell is not None) for row in change(rows)]
    (folder / "f.csv").write_text("\n".join([header, *lines]) + "\n")
    return td.open_recording(folder / "f.csv", fs=100, **options)


@pytest.mark.parametrize(
    ("header", "first_cell"),
    [
        ("sample,channel,value", lambda n, k: n),
        ("channel,value", lambda n, k: None),
        ("time,Channel ID,value", lambda n, k: n / 100),
        ("time,fChannel,value", lambda n, k: n / 100 + k / 1000),
    ],
)
def test_rows_that_go_round_their_channels_are_split_whatever_the_clock(tmp_path, header, first_cell):
    recording = mixed_table(tmp_path, header, first_cell)
    assert len(recording.names) == 2
    np.testing.assert_allclose(recording.read(recording.names[1]), np.sin(np.arange(300)) + 20)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda rows: rows[:101] + rows[100:], "repeat a timestamp"),
        (lambda rows: rows[:100] + rows[101:], "bridged"),
        (lambda rows: [*rows[:100], [0.5, "", 0], *rows[100:]], "'row 101' is the only one"),
        (lambda rows: [*rows[:100], [0.5, 99, 0], *rows[100:]], "'row 101' is the only one"),
    ],
)
def test_one_bad_row_does_not_mix_the_channels(tmp_path, change, warning):
    with pytest.warns(td.DataWarning, match=warning):
        recording = mixed_table(tmp_path, "time,channel,value", lambda n, k: n / 100, change)
    assert recording.names == ["channel1", "channel2"]
    np.testing.assert_allclose(recording.read("channel2"), np.sin(np.arange(300)) + 20)


@pytest.mark.parametrize("change", [lambda rows: rows[:100] + rows[101:], lambda rows: rows[::7] + rows[1::7]])
def test_a_mixed_table_that_has_no_clock_to_settle_it_is_refused(tmp_path, change):
    with pytest.raises(td.InputError, match="in no fixed order"):
        mixed_table(tmp_path, "channel,value", lambda n, k: None, change)


def test_a_table_that_is_sorted_by_channel_needs_no_clock(tmp_path):
    recording = mixed_table(tmp_path, "channel,value", lambda n, k: None, lambda rows: rows[::2] + rows[1::2])
    np.testing.assert_allclose(recording.read("channel2"), np.sin(np.arange(300)) + 20)


def test_an_adc_channel_that_is_a_pulse_height_splits_nothing(tmp_path):
    arrays = {"wave": np.ones((200, 64)), "adc_channel": np.random.default_rng(0).integers(0, 4096, 200)}
    assert td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1.0)).read("wave").shape == (200, 64)


@pytest.mark.parametrize(("step", "unit"), [(1, "s"), (1000, "ms"), (10**12, "ps")])
def test_a_unit_that_would_make_records_a_stream_is_asked_for(tmp_path, step, unit):
    times = step * np.arange(90) + step // 2
    with pytest.raises(td.InputError, match="has no unit.*data.time_unit"):
        records_at(tmp_path, times)
    assert records_at(tmp_path, times, layout="events").event_length == 1000
    assert records_at(tmp_path, times, time_unit=unit).segments == [(0, 90_000)]


def test_dead_time_that_whole_seconds_hide_is_not_taken_for_a_stream(tmp_path):
    with pytest.raises(td.InputError, match="cover nearly all of their time"):
        records_at(tmp_path, np.floor(EPOCH + 1.05 * np.arange(100)))


def test_a_stamp_for_each_row_makes_even_few_rows_records(tmp_path):
    assert records_at(tmp_path, EPOCH + 7 * np.arange(12)).event_length == 1000


def test_records_without_times_pair_by_their_event_number(tmp_path):
    events, channel = np.delete(np.repeat(np.arange(60), 2), [10, 101]), np.delete(np.tile([1, 2], 60), [10, 101])
    arrays = {"event": events, "channel": channel, "wave": events[:, None] + np.zeros(64)}
    source = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1.0)).select("channel1", "channel2")
    own, partner = source.read_targets(0, source.length)[0], source.read_inputs(0, source.length)[0]
    np.testing.assert_array_equal(partner, np.where(own == 50, np.nan, own))


def two_detectors_that_each_lose_a_record():
    """Return each row's event and channel. Channel 1 lacks event 5 and channel 2 event 50, so the counts agree."""
    return np.delete(np.repeat(np.arange(60), 2), [10, 101]), np.delete(np.tile([1, 2], 60), [10, 101])


def assert_pairs_are_of_one_event(recording, target="channel1", sensor="channel2"):
    source = recording.select(target, sensor)
    own, partner = source.read_targets(0, source.length)[0], source.read_inputs(0, source.length)[0]
    np.testing.assert_array_equal(partner, np.where(own == 50, np.nan, own))


@pytest.mark.parametrize(
    "columns",
    [
        lambda events: {"event": events % 16},
        lambda events: {"timestamp": 12_345 * events**2 + 7},
        lambda events: {"event": events, "timestamp": EPOCH + events // 4},
        lambda events: {"event": events, "timestamp": EPOCH + events**2 + np.sin(np.arange(118)) / 500},
    ],
    ids=["a counter that wraps", "stamps without a unit", "stamps of whole seconds", "stamps that scatter"],
)
def test_records_pair_by_what_identifies_their_event(tmp_path, columns):
    events, channel = two_detectors_that_each_lose_a_record()
    arrays = {"channel": channel, "wave": events[:, None] + np.zeros(64)} | columns(events)
    recording = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1000.0))
    assert recording.names == ["channel1", "channel2"]
    assert_pairs_are_of_one_event(recording)


def test_lost_records_that_nothing_identifies_are_not_paired(tmp_path):
    events, channel = two_detectors_that_each_lose_a_record()
    path = write_hdf5(tmp_path / "f.h5", {"channel": channel, "wave": events[:, None] + np.zeros(64)}, fs=1000.0)
    with pytest.raises(td.InputError, match="not cut together"):
        td.open_recording(path).select("channel1", "channel2")


def test_a_counter_of_each_channel_does_not_overrule_the_stamps(tmp_path):
    events, channel = two_detectors_that_each_lose_a_record()
    counts = np.where(channel == 1, np.cumsum(channel == 1), np.cumsum(channel == 2))
    arrays = {"channel": channel, "wave": events[:, None] + np.zeros(64), "timestamp": EPOCH + 1.1 * events**2}
    path = write_hdf5(tmp_path / "f.h5", arrays | {"event": counts}, fs=1000.0)
    assert_pairs_are_of_one_event(td.open_recording(path))


def test_a_root_tree_pairs_by_its_event_branch(tmp_path):
    uproot = pytest.importorskip("uproot")
    events, channel = two_detectors_that_each_lose_a_record()
    with uproot.recreate(tmp_path / "f.root") as file:
        file.mktree("tree", {"event": "i8", "channel": "i8", "wave": np.dtype(("f8", (64,)))})
        file["tree"].extend({"event": events, "channel": channel, "wave": events[:, None] + np.zeros(64)})
    assert_pairs_are_of_one_event(td.open_recording(tmp_path, fs=1000.0))


@pytest.mark.parametrize("files", [("f.h5", "f.h5"), ("a.h5", "b.h5")])
def test_detectors_with_a_table_each_pair_by_their_event_numbers(tmp_path, files):
    events, channel = two_detectors_that_each_lose_a_record()
    for label, name in enumerate(files, 1):
        with h5py.File(tmp_path / name, "a") as file:
            file.attrs["fs"] = 1000.0
            file[f"det{label}/event"] = events[channel == label]
            file[f"det{label}/wave"] = events[channel == label, None] + np.zeros(64)
    assert_pairs_are_of_one_event(td.open_recording(tmp_path), "det1/wave", "det2/wave")


def test_a_sensor_that_is_absent_from_one_file_pairs_in_the_others(tmp_path):
    for index, channels in enumerate([[1, 2], [1], [1, 2]]):
        events = np.repeat(np.arange(20), len(channels))
        arrays = {"event": events, "channel": np.tile(channels, 20), "wave": events[:, None] + np.full(64, 20 * index)}
        write_hdf5(tmp_path / f"f{index}.h5", arrays, fs=1000.0)
    source = td.open_recording(tmp_path).select("channel1", "channel2")
    own, partner = source.read_targets(0, source.length)[0], source.read_inputs(0, source.length)[0]
    np.testing.assert_array_equal(partner, np.where(own // 20 == 1, np.nan, own))


def test_detectors_that_count_their_own_triggers_are_not_paired(tmp_path):
    arrays = {"a/event": np.arange(50), "a/wave": np.ones((50, 64))}
    arrays |= {"b/event": np.arange(60), "b/wave": np.ones((60, 64))}
    with pytest.raises(td.InputError, match="not cut together"):
        td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1000.0)).select("a/wave", "b/wave")


def test_two_digitisers_that_count_from_zero_and_from_one_pair_in_order(tmp_path):
    waves = np.arange(40)[:, None] + np.zeros(64)
    arrays = {"a/event": np.arange(40), "a/wave": waves, "b/event": np.arange(1, 41), "b/wave": waves}
    assert_pairs_are_of_one_event(td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1e3)), "a/wave", "b/wave")


def test_a_table_that_is_cut_within_an_event_at_both_ends_pairs_by_number(tmp_path):
    events, channel = np.repeat(np.arange(51), 2)[1:-1], np.tile([1, 2], 51)[1:-1]
    arrays = {"event": events, "channel": channel, "wave": events[:, None] + np.zeros(64)}
    assert_pairs_are_of_one_event(td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1000.0)))


def test_equally_many_records_whose_numbers_disagree_are_not_paired(tmp_path):
    arrays = {"a/event": 3 * np.arange(50), "b/event": 4 * np.arange(50)}
    arrays |= {"a/wave": np.ones((50, 64)), "b/wave": np.ones((50, 64))}
    with pytest.raises(td.InputError, match="not cut together"):
        td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1000.0)).select("a/wave", "b/wave")


def test_records_that_share_their_times_may_be_of_several_detectors(tmp_path):
    arrays = {"wave": np.ones((60, 64)), "timestamp": EPOCH + (np.arange(60) // 2) ** 2 / 7}
    with pytest.raises(td.InputError, match="have the same time.*data.channel_column"):
        td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1000.0))


def test_a_dump_whose_stamps_are_all_zero_is_not_put_in_1970(tmp_path):
    stamps = np.where(np.arange(30) // 10 == 1, 0, EPOCH + 10 * np.arange(30))
    with pytest.raises(td.InputError, match="F10.hdf5: the time is missing for 10 of the 10"):
        td.open_recording(write_dumps(tmp_path, stamps, 100, 10, 10, data_mode="cont"))
    assert np.array_equal(td.open_recording(tmp_path, time_column="none").read("3"), np.arange(3000))


@pytest.mark.parametrize("name", ["name", "variable"])
def test_words_under_a_vague_name_tell_samples_apart(tmp_path, name):
    rows = "".join(f"{n / 100},{word},{k + np.sin(n)}\n" for n in range(300) for k, word in enumerate(["det", "acc"]))
    (tmp_path / "f.csv").write_text(f"time,{name},value\n{rows}")
    with pytest.raises(td.InputError, match=f"data.channel_column=.{name}"):
        td.open_recording(tmp_path)
    recording = td.open_recording(tmp_path, channel_column=name)
    assert recording.pieces["acc"][0].fs == 100
    np.testing.assert_allclose(recording.read("acc"), 1 + np.sin(np.arange(300)))


def test_each_detector_of_an_lh5_table_may_have_its_own_rate(tmp_path):
    channel = np.arange(40) % 2
    path = write_lh5(tmp_path / "f.lh5", channel[:, None] + np.zeros(64), EPOCH + np.arange(40) ** 2, 16)
    with h5py.File(path, "a") as file:
        file["ch0/raw/channel"] = channel
        file["ch0/raw/waveform/dt"][1::2] = 32
    recording = td.open_recording(path)
    assert [recording.pieces[name][0].fs for name in ("channel0", "channel1")] == [62.5e6, 31.25e6]
    assert np.array_equal(recording.read("channel1"), np.ones((20, 64)))
    assert np.array_equal(recording.pieces["channel1"][0].event_times, EPOCH + np.arange(1, 40, 2) ** 2)


def test_a_channel_axis_beside_an_array_names_its_streams(tmp_path):
    arrays = {"data": numbered(0, 40, 500)[:, 0], "channel": np.arange(40)}
    recording = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=1.0))
    assert np.array_equal(recording.read("channel3"), np.arange(1500, 2000))


@pytest.mark.parametrize(("name", "reading"), [("detector", np.arange(900) ** 2 % 97), ("board", np.arange(900) // 99)])
def test_a_reading_beside_a_label_is_no_label(tmp_path, name, reading):
    arrays = {"time": np.arange(900) // 3 / 100, "channel": np.arange(900) % 3, name: reading}
    recording = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays))
    assert len(recording.names) == 3 and np.array_equal(recording.read("channel1"), reading[1::3])


def test_channels_of_two_rates_in_one_table_are_split(tmp_path):
    rows = [(n / 100, k, np.sin(n)) for n in range(900) for k in (1, 2) if k == 1 or n % 10 == 0]
    np.savetxt(tmp_path / "f.csv", rows, delimiter=",", header="time,channel,value")
    assert [pieces[0].fs for pieces in td.open_recording(tmp_path).pieces.values()] == [100, 10]


@pytest.mark.parametrize("name", ["tower", "adc_channel"])
def test_a_label_of_an_unknown_name_is_a_question(tmp_path, name):
    with pytest.raises(td.InputError, match=f"{name}' of .* may say which detector"):
        mixed_table(tmp_path, f"time,{name},value", lambda n, k: n / 100)
    recording = mixed_table(tmp_path, f"time,{name},value", lambda n, k: n / 100, channel_column=name)
    np.testing.assert_allclose(recording.read(f"{name}2"), np.sin(np.arange(300)) + 20)


def test_a_state_in_words_does_not_split_a_steady_stream(tmp_path):
    rows = "".join(f"{n / 100},{'OK' if n % 37 else 'OVERLOAD'},{np.sin(n)}\n" for n in range(300))
    (tmp_path / "f.csv").write_text(f"time,sensor,value\n{rows}")
    np.testing.assert_allclose(td.open_recording(tmp_path).read("value"), np.sin(np.arange(300)))


def test_a_tdms_clock_that_is_set_back_hides_no_pause(tmp_path):
    source = write_segments(tmp_path / "f.tdms", stamped([3000, 200, 900])).select("det")
    assert source.start == NEW_YEAR + 200 and len(source.segments) == 3


def test_an_empty_last_tdms_segment_moves_no_start_and_changes_no_rate(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(tmp_path / "f.tdms") as writer:
        for count, step, stamp in zip((50, 0), (1e-3, 2e-3), stamped([0, 60]), strict=True):
            writer.write_segment([nptdms.ChannelObject("g", "det", np.ones(count), {"wf_increment": step} | stamp)])
    source = td.open_recording(tmp_path).select("det")
    assert (source.start, source.fs) == (NEW_YEAR, 1000)
