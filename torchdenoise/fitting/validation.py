"""The stage that decides. Tests and thresholds only propose candidates, and the cleaned held-out samples choose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchdenoise.fitting.candidates import (
    DEFAULT,
    NO_DELAY,
    NOTHING,
    Candidates,
    SensorSums,
    solve_candidates,
    support_of,
    with_drift_checked,
)
from torchdenoise.fitting.expectation import with_measured_residual
from torchdenoise.fitting.held_out import ENOUGH_SAMPLES, Cleaned, Trial, held_out_rounds
from torchdenoise.fitting.scoring import KnownPulses, Scores, score
from torchdenoise.fitting.selection import best_of
from torchdenoise.fitting.tap_candidates import OFF_CENTRE
from torchdenoise.limits import is_large
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.coupled_events import CANCELLED
from torchdenoise.quality.spikes import CUT_SHARE
from torchdenoise.solvers.clear_gains import with_clear_gains
from torchdenoise.solvers.closed_form import windows_needed
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.setup import in_groups, targets_per_group
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import coarsen
from torchdenoise.threads import serially

# A filter that expects to take less than this share of the power out of every band has found nothing.
LEAST_GAIN = 0.005
# A trial that trained on this share of the windows is returned as it is. A refit would gain next to nothing.
NEARLY_ALL = 0.9
# Any other trial trains on about so many samples, within these numbers of windows.
TRIAL_SAMPLES, TRIAL_WINDOWS = 2**21, (128, 2048)
# Between frequent transients the score uses short frames. These are blind to frequencies with fewer than so many
# cycles from one transient to the next, so a filter acts there only where the spectra show a large gain.
RESOLVED_CYCLES = 9


@dataclass(frozen=True)
class TargetChoice:
    """What validation found for one target.

    Attributes:
        taken: The name of the candidate in ``fitted``.
        scores: None where too few samples could be held out.
        spectral: The best of the filters that cross-spectra gave, from which a training starts.
        used: Which windows had all their samples and were not cut.
        is_crowded: Whether the windows are full of transients that could be neither fitted nor cut.
        has_failed_training: Whether nothing is subtracted only because training on samples gave no usable filter.
    """

    taken: str
    scores: Scores | None
    fitted: Filter = field(repr=False)
    spectral: Filter = field(repr=False)
    used: np.ndarray = field(repr=False)
    is_crowded: bool
    has_failed_training: bool = False


@dataclass(frozen=True)
class Choice:
    """The choice for each of the ``targets``, and what their filters share.

    Attributes:
        sensors: A model without filters, which holds the features and the guard's thresholds.
        future: How many of the model's taps look ahead.
    """

    targets: list[TargetChoice]
    sensors: Denoiser = field(repr=False)
    future: int


@dataclass(frozen=True)
class Shortage:
    """A target had too few ``usable`` windows for any filter."""

    target: int
    usable: int


@torch.no_grad()
def validate(spectra: Spectra, length: int, pulses: Sequence[KnownPulses]) -> Choice | Shortage:
    """Choose each target's filter of ``length`` taps on held-out samples, and solve it from all the data."""
    features = spectra.windows.features.count
    is_starved = spectra.kept.sum(-1) < windows_needed(spectra.options, features)
    if spectra.options.is_validated and is_starved.any():
        overruled = torch.as_tensor(is_starved, device=spectra.windows.device)[:, None]
        spectra = replace(spectra, verdicts=spectra.verdicts.keeping(overruled))
    is_crowded = [
        bool(starved or (own.spacing and spectra.framing.length > CUT_SHARE * own.spacing))
        for starved, own in zip(is_starved, pulses, strict=True)
    ]
    groups = in_groups(len(pulses), targets_per_group(features, spectra.framing.length))
    targets, sensors = [], None
    for rows in groups:
        validation = _Validation(
            spectra.select(rows), length, [pulses[row] for row in rows], [is_crowded[r] for r in rows]
        )
        with serially(is_large(features, spectra.framing.length)):
            outcome = validation.decide(may_shift=len(groups) == 1)
        if isinstance(outcome, Shortage):
            return replace(outcome, target=rows[outcome.target])
        own_targets, own_sensors, model = outcome
        targets += own_targets
        sensors = own_sensors + sensors
    assert sensors is not None
    future = next((own.fitted.future for own in targets if own.taken == OFF_CENTRE), support_of(spectra, length).future)
    if model is None or len(groups) > 1:
        model = sensors.model(spectra, length)
    return Choice(targets, model, future)


@dataclass(frozen=True)
class _Validation:
    """The validation of targets that are few enough to be solved together."""

    spectra: Spectra
    length: int
    pulses: list[KnownPulses]
    is_crowded: list[bool]

    def decide(self, may_shift: bool) -> tuple[list[TargetChoice], SensorSums, Denoiser | None] | Shortage:
        """Return each target's choice, the sums over the sensors, and a model of those."""
        cleaned, scores, trial = self._trials()
        taken = [self._taken(row, own) for row, own in enumerate(scores)]
        # All targets of a model share where its taps lie.
        if not (may_shift and set(taken) <= {OFF_CENTRE, NOTHING}):
            taken = [self._taken(row, own, without=OFF_CENTRE) for row, own in enumerate(scores)]
        final, model = trial or self._on_all_data(set(taken))
        for row, filters in enumerate(final.filters):
            if not filters:
                return Shortage(row, min(int(final.used[row].sum()), int(self.spectra.kept[row].sum())))
        assert final.sensors is not None
        targets = [self._choice_for(row, final, taken[row], cleaned[row], scores[row]) for row in self.spectra.targets]
        return targets, final.sensors, model

    def _on_all_data(self, names: set[str]) -> tuple[Candidates, Denoiser | None]:
        candidates = solve_candidates(self.spectra, self.length, names)
        sensors = candidates.sensor_model(self.spectra, self.length)
        return with_drift_checked(self.spectra, candidates, sensors), sensors

    def _trials(self) -> tuple[list[Cleaned], list[Scores | None], tuple[Candidates, Denoiser | None] | None]:
        """Hold out one part after another. A target is done once enough samples have left its default standing.

        Also return the first trial's filters and its model of the sensors, if they can stand for a fit on all the data.
        """
        spectra, options = self.spectra, self.spectra.options
        cleaned = [Cleaned() for _ in spectra.targets]
        scores: list[Scores | None] = [None] * len(cleaned)
        rounds = held_out_rounds(spectra.windows.source, spectra.framing.length) if options.is_validated else []
        most_windows = int(np.clip(TRIAL_SAMPLES // spectra.framing.hop, *TRIAL_WINDOWS))
        rows, reusable = list(spectra.targets), None
        for number, spans in enumerate(rounds):
            training = spectra.select(rows).without(spans)
            is_nearly_all = number == 0 and (training.kept.sum(-1) >= NEARLY_ALL * spectra.kept.sum(-1)).all()
            trial = Trial.of(training if is_nearly_all else training.thinned(most_windows), self.length)
            for row, own in zip(rows, trial.cleaned, strict=True):
                cleaned[row] = cleaned[row].followed_by(own, DEFAULT)
                scores[row] = score(cleaned[row], self.pulses[row], options, spectra.framing.fs)
            rows = [row for row in rows if not self._is_settled(row, cleaned[row], scores[row])]
            if not rows:
                reusable = (trial.candidates, trial.sensors) if is_nearly_all else None
                break
            del trial
        return cleaned, scores, reusable

    def _is_settled(self, row: int, cleaned: Cleaned, scores: Scores | None) -> bool:
        """Whether a target needs no more rounds.

        One part of a recording can be unlike the rest, so it takes every round to give up the regularised fit.
        """
        # Holes and cuts may take half of a round's sample.
        has_enough = scores is not None and 2 * cleaned.live_samples > ENOUGH_SAMPLES
        return has_enough and self._taken(row, scores) in (DEFAULT, NO_DELAY)

    def _taken(self, row: int, scores: Scores | None, without: str | None = None) -> str:
        rivals = [name for name in scores.terms if name != without] if scores else []
        return best_of(scores, DEFAULT, rivals, self.is_crowded[row] and self.spectra.options.is_validated)

    def _choice_for(
        self, row: int, final: Candidates, taken: str, cleaned: Cleaned, scores: Scores | None
    ) -> TargetChoice:
        filters, size = final.filters[row], self.spectra.framing.length
        default, spacing = filters[DEFAULT], self.pulses[row].spacing
        # All the data may give no reason for a step that a trial had in doubt.
        taken = taken if taken in (*filters, NOTHING) else DEFAULT
        fitted = filters.get(taken, default)
        spectral = fitted if fitted.problem is not None else default
        if self.spectra.options.is_validated:
            if taken != NOTHING and not self.is_crowded[row]:
                scale = float(self.spectra.windows.target_scale[row])
                fitted = with_measured_residual(
                    fitted, default, cleaned, taken, scale, size, self.pulses[row].are_noise
                )
            elif taken != NOTHING and spacing and fitted.taps.shape[-1] == size and taken != OFF_CENTRE:
                fitted = with_clear_gains(fitted, size, CANCELLED, below=RESOLVED_CYCLES / spacing)
            fitted = fitted if taken == DEFAULT else fitted.with_delays_of_taps(self.length)
            if taken == NOTHING or (taken == DEFAULT and _expects_nothing(fitted)):
                taken, fitted = NOTHING, default.zeroed()
        touches_held_out = ~self.spectra.without(cleaned.spans).kept[row] & self.spectra.kept[row]
        used = final.used[row] | touches_held_out
        return TargetChoice(taken, scores, fitted, spectral, used, self.is_crowded[row])


def _expects_nothing(fitted: Filter) -> bool:
    """Whether the filter expects no gain in any band. The bands are narrow, so that one line would count."""
    raw = coarsen(fitted.raw)
    return bool(ratio(raw - coarsen(fitted.residual), raw).max() < LEAST_GAIN)
