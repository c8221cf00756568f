"""What a format states about its values, in files that the format's own library has written."""

import datetime
import shutil

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import soundfile
from scenes.recordings import write_hdf5, write_ljh

import torchdenoise as td
from torchdenoise.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::torchdenoise.DataWarning")
NEW_YEAR = 1704067200
COUNTS = np.random.default_rng(0).integers(1000, 2000, (20, 64)).astype("u2")


@pytest.mark.parametrize(
    ("kind", "fill", "attributes"),
    [
        ("i2", None, {"scale_factor": 0.1, "add_offset": 3.0}),
        ("i2", -999, {"scale_factor": 0.5}),
        ("i2", None, {"valid_range": np.int16([5, 30])}),
        ("f4", None, {"missing_value": np.float32(7)}),
        ("f8", None, {"valid_max": 20.0}),
        ("i1", False, {"_Unsigned": "true"}),
    ],
)
def test_netcdf_values_are_those_that_its_own_library_reads(tmp_path, kind, fill, attributes):
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        file.createDimension("time", None)
        clock = file.createVariable("time", "f8", ("time",))
        clock.units = "milliseconds since 2024-1-1 0:0:0"
        clock[:] = 100 * np.arange(50)
        variable = file.createVariable("det", kind, ("time",), fill_value=fill)
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[: 50 if fill is False else 40] = np.arange(-3, 47 if fill is False else 37)
    with netCDF4.Dataset(tmp_path / "f.nc") as file:
        expected = file["det"][:].astype(float).filled(np.nan)
    recording = td.open_recording(tmp_path / "f.nc")
    np.testing.assert_allclose(recording.read("det"), expected)
    assert (recording.select("det").fs, recording.select("det").start) == (10, NEW_YEAR)


def test_netcdf_dimensions_name_the_channels_whatever_the_shape(tmp_path):
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        file.createDimension("time", 64)
        file.createDimension("station", 20)
        file.createVariable("time", "f8", ("time",))[:] = np.arange(64) / 10
        file.createVariable("station", str, ("station",))[:] = np.array([f"s{n}" for n in range(20)], object)
        file.createVariable("wave", "f4", ("station", "time"))[:] = COUNTS
    np.testing.assert_array_equal(td.open_recording(tmp_path).read("s7"), COUNTS[7])


@pytest.mark.slow
def test_nwb_values_and_times_are_those_of_pynwb(tmp_path):
    import pynwb

    file = pynwb.NWBFile("test", "test", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("group", "test", "here", file.create_device("device"))
    for _ in range(2):
        file.add_electrode(group=group, location="here")
    scales = {"conversion": 1e-3, "offset": 0.5, "channel_conversion": np.array([1.0, 10.0])}
    electrodes = file.create_electrode_table_region([0, 1], "both")
    series = pynwb.ecephys.ElectricalSeries(
        name="probe", data=COUNTS.reshape(-1, 2), electrodes=electrodes, rate=100.0, starting_time=2.0, **scales
    )
    file.add_acquisition(series)
    file.add_acquisition(pynwb.TimeSeries(name="acc", data=np.arange(100.0), unit="g", timestamps=np.arange(100) / 10))
    with pynwb.NWBHDF5IO(tmp_path / "f.nwb", "w") as writer:
        writer.write(file)
    recording = td.open_recording(tmp_path)
    probes = [name for name in recording.names if "probe" in name]
    np.testing.assert_allclose(np.transpose([recording.read(name) for name in probes]), series.get_data_in_units())
    clocks = [(own[0].fs, own[0].start, own[0].unit) for own in recording.pieces.values()]
    assert clocks == [(10, NEW_YEAR, "g"), (100, NEW_YEAR + 2, "volts"), (100, NEW_YEAR + 2, "volts")]


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["RadwareSigcompress", "ULEB128ZigZagDiff"])
def test_encoded_lh5_waveforms_are_decoded(tmp_path, codec):
    lgdo, lh5 = pytest.importorskip("lgdo"), pytest.importorskip("lh5")
    waves = lgdo.WaveformTable(values=COUNTS, dt=16, dt_units="ns", t0=0, t0_units="ns")
    waves.values.attrs["compression"] = getattr(lh5.compression, codec)()
    stamps = lgdo.Array(NEW_YEAR + np.arange(20.0) ** 2, attrs={"units": "s"})
    lh5.write(lgdo.Table({"waveform": waves, "timestamp": stamps}), "ch1/raw", str(tmp_path / "f.lh5"))
    recording = td.open_recording(tmp_path)
    np.testing.assert_array_equal(recording.read("ch1"), COUNTS)
    assert recording.select("ch1").fs == 62.5e6


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "ULAW"])
def test_wav_files_of_every_depth_agree_in_full_scale(tmp_path, container, subtype):
    sound = 0.5 * np.sin(np.arange(400) / 5)
    soundfile.write(tmp_path / "f.wav", np.c_[sound, -sound], 8000, subtype, format=container)
    recording = td.open_recording(tmp_path).in_units({"ch1": "full_scale"}, "the test")
    np.testing.assert_allclose(recording.read("ch1"), -sound, atol=0.02 if subtype in ("PCM_U8", "ULAW") else 1e-4)


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_the_index_of_a_pandas_file_is_the_clock_in_any_unit(tmp_path, layout, unit):
    index = pd.date_range("2024-01-01", periods=64, freq="4ms", unit=unit)
    pd.DataFrame({"det": COUNTS[0], "acc": COUNTS[1] / 2}, index).to_hdf(tmp_path / "f.h5", key="run", format=layout)
    source = td.open_recording(tmp_path).select("det")
    assert (source.fs, source.start) == (250, NEW_YEAR)
    np.testing.assert_array_equal(source.read_inputs(0, 64)[0], COUNTS[1] / 2)


def test_a_scale_for_each_record_is_applied_and_a_gain_is_a_question(tmp_path):
    factors = np.linspace(1, 2, 20)
    scaled = write_hdf5(tmp_path / "a.h5", {"wave": COUNTS, "scale": factors}, fs=100)
    np.testing.assert_allclose(td.open_recording(scaled).read("wave"), COUNTS * factors[:, None])
    gained = write_hdf5(tmp_path / "b.h5", {"wave": COUNTS, "gain": factors}, fs=100)
    with pytest.raises(td.InputError, match="data.gain=multiply"), pytest.warns(td.DataWarning, match="skipped"):
        td.open_recording(gained).read("wave")
    for answer, power in (("multiply", 1), ("divide", -1), ("ignore", 0)):
        values = td.open_recording(gained, gain=answer).read("wave")
        np.testing.assert_allclose(values, COUNTS * factors[:, None] ** power)


def test_a_clock_in_microseconds_without_its_unit_is_a_question(tmp_path):
    path = write_hdf5(tmp_path / "f.h5", {"time": 500 * np.arange(64), "det": COUNTS[0]})
    with pytest.raises(td.InputError, match="data.time_unit"):
        td.open_recording(path).select("det")
    assert td.open_recording(path, time_unit="us").select("det").fs == 2000


def test_a_copy_and_an_overlap_count_once(tmp_path):
    samples = COUNTS.ravel()
    write_hdf5(tmp_path / "a.h5", {"det": samples[:800]}, fs=100, start=NEW_YEAR)
    write_hdf5(tmp_path / "b.h5", {"det": samples[500:]}, fs=100, start=NEW_YEAR + 5)
    shutil.copy(tmp_path / "a.h5", tmp_path / "a (copy).h5")
    with pytest.warns(td.DataWarning, match="count once"):
        np.testing.assert_array_equal(td.open_recording(tmp_path).read("det"), samples)


def test_the_pixels_of_an_ljh_run_share_one_clock(tmp_path):
    frames = 1000 * np.arange(1, 21) ** 2
    write_ljh(tmp_path / "run_chan1.ljh", COUNTS, frames)
    path = write_ljh(tmp_path / "run_chan2.ljh", COUNTS, frames)
    content = path.read_bytes()
    layout = np.dtype([("frame", "<i8"), ("microsecond", "<i8"), ("samples", "<u2", 64)])
    header = len(content) - 20 * layout.itemsize
    records = np.frombuffer(content, layout, offset=header).copy()
    records["microsecond"] += 3000
    path.write_bytes(content[:header] + records.tobytes())
    first, second = (own[0].event_times for own in td.open_recording(tmp_path).pieces.values())
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-6)


def test_states_pick_the_records_of_an_ljh_run(tmp_path):
    write_ljh(tmp_path / "run_chan1.ljh", COUNTS, 200_000 * np.arange(20))
    changes = [(-1, "START"), (5, "A"), (10, "B"), (15, "A")]
    lines = "".join(f"{(1_700_000_000 + second) * 10**9}, {state}\n" for second, state in changes)
    (tmp_path / "run_experiment_state.txt").write_text(f"# unix time in nanoseconds, state label\n{lines}")
    np.testing.assert_array_equal(td.open_recording(tmp_path, states="A").read("chan1"), COUNTS[np.r_[5:10, 15:20]])
    source = td.open_recording(tmp_path, states="A").select("chan1", [])
    assert source.records_at(COUNTS.shape[1] * np.array([0, 4, 5]) + 3).tolist() == [5, 9, 15]
    with pytest.raises(td.InputError, match="no state 'C'.*START"):
        td.open_recording(tmp_path, states=["C"])
    with pytest.raises(td.InputError, match="data.states picks records of LJH"):
        td.open_recording(write_hdf5(tmp_path / "f.h5", {"det": COUNTS[0]}, fs=1), states="A")


def test_a_sound_file_of_another_kind_is_named_and_not_called_damaged(tmp_path):
    with netCDF4.Dataset(tmp_path / "f.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 64)
        file.createVariable("det", "f4", ("time",))[:] = COUNTS[0]
    soundfile.write(tmp_path / "f.flac", np.zeros(100), 8000)
    pd.DataFrame({"det": COUNTS[0]}).to_feather(tmp_path / "f.feather")
    for name, kind in (("f.nc", "classic netCDF"), ("f.flac", "other than WAV"), ("f.feather", "Feather")):
        with pytest.raises(td.InputError, match=kind) as error:
            td.open_recording(tmp_path / name)
        assert "damaged" not in str(error.value).replace(str(tmp_path), "")


def test_a_filter_cleans_data_in_another_unit_alike(tmp_path):
    rng = np.random.default_rng(1)
    acc = rng.normal(size=20_000)
    det = 3 * acc + 0.1 * rng.normal(size=20_000)
    for name, factor, unit in (("volts", 1, "V"), ("millivolts", 1e3, "mV")):
        with h5py.File(write_hdf5(tmp_path / f"{name}.h5", {"det": det * factor, "acc": acc}, fs=100), "a") as file:
            file["det"].attrs["units"] = unit
    assert main(["fit", f"{tmp_path}/volts.h5", "data.target=det", "window=1", f"out={tmp_path}/filter.npz"]) == 0
    assert main(["apply", f"{tmp_path}/millivolts.h5", f"filter={tmp_path}/filter.npz", f"out={tmp_path}/out.h5"]) == 0
    cleaned = td.open_recording(tmp_path / "out.h5")
    assert cleaned.select("det").unit("det") == "mV"
    assert np.std(cleaned.read("det")) == pytest.approx(100, rel=0.05)
