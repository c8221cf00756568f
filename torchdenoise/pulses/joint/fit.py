"""Fitting the pulses of several channels together, in their joint noise.

A pulse that is fitted in one channel alone takes some of the shared noise with it. Here the other channels show that
noise, as far as they have no pulse at that time themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.fit import RIDGE, priors_of
from torchdenoise.pulses.engine.model import PARTICLE
from torchdenoise.pulses.engine.transients import COLUMNS, restarted, weights_of
from torchdenoise.pulses.joint.noise import JointNoise
from torchdenoise.pulses.joint.overlaps import Overlaps
from torchdenoise.quality.spans import pairs_within

# The curvature is raised by this share, which covers its errors where pulses in all channels are nearly degenerate.
DAMPING = 0.02
# In σ of a channel alone: a fit that lies further than this from the channel's own has followed another one's glitch.
AGREEMENT = 6.0


@dataclass(frozen=True)
class Pulses:
    """The pulses of all channels in order of time. ``own`` is what each amplitude is in its channel alone."""

    rows: np.ndarray
    channel: np.ndarray
    own: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Pulses]) -> Pulses:
        fields = zip(*((part.rows, part.channel, part.own) for part in parts), strict=True)
        whole = cls(*map(np.concatenate, fields))
        return whole[np.argsort(whole.rows["time"], kind="stable")]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> Pulses:
        return Pulses(self.rows[chosen], self.channel[chosen], self.own[chosen])


class JointFit:
    """The pulses that each channel has shown alone, and what they leave of the data.

    Attributes:
        without: Gives all inputs as ``[record, input, sample]``, without these signals of the pulsing ones.
        pulses: Those that the fit may change. Steps, tails, and clipped or poorly fitted pulses stay as they are.
        is_seen: ``[record, sample]``: marks the samples that are far from any hole or misfit in any input.
        white: ``[record, channel, sample]``: the whitened residual, which is zero at the other samples.
        weighted: ``[channel, sample]``, with the records end to end. Its product with a signal's differences is the
            product of that signal with the residual, both whitened.
    """

    def __init__(
        self,
        noise: JointNoise,
        overlaps: Overlaps,
        alone: Sequence[Events],
        without: Callable[[list[np.ndarray]], np.ndarray],
    ) -> None:
        self.noise, self.overlaps, self.without = noise, overlaps, without
        self.models = [events.model for events in alone]
        self.width = max(model.width for model in self.models)
        self.held, movable = [], []
        for channel, events in enumerate(alone):
            is_held = events.is_poor | events.rows["is_clipped"] | events.rows["is_tail"]
            is_held |= events.rows["shape"] != PARTICLE
            self.held.append(events[is_held])
            rows = events.rows[~is_held]
            rows["lone"] = overlaps.resolutions[channel]
            movable.append(Pulses(rows, np.full(len(rows), channel), events.amplitude[~is_held]))
        self.pulses = Pulses.joined(movable)
        self._is_spoiled = ~np.isfinite(without([]))
        for row, events in zip(noise.rows, self.held, strict=True):
            is_unfitted = np.zeros(self._is_spoiled[:, row].shape, dtype=bool)
            for start, stop in np.r_[events.holes, events[events.is_poor].occupied()].tolist():
                is_unfitted.flat[start:stop] = True
            self._is_spoiled[:, row] |= is_unfitted
        self.is_seen = ~ndimage.maximum_filter1d(self._is_spoiled.any(1), 2 * self.width)
        self.measure()

    def events(self) -> list[Events]:
        """Return each channel's transients."""
        tables = []
        for channel, held in enumerate(self.held):
            rows = np.concatenate([held.rows, self.pulses.rows[self.pulses.channel == channel]])
            tables.append(replace(held, rows=rows[np.lexsort((rows["time"], rows["start"]))]))
        return tables

    def measure(self) -> None:
        """Bring the residual up to date with the pulses."""
        left = self.without([events.signal(0, self.is_seen.size)[0] for events in self.events()])
        left[self._is_spoiled] = np.nan
        white = self.noise.whitened(np.nan_to_num(np.diff(left))) * self.is_seen[:, None, 1:]
        # A record's first sample has no difference.
        first = (0, 0), (0, 0), (1, 0)
        self.white = np.pad(white, first)
        self.weighted = np.hstack(list(np.pad(self.noise.weighted(white), first)))

    def _columns(self, channel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a channel's pulses, their four rows of its tables, and ``[pulse, column, row, curve]`` weights."""
        own = np.flatnonzero(self.pulses.channel == channel)
        rows, model = self.pulses.rows[own], self.models[channel]
        weights = [weights_of(model, rows, np.tile(unit, (len(rows), 1)))[1] for unit in np.eye(COLUMNS)]
        return own, model.grid.nearest(rows["time"])[0][:, None] + np.arange(4), np.stack(weights, axis=1)

    def gradient(self) -> np.ndarray:
        """Return ``[pulse, column]``: the product of each column with the residual."""
        gradient = np.zeros((len(self.pulses), COLUMNS))
        for channel, model in enumerate(self.models):
            table = model.differences[PARTICLE][:, :, 0]
            for pulse, ticks, weights in zip(*self._columns(channel), strict=True):
                time, start, stop = self.pulses.rows[["time", "start", "stop"]][pulse].tolist()
                first = math.ceil(time) - model.grid.lead
                begin, end = np.clip([first, first + model.grid.length], start, stop).tolist()
                if begin < end:
                    curves = table[:, ticks[0] : ticks[-1] + 1, begin - first : end - first]
                    gradient[pulse] = np.tensordot(weights, (curves @ self.weighted[channel, begin:end]).T)
        return gradient

    def _curvature(self, priors: np.ndarray) -> sparse.bsr_matrix:
        """The tabulated overlaps are for onsets on a sample. They are scaled to each pulse's own phase and size."""
        rows, channel = self.pulses.rows, self.pulses.channel
        first, second = pairs_within(rows["time"], rows["time"], self.overlaps.reach)
        is_together = rows["start"][first] == rows["start"][second]
        first, second = first[is_together], second[is_together]
        blocks = self.overlaps.between(channel[first], channel[second], rows["time"][first] - rows["time"][second])
        exact = np.empty(priors.shape)
        for index, products in enumerate(self.overlaps.own):
            own, ticks, weights = self._columns(index)
            products = products[ticks[:, :, None], :, ticks[:, None]]
            exact[own] = np.einsum("pirc,prscd,pjsd->pij", weights, products, weights, optimize=True)
        exact, usual = _damped(exact), _damped(blocks[first == second])
        scales = np.linalg.cholesky(exact) @ np.linalg.inv(np.linalg.cholesky(usual))
        blocks = scales[first] @ blocks @ scales[second].swapaxes(1, 2)
        blocks[first == second] = exact + priors
        return sparse.bsr_matrix((blocks, second, np.searchsorted(first, np.arange(len(rows) + 1))))

    def step(self) -> None:
        """Take one Newton step with all coefficients of all pulses, and measure what that leaves."""
        if not len(self.pulses):
            return
        rows, channel, priors = self.pulses.rows, self.pulses.channel, self._priors()
        pulls = self.gradient() - np.einsum("pij,pj->pi", priors, rows["coefficients"])
        changes = spsolve(self._curvature(priors).tocsc(), pulls.ravel(), permc_spec="NATURAL").reshape(-1, COLUMNS)
        sigmas = np.array([model.resolution for model in self.models])[channel] * rows["level"]
        is_agreed = np.abs(rows["coefficients"][:, 0] + changes[:, 0] - self.pulses.own) <= AGREEMENT * sigmas
        rows["coefficients"][is_agreed] += changes[is_agreed]
        for index, model in enumerate(self.models):
            rows[channel == index] = restarted(model, rows[channel == index])
        self.pulses = Pulses.joined([self.pulses])
        self.measure()

    def _priors(self) -> np.ndarray:
        """Return ``[pulse, column, column]``: how firmly each keeps its time and the usual shape."""
        priors = np.zeros((len(self.pulses), COLUMNS, COLUMNS))
        for channel, model in enumerate(self.models):
            is_own = self.pulses.channel == channel
            rows = self.pulses.rows[is_own]
            squares = rows["coefficients"][:, 0] ** 2 + rows["lone"] ** 2
            priors[is_own] = priors_of(model, rows) / squares[:, None, None]
        return priors


def _damped(blocks: np.ndarray) -> np.ndarray:
    """A variation that a shape does not use has a column of zeros, which still needs a scale."""
    diagonals = blocks.diagonal(axis1=1, axis2=2)
    return np.asarray(blocks + np.eye(COLUMNS) * (DAMPING * diagonals + RIDGE * diagonals[:, :1])[:, None])
