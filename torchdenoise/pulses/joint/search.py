"""The search in which the pulses of several channels compete.

A pulse that one channel has and the fit lacks shows in all that share its noise, mostly with the other sign. So each
suspect time offers a pulse to every channel at once, and the least significant are dropped until all are needed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from torchdenoise.pulses.engine.transients import transients
from torchdenoise.pulses.joint.fit import JointFit, Pulses
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import evenly
from torchdenoise.spectral.convolution import convolve
from torchdenoise.spectral.robust import sigma_about_zero

# In σ. The threshold is lower than an event trigger's: a false pulse costs a sensor a little noise, and a missed one
# enters the target. At a time that another channel's pulse has fixed, less is needed.
THRESHOLD, COINCIDENT, SUSPECT = 5.0, 3.0, 4.0
# Pulses within so many rises are one event. Those within so many widths are fitted with it.
TOGETHER, NEAR = 1.0, 2
# New pulses must explain this share of the χ² around them beyond so many σ of the noise's. A glitch's do not.
EXPLAINED, CHANCE = 0.3, 3.0
# Each round adds one event in a place, so this many can lie within a width of each other.
MOST_ROUNDS = 4
# An event is in too many channels for the rest to show their shared noise if that raises its σ by this factor.
BLIND = 1.5
# The overlaps of pulses between samples are known to this share, which limits what nearly cancelling scores can show.
DOUBT = 0.05
# What a fit misses of a transient can pass for pulses in all other channels, up to so many widths away.
RINGING = 4
# So many samples give the level of the noise to a few percent.
MEASURED_SAMPLES = 2**13


@dataclass(frozen=True)
class Offer:
    """New pulses at one time, and the χ² that they would explain."""

    time: int
    channels: np.ndarray
    amplitudes: np.ndarray
    gain: float


@dataclass(frozen=True)
class Scores:
    """The products of the residual with a pulse, as ``[channel, sample]`` of its onset.

    Attributes:
        expected, measured: Their covariance between channels, by the model and in these data. The second is larger
            where the noise, or the way in which it is shared, has changed since the model was learned.
    """

    values: np.ndarray
    expected: np.ndarray
    measured: np.ndarray

    @classmethod
    def of(cls, fit: JointFit) -> Scores:
        values = np.empty(fit.weighted.shape)
        records = fit.weighted.reshape(len(values), *fit.is_seen.shape)
        for own, weighted, kernel, model in zip(values, records, fit.overlaps.kernels, fit.models, strict=True):
            padded = np.pad(weighted, ((0, 0), (model.grid.lead, len(kernel) - 1 - model.grid.lead)))
            own[:] = convolve(torch.from_numpy(padded), torch.from_numpy(kernel[None]).flip(-1)).numpy().ravel()
        sample = evenly(values.T[fit.is_seen.ravel()], MEASURED_SAMPLES)
        is_noise = (np.abs(sample) <= SUSPECT * sigma_about_zero(sample, axis=0)).all(1)
        measured = sample[is_noise].T @ sample[is_noise] / max(1, is_noise.sum())
        expected = fit.overlaps.simultaneous
        return cls(values, expected, measured + DOUBT**2 * np.diag(expected.diagonal()))

    def levels(self, weights: np.ndarray) -> np.ndarray:
        """Return the σ of sums with these ``[sum, channel]`` weights, over the model's. It is at least 1."""
        measured, expected = (((weights @ own) * weights).sum(1) for own in (self.measured, self.expected))
        return np.asarray(np.sqrt((measured / expected).clip(1)))


def search(fit: JointFit) -> None:
    """Add the pulses that no channel has shown alone, and drop those that the others explain."""
    # The first step moves the pulses furthest, so a second is needed before their residual can be trusted.
    fit.step()
    suspects = fit.pulses.rows["time"]
    for _ in range(MOST_ROUNDS):
        fit.step()
        rows = fit.pulses.rows
        is_needed = np.abs(rows["coefficients"][:, 0]) > COINCIDENT * rows["lone"]
        if not is_needed.all():
            fit.pulses = fit.pulses[is_needed]
            fit.measure()
        offers = _best_offers(fit, suspects)
        if not offers:
            break
        fit.pulses = Pulses.joined([fit.pulses, *(_pulses_of(offer, fit) for offer in offers)])
        fit.measure()
        suspects = np.array([offer.time for offer in offers])
    fit.step()


def blind_samples(fit: JointFit) -> np.ndarray:
    """Mark where the shared noise is unknown: at holes and misfits, and at events in too many channels."""
    tables = [events[events.is_pulse & events.is_inside] for events in fit.events()]
    times = np.concatenate([events.onsets for events in tables])
    channels = np.repeat(np.arange(len(tables)), [len(events) for events in tables])[np.argsort(times)]
    times = np.sort(times)
    each, other = pairs_within(times, times, 2 * TOGETHER * max(model.rise for model in fit.models))
    is_blind = ~fit.is_seen.ravel()
    for index in np.flatnonzero(np.bincount(each) > 1):
        hit = np.unique(channels[other[each == index]])
        curvature = fit.overlaps.simultaneous[hit][:, hit]
        if (np.linalg.inv(curvature).diagonal() * curvature.diagonal()).max() > BLIND**2:
            is_blind[int(times[index]) :][: fit.width] = True
    return is_blind


def _best_offers(fit: JointFit, suspects: np.ndarray) -> list[Offer]:
    """Try the times at which the residual is like a pulse, and the ``suspects``. Keep the best in each place."""
    is_seen = fit.is_seen.ravel()
    if not is_seen.any():
        return []
    scores, gradient = Scores.of(fit), fit.gradient()
    levels = scores.levels(np.eye(len(fit.models)))
    largest = np.abs(scores.values * (fit.overlaps.resolutions / levels)[:, None]).max(0)
    peaks = np.flatnonzero((largest > SUSPECT) & (largest == ndimage.maximum_filter1d(largest, fit.width)))
    times = np.union1d(peaks, suspects.round().clip(0, len(is_seen) - 1).astype(np.int64))
    may_ring = ~is_seen
    for events in fit.events():
        may_ring[events.onsets.astype(np.int64).clip(0, len(is_seen) - 1)] = True
    may_ring = ndimage.maximum_filter1d(may_ring, 2 * RINGING * fit.width)
    offers = [_offer(fit, time, scores, gradient, may_ring[time]) for time in times[is_seen[times]].tolist()]
    best: list[Offer] = []
    is_taken = np.zeros(len(is_seen), dtype=bool)
    for offer in sorted(filter(None, offers), key=lambda offer: -offer.gain):
        if not is_taken[offer.time] and offer.gain > EXPLAINED * _excess(fit, offer.time, levels):
            best.append(offer)
        is_taken[max(0, offer.time - NEAR * fit.width) : offer.time + NEAR * fit.width] = True
    return best


def _estimates(fit: JointFit, time: int, scores: Scores, gradient: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit a pulse at this time in each channel that has none there. Those nearby may change in amplitude and time.

    Returns:
        Those channels, their amplitudes, and ``[amplitude, channel]``: the weight of each channel's score in them. In
        the channels that were returned, those weights are the amplitudes' covariance.
    """
    rows, length, count = fit.pulses.rows, fit.is_seen.shape[-1], len(fit.models)
    near = np.arange(*np.searchsorted(rows["time"], [time - NEAR * fit.width, time + NEAR * fit.width]))
    near = near[rows["start"][near] == time - time % length]
    rises = np.array([model.rise for model in fit.models])[fit.pulses.channel[near]]
    is_together = np.abs(rows["time"][near] - time) <= TOGETHER * rises
    new = np.setdiff1d(np.arange(count), fit.pulses.channel[near[is_together]])
    channels = np.r_[new, np.repeat(fit.pulses.channel[near], 2)]
    columns = np.r_[np.zeros(len(new), dtype=np.int64), np.tile([0, 1], len(near))]
    # The overlaps are exact only at whole samples.
    times = np.r_[np.full(len(new), time), np.repeat(rows["time"][near].round(), 2)]
    blocks = fit.overlaps.between(channels[:, None], channels, times[:, None] - times)
    index = np.arange(len(times))
    curvature = blocks[index[:, None], index, columns[:, None], columns]
    scale = np.outer(*[curvature.diagonal() ** -0.5] * 2)
    inverse = (np.linalg.pinv(curvature * scale, hermitian=True) * scale)[: len(new)]
    weights = np.zeros((len(new), count))
    weights[:, new] = inverse[:, : len(new)]
    # After the new amplitudes, each pulse nearby has a column for its amplitude and one for its delay.
    of_known_amplitudes = inverse[:, len(new) :: 2]
    weights[:, fit.pulses.channel[near[is_together]]] = of_known_amplitudes[:, is_together]
    return new, inverse @ np.r_[scores.values[new, time], gradient[near, :2].ravel()], weights


def _offer(fit: JointFit, time: int, scores: Scores, gradient: np.ndarray, may_ring: bool) -> Offer | None:
    """Return the new pulses that are needed at a time, if any is.

    If another transient ``may_ring`` here, they must do better than a misfit of either sign in any one channel.
    """
    new, amplitudes, weights = _estimates(fit, time, scores, gradient)
    is_coincident = len(new) < len(fit.models)
    precision = np.linalg.pinv(weights[:, new], hermitian=True)
    # This is the most χ² that one channel alone could explain. Each further pulse must add its own to that.
    misfit = ((precision @ amplitudes) ** 2 / precision.diagonal()).max(initial=0) if may_ring else 0
    while len(new):
        covariance = weights[:, new]
        errors, levels = np.sqrt(covariance.diagonal().clip(np.finfo(float).tiny)), scores.levels(weights)
        sizes = amplitudes / errors / levels
        weakest = int(sizes.argmin())
        # Pulses that hide the shared noise cost the target much if they are false.
        is_blind = (errors > BLIND * fit.overlaps.resolutions[new]).any()
        threshold = (SUSPECT if is_blind else COINCIDENT) if is_coincident else THRESHOLD
        if sizes[weakest] > COINCIDENT and sizes.max() > threshold:
            gain = float(amplitudes @ np.linalg.solve(covariance, amplitudes))
            if len(new) == 1 or gain - misfit > (len(new) - 1) * (COINCIDENT * levels.min()) ** 2:
                return Offer(time, new, amplitudes, gain)
        rest = np.arange(len(new)) != weakest
        shares = covariance[rest, weakest] / covariance[weakest, weakest]
        amplitudes = amplitudes[rest] - shares * amplitudes[weakest]
        weights = weights[rest] - np.outer(shares, weights[weakest])
        new = new[rest]
    return None


def _excess(fit: JointFit, time: int, levels: np.ndarray) -> float:
    """Return the χ² around a time that noise cannot account for."""
    record, sample = divmod(time, fit.is_seen.shape[-1])
    white = fit.white[record, :, max(0, sample - fit.width) : sample + fit.width]
    return float((white**2).sum() - levels.max() ** 2 * (white.size + CHANCE * np.sqrt(2 * white.size)))


def _pulses_of(offer: Offer, fit: JointFit) -> Pulses:
    length = fit.is_seen.shape[-1]
    rows = transients(np.full(len(offer.channels), offer.time), offer.amplitudes)
    rows["start"] = offer.time - offer.time % length
    rows["stop"] = rows["start"] + length
    rows["lone"] = rows["error"] = fit.overlaps.resolutions[offer.channels]
    return Pulses(rows, offer.channels, offer.amplitudes)
