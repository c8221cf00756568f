"""Rates and starts as files state them, and what is said when they are in doubt."""

import gzip
import warnings

import h5py
import numpy as np
import pytest
from scenes.recordings import write_hdf5, write_ljh
from scipy.io import savemat

import torchdenoise as td

A, B = np.random.default_rng(0).normal(size=(2, 400)).round(4)
N = np.arange(400)
NEW_YEAR = 1704067200


def table(path, header, *columns, above=""):
    rows = (",".join(f"{c[i]:.12g}" if i < len(c) else "" for c in columns) for i in range(max(map(len, columns))))
    path.write_text(above + header + "\n" + "\n".join(rows) + "\n")
    return path


def clocks(path, **options):
    recording = td.open_recording(path, **options)
    return {name: (recording.select(name, []).fs, own[0].start) for name, own in recording.pieces.items()}


RATE_UNITS = {1: ["Hz", "hz", "S/s", "Sa/s", "SPS", "samples/s", "samples per second", "1/s"]}
RATE_UNITS |= {
    1e3: ["kHz", "KHz", "khz", "kS/s", "kSa/s", "ksps"],
    1e6: ["MHz", "MHZ", "mhz", "MS/s"],
    1e9: ["GHz", "GSa/s"],
}
TIME_UNITS = {1: ["s", "sec", "seconds"], 1e-3: ["ms", "msec"], 1e-6: ["us", "µs", "μs"], 1e-9: ["ns"], 60: ["min"]}


def spelled(rng, fs):
    """A key, a number, its unit, and the number as a person might write it."""
    is_rate = rng.random() < 0.5
    units = RATE_UNITS if is_rate else TIME_UNITS
    factor = rng.choice(list(units))
    key = rng.choice(
        ["Sample rate", "fs", "SamplingFrequency", "sample_rate"] if is_rate else ["dt", "Sample Interval"]
    )
    value, unit = float(f"{(fs if is_rate else 1 / fs) / factor:.12g}"), rng.choice(units[factor])
    text = rng.choice([f"{value:.12g}", f"{value:.11E}", f"{value:,.12g}", f"{value:.12g}".replace(".", ",")])
    return key, value, rng.choice([unit, f"{unit}/div", "ticks"], p=[0.9, 0.05, 0.05]), text


def test_a_rate_in_any_spelling_and_format_is_read_right_or_asked_for(tmp_path):
    rng, answered = np.random.default_rng(0), 0
    for trial in range(400):
        fs = float(
            rng.choice([2.0 ** rng.integers(-2, 21), float(f"{10 ** rng.uniform(-1, 9.5):.{rng.integers(1, 7)}g}")])
        )
        key, value, unit, text = spelled(rng, fs)
        settings = [
            {key: f"{text}{rng.choice(['', ' '])}{unit}".replace("1/s", " 1/s")},
            {f"{key} ({unit})": text},
            {key: value, f"{key}_units": unit},
        ][rng.integers(3)]
        path = tmp_path / f"{trial}.{rng.choice(['h5', 'npz', 'csv'])}"
        if path.suffix == ".h5":
            write_hdf5(path, {"a": A}, **{name: str(v) if isinstance(v, str) else v for name, v in settings.items()})
        elif path.suffix == ".npz":
            np.savez(path, a=A, **settings)
        else:
            line = rng.choice(["# {}: {}\n", "{} = {}\n", "{}:\t{}\n"])
            table(path, "a,b", A[:30], B[:30], above="".join(line.format(*entry) for entry in settings.items()))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                assert clocks(path)["a"][0] == pytest.approx(fs, rel=1e-7), (settings, path.suffix)
            answered += 1
        except td.InputError as error:
            assert "data.fs" in str(error), (settings, path.suffix)
    assert answered > 300


@pytest.mark.parametrize(
    ("line", "fs"),
    [
        ("# Sample rate: 10 kS/s", 1e4),
        ("# fs=1 GHz, gain=2", 1e9),
        ("# gain = 2 fs = 250 channels = 2", 250),
        ("Sample Interval,4,ms", 250),
        ("# Sample rate: 10 000 Hz (nominal)", 1e4),
        ("# dt = 0.001953 s", 512),
        ("# dt = 1/4096", 4096),
    ],
)
def test_preambles(tmp_path, line, fs):
    assert clocks(table(tmp_path / "f.csv", "a,b", A, B, above=line + "\n")) == {"a": (fs, None), "b": (fs, None)}


@pytest.mark.parametrize(
    ("above", "cause"),
    [
        ("# Sample rate: 10,000 Hz\n", "comma"),
        ("# Timebase: 10 ms/div\n", "ms/div"),
        ("# gain = 2 fs = 250 channel count = 2\n", "250 channel"),
        ("Sample rate,1000,500\n", "1000 or 500"),
        ("# dt = 4\n", "dt=4"),
        ("# fs: 100\n# dt: 0.02 s\n", "disagree"),
    ],
)
def test_a_rate_in_doubt_is_a_question_that_fs_answers(tmp_path, above, cause):
    with pytest.raises(td.InputError, match=f"{cause}.*data.fs"):
        clocks(table(tmp_path / "f.csv", "a,b", A, B, above=above))
    assert clocks(tmp_path / "f.csv", fs=7)["b"] == (7, None)


def test_a_time_column_that_contradicts_the_header_is_a_question(tmp_path):
    with pytest.raises(td.InputError, match="100 Hz, which disagrees with fs=250"):
        clocks(table(tmp_path / "f.csv", "time (s),a", N / 100, A, above="# fs: 250\n"))


def test_a_vague_key_or_a_bare_period_is_a_question(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "f.h5", {"det": A, "acc": B, "slow": B[:100]}, sample_rate=1000), "a") as file:
        file["det"].attrs["rate"], file["slow"].attrs["rate"] = 0.5, 250
    recording = td.open_recording(tmp_path / "f.h5")
    assert recording.select("det", "acc").fs == 1000
    with pytest.raises(td.InputError, match="rate=250 may or may not.*data.fs"):
        recording.select("slow", [])
    assert [fs for fs, _ in clocks(tmp_path / "f.h5", fs=250).values()] == [1000, 1000, 250]
    with pytest.raises(td.InputError, match="dt=4 .*data.fs"):
        clocks(write_hdf5(tmp_path / "bare.h5", {"a": A}, dt=4))
    assert clocks(write_hdf5(tmp_path / "tek.h5", {"a": A}, Spacing=4e-9))["a"][0] == 2.5e8


def test_units_beside_a_setting(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "f.h5", {"a": A, "b": B, "dt": 16}), "a") as file:
        file["dt"].attrs["units"] = "ns"
        file["a"].attrs["start_time_ns"], file["b"].attrs["start_time"] = NEW_YEAR * 10**9, "2024-01-01 00:00:02"
    assert clocks(tmp_path / "f.h5") == {"a": (62.5e6, NEW_YEAR), "b": (62.5e6, NEW_YEAR + 2)}


@pytest.mark.parametrize(
    ("header", "order"),
    [("time (s),a,time (s),b", [0, 1, 2, 3]), ("a,t,b,t", [1, 0, 3, 2]), ("time_a,time_b,b,a", [0, 2, 3, 1])],
)
def test_each_column_keeps_its_own_clock_and_length(tmp_path, header, order):
    columns = [N / 1000, A, N[:100] / 250, B[:100]]
    path = table(tmp_path / "f.csv", header, *(columns[i] for i in order))
    assert clocks(path) == {"a": (1000, 0), "b": (250, 0)}
    assert np.array_equal(td.open_recording(path).read("b"), B[:100])


def test_groups_and_own_rates_keep_their_clocks(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    parts = [("Fast", "Time", N / 1000), ("Fast", "a", A), ("Slow", "Time", N / 250), ("Slow", "b", B)]
    with nptdms.TdmsWriter(tmp_path / "f.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject(*part) for part in parts])
    with h5py.File(write_hdf5(tmp_path / "f.h5", {"time": N / 1000, "a": A, "b": B}), "a") as file:
        file["b"].attrs["fs"] = 250
    with pytest.raises(td.InputError, match="gives 1000 Hz, which disagrees with fs=250"):
        clocks(tmp_path / "f.h5")
    assert clocks(tmp_path / "f.tdms") == clocks(tmp_path / "f.h5", fs=250) == {"a": (1000, 0), "b": (250, 0)}


@pytest.mark.parametrize(
    ("name", "step"), [("X", 1e-5), ("sec", 1e-5), ("time/us", 10), ("Time (ps)", 1e7), ("TimeUS", 10)]
)
def test_names_of_time_columns_and_a_thermometer_called_t(tmp_path, name, step):
    found = clocks(table(tmp_path / "f.csv", f"{name},a,T", (N - 500) * step, A, 4.2 + N / 1e4))
    assert found == dict.fromkeys("aT", (1e5, pytest.approx(-0.005)))


def test_a_matlab_date_is_asked_about(tmp_path):
    savemat(tmp_path / "f.mat", {"t": 739252.5 + N / 864_000, "a": A})
    with pytest.raises(td.InputError, match="data.time_unit"):
        clocks(tmp_path / "f.mat")
    assert clocks(tmp_path / "f.mat", time_unit="days") == {"a": (10, NEW_YEAR + 43_200)}


@pytest.mark.parametrize("fs", [128, 512, 4096, 1 / 3, 40])
def test_sac_keeps_its_rate(tmp_path, fs):
    pytest.importorskip("obspy").Trace(A, {"sampling_rate": fs, "channel": "Z"}).write(str(tmp_path / "f.sac"), "SAC")
    assert clocks(tmp_path / "f.sac")["Z"][0] == pytest.approx(fs, rel=1e-15)


def test_runs_that_each_start_near_zero_are_all_kept(tmp_path):
    for run, start in enumerate([0.0008, 0.0367, 0.0121]):
        table(tmp_path / f"run{run}.csv", "Time (s),a,b", start + N / 100, A + run, B)
    with pytest.warns(td.DataWarning, match="end to end"):
        np.testing.assert_allclose(td.open_recording(tmp_path).read("a"), np.r_[A, A + 1, A + 2])


def test_an_overlap_with_other_samples_is_never_dropped():
    stretches = [td.Channel("a", A, 100, 0), td.Channel("a", B, 100, 3.9), td.Channel("b", np.r_[A, B], 100, 0)]
    with pytest.warns(td.DataWarning, match="moved to follow on"):
        source = td.Recording(stretches).select("b")
    assert np.array_equal(source.read_inputs(0, source.length), source.read_targets(0, source.length))
    with pytest.raises(td.InputError, match="overlap at 2.9 s with different samples"):
        td.Recording([stretches[0], td.Channel("a", B, 100, 2.9)]).read("a")


def labview(path, segments, columns="One"):
    """Each segment is a time of day, and for each channel its name, period and samples."""
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{columns}\n***End_of_Header***\t\n"
    for time, channels in segments:
        gap = "\t" * (1 + (columns == "Multi"))
        settings = {"Date": ["2024/01/01"] * 2, "Time": [time] * 2, "Delta_X": [f"{dt:.6f}" for _, dt, _ in channels]}
        text += "\t\n" + "".join(f"{key}\t{gap.join(values)}\t\n" for key, values in settings.items())
        cells = []
        for index, (name, dt, values) in enumerate(channels):
            times = [f"{i * dt:.6f}" * (columns != "No") for i in range(len(values))]
            cells += [["X_Value", *times]] * (not index or columns == "Multi") + [[name, *map(str, values)]]
        rows = ("\t".join("".join(column[i : i + 1]) for column in cells) for i in range(len(cells[0])))
        text += "***End_of_Header***\t\n" + "\n".join(rows) + "\n"
    path.write_text(text.replace(".", ","))
    return path


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("size", [4, 400])
def test_labview_segments_rates_and_gaps(tmp_path, columns, size):
    times = [f"00:00:{0.5 + start:09.6f}" for start in (0, size / 1000, 50)]
    segments = [(time, [("a", 1e-3, A[:size]), ("b", 2e-3, B[: size // 2])]) for time in times]
    recording = td.open_recording(labview(tmp_path / "f.lvm", segments, columns))
    assert clocks(tmp_path / "f.lvm") == {"a": (1000, NEW_YEAR + 0.5), "b": (500, NEW_YEAR + 0.5)}
    assert recording.select("a").segments == [(0, 2 * size), (50_000, 50_000 + size)]
    assert np.array_equal(recording.read("b")[:size], np.tile(B[: size // 2], 2))


def test_odd_cells_compressed_text_and_columns_of_words(tmp_path):
    rows = "".join(f"{i / 10},{['∞', '0.5-', '-∞', '2'][i % 4]},ok,{'broken' if i else 1}\n" for i in range(40))
    rows = rows.replace("3.9,2,ok,broken", "3.9,2,ok,7")
    (tmp_path / "f.csv.gz").write_bytes(gzip.compress(f"t,a,label,b\n{rows}".encode()))
    with pytest.warns(td.DataWarning, match="'b' holds text among its numbers"):
        recording = td.open_recording(tmp_path)
    assert recording.read("a")[:4].tolist() == [np.inf, -0.5, -np.inf, 2] and set(recording.skipped) == {
        "t",
        "label",
        "b",
    }
    with pytest.raises(td.InputError, match="'label' in .* holds text"):
        recording.select("a", "label")


def test_ljh_times_come_from_the_counter_and_records_are_paired_by_them(tmp_path):
    rng = np.random.default_rng(1)
    frames, records = np.cumsum(rng.integers(300, 9000, 50)), rng.integers(0, 999, (50, 100))
    kept = np.delete(np.arange(50), [0, 7, 8])
    for name, own, values in [
        ("chan1", frames, records),
        ("chan2", frames[kept], records[kept]),
        ("chan3", frames + rng.integers(20, 90, 50), records),
    ]:
        raw = bytearray(write_ljh(tmp_path / f"run_{name}.ljh", values, own).read_bytes())
        stamps = np.ndarray(len(own), "<i8", raw, len(raw) - 216 * len(own) + 8, (216,))
        stamps += rng.integers(-40_000, 40_000, len(own))
        (tmp_path / f"run_{name}.ljh").write_bytes(raw)
    recording = td.open_recording(tmp_path)
    np.testing.assert_allclose(np.diff(recording.pieces["chan1"][0].event_times), np.diff(frames) * 5e-6, atol=1e-6)
    paired = recording.select("chan1", "chan2").read_inputs(0, 5000).numpy().reshape(50, 100)
    assert np.array_equal(paired[kept], records[kept]) and np.isnan(paired[[0, 7, 8]]).all()
    with pytest.raises(td.InputError, match="trigger times of 'chan3' and 'chan1' differ"):
        recording.select("chan1", "chan3")


@pytest.mark.parametrize("above", ["# Time unit: ms\n", "Horizontal Units,ms\n", "# time in milliseconds\n"])
def test_a_unit_of_time_may_stand_apart_from_its_column(tmp_path, above):
    savemat(tmp_path / "f.mat", {"t": N / 2, "t_units": "ms", "a": A})
    write_hdf5(tmp_path / "f.h5", {"time": N / 2, "a": A}, time_unit="ms")
    paths = table(tmp_path / "f.csv", "Time,a", N / 2, A, above=above), tmp_path / "f.mat", tmp_path / "f.h5"
    assert [clocks(path) for path in paths] == [{"a": (2000, 0)}] * 3


def test_a_rate_under_a_channels_name_is_its_own_and_a_missing_one_shows(tmp_path):
    savemat(tmp_path / "f.mat", {"a": A, "b": B[:200], "fs": 1000, "bFs": 500})
    table(tmp_path / "f.csv", "a,b", A, B, above="# fs = 1000\n# fs_b = 500\n")
    assert clocks(tmp_path / "f.mat") == clocks(tmp_path / "f.csv") == {"a": (1000, None), "b": (500, None)}
    with pytest.warns(td.DataWarning, match="'b' ends after 50% of 'a'"):
        td.open_recording(write_hdf5(tmp_path / "f.h5", {"a": A, "b": B[:200]}, fs=1000)).select("a").warn_of_gaps()


def test_a_start_is_taken_whole_or_not_at_all(tmp_path):
    path = table(tmp_path / "f.csv", "a,b", A, B, above="# fs: 10\n# Start time: 2024-01-01 12:00:00\n")
    assert clocks(path)["a"] == (10, NEW_YEAR + 43_200)
    path.write_text(path.read_text().replace("12:00:00", "12:00:00 CET"))
    assert clocks(path)["a"] == (10, NEW_YEAR + 39_600)
    path.write_text(path.read_text().replace("CET", "XYZ"))
    with pytest.warns(td.DataWarning, match="XYZ is not understood as a time"):
        assert clocks(path)["a"] == (10, None)
