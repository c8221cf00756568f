"""Other readings of a transient: as another shape, or as two pulses."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdenoise.pulses.engine.fit import ITERATIONS, NEAR, RIDGE, Fit
from torchdenoise.pulses.engine.leftover import EXPLAINED, PRICE, Leftover
from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.transients import amplitudes, are_moving, onsets, restarted, sizes
from torchdenoise.quality.spans import pairs_within

# In χ² of a shape's deviations: from here on, a pulse is fitted with a shape of its own.
UNUSUAL = 30.0
# In rise times: a fit that moves by less tells which shape wins. The halves of a split pulse are tried this far aside.
NEARLY_THERE, SPLITS = 1 / 6, (0.4, 1.0)
# Shapes that explain this share of what the best does are fitted on, until their moves matter by under so many σ.
CLOSE, CLOSE_MOVE = 0.99, 10.0


def best_alone(left: Leftover, rows: np.ndarray, data: np.ndarray, is_rival: np.ndarray | bool = True) -> np.ndarray:
    """Return each row with the shape, the time and the amplitude that fit best to the ``data`` over its columns."""
    trials, gains = _as_each_shape(left.fit, rows, data, is_rival)
    # Where much is left whatever the shape, as in a pile-up, only a particle is believed.
    core = data[..., : left.model.core]
    excess = np.einsum("tcs,tcs->t", core, core) - left.model.core * left.level.broadband(rows["time"])
    price = PRICE * rows["level"] ** 2 + EXPLAINED * (excess - gains.max(0)).clip(0)
    is_particle = (trials["shape"] == PARTICLE) & (trials["trial"] > 0)
    gains[STEP, np.isfinite(rows["given"]) | rows["is_clipped"] | left.is_rough] = -np.inf
    return trials[(gains - price * ~is_particle).argmax(0), np.arange(len(rows))]


def _as_each_shape(
    fit: Fit, rows: np.ndarray, data: np.ndarray, is_rival: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``[shape, row]``: each fit of an amplitude and a time, and the χ² that it gains."""
    model, count = fit.model, len(fit.model.shapes)
    trials, gains = np.tile(rows, count), np.zeros(count * len(rows))
    trials["shape"] = np.repeat(np.arange(count), len(rows))
    room = int(ITERATIONS * model.rise) + 2
    views = sliding_window_view(np.pad(data, ((0, 0), (0, 0), (room, room))), model.reach, axis=-1)
    origins = np.tile(model.grid.firsts(rows["time"]), count) - room
    moving = np.flatnonzero((trials["shape"] == PARTICLE) | np.ravel(is_rival))
    for _ in range(ITERATIONS):
        own = fit.confined(trials[moving])
        columns = fit.columns(own, 2).reshape(len(own), 2, -1)
        window = views[moving % len(rows), :, model.grid.firsts(own["time"]) - origins[moving]]
        right = columns @ window.reshape(len(own), -1, 1)
        grams = columns @ columns.swapaxes(1, 2) + RIDGE / model.resolution**2 * np.eye(2)
        own["coefficients"][:, :2] = np.linalg.solve(grams, right)[..., 0]
        own["lone"] = grams[:, 0, 0] ** -0.5
        delay = onsets(model, own) - own["time"]
        reached = np.c_[np.ones(len(own)), delay][:, :, None]
        gains[moving] = (reached * right).sum((1, 2)) ** 2 / (reached.swapaxes(1, 2) @ grams @ reached)[:, 0, 0]
        trials[moving] = restarted(model, own)
        second, best = np.tile(np.sort(gains.reshape(count, -1), axis=0)[-2:], count)[:, moving]
        moved = np.abs(delay) / model.rise
        is_close = (np.minimum(second, gains[moving]) > CLOSE * best) & (moved**2 * best > CLOSE_MOVE**2)
        moving = moving[(moved > NEARLY_THERE) & (2 * gains[moving] > best) | is_close]
        if not len(moving):
            break
    return trials.reshape(count, -1), gains.reshape(count, -1)


def attempt(
    fit: Fit, is_tried: np.ndarray, propose: Callable[[Model, np.ndarray], np.ndarray], smallest: bool = False
) -> None:
    """Put what is proposed in the place of some rows, refit their neighbours, and keep it where it lowers the cost.

    Of rows that are near each other, only the largest is tried, or else the ``smallest``.
    """
    model, tried = fit.model, np.flatnonzero(is_tried)
    own, other = pairs_within(fit.rows["time"][tried], fit.rows["time"][tried], 2 * NEAR * model.width)
    size = sizes(fit.rows)[tried]
    smaller, larger = own[size[other] > size[own]], own[size[other] < size[own]]
    tried = tried[np.setdiff1d(smaller, larger)] if smallest else np.delete(tried, smaller)
    if not len(tried):
        return
    times = fit.rows["time"][tried]
    is_near = fit.near(times)
    is_old = np.isin(np.flatnonzero(is_near), tried)
    borders = (times[1:] + times[:-1]) / 2
    firsts = (times - (NEAR + 1) * model.width).astype(np.int64).clip(0)
    lasts = np.minimum(times + 2 * NEAR * model.width, np.r_[firsts[1:], np.inf]).astype(np.int64)

    def costs(rows: np.ndarray) -> np.ndarray:
        chi2 = [np.sum(fit.residual[:, first:last] ** 2) for first, last in zip(firsts, lasts, strict=True)]
        is_odd = (rows["shape"] != PARTICLE) & ~rows["is_pulser"] | (amplitudes(rows) < 0)
        prices = model.threshold**2 + PRICE * is_odd + UNUSUAL * (rows["freedom"] > 0) + rows["prior_chi2"]
        places = np.searchsorted(borders, rows["time"])
        return np.asarray(chi2 + np.bincount(places, prices * rows["level"] ** 2, len(times)))

    before = costs(fit.rows[is_near])
    old = fit.take(is_near)
    new = restarted(model, np.concatenate([old[~is_old], propose(model, old[is_old])]))
    new["freedom"] = 0
    fit.rows["is_trial"], new["is_trial"] = False, True
    fit.put(new)
    for _ in range(ITERATIONS):
        if not are_moving(model, fit.rows[fit.rows["is_trial"]]).any():
            break
        fit.refit(fit.rows["is_trial"])
    is_worse = costs(fit.rows[fit.rows["is_trial"]]) > before
    fit.take(fit.rows["is_trial"] & is_worse[np.searchsorted(borders, fit.rows["time"])])
    fit.put(old[is_worse[np.searchsorted(borders, old["time"])]])


def as_shape(shape: int, model: Model, rows: np.ndarray) -> np.ndarray:
    others = rows.copy()
    others["shape"] = shape
    return others


def as_pairs(shapes: tuple[int, ...], aside: float, model: Model, rows: np.ndarray) -> np.ndarray:
    pairs = np.repeat(rows, 2)
    pairs["time"] += np.tile([-aside, aside], len(rows)) * model.rise
    pairs["coefficients"] /= 2
    pairs["shape"] = np.tile(shapes, len(rows))
    pairs["given"][1::2], pairs["is_clipped"][1::2] = np.nan, False
    return pairs
