"""A whole source as cleaned NumPy chunks, from a fixed filter or from one that adapts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torchdenoise.cleaning.blocks import clean_blocks, plan_blocks, warn_if_bare
from torchdenoise.cleaning.loudness import LoudnessWatch
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import Denoiser, Stream
from torchdenoise.progress import announce
from torchdenoise.sources import Source, sample_count
from torchdenoise.threads import Mapper, threaded

Cleaned = tuple[int, np.ndarray, np.ndarray]
# A chunk is watched for loudness in this many places, which costs a few percent of its cleaning.
STRETCHES_PER_CHUNK = 4


def cleaned_chunks(
    model: Denoiser,
    source: Source,
    guard: bool = True,
    memory: float | None = None,
    mapper: Mapper = threaded,
    watch: bool = False,
) -> Iterator[Cleaned]:
    """Yield the first sample, the cleaned targets and the guard's flags of each chunk, in order.

    With ``watch``, a target that has become louder gives a warning at the end.
    """
    warn_if_bare(model, guard)
    if memory is None:
        blocks = clean_blocks(model, source, guard, mapper=mapper)
        chunks: Iterator[Cleaned] = (
            (b.start, values.cpu().numpy(), flags.cpu().numpy()) for b, values, flags in blocks
        )
    else:
        chunks = _adapting(model, source, guard, memory)
    done, total, loudness = 0, sample_count(source), LoudnessWatch(model)
    for start, values, flags in chunks:
        done += values.shape[-1]
        if watch:
            loudness.look_over(source, values, flags, start, STRETCHES_PER_CHUNK)
        announce("Cleaning", done, total)
        yield start, values, flags
    loudness.warn()


def _adapting(model: Denoiser, source: Source, guard: bool, memory: float) -> Iterator[Cleaned]:
    """Each block depends on the ones before it, so this runs in one process. A gap starts it afresh."""
    if source.event_length:
        raise InputError("memory= needs continuous data, and these are pre-cut events. Leave it out.")
    for block in plan_blocks(model, source):
        if block.start == block.segment[0]:
            stream = Stream(model, memory, guard)
            stream.stop_watching()
        start = block.segment[0] + stream.emitted
        data = (read(block.start, block.stop).cpu().numpy() for read in (source.read_targets, source.read_inputs))
        target, aux = data
        values, flags = stream.push(target, aux if model.input_names else None), stream.flags
        if block.stop == block.segment[1]:
            values = np.concatenate([values, stream.flush()], axis=-1)
            flags = np.concatenate([flags, stream.flags], axis=-1)
        yield start, values, flags
