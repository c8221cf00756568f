"""The second stage: pulses and crosstalk come out of the data. It holds the only loop between filter and pulses."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchdenoise.fitting.channels.study import NOTHING_KNOWN, ChannelStudy
from torchdenoise.fitting.channels.unmixed import UnmixedSource, unmixed, without_locked
from torchdenoise.fitting.crowding import Crowding, crowded_targets
from torchdenoise.fitting.pilot import pilot_filter
from torchdenoise.fitting.pulse_removal import (
    FIRST_LEFT,
    LONGEST_PILOT,
    Removal,
    WithoutPulses,
    removal_of,
    remove_pulses,
)
from torchdenoise.fitting.quality import Quality
from torchdenoise.fitting.scoring import KnownPulses
from torchdenoise.fitting.sensor_pulses import (
    blamed_sensors,
    shared_pulses,
    sharing_targets,
    spiky_sensors,
    study_sensors,
)
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.spikes import CUT_SHARE
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.setup import Setup, set_up
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Source, sample_count, sample_of
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.threads import Mapper

# A window that is still to be chosen may turn out as long as this share of the data.
LONGEST_SHARE = 1 / 16
# The veto then takes its first look through windows that are this many times shorter, to tell transients apart.
FINER = 4
# The filter for a first look at the targets has so many samples and so many taps at most.
LOOK_SAMPLES, LOOK_TAPS = 2**15, 2**10
# The one that tests whether a sensor's pulses couple must be nearly as good as the final filter.
COUPLING_SAMPLES = 2**19
# Up to this share of frequent pulses may fall into a sensor's loud times. Rare shared ones show in the veto later.
BY_CHANCE = 0.5


@dataclass(frozen=True)
class PulseFit:
    """The data without their pulses, and what was learned of those.

    Attributes:
        setup: Of the noise: the data without the sensors' pulses, the crosstalk and the targets' frequent pulses.
        unmixed: The step that takes the sensors' pulses and the crosstalk out, if there is any.
        removals: Each target's pulses, where they were subtracted. Rare ones are left for the veto to cut.
        spacings: By target, the samples between frequent transients that could not be fitted.
        sharing: The targets that seem to share transients with a sensor, and to get them in another way than noise.
        shared_as_noise: The targets whose transients the sensors carry, and which ``transients="noise"`` subtracts.
        shared_spans: By target, where the first look cut such transients, ``[span, 2]``.
        screened: The veto's verdicts on the noise in the first look's windows, if nothing was taken out since.
    """

    setup: Setup = field(repr=False)
    study: ChannelStudy = field(default=NOTHING_KNOWN, repr=False)
    unmixed: UnmixedSource | None = field(default=None, repr=False)
    removals: dict[int, Removal] = field(default_factory=dict, repr=False)
    spacings: dict[int, int] = field(default_factory=dict)
    sharing: list[int] = field(default_factory=list)
    shared_as_noise: list[int] = field(default_factory=list)
    shared_spans: dict[int, np.ndarray] = field(default_factory=dict, repr=False)
    screened: Spectra | None = field(default=None, repr=False)

    @property
    def known(self) -> list[KnownPulses]:
        """What the scoring needs to know of each target."""
        found = self.study.pulses | {target: removal.found for target, removal in self.removals.items()}
        return [
            KnownPulses(
                found[target].signal if target in found else None,
                self.spacings.get(target),
                target in self.shared_as_noise,
                self.shared_spans.get(target),
            )
            for target in range(len(self.setup.source.target_names))
        ]


@torch.no_grad()
def fit_pulses(quality: Quality, length: int | None, options: FitOptions, mapper: Mapper, sensors: int) -> PulseFit:
    """Find and fit the pulses that matter for windows of ``length`` samples, or for any if that is None.

    Most sensors have no pulses. So they are studied only if they look spiky, or if the veto points at them.
    Inputs after the first ``sensors`` are other detectors, whose pulses are never a disturbance.
    """
    source = quality.source
    setup = set_up(source, quality.fs, options, mapper, quality.masked)
    if not options.checks_data or not sample_count(source):
        return PulseFit(setup)
    window = length or _longest_likely(source)
    first_look = Framing(length or max(MIN_WINDOW_SAMPLES, window // FINER), quality.fs)
    screened = Spectra.of(setup, first_look, setup.features())
    verdicts = screened.verdicts
    is_own = verdicts.is_transient & (verdicts.culprit < 0)
    often_cut = (is_own.sum(-1) > CUT_SHARE * is_own.shape[-1]).nonzero()[:, 0].tolist()
    with_crosstalk = verdicts.crosstalk.any(-1).nonzero()[:, 0].tolist()

    suspects = sorted({*spiky_sensors(source), *blamed_sensors(verdicts)})
    study = study_sensors(source, suspects, {}, mapper) if suspects else NOTHING_KNOWN
    fit = _remove_pulses(setup, study, window, often_cut)
    if not study.pulses and (with_crosstalk or fit.removals):
        # Only now are the targets' pulses known, whose crosstalk the sensors may carry.
        targets = dict.fromkeys(with_crosstalk) | {target: removal.found for target, removal in fit.removals.items()}
        study = study_sensors(source, [], targets, mapper)

    # Pulses that turn out to be a disturbance go back into the data, for the filter to subtract.
    revised, has_shared_signal = _without_disturbances(study, fit, source, window, sensors)
    as_noise = []
    if options.transients == "noise":
        as_noise = sorted({*with_crosstalk, *_carried(study, source, sensors).values()})
    has_removed_noise = any(target in fit.removals or target in fit.spacings for target in as_noise)
    if has_removed_noise or _corrections(revised, source) != _corrections(fit.study, source):
        fit = _remove_pulses(setup, revised, window, often_cut, as_noise)

    return replace(
        fit,
        study=revised,
        sharing=list(screened.targets) if has_shared_signal else sharing_targets(verdicts, BY_CHANCE),
        shared_as_noise=as_noise,
        shared_spans={target: screened.shared_spans(target) for target in screened.targets},
        screened=screened if fit.setup is setup else None,
    )


@torch.no_grad()
def fit_studied_pulses(
    quality: Quality, study: ChannelStudy, length: int | None, options: FitOptions, sensors: int
) -> PulseFit:
    """As ``fit_pulses``, for a member of an array whose channels have been studied together."""
    source = quality.source
    setup = set_up(source, quality.fs, options, map, quality.masked)
    if not options.checks_data:
        return PulseFit(setup)
    window = length or _longest_likely(source)
    fit = _remove_studied_pulses(setup, study, window)
    revised, has_shared_signal = _without_disturbances(study, fit, source, window, sensors)
    if _corrections(revised, source) != _corrections(study, source):
        fit = _remove_studied_pulses(setup, revised, window)
    return replace(fit, sharing=[0] if has_shared_signal else [])


def noise_for(model: Denoiser, quality: Quality, mapper: Mapper) -> Setup:
    """Return the data as the fit of a model that exists already would have seen them."""
    source, options = quality.source, FitOptions(device=model.device, precision="double")
    setup = set_up(source, quality.fs, options, mapper)
    if not sample_count(source):
        return setup
    sensors = range(len(source.input_names)) if model.unmixing is not None else ()
    study = replace(study_sensors(source, sensors, {}, mapper), has_only_signal=True)
    return _remove_pulses(setup, study, model.framing.length, []).setup


def _longest_likely(source: Source) -> int:
    return max(MIN_WINDOW_SAMPLES, min(LONGEST_PILOT, int(LONGEST_SHARE * sample_count(source))))


def _corrections(study: ChannelStudy, source: Source) -> tuple[set[int], set[tuple[int, int]]]:
    """Return the sensors whose pulses a study takes out, and the paths of crosstalk that it does."""
    targets = len(source.target_names)
    paths = {pair for pair in study.crosstalk if max(pair) >= targets and study.is_corrected(pair, targets)}
    return {channel for channel in study.pulses if channel >= targets}, paths


def _carried(study: ChannelStudy, source: Source, sensors: int) -> dict[int, int]:
    """Return the channel of each sensor that carries a target's pulses, with that target."""
    first = len(source.target_names)
    return {into: origin for into, origin in _corrections(study, source)[1] if origin < first <= into < first + sensors}


def _remove_pulses(
    setup: Setup, study: ChannelStudy, window: int, often_cut: list[int], as_noise: Collection[int] = ()
) -> PulseFit:
    """Take out what the ``study`` found in the sensors, and then fit the targets' pulses where those are frequent.

    Args:
        often_cut: The targets that lose many windows to the veto.
        as_noise: The targets whose transients stay in, for the filter to subtract.
    """
    setup, view = _with_sensors_unmixed(setup, study)
    crowded = _find_crowding(setup, window)
    suspects = sorted({*crowded, *often_cut} - set(as_noise))
    tried = {target: remove_pulses(setup.of_targets([target]), window) for target in suspects}
    removals = {target: removal for target, removal in tried.items() if removal}
    if removals:
        setup = _without(setup, removals)
        crowded = _find_crowding(setup, window)
    spacings = {row: own.spacing for row, own in crowded.items() if not own.is_harmless and row not in as_noise}
    return PulseFit(setup, study, view, removals, spacings)


def _remove_studied_pulses(setup: Setup, study: ChannelStudy, window: int) -> PulseFit:
    """As ``_remove_pulses``, for one target whose pulses the ``study`` has fitted already."""
    setup, view = _with_sensors_unmixed(setup, study)
    removals = {0: removal_of(study.pulses[0], view)} if 0 in study.pulses else {}
    setup = _without(setup, removals) if removals else setup
    spacings = {row: own.spacing for row, own in _find_crowding(setup, window).items() if not own.is_harmless}
    return PulseFit(setup, study, view, removals, spacings)


def _with_sensors_unmixed(setup: Setup, study: ChannelStudy) -> tuple[Setup, UnmixedSource]:
    view = without_locked(unmixed(setup.source, study))
    is_changed = view.locked is not None or view.tables or view.unmixing.crosstalk
    return setup.of_source(view) if is_changed else setup, view


def _without(setup: Setup, removals: dict[int, Removal]) -> Setup:
    targets = range(len(setup.source.target_names))
    return setup.of_source(WithoutPulses(setup.source, [removals.get(target) for target in targets]))


def _find_crowding(setup: Setup, window: int) -> dict[int, Crowding]:
    """Look for frequent transients in each target, after a quick filter has lowered the noise around them."""
    sample = replace(setup, source=sample_of(setup.source, LOOK_SAMPLES))
    pilot = pilot_filter(sample, min(window, LOOK_TAPS), FIRST_LEFT, corrects_window=False)
    return crowded_targets(setup.source, pilot, window)


def _without_disturbances(
    study: ChannelStudy, fit: PulseFit, source: Source, window: int, sensors: int
) -> tuple[ChannelStudy, bool]:
    """Drop from the study the pulses that are noise, so that the filter subtracts them like any other.

    Also return whether any pulses remain that a target and a sensor share.
    """
    transients, first = fit.setup.options.transients, len(source.target_names)
    channels = range(first, first + sensors)
    if transients == "signal":
        return replace(study, has_only_signal=True), False
    pulsing = [channel for channel in study.pulses if channel in channels]
    shared: dict[int, bool] = dict.fromkeys(_carried(study, source, sensors), False)
    if pulsing:
        sample = replace(fit.setup, source=sample_of(fit.setup.source, COUPLING_SAMPLES))
        pilot = pilot_filter(sample, min(window, LONGEST_PILOT), 1.0)
        given = fit.setup.options.template
        template = None if given is None else checked_template(given).cpu().numpy()
        shared |= shared_pulses(pilot, source, study, pulsing, template) if pilot else {}
    disturbances = [channel for channel, couples in shared.items() if couples or transients == "noise"]
    return replace(study.without(disturbances), has_only_signal=True), len(shared) > len(disturbances)
