"""What is wrong with the data before any fit: dropouts, and sensors on another clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.quality.clocks.check import clock_warnings, suspect_clocks
from torchdenoise.quality.clocks.estimate import Clock
from torchdenoise.quality.live import NO_DROPOUTS, Dropouts
from torchdenoise.solvers.assemble import note
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source


@dataclass(frozen=True)
class Faults:
    dropouts: Dropouts = NO_DROPOUTS
    clocks: dict[str, Clock] = field(default_factory=dict)

    def among(self, channels: Sequence[int]) -> Faults:
        return Faults(self.dropouts.among(channels), self.clocks)

    def describe(self, model: Denoiser) -> None:
        if self.dropouts.names:
            model.info["dropout_lengths"] = self.dropouts.lengths
        clocks = {name: clock for name, clock in self.clocks.items() if name in model.input_names}
        for message in self.dropouts.notes(model.fs) + clock_warnings(clocks, model.window):
            note(model, message)


def without_faults(source: Source, fs: float, options: FitOptions) -> tuple[Source, Faults]:
    """The source with holes for its dropouts. Without the veto it is taken as it is."""
    if not options.auto_veto:
        return source, Faults()
    dropouts = Dropouts.of(source)
    source = dropouts.hidden_in(source, drop_sensors=True)
    return source, Faults(dropouts, suspect_clocks(source, fs))
