"""A fit, stage by stage. Each stage returns a frozen result that the later ones only read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from torchdenoise.errors import positive
from torchdenoise.fitting.assembly import assemble
from torchdenoise.fitting.products import learn_products
from torchdenoise.fitting.pulses import PulseFit, fit_pulses
from torchdenoise.fitting.quality import Quality, check_data
from torchdenoise.fitting.report import FitReport
from torchdenoise.fitting.spectra import is_auto, measure_spectra, spectra_length, too_few_windows
from torchdenoise.fitting.transients import weigh_other_choice
from torchdenoise.fitting.validation import Choice, Shortage, validate
from torchdenoise.limits import check_model_size
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.closed_form import windows_needed
from torchdenoise.solvers.options import FitOptions, checked_device
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Source
from torchdenoise.threads import Mapper, threaded


@dataclass(frozen=True)
class Prepared:
    """The results of the stages that do not depend on the model. Several fits of the same data can share them.

    Attributes:
        sensors: How many of the inputs are sensors. Any after them are other detectors.
    """

    quality: Quality
    pulses: PulseFit
    sensors: int


def fit_source(
    source: Source, fs: float, window: float | str, options: FitOptions, mapper: Mapper = threaded
) -> Denoiser:
    """Fit all targets from the same sensors. Warnings are left in ``model.info`` for the caller to pass on."""
    prepared = prepare(source, fs, window, options, mapper)
    report = decide(prepared, window, options)
    # A network needs a long window, but the closed form alone may do better with a short one.
    fallback = partial(decide, prepared, window, options.closed_form) if is_auto(window) else None
    return assemble(report, options, fallback)


def prepare(source: Source, fs: float, window: float | str, options: FitOptions, mapper: Mapper = threaded) -> Prepared:
    """Check the data, and take their pulses out."""
    length = check_request(source, fs, window, options)
    quality = check_data(source, positive("fs", fs, "Hz"), options)
    pulses = fit_pulses(quality, length, options, mapper, len(source.input_names))
    return Prepared(quality, pulses, len(source.input_names))


def decide(prepared: Prepared, window: float | str, options: FitOptions, earlier: FitReport | None = None) -> FitReport:
    """Measure the spectra, and let held-out samples choose each target's filter. Any solver can finish the result.

    ``earlier`` is the result for another model on the same data, if there is one.
    """
    quality, pulses = prepared.quality, prepared.pulses
    for measured in measure_spectra(pulses, window, options):
        if not measured.is_last and not _has_room(measured.spectra):
            continue
        learned = None
        if options.trains_products_on_spectra:
            measured, outcome, learned = learn_products(measured, pulses)
        else:
            outcome = validate(measured.spectra, measured.length, pulses.known)
        if isinstance(outcome, Choice):
            report = FitReport(quality, pulses, measured, outcome, prepared.sensors, learned)
            return replace(report, other_choices=weigh_other_choice(report, earlier))
    assert isinstance(outcome, Shortage)
    raise too_few_windows(measured, outcome)


def check_request(
    source: Source, fs: float, window: float | str, options: FitOptions, neighbours: int = 0
) -> int | None:
    """Refuse what is too large before any work is done. Return the length of the windows, if that is known."""
    checked_device(options.device or "cpu")
    length = spectra_length(source, positive("fs", fs, "Hz"), window, options)
    inputs = len(source.input_names) + neighbours
    check_model_size(length or 0, inputs)
    check_model_size(length or 0, inputs + len(options.products(inputs)))
    return length


def _has_room(spectra: Spectra) -> bool:
    """Whether the veto leaves every target enough windows. If not, shorter ones are better than uncut ones."""
    options = spectra.options
    if options.trains_products_on_spectra:
        from torchdenoise.training.mixing import has_enough_frames

        return has_enough_frames(spectra)
    return bool(spectra.kept.sum(-1).min() >= windows_needed(options, spectra.windows.features.count))


def window_for(prepared: Prepared, options: FitOptions) -> float:
    """Return the window in seconds that ``window="auto"`` takes, for fits of other targets to share."""
    offers = measure_spectra(prepared.pulses, "auto", options)
    return next(own.length for own in offers if own.is_last or _has_room(own.spectra)) / prepared.quality.fs
