"""A filter and a script that applies it with NumPy alone."""

from importlib.resources import files
from pathlib import Path

from torchdenoise.io.filter_file import load, save_filter
from torchdenoise.io.safely import PathLike, folder_written_aside
from torchdenoise.nn.denoiser import Denoiser


def export(source: Denoiser | PathLike, out: PathLike, overwrite: bool = False) -> Path:
    """Write ``filter.npz`` and ``apply_filter.py`` into the folder ``out``, from a model, filter or checkpoint."""
    model, inputs = (source, []) if isinstance(source, Denoiser) else (load(source), [source])
    with folder_written_aside(out, overwrite, inputs) as folder:
        save_filter(model, folder / "filter.npz")
        (folder / "apply_filter.py").write_bytes(files("torchdenoise.io").joinpath("apply_filter.py").read_bytes())
    return Path(out)
