"""The first stage: what is wrong with the data before any fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchdenoise.errors import InputError, Note
from torchdenoise.quality.clocks.check import clock_warnings, suspect_clocks
from torchdenoise.quality.clocks.estimate import Clock
from torchdenoise.quality.live import NO_DROPOUTS, Dropouts, Live
from torchdenoise.quality.spans import runs
from torchdenoise.quality.unfit_sensors import unfit_sensors
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source, as_array, sample_count, to_tensor

NO_SPANS = np.zeros((0, 2), dtype=np.int64)


@dataclass(frozen=True)
class Quality:
    """The data as a fit may use them.

    Attributes:
        source: The data, in which dropouts and masked samples read as missing, and unfit sensors as zero.
        masked: The spans of the user's mask, ``[span, 2]``.
        clocks: The sensors that do not keep the target's time.
        unfit: The sensors that are left out, each with the reason.
    """

    source: Source = field(repr=False)
    fs: float
    masked: np.ndarray = field(repr=False)
    dropouts: Dropouts = field(default=NO_DROPOUTS, repr=False)
    clocks: dict[str, Clock] = field(default_factory=dict)
    unfit: dict[str, str] = field(default_factory=dict)

    def of_view(self, view: Source, channels: Sequence[int]) -> Quality:
        """Return what concerns a view that reads these channels. They are counted with the targets first."""
        clocks = {name: clock for name, clock in self.clocks.items() if name in view.input_names}
        unfit = {name: reason for name, reason in self.unfit.items() if name in view.input_names}
        return replace(self, source=view, dropouts=self.dropouts.among(channels), clocks=clocks, unfit=unfit)

    def warnings(self, window: float) -> list[Note]:
        unfit = [
            Note("sensor-unused", f"Sensor {name!r} is left out. It {reason}.", name)
            for name, reason in self.unfit.items()
        ]
        return [*unfit, *self.dropouts.notes(self.fs), *clock_warnings(self.clocks, window)]


def check_data(source: Source, fs: float, options: FitOptions) -> Quality:
    """Find dropouts, sensors on another clock, and channels that are no sensors. ``veto="none"`` finds nothing."""
    masked = _masked_spans(source, options)
    if not options.checks_data or not sample_count(source):
        return Quality(source, fs, masked)
    unfit = unfit_sensors(source, with_flags=options.transients != "noise")
    if unfit or len(masked):
        silent = [source.input_names.index(name) for name in unfit]
        source = Live(source, [masked] * len(source.target_names), [masked] * len(source.input_names), silent)
    dropouts = Dropouts.of(source)
    source = dropouts.hidden_in(source, drop_sensors=True)
    return Quality(source, fs, masked, dropouts, suspect_clocks(source, fs), unfit)


def _masked_spans(source: Source, options: FitOptions) -> np.ndarray:
    if isinstance(options.veto, str):
        return NO_SPANS
    mask = np.asarray(to_tensor(as_array("veto", options.veto)).cpu()).reshape(-1) != 0
    if source.segments and len(mask) < source.segments[-1][1]:
        raise InputError(f"veto has {len(mask)} samples, fewer than the data. Pass one flag per sample.")
    return np.array(list(runs(mask)), dtype=np.int64).reshape(-1, 2)
