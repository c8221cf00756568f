"""The denoiser and the optimal filter as one step."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.nn.functional import pad

from torchdenoise.errors import InputError
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.sources import Samples, Sensors
from torchdenoise.spectral.convolution import convolve
from torchdenoise.storage.archive import write_arrays
from torchdenoise.storage.filter_file import filter_arrays


def stored_template(path: PathLike) -> np.ndarray | None:
    """Return the template of a fused filter's file, or None for a plain filter or a checkpoint."""
    with reading(path, "a filter"), np.load(path, allow_pickle=False) as file:
        return np.asarray(file["template"]) if "template" in file.files else None


class FusedFilter:
    """A denoiser and an optimal filter in one step.

    Both are linear in the features, so a pulse's amplitude is one dot product for each channel.

    Attributes:
        target_kernel: The weights of the event's own samples, ``[samples]``.
        feature_kernels: The weights of the standardised features, from ``lead`` samples before the event on.
    """

    def __init__(self, model: Denoiser, optimal_filter: OptimalFilter, target: int = 0) -> None:
        model.check_rate(optimal_filter.fs)
        self.model, self.optimal_filter = gather_targets([(model, target)]).cpu(), optimal_filter
        self.target_kernel, self.lead = optimal_filter.kernel, self.model.transfer_layer.past
        taps = self.model.transfer_layer.taps().detach()[0]
        padded = pad(taps.double().flip(-1), (optimal_filter.length - 1,) * 2)
        kernels = convolve(padded, torch.from_numpy(self.target_kernel)[None])
        self.feature_kernels = (-self.model.target_scale * kernels).numpy()

    @torch.no_grad()
    def amplitude(self, target: Samples, aux: Sensors, starts: ArrayLike) -> np.ndarray:
        """Return the amplitudes of the events that begin at the samples ``starts`` of a continuous recording."""
        source, length = self.model.source_of(target, aux), len(self.target_kernel)
        starts, total = np.atleast_1d(np.asarray(starts, dtype=np.int64)), source.segments[-1][1]
        if source.event_length or ((starts < 0) | (starts > total - length)).any():
            raise InputError(f"starts must be samples from 0 to {total - length} of a continuous recording.")
        amplitudes, unmixing, reach = np.empty(len(starts)), self.model.unmixing, self.model.reach
        before, after = unmixing.context if unmixing else (0, 0)
        for index, start in enumerate(starts.tolist()):
            low, high = max(0, start - reach - before), min(total, start + length + reach + after)
            y, x = (read(low, high).cpu().double() for read in (source.read_targets, source.read_inputs))
            y, x = unmixing(y, x) if unmixing else (y, x)
            x = self.model.features.usable(x, torch.float64)[0]
            features = self.model.features_for(x, start - low, start - low + length)
            event = y[0, start - low : start - low + length].numpy()
            amplitudes[index] = (event - event[0]) @ self.target_kernel + np.vdot(
                features.numpy(), self.feature_kernels
            )
        return amplitudes

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a filter file that also holds the kernels.

        The exported ``apply_filter.amplitudes`` uses it with NumPy alone.
        """
        kernels = {"target_kernel": self.target_kernel, "feature_kernels": self.feature_kernels}
        noise = {"template": self.optimal_filter.template, "noise_psd": self.optimal_filter.psd}
        write_arrays(check_output(path, overwrite), filter_arrays(self.model) | kernels | noise, overwrite)
