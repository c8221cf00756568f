"""The transients of a trace, and what follows from their fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.shape import FURTHEST, SIZED, UNLEARNED, Marks
from torchdenoise.pulses.engine.transients import MARGIN, amplitudes, by_shape, misfits, onsets, sizes, weights_of
from torchdenoise.sources import Sliceable, Span

# In σ of the χ² of noise: a fit that leaves more is poor.
POOR = 6.0
# The effect of a deviation on the rise and the decay is measured over this share.
DEVIATION_STEP = 0.03


@dataclass(frozen=True)
class Events:
    """Fitted pulses and steps, in order of time.

    Attributes:
        rows: As ``transients.ROW``, on the trace's samples.
        holes: ``[span, 2]``: transients that no shape fits, and that were left out.
        delay: By how much the pulses follow the times that were given for them.
        level: The σ of the trace's usual noise, over the model's.
        sample: The spans that the model was learned from.
    """

    model: Model
    rows: np.ndarray
    holes: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    delay: float = 0.0
    level: float = 1.0
    sample: Sequence[Span] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> Events:
        return replace(self, rows=self.rows[chosen])

    def in_unit(self, factor: float) -> Events:
        """Return the same events with amplitudes that are this many times as large."""
        shapes = tuple(replace(own, curves=own.curves / factor, top=own.top * factor) for own in self.model.shapes)
        rows = self.rows.copy()
        for name in ("trial", "coefficients", "drawn", "error", "apart", "lone"):
            rows[name] *= factor
        return replace(self, model=replace(self.model, shapes=shapes), rows=rows)

    @cached_property
    def onsets(self) -> np.ndarray:
        return onsets(self.model, self.rows)

    @property
    def amplitude(self) -> np.ndarray:
        return amplitudes(self.rows)

    @property
    def error(self) -> np.ndarray:
        """The σ of each amplitude, with its neighbours, its holes and the noise at its time."""
        return np.asarray(self.rows["error"] * self.rows["level"])

    @property
    def size(self) -> np.ndarray:
        """Each amplitude in σ of the model's noise."""
        return np.copysign(sizes(self.rows), self.amplitude)

    @property
    def is_pulse(self) -> np.ndarray:
        return np.asarray(self.rows["shape"] != STEP)

    @property
    def pulses(self) -> Events:
        """The same without the steps. Its model is a copy that has none of the large tables of a fit."""
        return replace(self[self.is_pulse], model=replace(self.model))

    @property
    def is_inside(self) -> np.ndarray:
        """Marks those that begin within their segment, unlike the tail of an earlier pulse."""
        return np.asarray(self.onsets >= self.rows["start"])

    @property
    def crowding(self) -> np.ndarray:
        """The factor by which its neighbours raise the variance of each amplitude."""
        return np.asarray((self.rows["error"] / self.rows["apart"]) ** 2)

    @cached_property
    def is_poor(self) -> np.ndarray:
        """Marks the fits that leave more than noise and their shape's usual misfit."""
        chance = POOR * np.sqrt(2 * self.model.core) * self.rows["variance"]
        return np.asarray(self.rows["excess"] > chance + (MARGIN * misfits(self.model, self.rows) * self.size) ** 2)

    @cached_property
    def shape_score(self) -> np.ndarray:
        """How far each shape is from a particle's of that size. For particles it is like a Gaussian's size."""
        model, rows, chi2 = self.model, self.rows, self.rows["unlike"].copy()
        particle = model.shapes[PARTICLE]
        for index in set(rows["shape"].tolist()) - {PARTICLE}:
            own = rows["shape"] == index
            amplitude = self.amplitude[own]
            usual = np.trace(particle.scatter) + particle.doubt(amplitude) ** 2 + model.shapes[index].error ** 2
            distance = model.distance(index, float(np.median(amplitude)))
            chi2[own] += distance**2 / ((rows["level"] / self.size)[own] ** 2 + usual)
        # Large pulses may scatter in fewer directions than noise does.
        chance = special.chdtrc(rows["unlike_terms"].clip(1), chi2)
        return np.where(chance > np.finfo(float).tiny, -special.ndtri(chance / 2), np.sqrt(chi2))

    def rise_and_decay(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each pulse's own ``Marks.rise`` and ``Marks.decay``, from its shape's deviations."""
        logs, times = np.zeros((len(self), 2)), self.model.grid.times

        def logs_of(curve: np.ndarray) -> np.ndarray:
            marks = Marks.of(curve[0], times)
            return np.log(np.maximum([marks.rise, marks.decay], times[1] - times[0]))

        # A faint pulse shows little of its own shape.
        deviations = self.rows["deviation"] / (1 + self.rows["deviation_noise"] / UNLEARNED**2)
        for index, own in by_shape(self.rows):
            shape, size = self.model.shapes[index], np.abs(self.amplitude[own])
            anchors = np.linspace(0, min(size.max(), FURTHEST * shape.top), 9)
            usual = np.array([logs_of(shape.curve(anchor)) for anchor in anchors])
            changes = DEVIATION_STEP * shape.curves[SIZED:]
            slopes = [logs_of(shape.typical + own) - logs_of(shape.typical - own) for own in changes]
            logs[own] = np.transpose([np.interp(size, anchors, column) for column in usual.T])
            logs[own] += deviations[own].clip(-1, 1) @ slopes / (2 * DEVIATION_STEP)
        return np.exp(logs[:, 0]), np.exp(logs[:, 1])

    def alone(self, stream: Sliceable, start: int, length: int, own: np.ndarray) -> np.ndarray:
        """Return a window of the first channel without the transients but the pulses in the rows ``own``."""
        others = self._with_steps(self._painted(start, start + length, False, own), start, False)
        return np.asarray(cut(stream, np.array([start]), length)[0] - others[0])

    def occupied(self) -> np.ndarray:
        """Return ``[transient, 2]``: from before each one's rise until it has sunk into the noise."""
        marks = self.model.marks
        rise = marks.peak - marks.onset
        extent = rise + self.is_pulse * 1.3 * marks.decay * (1 + np.log(np.abs(self.size).clip(1)))
        spans = np.stack([self.onsets - rise - 2, self.onsets + extent + 1], axis=1).astype(np.int64)
        return np.asarray(spans.clip(self.rows["start"][:, None], self.rows["stop"][:, None]))

    def signal(self, start: int, stop: int, drawn: bool = False) -> np.ndarray:
        """Return ``[channel, sample]``: the sum of all transients. A step lasts to the end of its segment."""
        return self._with_steps(self._painted(start, stop, drawn), start, drawn)

    def _painted(self, start: int, stop: int, drawn: bool, left_out: np.ndarray | Sequence[int] = ()) -> np.ndarray:
        """Return the sum of the transients as far as their grid reaches."""
        grid, total = self.model.grid, np.zeros((len(self.model.noise.power), stop - start))
        low, high = np.searchsorted(self._firsts, [start - grid.length, stop]).tolist()
        chosen = [row for row in range(low, high) if row not in left_out] if len(left_out) else slice(low, high)
        rows, tables = self.rows[chosen], self.model.values
        if not len(rows):
            return total
        ticks, weights = weights_of(self.model, rows, rows["drawn" if drawn else "coefficients"])
        firsts = grid.firsts(rows["time"])
        begins = np.maximum(np.maximum(firsts, rows["start"]), start)
        ends = np.minimum(np.minimum(firsts + grid.length, rows["stop"]), stop)
        places = np.c_[rows["shape"], ticks, firsts, begins, ends][ends > begins].tolist()
        for own, (shape, tick, first, begin, end) in zip(weights[ends > begins], places, strict=True):
            block = tables[shape][:, tick : tick + len(own), :, begin - first : end - first]
            total[:, begin - start : end - start] += own.ravel() @ block.reshape(len(block), own.size, -1)
        return total

    def _with_steps(self, total: np.ndarray, start: int, drawn: bool) -> np.ndarray:
        """Add what lasts of the steps beyond their grid."""
        (edges, levels), stop = self._lasting[drawn], start + total.shape[-1]
        if len(edges):
            low, high = np.searchsorted(edges, [start, stop], "right").tolist()
            total += np.repeat(levels[low : high + 1], np.diff(np.r_[start, edges[low:high], stop]), axis=0).T
        return total

    @cached_property
    def _firsts(self) -> np.ndarray:
        """Each grid's first sample, made rising where a tail belongs to a later segment than the row after it."""
        return np.maximum.accumulate(self.model.grid.firsts(self.rows["time"]))

    @cached_property
    def _lasting(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the fit and its draw: where the steps' lasting sum changes, and that sum before and after each change."""
        steps, grid, tables = self.rows[~self.is_pulse], self.model.grid, []
        edges = np.r_[np.minimum(grid.firsts(steps["time"]) + grid.length, steps["stop"]), steps["stop"]]
        order = np.argsort(edges, kind="stable")
        for name in ("coefficients", "drawn"):
            heights = np.outer(steps[name][:, 0], self.model.shapes[STEP].curves[0, :, -1])
            tables.append((edges[order], np.cumsum(np.pad(np.r_[heights, -heights][order], ((1, 0), (0, 0))), axis=0)))
        return tables
