"""What the stages found, and the record and the warnings that are made from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdenoise.errors import Note, reworded
from torchdenoise.fitting.candidates import DEFAULT, NOTHING, PAPER, UNCUT
from torchdenoise.fitting.latency import HARM
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.quality import Quality
from torchdenoise.fitting.sensor_pulses import crosstalk_entries, crosstalk_warnings
from torchdenoise.fitting.spectra import Measured
from torchdenoise.fitting.validation import Choice, TargetChoice
from torchdenoise.pulses.engine.discovery import share_a_shape
from torchdenoise.quality.spans import runs
from torchdenoise.quality.veto import Reason
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import sample_count
from torchdenoise.training.outcome import Training
from torchdenoise.version import __version__

MAX_LISTED_SPANS = 200
REASONS = {
    Reason.MISSING: "missing data",
    Reason.SATURATED: "saturation",
    Reason.TARGET_TRANSIENT: "pulse, glitch or step",
    Reason.SENSOR_TRANSIENT: "pulse, glitch or step",
}


@dataclass(frozen=True)
class OtherChoice:
    """The held-out RMS over raw's, with shared transients ``kept`` in the target and with them ``subtracted``.

    ``between`` is that ratio between the transients, where they are subtracted.
    """

    kept: float
    subtracted: float
    between: float


@dataclass(frozen=True)
class FitReport:
    """The result of every stage. ``model.info`` is made from it.

    Attributes:
        sensors: How many of the inputs are sensors. Any after them are other detectors.
        other_choices: By target, where ``transients="noise"`` would leave clearly less.
    """

    quality: Quality
    pulses: PulseFit
    measured: Measured
    choice: Choice
    sensors: int
    training: Training | None = None
    other_choices: dict[int, OtherChoice] = field(default_factory=dict)
    latency_warnings: list[Note] = field(default_factory=list)

    def as_info(self, options: FitOptions, latency: float | None) -> dict[str, Any]:
        """Return the record as plain JSON values. A key that has nothing to say is left out."""
        source, fs = self.quality.source, self.quality.fs
        targets, view, tried = range(len(source.target_names)), self.pulses.unmixed, self.measured.choice
        names = source.target_names + source.input_names
        info: dict[str, Any] = {
            "version": __version__,
            "model": options.model,
            "solver": options.resolved_solver,
            "regularize": options.regularize if isinstance(options.regularize, str) else options.ridge,
            "veto_mode": options.veto if isinstance(options.veto, str) else "mask",
            "transients": options.transients,
            "seed": int(options.seed),
            "template": options.template is not None,
            "duration": sample_count(source) / fs,
            "veto": [self._veto(target) for target in targets],
            "candidates": [self._candidates(target, options) for target in targets],
            "warnings": list(self._warnings()),
        }
        optional = {
            "windows_tried": tried and [[length / fs, loss] for length, loss in tried.scores.items()],
            "training": self.training and self.training.summary,
            "dropout_lengths": self.quality.dropouts.lengths,
            "sensor_pulses": view and {names[row]: int(table.is_inside.sum()) for row, table in view.tables.items()},
            "crosstalk": crosstalk_entries(self.pulses.study, view, names),
        }
        info |= {key: value for key, value in optional.items() if value}
        if view is not None and view.unmixing.crosstalk:
            info.setdefault("sensor_pulses", {})
        if options.transients == "noise":
            ratios = [own.scores.between.get(own.taken, 1.0) for own in self.choice.targets if own.scores]
            info |= {"rms_between_transients": max(ratios)} if ratios else {}
        if latency is not None:
            spectra_window = self.measured.spectra.framing.seconds
            info |= {"latency": latency, "rms_limit": options.trainer.rms_limit, "spectra_window": spectra_window}
        return info

    def _candidates(self, target: int, options: FitOptions) -> dict[str, Any]:
        """A score is the held-out noise amplitude over raw's. It is None where nothing was held out."""
        own = self.choice.targets[target]
        taken = own.taken if options.is_validated else "ridge" if options.ridge else PAPER
        scores: dict[str, float | None] = {taken: None}
        if own.scores is not None:
            scores = {name: math.exp(min(own.scores.of(name) / 2, 100)) for name in own.scores.terms}
        return {"target": self.quality.source.target_names[target], "taken": taken, "scores": scores}

    def _veto(self, target: int) -> dict[str, Any]:
        """Say what was cut and why. Times are seconds from the start of the data."""
        spectra, own = self.measured.spectra, self.choice.targets[target]
        source, framing, starts = self.quality.source, spectra.framing, spectra.windows.starts
        verdicts = (spectra.uncut() if own.taken == UNCUT else spectra).verdicts
        reason, culprit = verdicts.reason[target].cpu().numpy(), verdicts.culprit[target].cpu().numpy()
        was_offered = spectra.kept[target]
        reason = np.where(own.used, Reason.KEPT, np.where(was_offered, Reason.MISSING, reason))
        name, cuts = source.target_names[target], []
        for code, sensor in sorted(set(zip(reason[reason > 0].tolist(), culprit[reason > 0].tolist(), strict=True))):
            chosen = (reason == code) & (culprit == sensor)
            spans = np.array([(starts[a], starts[b - 1] + framing.length) for a, b in runs(chosen)])
            channel = None if code == Reason.MISSING else name if sensor < 0 else source.input_names[sensor]
            cuts.append(_cut(REASONS[Reason(code)], channel, int(chosen.sum()), spans / framing.fs))
        kept = reason == Reason.KEPT
        report = {
            "target": name,
            "windows": len(reason),
            "kept": int(kept.sum()),
            "loud_kept": int((kept & (verdicts.loudness[target].cpu().numpy() > 1)).sum()),
            "cuts": cuts,
            "pulses_in_sensors": bool(verdicts.crosstalk[target].any()),
        }
        if removal := self.pulses.removals.get(target):
            marks, pulses = removal.found.pulses.model.marks, removal.found.pulses
            pulses = pulses[pulses.is_inside]
            decay = marks.decay / framing.fs
            report["pulses"] = {"subtracted": len(pulses), "poor": int(pulses.is_poor.sum()), "decay": decay}
            cuts.append(_cut("pulses, subtracted", name, 0, pulses.occupied() / framing.fs))
        return report

    def _warnings(self) -> Iterator[Note]:
        setup, source = self.measured.setup, self.quality.source
        for name, is_dead, original in zip(source.input_names, setup.sensors.dead, setup.sensors.copy_of, strict=True):
            if is_dead and name not in self.quality.unfit:
                yield Note("sensor-unused", f"Sensor {name!r} is constant or empty, so it is left out.", name)
            elif original >= 0:
                yield Note(
                    "sensor-unused",
                    f"Sensor {name!r} duplicates {source.input_names[original]!r} up to scale, so it is left out.",
                    name,
                    copy_of=source.input_names[original],
                )
        yield from self.quality.warnings(self.measured.length / setup.fs)
        carried = crosstalk_warnings(self.pulses.study, self.pulses.unmixed, self.sensors)
        for target, name in enumerate(source.target_names):
            if setup.targets.dead[target]:
                yield Note("target-constant", f"Target {name!r} is constant, so it is left as it is.", name)
                continue
            yield from self._target_warnings(target, name, self.choice.targets[target])
            # What the other choice would leave belongs with the crosstalk that it concerns.
            notes = carried.pop(target, [])
            if other := self.other_choices.get(target):
                weighed = _other_choice_note(name, other)
                notes[-1:] = [reworded(notes[-1], after=f" {weighed}") if notes else weighed]
            yield from notes
        yield from (message for messages in carried.values() for message in messages)
        yield from self.latency_warnings
        yield from self.training.warnings if self.training else ()

    def _target_warnings(self, target: int, name: str, own: TargetChoice) -> Iterator[Note]:
        removal, spacing = self.pulses.removals.get(target), self.pulses.spacings.get(target)
        if removal and not share_a_shape(removal.found.pulses[removal.found.pulses.is_inside]):
            yield (
                Note(
                    "crowded",
                    f"The pulses of {name!r} do not share one shape, so a part of them may be left in the noise. "
                    "A fit on a quieter run may do better.",
                    name,
                )
            )
        if not self.measured.spectra.options.is_validated:
            return
        crowding = "transients in nearly all its windows"
        if spacing:
            crowding = f"a transient about every {float(f'{spacing / self.quality.fs:.2g}'):g} s"
        crowding += ", which can be neither fitted as pulses nor cut"
        change = own.scores.height_changes.get(DEFAULT) if own.scores else None
        if own.taken != NOTHING:
            if own.scores and (shift := own.scores.transient_changes.get(own.taken)):
                yield (
                    Note(
                        "height-changed",
                        f"Cleaning changes the height of the transients in {name!r} by {shift:+.1%}, because the "
                        "sensors carry a part of them. If they are signal, pass transients='signal' or leave those "
                        "sensors out.",
                        name,
                        change=shift,
                    )
                )
            between = own.scores.between.get(own.taken, 1.0) if own.scores else 1.0
            if self.measured.spectra.options.transients == "noise" and between > math.exp(HARM / 2):
                yield (
                    Note(
                        "louder-between",
                        f"To cancel the transients of {name!r}, the filter raises the RMS between them to "
                        f"{between:.2f} times that of the raw data. If that is the noise that matters, leave "
                        "transients= unset.",
                        name,
                        ratio=between,
                    )
                )
            if own.is_crowded:
                yield (
                    Note(
                        "crowded",
                        f"{name!r} has {crowding}. They stay in the fit and may weaken it. The filter helps between "
                        "them, but a shorter window, a quieter run or a mask in veto= may do far better.",
                        name,
                    )
                )
        elif own.has_failed_training:
            yield (
                Note(
                    "nothing-subtracted",
                    f"Nothing is subtracted from {name!r}: the training gave no filter that helps on "
                    "held-out data, although the closed form does. Use solver='analytic'.",
                    name,
                    cause="training",
                )
            )
        elif change is not None:
            yield (
                Note(
                    "nothing-subtracted",
                    f"Nothing is subtracted from {name!r}: a filter would change the height of its pulses by "
                    f"{change:+.1%}, because the sensors carry them too. Leave those sensors out. If the pulses are a "
                    "disturbance, pass transients='noise'.",
                    name,
                    cause="height",
                    change=change,
                )
            )
        elif own.is_crowded:
            yield (
                Note(
                    "nothing-subtracted",
                    f"Nothing is subtracted from {name!r}: it has {crowding}, and between them no filter clearly "
                    "lowered the held-out noise. Use a shorter window, or fit on a quieter run.",
                    name,
                    cause="transients",
                )
            )
        else:
            yield (
                Note(
                    "nothing-subtracted",
                    f"Nothing is subtracted from {name!r}: on held-out data no filter lowered its noise. Either the "
                    "sensors do not see that noise, or the data are too short to show it.",
                    name,
                    cause="no gain",
                )
            )


def _cut(reason: str, channel: str | None, windows: int, spans: np.ndarray) -> dict[str, Any]:
    return {"reason": reason, "channel": channel, "windows": windows, "spans": spans[:MAX_LISTED_SPANS].tolist()}


def _other_choice_note(name: str, other: OtherChoice) -> Note:
    return Note(
        "shared-transients",
        f"The sensors share transients with {name!r} that do not reach it the way its noise does. The fit takes them "
        f"for signal and does not try to cancel them, which leaves {other.kept:.2f} of the raw RMS. If they are a "
        f"disturbance, pass transients='noise', which leaves {other.subtracted:.2f} in all and {other.between:.2f} "
        "between them. If they are signal, pass transients='signal', which also takes a sensor out while it has one.",
        name,
        **vars(other),
    )
