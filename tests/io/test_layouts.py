"""The layouts of other projects, written here from their documentation."""

import io
import pickle

import h5py
import numpy as np
import pytest
from scenes.recordings import write_hdf5, write_lh5, write_pytesdaq
from scipy.io import savemat

import torchdenoise as td

COUNTS = np.random.default_rng(0).integers(-3000, 3000, (2, 500)).astype(np.int16)
A, B = COUNTS / 1e3
RECORDS = np.random.default_rng(1).integers(0, 9999, (2, 12, 64)).astype(np.int16)
TIMES = 1.7e9 + np.arange(12) ** 2
NEW_YEAR = 1704067200


def first(recording, name):
    piece = recording.pieces[recording.resolve(name)[0]][0]
    return piece.fs, piece.start, piece.unit


def with_attributes(path, arrays, attributes):
    with h5py.File(write_hdf5(path, arrays), "a") as file:
        for name, own in attributes.items():
            file[name].attrs.update(own)
    return td.open_recording(path)


def test_pytesdaq(tmp_path):
    wiring = {"connection5": ["detector:PAS1", "tes:A"], "adc_conversion_factor": [[1, 2, 0], [0, 1e-3, 1e-9]]}
    recording = td.open_recording(
        write_pytesdaq(tmp_path / "f.hdf5", RECORDS.transpose(1, 0, 2), TIMES, 1.25e6, **wiring)
    )
    assert recording.names == ["adc1/3", "PAS1"] and first(recording, "PAS1") == (1.25e6, 1.7e9, "V")
    np.testing.assert_allclose(recording.read("PAS1"), 1e-3 * RECORDS[1] + 1e-9 * RECORDS[1].astype(float) ** 2)
    assert np.array_equal(recording.pieces["PAS1"][0].event_times, TIMES)


def test_cait(tmp_path):
    arrays = {"events/event": RECORDS, "events/mainpar": np.ones((2, 12, 10)), "stdevent/event": RECORDS[:, 0]}
    arrays |= {"events/time_s": TIMES.astype("i4"), "events/time_mus": np.full(12, 250_000)}
    arrays |= {"metainfo/time_base_mus": 40, "metainfo/sample_frequency": 24_999}
    recording = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays))
    assert recording.names == ["events/event/0", "events/event/1"] and "events/mainpar" in recording.skipped
    assert np.array_equal(recording.read("events/event/1"), RECORDS[1]) and first(recording, "events") == (
        25e3,
        1.7e9 + 0.25 - 16 * 40e-6,
        "",
    )
    np.save(tmp_path / "f.npy", RECORDS)
    assert np.array_equal(td.open_recording(tmp_path / "f.npy", fs=1, layout="channels_first").read("ch1"), RECORDS[1])


def test_lh5(tmp_path):
    with h5py.File(write_lh5(tmp_path / "f.lh5", RECORDS[0], TIMES, 16), "a") as file:
        for name, parts in {
            "ragged": {"flattened_data": RECORDS[1].ravel(), "cumulative_length": 64 * np.arange(1, 13)},
            "packed": {"encoded_data/flattened_data": np.zeros(9, "u1"), "decoded_size": 64},
        }.items():
            file.copy("ch0/raw/waveform", f"ch0/raw/{name}")
            del file[f"ch0/raw/{name}/values"]
            for key, values in parts.items():
                file[f"ch0/raw/{name}/values/{key}"] = values
    with pytest.warns(td.DataWarning, match="packed/values' is encoded"):
        recording = td.open_recording(tmp_path)
    source = recording.select("waveform/values")
    assert (source.fs, source.start, source.input_names) == (62.5e6, 1.7e9, ["ch0/raw/ragged/values"])
    assert (
        np.array_equal(source.read_inputs(0, 768)[0], RECORDS[1].ravel()) and "ch0/raw/daqenergy" in recording.skipped
    )


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


def test_pandas_in_both_formats_without_unpickling(tmp_path):
    def pickled(value):
        return np.bytes_(pickle.dumps(value, 0))

    index, names = NEW_YEAR * 10**6 + np.arange(500) * 10**4, np.array([b"a", b"b"])
    fixed = {"df/axis0": names, "df/axis1": index, "df/block0_items": names[::-1], "df/block0_values": np.c_[B, A]}
    rows = np.rec.fromarrays([index, np.c_[A, B]], dtype=[("index", "i8"), ("values_block_0", "f8", 2)])
    for recording in (
        with_attributes(
            tmp_path / "fixed.h5",
            fixed,
            {
                "df": {"pandas_type": "frame", "nblocks": 1},
                "df/axis1": {"kind": "datetime64[us]", "freq": pickled(Trap())},
            },
        ),
        with_attributes(
            tmp_path / "table.h5",
            {"df/table": rows},
            {
                "df": {"pandas_type": "frame_table", "info": pickled({0: {"freq": Trap()}})},
                "df/table": {"index_kind": "datetime64[us]", "values_block_0_kind": pickled(["a", "b"])},
            },
        ),
    ):
        assert recording.names == ["a", "b"] and first(recording, "b") == (100, NEW_YEAR, "")
        assert np.array_equal(recording.read("b"), B)


def test_parquet(tmp_path):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    times = pa.array(NEW_YEAR * 1000 + 4 * np.arange(500), pa.timestamp("ms", "UTC"))
    columns = {
        "when": times,
        "a": A,
        "b": pa.array(COUNTS[1].astype(int), mask=np.arange(500) == 300),
        "note": ["ok"] * 500,
    }
    parquet.write_table(pa.table(columns), tmp_path / "f.parquet", row_group_size=128)
    recording = td.open_recording(tmp_path)
    assert (
        recording.names == ["a", "b"] and first(recording, "a") == (250, NEW_YEAR, "") and "note" in recording.skipped
    )
    np.testing.assert_array_equal(recording.read("b"), np.where(np.arange(500) == 300, np.nan, COUNTS[1]))
    parquet.write_table(
        pa.table({"wave": RECORDS[0].tolist()}, metadata={"sample_rate": "2 kHz"}), tmp_path / "e.parquet"
    )
    assert np.array_equal((records := td.open_recording(tmp_path / "e.parquet")).read("wave"), RECORDS[0])
    assert first(records, "wave")[0] == 2000


def test_scale_offset_and_fill_of_netcdf_nwb_and_a_scope(tmp_path):
    packed = {"scale_factor": [1e-3], "add_offset": [2.0], "_FillValue": COUNTS[0, 1:2], "units": "V"}
    attributes = {"det": packed, "time": {"units": "milliseconds since 2024-01-01 00:00:00"}}
    netcdf = with_attributes(tmp_path / "f.nc", {"det": COUNTS[0], "time": 10.0 * np.arange(500)}, attributes)
    np.testing.assert_allclose(netcdf.read("det"), np.where(COUNTS[0] == COUNTS[0, 1], np.nan, A + 2))
    attributes = {
        "det/data": {"conversion": 1e-3, "unit": "volts"},
        "det/starting_time": {"rate": 1e3, "unit": "seconds"},
    }
    nwb = with_attributes(tmp_path / "f.nwb", {"det/data": COUNTS[0], "det/starting_time": 3.0}, attributes)
    scope = {"Start": 0, "XInc": 1e-6, "XOrg": -5e-4, "XUnits": "Second", "YInc": 1e-3, "YOrg": 0.5, "YUnits": "Volt"}
    keysight = with_attributes(tmp_path / "f.h5", {"det/data": COUNTS[0]}, {"det": scope})
    np.testing.assert_allclose([nwb.read("det"), keysight.read("det")], [A, A + 0.5])
    expected = [(100, NEW_YEAR, "V"), (1000, 3, "volts"), (1e6, -5e-4, "Volt")]
    assert [first(recording, "det") for recording in (netcdf, nwb, keysight)] == expected


def test_a_compression_filter_is_loaded_or_named(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("a", data=A, **pytest.importorskip("hdf5plugin").Zstd())
        file.create_dataset("b", (500,), "f8", compression=40_000, allow_unknown_filter=True)
    with pytest.warns(td.DataWarning, match="'b' needs the compression filter 40000.*hdf5plugin"):
        assert np.array_equal(td.open_recording(tmp_path / "f.h5", fs=1).read("a"), A)


def test_matlab_struct_arrays_and_empty_variables(tmp_path):
    channels = np.array([("det", A, 100.0), ("acc", B, 50.0)], dtype=[("name", "O"), ("data", "O"), ("fs", "O")])
    savemat(tmp_path / "f.mat", {"ch": channels})
    recording = td.open_recording(tmp_path / "f.mat")
    assert recording.names == ["det", "acc"] and first(recording, "acc")[0] == 50
    empty = with_attributes(tmp_path / "new.mat", {"a": A, "notes": np.zeros(2, "u8")}, {"notes": {"MATLAB_empty": 1}})
    assert empty.names == ["a"] and empty.skipped == {"notes": "is empty"}


def test_root_components_are_streams_and_a_jagged_branch_is_skipped(tmp_path):
    uproot, awkward = pytest.importorskip("uproot"), pytest.importorskip("awkward")
    branches = {"time": np.arange(500) / 100, "det": A, "acc": np.c_[A, B, B]}
    with uproot.recreate(tmp_path / "f.root") as file:
        file["tree"] = branches | {"hits": awkward.Array([[1.0] * (i % 3) for i in range(500)])}
    with pytest.warns(td.DataWarning, match="'hits' holds objects, or arrays of differing length"):
        recording = td.open_recording(tmp_path / "f.root")
    assert {"det", "acc/0", "acc/1", "acc/2"} <= set(recording.names) and first(recording, "acc/1")[:2] == (100, 0)
    assert np.array_equal(recording.read("acc/1"), B)


def test_miniseed_with_changing_records_repeats_and_noise(tmp_path):
    obspy = pytest.importorskip("obspy")

    def records(code, first, last, **options):
        header = {"channel": code, "sampling_rate": 100, "starttime": obspy.UTCDateTime(NEW_YEAR + first / 100)}
        obspy.Trace(np.arange(first, last, dtype="i4"), header).write(buffer := io.BytesIO(), "MSEED", **options)
        return buffer.getvalue()

    parts = [records("HHZ", 0, 100, reclen=512), records("HHZ", 0, 1000, encoding="INT32", reclen=4096)]
    parts += [
        b"000002" + b" " * 506,
        records("HHZ", 1000, 2000, encoding="STEIM2", reclen=512),
        records("HDF", 0, 2000, reclen=512),
    ]
    (tmp_path / "f.mseed").write_bytes(b"".join(parts))
    recording = td.open_recording(tmp_path / "f.mseed")
    assert all(np.array_equal(recording.read(name), np.arange(2000)) for name in ("HHZ", "HDF"))
