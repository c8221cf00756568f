"""The minibatch solver's stage: a model's own layers train on the samples, and held-out samples judge the result.

The closed form of the same data is the rival. It enters the result only as a start that was asked for, or in the
place of a network that does not help where no solver was named.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.nn.functional import pad

from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.components import name_of
from torchdenoise.errors import InputError, Note, reworded
from torchdenoise.fitting.candidates import DEFAULT, NOTHING, UNCUT, SensorSums
from torchdenoise.fitting.expectation import with_residual_by_bin
from torchdenoise.fitting.held_out import Cleaned, Trial, denoised, held_out_rounds
from torchdenoise.fitting.latency import HARM
from torchdenoise.fitting.models import describe_sensors, put_filters
from torchdenoise.fitting.pulses import noise_for
from torchdenoise.fitting.quality import check_data
from torchdenoise.fitting.report import FitReport
from torchdenoise.fitting.scoring import RESOLUTION, Scores, score
from torchdenoise.fitting.selection import ERRORS, best_of, wins_clearly
from torchdenoise.fitting.sensor_drift import SlowData
from torchdenoise.fitting.tap_candidates import OFF_CENTRE
from torchdenoise.fitting.untrained import untrained_model
from torchdenoise.fitting.validation import TargetChoice
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Sensors, Source, Span
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.threads import threaded
from torchdenoise.training.outcome import Training

if TYPE_CHECKING:
    from torchdenoise.training.stretches import Stretches

TRAINED = "trained on samples"
# The spectra of learned features are measured on so many windows.
MEASURED_WINDOWS = 512
# A few windows' means tell little, so slow noise counts only where it raises the power by this factor.
SLOW_HARM = 1.5


def checked_stretches(model: Denoiser, target: Any, aux: Sensors | None) -> Stretches:
    """Check the data as a fit would, and return the stretches that ``model`` can train on."""
    source: Source = target if hasattr(target, "read_targets") else model.source_of(target, aux)
    setup = noise_for(model, check_data(source, model.fs, FitOptions()), threaded)
    spectra = Spectra.of(setup, model.framing, setup.features())
    found = _stretches(spectra, [spectra.kept_spans(target) for target in spectra.targets], model, 0)
    if found is None:
        raise InputError(_too_short(model))
    stretches, _ = found
    return stretches


def _too_short(model: Denoiser) -> Note:
    return Note(
        "nothing-subtracted",
        f"Training on samples needs undisturbed windows of {model.window:g} s both to train on and to hold out, and "
        "these data have too few. Use a shorter window, more data or solver='analytic'.",
    )


def _stretches(
    spectra: Spectra, kept: list[list[Span]], model: Denoiser, least: int
) -> tuple[Stretches, list[Span]] | None:
    """Return the stretches and the held-out spans, which are those of the first round of validation that has room."""
    from torchdenoise.training.stretches import Stretches

    source = spectra.windows.source
    for spans in held_out_rounds(source, spectra.framing.length):
        if stretches := Stretches.of(source, kept, spans, model, least):
            return stretches, spans
    return None


def train_on_samples(report: FitReport, options: FitOptions) -> tuple[Denoiser | None, FitReport]:
    """Return the trained model, or None where the closed form takes its place, and the report with its verdict."""
    model = untrained_model(report, options)
    spectra, targets = report.measured.spectra, report.choice.targets
    kept = [(spectra.uncut() if own.taken == UNCUT else spectra).kept_spans(row) for row, own in enumerate(targets)]
    # The loss looks through windows as long as the template, and a stretch should hold a few of those.
    least = 0 if options.template is None else 2 * len(checked_template(options.template))
    found = _stretches(spectra, kept, model, least)
    stretches, held_out = found or (None, [])
    names = {own.taken for own in targets}
    rival = None if stretches is None else Trial.of(spectra.without(held_out), report.measured.length, names)
    if stretches is None or rival is None or rival.sensors is None:
        model = untrained_model(report, options.without_learned_features)
        nothing = [replace(own, taken=NOTHING, scores=None, fitted=own.spectral.zeroed()) for own in targets]
        return _finished(model, report, nothing, Training({"history": [], "converged": False}, [_too_short(model)]))

    contest = _Contest(report, options, stretches, rival)
    training = contest.train(model)
    choices = [contest.judged(model, row) for row in spectra.targets]
    if model.features.are_learned and options.is_validated:
        helps = [contest.beats_closed_form(own) for own in choices]
        is_kept = any(helps) or options.branch is not None
        training = replace(training, summary=training.summary | {"features_kept": is_kept})
        if not is_kept:
            return contest.without_learned_features(training, choices)
        if not any(helps):
            warning = Note(
                "features-useless",
                f"The branch {name_of(options.branch)} is kept, but it did not clearly lower the held-out noise.",
            )
            training = replace(training, warnings=[warning])
        elif options.solver is None:
            choices = [choices[row] if helps[row] else contest.closed_form(row) for row in spectra.targets]
    return _finished(model, report, choices, contest.with_shortfall(training, choices))


def _finished(
    model: Denoiser, report: FitReport, choices: list[TargetChoice], training: Training
) -> tuple[Denoiser, FitReport]:
    count = model.features.count
    pairs = zip(choices, report.choice.targets, strict=True)
    choices = [replace(own, has_failed_training=own.taken == NOTHING != before.taken) for own, before in pairs]
    filters = [_with_rows(own.fitted, count) for own in choices]
    put_filters(model, filters, report.measured.spectra.framing.length)
    if any(own.taken != TRAINED for own in choices):
        training = replace(training, summary=training.summary | {"finish": "replaced"})
    return model, replace(report, choice=replace(report.choice, targets=choices), training=training)


def _with_rows(fitted: Filter, count: int) -> Filter:
    """Return a filter that takes nothing from the features that it lacks."""
    more = count - len(fitted.taps)
    return replace(fitted, taps=pad(fitted.taps, (0, 0, 0, more)), delays=pad(fitted.delays, (0, more)))


def _slow_noise(cleaned: Cleaned, window: int) -> dict[str, float]:
    """Return each version's power with the slow changes that the score's frames leave out.

    It is the typical square of the means of whole windows, beside the typical variance within one. Pulses in a few
    windows change neither.
    """
    levels = {}
    for name, values in cleaned.versions.items():
        windows = values[: len(values) // window * window].reshape(-1, window)
        windows = windows[np.isfinite(windows).all(-1)]
        if len(windows):
            levels[name] = robust_spread(windows.mean(-1)) ** 2 + float(np.median(windows.var(-1)))
    return levels if TRAINED in levels else {}


@dataclass(frozen=True)
class _Contest:
    """A training, and the closed form that was solved without the same held-out samples.

    Attributes:
        slow_noise: By target, what ``_slow_noise`` has found for each version, once that target is judged.
    """

    report: FitReport
    options: FitOptions
    stretches: Stretches
    rival: Trial
    slow_noise: dict[int, dict[str, float]] = field(default_factory=dict)

    def train(self, model: Denoiser) -> Training:
        from torchdenoise.training.running import train
        from torchdenoise.training.samples import NoiseSamples

        options = self.options
        if options.trainer.start == "analytic":
            self._start_from_closed_form(model)
        delays = torch.stack([own.spectral.delays for own in self.report.choice.targets])
        data = NoiseSamples(self.stretches, options.trainer.batch_size, options.seed, delays)
        training = train(model, data, options)[1]
        if model.features.are_learned:
            self._describe_features(model)
        return replace(training, summary=training.summary | {"converged": True})

    @torch.no_grad()
    def _start_from_closed_form(self, model: Denoiser) -> None:
        for row, filters in enumerate(self.rival.candidates.filters):
            if filters:
                taken = self.report.choice.targets[row].taken
                own = filters[taken if taken in filters and taken != OFF_CENTRE else DEFAULT]
                response = own.support.response(own.taps, model.framing.length)
                model.transfer_layer.weight[row, : len(response)] = torch.view_as_real(response)

    def _spectra_of(self, model: Denoiser) -> Spectra:
        spectra = self.report.measured.spectra
        return replace(spectra, windows=replace(spectra.windows, features=model.features, examine=False))

    @torch.no_grad()
    def _describe_features(self, model: Denoiser) -> None:
        """Measure the means and the cross-spectra of the features as they have been learned."""
        spectra = self._spectra_of(model)
        parts = [SensorSums.of(summed) for summed in spectra.thinned(MEASURED_WINDOWS).summed(1)]
        sums = sum(parts[1:], parts[0])
        model.features.mean.copy_(sums.feature_mean / sums.targets)
        describe_sensors(model, sums.g_xx / sums.targets, spectra)

    @torch.no_grad()
    def judged(self, model: Denoiser, row: int) -> TargetChoice:
        """Return the trained filter if it does no harm on the held-out samples, and otherwise no subtraction."""
        report, spectra, options = self.report, self.report.measured.spectra, self.options
        before, cleaned = report.choice.targets[row], self.rival.cleaned[row]
        if not cleaned.spans:
            return replace(before, taken=NOTHING, scores=None, fitted=before.spectral.zeroed())
        default = self.rival.candidates.filters[row][DEFAULT]
        fitted = self._filter_of(model, row, default)
        alone = gather_targets([(model, row)])
        # The source is unmixed already.
        alone.unmixing = None
        put_filters(alone, [fitted], spectra.framing.length)
        samples = denoised(alone, spectra.windows.source.select([row]), cleaned.spans)[0]
        cleaned = Cleaned(cleaned.spans, {**cleaned.versions, TRAINED: samples})
        known = report.pulses.known[row]
        # With a latency the score would be the RMS alone, which this loss gives up for resolution on purpose.
        scores = score(cleaned, known, replace(options, latency=None), model.fs)
        scale, size = float(model.target_scale[row]), spectra.framing.length
        fitted = with_residual_by_bin(fitted, default, cleaned, TRAINED, scale, size, known.are_noise)
        self.slow_noise[row] = _slow_noise(cleaned, model.framing.length)
        if options.is_validated and (self._harms(scores, before) or self._adds_slow_noise(row, NOTHING)):
            return replace(before, taken=NOTHING, scores=scores, fitted=default.zeroed())
        return replace(before, taken=TRAINED, scores=scores, fitted=fitted)

    def _filter_of(self, model: Denoiser, row: int, default: Filter) -> Filter:
        """Return a target's trained taps, with the spectra of the closed form as a first guess at what they leave."""
        layer = model.transfer_layer
        delays = torch.zeros(model.features.count, dtype=torch.int64, device=model.device)
        fitted = Filter(layer.taps()[row], layer.future, default.raw, default.residual, 0 * default.level, delays, 0)
        fitted = replace(fitted, windows=default.windows, weight=default.weight)
        if self.options.is_validated:
            slow = SlowData.of(self._spectra_of(model).select([row]), model)
            fitted = slow.with_checked_gains(0, fitted, fitted.support) if slow else fitted
        return fitted.with_delays_of_taps(layer.length)

    def _harms(self, scores: Scores | None, before: TargetChoice) -> bool:
        # Training aims at the same filter as the closed form. If that changes the pulses' height, so will these taps,
        # and the closed form was tested on more pulses than were held out here.
        if before.scores is not None and DEFAULT in before.scores.height_changes:
            return True
        if scores is not None and self.options.latency is not None:
            limit = self.options.trainer.rms_limit or math.inf
            is_too_loud = scores.rms_ratio(TRAINED) > limit * math.exp(HARM / 2)
            return (
                is_too_loud or TRAINED in scores.height_changes or scores.excess(TRAINED, NOTHING, RESOLUTION)[0] > HARM
            )
        return best_of(scores, TRAINED, [], must_win=before.is_crowded) == NOTHING

    def beats_closed_form(self, choice: TargetChoice) -> bool:
        return choice.scores is not None and wins_clearly(choice.scores, choice.taken, self.leader(choice))

    def leader(self, choice: TargetChoice) -> str:
        """Return the best of the rivals on these held-out samples."""
        assert choice.scores is not None
        return best_of(choice.scores, DEFAULT, [name for name in choice.scores.terms if name != TRAINED])

    def closed_form(self, row: int) -> TargetChoice:
        """Return a target's validated closed form, as far as it fits into the trained model's taps."""
        own = self.report.choice.targets[row]
        return replace(own, taken=DEFAULT, fitted=own.spectral) if own.taken == OFF_CENTRE else own

    def _adds_slow_noise(self, row: int, other: str) -> bool:
        levels = self.slow_noise.get(row, {})
        # With a latency the RMS has a limit of its own.
        return self.options.latency is None and other in levels and levels[TRAINED] > SLOW_HARM * levels[other]

    def _shortfall(self, row: int, scores: Scores, choice: TargetChoice) -> str | None:
        """Say in what the closed form clearly does better than a training, if it does."""
        leader, options = self.leader(choice), self.options
        # With a latency, training gives up RMS for resolution on purpose.
        terms = [RESOLUTION] if options.latency is not None else [RESOLUTION, slice(None)]
        measures = (scores.excess(choice.taken, leader, term) for term in terms)
        excess = max((value for value, error in measures if value > ERRORS * error), default=0.0)
        text = f"{math.expm1(excess / 2):.0%} more held-out noise than the closed form does" if excess > HARM else None
        if choice.taken == TRAINED and self._adds_slow_noise(row, leader):
            text = f"{text or 'more slow noise than the closed form does'}, and later data may end worse than raw"
        return text

    def with_shortfall(self, training: Training, choices: list[TargetChoice]) -> Training:
        """Warn of each target for which the closed form clearly leaves less noise."""
        warnings = [
            Note(
                "training-short",
                f"Training on samples leaves {name!r} with {shortfall}. Use solver='analytic'. Or try "
                "trainer.start='analytic', a higher trainer.max_epochs, and the default loss and learning rate.",
                name,
            )
            for row, (name, own) in enumerate(zip(self.stretches.source.target_names, choices, strict=True))
            if own.scores and TRAINED in own.scores.terms and (shortfall := self._shortfall(row, own.scores, own))
        ]
        summary = training.summary | {"converged": not warnings}
        return replace(training, summary=summary, warnings=[*training.warnings, *warnings])

    def without_learned_features(
        self, training: Training, choices: list[TargetChoice]
    ) -> tuple[Denoiser | None, FitReport]:
        """Fall back on the closed form. If the minibatch solver was asked for by name, train the rest anew."""
        what = "network" if self.options.model == "network" else "set of learned products"
        warning = Note(
            "features-useless",
            f"The {what} is left out of the filter, because it did not clearly lower the held-out noise.",
        )
        if self.options.trainer.start == "zero" and not self.with_shortfall(training, choices).summary["converged"]:
            mend = " The linear part fell short of the closed form, so trainer.start='analytic' may do better."
            warning = reworded(warning, after=mend)
        training = replace(training, summary=training.summary | {"finish": "replaced"}, warnings=[warning])
        if self.options.solver is None:
            return None, replace(self.report, training=training)
        model, report = train_on_samples(self.report, self.options.without_learned_features.without_records)
        assert report.training is not None
        return model, replace(report, training=replace(training, warnings=[warning, *report.training.warnings]))
