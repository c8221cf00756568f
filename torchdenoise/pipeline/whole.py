"""A whole fit: the sensors' pulses and crosstalk out, the targets' pulses out, the filter, and a last check."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torchdenoise.errors import InputError, positive
from torchdenoise.limits import check_model_size
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.pipeline.faults import Faults, without_faults
from torchdenoise.pipeline.few_taps import LEAST_LENGTHS, length_for, spectra_framing, uncramped, with_latency
from torchdenoise.pipeline.no_harm import mute_the_useless, mute_unless_shown
from torchdenoise.pipeline.plain import fit_plainly, stated_framing
from torchdenoise.pipeline.pulse_removal import WithoutPulses
from torchdenoise.pipeline.sensor_pulses import (
    blamed_sensors,
    coupled_sensors,
    describe_unmixing,
    spiky_sensors,
    study_sensors,
)
from torchdenoise.pipeline.target_pulses import crowded_targets, describe_pulses, fit_without_pulses, noise_of
from torchdenoise.pulses.crosstalk.channel_study import NOTHING_KNOWN, ChannelStudy
from torchdenoise.pulses.crosstalk.unmixed import UnmixedSource, unmixed, without_locked
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source, sample_count
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper, threaded


@dataclass(frozen=True)
class Prepared:
    """A source as a fit sees it. Given this, another fit does not study its pulses again.

    Attributes:
        noise: What the filter is fitted on: ``unmixed``, without the targets' pulses where those are frequent.
    """

    study: ChannelStudy
    unmixed: UnmixedSource | None
    noise: Source
    faults: Faults = Faults()


def fit_one_model(
    source: Source | Prepared,
    fs: float,
    window: float | str,
    options: FitOptions,
    mapper: Mapper = threaded,
    sensors: int | None = None,
) -> tuple[Denoiser, Prepared]:
    """All targets from the same sensors. Warnings are left in ``model.info`` for the caller to pass on.

    Inputs after the first ``sensors`` are other detectors, where crosstalk is no surprise.
    """
    fs = positive("fs", fs, "Hz")
    if isinstance(source, Prepared):
        data, faults = source.noise, source.faults
    else:
        data, faults = without_faults(source, fs, options)
        source = data
    if options.latency is None:
        model, prepared = _two_sided(source, fs, stated_framing(data, fs, window), options, mapper)
        model = uncramped(model, prepared.noise, options, mapper)
    else:
        framing = None if isinstance(window, str) and window == "auto" else Framing.from_seconds(window, fs)
        long = spectra_framing(data, framing, options) if framing else stated_framing(data, fs, window)
        first = options.without_files if options.model == "mixing" else options.closed_form
        model, prepared = _in_long_windows(source, fs, long, framing, first, mapper)
        model = with_latency(model, prepared.noise, framing or length_for(model), options, mapper)
    faults.describe(model)
    if options.regularize == "auto":
        mute_the_useless(model)
    if prepared.unmixed is not None:
        describe_unmixing(model, prepared.unmixed, prepared.study, sensors)
    if options.resolved_solver == "gradient":
        from torchdenoise.training.base import put_filter_in_checkpoint

        put_filter_in_checkpoint(model, options.trainer)
    return model, replace(prepared, faults=faults)


def _in_long_windows(
    source: Source | Prepared, fs: float, long: Framing | None, own: Framing | None, options: FitOptions, mapper: Mapper
) -> tuple[Denoiser, Prepared]:
    """Holes and transients may leave no room for the windows that were wanted."""
    try:
        return _two_sided(source, fs, long, options, mapper)
    except InputError as error:
        if long is None or own is None:
            raise
        if long.length < 2 * LEAST_LENGTHS * own.length:
            raise InputError(
                f"With latency=, the spectra need windows of {LEAST_LENGTHS} times the filter's {own.seconds:g} s, "
                f"so use at most half of any window named here: {error}"
            ) from error
    return _in_long_windows(source, fs, Framing(long.length // 2, fs), own, options, mapper)


def _two_sided(
    source: Source | Prepared, fs: float, framing: Framing | None, options: FitOptions, mapper: Mapper
) -> tuple[Denoiser, Prepared]:
    if isinstance(source, Prepared):
        model, prepared = fit_plainly(source.noise, fs, framing, options, mapper), source
        crowded = crowded_targets(source.noise, model) if options.auto_veto else {}
    elif options.auto_veto and sample_count(source):
        model, prepared, crowded = _fit_with_study(source, fs, framing, options, mapper)
    else:
        model, crowded = fit_plainly(source, fs, framing, options, mapper), {}
        prepared = Prepared(NOTHING_KNOWN, None, source)
    if isinstance(prepared.noise, WithoutPulses):
        describe_pulses(model, prepared.noise)
    for target, spacing in crowded.items() if options.regularize == "auto" else ():
        mute_unless_shown(model, prepared.noise, target, spacing, options)
    return model, prepared


def _fit_with_study(
    source: Source, fs: float, framing: Framing | None, options: FitOptions, mapper: Mapper
) -> tuple[Denoiser, Prepared, dict[int, int]]:
    """Most sensors have no pulses, so they are studied only once they look spiky or a first fit points at them."""

    def fit(study: ChannelStudy) -> tuple[Denoiser, Prepared, dict[int, int]]:
        view = without_locked(unmixed(source, study))
        changed = view.locked is not None or bool(view.tables or view.unmixing.crosstalk)
        model, noise, crowded = fit_without_pulses(view if changed else source, fs, framing, options, mapper)
        return model, Prepared(study, view, noise), crowded

    check_model_size(framing.length if framing else 0, len(source.input_names))
    looked = spiky_sensors(source)
    study = study_sensors(source, looked, {}, mapper) if looked else NOTHING_KNOWN
    try:
        result = fit(study)
    except InputError:
        every = range(len(source.input_names))
        if not (study := study_sensors(source, [row for row in every if row not in looked], {}, mapper)).pulses:
            raise
        return fit(study)
    if not study.pulses:
        model, noise = result[0], result[1].noise
        blamed = [row for row in blamed_sensors(model) if row not in looked]
        removals = dict(enumerate(noise.removals)) if isinstance(noise, WithoutPulses) else {}
        hinted = [row for row, report in enumerate(model.info["veto"]) if report["pulses_in_sensors"]]
        study = study_sensors(
            source, blamed, dict.fromkeys(hinted) | {row: r.found for row, r in removals.items() if r}, mapper
        )
        if any(channel >= len(source.target_names) for channel in study.pulses) or any(
            map(study.is_corrected, study.crosstalk)
        ):
            result = fit(study)
        else:
            result = model, Prepared(study, result[1].unmixed, noise), result[2]
    if coupled := coupled_sensors(result[0], source, study):
        result = fit(study.without(coupled))
    return result


def as_fitted(source: Source, model: Denoiser) -> Source:
    """The source as a fit would see it, for a model that exists already."""
    if model.unmixing is not None:
        source = unmixed(source, study_sensors(source, range(len(source.input_names)), {}, threaded))
    return noise_of(source, model)
