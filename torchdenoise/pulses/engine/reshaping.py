"""Improving shapes from what their fits leave. A shape is a spline whose knots spread out from the onset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from torchdenoise.pulses.engine.fit import Fit, windows
from torchdenoise.pulses.engine.model import PARTICLE
from torchdenoise.pulses.engine.shape import SIZED, Shape
from torchdenoise.pulses.engine.transients import amplitudes, by_shape, sizes

# Knots lie this share of the time since the onset apart, and no closer than at this share of the rise or of a sample.
KNOTS, DENSEST, FINEST = 0.22, 0.2, 0.4
# They lie only this share apart for pulses that show more detail than that, as at the knee of a saturating sensor.
DETAILED_KNOTS = 0.12
# The prior on the second differences of a spline's coefficients, near a peak of 1, and the share of that for a trend.
BEND, TREND_BEND = 0.05, 0.3
# An event's time is free but for this share. Otherwise errors of the times would become lasting ripples of the shape.
HELD_TIME = 0.03
# An event's curvature of χ² is that of the nearest phase. This share of all others damps what that misses.
OTHER_PHASES = 0.02
# In samples. Pulses whose phases agree this well show nothing between samples but the noise of their times.
LOCKED = 0.03
# In pulse widths: a template's tail begins here.
TAIL_WIDTHS = 2.5
# In pulse widths: beyond this, a shape goes on only as far as the data need it.
ALWAYS_LEARNED = 8
# A shape that may be wrong by this share is rough.
ROUGH = 0.02
# An event is odd if it misses the shape by this many times the usual χ².
ODD = 4.0
# The weights of the events settle within this many fits.
REWEIGHTINGS = 5
# A trend's range is at least this share of its top, and its terms must be this distinct at the pulses' sizes.
NARROWEST, WORST_CONDITION = 0.3, 40.0
# In χ²: what each parameter of a term must gain.
PRICE = 3.0
# An event that misses the shape by far more than this share is of another kind, and hardly counts.
ALIKE = 0.01
# A shape gets a term of its trend for every so many pulses, and each is held against so many of about its size.
PULSES_PER_TREND, NEIGHBOURS = 24, 15
# Pulses below this share of the largest show too little of how well a shape fits.
LARGE = 0.1
# A shape needs this many pulses. The range of its trend leaves out so many at each end, or this share of all, since
# the very largest may be pile-ups and the very smallest crosstalk.
SEVERAL, OUTERMOST = 3, 0.04


def b_splines(positions: np.ndarray) -> np.ndarray:
    """Return cubic B-splines, ``[spline, position]``, with knots about 1 apart. They vanish at both ends."""
    count = int(np.ptp(positions))
    positions = (positions - positions[0]) * count / np.ptp(positions)
    distance = np.abs(positions - np.arange(2, count - 1)[:, None])
    outer, inner = (2 - distance).clip(0), (1 - distance).clip(0)
    return np.asarray((outer * outer * outer - 4 * inner * inner * inner) / 6)


def by_size(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return for each pulse the median of the values of its ``NEIGHBOURS`` in size."""
    order, count = np.argsort(size), min(NEIGHBOURS, len(size))
    medians = np.median(sliding_window_view(values[order], count), axis=1)
    return np.asarray(medians[(np.argsort(order) - count // 2).clip(0, len(medians) - 1)])


@dataclass(frozen=True)
class Reshaped:
    """A shape's new ``curves``, ``[SIZED, channel, time]``, and what its events say of them.

    Attributes:
        top, bottom, error, misfit: As in ``Shape``. ``trend_error`` is that of a trend, even if none was found.
        misses: By how much of its size each event misses the new shape, beyond the noise.
        is_odd: Marks the events that clearly miss it.
    """

    curves: np.ndarray
    top: float
    bottom: float
    error: float
    trend_error: float
    misfit: float
    misses: np.ndarray
    is_odd: np.ndarray


class Evidence:
    """What each transient of a fit says about the splines, with all other transients subtracted."""

    def __init__(self, fit: Fit, teaching: np.ndarray, is_detailed: bool) -> None:
        """The ``teaching`` rows share one curvature of χ². None may see more data than that, or its steps overshoot."""
        self.fit, self.model, grid = fit, fit.model, fit.model.grid
        spacing = DETAILED_KNOTS if is_detailed else KNOTS
        self.basis = b_splines(np.arcsinh(grid.times / max(FINEST, DENSEST * self.model.marks.rise)) / spacing)
        self.peaks = grid.times[self.basis.argmax(1)]
        channels = len(fit.residual)
        differences = grid.differences(self.basis[:, None])
        self._context = fit.widest_context(teaching)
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
        self._products = products.reshape(len(rows), -1, grid.phases + 3)

    def with_smooth_tail(self, curve: np.ndarray) -> np.ndarray:
        """Return a template whose tail is a spline. Nothing could take its noise or the kink at its end out of it."""
        smooth = np.linalg.solve(self.basis @ self.basis.T, self.basis @ curve.T).T @ self.basis
        fading = (self.model.grid.times / (TAIL_WIDTHS * self.model.marks.width) - 1).clip(0, 1)
        return np.asarray(curve + (smooth - curve) * np.sin(np.pi / 2 * fading) ** 2)

    def _phases(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of some rows on the grid's phases, and their residuals' products with the splines."""
        grid, phases = self.model.grid, -self.fit.rows["time"][chosen] % 1
        offsets = (phases - np.angle(np.exp(2j * np.pi * phases).sum()) / (2 * np.pi) + 0.5) % 1 - 0.5
        is_locked = np.quantile(np.abs(offsets), 0.75) < LOCKED + self.model.shapes[PARTICLE].error
        if is_locked:
            phases = (np.round((phases - offsets)[:1] * grid.phases) / grid.phases + 0 * phases).clip(0, 1 - 1e-9)
        nearest = (1 - np.abs(grid.phases * phases[:, None] - np.arange(grid.phases + 1))).clip(0)
        gradients = np.einsum("tbr,tr->tb", self._products[chosen], grid.place(-phases)[:, 0])
        others = 0 if is_locked else OTHER_PHASES
        return (1 - others) * nearest + others / (grid.phases + 1), gradients

    def _targets(self, chosen: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the products of some pulses, without the ``base``, with the splines and with their own slopes.

        Also return the splines' products with each other and with the slope, by phase. Slopes are projected out.
        """
        model, rows = self.model, self.fit.rows[chosen]
        (phases, targets), delays = self._phases(chosen), np.zeros(len(rows))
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
        rows, phases = self.fit.rows[chosen], self._phases(chosen)[0]
        targets, delays, grams, along = self._targets(chosen, base)
        amplitude, size, variance = amplitudes(rows), sizes(rows), rows["level"] ** 2
        ordered = np.sort(np.abs(amplitude))
        outermost = max(SEVERAL, int(OUTERMOST * len(rows)))
        top = float(ordered[-outermost])
        bottom = min(float(ordered[outermost - 1]) / top, 1 - NARROWEST)
        shares = Shape(base, top, bottom).sized(amplitude)[:, : 1 + has_trend * max(1, len(rows) // PULSES_PER_TREND)]
        # A spectrum of lines fixes only as many terms as it has lines.
        within = shares[np.abs(amplitude) <= top]
        within = within / np.linalg.norm(within, axis=0).clip(1e-9)
        while np.linalg.cond(within[:, : shares.shape[1]]) > WORST_CONDITION:
            shares = shares[:, :-1]
        design, count = amplitude[:, None] * shares, targets.shape[1]
        prior = np.kron(np.diag(np.r_[1, np.full(shares.shape[1] - 1, TREND_BEND**-2)]), self._prior(scale))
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
            normal[np.diag_indices(len(normal))] *= 1 + 1e-9
            return normal + held @ common.T, (weighted @ targets).ravel() + held @ weighted @ delays

        def missed(coefficients: np.ndarray) -> np.ndarray:
            made = design @ coefficients.reshape(-1, count)
            left = targets - np.einsum("tp,ptb->tb", phases, made @ grams)
            chi2 = np.einsum("tp,ptb,tb->t", phases, left @ inverses, left)
            if not base.any():
                chi2 -= np.einsum("tb,tb->t", left, made) ** 2 / np.einsum("tb,tb->t", targets - left, made).clip(
                    1e-300
                )
            return np.asarray((chi2 - freedom * variance).clip(0))

        # Events that are alike in size would count alike, were it not for the noise.
        excess = rows["excess"].clip(0) + (size * np.linalg.norm(rows["deviation"], axis=1)) ** 2
        is_large = size >= max(np.median(size), LARGE * np.sort(size)[-SEVERAL])
        for _ in range(REWEIGHTINGS):
            missing = excess / size**2
            # Where most pulses of some size miss the shape, it is the trend that is wrong.
            local = by_size(missing, size) if has_trend else 0
            usual = freedom * variance + np.maximum(np.median(missing[is_large]), local) * size**2
            weights = freedom / (usual + excess) / (1 + excess / (usual + (ALIKE * size) ** 2))
            normal, right = equations(weights)
            coefficients = np.linalg.solve(normal + prior, right)
            excess = missed(coefficients)
        weights /= np.quantile(weights * usual / freedom, 0.75)
        normal, right = equations(weights)
        coefficients = self._as_needed(normal, prior, right, len(rows), is_optional=bool(base.any()))
        curves = np.zeros((SIZED, *base.shape))
        made = coefficients.reshape(-1, len(base), len(self.basis)) @ self.basis
        curves[: len(made)] = made
        curves[0] += base
        information, share = weights * size**2, np.abs(amplitude) / top
        spread = information @ (share - np.average(share, weights=information)) ** 2
        return Reshaped(
            curves=curves,
            top=top,
            bottom=bottom * bool(made[1:].any()),
            error=float(information.sum() ** -0.5),
            trend_error=float(max(spread, 1e-9) ** -0.5),
            misfit=float(np.sqrt(np.median((excess / size**2)[is_large]))),
            misses=np.sqrt(excess) / size,
            is_odd=excess > ODD * (freedom * variance + np.median((excess / size**2)[is_large]) * size**2),
        )

    def _as_needed(
        self, normal: np.ndarray, prior: np.ndarray, right: np.ndarray, pulses: int, is_optional: bool
    ) -> np.ndarray:
        """Solve for as much of the tail, and for as many of the mean and the trends, as earn their parameters."""
        channels, splines = len(self.fit.residual), len(self.basis)
        by_time = np.arange(channels * splines).reshape(channels, splines).T.ravel()
        # What a rough shape misses is the same in all pulses, and would give them a tail that no average takes out.
        doubt = np.sqrt(1 + pulses * min(1, self.model.shapes[PARTICLE].error / ROUGH) ** 2)
        length = len(_earning(normal, prior, right / doubt, by_time, channels, is_optional=False)) // channels
        length = max(length + 1, int(np.searchsorted(self.peaks, ALWAYS_LEARNED * self.model.marks.width)))
        used = np.flatnonzero(np.arange(len(right)) % splines < length)
        solved = _earning(normal, prior, right, used, int((used < channels * splines).sum()), is_optional)
        coefficients = np.zeros(len(right))
        coefficients[used[: len(solved)]] = solved
        return coefficients


def _earning(
    normal: np.ndarray, prior: np.ndarray, right: np.ndarray, used: np.ndarray, step: int, is_optional: bool
) -> np.ndarray:
    """Return the solution for as many of the ``used`` parameters as earn their price, in groups of ``step``."""
    normal, prior = normal[np.ix_(used, used)], prior[np.ix_(used, used)]
    # The leading blocks of Cholesky's factor are those of the fits with fewer parameters.
    inverse = linalg.lapack.dtrtri(np.linalg.cholesky(normal + prior), lower=True)[0]
    white = inverse @ right[used]
    gains = np.cumsum(white**2 - PRICE * np.einsum("ij,ij->i", inverse @ normal, inverse))
    count = step * int(np.argmax(np.r_[0 if is_optional else -np.inf, gains[step - 1 :: step]]))
    return np.asarray(white[:count] @ inverse[:count, :count])
