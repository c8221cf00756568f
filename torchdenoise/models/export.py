"""A filter and a script that applies it with NumPy alone."""

import shutil
from importlib.resources import files
from pathlib import Path

from torchdenoise.cleaning.blocks import LEFT_OUT
from torchdenoise.cleaning.targets import own_module_of
from torchdenoise.components import name_of
from torchdenoise.errors import InputError
from torchdenoise.io.output import folder_written_aside
from torchdenoise.io.problems import PathLike
from torchdenoise.io.tables import write_table
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser, load
from torchdenoise.models.fused import FusedFilter
from torchdenoise.storage.network_arrays import OwnBranchNeededError


def _write_taps(model: Denoiser, folder: Path) -> None:
    """For a filter with a latency: one row per lag in samples, and one column per target and feature."""
    for index, own in enumerate(model.members if isinstance(model, ArrayDenoiser) else [model]):
        if own.latency_samples is not None:
            names = [f"{target} <- {feature}" for target in own.target_names for feature in own.feature_names]
            rows = enumerate(own.taps.reshape(len(names), -1).T.tolist(), -own.transfer_layer.future)
            name = "taps.csv" if own is model else f"taps-{index}.csv"
            write_table(folder / name, ["lag", *names], ([lag, *row] for lag, row in rows))


def _cannot_carry(name: str) -> InputError:
    return InputError(
        f"The NumPy script cannot carry the branch {name}, which is code of your own, and without it the filter would "
        "be wrong. Clean with torchdenoise and that module, or fit with model='network', which can be exported."
    )


def export(
    source: Denoiser | FusedFilter | PathLike, out: PathLike, overwrite: bool = False, *, guard: bool = True
) -> Path:
    """Write ``filter.npz`` and ``apply_filter.py`` into the folder ``out``, from a model, filter or checkpoint.

    The script does the bare subtraction. A filter that would change pulses without its guard is therefore exported
    only with ``guard=False``, and its script must be called with that too.
    """
    try:
        model, inputs = (source, []) if isinstance(source, Denoiser | FusedFilter) else (load(source), [Path(source)])
    except OwnBranchNeededError as error:
        raise _cannot_carry(error.name) from error
    denoiser = model.model if isinstance(model, FusedFilter) else model
    if (module := own_module_of(denoiser)) is not None:
        raise _cannot_carry(name_of(module))
    if denoiser.needs_guard and guard:
        raise InputError(
            f"The NumPy script {LEFT_OUT} Clean with torchdenoise itself, or fit without those sensors. For data that "
            "have no pulses, export with guard=False (guard=false in a command)."
        )
    with folder_written_aside(out, overwrite, inputs) as folder:
        if inputs and inputs[0].suffix == ".npz":
            # Copied whole, so that a fused filter keeps its kernels.
            shutil.copyfile(inputs[0], folder / "filter.npz")
        else:
            model.save(folder / "filter.npz")
        _write_taps(denoiser, folder)
        (folder / "apply_filter.py").write_bytes(files("torchdenoise.io").joinpath("apply_filter.py").read_bytes())
    return Path(out)
