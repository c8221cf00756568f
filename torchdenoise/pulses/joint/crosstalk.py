"""How much of one channel's pulses appears in others.

Crosstalk is in proportion to every pulse. An event that hit two channels is an outlier from that line, and is left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.shape import Marks
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Span, evenly
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.spectral.whitening import Whitener, causal, filter_levels

# The taps look one sample ahead, for the slope.
FUTURE = 1
# The time constants of the thermal paths, in decay times of the pulse. Together they make any slow, smooth copy.
THERMAL = (0.12, 0.35, 1.0, 2.5)
PATHS = 2 + len(THERMAL)
# In σ: for the likely paths, a plain copy in one channel or in all alike, and for the others.
PLAIN_SIGNIFICANCE, SIGNIFICANCE = 3.5, 4.5
MIN_EVENTS, QUIET_TIMES = 4, 2000
# Shapes and paths are known to about this share.
SHAPE_DOUBT = 0.05
TRIED_SLOPES, ONE_SIZE = 24, 0.02
# The shares of the events that must lie on the line, and that must show nothing to disprove it.
MAJORITY, DISPROVING = 0.4, 0.1


@dataclass(frozen=True)
class Crosstalk:
    """Into one channel, in its units per unit of the source.

    Attributes:
        share, error: The best plain copy, whether or not it is significant.
        taps: The significant paths, as a filter on the source. None if there is none.
        size: The share that those paths amount to.
        sigma: The amplitude of a copy of one σ.
        precision, pull: Its row of the plain copies' inverse covariance, and what the paths leave along its own copy.
        is_certain: Whether this pair alone shows it.
        is_ambiguous: Whether the pulses have too few sizes to tell it from a heater that fires in both channels.
    """

    share: float
    error: float
    taps: np.ndarray | None
    size: float
    sigma: float
    precision: np.ndarray
    pull: float
    is_certain: bool
    is_ambiguous: bool

    @property
    def plain(self) -> float | None:
        """The share that is taken out, unless that is more than a plain copy."""
        if self.taps is None:
            return 0.0
        return float(self.taps[FUTURE]) if np.count_nonzero(self.taps) == 1 else None


def paths(marks: Marks) -> np.ndarray:
    """``[path, taps]``: resistive, capacitive or inductive, and then the thermal ones."""
    decay = max(1, round(marks.decay))
    taps = np.zeros((PATHS, FUTURE + int(5 * max(THERMAL) * decay) + 2))
    taps[0, FUTURE], taps[1, : 2 * FUTURE + 1] = 1, np.array([0.5, 0, -0.5]) * max(1, marks.peak - marks.onset)
    for row, share in zip(taps[2:], THERMAL, strict=True):
        row[FUTURE:] = np.exp(-np.arange(len(row) - FUTURE) / (share * decay))
        row /= row.sum()
    return taps


def _responses(
    values: np.ndarray, segments: Sequence[Span], whitener: Whitener, shapes: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Inner products ``[start, path]`` in one receiver's metric, NaN near holes, and those of the paths themselves."""
    good = np.isfinite(values)
    good[[start for start, _ in segments]] = False
    rung, x = filter_levels(good, len(whitener.filters) - 1), np.where(good, values - values[good.argmax()], 0)
    whitened = causal(x, whitener.filters[-1])
    rows = whitener.in_full(shapes)[:, : shapes.shape[-1]]
    holes = np.r_[0, np.cumsum(rung < len(whitener.filters) - 1)]
    products = np.array([rows @ whitened[start : start + rows.shape[-1]] for start in starts.tolist()])
    products[holes[starts + rows.shape[-1]] > holes[starts]] = np.nan
    return products, rows @ rows.T


def measure_crosstalk(
    model: Model,
    average: np.ndarray | None,
    onsets: np.ndarray,
    amplitudes: np.ndarray,
    receivers: Sequence[tuple[np.ndarray, Whitener]],
    segments: Sequence[Span],
    alike: np.ndarray,
    in_records: bool,
) -> list[Crosstalk] | None:
    """None if there are too few pulses.

    Args:
        average: The source's pulse from ``model.grid.lead`` samples before its onset on, if the model's is not it.
        receivers: Each one's samples, without those of its own pulses that come at other times, and its noise.
        alike: Which receivers are channels of the source's kind, and so may all get the same share.
        in_records: Then the part that is the same in every record is no evidence.
    """
    marks = model.marks if average is None else Marks.of(average, np.arange(len(average)) - model.grid.lead)
    taps, limits = paths(marks), np.array(segments)
    lead, length = model.grid.lead, model.grid.lead + int(marks.peak + 4 * marks.decay)
    onsets = np.round(onsets).astype(np.int64)
    room = limits[np.searchsorted(limits[:, 0], onsets, "right") - 1, 1] - onsets + lead
    length = min(length, int(np.median(room))) if in_records and len(room) else length
    pulse = model.template(length + FUTURE, lead, amplitude=float(np.median(amplitudes)) if len(amplitudes) else 0)[0]
    if average is not None:
        pulse = np.pad(average, (0, length + FUTURE), "edge")
    shapes = np.stack([np.convolve(pulse, row)[FUTURE : FUTURE + length] for row in taps])
    starts, last = onsets - lead, segments[-1][1] - length
    starts, amplitudes = (part[(starts > 0) & (starts <= last)] for part in (starts, amplitudes))
    if len(starts) < MIN_EVENTS:
        return None
    quiet = np.unique(np.linspace(0, last, QUIET_TIMES).astype(np.int64))
    quiet = np.delete(quiet, pairs_within(quiet, starts, model.width + marks.decay)[0])
    responses, grams = zip(
        *(_responses(x, segments, w, shapes, np.r_[starts, quiet]) for x, w in receivers), strict=True
    )
    products = np.hstack(responses)
    events, noise = products[: len(starts)], products[len(starts) :]
    whole = np.isfinite(events).all(1)
    design = np.zeros((products.shape[1],) * 2)
    for index, gram in enumerate(grams):
        design[PATHS * index : PATHS * (index + 1), PATHS * index : PATHS * (index + 1)] = gram
    whitening = _whitening_of(noise[np.isfinite(noise).all(1)], design)
    events, amplitudes = events[whole] @ whitening.T, amplitudes[whole]
    agreed = _on_the_line(events, amplitudes) if len(events) >= MIN_EVENTS else None
    if agreed is None:
        return None
    design = whitening @ design
    events, amplitudes = _without_lone_support(events[agreed], amplitudes[agreed], design, alike)
    if (fitted := _slope(events, amplitudes, in_records)) is None:
        return None
    (slope, exposure), ambiguous = fitted, bool(_votes(amplitudes).sum() < 2.5)
    chosen = _significant_paths(slope * exposure, design * exposure, alike)
    # Once crosstalk is shown, the mean record measures it better, unless that holds something else too.
    direct = _slope(events, amplitudes, False) if in_records and chosen.any() else None
    if direct and np.sum((direct[0] - slope) ** 2) * exposure**2 < len(slope) + 5 * np.sqrt(2 * len(slope)):
        slope, exposure = direct
        chosen = _significant_paths(slope * exposure, design * exposure, alike)
    observed, design = slope * exposure, design * exposure
    found = []
    for index, gram in enumerate(grams):
        own = chosen[PATHS * index : PATHS * (index + 1)]
        # Beside the paths that were found into the other receivers.
        columns = design[:, [PATHS * index, *(column for column in np.flatnonzero(chosen) if column // PATHS != index)]]
        estimator = np.linalg.pinv(columns)[0]
        share, error = float(estimator @ observed), float(np.linalg.norm(estimator))
        size = float(np.sqrt(own @ gram @ own / gram[0, 0]))
        own_taps, column = np.trim_zeros(own @ taps, "b") if own.any() else None, design[:, PATHS * index]
        evidence = column @ design[:, ::PATHS], float(column @ (observed - design @ chosen)), bool(own.any())
        found.append(Crosstalk(share, error, own_taps, size, gram[0, 0] ** -0.5, *evidence, ambiguous))
    return found


def _whitening_of(noise: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The receivers share noise, so their differences tell crosstalk far better than each alone does."""
    scale = np.sqrt(expected.diagonal())
    noise = noise / scale
    if len(noise):
        noise = noise[(np.abs(noise) < 5 * np.array([robust_spread(column) for column in noise.T]).clip(1)).all(1)]
    # With few quiet times, the receivers are taken to be nearly independent.
    prior = len(scale) / (len(scale) + len(noise)) if len(noise) > 3 * len(scale) else 1.0
    covariance = prior * expected / np.outer(scale, scale) + (1 - prior) * noise.T @ noise / max(1, len(noise))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance + 1e-9 * np.eye(len(scale)))) / scale)


def _votes(amplitudes: np.ndarray) -> np.ndarray:
    """Pulses of one size share one vote, since a heater that fires in two channels makes a line of its own."""
    ordered = np.sort(amplitudes)
    alike = np.searchsorted(ordered, amplitudes * (1 + ONE_SIZE), "right") - np.searchsorted(
        ordered, amplitudes / (1 + ONE_SIZE)
    )
    return np.asarray(1 / alike)


def _misfit(left: np.ndarray, slope: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """χ² over the most that an event on the line would have."""
    count = left.shape[1]
    chi2 = (left**2).sum(1) / (1 + SHAPE_DOUBT**2 * (slope @ slope) * amplitudes**2 / count)
    return np.asarray(chi2 / (count + 5 * np.sqrt(2 * count)))


def _on_the_line(events: np.ndarray, amplitudes: np.ndarray) -> np.ndarray | None:
    """The events that agree on one slope. None if most do not."""
    votes, larger = _votes(amplitudes), np.argsort(-amplitudes)[: max(MIN_EVENTS, len(amplitudes) // 2)]

    def agreeing(slope: np.ndarray) -> np.ndarray:
        return _misfit(events - np.outer(amplitudes, slope), slope, amplitudes) < 1

    # A slope from one event has that event's noise, so each is improved with those that nearly agree.
    lines = []
    for row in evenly(larger, TRIED_SLOPES):
        slope = events[row] / amplitudes[row]
        for doubt in (1 + (amplitudes / amplitudes[row]) ** 2, 1, 1):
            near = _misfit(events - np.outer(amplitudes, slope), slope, amplitudes) < doubt
            slope = amplitudes[near] @ events[near] / (amplitudes[near] @ amplitudes[near]) if near.any() else slope
        lines.append(agreeing(slope))
    best, nothing = max(lines, key=lambda line: votes @ line), agreeing(np.zeros(events.shape[1]))
    # A second hit can add to crosstalk but not take it away, so a few events without any disprove it.
    if (nothing & ~best).sum() >= max(MIN_EVENTS - 1, DISPROVING * best.sum()):
        return nothing
    return best if best.sum() >= MIN_EVENTS and votes @ best >= MAJORITY * votes.sum() else None


def _without_lone_support(
    events: np.ndarray, amplitudes: np.ndarray, design: np.ndarray, alike: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The largest pulse can draw a line through a chance hit beside it. Along that line the others then disagree."""
    while len(events) > MIN_EVENTS:
        exposure = np.linalg.norm(amplitudes)
        line = design @ _significant_paths(amplitudes @ events / exposure, design * exposure, alike)
        if not line.any():
            break
        along, others = events @ line / np.linalg.norm(line), exposure**2 - amplitudes**2
        expected = amplitudes * (amplitudes @ along - amplitudes * along) / others
        excess = (along - expected) / np.sqrt(exposure**2 / others + (SHAPE_DOUBT * along) ** 2)
        if excess.max() < PLAIN_SIGNIFICANCE:
            break
        events, amplitudes = np.delete(events, excess.argmax(), 0), np.delete(amplitudes, excess.argmax())
    return events, amplitudes


def _slope(events: np.ndarray, amplitudes: np.ndarray, offset: bool) -> tuple[np.ndarray, float] | None:
    """Of white ``[event, value]`` against the amplitudes, and the inverse of its error."""
    x, y = amplitudes - offset * amplitudes.mean(), events - offset * events.mean(0)
    if not (exposure := np.linalg.norm(x)) > 0:
        return None
    slope = x @ y / exposure**2
    return slope, float(exposure / max(1.0, float(np.mean((y - np.outer(x, slope)) ** 2))) ** 0.5)


def _significant_paths(observed: np.ndarray, design: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """Each receiver's paths, added one by one for as long as the data call for them."""
    count = design.shape[1]
    candidates = np.hstack([np.eye(count), np.kron(alike, np.eye(PATHS)[0])[:, None]])
    needed = (
        np.r_[np.tile([PLAIN_SIGNIFICANCE] + [SIGNIFICANCE] * (PATHS - 1), count // PATHS), PLAIN_SIGNIFICANCE] ** 2
    )
    columns, chosen = design @ candidates, list[int]()
    while True:
        basis = np.linalg.qr(columns[:, chosen])[0]
        new = columns - basis @ (basis.T @ columns)
        sizes = (new**2).sum(0)
        gains = np.divide(
            (observed @ new) ** 2, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-10 * (columns**2).sum(0)
        )
        if (gains < needed).all():
            break
        chosen.append(int((gains - needed).argmax()))
    # The likeliest few paths would leave a part of any other copy than a plain one, and that part changes energies.
    shaped = {path // PATHS for path in chosen if path % PATHS and path < count}
    chosen = sorted({*chosen, *(path for path in range(count) if path // PATHS in shaped)})
    return np.asarray(candidates[:, chosen] @ np.linalg.lstsq(columns[:, chosen], observed, rcond=None)[0])
