"""The public models and their streams. They add files and figures to what the lower layers compute."""

from __future__ import annotations

import json
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdenoise.cleaning.array import FittedArray
from torchdenoise.cleaning.blocks import warn_if_bare
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.components import Component
from torchdenoise.drawing.figures import notebook_figure
from torchdenoise.drawing.filter_figures import whole_filter
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.sources import row_of
from torchdenoise.storage.archive import Arrays, inside
from torchdenoise.storage.filter_file import read_filter, save_filter, single_from_arrays
from torchdenoise.storage.state_dict import extra_state, take_extra_state
from torchdenoise.streaming.state import member_filters, read_state
from torchdenoise.streaming.stream import ModelStream

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Denoiser(FittedModel):
    """A model that predicts each target's noise from the sensors and subtracts it. ``fit`` or ``blank`` makes one.

    Attributes:
        precision: ``"single"`` or ``"double"``, for the transforms of NumPy data. Tensors keep their own.
        info: How it was fitted, as plain JSON values.
        unmixing: How the sensors' own pulses and crosstalk are taken out, if the fit found any.
        latency_samples: The look-ahead that it was allowed. None for a two-sided filter.
        dropout_limits: By channel, how many equal samples in a row are a dropout, and how many zeros.
        keeps_transients: Whether the guard leaves a sensor out at each of its transients, also those that couple.
        limits_rms: Whether taps that adapt must keep the RMS below raw's.
    """

    def stream(self, memory: float | None = None, guard: bool = True) -> Stream:
        """Return a ``Stream``, which cleans data as they arrive.

        With a ``memory`` in seconds, its filter keeps adapting.
        """
        warn_if_bare(self, guard)
        return Stream(self, memory, guard)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the filter to an NPZ file of plain arrays. A file that exists is replaced only with ``overwrite``."""
        save_filter(self, check_output(path, overwrite), overwrite)

    def plot(self, target: int | str = 0, unit: str = "") -> Figure:
        """Return a Plotly figure of one target's expected noise, its transfer functions with their errors, and the
        coherence.
        """
        own = gather_targets([(self, row_of(target, self.target_names))])
        unit = unit or own.info.get("units", {}).get(own.target_names[0]) or "data units"
        return notebook_figure(whole_filter(own, unit))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: tensor for name, tensor in extra_state(self).items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        take_extra_state(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class ArrayDenoiser(FittedArray, Denoiser):
    """A model in which detectors clean each other.

    ``fit(..., neighbours=)`` makes one. Like any ``Denoiser``, it takes and returns all targets at once.

    Attributes:
        members: One ordinary ``Denoiser`` per target, whose inputs are the sensors and then its neighbours.

    What a ``Denoiser`` gives by feature, an array gives for the ``feature_names`` of all its members together. The
    entries of a feature that a target does not use are zero.
    """

    member_type = Denoiser

    @property
    def members(self) -> list[Denoiser]:  # type: ignore[override]
        return list(self._members)  # type: ignore[arg-type]


class Stream(ModelStream):
    """Cleans data as they arrive.

    ``Denoiser.stream`` makes one. After ``n`` samples have been pushed, exactly ``n − latency·fs`` have come out,
    and ``flush`` gives the rest.

    Attributes:
        model: The filter in use now. It is a copy, so the model that made the stream never changes.
        flags: Where the guard acted in the samples that the last call returned.
    """

    model: Denoiser

    @classmethod
    def load(cls, path: PathLike, branch: Component | None = None) -> Stream:
        """Return a stream that carries on exactly where the saved one stopped. ``branch`` is as for ``td.load``."""
        with reading(path, "a stream's state"):
            return cls._of_state(read_state(path), branch)

    def load_state_dict(self, state: Arrays) -> None:
        """Carry on from what ``state_dict`` has returned."""
        vars(self).update(vars(self._of_state(state, self.own_module)))

    @classmethod
    def _of_state(cls, state: Arrays, branch: Component | None) -> Stream:
        members = list(map(partial(model_from_arrays, branch=branch), member_filters(state)))
        return cls.resumed(_array_of(members, state) if "members" in state else members[0], state)


def load(path: PathLike, branch: Component | None = None) -> Denoiser:
    """Open a filter file, or the filter inside a checkpoint.

    Args:
        branch: The module, or its class, if the filter was trained with one of your own. It gets the stored weights.
    """
    with reading(path, "a filter"):
        model = model_from_arrays(read_filter(path), branch)
    model.loaded_from = Path(path).absolute()
    return model


def model_from_arrays(arrays: Arrays, branch: Component | None = None) -> Denoiser:
    if "member/0/kind" not in arrays:
        return single_from_arrays(Denoiser, arrays, branch)
    rows = range(len(arrays["target_names"]))
    return _array_of([model_from_arrays(inside(arrays, f"member/{row}"), branch) for row in rows], arrays)


def _array_of(members: list[Denoiser], arrays: Arrays) -> ArrayDenoiser:
    model = ArrayDenoiser(members, arrays["input_names"].tolist())
    if not {name for own in model.neighbours.values() for name in own} <= set(model.target_names):
        raise ValueError("a neighbour in it is none of its targets")
    model.info = json.loads(str(arrays["info"]))
    return model
