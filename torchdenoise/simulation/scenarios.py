"""Simulated stand-ins for the paper's three studies, and others for what it leaves to future work.

The paper's data and parameters are not public. Couplings here are set so that raw resolution over the floor
is near the paper's. What a study tests is that the method reaches the floor, which is known.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from torchdenoise.errors import one_of, positive, whole_number
from torchdenoise.limits import check_loaded_size
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.pulses.template import pulse_shape
from torchdenoise.simulation.sources import Laboratory, unit


@dataclass(frozen=True)
class Simulation:
    """Voltages are in V.

    Attributes:
        floor: The detector's own noise, which no sensor sees.
        floor_psd: Its exact one-sided spectrum on the template's frequencies.
        pulses: The true signal. ``floor + pulses`` is what perfect cleaning would leave.
        lines: The true amplitude of each calibration peak, where pulses of all sizes have one shape.
        trigger: An external trigger channel, if the study has one.
        others: The other detectors of an array, by name.
    """

    fs: float
    target: np.ndarray
    aux: dict[str, np.ndarray]
    floor: np.ndarray
    floor_psd: np.ndarray
    pulses: np.ndarray
    template: np.ndarray
    pulse_times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    pulse_amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    lines: tuple[float, ...] = ()
    trigger: np.ndarray | None = None
    others: dict[str, Simulation] = field(default_factory=dict)

    @property
    def floor_resolution(self) -> float:
        return OptimalFilter.from_psd(self.template, self.floor_psd, self.fs).resolution


@dataclass(frozen=True)
class _Detector:
    """Own noise (white level in V, 1/f knee in Hz) and pulse shape (seconds).

    The largest pulses decay more slowly than the smallest by the share ``slowing``. ``decay`` is midway.
    """

    noise: float
    knee: float
    length: float
    rise: float
    decay: float
    slowing: float = 0.0

    def record(
        self,
        lab: Laboratory,
        coupled: np.ndarray,
        aux: dict[str, np.ndarray],
        times: np.ndarray,
        amplitudes: np.ndarray,
        lines: tuple[float, ...] = (),
        trigger: np.ndarray | None = None,
    ) -> Simulation:
        """``coupled`` is in units of the white noise."""
        floor, template = (
            self.noise * lab.electronics(self.knee),
            pulse_shape(lab.fs, self.length, self.rise, self.decay),
        )
        psd = self.noise**2 * lab.electronics_psd(self.knee, np.fft.rfftfreq(len(template), 1 / lab.fs))
        decays = self.decay * (1 + self.slowing * (amplitudes / amplitudes.max(initial=0) - 0.5))
        pulses = lab.pulses(times, amplitudes, self.rise, decays)
        target = floor + self.noise * coupled + pulses
        return Simulation(lab.fs, target, aux, floor, psd, pulses, template, times, amplitudes, lines, trigger)


def _sensor(lab: Laboratory, seen: np.ndarray, noise: float, gain: float = 0.1) -> np.ndarray:
    return (gain * (seen + noise * lab.electronics(0.5))).astype(np.float32)


def _pulse_tube(lab: Laboratory, count: int, slope: float) -> np.ndarray:
    order = np.arange(1, count + 1)
    return lab.harmonics(lab.cycles(1.4, 0.001, 60), order**-slope * (1 + 0.5 * np.cos(2.4 * order)))


def _paper(lab: Laboratory) -> Simulation:
    mains = lab.harmonics(lab.cycles(60, 0.01), 1 / np.arange(1, 9))
    vibration = (
        _pulse_tube(lab, 40, 0.6) + 0.5 * lab.harmonics(lab.cycles(100), [1]) + 0.35 * lab.earthquakes(60, (7, 17, 37))
    )
    aux = {"antenna": _sensor(lab, mains, 0.02)}
    for axis, (low, high) in zip("xyz", [(0.5, 180), (0.8, 220), (1.1, 150)], strict=True):
        aux[f"acc_{axis}"] = _sensor(lab, lab.band(vibration, low, high), 0.03)
    times = np.round(lab.arrivals(14, dead_time=2) * lab.fs) / lab.fs
    coupled = 0.188 * lab.band(vibration, 1, 60) + 2 * mains
    return _Detector(3.4e-3, 1.0, 1.0, 0.01, 0.1).record(
        lab, coupled, aux, times, lab.rng.choice([1.0, 2.0], len(times)), (1.0, 2.0)
    )


def _light_detector(lab: Laboratory) -> Simulation:
    loop, tube = lab.cycles(60, 0.15, 2), _pulse_tube(lab, 60, 0.8)
    order = np.arange(1, 40)
    ground_loop = lab.harmonics(loop, np.where(order % 2, 0.12, 0.02) / order + (order == 1))
    rattle = unit(lab.band(lab.white(), 10, 20, 2))
    aux = {"antenna": _sensor(lab, ground_loop + 0.6 * lab.harmonics(lab.cycles(35), [1, 0, 0.4]), 0.01)}
    for axis, high in zip("xyz", (400, 300, 8), strict=True):
        aux[f"acc_{axis}"] = _sensor(lab, lab.band(tube + 0.3 * rattle, 0.5, high), 0.05)
    own = lab.arrivals(100, dead_time=1)
    thermistor = (
        lab.band(ground_loop, None, 900) + 0.2 * rattle + lab.pulses(own, lab.rng.uniform(2, 20, len(own)), 0.002, 0.02)
    )
    aux["thermistor"] = _sensor(lab, thermistor, 0.05)
    # A noise run, then one LED run at each energy. The LED fires on the sample clock.
    duration = lab.samples / lab.fs
    times = np.round(np.arange(duration / 2 + 1, duration - 1, 1 / 1.7) * lab.fs) / lab.fs
    photons, line = 6000, 0.135
    amplitudes = line * lab.rng.poisson(photons * np.where(times < 0.75 * duration, 1, 2)) / photons
    trigger = np.zeros(lab.samples, dtype=np.float32)
    trigger[np.round(times * lab.fs).astype(int)[:, None] + np.arange(5)] = 5
    coupled = 1.7 * lab.band(ground_loop, None, 1500) + 0.025 * lab.band(tube, 0.5, 30) + 0.015 * rattle
    return _Detector(0.01, 5.0, 0.5, 0.0004, 0.002).record(
        lab, coupled, aux, times, amplitudes, (line, 2 * line), trigger
    )


def _cuore(lab: Laboratory) -> Simulation:
    tube, sway = _pulse_tube(lab, 50, 0.7), lab.harmonics(lab.cycles(0.6, 0.002, 60), [1, 0.3])
    pump = lab.harmonics(lab.cycles(280.3, 0.003, 60), [1])
    rattle = unit(lab.resonance(lab.white(), 33, 3))
    ground = unit(lab.band(lab.white(), 0.3, 4))
    slow = sway + lab.band(tube, None, 6, 2)
    motion = {"x": tube + 2 * rattle, "y": lab.band(tube, 1, 120) + 0.3 * pump, "z": slow + pump}
    aux = {f"acc_{axis}": _sensor(lab, seen, 0.03) for axis, seen in motion.items()}
    for axis, high in zip("xyz", (8, 12, 20), strict=True):
        aux[f"seis_{axis}"] = _sensor(lab, lab.band(sway + ground + 0.3 * tube, 0.1, high), 0.05)
    heating = unit(lab.band(motion["x"] ** 2, None, 8))
    coupled = (
        2.6 * lab.band(tube, 0.5, 25) + 0.35 * sway + 0.2 * ground + 0.17 * heating + 2.0 * pump + 0.12 * slow * pump
    )
    del motion, heating, ground
    duration, volts_per_kev = lab.samples / lab.fs, 0.57e-3
    pulser, decays = np.arange(100, duration - 20, 200.0), lab.arrivals(330, dead_time=20)
    energies = np.concatenate(
        [np.where(np.arange(len(pulser)) % 2, 3500.0, 960.0), 50 + lab.rng.exponential(400, len(decays))]
    )
    times = np.concatenate([pulser, decays])
    order, lines = np.argsort(times), (960 * volts_per_kev, 3500 * volts_per_kev)
    return _Detector(1.9e-3, 60.0, 10.0, 0.04, 0.4).record(
        lab, coupled, aux, times[order], volts_per_kev * energies[order], lines
    )


def _heating(lab: Laboratory) -> Simulation:
    motion = np.stack([lab.white() for _ in range(3)])
    modes = [
        unit(lab.resonance(np.array(mix) @ motion, f, 10))
        for f, mix in [(23, (0.9, 0.4, -0.2)), (47, (0.2, -0.5, 0.8))]
    ]
    coupled = 0.66 * unit(lab.band(modes[0] ** 2 + modes[1] ** 2, None, 10)) + 0.3 * unit(lab.band(motion[0], 5, 40))
    aux = {
        f"acc_{axis}": (0.1 * (seen + 0.03 * lab.white())).astype(np.float32)
        for axis, seen in zip("xyz", motion, strict=True)
    }
    return _Detector(1e-3, 0.1, 2.0, 0.01, 0.15).record(lab, coupled, aux, np.zeros(0), np.zeros(0))


def _rattling(lab: Laboratory) -> Simulation:
    """A mode at 19 Hz heats the detector only while it presses against a stop, at 1.2 σ on one side."""
    motion = np.stack([lab.white() for _ in range(3)])
    mode = unit(lab.resonance(np.array([0.8, 0.5, -0.3]) @ motion, 19, 8))
    coupled = 1.1 * unit(lab.band(np.maximum(mode - 1.2, 0), None, 2)) + 0.3 * unit(lab.band(motion[0], 1, 10))
    aux = {
        f"acc_{axis}": (0.1 * (seen + 0.03 * lab.white())).astype(np.float32)
        for axis, seen in zip("xyz", motion, strict=True)
    }
    return _Detector(1e-3, 0.1, 4.0, 0.03, 0.3).record(lab, coupled, aux, np.zeros(0), np.zeros(0))


def _drift(lab: Laboratory) -> Simulation:
    sources = [unit(lab.band(lab.white(), None, corner)) for corner in (20, 60, 150)]
    aux = {
        f"acc_{index}": (0.1 * (sum(m * s for m, s in zip(mix, sources, strict=True)) + 0.03 * lab.white())).astype(
            np.float32
        )
        for index, mix in enumerate(np.vstack([np.eye(3), (np.eye(3) + np.roll(np.eye(3), 1, 0)) / 2**0.5]))
    }
    shaking = sum(
        unit(lab.resonance(source, f, q)) for source, f, q in zip(sources, (4, 11, 27), (0.7, 2, 5), strict=True)
    )
    coupled = 0.3 * shaking * (1 + 0.5 * np.sin(2 * np.pi * lab.time / 3600))
    times = np.round(lab.arrivals(120, dead_time=5) * lab.fs) / lab.fs
    return _Detector(1e-3, 0.5, 1.0, 0.005, 0.05).record(lab, coupled, aux, times, np.full(len(times), 0.1), (0.1,))


def _calibration(lab: Laboratory) -> Simulation:
    """A source near a slow calorimeter: a pulse every 4 s, on three lines and a continuum."""
    tube, rattle = _pulse_tube(lab, 30, 0.7), unit(lab.resonance(lab.white(), 2.6, 1.5))
    seen = [tube + 0.5 * rattle, lab.band(tube, 1, 40) - rattle, lab.band(rattle + 0.3 * tube, None, 20)]
    aux = {f"acc_{axis}": _sensor(lab, motion, 0.03) for axis, motion in zip("xyz", seen, strict=True)}
    times, volts_per_kev = lab.arrivals(4), 0.25e-3
    lines, shares = np.array([583.2, 911.2, 2614.5]), [0.15, 0.12, 0.1]
    which = lab.rng.choice(len(lines) + 1, len(times), p=[*shares, 1 - sum(shares)])
    continuum = np.exp(lab.rng.uniform(np.log(50), np.log(2400), len(times)))
    energies = np.where(which < len(lines), lines[which.clip(max=len(lines) - 1)], continuum)
    coupled = 0.9 * lab.band(tube, 0.5, 15) + 1.2 * rattle
    return _Detector(1.2e-3, 5.0, 6.0, 0.03, 0.45, slowing=0.1).record(
        lab, coupled, aux, times, volts_per_kev * energies
    )


def _tower(lab: Laboratory) -> Simulation:
    """Eight calorimeters with two slow thermal modes that no sensor sees, shared events and 0.5% of crosstalk."""
    count, volts_per_kev, detector = 8, 0.25e-3, _Detector(1.2e-3, 5.0, 6.0, 0.03, 0.45)
    tube, rattle = _pulse_tube(lab, 30, 0.7), unit(lab.resonance(lab.white(), 2.6, 1.5))
    aux = {"acc_x": _sensor(lab, tube + 0.5 * rattle, 0.03), "acc_y": _sensor(lab, tube - rattle, 0.03)}
    modes = np.array([unit(lab.band(lab.white(), None, corner)) for corner in (0.3, 1.0)])
    times = lab.arrivals(32 / count)
    hit = np.eye(count, dtype=bool)[lab.rng.integers(count, size=len(times))]
    hit |= np.eye(count, dtype=bool)[lab.rng.integers(count, size=len(times))] & (
        lab.rng.random((len(times), 1)) < 0.09
    )
    made = []
    for own in hit.T:
        continuum = np.exp(lab.rng.uniform(np.log(40), np.log(2400), own.sum()))
        energies = np.where(lab.rng.random(own.sum()) < 0.3, 2614.5, continuum)
        shared = np.array([lab.rng.uniform(2.5, 4.5), lab.rng.normal(0, 1.8)]) @ modes
        coupled = shared + lab.rng.uniform(1, 2) * (lab.band(tube, 0.5, 15) + rattle)
        lines = (2614.5 * volts_per_kev,)
        made.append(detector.record(lab, coupled, aux, times[own], volts_per_kev * energies, lines))
    for upper, lower in zip(made, made[1:], strict=False):
        upper.target[:] += 0.005 * lower.pulses
        lower.target[:] += 0.005 * upper.pulses
    return replace(made[0], others={f"det{number}": own for number, own in enumerate(made[1:], 2)})


def _online(lab: Laboratory) -> Simulation:
    """Four sensors see the vibration 20 ms after the detector. Its loudest part lies above the pulses' band."""
    modes = np.array([unit(lab.resonance(lab.white(), f, q)) for f, q in ((2, 0.6), (40, 7))])
    late, mixes = np.roll(modes, round(0.02 * lab.fs), axis=1), [(1, 6), (0.5, 12), (1.5, 9), (-0.8, 10)]
    aux = {f"acc_{index}": _sensor(lab, np.array(mix) @ late, 0.05) for index, mix in enumerate(mixes)}
    times = lab.arrivals(60, dead_time=5)
    return _Detector(1e-3, 30.0, 4.0, 0.02, 0.2).record(
        lab, np.array([1.3, 20]) @ modes, aux, times, np.full(len(times), 0.2), (0.2,)
    )


def _scintillating(lab: Laboratory) -> Simulation:
    """A crystal with a light detector, near a thorium source. Alphas on its surface give a fifth of the light."""
    tube, rattle = _pulse_tube(lab, 30, 0.7), unit(lab.resonance(lab.white(), 9, 2))
    aux = {"acc_x": _sensor(lab, tube + 0.5 * rattle, 0.03), "acc_y": _sensor(lab, tube - rattle, 0.03)}
    times, volts_per_kev = lab.arrivals(3), 0.25e-3
    lines, shares = np.array([238.632, 583.187, 911.204, 2614.511]), [0.12, 0.12, 0.1, 0.1]
    kind = lab.rng.choice(len(lines) + 2, len(times), p=[*shares, 0.31, 0.25])
    is_alpha = kind > len(lines)
    energies = np.exp(lab.rng.uniform(np.log(60), np.log(2400), len(times)))
    energies[kind < len(lines)] = lines[kind[kind < len(lines)]]
    energies[is_alpha] = lab.rng.uniform(1500, 4000, is_alpha.sum())
    heat = _Detector(1.2e-3, 5.0, 2.0, 0.015, 0.12).record(
        lab, lab.band(tube, 0.5, 15) + rattle, aux, times, volts_per_kev * energies
    )
    photons = lab.rng.poisson(0.5 * energies * np.where(is_alpha, 0.2, 1))
    light = _Detector(1e-3, 2.0, 0.5, 0.004, 0.02).record(
        lab, 1.5 * rattle + lab.band(tube, 2, 60), aux, times - 0.008, 1e-5 * photons
    )
    return replace(heat, others={"light": light})


# Scenario: how it is made, its rate in Hz and its default length in seconds.
SCENARIOS: dict[str, tuple[Callable[[Laboratory], Simulation], float, float]] = {
    "simulation": (_paper, 1000.0, 7200.0),
    "light_detector": (_light_detector, 5000.0, 1200.0),
    "cuore": (_cuore, 1000.0, 10800.0),
    "heating": (_heating, 500.0, 3600.0),
    "rattling": (_rattling, 125.0, 4800.0),
    "drift": (_drift, 1000.0, 7200.0),
    "calibration": (_calibration, 125.0, 7200.0),
    "tower": (_tower, 125.0, 3600.0),
    "online": (_online, 250.0, 2400.0),
    "scintillating": (_scintillating, 500.0, 2400.0),
}


def simulate(scenario: str = "simulation", duration: float | None = None, seed: int = 0) -> Simulation:
    """Return a simulated detector with its sensors and the truth.

    The scenarios are simulation, light_detector, cuore, heating, rattling, drift, calibration, tower, online and
    scintillating.
    """
    one_of("The scenario", scenario, SCENARIOS)
    whole_number("seed", seed, 0, 2**63 - 1)
    make, fs, default = SCENARIOS[scenario]
    seconds = default if duration is None else positive("duration", duration, "seconds")
    check_loaded_size(f"A simulation of {seconds:g} s", 16 * seconds * fs, "Use a shorter duration.")
    return make(Laboratory(fs, max(seconds, 16 / fs), seed))
