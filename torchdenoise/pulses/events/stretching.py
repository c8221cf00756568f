"""Each event's own rise and decay, as the factors by which a template must be stretched to fit it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchdenoise.pulses.engine.noise_model import InverseCovariance
from torchdenoise.pulses.model.template import Landmarks, baseline, continued

# Stretches are logarithms. The template is drawn at multiples of the first number, and no further than the second.
LATTICE, MOST_STRETCH = 0.1, 2.5
# One step of the fit goes no further than this. It is also the σ that keeps a faint pulse's stretches finite.
LONGEST_STEP = 0.5
MAX_STEPS = 10
# In σ: a smaller change of shape is left to a single linear step.
CLEAR_CHANGE = 4.0
# The template is drawn so near to an event's time that the rest, as a share of the rise, is below this over the root
# of the event's size. What a linear shift then misses is far below the noise.
SHIFT_PRECISION = 0.3
CACHED_SAMPLES = 2**22


@dataclass(frozen=True)
class Stretch:
    """A template fitted to one event.

    Attributes:
        logs: The logarithms of the factors on its rise and on its decay.
        shift: Its delay in samples.
        gain: The χ² that it explains.
        size, deviations: Of the unstretched template, in σ: its amplitude, and what the event has beyond it along a
            slower rise, a slower decay and a blur. In noise, each of those three has unit variance.
    """

    logs: np.ndarray
    shift: float
    amplitude: float
    gain: float
    size: float
    deviations: np.ndarray

    @property
    def place(self) -> np.ndarray:
        """A point for the event's rise and decay. Two points lie as far apart as the share by which pulses differ."""
        return np.asarray(self.deviations[:2] / math.copysign(max(1, abs(self.size)), self.size))


class Stretcher:
    """Fits events of the template's length, in the noise that has the ``inverse`` covariance."""

    def __init__(self, template: np.ndarray, inverse: InverseCovariance) -> None:
        from scipy.interpolate import CubicSpline

        self.marks, self.length, self.inverse = Landmarks.of(template), len(template), inverse
        shape = continued(template, 4 * self.length) - baseline(template)
        self._curve = CubicSpline(np.arange(len(shape)), shape, extrapolate=False)
        self._node = lru_cache(max(8, CACHED_SAMPLES // (5 * self.length)))(self._make_node)

    def shape(self, logs: np.ndarray, length: int) -> np.ndarray:
        """Return the template with its rise and its decay stretched. Its onset stays where it is."""
        return self._rows(np.arange(length) - self.marks.onset, *np.exp(logs))[0]

    def _rows(self, time: np.ndarray, rise: float, decay: float) -> np.ndarray:
        """Return the stretched shape, its derivatives by the shift and by the two stretches, and its blur."""
        peak = rise * self.marks.rise
        is_rising = time < peak
        pace = np.where(is_rising, 1 / rise, 1 / decay)
        source = self.marks.onset + np.where(is_rising, time / rise, self.marks.rise + (time - peak) / decay)
        value, slope, curvature = (np.nan_to_num(self._curve(source, order)) for order in range(3))
        earlier = -slope * pace
        return np.stack([value, earlier, earlier * time.clip(max=peak), earlier * (time - peak).clip(0), curvature])

    def _make_node(self, rise: int, decay: int, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights for an event's projections on the orthonormalised rows, and their Cholesky factor."""
        time = np.arange(self.length) - self.marks.onset - shift
        rows = self._rows(time, math.exp(rise * LATTICE), math.exp(decay * LATTICE))
        weighted = self.inverse.times(rows)
        gram = weighted @ rows.T
        # For a rise of one sample, a stretch is the same as a shift.
        factor = np.linalg.cholesky(gram + 1e-6 * np.diag(gram.diagonal()) + 1e-12 * gram[0, 0] * np.eye(len(gram)))
        return np.linalg.solve(factor, weighted), factor

    def fit(self, event: np.ndarray, shift: float = 0.0) -> Stretch:
        """Fit an event whose pulse is about ``shift`` samples later than the template's."""
        event, rise = event - event[0], self.marks.rise
        size = abs(float(self._node(0, 0, 0.0)[0][0] @ event))
        spacing = 2.0 ** math.floor(math.log2(SHIFT_PRECISION * rise / math.sqrt(max(1, size))))
        shift, unstretched = self._at_best_time(event, round(shift / spacing) * spacing, spacing)
        node = 0, 0, shift
        visited: set[tuple[int, int, float]] = set()
        while node not in visited and len(visited) < MAX_STEPS:
            visited.add(node)
            weights, factor = self._node(*node)
            projections = weights @ event
            amplitude, delay, steps = _linear_step(projections, factor)
            logs = (np.array(node[:2]) * LATTICE + steps.clip(-LONGEST_STEP, LONGEST_STEP)).clip(
                -MOST_STRETCH, MOST_STRETCH
            )
            shift = node[2] + min(rise, max(-rise, delay))
            if np.linalg.norm(projections[2:4]) > CLEAR_CHANGE and np.abs(steps).max() > LATTICE / 2:
                node = round(logs[0] / LATTICE), round(logs[1] / LATTICE), round(shift / spacing) * spacing
        gain = float(projections[:4] @ projections[:4])
        return Stretch(logs, shift, amplitude, gain, float(unstretched[0]), unstretched[2:])

    def _at_best_time(self, event: np.ndarray, shift: float, spacing: float) -> tuple[float, np.ndarray]:
        """Return the multiple of ``spacing`` at which the unstretched template fits best, and the projections there."""
        for step in range(MAX_STEPS):
            weights, factor = self._node(0, 0, shift)
            projections = weights @ event
            if abs(projections[0]) < CLEAR_CHANGE or step == MAX_STEPS - 1:
                break
            delay = projections[1] / factor[1, 1] * factor[0, 0] / projections[0]
            if abs(delay) < spacing:
                break
            shift += round(min(self.marks.rise, max(-self.marks.rise, delay)) / spacing) * spacing
        return shift, projections


def _linear_step(projections: np.ndarray, factor: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the amplitude, and the changes of the shift and of the two stretches, that fit best near a node."""
    size, amplitude = float(projections[0]), float(projections[0] / factor[0, 0]) or np.finfo(float).tiny
    slopes = factor[1:4, 1:4] * amplitude
    prior = np.diag([1e-12, 1 / LONGEST_STEP**2, 1 / LONGEST_STEP**2])
    steps = np.linalg.solve(slopes @ slopes.T + prior, slopes @ projections[1:4]) if size else np.zeros(3)
    return amplitude, float(steps[0]), steps[1:]


def rise_and_decay(template: np.ndarray) -> tuple[float, float]:
    """Return a template's samples from 10% to 90% of its height, and from its peak down to 1/e of that."""
    marks = Landmarks.of(template)
    shape = continued(template, 4 * len(template)) - baseline(template)
    shape = shape / shape[marks.peak]
    rising = np.maximum.accumulate(shape[marks.onset : marks.peak + 1])
    low, high = np.interp([0.1, 0.9], rising, np.arange(len(rising)))
    falling = np.minimum.accumulate(shape[marks.peak :])
    return float(high - low), float(np.interp(-1 / math.e, -falling, np.arange(len(falling))))
