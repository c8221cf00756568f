"""Cleaning a whole detector: one file per channel, in groups that share the sensors' work."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdenoise.batch.cluster import DaskClient
from torchdenoise.batch.outcomes import MAX_GROUP, Outcome, data_key, outcome_of, run_channels, stale
from torchdenoise.batch.recordings import (
    cleaned_layout,
    note_flags,
    source_for,
    warn_if_unaligned,
    with_live_targets,
)
from torchdenoise.components import Component
from torchdenoise.errors import InputError, listing, recorded_warnings, warn, whole_number
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.safely import PathLike, check_output, reading, written_aside
from torchdenoise.io.writers import channel_files, hdf5_writer, stored_record
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets, sensor_key
from torchdenoise.solvers.options import checked_device
from torchdenoise.storage.filter_file import fingerprint, load
from torchdenoise.streaming.chunks import cleaned_chunks
from torchdenoise.threads import Mapper


def apply_detector(
    filters: Sequence[PathLike] | PathLike,
    recording: Recording,
    out: PathLike,
    *,
    guard: bool = True,
    memory: float | None = None,
    overwrite: bool = False,
    client: DaskClient | None = None,
    group_size: int = MAX_GROUP,
    device: str = "cpu",
    branch: Component | None = None,
    target: Names | None = None,
) -> list[Outcome]:
    """Clean each target of the filters, or of a folder of them, into ``out/<channel>.h5``.

    ``branch`` is as for ``load``, and ``target`` picks some of the channels.
    """
    folder = check_output(out, True, recording.paths, folder=True).absolute()
    whole_number("cluster.group_size", group_size, 1, 256)
    paths = [Path(path) for path in filters] if isinstance(filters, list | tuple) else [Path(filters)]  # type: ignore[arg-type]
    paths = [file for path in paths for file in (sorted(path.glob("[!.]*.npz")) if path.is_dir() else [path])]
    if not paths:
        raise InputError(f"{filters} holds no filter. Make them with: torchdenoise fit ... out={filters}")
    items = [(name, path.absolute(), row) for path in paths for row, name in enumerate(_target_names(path))]
    every_target = {item[0] for item in items}
    if len(every_target) < len(items):
        raise InputError("Two of the filters are for the same channel. Give one filter for each.")
    if target is not None:
        wanted = recording.resolve(target)
        items = [item for item in items if item[0] in wanted]
        if absent := [name for name in wanted if name not in {item[0] for item in items}]:
            warn(f"There is no filter for {listing(absent, 6)}, which data.target names.")
        if not items:
            raise InputError("data.target names none of the filters' channels. Leave it out to clean all of them.")
    outputs = channel_files(folder, [item[0] for item in items], [*recording.names, *every_target], ".h5")
    task = partial(_apply_group, recording, outputs, guard, memory, overwrite, device, branch)
    return run_channels(
        task,
        [items[first : first + group_size] for first in range(0, len(items), group_size)],
        folder,
        client,
    )


def _target_names(path: Path) -> list[str]:
    try:
        with reading(path, "a filter"), np.load(path, allow_pickle=False) as file:
            return list(file["target_names"].tolist())
    except InputError:
        # Its own task will report the cause.
        return [path.stem]


def _apply_group(
    recording: Recording,
    outputs: dict[str, Path],
    guard: bool,
    memory: float | None,
    overwrite: bool,
    device: str,
    branch: Component | None,
    group: list[tuple[str, Path, int]],
    mapper: Mapper,
) -> list[Outcome]:
    loaded = {path: load(path, branch) for path in dict.fromkeys(path for _, path, _ in group)}
    outcomes: list[Outcome] = []
    sharing: dict[Any, list[tuple[Denoiser, Path]]] = {}
    for name, path, row in group:
        model, output = gather_targets([(loaded[path], row)]), outputs[name]
        model.loaded_from = path
        if overwrite or not check_output(output, True, recording.paths).exists():
            source = source_for(model, recording)
            sharing.setdefault((sensor_key(model), source.start, *source.segments), []).append((model, output))
            continue
        record = stored_record(output)
        made_with = [
            record.get("filter", {}).get("sha256"),
            record.get("data"),
            record.get("guard"),
            record.get("memory"),
        ]
        if made_with != [fingerprint(model), data_key(recording), guard, memory]:
            raise stale(output)
        outcomes.append(outcome_of(model, "skipped", output))
    for members in sharing.values():
        together = gather_targets([(model, 0) for model, _ in members]).to(checked_device(device))
        warn_if_unaligned(together, recording)
        layouts = [cleaned_layout(model, source_for(model, recording), guard, memory) for model, _ in members]
        with ExitStack() as stack, torch.no_grad(), recorded_warnings() as notes:
            writers = []
            for layout, (_, output) in zip(layouts, members, strict=True):
                layout.record["data"] = data_key(recording)
                aside = stack.enter_context(written_aside(output, overwrite, recording.paths))
                writers.append(stack.enter_context(hdf5_writer(aside, layout)))
            for start, values, flags in cleaned_chunks(
                together, with_live_targets(source_for(together, recording)), guard, memory, mapper, watch=True
            ):
                for row, (layout, write) in enumerate(zip(layouts, writers, strict=True)):
                    note_flags(layout, start, flags[row : row + 1])
                    write(start, values[row : row + 1])
        outcomes += [replace(outcome_of(model, "done", output), notes=tuple(notes)) for model, output in members]
    return outcomes
