"""Raw interleaved samples, and WAV."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.axes import check_channel_count
from torchdenoise.io.channel import Channel, Contents
from torchdenoise.io.lazy import by_rows, mapped, take
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question, reading, warn_of_cut

# For each kind of WAV sample, these are the type that holds its own numbers and their unit. All others have 16 bits.
WAV_TYPES = {"PCM_24": ("int32", "pcm32"), "PCM_32": ("int32", "pcm32"), "FLOAT": ("float32", "full_scale")}
WAV_TYPES |= {"DOUBLE": ("float64", "full_scale")}
# A recorder writes about 2 or 4 GB for the length until it knows better, and never does if it writes to a pipe.
STAND_IN_BYTES = 0x7FFF0000


def _columns(table: Any, path: Path, **facts: Any) -> list[Channel]:
    count = table.shape[1]
    check_channel_count(count, str(path))
    names = [path.stem] if count == 1 else [f"ch{index}" for index in range(count)]
    return [Channel(name, take(table, 1, index), **facts) for index, name in enumerate(names)]


def read_raw(path: Path, options: ReadOptions) -> Contents:
    """Return the channels that the options describe."""
    count = options.channels or len(options.names or ())
    if not options.dtype or not count:
        raise Question(
            f"{path} is raw binary, which does not describe itself. Give data.dtype (such as int16, or '>i2' for "
            "big-endian), data.channels or data.names, and data.fs."
        )
    try:
        dtype = np.dtype(options.dtype if re.fullmatch(r"[<>=]?\w+", options.dtype) else object)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise InputError(f"data.dtype={options.dtype!r} is not a type of number. Use one like int16, float32 or '>i2'.")
    samples, left = divmod(path.stat().st_size - options.header_bytes, count * dtype.itemsize)
    if left or samples < 1:
        raise InputError(
            f"{path} does not hold whole rows of {count} {dtype.name} samples: {left} bytes are left over. "
            "It is truncated, or data.channels, data.dtype or data.header_bytes is wrong."
        )
    table = mapped(path, dtype, (samples, count), options.header_bytes, "F" if options.layout == "rows" else "C")
    return _columns(table, path)


def read_wav(path: Path, options: ReadOptions) -> Contents:
    """Return each track. As in SciPy, samples keep their own numbers, and 24 bits fill the top of 32."""
    import soundfile

    with path.open("rb") as file:
        info = soundfile.info(file)
        file.seek(0)
        first_sample = file.read(2**16).find(b"data") + 8
    dtype, unit = WAV_TYPES.get(info.subtype, ("int16", "pcm16"))
    facts = {"fs": float(info.samplerate), "unit": unit, "rate_source": "the header"}
    promised = re.search(r"data : (\d+) \(should be", info.extra_info)
    if promised and int(promised[1]) < STAND_IN_BYTES:
        warn_of_cut(path, "recording")
    frames, read = info.frames, partial(_frames, path.absolute(), dtype)
    if not frames and info.subtype in ("PCM_16", "PCM_32", "FLOAT", "DOUBLE") and first_sample > 8:
        # The recorder stopped while its header still said that there are no samples.
        frames = (path.stat().st_size - first_sample) // (info.channels * np.dtype(dtype).itemsize)
        stored = mapped(path, np.dtype(dtype).newbyteorder("<"), (frames, info.channels), first_sample)
        read = partial(lambda start, stop: stored[start:stop])
        if frames:
            warn_of_cut(path, "recording")
    if not frames:
        raise InputError(
            f"{path} has a header that counts no samples. If it holds some, mend it with a tool such as SoX."
        )
    return _columns(by_rows((frames, info.channels), dtype, read), path, **facts)


def _frames(path: Path, dtype: Any, start: int, stop: int) -> np.ndarray:
    import soundfile

    with reading(path, "WAV"), soundfile.SoundFile(path) as file:
        if not file.seekable():
            return np.asarray(file.read(stop, dtype, always_2d=True)[start:])
        file.seek(start)
        return np.asarray(file.read(stop - start, dtype, always_2d=True))
