"""The filters that validation chooses among, each solved from the same training windows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdenoise.fitting.models import sensor_model
from torchdenoise.fitting.sensor_drift import SlowData
from torchdenoise.fitting.tap_candidates import OFF_CENTRE, TAP_NAMES, tap_candidates
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.causal_taps import LongSpectra
from torchdenoise.solvers.closed_form import Problem, solved, windows_needed
from torchdenoise.solvers.delays import bulk_delays, by_delay
from torchdenoise.solvers.filters import Filter, filters_of
from torchdenoise.solvers.spectra import Spectra, Summed
from torchdenoise.solvers.window_bias import corrections
from torchdenoise.spectral.wiener import Support
from torchdenoise.threads import threaded

NOTHING = "no subtraction"
PAPER = "paper's estimate"
DEFAULT = "regularised"
NO_DELAY = "regularised, without delays"
UNCUT = "regularised, without the veto's cuts"
UNCHECKED = "regularised, with the gains that the spectra give to a drift"
ALL_NAMES = (DEFAULT, NO_DELAY, UNCUT, *TAP_NAMES)

# The cuts are in doubt once they take this share of a target's windows.
DOUBTFUL_CUTS = 0.1


@dataclass(frozen=True)
class SensorSums:
    """The features' mean cross-spectra and their means, summed over targets so that their order does not matter."""

    g_xx: Tensor = field(repr=False)
    feature_mean: Tensor = field(repr=False)
    targets: int

    @classmethod
    def of(cls, summed: Summed) -> SensorSums:
        count = len(summed.targets)
        g_xx = summed.folds.xx.sum(0).mul_(count / summed.folds.windows.sum())
        return cls(g_xx, count * summed.feature_mean, count)

    def __add__(self, other: SensorSums | None) -> SensorSums:
        if other is None:
            return self
        return SensorSums(self.g_xx + other.g_xx, self.feature_mean + other.feature_mean, self.targets + other.targets)

    def model(self, spectra: Spectra, length: int) -> Denoiser:
        """Return the ``sensor_model``, whose guard is set on the windows that ``spectra`` keeps."""
        return sensor_model(spectra, self.g_xx / self.targets, self.feature_mean / self.targets, length)


@dataclass(frozen=True)
class Candidates:
    """For each target its filters by name. A target with too few windows has none.

    Attributes:
        used: Which windows each target's default was summed over.
    """

    filters: list[dict[str, Filter]]
    used: np.ndarray = field(repr=False)
    sensors: SensorSums | None

    def sensor_model(self, spectra: Spectra, length: int) -> Denoiser | None:
        """Return the model that these filters go into, or None if no target has any."""
        return None if self.sensors is None else self.sensors.model(spectra, length)


def support_of(spectra: Spectra, length: int) -> Support:
    """Return where the taps of a model of this ``length`` lie, as far as the latency lets them look ahead."""
    latency = spectra.options.latency_samples(spectra.framing.fs)
    if latency is None:
        return Support(length, length // 2)
    return Support(length, min(latency - spectra.windows.features.lookahead, length // 2))


@torch.no_grad()
def solve_candidates(
    spectra: Spectra, length: int, names: Collection[str] = ALL_NAMES, corrects_window: bool = True
) -> Candidates:
    """Solve the default, and of the other ``names`` those that the data give a reason for.

    Args:
        length: The taps that the model will have. With a latency they are fewer than a window's samples.
        corrects_window: Whether the data may be read again to correct the default for the Hann window.
    """
    options = spectra.options
    names = names if options.is_validated else ()
    candidates = _from_cross_spectra(spectra, corrects_window, NO_DELAY in names)
    cut_share = (spectra.uncut().kept & ~spectra.kept).sum(-1) / spectra.uncut().kept.sum(-1).clip(1)
    much_cut = np.flatnonzero(cut_share > (0 if options.transients == "noise" else DOUBTFUL_CUTS)).tolist()
    if UNCUT in names and much_cut:
        uncut = _from_cross_spectra(spectra.select(much_cut).uncut(), corrects_window)
        for target, own in zip(much_cut, uncut.filters, strict=True):
            if DEFAULT in own and candidates.filters[target]:
                candidates.filters[target][UNCUT] = own[DEFAULT]
    support = support_of(spectra, length)

    def completed(target: int) -> dict[str, Filter]:
        own = candidates.filters[target]
        if options.latency is not None:
            own = {name: _causal(spectra, target, fitted, support) for name, fitted in own.items()}
        if own and candidates.sensors is not None:
            g_xx = candidates.sensors.g_xx, candidates.sensors.targets
            own |= tap_candidates(spectra, target, own[DEFAULT], support, g_xx, names)
        return own

    return replace(candidates, filters=list(threaded(completed, spectra.targets)))


def with_drift_checked(spectra: Spectra, candidates: Candidates, sensors: Denoiser | None) -> Candidates:
    """Let the slow data set each candidate's gains at zero frequency from the sensors that drift.

    The score cannot decide this. Its frames are blind to a drift, and it grows long after the held-out samples.

    Args:
        sensors: The model of these candidates' sensors.
    """
    if sensors is None or not spectra.options.is_validated or (slow := SlowData.of(spectra, sensors)) is None:
        return candidates
    support = support_of(spectra, sensors.framing.length)
    results = []
    for target, filters in enumerate(candidates.filters):
        own = {}
        for name, fitted in filters.items():
            room = Support(support.count, fitted.future) if name == OFF_CENTRE else support
            own[name] = slow.with_checked_gains(target, fitted, room)
        results.append(own)
    return replace(candidates, filters=results)


def _causal(spectra: Spectra, target: int, two_sided: Filter, support: Support) -> Filter:
    return replace(LongSpectra.of(spectra, target, two_sided).least_squares(support), two_sided=two_sided)


def _from_cross_spectra(spectra: Spectra, corrects_window: bool, doubts_delays: bool = False) -> Candidates:
    options = spectra.options
    # A trial lacks the held-out windows, and two folds are enough for it.
    is_trial = options.is_validated and len(spectra.held_out)
    fewest = 2 if is_trial else windows_needed(options, spectra.windows.features.count)
    filters: list[dict[str, Filter]] = [{} for _ in spectra.targets]
    used, sensors = np.zeros_like(spectra.kept), None
    # Cross-spectra are large. Each set travels in a list, which its solver empties so that it can let go of it.
    parcels = ([summed] for summed in spectra.summed(fewest))
    groups = list(parcels) if len(filters) == 1 else parcels
    for own_sensors, own_used, solutions in threaded(
        partial(_solve_group, spectra, corrects_window, doubts_delays), groups
    ):
        sensors = own_sensors + sensors
        for target, own in solutions.items():
            used[target], filters[target] = own_used, own
    return Candidates(filters, used, sensors)


def _solve_group(
    spectra: Spectra, corrects_window: bool, doubts_delays: bool, parcel: list[Summed]
) -> tuple[SensorSums, np.ndarray, dict[int, dict[str, Filter]]]:
    options, length = spectra.options, spectra.framing.length
    summed = parcel.pop()
    sensors, used = SensorSums.of(summed), summed.used
    delays = torch.zeros(summed.folds.xy.shape[1:3], dtype=torch.int64, device=spectra.windows.device)
    if options.is_validated:
        delays = bulk_delays(summed.folds.total(), length)
    parts = [(summed.of_rows(rows), own) for rows, own in by_delay(delays)]
    solutions: dict[int, dict[str, Filter]] = {target: {} for target in summed.targets}
    del summed

    def offer(name: str, problem: Problem) -> None:
        for target, fitted in zip(problem.targets, filters_of(problem, length, options), strict=True):
            solutions[target][name] = fitted

    while parts:
        part, delays = parts.pop()
        if doubts_delays and delays.any():
            offer(NO_DELAY, solved(spectra, part, 0 * delays))
        problem = solved(spectra, part, delays)
        del part
        offer(DEFAULT, problem)
        if corrects_window and options.is_validated and not spectra.windows.source.event_length:
            better = corrections(spectra, problem)
            del problem
            for problem in better:
                offer(DEFAULT, problem)
    return sensors, used, solutions
