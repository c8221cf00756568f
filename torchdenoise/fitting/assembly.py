"""The last stage: the chosen filters become a model, which is trained if that was asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torchdenoise.fitting.gradient import train_on_spectra
from torchdenoise.fitting.latency import least_squares_warnings, with_found_template
from torchdenoise.fitting.minibatch import train_on_samples
from torchdenoise.fitting.models import model_with
from torchdenoise.fitting.report import FitReport
from torchdenoise.fitting.untrained import give_unmixing
from torchdenoise.fitting.validation import Choice
from torchdenoise.models.denoiser import Denoiser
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
    if solver == "minibatch":
        model, report = train_on_samples(report, options)
        if model is None and fallback is not None:
            report = replace(fallback(), training=report.training)
    elif solver == "gradient" and (options.model != "mixing" or options.latency is not None):
        model, report = train_on_spectra(report, options)
    if model is None and solver != "gradient" and options.latency is not None:
        warnings = least_squares_warnings(report.measured.spectra, report.choice, options)
        report = replace(report, latency_warnings=warnings)
    model = _described(model or closed_form_model(report.measured.spectra, report.choice), report, options)
    if report.training is not None:
        from torchdenoise.training.logs import close_logs

        close_logs(model, options, report.training.logger)
    return model


def closed_form_model(spectra: Spectra, choice: Choice) -> Denoiser:
    """Return a model of the chosen filters. It has no report."""
    windows = spectra.windows
    filters = [chosen.fitted for chosen in choice.targets]
    names, size = windows.source.target_names, spectra.framing.length
    return model_with(choice.sensors, filters, names, windows.target_scale, choice.future, size)


def _described(model: Denoiser, report: FitReport, options: FitOptions) -> Denoiser:
    """Give a model what the stages before its filters have found, and its record."""
    give_unmixing(model, report.pulses)
    model.dropout_limits = report.quality.dropouts.lengths
    model.limits_rms = options.trainer.rms_limit is not None
    model.info = report.as_info(options, model.latency)
    return model
