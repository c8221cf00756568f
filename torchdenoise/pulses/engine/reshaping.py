"""Improving shapes from what their fits leave. A shape is a spline whose knots spread out from the onset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from torchdenoise.pulses.engine.fit import Fit, windows
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.shape import SIZED, Shape
from torchdenoise.pulses.engine.transients import amplitudes, by_shape, sizes

# Knots lie this share of the time since the onset apart, and no closer than at this share of the rise.
KNOTS, DENSEST = 0.22, 1 / 5
# The prior on the second differences of a spline's coefficients, near a peak of 1, and the share of that for a trend.
BEND, TREND_BEND = 0.05, 0.3
# An event's time is free but for this share. Otherwise errors of the times would become lasting ripples of the shape.
HELD_TIME = 0.03
# An event's curvature of χ² is that of the nearest phase. This share of all others damps what that misses.
OTHER_PHASES = 0.02
REWEIGHTINGS = 6
# An event that misses the shape by far more than this share is of another kind, and hardly counts.
ALIKE = 0.01
# The trend is measured up to the size that this many pulses reach.
SEVERAL = 3


def splines(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return cubic B-splines, ``[spline, time]``, that vanish at both ends of the grid, and the times of their peaks."""
    unit = max(0.4, DENSEST * model.marks.rise)
    position = np.arcsinh(model.grid.times / unit) / KNOTS
    count = int(np.ptp(position))
    position = (position - position[0]) * count / np.ptp(position)
    distance = np.abs(position - np.arange(2, count - 1)[:, None])
    outer, inner = (2 - distance).clip(0), (1 - distance).clip(0)
    basis = (outer * outer * outer - 4 * inner * inner * inner) / 6
    return basis, model.grid.times[basis.argmax(1)]


@dataclass(frozen=True)
class Reshaped:
    """A shape's new ``curves``, ``[SIZED, channel, time]``, and what its events say of them.

    Attributes:
        top, error, misfit: As in ``Shape``. ``trend_error`` is the error of a trend, whether or not one was found.
        misses: By how much of its size each event misses the new shape, beyond the noise.
        is_odd: Marks the events that clearly miss it.
    """

    curves: np.ndarray
    top: float
    error: float
    trend_error: float
    misfit: float
    misses: np.ndarray
    is_odd: np.ndarray


class Evidence:
    """What each transient of a fit says about the splines, with all other transients subtracted."""

    def __init__(self, fit: Fit, typical: np.ndarray) -> None:
        """``typical`` holds one row, whose holes stand for those of all in the curvature of χ²."""
        self.fit, self.model, grid = fit, fit.model, fit.model.grid
        self.basis, self.peaks = splines(self.model)
        channels = len(fit.residual)
        differences = grid.differences(self.basis[:, None])
        self._context = next(fit.contexts(typical))[0]
        # ``[phase, channel, spline, sample]``
        self._white = fit.whitened(np.repeat(differences[:, 1:-1], channels, 2), self._context).transpose(1, 2, 0, 3)
        self._grams = np.array([linalg.block_diag(*own) for own in self._white @ self._white.swapaxes(2, 3)])

        rows = fit.rows
        firsts = grid.firsts(rows["time"])
        weighted = fit.by_piece(fit.residual, self.model.noise.weighted)
        length = min(grid.length, self.model.reach)
        under = windows(weighted, firsts, length)
        samples = firsts[:, None] + np.arange(length)
        under *= ((samples >= rows["start"][:, None]) & (samples < rows["stop"][:, None]))[:, None]
        products = under.reshape(-1, length) @ differences[..., :length].reshape(-1, length).T
        products = products.reshape(len(rows), -1, grid.phases + 3)
        self._gradients = np.einsum("tbr,tr->tb", products, grid.place(rows["time"])[:, 0])
        ticks = (np.ceil(rows["time"]) - rows["time"]) * grid.phases
        nearest = (1 - np.abs(ticks[:, None] - np.arange(grid.phases + 1))).clip(0)
        self._phases = (1 - OTHER_PHASES) * nearest + OTHER_PHASES / (grid.phases + 1)

    def _targets(self, chosen: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the products of some pulses, without the ``base``, with the splines and with their own slopes.

        Also return the splines' products with each other and with the slope, by phase. Slopes are projected out.
        """
        model, rows = self.model, self.fit.rows[chosen]
        phases, targets, delays = self._phases[chosen], self._gradients[chosen].copy(), np.zeros(len(rows))
        white_base = self.fit.whitened(model.grid.differences(base), self._context)
        for index, own in sorted(by_shape(rows), key=lambda group: len(group[1])):
            table = self.fit.table(index, self._context)
            slopes = table[0, 2:] - table[0, :-2]
            slopes *= np.sqrt(1 - HELD_TIME) / np.linalg.norm(slopes, axis=(1, 2), keepdims=True)
            curves = np.concatenate([table, white_base[None]])[:, 1:-1].transpose(1, 2, 3, 0)
            along = (self._white @ slopes[..., None]).reshape(len(slopes), -1, 1)
            sloping = (slopes[:, :, None] @ curves).sum(1)
            cross = (self._white @ curves).reshape(len(slopes), along.shape[1], -1) - along * sloping
            amplitude = amplitudes(rows[own])[:, None]
            sized = amplitude * model.shapes[index].sized(rows["trial"][own])
            weights = np.hstack([sized, rows["coefficients"][own, 2:], -amplitude])
            targets[own] += np.einsum("tbk,tk->tb", np.tensordot(phases[own], cross, 1), weights)
            delays[own] = np.einsum("tk,tk->t", phases[own] @ sloping[:, 0], weights)
        return targets, delays, self._grams - along * along.swapaxes(1, 2), along[..., 0]

    def _prior(self, scale: float) -> np.ndarray:
        """Return the precision of the coefficients. A shape gets smoother over this time ``scale``."""
        bends = np.diff(np.eye(len(self.basis) + 4), 2, axis=0)[:, 2:-2]
        bends *= (1 + np.abs(np.pad(self.peaks, 1, "edge"))[:, None] / scale) / BEND
        return np.kron(np.eye(len(self.fit.residual)), bends.T @ bends)

    def reshaped(self, chosen: np.ndarray, base: np.ndarray, scale: float, has_trend: bool = False) -> Reshaped:
        """Fit a shape to the rows with these indices. Reweighting leads it to that of their majority.

        Args:
            base: ``[channel, time]``: what the splines are added to, if the data clearly ask for that.
        """
        rows, phases = self.fit.rows[chosen], self._phases[chosen]
        targets, delays, grams, along = self._targets(chosen, base)
        amplitude, size, variance = amplitudes(rows), sizes(rows), rows["level"] ** 2
        top = float(np.sort(np.abs(amplitude))[-SEVERAL:][0])
        shares = Shape(base, top).sized(amplitude)[:, : SIZED if has_trend else 1]
        design, count = amplitude[:, None] * shares, targets.shape[1]
        prior = np.kron(np.diag([1, TREND_BEND**-2, TREND_BEND**-2][: shares.shape[1]]), self._prior(scale))
        # At one phase, splines that lie within a sample cannot be told apart.
        mean = grams.mean(0)
        inverses = np.linalg.inv(grams + 0.05 * mean + 1e-9 * np.trace(mean) / count * np.eye(count))
        freedom = phases @ np.einsum("pij,pji->p", inverses, grams)

        def equations(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weighted = design.T * weights
            sums = np.einsum("ct,td,tp->pcd", weighted, design, phases, optimize=["einsum_path", (0, 1), (0, 1)])
            normal = np.tensordot(sums, grams, (0, 0)).swapaxes(1, 2).reshape(len(prior), -1)
            # A delay of all events together is held, since a shape can only follow it to the first order.
            common = np.einsum("pcd,pb->cbd", sums, along).reshape(len(prior), -1)
            held = common @ np.linalg.pinv(sums.sum(0), hermitian=True)
            return normal + held @ common.T, (weighted @ targets).ravel() + held @ weighted @ delays

        def missed(coefficients: np.ndarray) -> np.ndarray:
            made = design @ coefficients.reshape(-1, count)
            left = targets - np.einsum("tp,ptb->tb", phases, made @ grams)
            chi2 = np.einsum("tp,ptb,tb->t", phases, left @ inverses, left)
            if not base.any():
                chi2 -= np.einsum("tb,tb->t", left, made) ** 2 / np.einsum("tb,tb->t", targets - left, made).clip(1e-300)
            return np.asarray((chi2 - freedom * variance).clip(0))

        # Events that are alike in size would count alike, were it not for the noise.
        excess = rows["excess"].clip(0) + (size * np.linalg.norm(rows["deviation"], axis=1)) ** 2
        is_large = size >= np.median(size)
        for _ in range(REWEIGHTINGS):
            usual = freedom * variance + np.median((excess / size**2)[is_large]) * size**2
            weights = freedom / (usual + excess) / (1 + excess / (usual + (ALIKE * size) ** 2))
            normal, right = equations(weights)
            coefficients = linalg.solve(normal + prior, right, assume_a="pos", check_finite=False)
            excess = missed(coefficients)
        weights /= np.quantile(weights * usual / freedom, 0.75)
        normal, right = equations(weights)
        coefficients = self._as_needed(normal, prior, right, count, is_optional=bool(base.any()))
        curves = np.zeros((SIZED, *base.shape))
        made = coefficients.reshape(-1, len(base), len(self.basis)) @ self.basis
        curves[: len(made)] = made
        curves[0] += base
        information, share = weights * size**2, np.abs(amplitude) / top
        spread = information @ (share - np.average(share, weights=information)) ** 2
        return Reshaped(
            curves=curves,
            top=top,
            error=float(information.sum() ** -0.5),
            trend_error=float(max(spread, 1e-9) ** -0.5),
            misfit=float(np.sqrt(np.median((excess / size**2)[is_large]))),
            misses=np.sqrt(excess) / size,
            is_odd=excess > 4 * usual,
        )

    def _as_needed(
        self, normal: np.ndarray, prior: np.ndarray, right: np.ndarray, count: int, is_optional: bool
    ) -> np.ndarray:
        """Solve for as many of the mean and the trends as earn their parameters."""
        best, best_score = np.zeros(count), 0.0 if is_optional else -np.inf
        for used in range(count, len(right) + 1, count):
            covariance = np.linalg.inv((normal + prior)[:used, :used])
            coefficients = covariance @ right[:used]
            parameters = np.sum(covariance * normal[:used, :used])
            if (score := coefficients @ right[:used] - 3 * parameters) > best_score:
                best, best_score = coefficients, score
        return best
