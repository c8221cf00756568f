"""Which sensors can be unplugged: the smallest set that keeps the resolution, and what each smaller set costs.

Sensors that repeat each other each look needless beside the other, so sets are judged and not single sensors. The
fit's own spectra put the sensors in order. Held-out data then measure each set along that order.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from torchdenoise.cleaning.diagnostics import residual_without
from torchdenoise.cleaning.unplugged import without_sensors
from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.rescoring import rescored
from torchdenoise.evaluation.responses import Cleaners, for_target
from torchdenoise.evaluation.scoring import Result
from torchdenoise.evaluation.study import Study
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import signal_density
from torchdenoise.sources import Source, split
from torchdenoise.spectral.jackknife import jackknife_error

TOLERANCE = 0.01
# Two filters see the same noise, so this much of it gives their ratio to a few tenths of a percent.
SAMPLES, FEWEST_WINDOWS = 2**19, 128
Sensors = frozenset[int]


@torch.no_grad()
def sensor_sets(result: Result, source: Source, cleaners: Cleaners, study: Study) -> Metrics:
    """Return ``sensor_sets``, from all sensors down to none, and the ``needed_sensors``. ``source`` is held out."""
    fixed = [name for name, (model, memory) in cleaners.items() if memory is None and model.input_names]
    if not fixed or result.streams.parts or study.noise is not None and result.analysis is None:
        return {}
    method = result.metrics["verdict"]["method"]
    view, model = for_target(source, result.row, cleaners[method if method in fixed else fixed[0]][0])
    if study.noise is not None:
        view = for_target(study.noise, result.row, cleaners[method if method in fixed else fixed[0]][0])[0]
    names, measure = source.input_names, _measurement(result, view, model, len(source.input_names), study.guard)
    order, count = _order(_expectation(result, model, len(names)), len(names))
    # A channel that shows the detector's pulses is worth more than what it does as a sensor.
    carriers = [names.index(own["channel"]) for own in result.metrics["proposals"]]
    count = len({*order[:count], *carriers})
    order = list(dict.fromkeys(carriers + order))
    everything = measure(frozenset(order))

    def cost_of(size: int) -> np.ndarray:
        return np.asarray(measure(frozenset(order[:size])) / everything - 1)

    while count < len(names) and cost_of(count)[0] > TOLERANCE:
        count += 1
    sets: list[Metrics] = []
    for size in sorted({len(names), *range(len(carriers), count + 1)}, reverse=True):
        cost, own = cost_of(size), [names[row] for row in sorted(order[:size])]
        sets.append({"sensors": own, "cost": float(cost[0]), "cost_error": jackknife_error(cost)})
    return {"sensor_sets": sets, "needed_sensors": [own for own in sets if own["cost"] <= TOLERANCE][-1]["sensors"]}


def _dropped(model: Denoiser, kept: Sensors, count: int) -> torch.Tensor:
    return model.features_using([row for row in range(count) if row not in kept])


def _expectation(result: Result, model: Denoiser, count: int) -> Callable[[Sensors], float]:
    """Return a function that gives the resolution that the fit expects of a set, or the RMS if there are no pulses."""
    analysis, density = result.analysis, None
    if analysis is not None:
        density = signal_density(torch.from_numpy(analysis.methods["raw"].filter.template), model.framing)[1:]

    @cache
    def expected(kept: Sensors) -> float:
        residual = residual_without(model, 0, _dropped(model, kept, count))[1:].cpu().clamp(min=1e-300)
        return float(residual[1:].sum().sqrt() if density is None else (density / residual).sum().rsqrt())

    return expected


def _among_best(resolutions: dict[int, float]) -> list[int]:
    """Return the sensors that tie for the best, in their own order, so that all targets keep the same one of twins."""
    best = min(resolutions.values())
    return sorted(row for row, own in resolutions.items() if own <= (1 + TOLERANCE / 4) * best)


def _order(expected: Callable[[Sensors], float], count: int) -> tuple[list[int], int]:
    """Return the sensors with the most needed first, and how many of them are expected to be enough."""
    everything = frozenset(range(count))
    goal, chosen = (1 + TOLERANCE / 2) * expected(everything), frozenset[int]()
    while expected(chosen) > goal:
        chosen |= {_among_best({row: expected(chosen | {row}) for row in everything - chosen})[0]}
    # A sensor that was the best alone may be needless beside those that came later.
    order, left = sorted(everything - chosen, key=lambda row: expected(chosen | {row})), chosen
    while left:
        spare = _among_best({row: expected(left - {row}) for row in left})[-1]
        order, left = [spare, *order], left - {spare}
    return order, len(chosen)


def _measurement(
    result: Result, source: Source, model: Denoiser, count: int, guard: bool
) -> Callable[[Sensors], np.ndarray]:
    """Return a function that gives the replicas of the held-out noise that a set of sensors leaves."""
    analysis, spectra = result.analysis, result.spectra
    assert spectra is not None
    length = spectra.framing.length if analysis is None else analysis.noise_choice.length
    starts = spectra.starts if analysis is None else analysis.noise_starts
    kept = max(FEWEST_WINDOWS, SAMPLES // length)
    head = split(source, int(starts[:kept][-1]) + 2 * length + model.reach)[0]
    raw = spooling.copied(head.read_targets, head)[0]

    @cache
    def measured(sensors: Sensors) -> np.ndarray:
        cleaned = spooling.cleaned(without_sensors(model, set(range(count)) - sensors), head, guard)[0][0]
        return rescored(result, "rms" if analysis is None else "resolution", raw, cleaned, kept)

    return measured
