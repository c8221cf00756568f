import struct
import sys
import wave
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes.recordings import write_hdf5, write_ljh
from scenes.synthetic import measured
from scipy.io import savemat, wavfile

import torchdenoise as td

A, B = np.random.default_rng(0).integers(-3000, 3000, (2, 500)).astype(np.int16)
TABLE = np.stack([A, B], axis=1)
EVENTS = np.arange(40 * 100.0).reshape(40, 100)


def check(path, names=("a", "b"), fs=250, **options):
    recording = td.open_recording(path, **options)
    assert recording.names == list(names)
    source = recording.select(names[0])
    assert source.fs == fs and source.segments == [(0, 500)]
    assert np.array_equal(source.read_targets(0, 500)[0], A) and np.array_equal(source.read_inputs(7, 93)[0], B[7:93])
    return recording


@pytest.mark.parametrize(
    "rate",
    [{"fs": 250}, {"Sample_Rate": "0.25 kHz"}, {"DT": np.float32(0.004)}, {"samplingFrequencyHz": [250]}],
)
def test_hdf5_rate_in_any_spelling(tmp_path, rate):
    check(write_hdf5(tmp_path / "f.h5", {"a": A, "b": B}, **rate))


def test_hdf5_groups_tables_and_compound_types(tmp_path):
    nested = check(
        write_hdf5(tmp_path / "n.h5", {"run/det/a": A, "run/env/b": B, "run/fs": 250}),
        ["run/det/a", "run/env/b"],
    )
    assert nested.resolve(["a", "/run/env"]) == nested.names
    check(write_hdf5(tmp_path / "t.h5", {"data": TABLE}, fs=250, channels=["a", "b"]))
    check(write_hdf5(tmp_path / "r.h5", {"data": TABLE.T}, fs=250), ["data/0", "data/1"])
    check(write_hdf5(tmp_path / "c.h5", {"log": np.rec.fromarrays([np.arange(500) * 4, A, B], names="time_ms,a,b")}))
    with pytest.raises(td.InputError, match="data.fs"):
        td.open_recording(write_hdf5(tmp_path / "bare.h5", {"a": A, "b": B})).select("a")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save, monkeypatch):
    monkeypatch.setattr("torchdenoise.io.readers.numpy_files.IN_MEMORY_BYTES", 2000)
    save(tmp_path / "f.npz", a=A.astype(">f8"), b=B, fs=250)
    check(tmp_path / "f.npz")


@pytest.mark.parametrize("table", [TABLE, TABLE.T, np.asfortranarray(TABLE)])
def test_npy(tmp_path, table):
    np.save(tmp_path / "f.npy", table)
    assert td.open_recording(tmp_path / "f.npy").names == ["ch0", "ch1"]
    assert np.array_equal(td.open_recording(tmp_path / "f.npy", fs=250, names=["a", "b"]).read("b"), B)


def test_matlab_old_and_new(tmp_path):
    savemat(tmp_path / "old.mat", {"run": {"a": A, "b": B[:, None]}, "Fs": 250.0})
    check(tmp_path / "old.mat", ["run/a", "run/b"])
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, values in {"x": TABLE.T, "Fs": [[250.0]]}.items():
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(tmp_path / "new.mat", ["x/0", "x/1"])


def test_wav_of_16_and_24_bits(tmp_path):
    wavfile.write(tmp_path / "f.wav", 250, TABLE)
    check(tmp_path / "f.wav", ["ch0", "ch1"])
    with wave.open(str(tmp_path / "mic.wav"), "wb") as file:
        file.setparams((1, 3, 250, 0, "NONE", ""))
        file.writeframes(b"".join(int(value).to_bytes(3, "little", signed=True) for value in A))
    assert np.array_equal(td.open_recording(tmp_path / "mic.wav").read("mic"), A * 256.0)


def test_raw_binary(tmp_path):
    (tmp_path / "f.bin").write_bytes(b"head" + TABLE.astype(">i2").tobytes())
    recording = td.open_recording(tmp_path / "f.bin", dtype=">i2", names=["a", "b"], header_bytes=4, fs=250)
    assert np.array_equal(recording.read("b"), B)
    for options, message in [
        ({}, "data.dtype"),
        ({"dtype": "int16", "channels": 4}, "left over"),
        ({"dtype": "O", "channels": 2}, "not a type"),
    ]:
        with pytest.raises(td.InputError, match=message):
            td.open_recording(tmp_path / "f.bin", **options)


def write_root(path):
    with pytest.importorskip("uproot").recreate(path) as file:
        file.mktree("tree", {"a": "int16", "b": "int16"}).extend({"a": A[:200], "b": B[:200]})
        file["tree"].extend({"a": A[200:], "b": B[200:]})
        file["sample_rate"] = "250"


def write_tdms(path):
    nptdms = pytest.importorskip("nptdms")
    properties = {
        "wf_increment": 0.004,
        "unit_string": "g",
        "wf_start_time": np.datetime64("2024-01-01T00:00:01"),
    }
    with nptdms.TdmsWriter(path) as writer:
        for part in (slice(200), slice(200, None)):
            writer.write_segment([nptdms.ChannelObject("run", n, v[part], properties) for n, v in (("a", A), ("b", B))])


def write_seismic(path, kind="MSEED", names="ab", **options):
    obspy = pytest.importorskip("obspy")
    header = {"sampling_rate": 250, "station": "M08", "starttime": obspy.UTCDateTime(2024, 1, 1)}
    traces = [obspy.Trace({"a": A, "b": B}[name].astype(np.int32), header | {"channel": name}) for name in names]
    obspy.Stream(traces).write(str(path), kind, **options)


def test_root_streams_and_events(tmp_path):
    write_root(tmp_path / "f.root")
    check(tmp_path / "f.root")
    with pytest.importorskip("uproot").recreate(tmp_path / "e.root") as file:
        file["events"] = {"wave": EVENTS, "energy": np.arange(40.0), "fs": np.full(40, 250.0)}
    recording = td.open_recording(tmp_path / "e.root")
    assert recording.names == ["wave"] and np.array_equal(recording.read("wave"), EVENTS)


def test_tdms(tmp_path):
    write_tdms(tmp_path / "f.tdms")
    channel = check(tmp_path / "f.tdms").pieces["a"][0]
    assert (channel.unit, channel.start) == ("g", 1704067201)


def test_miniseed_and_sac_in_either_byte_order(tmp_path):
    write_seismic(tmp_path / "f.mseed")
    assert check(tmp_path / "f.mseed").pieces["a"][0].start == 1704067200
    for name, order in zip("ab", "<>", strict=True):
        write_seismic(tmp_path / f"{name}.sac", "SAC", name, byteorder=order)
    check(tmp_path / "*.sac")


def test_precut_events(tmp_path):
    np.savez(tmp_path / "f.npz", det=EVENTS, aux=np.stack([EVENTS, -EVENTS], 1), other=EVENTS[:30], fs=250)
    recording = td.open_recording(tmp_path / "f.npz")
    source = recording.select("det", "aux")
    assert source.event_length == 100 and np.array_equal(source.read_inputs(150, 350)[1], -EVENTS.ravel()[150:350])
    with pytest.raises(td.InputError, match="not cut together"):
        recording.select("det", "other")
    assert td.open_recording(tmp_path / "f.npz", layout="continuous").select("det", "aux").segments == [(0, 4000)]


WRITERS = {
    "f.h5": lambda path: write_hdf5(path, {"a": A, "b": B}, fs=250),
    "f.npz": lambda path: np.savez(path, a=A, b=B, fs=250),
    "f.npy": lambda path: np.save(path, TABLE),
    "f.mat": lambda path: savemat(path, {"a": A, "b": B}),
    "f.wav": lambda path: wavfile.write(path, 250, TABLE),
    "f.ljh": lambda path: write_ljh(path, EVENTS, np.arange(40) * 100),
    "f.root": write_root,
    "f.tdms": write_tdms,
    "f.mseed": write_seismic,
    "f.sac": lambda path: write_seismic(path, "SAC", "a"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_interrupted_acquisition_gives_its_whole_records_and_other_cut_files_are_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    whole = td.open_recording(path)
    expected = {channel: whole.pieces[channel][0].data[:] for channel in whole.names}
    path.write_bytes(path.read_bytes()[:-301])
    if path.suffix not in (".ljh", ".tdms", ".mseed", ".wav"):
        with pytest.raises(td.InputError, match=name):
            td.open_recording(path)
        return
    with pytest.warns(td.DataWarning, match=f"{name} ends in the middle"):
        cut = td.open_recording(path)
    found = {channel: cut.read(channel) for channel in cut.names}
    assert all(np.array_equal(values, expected[channel][: len(values)]) for channel, values in found.items())
    assert 0.45 <= sum(map(len, found.values())) / sum(map(len, expected.values())) < 1


@pytest.mark.parametrize("damage", [lambda b: b[:40], lambda b: b"", lambda b: bytes(range(256)) * 9])
@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_or_foreign_file_is_named(tmp_path, name, damage):
    WRITERS[name](tmp_path / name)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(td.InputError, match=name):
        td.open_recording(tmp_path / name)


def test_a_header_that_promises_too_much_is_refused(tmp_path):
    with (tmp_path / "f.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    with zipfile.ZipFile(tmp_path / "f.npz", "w") as archive:
        archive.write(tmp_path / "f.npy", "a.npy")
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("a", (10**13,), "f8", chunks=True)
    wavfile.write(tmp_path / "f.wav", 250, TABLE)
    sound = (tmp_path / "f.wav").read_bytes()
    (tmp_path / "f.wav").write_bytes(sound[:40] + struct.pack("<I", 2**31) + sound[44:])
    for name in ("f.npy", "f.npz", "f.h5"):
        with pytest.raises(td.InputError, match="promises|truncated"):
            td.open_recording(tmp_path / name)
    # A recorder that writes to a pipe cannot go back to put in the length.
    np.testing.assert_array_equal(td.open_recording(tmp_path / "f.wav").read("ch0"), TABLE[:, 0])
    np.save(tmp_path / "wide.npy", np.zeros((30_000, 3), np.int8))
    with pytest.raises(td.InputError, match="limit of 20,000"):
        td.open_recording(tmp_path / "wide.npy", layout="rows")


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return open, (str(self.marker), "w")


def test_nothing_is_unpickled(tmp_path):
    import torch

    trap = np.array([Trap(tmp_path / "ran"), 1])
    np.save(tmp_path / "f.npy", trap)
    np.savez(tmp_path / "f.npz", a=trap)
    np.savez(tmp_path / "filter.npz", format_version=1, kind="filter", info=trap)
    torch.save(trap[0], tmp_path / "f.ckpt")
    for read, name in [
        (td.open_recording, "f.npy"),
        (td.open_recording, "f.npz"),
        (td.load, "filter.npz"),
        (td.load, "f.ckpt"),
    ]:
        with pytest.raises(td.InputError, match=name):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("name", "module"), [("f.root", "uproot"), ("f.tdms", "nptdms"), ("f.sac", "obspy")])
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, module):
    (tmp_path / name).write_bytes(b"x")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(td.InputError, match=f"(?i)pip install '{module}'"):
        td.open_recording(tmp_path / name)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    seed=st.integers(0, 999),
    version=st.sampled_from(["2.1.0", "2.2.0", "2.2.1"]),
    newline=st.sampled_from(["\n", "\r", "\r\n"]),
    length=st.integers(20, 300),
    gap=st.sampled_from([0, 17, 5000]),
    triggered=st.booleans(),
)
def test_ljh_round_trip(tmp_path_factory, seed, version, newline, length, gap, triggered):
    rng = np.random.default_rng(seed)
    records = rng.integers(0, 2**16, (12, length))
    steps = length + (rng.integers(10, 900, 12) if triggered else gap * (np.arange(12) == 5))
    path = write_ljh(tmp_path_factory.mktemp("ljh") / "run_chan4.ljh", records, np.cumsum(steps), version, newline)
    recording = td.open_recording(path)
    values, source = recording.read("chan4"), recording.select("chan4")
    assert source.fs == pytest.approx(2e5) and values.ndim == 1 + triggered
    assert np.array_equal(values[np.isfinite(values)], records.ravel())
    # The clock of version 2.1 ticks every 4 µs, which is most of a sample.
    assert triggered or abs(np.isnan(values).sum() - gap) <= version.startswith("2.1")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "twin", "target", "window"),
    [("ljh/20240405_run0000_*", "tes_nsls2.npz", "chan1", 0.02), ("sac", "obs_m08a_day063.npz", "BHZ", 400)],
)
def test_measured_files_give_the_results_of_their_twins(pattern, twin, target, window):
    first, second = (
        td.fit_recording(td.open_recording(measured(name)), target, window=window) for name in (pattern, twin)
    )
    assert first.input_names == second.input_names
    np.testing.assert_allclose(first.transfer, second.transfer, rtol=1e-9)


def test_measured_pulse_records_equal_their_twin():
    for channel in ("chan1", "chan4"):
        records = td.open_recording(measured("ljh/20240405_run0001_*")).read(channel)
        assert np.array_equal(records, np.load(measured("tes_nsls2_pulses.npz"))[channel])


def test_a_measured_gap_leaves_the_pair_aligned():
    recording = td.open_recording(measured("ljh/20181018_*"))
    assert recording.select("chan3").coverage("chan13") == [(0, 78_500), (78_963, 680_963)]
    with pytest.warns(td.DataWarning, match="'chan13' has 1 gap"):
        model = td.fit_recording(recording, "chan3", window=0.05)
    assert not model.statistics.delays.any() and model.expected_gain([100, 31_250]).total > 2
