"""Raw interleaved samples, and WAV, which is that with a header."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.layout import check_channel_count
from torchdenoise.io.lazy import mapped, take
from torchdenoise.io.leftovers import temporary_prefix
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

    with _with_true_length(path) as source, warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        warnings.filterwarnings("error", "Reached EOF prematurely")
        try:
            fs, data = wavfile.read(source, mmap=True)
            # A mended copy has its samples where the file itself has them.
            table: Any = mapped(path, data.dtype, (len(data), data.size // len(data)), data.offset)
        except ValueError as error:
            if "not compatible" not in str(error):
                raise
            check_loaded_size(str(path), 2 * path.stat().st_size, "Save it with 16 or 32 bits.")
            fs, data = wavfile.read(source)
            table = data.reshape(len(data), -1)
    return _columns(table, path, float(fs))


@contextmanager
def _with_true_length(path: Path) -> Iterator[Path]:
    """Yield the file, or a copy with a true header if the recording stopped before its header was finished."""
    if (whole := _whole_frames(path)) is None:
        yield path
        return
    warn_of_cut(path, "recording")
    offset, size = whole
    prefix = temporary_prefix(Path(tempfile.gettempdir()))
    with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder:
        copy = shutil.copyfile(path, Path(folder, path.name))
        with copy.open("rb+") as file:
            file.truncate(offset + size)
            for position, value in ((4, offset + size - 8), (offset - 4, size)):
                file.seek(position)
                file.write(value.to_bytes(4, "little"))
        yield copy


def _whole_frames(path: Path) -> tuple[int, int] | None:
    """Return where the samples start and how many bytes of whole frames follow, unless the header has that right."""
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
    return offset, held - held % frame
