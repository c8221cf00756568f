"""Finding the lines in a spectrum of amplitudes, whatever their widths and whatever lies under them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from torchdenoise.energy.peaks import MIN_EVENTS, Peak, peak_near, split_peak
from torchdenoise.errors import InputError

# In σ over the higher of its two sides. A weak line may be chance, and counts only where a pattern expects it.
WEAK, SPLIT, CLEAR = 3.2, 4.0, 5.0
# In widths from the centre: the end of the core, the start of each side, and the ends that a side may have.
CORE, GAP, SIDES = 1.5, 2.0, 2.0 ** np.arange(2, 9)
# As shares of a line's amplitude: its σ at most, and how far the background is taken to be flat.
WIDEST, FLAT = 0.12, 0.3
# A continuum may fall as fast as this power of the amplitude, which must not make its edge a line.
STEEPEST = 3.0
MAX_LINES = 40
# One line is two if that raises the log-likelihood by this much, and if they lie apart by this share of their
# amplitude. A closer doublet is usually named by its mean energy.
PAIR_EVIDENCE, PAIR_DISTANCE = 5.0, 0.02
# The parts of an X-ray line lie within this share of its energy.
SATELLITES = 0.004


@dataclass(frozen=True)
class Line:
    peak: Peak
    significance: float

    @property
    def is_clear(self) -> bool:
        return self.significance >= CLEAR


def _excess(core: np.ndarray, side: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """In σ, that the core is denser than a side of this many widths: the root of the likelihood ratio."""
    total, share = (core + side).clip(1), 2 * CORE / (2 * CORE + length)
    squared = 2 * (xlogy(core, core / (total * share)) + xlogy(side, side / (total * (1 - share))))
    return np.asarray(np.sqrt(squared.clip(0)) * (core > total * share))


def _candidates(ordered: np.ndarray, width: float, allowed: tuple[float, float]) -> np.ndarray:
    """Rows of centre, width, count and significance, for centres in the range that is ``allowed``."""
    centres = np.unique(np.ceil(2 * ordered[(ordered >= allowed[0]) & (ordered <= allowed[1])] / width)) * width / 2

    def count(first: float, last: float) -> np.ndarray:
        return np.abs(
            np.searchsorted(ordered, centres + last * width) - np.searchsorted(ordered, centres + first * width)
        )

    core, sides = count(-CORE, CORE), []
    for sign in (-1, 1):
        counts = [count(sign * GAP, sign * end) for end in SIDES]
        excess = [
            _excess(core, side, (end - GAP) / (1 + (end + GAP) / 2 * width / centres) ** STEEPEST)
            * (end * width <= np.maximum(FLAT * centres, 2 * SIDES[0] * width))
            for side, end in zip(counts, SIDES, strict=True)
        ]
        # Far sides would also flatter a part of a wider line, which does not fall off at once.
        falls = counts[0] / (SIDES[0] - GAP) < core / (4 * CORE)
        sides.append(np.where(falls, np.max(excess, axis=0), excess[0]))
    rows = np.stack([centres, np.full(len(centres), width), core, np.minimum(*sides)], axis=1)
    return rows[(core >= MIN_EVENTS) & (rows[:, 3] >= WEAK)]


def _strongest(rows: np.ndarray) -> list[np.ndarray]:
    """The most significant rows that do not overlap. One that only spans narrower lines gives way to them."""
    chosen: list[np.ndarray] = []
    while len(rows) and len(chosen) < MAX_LINES:
        centre, width, count, _ = best = rows[rows[:, 3].argmax()]
        distance = np.abs(rows[:, 0] - centre)
        parts = _strongest(rows[(distance < GAP * width) & (rows[:, 1] < width / 2.5) & (rows[:, 3] >= SPLIT)])
        chosen += parts if len(parts) > 1 and sum(part[2] for part in parts) > 0.6 * count else [best]
        rows = rows[distance > GAP * (width + rows[:, 1])]
    return chosen


def find_lines(amplitudes: np.ndarray, resolution: float, blur: float = 0.0) -> list[Line]:
    """The positive ones, in rising order. None is narrower than the ``resolution``, or the share ``blur`` of itself."""
    ordered = np.sort(amplitudes[np.isfinite(amplitudes) & (amplitudes > 0)])
    if len(ordered) < MIN_EVENTS:
        return []
    narrowest = max(resolution, 1e-7 * ordered[-1])
    widths = narrowest * 2 ** np.arange(0, max(1.1, np.log2(WIDEST * ordered[-1] / narrowest)), 0.5)
    rows = [
        _candidates(ordered, width, (width / WIDEST * (width > 2 * narrowest), width / blur if blur else np.inf))
        for width in widths
    ]
    found, lines = _strongest(np.vstack(rows)), list[Line]()
    for centre, width, _, significance in sorted(found, key=lambda row: -row[3]):
        try:
            peak = peak_near(amplitudes, centre, width, max(narrowest, blur * centre), [row[0] for row in found])
        except InputError:
            continue
        is_tail = any(abs(peak.mean - line.peak.mean) < GAP * (peak.sigma + line.peak.sigma) for line in lines)
        if peak.count >= MIN_EVENTS and not is_tail:
            lines.append(Line(peak, float(significance)))
    return sorted(lines, key=lambda line: line.peak.mean)


def without_satellites(lines: list[Line]) -> list[Line]:
    """Return the lines without those that lie so close to a fuller one that they may be a part of its shape."""

    def is_satellite(own: Peak) -> bool:
        near = (line.peak for line in lines if abs(line.peak.mean / own.mean - 1) < SATELLITES)
        return max(near, key=lambda peak: peak.count) is not own

    return [line for line in lines if not is_satellite(line.peak)]


def with_pairs_split(amplitudes: np.ndarray, lines: list[Line], resolution: float) -> list[Line]:
    """Return the lines with each that is really two sparse ones split in two."""
    result = []
    for line in lines:
        peaks = [line.peak]
        if line.peak.count >= 3 * MIN_EVENTS and 3 * line.peak.sigma > PAIR_DISTANCE * line.peak.mean:
            (lower, upper), evidence = split_peak(amplitudes, line.peak, resolution)
            is_apart = upper.mean - lower.mean > max(GAP * (lower.sigma + upper.sigma), PAIR_DISTANCE * line.peak.mean)
            if is_apart and evidence > PAIR_EVIDENCE and min(lower.count, upper.count) >= MIN_EVENTS:
                peaks = [lower, upper]
        total = sum(peak.count for peak in peaks)
        result += [Line(peak, line.significance * np.sqrt(peak.count / total)) for peak in peaks]
    return result
