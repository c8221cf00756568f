"""A simulated campaign: a calibration run, and then physics runs of the same calorimeters on other days.

Each calorimeter has a heater, whose pulses rise more slowly than a particle's. The temperature moves the baseline and
the gain, and large pulses lose a little gain. The hardware is the same in every run, whatever the seed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchdenoise.simulation.sources import Laboratory, unit

FS = 125.0
# In keV, with each line's share of the particles. The rest are a continuum.
THORIUM = {583.2: 0.2, 911.2: 0.15, 2614.5: 0.2}
BACKGROUND = {1460.8: 0.25, 2614.5: 0.15}
CONTINUUM = (30.0, 2400.0)
HEATER_ENERGY, HEATER_PERIOD, HEATER_RISE = 2000.0, 50.0, 1.5
# The share of the particles that leave a part of their energy in the next crystal.
SCATTERED = 0.15
# The energy, in keV, at which the gain has halved.
SATURATION = 2e5
VOLTS_PER_KEV, NOISE_VOLTS, VOLTS_PER_PERCENT = 0.25e-3, 1.2e-3, 0.04
# The Unix time of the first run, and the seconds from each run's start to the next one's.
FIRST_START, RUN_SPACING = 1.8e9, 86400.0
TRUTH = np.dtype([("time", "f8"), ("channel", "U8"), ("energy", "f8"), ("kind", "U8"), ("group", "i8")])


@dataclass(frozen=True)
class Conditions:
    """One run's.

    Attributes:
        spacing: The mean seconds between particles in one crystal.
        warmer: The percent of gain that the temperature costs on average.
        roughness: The factor on the vibration.
        gain_step: The share by which the gain jumps half-way through, with no change of the baseline.
    """

    lines: Mapping[float, float]
    spacing: float
    warmer: float = 0.0
    roughness: float = 1.0
    gain_step: float = 0.0


RUNS = {
    "calibration": Conditions(THORIUM, 8.0),
    "physics1": Conditions(BACKGROUND, 90.0, warmer=0.2),
    "physics2": Conditions(BACKGROUND, 90.0, warmer=1.2, roughness=1.8),
    "physics3": Conditions(BACKGROUND, 90.0, warmer=-0.3, gain_step=0.015),
}


@dataclass(frozen=True)
class SimulatedRun:
    """``channels`` are in V. ``truth`` has a row for each pulse, and those of one ``group`` share one particle."""

    channels: dict[str, np.ndarray]
    truth: np.ndarray


def simulate_run(conditions: Conditions, duration: float, seed: int, detectors: int = 3) -> SimulatedRun:
    lab, names = Laboratory(FS, duration, seed), [f"det{number + 1}" for number in range(detectors)]
    tube = lab.harmonics(lab.cycles(1.4, 0.001, 60), 1 / np.arange(1, 12))
    ground = unit(lab.band(lab.white(), None, 10))
    motions = conditions.roughness * np.array([tube + unit(lab.band(lab.white(), None, 15)), ground])
    seen = {"acc": motions[0], "acc_twin": 0.8 * motions[0], "seis": motions[1], "mic": lab.white()}
    channels = {name: 0.1 * (motion + 0.005 * lab.white()) for name, motion in seen.items()}
    truth = _truth(lab, conditions, names)
    warmer = conditions.warmer + 0.2 * lab.wander(400)
    gain = (1 - warmer / 100) * (1 + conditions.gain_step * (lab.time > duration / 2))
    for index, name in enumerate(names):
        own, slowness = truth[truth["channel"] == name], 1 + 0.15 * (index % 3)
        heights = (
            VOLTS_PER_KEV * own["energy"] / (1 + own["energy"] / SATURATION) * np.interp(own["time"], lab.time, gain)
        )
        is_heater, rise, decay = own["kind"] == "pulser", 0.04 * slowness, 0.35 * slowness
        pulses = lab.pulses(own["time"][~is_heater], heights[~is_heater], rise, decay)
        pulses += lab.pulses(own["time"][is_heater], heights[is_heater], HEATER_RISE * rise, decay)
        shaking = 3 * lab.resonance(motions[0], 2.2 * slowness, 3) + 5 * lab.resonance(motions[1], 0.9, 2)
        # The pulses pass an anti-alias filter, as they would in a real digitiser.
        signal = lab.band(pulses, None, 20, 2) + NOISE_VOLTS * (lab.electronics(2.0) + shaking)
        channels[name] = signal + VOLTS_PER_PERCENT * warmer
    channels["heater"] = np.zeros(lab.samples)
    channels["heater"][np.round(truth["time"][truth["kind"] == "pulser"] * FS).astype(int)[:, None] + np.arange(4)] = (
        5.0
    )
    return SimulatedRun({name: channels[name] for name in [*names, *seen, "heater"]}, truth)


def _truth(lab: Laboratory, conditions: Conditions, names: list[str]) -> np.ndarray:
    rng, rows = lab.rng, []
    lines, shares = list(conditions.lines), list(conditions.lines.values())
    for group, time in enumerate(lab.arrivals(conditions.spacing / len(names))):
        which, crystal = rng.choice(len(lines) + 1, p=[*shares, 1 - sum(shares)]), rng.integers(len(names))
        energy = lines[which] if which < len(lines) else CONTINUUM[0] * (CONTINUUM[1] / CONTINUUM[0]) ** rng.random()
        passed_on = rng.uniform(0.2, 0.8) * (len(names) > 1 and energy > 300 and rng.random() < SCATTERED)
        rows.append((time, names[crystal], energy * (1 - passed_on), "particle", group))
        if passed_on:
            rows.append((time, names[(crystal + 1) % len(names)], energy * passed_on, "particle", group))
    for time in np.arange(10.0, lab.samples / FS - 10, HEATER_PERIOD):
        rows += [(time, name, HEATER_ENERGY, "pulser", -1) for name in names]
    return np.sort(np.array(rows, dtype=TRUTH), order="time")
