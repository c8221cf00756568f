"""Cleaning data as it arrives, with the same routine as the batch call."""

from __future__ import annotations

import copy
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchdenoise.components import Component
from torchdenoise.errors import InputError
from torchdenoise.io.problems import PathLike
from torchdenoise.nn.array import ArrayDenoiser
from torchdenoise.nn.cleaning import BLOCK_SAMPLES, Block, Cleaner
from torchdenoise.nn.denoiser import PRECISIONS, Denoiser
from torchdenoise.nn.targets import own_module_of
from torchdenoise.sources import Samples, Sensors, as_array, to_tensor
from torchdenoise.streaming.adaptation import Adaptation
from torchdenoise.streaming.watch import StreamWatch

# With a latency, the guard works on this many samples at a time, since a call costs more than a few samples do.
GUARDED_STEP = 256


class Stream:
    """Cleans data as they arrive.

    ``Denoiser.stream`` makes one. After ``n`` samples have been pushed, exactly ``n − latency·fs`` have come out,
    and ``flush`` gives the rest.

    Attributes:
        model: The filter in use now. It is a copy, so the model that made the stream never changes.
        flags: Where the guard acted in the samples that the last call returned.
    """

    def __init__(self, model: Denoiser, memory: float | None = None, guard: bool = True) -> None:
        if isinstance(model, ArrayDenoiser):
            raise InputError("An array has a stream for each target. Start them with model.stream().")
        self.least_latency = 0
        self.base, self.model = (copy.deepcopy(model).requires_grad_(False) for _ in range(2))
        self.memory, self.guarded = memory, guard
        self.adaptation = None if memory is None else Adaptation(self.base, memory)
        self.previous = None if memory is None else copy.deepcopy(self.base)
        # Cleaning half a window at a time keeps tiny pushes cheap.
        self._step, self._fade = model.framing.hop, max(1, model.framing.length // 8)
        if model.latency_samples is not None:
            self._step = min(model.framing.length // 4, GUARDED_STEP) * guard
        self.pushed = self.cleaned = self.emitted = self.buffer_start = 0
        self.finished = False
        self.switched_at = 0
        self.flags: Any = None
        # These are the digests of the state that it started from, and of the last one that it saved to each path.
        self.own_states: dict[str, str] = {}
        targets, inputs = len(model.target_names), len(model.input_names)
        self._chunks = [torch.zeros(targets + inputs, 0, dtype=torch.float64, device=model.device)]
        self.waiting = torch.zeros(2, targets, 0, dtype=torch.float64, device=model.device)
        self.form = {"flat": targets == 1, "tensor": False, "single": False, "dtype": model.precision}
        self._watch: StreamWatch | None = StreamWatch(self.model)
        self.refresh()

    def stop_watching(self) -> None:
        """Do not check whether the output is louder than the input."""
        self._watch = None

    @property
    def latency(self) -> float:
        """The seconds between a sample going in and coming out."""
        return self.latency_samples / self.model.fs

    @property
    def latency_samples(self) -> int:
        return max(self.least_latency, self._cleaner.after + self._step)

    @property
    def buffer(self) -> Tensor:
        """The samples that the stream still holds, from ``buffer_start`` on. The targets come before the sensors."""
        if len(self._chunks) > 1:
            self._chunks = [torch.cat(self._chunks, dim=-1)]
        return self._chunks[0]

    @buffer.setter
    def buffer(self, samples: Tensor) -> None:
        self._chunks = [samples]

    @overload
    def push(self, target: Tensor, aux: Sensors | None = None) -> Tensor: ...
    @overload
    def push(self, target: ArrayLike, aux: Sensors | None = None) -> np.ndarray: ...
    @torch.no_grad()
    def push(self, target: Samples, aux: Sensors | None = None) -> np.ndarray | Tensor:
        """Take the next samples, any number of them, and return those that are ready."""
        if self.finished:
            raise InputError("This stream has been flushed. Start a new one with model.stream().")
        given = as_array("target", target)
        source = self.model.source_of(given, aux)
        if source.event_length is not None:
            raise InputError("A stream takes continuous data. Clean pre-cut events with model.denoise.")
        single = to_tensor(source.targets[..., :0]).dtype == torch.float32
        self.form |= {"flat": given.ndim == 1, "tensor": torch.is_tensor(given), "single": single}
        if torch.is_tensor(given) and self.form["dtype"] != (precision := "single" if single else "double"):
            self.form["dtype"] = precision
            self.refresh()
        length, piece = (
            given.shape[-1],
            max(BLOCK_SAMPLES // len(self._chunks[0]), 16 * self.model.framing.length),
        )
        ready = [self.waiting[..., :0]]
        for start in range(0, length, piece):
            span = start, min(length, start + piece)
            rows = (
                read(*span).to(self.model.device, torch.float64) for read in (source.read_targets, source.read_inputs)
            )
            self._chunks.append(torch.cat(list(rows)))
            self.pushed += span[1] - start
            if self.pushed - self.latency_samples > self.cleaned:
                self._clean_up_to(self.pushed - self._cleaner.after)
            ready.append(self._take(self.pushed - self.latency_samples))
        return self._present(torch.cat(ready, dim=-1))

    @torch.no_grad()
    def flush(self) -> np.ndarray | Tensor:
        """End the recording and return the samples that are still inside."""
        self._clean_up_to(self.pushed)
        self.finished = True
        if self._watch is not None:
            self._watch.judge()
        return self._present(self._take(self.pushed))

    def _clean_up_to(self, end: int) -> None:
        results = [self.waiting]
        while self.cleaned < end:
            stop = end
            if self.adaptation:
                interval = self.adaptation.interval
                if self.cleaned % interval == 0 and self.cleaned > 0:
                    self._adapt(self.adaptation)
                stop = min(end, (self.cleaned // interval + 1) * interval)
            results.append(self._clean(self.cleaned, stop))
            if self._watch is not None:
                own = self.buffer[:, self.cleaned - self.buffer_start : stop - self.buffer_start]
                self._watch.add(own, results[-1][0])
            if self.adaptation:
                raw = self.buffer[: len(results[-1][0]), self.cleaned - self.buffer_start : stop - self.buffer_start]
                self.adaptation.pulses.remember(torch.stack([raw, results[-1][0]]).cpu().numpy(), stop)
            self.cleaned = stop
        self.waiting = torch.cat(results, dim=-1)
        needed = self._cleaner.context(Block(end, end, (0, self.pushed)))[0]
        needed = min(needed, self.adaptation.first_needed) if self.adaptation else needed
        # The forecast at the end of the data needs some history too.
        needed = max(self.buffer_start, needed - 2 * self.model.statistics.feature_reflection.shape[-1])
        self.buffer = self.buffer[:, needed - self.buffer_start :].clone()
        self.buffer_start = needed

    def _adapt(self, adaptation: Adaptation) -> None:
        """Learn from the samples before the next one to be cleaned, so that no sample affects its own filter."""
        assert self.previous is not None
        self.previous.transfer_layer.weight.copy_(self.model.transfer_layer.weight)
        adaptation.update(self.model, self.buffer[:, : self.cleaned - self.buffer_start], self.buffer_start)
        self.switched_at = self.cleaned
        self.refresh()

    def refresh(self) -> None:
        """Take up changed weights or a changed precision."""
        dtype = PRECISIONS[str(self.form["dtype"])]
        self._cleaner = Cleaner(self.model, self.guarded, dtype)
        self._fading = None if self.previous is None else Cleaner(self.previous, self.guarded, dtype)

    def _clean(self, start: int, stop: int) -> Tensor:
        """Cleaned samples and flags, ``[2, target, samples]``, fading in a filter that has just changed."""
        result = self._clean_with(self._cleaner, start, stop)
        fade_end = min(stop, self.switched_at + self._fade)
        if self._fading and self.switched_at and start < fade_end:
            earlier = self._clean_with(self._fading, start, fade_end)
            progress = (torch.arange(start, fade_end).to(result) - self.switched_at + 0.5) / self._fade
            result[0, :, : fade_end - start] = earlier[0].lerp(result[0, :, : fade_end - start], progress)
        return result

    def _clean_with(self, cleaner: Cleaner, start: int, stop: int) -> Tensor:
        first, last = cleaner.context(Block(start, stop, (0, self.pushed)))
        data = self.buffer[:, first - self.buffer_start : last - self.buffer_start]
        targets = len(self.model.target_names)
        cleaned, flags = cleaner.span(data[:targets], data[targets:], (start - first, stop - first))
        return torch.stack([cleaned, flags.double()])

    def _take(self, end: int) -> Tensor:
        count = max(0, end - self.emitted)
        taken, self.waiting = self.waiting[..., :count], self.waiting[..., count:]
        self.emitted += count
        return taken

    def _present(self, ready: Tensor) -> Any:
        """In the form that the data came in."""
        ready = ready[:, 0] if self.form["flat"] else ready
        values, flags = (
            ready[0].to(torch.float32 if self.form["single"] else torch.float64, copy=True),
            ready[1] > 0,
        )
        self.flags = flags if self.form["tensor"] else flags.cpu().numpy()
        return values if self.form["tensor"] else values.cpu().numpy()

    def state_dict(self) -> dict[str, np.ndarray]:
        """Return all that is needed to carry on, as plain arrays."""
        from torchdenoise.storage.stream_file import stream_arrays

        return stream_arrays(self)

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        from torchdenoise.storage.stream_file import stream_from_arrays

        vars(self).update(vars(stream_from_arrays(state, own_module_of(self.base))))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the stream's state to an NPZ file, from which ``load`` can carry on.

        It replaces its own earlier state. Any other file is replaced only with ``overwrite``.
        """
        from torchdenoise.storage.stream_file import save_stream

        save_stream(self, path, overwrite)

    @staticmethod
    def load(path: PathLike, branch: Component | None = None) -> Stream:
        """Return a stream that carries on exactly where the saved one stopped. ``branch`` is as for ``td.load``."""
        from torchdenoise.storage.stream_file import load_stream

        return load_stream(path, branch)
