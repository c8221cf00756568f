"""The share of a run's particles that become usable events, against their size.

Pulses of all sizes are added to the cleaned stream at random live times, and go through the trigger and all the cuts.
Whether one near the threshold is found depends on its size plus the noise under it. That sum is known, so a few hundred
pulses give the whole edge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find, refit
from torchdenoise.pulses.engine.labels import largest_near, located
from torchdenoise.pulses.engine.model import PARTICLE
from torchdenoise.pulses.engine.shape import VARIATIONS
from torchdenoise.pulses.engine.transients import transients
from torchdenoise.pulses.judging import Judged, judge
from torchdenoise.pulses.measurement import Fits
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.sources import as_floats, evenly

# This many pulses give a plateau of 90% to 1.3 points. A short run is used several times over to get towards it.
WANTED, ENOUGH, FEWEST, MOST_PASSES = 800, 600, 12, 6
# This share of them lies within so many σ of the threshold.
NEAR_SHARE, NEAR = 0.3, 3.0
# The others are counted in this many ranges of size, which are joined unless chance makes them differ this seldom.
RANGES, CHANCE = 4, 0.01
# In lengths of an event, which is about twelve decay times. Pulses this far apart cost each other no precision.
SPACING, JITTER = 0.9, 0.2
POINTS = 49


@dataclass(frozen=True)
class Efficiency:
    """``shares`` of the pulses with these rising ``amplitudes`` are usable."""

    amplitudes: np.ndarray
    shares: np.ndarray
    trials: int

    def with_losses(self, passing: np.ndarray | None, clips_at: float | None) -> np.ndarray:
        """Return ``[2, point]``: the curve with what no added pulse can show.

        Args:
            passing: ``[2, point]``: amplitudes, and the share of the real pulses there that pass the shape cut.
            clips_at: The amplitude from which pulses are saturated.
        """
        if passing is None:
            return cut_off(self.amplitudes, self.shares, clips_at)
        amplitudes, edge = np.unique(np.r_[self.amplitudes, passing[0]]), self.amplitudes[POINTS - 1]
        passing = np.c_[[edge, 1], passing[:, passing[0] > edge]]
        return cut_off(
            amplitudes, np.interp(amplitudes, self.amplitudes, self.shares) * np.interp(amplitudes, *passing), clips_at
        )


def cut_off(sizes: np.ndarray, shares: np.ndarray, limit: float | None) -> np.ndarray:
    """Return ``[2, point]``: a curve of the efficiency that drops to zero at the ``limit``, if there is one."""
    if limit is None:
        return np.stack([sizes, shares])
    edge = [[limit, np.nextafter(limit, np.inf)], [np.interp(limit, sizes, shares), 0]]
    return np.hstack([np.stack([sizes, shares])[:, sizes < limit], edge])


def clipping_amplitude(channel: Channel, events: Events, judged: Judged, fits: Fits) -> float | None:
    """Return the amplitude from which a pulse on the usual baseline is saturated, or None if no event is."""
    is_clipped = judged.flags["saturated"] & np.isfinite(fits.baseline)
    if not is_clipped.any():
        return None
    spans = channel.saturated[overlap_counts(events[judged.own[is_clipped]].occupied(), channel.saturated[:, 0], 1) > 0]
    rails = [channel.streams.versions["raw"][at : at + 1][0] for at in evenly(spans[:, 0], POINTS)]
    limit = (np.median(rails or [np.nan]) - np.nanmedian(fits.baseline)) / max(judged.template, key=abs)
    # An ADC that wraps round shows no rail, and then the smallest saturated pulse tells the limit.
    return float(limit if limit > 0 else np.abs(fits.amplitude[is_clipped]).min())


def one_sigma(events: Events) -> float:
    """Return the amplitude that the trigger sees with one σ in a run's usual noise."""
    return events.model.resolution * events.level


@torch.no_grad()
def efficiency_of(
    channel: Channel, events: Events, template: np.ndarray, options: PulseOptions, live: np.ndarray, largest: float
) -> Efficiency | None:
    """Measure it within the ``live`` spans, up to the ``largest`` amplitude. None if they have too little room."""
    from scipy.optimize import isotonic_regression

    threshold, unit, rng = events.model.threshold, one_sigma(events), np.random.default_rng(0)
    plateau = np.log([threshold + 2 * NEAR, max(largest / unit, 8 * threshold)])
    trials = np.zeros((3, 0))
    for _ in range(MOST_PASSES):
        onsets = evenly(_random_onsets(live, len(template), rng), WANTED)
        near = rng.uniform(max(0, threshold - NEAR), threshold + NEAR, len(onsets))
        is_near = rng.random(len(onsets)) < NEAR_SHARE
        sizes = np.where(is_near, near, np.exp(rng.uniform(plateau[0], plateau[1], len(onsets))))
        added = _pulses(channel, events, template, onsets, unit * sizes, rng)
        trials = np.hstack([trials, [sizes, *_injected(channel, events, added, template, options)]])
        if trials.shape[1] > ENOUGH:
            break
    sizes, usable, noise = trials
    is_near = sizes <= threshold + NEAR
    if min(is_near.sum(), (~is_near).sum()) < FEWEST:
        return None
    centres, levels = _by_size(np.log(sizes[~is_near]), usable[~is_near])
    seen = (sizes + noise / unit)[is_near]
    # The plateau comes last as one heavy point, so that no lucky run of pulses below it can end higher.
    chance = isotonic_regression(
        np.r_[usable[is_near][np.argsort(seen)], levels[0]], weights=np.r_[np.ones(len(seen)), len(sizes)]
    ).x
    seen = np.r_[np.sort(seen), max(seen.max() + 1, np.exp(plateau[0]))]
    edge = np.linspace(0, np.exp(plateau[0]) + NEAR, POINTS)
    noise = noise[is_near] / unit
    # The noise is as likely to be turned over, but for what the search for the best time adds.
    shares = np.interp(edge[:, None] + np.r_[noise, 2 * np.median(noise) - noise], seen, chance, left=0).mean(1)
    above = np.exp(np.r_[centres, plateau[1]])
    above, levels = above[above > edge[-1]], np.r_[levels, levels[-1]][above > edge[-1]]
    return Efficiency(unit * np.r_[edge, above], np.r_[shares, levels], len(sizes))


def _by_size(logs: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle of each range of sizes, and its share of usable events."""
    parts = np.array_split(np.argsort(logs), RANGES)
    shares, mean = np.array([usable[part].mean() for part in parts]), usable.mean()
    chi2 = len(logs) / RANGES * ((shares - mean) ** 2).sum() / max(mean * (1 - mean), 1 / len(logs))
    differ = special.chdtrc(RANGES - 1, chi2) < CHANCE
    return np.array([logs[part].mean() for part in parts]), shares if differ else np.full(RANGES, mean)


def _random_onsets(live: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    step = SPACING * length
    grid = np.arange(-step * rng.random(), live.max(initial=0), step)
    onsets = grid + JITTER * length * rng.random(len(grid))
    return np.asarray(onsets[overlap_counts(live, onsets.astype(np.int64), 1) > 0])


def _pulses(
    channel: Channel,
    like: Events,
    template: np.ndarray,
    onsets: np.ndarray,
    amplitudes: np.ndarray,
    rng: np.random.Generator,
) -> Events:
    """Return particles with the template's sign, whose shapes change with size and scatter as the model's do."""
    model = like.model
    rows = transients(onsets, amplitudes * np.sign(max(template, key=abs) * model.marks.height))
    deviations = rng.multivariate_normal(np.zeros(VARIATIONS), model.shapes[PARTICLE].scatter, len(rows))
    rows["coefficients"][:, 2:] = rows["trial"][:, None] * deviations
    rows["lone"] = model.resolution
    return Events(model, located(rows, channel.trace()))


def _injected(
    channel: Channel, events: Events, added: Events, template: np.ndarray, options: PulseOptions
) -> np.ndarray:
    """Return ``[2, pulse]``: whether each became a usable event of its own, and what the noise added to it."""
    streams, model = channel.streams, events.model
    stream = streams.versions[streams.reference]
    both = by_rows((len(stream),), float, lambda a, b: as_floats(stream[a:b]) + added.signal(a, b)[0])
    channel = replace(channel, streams=replace(streams, versions={streams.reference: both}))
    found = find(model, channel.trace(), known=events)
    judged = judge(channel, found, options, template)
    own = largest_near(added.onsets, found, 1.5 * model.rise + 2)
    # An event that was there before is no credit to the pulse that was added beside it.
    is_new = np.abs(np.r_[found.size, np.inf][own]) < 2 * np.abs(added.size) + 2 * model.threshold * events.level
    is_usable = np.r_[judged.usable & ~judged.is_pulser, False][np.r_[judged.event_of, -1][own]] & is_new

    # Those that stayed below the threshold are fitted all the same.
    rows = np.concatenate([found.rows, added.rows[own < 0]])
    own[own < 0] = np.arange(len(found), len(rows))
    measured = refit(model, channel.trace(), replace(found, rows=rows)).amplitude[own]
    return np.stack([is_usable, (measured - added.amplitude) * np.sign(added.amplitude)])
