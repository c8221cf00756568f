"""Raw interleaved samples, and WAV, which is that with a header."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.layout import check_channel_count
from torchdenoise.io.lazy import Scratch, mapped, take
from torchdenoise.io.safely import warn_of_cut
from torchdenoise.limits import check_loaded_size

# What recorders write for the length of a WAV file's samples until they know it.
UNFINISHED = (0, 2**31 - 1, 2**32 - 1)


def _columns(table: Any, path: Path, fs: float | None) -> list[Channel]:
    count = table.shape[1]
    check_channel_count(count, str(path))
    names = [path.stem] if count == 1 else [f"ch{index}" for index in range(count)]
    return [Channel(name, take(table, 1, index), fs, rate_source="the header") for index, name in enumerate(names)]


def read_raw(path: Path, options: ReadOptions) -> list[Channel]:
    count = options.channels or len(options.names or ())
    if not options.dtype or not count:
        raise InputError(
            f"{path} is raw binary, which does not describe itself. Give data.dtype (such as int16, or '>i2' for "
            "big-endian), data.channels or data.names, and data.fs."
        )
    try:
        dtype = np.dtype(options.dtype) if re.fullmatch(r"[<>=]?\w+", options.dtype) else np.dtype(object)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise InputError(f"data.dtype={options.dtype!r} is not a type of number. Use one like int16, float32 or '>i2'.")
    check_channel_count(count, str(path))
    samples, left = divmod(path.stat().st_size - options.header_bytes, count * dtype.itemsize)
    if left or samples < 1:
        raise InputError(
            f"{path} does not hold whole rows of {count} {dtype.name} samples: {left} bytes are left over. "
            "It is truncated, or data.channels, data.dtype or data.header_bytes is wrong."
        )
    order = "F" if options.layout == "rows" else "C"
    return _columns(mapped(path, dtype, (samples, count), options.header_bytes, order), path, None)  # type: ignore[arg-type]


def read_wav(path: Path, options: ReadOptions) -> list[Channel]:
    """Samples keep the file's own numbers. As in SciPy, 24-bit ones fill the top of 32 bits."""
    from scipy.io import wavfile

    mended = _with_true_length(path)
    source = mended.path if mended else path
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        warnings.filterwarnings("error", "Reached EOF prematurely")
        try:
            fs, data = wavfile.read(source, mmap=True)
            table: Any = mapped(source, data.dtype, (len(data), data.size // len(data)), data.offset, owner=mended)
        except ValueError as error:
            if "not compatible" not in str(error):
                raise
            check_loaded_size(str(path), 2 * path.stat().st_size, "Save it with 16 or 32 bits.")
            fs, data = wavfile.read(source)
            table = data.reshape(len(data), -1)
    return _columns(table, path, float(fs))


def _with_true_length(path: Path) -> Scratch | None:
    """A copy with the whole frames of a recording that stopped before its header was finished."""
    with path.open("rb") as file:
        head, frame = file.read(12), 0
        while head[:4] == b"RIFF" and len(chunk := file.read(8)) == 8:
            size, offset = int.from_bytes(chunk[4:], "little"), file.tell()
            if chunk[:4] == b"data":
                break
            frame = int.from_bytes(file.read(14)[12:], "little") if chunk[:4] == b"fmt " else frame
            file.seek(offset + size + size % 2)
        else:
            return None
        held = path.stat().st_size - offset
        if not 0 < frame <= held < 2**32 - offset or size not in UNFINISHED and not held < size <= 2 * held:
            return None
        warn_of_cut(path, "recording")
        file.seek(0)
        head, left, copy = file.read(offset), held - held % frame, Scratch()
        copy.append(head[:4] + (offset + left - 8).to_bytes(4, "little") + head[8:-4] + left.to_bytes(4, "little"))
        while block := file.read(min(left, 2**24)):
            copy.append(block)
            left -= len(block)
    return copy
