"""Text as loggers, scopes and plotting programs write it, and runs that are saved in parts."""

import numpy as np
import pandas as pd
import pytest
from scenes.recordings import write_hdf5

import torchdenoise as td

pytestmark = pytest.mark.filterwarnings("error::torchdenoise.DataWarning")
VALUES = np.random.default_rng(0).normal(size=1200).round(4)
EPOCH = 1_700_000_000


def written(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def test_a_missing_value_in_a_single_column_keeps_its_place(tmp_path):
    values = np.where(np.isin(np.arange(1200), [7, 500, 501]), np.nan, VALUES)
    pd.Series(values, name="det").to_csv(tmp_path / "f.csv", index=False)
    np.testing.assert_array_equal(td.open_recording(tmp_path, fs=10).read("det"), values)


@pytest.mark.parametrize(
    ("header", "names", "fs"),
    [
        ("Time,det,acc\nms,mV,g\n,bolometer,floor", ["det", "acc"], 10_000),
        ("Time,det,acc\nms,mV,g\n,Avg,Avg", ["det", "acc"], 10_000),
        ("x-axis,1,2\nsecond,mV,mV", ["1", "2"], 10),
        ("Channel,A,B\nRange in,V,V\ntime,det (mV),acc", ["det (mV)", "acc"], 10),
    ],
)
def test_headers_of_several_rows(tmp_path, header, names, fs):
    recording = td.open_recording(written(tmp_path / "f.csv", header, np.arange(1200) / 10, VALUES, -VALUES))
    source = recording.select(names[0])
    assert (recording.names, source.fs, source.unit(names[0])) == (names, fs, "mV")


@pytest.mark.parametrize(("name", "seconds"), [("minutes", 60), ("hours", 3600), ("day", 86_400)])
def test_a_clock_that_is_named_after_its_unit(tmp_path, name, seconds):
    path = written(tmp_path / "f.csv", f"{name},det", np.arange(1200) / seconds, VALUES)
    assert td.open_recording(path, time_column=name).select("det").fs == 1


def test_a_clock_of_an_unusual_name_needs_its_unit(tmp_path):
    path = written(tmp_path / "f.csv", "MJD,det", 60_000 + np.arange(1200) / 86_400, VALUES)
    with pytest.raises(td.InputError, match="data.time_unit"):
        td.open_recording(path, time_column="MJD")
    assert td.open_recording(path, time_column="MJD", time_unit="days").select("det").fs == 1


def test_timedeltas_in_text_and_dates_as_strings_in_hdf5(tmp_path):
    steps = pd.to_timedelta(100 * np.arange(1200), "s")
    pd.DataFrame({"det": VALUES}, steps).to_csv(tmp_path / "f.csv")
    assert td.open_recording(tmp_path / "f.csv").select("det").fs == 0.01
    dates = (pd.Timestamp(EPOCH, unit="s") + steps).strftime("%Y-%m-%dT%H:%M:%SZ").to_numpy("S")
    path = write_hdf5(tmp_path / "f.h5", {"when": dates, "det": VALUES})
    source = td.open_recording(path, time_column="when").select("det")
    assert (source.fs, source.start) == (0.01, EPOCH)


def test_a_short_date_may_have_its_year_first(tmp_path):
    path = written(tmp_path / "f.csv", "time,det", [f"24-03-16 12:00:{n:02}" for n in range(60)], VALUES[:60])
    with pytest.raises(td.InputError, match="year could come first or last"):
        td.open_recording(path)


def test_lost_rows_under_a_coarse_clock_do_not_lower_the_rate(tmp_path):
    kept = np.delete(np.arange(1200), np.s_[430:470])
    with pytest.raises(td.InputError, match="about 40 rows are lost"):
        td.open_recording(written(tmp_path / "f.csv", "time,det", EPOCH + kept // 100, VALUES[kept]))


def test_a_count_of_samples_shows_a_gap(tmp_path):
    kept = np.delete(np.arange(1200), np.s_[400:600])
    recording = td.open_recording(written(tmp_path / "f.csv", "# fs = 100\nsample,det", kept + 1, VALUES[kept]))
    assert recording.names == ["det"] and recording.select("det").segments == [(0, 400), (600, 1200)]


def test_parts_with_times_of_day_go_on_past_midnight(tmp_path):
    times = pd.date_range("2024-01-01 23:50", periods=1200, freq="s").strftime("%H:%M:%S")
    for part, rows in enumerate([np.s_[:600], np.s_[600:]]):
        written(tmp_path / f"part{part}.csv", "time,det", times[rows], VALUES[rows])
    np.testing.assert_array_equal(td.open_recording(tmp_path).read("det"), VALUES)


def test_parts_that_repeat_the_runs_start_are_not_put_decades_apart(tmp_path):
    for part, rows in enumerate([np.s_[:600], np.s_[600:]]):
        header = "# Start time: 2024-01-01 12:00:00\ntime,det"
        written(tmp_path / f"part{part}.csv", header, np.arange(1200)[rows] / 10, VALUES[rows])
    with pytest.warns(td.DataWarning, match="end to end, as part0.csv, part1.csv"):
        np.testing.assert_array_equal(td.open_recording(tmp_path).read("det"), VALUES)


def test_a_first_part_without_a_number_comes_first(tmp_path):
    for name, values in zip(["log", "log (1)", "log (2)"], VALUES.reshape(3, -1), strict=True):
        write_hdf5(tmp_path / f"{name}.h5", {"det": values}, fs=10)
    np.testing.assert_array_equal(td.open_recording(tmp_path, layout="continuous").read("det"), VALUES)


def test_a_unit_in_the_heading_is_converted_and_need_not_be_typed(tmp_path):
    times = EPOCH + np.arange(1200) / 10
    written(tmp_path / "a.csv", "time,det (mV)", times[:600], VALUES[:600])
    written(tmp_path / "b.csv", "time,det [V]", times[600:], VALUES[600:] / 1000)
    np.testing.assert_allclose(td.open_recording(tmp_path).read("det"), VALUES)


def test_an_export_with_fewer_digits_counts_once(tmp_path):
    write_hdf5(tmp_path / "a.h5", {"det": VALUES}, fs=10, start=EPOCH)
    written(tmp_path / "b.csv", "time,det", EPOCH + np.arange(1200) / 10, VALUES.round(2))
    np.testing.assert_array_equal(td.open_recording(tmp_path).read("det"), VALUES)


def test_a_record_number_and_a_column_of_milliseconds_raise_no_question(tmp_path):
    rows = np.arange(1200)
    path = written(tmp_path / "f.csv", "time,ms,RECORD,det", EPOCH + rows // 100, rows % 100 * 10, rows, VALUES)
    recording = td.open_recording(path)
    assert "RECORD" in recording.skipped and recording.select("det").fs == 100


def test_a_pandas_index_of_seconds_is_the_clock(tmp_path):
    pd.DataFrame({"det": VALUES}, np.arange(1200) / 100).to_hdf(tmp_path / "f.h5", key="run")
    assert td.open_recording(tmp_path).select("det").fs == 100
