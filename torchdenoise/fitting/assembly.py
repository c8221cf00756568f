"""The last stage: the chosen filters become a model, which is trained if that was asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torchdenoise.fitting.candidates import DEFAULT, NOTHING, support_of
from torchdenoise.fitting.latency import least_squares_warnings, untemplated_warnings, with_found_template
from torchdenoise.fitting.minibatch import train_on_samples
from torchdenoise.fitting.models import model_with
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.report import FitReport, Training
from torchdenoise.fitting.scoring import Scores
from torchdenoise.fitting.sensor_drift import SlowData
from torchdenoise.fitting.validation import MARGIN, Choice
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.causal_taps import LongSpectra
from torchdenoise.solvers.closed_form import Problem
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra


def assemble(report: FitReport, options: FitOptions, fallback: Callable[[], FitReport] | None = None) -> Denoiser:
    """Return the model of a fit. ``options`` may name another solver and template than the stages had.

    Args:
        fallback: Makes the report to use instead if the closed form takes the place of a network.
    """
    solver, model = options.resolved_solver, None
    if options.latency is not None or solver == "minibatch":
        options = with_found_template(options, report.pulses)
    filters = None
    if solver == "minibatch":
        model, report = train_on_samples(report, options)
        if model is None and fallback is not None:
            report = replace(fallback(), training=report.training)
    elif solver == "gradient" and (options.model != "mixing" or options.latency is not None):
        filters, training = _trained(report, options)
        report = replace(report, training=training)
    if model is None and solver != "gradient" and options.latency is not None:
        warnings = least_squares_warnings(report.measured.spectra, report.choice, options)
        report = replace(report, latency_warnings=warnings)
    model = _described(model or closed_form_model(report.measured.spectra, report.choice, filters), report, options)
    if report.training is not None:
        from torchdenoise.training.records import close_records

        close_records(model, options, report.training.logger)
    return model


def closed_form_model(spectra: Spectra, choice: Choice, filters: list[Filter] | None = None) -> Denoiser:
    """Return a model of the chosen filters, or of other ones for the same targets. It has no report."""
    windows = spectra.windows
    filters = filters or [chosen.fitted for chosen in choice.targets]
    names, size = windows.source.target_names, spectra.framing.length
    return model_with(choice.sensors, filters, names, windows.target_scale, choice.future, size)


def give_unmixing(model: Denoiser, pulses: PulseFit) -> None:
    view = pulses.unmixed
    if view is not None and (view.tables or view.unmixing.crosstalk):
        model.unmixing = view.unmixing


def _described(model: Denoiser, report: FitReport, options: FitOptions) -> Denoiser:
    """Give a model what the stages before its filters have found, and its record."""
    give_unmixing(model, report.pulses)
    model.dropout_limits = report.quality.dropouts.lengths
    model.limits_rms = options.trainer.rms_limit is not None
    model.info = report.as_info(options, model.latency)
    return model


def _trained(report: FitReport, options: FitOptions) -> tuple[list[Filter], Training]:
    """Train every target. Where validation rejected the estimate that training leads to, its choice stands."""
    spectra, targets = report.measured.spectra, report.choice.targets
    support = support_of(spectra, report.measured.length)
    centred = replace(report, choice=replace(report.choice, future=support.future))
    starts = [chosen.spectral for chosen in targets]
    template = _described(closed_form_model(spectra, centred.choice, starts), centred, options)
    build = partial(_like, template, report.choice.sensors, spectra.framing.length)
    if options.latency is None:
        from torchdenoise.training.transfer import train_transfer

        trained, summary, warnings, logger = train_transfer(template, starts, _problems(starts), build, options)
        stands = [chosen.fitted.problem is not None and chosen.taken != NOTHING for chosen in targets]
    else:
        from torchdenoise.training.taps import train_taps

        two_sided = [own.two_sided or own for own in starts]
        long = [LongSpectra.of(replace(spectra, options=options), row, own) for row, own in enumerate(two_sided)]
        trained, summary, warnings, logger = train_taps(long, support, build, options)
        warnings += untemplated_warnings(trained, two_sided, options)
        # The loss gives up RMS for resolution on purpose, so least-squares rivals count only if these taps do harm.
        stands = [_is_harmless(chosen.taken, chosen.scores) for chosen in targets]
    slow = SlowData.of(spectra, report.choice.sensors) if options.is_validated else None
    if slow is not None:
        trained = [slow.with_checked_gains(row, own, support) for row, own in enumerate(trained)]
    filters = [own if is_kept else chosen.fitted for own, is_kept, chosen in zip(trained, stands, targets, strict=True)]
    warnings += [
        f"For {name!r} the trained filter is not used: on held-out data the candidate {chosen.taken!r}, which is "
        "solved directly, clearly leaves less noise. To keep the trained filter, pass a number for regularize=."
        for name, chosen, is_kept in zip(template.target_names, targets, stands, strict=True)
        if not is_kept and chosen.taken != NOTHING
    ]
    return filters, Training(summary if all(stands) else summary | {"finish": "replaced"}, warnings, logger)


def _is_harmless(taken: str, scores: Scores | None) -> bool:
    return taken != NOTHING and (scores is None or scores.of(DEFAULT) < MARGIN)


@torch.no_grad()
def _like(
    template: Denoiser, sensors: Denoiser, size: int, filters: list[Filter], summary: dict[str, object]
) -> Denoiser:
    """Return the ``template`` with other filters. A checkpoint holds such a model of the training so far."""
    future = template.transfer_layer.future
    model = model_with(sensors, filters, template.target_names, template.target_scale, future, size)
    model.take_settings(template)
    model.unmixing, model.info = template.unmixing, template.info | {"training": summary}
    return model


def _problems(filters: list[Filter]) -> list[Problem]:
    """Gather the targets that share their cross-spectra. Each problem's targets are rows of the model."""
    shared: list[tuple[Problem, list[int]]] = []
    for target, own in enumerate(filters):
        assert own.problem is not None
        if not any(problem is own.problem for problem, _ in shared):
            shared.append((own.problem, []))
        next(targets for problem, targets in shared if problem is own.problem).append(target)
    return [replace(problem.of_rows([filters[t].row for t in targets]), targets=targets) for problem, targets in shared]
