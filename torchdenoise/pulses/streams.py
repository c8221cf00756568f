"""What a pulse analysis works on, and its settings."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from torchdenoise.errors import InputError, Note, one_of, positive, warn
from torchdenoise.pulses.engine.model import Model
from torchdenoise.sources import Samples, Span
from torchdenoise.threads import by_name

Result = TypeVar("Result")
# In σ. Below this, noise gives a trigger within every few dozen pulse widths.
LOWEST_THRESHOLD = 3.0


class PulseKeywords(TypedDict, total=False):
    """The fields of ``PulseOptions`` as keywords, for editors and type checkers."""

    template: Samples | None
    rebuild: bool | None
    length: float | None
    threshold: float
    polarity: str
    times: ArrayLike | None
    rms_cut: float
    sensor_cut: float | None
    pulser_times: ArrayLike | None
    pulser_period: float | None
    shape_cut: float | None
    false_rate: float | None


@dataclass(frozen=True)
class PulseOptions:
    """How pulses are found and measured. All times are in seconds.

    Attributes:
        template: The pulse shape. Without it, the shape is found in the data.
        rebuild: Measure with the average pulse of the cleanest data. The default is to do so when no template is given.
        length: The length of the events in a stream. A given template that is shorter has its tail continued.
        threshold: The trigger's, in σ of the optimally filtered stream.
        polarity: ``"positive"``, ``"negative"``, ``"both"``, or ``"auto"`` for that which holds most of the signal.
        times: Pulse onsets from an external trigger, which replace the threshold. The events are measured at these
            times. For records, give one time from the start of a record, or one for each record.
        rms_cut, sensor_cut: For noise windows, in robust σ above the usual RMS.
        pulser_times, pulser_period: When a heater or an LED fires. Without either, a train of equal pulses with a
            steady period is taken for one.
        shape_cut: The highest shape score, in σ, with which an event is usable. None makes no such cut.
        false_rate: The triggers per second that Gaussian noise may give. It replaces the ``threshold``.
    """

    template: Samples | None = None
    rebuild: bool | None = None
    length: float | None = None
    threshold: float = 6.0
    polarity: str = "auto"
    times: ArrayLike | None = None
    rms_cut: float = 5.0
    sensor_cut: float | None = None
    pulser_times: ArrayLike | None = None
    pulser_period: float | None = None
    shape_cut: float | None = 4.0
    false_rate: float | None = None

    def __post_init__(self) -> None:
        one_of("trigger.polarity", self.polarity, ["auto", "positive", "negative", "both"])
        positive("trigger.threshold", self.threshold, "σ")
        positive("noise.rms_cut", self.rms_cut, "σ")
        if self.false_rate is not None:
            positive("trigger.false_rate", self.false_rate, "Hz")
        if self.shape_cut is not None:
            positive("shape.cut", self.shape_cut, "σ")
        if self.pulser_period is not None:
            positive("pulser.period", self.pulser_period, "seconds")
        if self.pulser_period is not None and self.pulser_times is not None:
            raise InputError(
                "The pulser is given twice. Set only one of pulser.channel, pulser.times and pulser.period."
            )

    def threshold_for(self, fitter: Model, fs: float) -> float:
        """Return the trigger's threshold in σ. For a false rate, that follows from Rice's formula."""
        if self.false_rate is None:
            return self.threshold
        kernel = fitter.kernels[0] * fitter.resolution
        correlation = np.clip(np.vdot(kernel[:, 1:], kernel[:, :-1]), -1, 1)
        crossings = fs * np.arccos(correlation) / (2 * np.pi) * (2 if self.polarity == "both" else 1)
        highest = crossings * np.exp(-(LOWEST_THRESHOLD**2) / 2)
        if self.false_rate > highest:
            warn(
                Note(
                    "threshold-limited",
                    f"trigger.false_rate={self.false_rate:g} would put the threshold below {LOWEST_THRESHOLD:g} σ, "
                    "where the triggers run into each other. The threshold stays at that limit, which gives about "
                    f"{highest:.2g} per second.",
                    false_rate=highest,
                )
            )
        return float(np.sqrt(2 * np.log(crossings / min(self.false_rate, highest))))


@dataclass(frozen=True)
class Streams:
    """Versions of one target, sample for sample alike. Pre-cut events are laid end to end.

    Attributes:
        reference: The cleanest version, on which pulses are found.
        guarded: Spans, ``[span, 2]``, where the guard acted.
        margin: Samples at each segment's ends that give no noise windows.
        distortions: What a method does to a pulse, if it does anything.
        twins: For each method that has the same filter as an earlier one, the name of that one.
        parts: If these are several channels in one, the streams of each.
        has_neighbours: Whether several of the reference's sensors have pulses of their own.
    """

    versions: Mapping[str, Any]
    fs: float
    segments: list[Span]
    reference: str
    event_length: int | None = None
    sensors: Sequence[Any] = ()
    guarded: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    margin: int = 0
    distortions: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    twins: Mapping[str, str] = field(default_factory=dict)
    parts: Sequence[Streams] = ()
    has_neighbours: bool = False

    def by_method(self, function: Callable[[str], Result], task: str) -> dict[str, Result]:
        """Call a function with each version's name, side by side. Twins share one result."""
        results = by_name(function, [name for name in self.versions if name not in self.twins], task)
        return {name: results[self.twins.get(name, name)] for name in self.versions}

    @property
    def measured_segments(self) -> list[Span]:
        """Where noise is measured. Records are cleaned as they will be used, ends and all."""
        return self.segments if self.event_length else self.inner_segments

    @property
    def inner_segments(self) -> list[Span]:
        trims = (min(self.margin, (stop - start) // 10) for start, stop in self.segments)
        return [(start + trim, stop - trim) for (start, stop), trim in zip(self.segments, trims, strict=True)]
