"""One filter that runs along arriving samples, with the same routine as the batch call."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from torchdenoise.cleaning.blocks import BLOCK_SAMPLES, Block, Cleaner
from torchdenoise.cleaning.model import PRECISIONS, FittedModel
from torchdenoise.sources import Source, sample_count
from torchdenoise.streaming.adaptation import Adaptation
from torchdenoise.streaming.watch import StreamWatch

# With a latency, the guard works on this many samples at a time, since a call costs more than a few samples do.
GUARDED_STEP = 256


class RunningFilter:
    """Its results are the cleaned targets and the guard's flags, as ``[2, target, samples]``.

    Attributes:
        base, model, previous: The filter as it was given, as it is now, and as it was before its last change.
        pushed, cleaned, emitted: How many samples have come in, have been cleaned, and have gone out.
    """

    def __init__(self, model: FittedModel, memory: float | None, guard: bool) -> None:
        self.base, self.model = (copy.deepcopy(model).requires_grad_(False) for _ in range(2))
        self.memory, self.guarded = memory, guard
        self.adaptation = None if memory is None else Adaptation(self.base, memory)
        self.previous = None if memory is None else copy.deepcopy(self.base)
        # Cleaning half a window at a time keeps tiny pushes cheap.
        self._step, self._fade = model.framing.hop, max(1, model.framing.length // 8)
        if model.latency_samples is not None:
            self._step = min(model.framing.length // 4, GUARDED_STEP) * guard
        self.pushed = self.cleaned = self.emitted = self.buffer_start = 0
        self.switched_at = 0
        targets, inputs = len(model.target_names), len(model.input_names)
        self._chunks = [torch.zeros(targets + inputs, 0, dtype=torch.float64, device=model.device)]
        self.waiting = torch.zeros(2, targets, 0, dtype=torch.float64, device=model.device)
        self.precision = model.precision
        self.watch: StreamWatch | None = StreamWatch(self.model)
        self.refresh()

    @property
    def latency_samples(self) -> int:
        return self._cleaner.after + self._step

    @property
    def buffer(self) -> Tensor:
        """The samples that the stream still holds, from ``buffer_start`` on. The targets come before the sensors."""
        if len(self._chunks) > 1:
            self._chunks = [torch.cat(self._chunks, dim=-1)]
        return self._chunks[0]

    @buffer.setter
    def buffer(self, samples: Tensor) -> None:
        self._chunks = [samples]

    def extend_buffer(self) -> None:
        """Mark as missing the past samples that are needed and that a restored state did not keep."""
        lacking = self.buffer_start - self._cleaner.context(Block(self.cleaned, self.cleaned, (0, self.pushed)))[0]
        if lacking > 0:
            self.buffer = torch.nn.functional.pad(self.buffer, (lacking, 0), value=torch.nan)
            self.buffer_start -= lacking

    def push(self, source: Source, latency: int) -> Tensor:
        """Take all samples of the ``source``, and return those that came in at least ``latency`` samples ago."""
        length = sample_count(source)
        piece = max(BLOCK_SAMPLES // len(self._chunks[0]), 16 * self.model.framing.length)
        ready = [self.waiting[..., :0]]
        for start in range(0, length, piece):
            stop = min(length, start + piece)
            rows = [read(start, stop) for read in (source.read_targets, source.read_inputs)]
            self._chunks.append(torch.cat([own.to(self.model.device, torch.float64) for own in rows]))
            self.pushed += stop - start
            if self.pushed - latency > self.cleaned:
                self._clean_up_to(self.pushed - self._cleaner.after)
            ready.append(self._take(self.pushed - latency))
        return torch.cat(ready, dim=-1)

    def flush(self) -> Tensor:
        self._clean_up_to(self.pushed)
        if self.watch is not None:
            self.watch.judge()
        return self._take(self.pushed)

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
            if self.watch is not None:
                own = self.buffer[:, self.cleaned - self.buffer_start : stop - self.buffer_start]
                self.watch.add(own, results[-1].flatten(0, 1))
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
        dtype = PRECISIONS[self.precision]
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
