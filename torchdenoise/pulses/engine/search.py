"""Deciding which transients the data hold: trigger on what is left, fit, and keep what the data need."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage

from torchdenoise.pulses.engine.fit import Fit, windows
from torchdenoise.pulses.engine.level import Level
from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.shape import REPEATABILITY
from torchdenoise.pulses.engine.trace import pairs_within
from torchdenoise.pulses.engine.transients import amplitudes, doubts, onsets, restarted, sizes, transients
from torchdenoise.pulses.engine.trigger import Trigger
from torchdenoise.quality.spans import merged, overlap_counts

# Each pass finds the pulses that the larger ones of the pass before have hidden.
PASSES = 10
# Fits are repeated at most this often while times still move.
ITERATIONS = 5
# In χ²: what any reading of a transient but that of a particle must gain.
PRICE = 10.0
# A transient may leave this many times its shape's usual misfit.
MARGIN = 3.0
# A transient must explain this share of what is left around it, or it is a patch on something else.
EXPLAINED = 0.3
# In χ² of a shape's deviations: from here on, a pulse is fitted with a shape of its own.
UNUSUAL = 30.0
# No shape deviates by more than this share, since a pulse could then stand in for its neighbours.
MOST_FREEDOM = 0.3
# In pulse widths: transients within this distance of a change are fitted again at once.
NEAR = 4
# In units of its error without neighbours.
LEANING = 1.7
# A residual of this many times the noise's power is a transient, unless it is under this share of a fitted one.
UNFITTED, LEFT_BY_PULSE = 12.0, 0.2
# A shape whose trigger is below this share of the highest cannot win.
RIVAL = 0.8
# A pulse is masked by another if that lowers its trigger by the first factor. The second is the most that is undone.
MASKED, MOST_UNMASKED = 1.2, 5.0
# In σ: what a fit may miss because it is linear in the time.
SETTLED = 0.5
# A transient is held against the residual at this many points on each side.
AROUND = 64
# The variations miss about this share of how pulses of one size differ.
BEYOND_VARIATIONS = 0.15
# Noise has few peaks above half the threshold, so fitting those hardly lowers its level.
MOST_HOPE = 2.0
# In samples: times that move by more would leave ripples in a shape that is learned from them.
STILL = 0.01


class Search:
    """Works on a ``Fit``. A row that is the pulser's keeps its shape, and one at a given time stays a pulse.

    A model that ``is_rough`` misses much of each pulse, and its noise nulls their tails. So it finds only particles.
    """

    def __init__(self, fit: Fit, is_rough: bool = False) -> None:
        self.fit, self.model = fit, fit.model
        self._triggers = Trigger(fit)
        self._tried = np.zeros(fit.residual.shape[-1], np.float32)
        self.level: Level
        self.is_rough = is_rough

    def run(self, known: np.ndarray, passes: int = PASSES) -> None:
        """Start from the ``known`` rows, and leave all transients in the fit."""
        fit, known = self.fit, restarted(self.model, known)
        known["freedom"] = 0
        fit.put(known)
        if len(known):
            self._measure_level()
            self._settle(fit.rows["time"], known[:0], is_fitted=True)
        for _ in range(passes):
            if not len(new := self._candidates()):
                break
            self._settle(new["time"], new)
        else:
            self._measure_level()
        self.finish()

    def hold(self, rows: np.ndarray) -> None:
        """Fit these rows, and no others."""
        self.fit.put(restarted(self.model, rows))
        self._measure_level()
        self._converge()
        self.finish(is_held=True)

    def leave_out_the_unfitted(self) -> np.ndarray:
        """Make holes of the transients that no shape fits, and return those as spans of the trace."""
        fit, model, span = self.fit, self.model, max(4, int(self.model.rise))
        power = ndimage.uniform_filter1d((fit.residual**2).max(0), span)
        at = np.flatnonzero(power > UNFITTED * self.level.variance)
        at = at[power[at] > UNFITTED * self.level.broadband(at)]
        # A short burst of noise is no hole either.
        around = (at[:, None] + np.arange(-AROUND, AROUND) * max(1, span // 4)).clip(0, len(power) - 1)
        at = at[power[at] > UNFITTED * np.median(power[around], axis=1)]
        # What a pulse leaves of itself makes it a poor event, but no hole.
        if len(at):
            fitted = np.zeros(len(power))
            near = np.unique(pairs_within(at, fit.rows["time"], model.reach)[1])
            for first, signal in zip(
                model.grid.firsts(fit.rows["time"][near]).tolist(), fit.signals(near), strict=True
            ):
                fitted[first : first + model.reach] += (signal**2).max(0)
            at = at[power[at] > LEFT_BY_PULSE**2 * ndimage.maximum_filter1d(fitted, 4 * model.width)[at]]
        holes = merged(np.c_[at - span // 2 - 1, at + span // 2 + 2])
        if len(holes):
            rows = fit.rows
            for start, stop in holes.tolist():
                fit.values[:, start:stop] = np.nan
            fit.whiten()
            self._tried[:] = 0
            self.run(
                rows[(overlap_counts(holes, rows["time"].astype(np.int64) - span, 2 * span) == 0) | rows["is_clipped"]]
            )
        own = np.searchsorted(fit.stops, holes[:, 0], "right").clip(max=len(fit.stops) - 1)
        return np.asarray(
            (holes + (fit.spans[:, 0] - fit.starts)[own, None]).clip(fit.spans[own, :1], fit.spans[own, 1:])
        )

    def finish(self, is_held: bool = False) -> None:
        """Give odd pulses shapes of their own, drop the patches that they no longer need, and fit all together."""
        fit = self.fit
        if not self.is_rough and self._free_the_odd(is_held) and not is_held:
            if len(new := self._candidates()):
                self._settle(new["time"], new)
            for shapes in product(self._families, repeat=2):
                rows = fit.rows
                is_pair = self._are_open(rows) & np.isin(rows["shape"], (*shapes, self.model.pulser))
                is_pair &= (rows["freedom"] > 0) | (rows["shape"] != PARTICLE)
                self._attempt(is_pair & (self._unexplained(rows["time"]) > 0), partial(_as_pairs, shapes))
            self._prune()
            self._free_the_odd(is_held)
        rows = fit.rows
        # A lone transient whose priors still hold would get the same fit again.
        is_stale = (rows["freedom"] > 0) & (rows["unlike"] < UNUSUAL / 2)
        rows["freedom"][is_stale] = 0
        is_stale |= np.abs(np.log(rows["level"] / rows["fitted_level"])) > 0.05
        starts, counts = np.unique(rows["start"], return_counts=True)
        self.refit(is_stale | np.isin(rows["start"], starts[counts > 1]))
        self._note_levels()

    def polish(self) -> None:
        """Fit all rows again until their times stand still. With a rough shape, each step goes only part of the way."""
        for _ in range(2 * ITERATIONS):
            moves = np.abs(onsets(self.model, self.fit.rows) - self.fit.rows["time"])
            if not len(moves) or np.quantile(moves, 0.9) < STILL:
                break
            self.refit(moves > STILL / 2)
        self._note_levels()

    def drop_the_dwarfed(self) -> None:
        """Drop what lies on the tail of a far larger pulse, where it may stand in for an error of that one's shape."""
        rows = self.fit.rows
        own, other = pairs_within(rows["time"] - self.model.reach / 2, rows["time"], self.model.reach / 2)
        is_dwarfed = (sizes(rows)[own] < REPEATABILITY * sizes(rows)[other]) & (
            rows["start"][own] == rows["start"][other]
        )
        if is_dwarfed.any():
            self._replace(np.unique(own[is_dwarfed]), rows[:0])
            self.finish(is_held=True)

    def refit(self, is_chosen: np.ndarray) -> None:
        self.fit.put(restarted(self.model, self.fit.take(is_chosen)))

    @property
    def _families(self) -> list[int]:
        """The shapes that a pulse may have without being the pulser's."""
        return [
            index
            for index in range(len(self.model.shapes))
            if index == PARTICLE or index not in (STEP, self.model.pulser)
        ]

    @property
    def _hope(self) -> float:
        """Frequent pulses pass for louder noise until they are fitted. So triggers this much lower are tried."""
        return float(np.clip(self.level.usual, 1, MOST_HOPE))

    @staticmethod
    def _are_open(rows: np.ndarray) -> np.ndarray:
        """Mark the rows that may be read as other pulses."""
        return np.asarray(~(rows["is_pulser"] | rows["is_tail"] | rows["is_clipped"]) & (amplitudes(rows) > 0))

    def _near(self, times: np.ndarray) -> np.ndarray:
        rows = self.fit.rows
        own, near = pairs_within(times, rows["time"], NEAR * self.model.width)
        is_beside = (times[own] >= rows["start"][near] - self.fit.gap) & (times[own] < rows["stop"][near])
        return np.bincount(near[is_beside], minlength=len(rows)) > 0

    def _measure_level(self, trigger: np.ndarray | None = None) -> None:
        fit = self.fit
        self.level = Level(
            fit.residual, self._triggers(1)[0] if trigger is None else trigger, fit.is_seen, self.model.width
        )
        self._note_levels()

    def _note_levels(self) -> None:
        fit = self.fit
        fit.rows["level"] = self.level.at(fit.rows["time"])
        fit.rows["excess"] = self.excess(fit.rows["time"])
        fit.rows["seen"] = self._seen(fit.rows["time"])
        fit.rows["variance"] = self.level.broadband(fit.rows["time"])

    def _seen(self, times: np.ndarray) -> np.ndarray:
        firsts = self.model.grid.firsts(times).clip(0)
        return np.asarray(windows(self.fit.is_seen[None], firsts, self.model.core).sum((1, 2)) * len(self.fit.residual))

    def excess(self, times: np.ndarray) -> np.ndarray:
        """Return the χ² of the residual in the cores of pulses at these times, beyond that of the noise."""
        fit, firsts = self.fit, self.model.grid.firsts(times).clip(0)
        left = windows(fit.residual, firsts, self.model.core)
        seen = self._seen(times)
        return np.asarray(np.einsum("tcs,tcs->t", left, left) - seen * self.level.broadband(times))

    def _unexplained(self, times: np.ndarray) -> np.ndarray:
        """Return the ``excess`` as far as chance does not explain it."""
        chance = MARGIN * np.sqrt(2 * self.model.core) * self.level.broadband(times)
        return np.asarray((self.excess(times) - chance).clip(0) * (not self.is_rough))

    def _needed(self, times: np.ndarray, size: np.ndarray, is_particle: np.ndarray) -> np.ndarray:
        """Return the χ² that transients of this ``size`` must explain: noise, and what larger ones may have left."""
        model, rows = self.model, self.fit.rows
        own, other = pairs_within(times, rows["time"], model.reach)
        lag = (times[own] - rows["time"][other]) / model.width
        falling = 1 / (1 + np.where(lag > 0, lag, NEAR * lag) ** 2)
        # What a learned shape misses lies in the pulse's core. The errors of one that is in doubt reach far.
        errors = doubts(model, rows) ** 2 - REPEATABILITY**2
        left = ((MARGIN * misfits(model, rows))[other] ** 2 * falling**3 + errors[other] * falling) * sizes(rows)[
            other
        ] ** 2
        is_behind = (sizes(rows)[other] > size[own]) & (times[own] < rows["stop"][other])
        left = np.bincount(own, left * (is_behind & (times[own] >= rows["start"][other] - self.fit.gap)), len(times))
        noise = (model.threshold**2 + PRICE * ~is_particle) * self.level.at(times) ** 2
        return np.asarray(noise + left + self._unexplained(times) * np.where(is_particle, EXPLAINED, 1))

    def _candidates(self) -> np.ndarray:
        """Return rows for the peaks of the triggers that lead their surroundings and have not been tried."""
        model, fit = self.model, self.fit
        triggers = self._triggers(len(model.shapes))
        self._measure_level(triggers[PARTICLE])
        factors = self._unmasking(triggers[PARTICLE])
        triggers[PARTICLE] *= factors
        heights = np.abs(triggers).max(0)
        at = np.flatnonzero(heights > model.threshold * self.level.usual / self._hope)
        at = at[(at > fit.gap) & (at < fit.stops[-1])]
        at = at[(heights[at] >= heights[at - 1]) & (heights[at] > heights[at + 1])]
        at = at[np.abs(heights[at] - self._tried[at]) > 0.2 * heights[at]]
        at = at[(self._hope * heights[at]) ** 2 > self._needed(at * 1.0, heights[at], np.ones(len(at), dtype=bool))]
        own, other = pairs_within(at, at, model.reach)
        lobes = heights[at[other]] / (1 + ((at[own] - at[other]) / (2 * model.width)) ** 2)
        span = np.searchsorted(fit.stops, at, "right").clip(max=len(fit.stops) - 1)
        # In a record, the lobes of a pulse are not those of the triggers' kernels.
        lobes = heights[at[other]] * (span[own] == span[other]) if self._triggers.has_records else lobes
        at = np.delete(at, own[lobes > heights[at[own]]])
        for offset in (-1, 0, 1):
            self._tried[at + offset] = heights[at]
        new = fit.confined(fit.located(transients(at * 1.0, triggers[PARTICLE, at] * model.resolution)))
        # Where pulses are still to be found, they pass for louder noise.
        new["level"] = self.level.at(new["time"]) if len(fit.rows) > len(new) else min(1, self.level.usual)
        reach = int(model.rise) + 1
        is_rival = RIVAL * heights[at] < np.abs(windows(triggers, at - reach, 2 * reach + 1)).max(2).T
        if (is_free := factors[at] < MASKED).any():
            new[is_free] = self._contest(new[is_free], fit.under(new[is_free]), is_rival[:, is_free])
        return self._with_tails(new)

    def _unmasking(self, trigger: np.ndarray) -> np.ndarray:
        """Return the factors that give a second pulse back what the fit of a poorly fitted one has taken from it."""
        rows, (lags, shares), factors = self.fit.rows, self.model.hidden, np.ones(len(trigger), np.float32)
        rows = rows[(rows["shape"] != STEP) & (self._unexplained(rows["time"]) > 0)]
        samples = np.round(rows["time"]).astype(np.int64)[:, None] + lags
        own = (1 - np.interp(samples - rows["time"][:, None], lags, shares)).clip(MOST_UNMASKED**-2) ** -0.5
        samples = samples.clip(0, len(trigger) - 1)
        np.maximum.at(factors, samples, np.where(trigger[samples] * amplitudes(rows)[:, None] > 0, own, 1))
        return factors

    def _with_tails(self, new: np.ndarray) -> np.ndarray:
        """Read the first odd transient at the start of a span as the tail of an earlier pulse."""
        rows, after = self.fit.rows, new["time"] - new["start"]
        is_odd = (new["shape"] == STEP) | (new["trial"] < 0) | (after < -self.model.rise)
        is_tail = is_odd & (after < NEAR * self.model.width) & ~np.isin(new["start"], rows["start"][rows["is_tail"]])
        tails = np.flatnonzero(is_tail)[np.unique(new["start"][is_tail], return_index=True)[1]]
        new["is_tail"][tails], new["shape"][tails] = True, PARTICLE
        new["time"][tails] = new["start"][tails] - self.fit.gap
        return new

    def _contest(self, rows: np.ndarray, data: np.ndarray, is_rival: np.ndarray | bool = True) -> np.ndarray:
        """Return each row with the shape, the time and the amplitude that fit best to the ``data`` over its columns."""
        model, count, reach = self.model, len(self.model.shapes), self.model.reach
        trials = np.tile(rows, count)
        trials["shape"] = np.repeat(np.arange(count), len(rows))
        room = int(ITERATIONS * model.rise) + 2
        padded = np.pad(data, ((0, 0), (0, 0), (room, room)))
        views = np.lib.stride_tricks.sliding_window_view(padded, reach, axis=-1)
        origins = np.tile(model.grid.firsts(rows["time"]), count) - room
        gains: np.ndarray = np.zeros(len(trials))
        moving = np.flatnonzero((trials["shape"] == PARTICLE) | np.ravel(is_rival))
        for _ in range(ITERATIONS):
            own = self.fit.confined(trials[moving])
            columns = self.fit.columns(own, 2).reshape(len(own), 2, -1)
            window = views[moving % len(rows), :, model.grid.firsts(own["time"]) - origins[moving]]
            right = columns @ window.reshape(len(own), -1, 1)
            grams = columns @ columns.swapaxes(1, 2) + 1e-9 / model.resolution**2 * np.eye(2)
            own["coefficients"][:, :2] = np.linalg.solve(grams, right)[..., 0]
            own["lone"] = grams[:, 0, 0] ** -0.5
            delay = onsets(model, own) - own["time"]
            reached = np.c_[np.ones(len(own)), delay][:, :, None]
            gains[moving] = ((reached * right).sum((1, 2))) ** 2 / (reached.swapaxes(1, 2) @ grams @ reached)[:, 0, 0]
            trials[moving] = restarted(model, own)
            best = np.tile(gains.reshape(count, -1).max(0), count)[moving]
            moving = moving[(np.abs(delay) > model.rise / 6) & (2 * gains[moving] > best)]
            if not len(moving):
                break
        gains, trials = gains.reshape(count, -1), trials.reshape(count, -1)
        # Where much is left whatever the shape, as in a pile-up, only a particle is believed.
        core = data[..., : model.core]
        left = np.einsum("tcs,tcs->t", core, core) - model.core * self.level.broadband(rows["time"]) - gains.max(0)
        price = PRICE * rows["level"] ** 2 + EXPLAINED * left.clip(0)
        is_particle = (trials["shape"] == PARTICLE) & (trials["trial"] > 0)
        gains[STEP, np.isfinite(rows["given"]) | rows["is_clipped"] | self.is_rough] = -np.inf
        return trials[(gains - price * ~is_particle).argmax(0), np.arange(len(rows))]

    def _settle(self, times: np.ndarray, new: np.ndarray, is_fitted: bool = False) -> None:
        """Fit ``new`` rows with those near the ``times``, and reconsider what each is and whether it is needed."""
        model, fit = self.model, self.fit
        if not is_fitted:
            fit.put(np.concatenate([restarted(model, fit.take(self._near(times))), new]))
        self._converge()
        if self._hope > 1:
            self._measure_level()
        rows = fit.rows
        is_doubtful = (rows["shape"] != PARTICLE) | (amplitudes(rows) < 0) | (rows["unlike"] > PRICE)
        chosen = np.flatnonzero(self._near(times) & is_doubtful & ~rows["is_pulser"] & ~rows["is_tail"])
        if len(chosen):
            winners = self._contest(rows[chosen], fit.under(rows[chosen]) + fit.signals(chosen))
            has_changed = winners["shape"] != rows["shape"][chosen]
            self._replace(chosen[has_changed], winners[has_changed])
        # In a pile-up, the neighbours have adapted to what a transient was first taken for.
        for shape in self._families:
            rows = fit.rows
            is_doubtful = (rows["shape"] != PARTICLE) | (rows["unlike"] > UNUSUAL)
            is_doubtful &= self._are_open(rows) & (rows["shape"] != shape) & (rows["error"] > 1.03 * rows["apart"])
            self._attempt(
                is_doubtful & self._near(times) & (self._unexplained(rows["time"]) > 0), partial(_as_shape, shape)
            )
        self._prune()

    def _attempt(self, is_tried: np.ndarray, propose: Callable[[Model, np.ndarray], np.ndarray]) -> None:
        """Put what is proposed in the place of some rows, and keep it where it lowers the cost."""
        model, fit = self.model, self.fit
        tried = np.flatnonzero(is_tried)
        own, other = pairs_within(fit.rows["time"][tried], fit.rows["time"][tried], 2 * NEAR * model.width)
        size = sizes(fit.rows)[tried]
        tried = np.delete(tried, own[size[other] > size[own]])
        if not len(tried):
            return
        times = fit.rows["time"][tried]
        is_near = self._near(times)
        is_old = np.isin(np.flatnonzero(is_near), tried)
        borders = (times[1:] + times[:-1]) / 2

        def costs(rows: np.ndarray) -> np.ndarray:
            firsts = (times - (NEAR + 1) * model.width).astype(np.int64).clip(0)
            lasts = np.minimum(times + (NEAR + 3) * model.width, np.r_[firsts[1:], np.inf]).astype(np.int64)
            chi2 = [np.vdot(*2 * [fit.residual[:, first:last]]) for first, last in zip(firsts, lasts, strict=True)]
            is_odd = (rows["shape"] != PARTICLE) & ~rows["is_pulser"] | (amplitudes(rows) < 0)
            prices = model.threshold**2 + PRICE * is_odd + UNUSUAL * (rows["freedom"] > 0) + rows["prior_chi2"]
            return np.asarray(
                chi2 + np.bincount(np.searchsorted(borders, rows["time"]), prices * rows["level"] ** 2, len(times))
            )

        before = costs(fit.rows[is_near])
        old = fit.take(is_near)
        new = restarted(model, np.concatenate([old[~is_old], propose(model, old[is_old])]))
        new["freedom"] = 0
        fit.rows["is_trial"], new["is_trial"] = False, True
        fit.put(new)
        for _ in range(ITERATIONS):
            if not self._are_moving(fit.rows[fit.rows["is_trial"]]).any():
                break
            self.refit(fit.rows["is_trial"])
        is_worse = costs(fit.rows[fit.rows["is_trial"]]) > before
        fit.take(fit.rows["is_trial"] & is_worse[np.searchsorted(borders, fit.rows["time"])])
        fit.put(old[is_worse[np.searchsorted(borders, old["time"])]])

    def _replace(self, old: np.ndarray, new: np.ndarray) -> None:
        if len(old):
            fit = self.fit
            times = fit.take(np.isin(np.arange(len(fit.rows)), old))["time"]
            fit.put(np.concatenate([restarted(self.model, fit.take(self._near(times))), new]))
            self._converge()

    def _are_moving(self, rows: np.ndarray) -> np.ndarray:
        """Mark the rows whose columns were made too far from the time and the amplitude that they got."""
        model, amplitude = self.model, amplitudes(rows)
        moved, grown = (onsets(model, rows) - rows["time"]) / model.rise, np.abs(amplitude - rows["trial"])
        trends = np.array([MARGIN * shape.growth / shape.top for shape in model.shapes])[rows["shape"]]
        allowed = np.maximum(SETTLED * rows["level"], misfits(model, rows) * sizes(rows) / MARGIN)
        is_moving = (sizes(rows) * (moved**2 + trends * grown) > allowed) | (2 * grown > np.abs(amplitude))
        return np.asarray(is_moving & (np.abs(amplitude) > model.threshold / 2 * rows["error"] * rows["level"]))

    def _converge(self) -> None:
        for _ in range(ITERATIONS):
            if not (is_moving := self._are_moving(self.fit.rows)).any():
                return
            self.refit(self._near(self.fit.rows["time"][is_moving]))

    def _prune(self) -> None:
        """Drop the weakest of each group of neighbours that the data do not need, until all are needed."""
        model, fit = self.model, self.fit
        while len(rows := fit.rows):
            is_particle = np.isin(rows["shape"], self._families) & (amplitudes(rows) > 0)
            is_particle |= rows["is_pulser"] | rows["is_tail"]
            merit = (amplitudes(rows) / np.where(rows["is_tail"], rows["lone"], rows["error"])) ** 2 / self._needed(
                rows["time"], 1.001 * sizes(rows), is_particle
            )
            # Anything else that leans this much on its neighbours is a patch on their shapes.
            merit[~is_particle & (rows["error"] > LEANING * rows["apart"])] = 0
            merit[np.isfinite(rows["given"]) | rows["is_clipped"]] = np.inf
            own, other = pairs_within(rows["time"], rows["time"], model.width)
            is_weakest = np.bincount(own, merit[other] < merit[own], len(rows)) == 0
            if not len(dropped := np.flatnonzero((merit < 1) & is_weakest)):
                return
            self._replace(dropped, rows[:0])

    def _free_the_odd(self, is_held: bool) -> bool:
        """Return whether any pulse has got more freedom."""
        fit = self.fit
        for count in range(ITERATIONS):
            rows = fit.rows
            deviation = np.linalg.norm(rows["deviation"], axis=1).clip(max=MOST_FREEDOM)
            is_odd = (rows["unlike"] > UNUSUAL) & (deviation > 2 * rows["freedom"])
            if not is_odd.any():
                return count > 0
            rows["freedom"][is_odd] = deviation[is_odd]
            self.refit(self._near(rows["time"][is_odd]))
            self._converge()
            if not is_held:
                self._prune()
        return True


def _as_shape(shape: int, model: Model, rows: np.ndarray) -> np.ndarray:
    others = rows.copy()
    others["shape"] = shape
    return others


def _as_pairs(shapes: tuple[int, ...], model: Model, rows: np.ndarray) -> np.ndarray:
    pairs = np.repeat(rows, 2)
    pairs["time"] += np.tile([-0.4, 0.4], len(rows)) * model.rise
    pairs["coefficients"] /= 2
    pairs["shape"] = np.tile(shapes, len(rows))
    pairs["given"][1::2], pairs["is_clipped"][1::2] = np.nan, False
    return pairs


def misfits(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the share of each transient that its fit may leave."""
    usual = np.array([own.misfit**2 + BEYOND_VARIATIONS**2 * np.trace(own.scatter) for own in model.shapes])
    return np.asarray(np.sqrt(usual[rows["shape"]] + (doubts(model, rows) / MARGIN) ** 2))
