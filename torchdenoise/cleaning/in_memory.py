"""Cleaning arrays and tensors that are in memory whole."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.cleaning.blocks import Block, plan_blocks
from torchdenoise.cleaning.loudness import LoudnessWatch
from torchdenoise.sources import ArraySource, as_array, sample_count, to_tensor
from torchdenoise.spectral.allocation import empty
from torchdenoise.threads import threaded

if TYPE_CHECKING:
    from torchdenoise.cleaning.model import FittedModel


def clean_arrays(model: FittedModel, target: Any, aux: Any, guard: bool, watch: bool = False) -> tuple[Any, Any]:
    """Return the cleaned target and the guard's flags, of the same kind and shape as ``target``.

    With ``watch``, a target that has become louder gives a warning.
    """
    target = as_array("target", target)
    source = model.source_of(target, aux)
    tensors = [data for data in (source.targets, source.inputs) if isinstance(data, Tensor)]
    if tensors:
        placed = model if tensors[0].device == model.device else _replica(model, tensors[0].device)
        dtype = to_tensor(tensors[0][..., :0]).dtype
        cleaned, flags = _clean_source(placed, source, guard, dtype, torch.empty, watch)
        return cleaned.reshape(target.shape), flags.reshape(target.shape)
    with torch.no_grad():
        results = _clean_source(model, source, guard, model.compute_dtype, empty, watch)
    values, mask = (result.cpu().numpy().reshape(target.shape) for result in results)
    if np.ma.isMaskedArray(target):
        return np.ma.masked_array(values, mask=np.ma.getmaskarray(target).copy()), mask
    return values, mask


def _replica(model: FittedModel, device: torch.device) -> FittedModel:
    """A copy on another device, whose gradients flow back to the model's weights."""
    replica = copy.deepcopy(model).to(device)
    for name, parameter in model.named_parameters():
        owner, _, leaf = name.rpartition(".")
        delattr(replica.get_submodule(owner), leaf)
        setattr(replica.get_submodule(owner), leaf, parameter.to(device))
    return replica


def _clean_source(
    model: FittedModel,
    source: ArraySource,
    guard: bool,
    dtype: torch.dtype,
    allocate: Callable[..., Tensor],
    watch: bool,
) -> tuple[Tensor, Tensor]:
    shape, cleaner = (len(model.target_names), sample_count(source)), model.cleaner(guard, dtype)
    cleaned = allocate(shape, dtype=to_tensor(source.targets[..., :0]).dtype, device=model.device)
    flags = allocate(shape, dtype=torch.bool, device=model.device).zero_()

    def fill(block: Block) -> None:
        # A worker thread does not inherit the caller's mode.
        with torch.inference_mode() if cleaned.is_inference() else contextlib.nullcontext():
            cleaned[:, block.start : block.stop], flags[:, block.start : block.stop] = cleaner.block(source, block)

    list(threaded(fill, plan_blocks(model, source)))
    if watch:
        loudness = LoudnessWatch(model)
        loudness.look_over(source, cleaned.detach().cpu().numpy(), flags.cpu().numpy())
        loudness.warn()
    if source.event_length is None:
        return cleaned, flags
    events = len(source.segments), source.event_length
    return cleaned.unflatten(1, events).transpose(0, 1), flags.unflatten(1, events).transpose(0, 1)
