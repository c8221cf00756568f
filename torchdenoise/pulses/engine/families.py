"""One round of learning for the shapes: each is improved, odd pulses may found a family, and needless ones go."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.building import completed, edge, needed_length, plain, regridded, tapered
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.fit import NEAR, Fit
from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.reshaping import SEVERAL, Evidence, Reshaped
from torchdenoise.pulses.engine.scatter import UNTESTED, measured
from torchdenoise.pulses.engine.shape import REPEATABILITY, UNLEARNED, Shape
from torchdenoise.pulses.engine.transients import amplitudes, by_shape, restarted, sizes
from torchdenoise.quality.spans import pairs_within

# Pulses are another family if their shape differs by this share. A pulser is told apart by less.
DISTINCT, DISTINCT_PULSER, MOST_SHAPES = 0.1, 0.003, 6
# A trend is known beyond its range to one in so many parts.
TREND_PARTS = 3
# A shape has settled once a round changes its largest pulse by less than this many σ, or than its errors explain.
SETTLED, SETTLED_ERRORS = 3.0, 6.0
# Of what a round has changed in a shape, these shares are taken to remain as its error and as its misfit.
ERROR_LEFT, MISFIT_LEFT = 1 / 6, 1 / 20
# No trend that the data could have missed adds more than this share for each multiple of the largest amplitude.
UNSEEN_TREND = 0.02
# Events whose neighbours raise their variance by more than this factor say little of a shape.
CROWDED = 1.5
# Nor do those that have under this share of a neighbour's size.
OVERSHADOWED = 0.05
# A step, a pulser's pulse or one of the other sign may be a patch on the pulse before it, if it has under this share.
PATCH = 0.05
# So may a kind of transient of which this share lies at one lag.
MOSTLY = 0.7


def main_sign(size: np.ndarray) -> int:
    """Return the sign that holds more of the signal. Many small blips do not decide it, and nor does one glitch."""
    most = np.sort(np.abs(size))[-SEVERAL:].min(initial=np.inf)
    return -1 if size.clip(-most, most).sum() < 0 else 1


def patches_in(fit: Fit) -> np.ndarray:
    """Mark the rows that may stand in for errors of the shapes, which could then never be learned."""
    model, rows, size = fit.model, fit.rows, sizes(fit.rows)
    own, other = pairs_within(rows["time"], rows["time"], model.reach)
    lag, is_together = rows["time"][own] - rows["time"][other], rows["start"][own] == rows["start"][other]
    is_odd = (rows["shape"] == STEP) | (amplitudes(rows) < 0) | rows["is_pulser"]
    is_dwarfed = (lag > 0) & (size[own] < np.where(is_odd[own], PATCH, REPEATABILITY) * size[other])
    marked = np.isin(np.arange(len(rows)), own[is_dwarfed & is_together])
    # A kind of transient that mostly follows a particle at one lag is a part of it.
    particles = np.r_[-np.inf, rows["time"][rows["shape"] == PARTICLE]]
    before = particles[np.searchsorted(particles, rows["time"]) - 1]
    lags = np.where(before >= rows["start"], rows["time"] - before, np.inf).clip(max=model.reach)
    for shape, members in by_shape(rows):
        is_echo = (np.abs(lags[members] - np.median(lags[members])) < model.width / 2) & (lags[members] < model.reach)
        if shape not in (PARTICLE, model.pulser) and is_echo.sum() >= max(SEVERAL, MOSTLY * len(members)):
            marked[members] |= is_echo
    return np.asarray(marked & ~rows["is_clipped"])


class Families:
    """The shapes of a fit as they are being improved, with its ``rows``.

    Attributes:
        base: The given template on the model's grid, or zeros.
        is_pulser_alike: Whether an earlier round has shown that the pulser has the particles' shape.
        is_settled: Whether the round has changed nothing that matters.
    """

    def __init__(self, fit: Fit, base: np.ndarray, is_pulser_alike: bool) -> None:
        self.fit, self.model, self.base = fit, fit.model, base
        self.rows = restarted(self.model, fit.rows)
        self.shapes, self.pulser = list(self.model.shapes), self.model.pulser
        self.is_settled, self.is_pulser_alike = True, is_pulser_alike

    def improve(self, has_trend: bool, may_grow: bool, is_detailed: bool) -> None:
        labels = self._labels()
        if (labels >= 0).sum() < SEVERAL:
            return
        model, rows = self.model, self.fit.rows
        evidence = Evidence(self.fit, rows[labels >= 0], is_detailed)
        nothing, misses = 0 * self.base, np.zeros(len(rows))
        for index in np.flatnonzero(np.bincount(labels[labels >= 0]) >= SEVERAL).tolist():
            chosen = np.flatnonzero(labels == index)
            if index == STEP:
                made = evidence.reshaped(chosen, edge(model.grid, model.rise, len(nothing)), model.rise)
            elif index == PARTICLE:
                made = evidence.reshaped(chosen, evidence.with_smooth_tail(self.base), model.width, has_trend)
                misses[chosen] = made.misses * made.is_odd
            else:
                made = evidence.reshaped(chosen, nothing, model.width)
            self.shapes[index] = self._improved(self.shapes[index], made, rows[chosen])
            if index != STEP and np.median(amplitudes(rows[chosen])) < 0:
                self._turn_over(index)
        odd = np.flatnonzero(misses > DISTINCT)
        if may_grow and len(odd) >= SEVERAL and len(self.shapes) < MOST_SHAPES:
            made = evidence.reshaped(odd, nothing, model.width)
            members = odd[made.misses < np.maximum(DISTINCT, misses[odd] / 2)]
            self.rows["shape"][members] = len(self.shapes)
            self.shapes.append(Shape(plain(made.curves[0]), made.top))

    def _labels(self) -> np.ndarray:
        """Return the shape that each row is to teach, or −1. The pulser gets one of its own once there are others."""
        model, fit, rows = self.model, self.fit, self.fit.rows
        events, onsets = Events(model, rows), rows["time"].astype(np.int64)
        holes = np.cumsum(np.r_[0, ~fit.is_seen])
        is_whole = holes[onsets + model.width] == holes[(onsets - model.grid.lead // 2).clip(0)]
        is_apart = events.crowding < max(CROWDED, np.median(np.r_[events.crowding, 1]))
        own, other = pairs_within(rows["time"], rows["time"], NEAR * model.width)
        is_apart[own[sizes(rows)[own] < OVERSHADOWED * sizes(rows)[other]]] = False
        is_telling = is_whole & is_apart & (sizes(rows) > model.threshold / 2 * rows["level"])
        is_pulser = is_telling & rows["is_pulser"]
        is_particle = is_telling & (rows["shape"] == PARTICLE) & ~is_pulser
        sign = main_sign(events.size[is_particle if is_particle.sum() >= SEVERAL else is_telling & events.is_pulse])
        is_particle &= sign * events.amplitude > 0
        is_apart = is_particle.sum() >= SEVERAL
        if self.base.any() and is_pulser.any():
            is_apart |= np.linalg.norm(np.median(rows["deviation"][is_pulser], axis=0)) > UNTESTED
        if self.pulser == PARTICLE and is_pulser.sum() >= SEVERAL and is_apart and not self.is_pulser_alike:
            self.pulser = len(self.shapes)
            self.shapes.append(self.shapes[PARTICLE])
        self.rows["shape"][rows["is_pulser"]] = self.pulser
        labels = np.where(is_telling, self.rows["shape"], -1)
        labels[(labels == PARTICLE) & (sign * events.amplitude < 0)] = -1
        if self.pulser != PARTICLE and is_pulser.any():
            labels[(labels == self.pulser) & ~is_pulser] = -1
        return labels

    def _turn_over(self, index: int) -> None:
        self.shapes[index] = replace(self.shapes[index], curves=-self.shapes[index].curves)
        self.base = -self.base if index == PARTICLE else self.base
        for name in ("trial", "coefficients"):
            self.rows[name][self.rows["shape"] == index] *= -1

    def _improved(self, old: Shape, made: Reshaped, rows: np.ndarray) -> Shape:
        """Return the shape that was ``made``. It is trusted only as far as it has stopped changing."""
        new, grid = Shape(made.curves, made.top, made.bottom), self.model.grid
        curves = np.stack([new.curve(made.top), old.curve(made.top), made.curves[1]])
        phase = 1 + round(float(np.median(np.ceil(rows["time"]) - rows["time"])) * grid.phases)
        white = self.model.whitened(grid.differences(curves)[:, phase - 1 : phase + 2]).reshape(3, 3, -1)
        free = np.linalg.qr(np.c_[white[0, 1], white[0, 2] - white[0, 0]])[0]
        others = white[1:, 1]
        change, trend = np.linalg.norm(others - others @ free @ free.T, axis=1) / np.linalg.norm(white[0, 1])
        usual = measured(old, rows, about_their_mean=True)
        self.is_settled &= change < max(SETTLED_ERRORS * min(made.error, old.error), SETTLED / sizes(rows).max())
        return replace(
            usual,
            curves=made.curves,
            top=made.top,
            bottom=made.bottom,
            error=min(UNLEARNED, max(made.error, ERROR_LEFT * change)),
            growth=trend / TREND_PARTS + min(2 * made.trend_error, UNSEEN_TREND),
            misfit=min(usual.misfit, made.misfit + MISFIT_LEFT * change),
        )

    def rebuilt(self, noise: Noise, longest: int) -> tuple[Model, np.ndarray]:
        """Return the next round's model, and the rows on the trace's samples."""
        rows, old = self.fit.to_trace(self.rows), self.model
        counts = np.bincount(rows["shape"][(amplitudes(rows) > 0) & ~rows["is_pulser"]], minlength=len(self.shapes))
        counts[[STEP, self.pulser or STEP]] = 0
        order = np.arange(len(counts))
        # The particles have the given template's shape, or else are the most frequent.
        if not self.base.any() and counts.max() > counts[PARTICLE]:
            order[[PARTICLE, int(counts.argmax())]] = counts.argmax(), PARTICLE
            self.is_settled = False
        model = replace(old, shapes=tuple(self.shapes[index] for index in order), noise=noise)
        largest = np.abs(amplitudes(rows)[rows["shape"] != STEP]).max(initial=0)
        model, delays = regridded(model, min(needed_length(model, largest), 2 * longest))
        self.base = tapered(old.grid.at(self.base, model.grid.times + delays[PARTICLE]))
        model = completed(model)

        def is_needed(index: int) -> bool:
            particle = model.shapes[PARTICLE]
            if index in (PARTICLE, STEP):
                return True
            if index == self.pulser:
                onsets = rows["time"][rows["is_pulser"]] + delays[order[index]]
                return (
                    model.distance(index, onset=float(onsets[len(onsets) // 2])) > DISTINCT_PULSER
                    if len(onsets)
                    else False
                )
            # Where the particles' own shape changes much, an odd pulse may only be at the end of their range.
            return counts[order[index]] >= SEVERAL and model.distance(index) > DISTINCT + TREND_PARTS * particle.growth

        kept = list(filter(is_needed, range(len(order))))
        places = np.zeros(len(order), dtype=np.int64)
        places[kept] = np.arange(len(kept))
        rows["time"] += delays[order[rows["shape"]]]
        rows["shape"] = places[order[rows["shape"]]]
        self.is_settled &= len(kept) == len(old.shapes) and model.grid.length <= old.grid.length
        return replace(
            model, shapes=tuple(model.shapes[index] for index in kept), pulser=int(places[self.pulser])
        ), rows
