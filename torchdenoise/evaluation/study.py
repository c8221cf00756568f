"""What a comparison is to compare, and how."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor

from torchdenoise.errors import InputError, one_of, positive
from torchdenoise.evaluation.energies import EnergyScale
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source

METHODS = (
    "linear-analytic",
    "linear-gradient",
    "linear-minibatch",
    "quadratic-analytic",
    "quadratic-gradient",
    "quadratic-minibatch",
    "mixing-gradient",
    "mixing-minibatch",
    "network-minibatch",
)
FLOOR, GIVEN = "floor", "given"


@dataclass(frozen=True)
class GivenFilter:
    """A filter of one target that is scored as it is, with its channels in the data and in any separate ``noise``."""

    model: Denoiser
    source: Source
    noise: Source | None = None


@dataclass(frozen=True)
class Study:
    """The methods that ``compare`` fits, and how it measures them.

    Attributes:
        holdout: The share of the data, at its end, that no fit sees.
        memory: Also run the first method as a stream that adapts over this many seconds.
        notch_frequency: The default is the mains line, or failing that the strongest one.
        floor: The target as perfect cleaning would leave it, in a simulation.
        noise: A separate pulse-free recording, for the optimal filters.
        log_dir, checkpoint_dir: Folders that get one subfolder per trained method.
        false_rate: Triggers per second from noise, at which thresholds are compared. The default is the lowest
            that the data can show.
        latencies: Also measure the linear model at each of these, with both solvers.
        given: By target, an earlier filter to hold against the new fits.
        combine: Groups of targets, by name or number, that are each measured as one detector under the first name.
        units: By target, the unit in which the verdict states its resolution.
    """

    methods: Sequence[str] = ("linear-analytic", "linear-gradient", "quadratic-analytic", "quadratic-gradient")
    holdout: float = 0.5
    guard: bool = True
    memory: float | None = None
    notch_frequency: float | None = None
    notch_quality: float = 30.0
    pulses: PulseOptions = field(default_factory=PulseOptions)
    scale: EnergyScale = field(default_factory=EnergyScale)
    floor: np.ndarray | Tensor | None = None
    noise: Source | None = None
    log_dir: Path | None = None
    checkpoint_dir: Path | None = None
    false_rate: float | None = None
    latencies: Sequence[float] = ()
    given: Mapping[str, GivenFilter] = field(default_factory=dict)
    combine: Sequence[Sequence[int | str]] = ()
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for method in self.methods or [""]:
            one_of("method", method, METHODS)
        if len(self.latencies) and self.noise is not None:
            raise InputError("latencies are compared on the data's own noise. Leave noise.path unset.")
        if len(self.latencies) and self.combine:
            raise InputError("latencies are compared on single channels. Leave combine unset.")
        for latency in self.latencies:
            FitOptions(latency=latency)
        if self.false_rate is not None:
            positive("trigger.false_rate", self.false_rate, "Hz")
        if positive("holdout", self.holdout) >= 1:
            raise InputError(f"holdout={self.holdout} must be a share between 0 and 1.")
