"""Writers of small files."""

import h5py
import numpy as np

from scenes.synthetic import simple


def channels(seed=0, samples=20_000):
    y, x, _ = simple(seed, samples)
    return {"det": y, "acc_x": x[0], "acc_y": x[1]}


def write_hdf5(path, arrays, **attributes):
    with h5py.File(path, "w", track_order=True) as file:
        file.attrs.update(attributes)
        for name, values in arrays.items():
            file[name] = values
    return path


def write_ljh(path, records, frames, version="2.2.0", newline="\n", rows=8, period=5e-6):
    """From the specification: a header, then a time marker and little-endian words per record."""
    header = [
        "#LJH Memorial File Format",
        f"Save File Format Version: {version}",
        f"Number of rows: {rows}",
        "System description of this File:",
        "Timebase: a remark, not the setting",
        "#End of Description",
        "Digitized Word Size in Bytes: 2",
        "Timestamp offset (s): 1700000000.5",
        f"Timebase: {period:e}",
        "Presamples: 2",
        f"Total Samples: {records.shape[1]}",
        "#End of Header",
    ]
    body = b""
    for record, frame in zip(records, np.asarray(frames).tolist(), strict=True):
        microseconds = round(frame * period * 1e6)
        if version.startswith("2.1"):
            body += bytes([microseconds % 1000 // 4, 0]) + (microseconds // 1000).to_bytes(4, "little")
        else:
            body += (frame * rows + 3).to_bytes(8, "little") + (1700000000_500000 + microseconds).to_bytes(8, "little")
        body += record.astype("<u2").tobytes()
    path.write_bytes("".join(line + newline for line in header).encode() + body)
    return path


def write_pytesdaq(path, records, times, fs, **attributes):
    """``records`` are ``[channel, samples]`` each, of the digitiser's channels 3, 5 and so on."""
    with h5py.File(path, "w") as file:
        group = file.create_group("adc1")
        for number, (record, time) in enumerate(zip(records, times, strict=True), 1):
            group.create_dataset(f"event_{number}", data=record).attrs["event_time"] = time
        group.attrs.update(attributes, sample_rate=fs, adc_channel_indices=3 + 2 * np.arange(len(record)))
    return path


def write_lh5(path, records, times, nanoseconds):
    count = len(times)
    columns = {"timestamp": (times, "s"), "daqenergy": (np.arange(count), ""), "waveform/values": (records, "")}
    columns |= {"waveform/t0": (np.zeros(count), "ns"), "waveform/dt": (np.full(count, float(nanoseconds)), "ns")}
    with h5py.File(path, "w") as file:
        for name, (values, unit) in columns.items():
            file.create_dataset(f"ch0/raw/{name}", data=values).attrs["units"] = unit
    return path
