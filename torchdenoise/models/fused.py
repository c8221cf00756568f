"""The denoiser and the optimal filter as one step."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchdenoise.cleaning.targets import filter_of, gather_targets
from torchdenoise.errors import InputError
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.fused import FusedEstimator
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.sources import Samples, Sensors, Source, to_tensor
from torchdenoise.storage.archive import write_arrays
from torchdenoise.storage.filter_file import filter_arrays


def stored_template(path: PathLike) -> np.ndarray | None:
    """Return the template of a fused filter's file, or None for a plain filter or a checkpoint."""
    with reading(path, "a filter"), np.load(path, allow_pickle=False) as file:
        return np.asarray(file["template"]) if "template" in file.files else None


class FusedFilter(nn.Module):
    """A denoiser and an optimal filter in one step.

    Both are linear in the features, so a pulse's amplitude is one dot product for each channel. It shares their
    weights, and calling it gives ``amplitude``. With tensors, gradients reach the data, the weights and the template.

    Attributes:
        target_kernel: The weights of the event's own samples, ``[samples]``.
        feature_kernels: The weights of the standardised features, from ``lead`` samples before the event on.
    """

    def __init__(self, model: Denoiser, optimal_filter: OptimalFilter, target: int = 0) -> None:
        super().__init__()
        model.check_rate(optimal_filter.fs)
        self.denoiser, self.row = filter_of(model, target)
        self.optimal_filter, self.lead = optimal_filter, self.denoiser.transfer_layer.past

    @property
    def model(self) -> Denoiser:
        """A copy of the denoiser, for this one target."""
        return gather_targets([(self.denoiser, self.row)])

    @property
    def estimator(self) -> FusedEstimator:
        return FusedEstimator(self.denoiser.core, self.optimal_filter.estimator, self.row)

    @property
    def target_kernel(self) -> np.ndarray:
        return self.optimal_filter.kernel

    @property
    def feature_kernels(self) -> np.ndarray:
        return self.estimator.feature_kernels().detach().cpu().numpy()

    def amplitude(self, target: Samples, aux: Sensors, starts: ArrayLike) -> np.ndarray | Tensor:
        """Return the amplitudes of the events that begin at the samples ``starts`` of a continuous recording."""
        single = self.model
        source, length = single.source_of(target, aux), self.optimal_filter.length
        starts = np.atleast_1d(np.asarray(starts.cpu() if torch.is_tensor(starts) else starts, dtype=np.int64))
        total = source.segments[-1][1]
        if source.event_length or ((starts < 0) | (starts > total - length)).any():
            raise InputError(f"starts must be samples from 0 to {total - length} of a continuous recording.")
        tensors = [data for data in (source.targets, source.inputs) if torch.is_tensor(data)]
        with torch.set_grad_enabled(torch.is_grad_enabled() and bool(tensors)):
            estimator = self.estimator
            kernels = estimator.feature_kernels()
            parts = [estimator(*self._event(single, source, start), kernels)[None] for start in starts.tolist()]
        amplitudes = torch.cat([kernels.new_zeros(0), *parts])
        return amplitudes.to(to_tensor(tensors[0][..., :0])) if tensors else amplitudes.cpu().numpy()

    def forward(self, target: Samples, aux: Sensors, starts: ArrayLike) -> np.ndarray | Tensor:
        return self.amplitude(target, aux, starts)

    def _event(self, single: Denoiser, source: Source, start: int) -> tuple[Tensor, Tensor]:
        """Return an event's samples, and the features around it."""
        unmixing, stop = single.unmixing, start + self.optimal_filter.length
        before, after = unmixing.context if unmixing else (0, 0)
        first = max(0, start - single.memory - before)
        last = min(source.segments[-1][1], stop + single.reach + after)
        y, x = (
            read(first, last).to(single.device, torch.float64) for read in (source.read_targets, source.read_inputs)
        )
        y, x = unmixing(y, x)[:2] if unmixing else (y, x)
        x = single.features.usable(x, torch.float64)[0]
        return y[0, start - first : stop - first], self.denoiser.features_for(x, start - first, stop - first)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a filter file that also holds the kernels.

        The exported ``apply_filter.amplitudes`` uses it with NumPy alone.
        """
        kernels = {"target_kernel": self.target_kernel, "feature_kernels": self.feature_kernels}
        noise = {"template": self.optimal_filter.template, "noise_psd": self.optimal_filter.psd}
        write_arrays(check_output(path, overwrite), filter_arrays(self.model) | kernels | noise, overwrite)
