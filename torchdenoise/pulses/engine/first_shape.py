"""A first guess of the pulses' shape: the two-exponential pulse with which the highest triggers stand out most."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.level import local_levels
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.engine.shape import Marks
from torchdenoise.pulses.engine.trace import Stretches
from torchdenoise.pulses.template import baseline
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import sigma_about_zero

# The data are averaged over 1, 4, 16 and more samples. On each such scale, pulses with these decays are looked for
# behind a whitening filter of this order, whose coefficients come from so many samples.
DECAYS, ORDER, FITTED_SAMPLES = (3, 6, 12, 24), 24, 4096
FEWEST_SAMPLES = 16 * ORDER
# In those averaged samples: the length of a kernel, and of a cell for the level of the noise.
KERNEL, CELL = 128, 256
# The rises that are tried, as shares of the decay.
RISES = (1 / 4, 1 / 14)
# In σ: noise hardly ever gets this high. The highest so many peaks decide between shapes.
PEAK, DECIDING = 5.5, 20
# The data before a pulse hold at most this share of its energy, and so many σ of that of noise.
SUDDEN, QUIET = 0.1, 4.0
# Peaks that are not sudden score this share, so that any sudden ones win.
ROUND = 0.02
# In samples: the σ of the Gaussian that rounds a guess's onset.
BLUR = 1.0
# The best guess is tried again at every sample, with its rise and its decay changed by these factors.
OTHER_RISES, OTHER_DECAYS = 2.0 ** np.arange(-4, 2), 2.0 ** np.arange(-2, 1.5, 0.5)


@dataclass(frozen=True)
class Guess:
    """The ``onsets`` of the peaks on the trace's samples, and how many other transients were ``passed_over``."""

    rise: float
    decay: float
    sign: int
    onsets: np.ndarray
    score: float
    passed_over: int

    def curve(self, times: np.ndarray) -> np.ndarray:
        # A kink would draw every pulse to the phase at which it shows least, and learning would keep them there.
        offsets = np.linspace(-2, 2, 17)
        shape = np.exp(-(offsets**2) / 2) @ _two_exponentials(times - BLUR * offsets[:, None], self.rise, self.decay)
        return self.sign * shape / shape.max()


def _two_exponentials(times: np.ndarray, rise: float, decay: float) -> np.ndarray:
    return np.asarray(np.exp(-times.clip(0) / decay) - np.exp(-times.clip(0) / rise))


def first_guess(stretches: Stretches, are_records: bool) -> Guess | None:
    """Return the best guess for the first channel, or None if the data are too short to tell their noise."""
    guesses, step = [], 1
    while step == 1 or stretches.lengths.max() >= 2 * ORDER * step:
        values, starts = stretches.spaced(step)
        coarse = values[0, : values.shape[1] // step * step].reshape(-1, step).mean(1)
        if (whitening := _whitened(np.diff(coarse, prepend=np.nan), are_records)) is None:
            break
        for decay in DECAYS:
            for rise, sign, at, score, others in _peaks(*whitening, decay, are_records):
                span = (np.searchsorted(starts, at * step, "right") - 1).clip(0)
                onsets = at * step - starts[span] + stretches.spans[span, 0]
                guesses.append(Guess(rise * step, decay * step, sign, onsets, score, others))
        step *= 4
    best = max(guesses, key=lambda guess: (guess.score, guess.passed_over), default=None)
    return _of_median_record(stretches) or best if are_records and (not best or best.score < SEVERAL) else best


def sharpened(guess: Guess, values: np.ndarray, onsets: np.ndarray, noise: Noise) -> Guess:
    """Return the guess whose shape fits best at these ``onsets``. One from averaged samples can be far too slow.

    The ``values`` are ``[channel, sample]``.
    """
    room, length = int(guess.rise + guess.decay / 2) + 2, int(3 * guess.decay) + noise.order
    before = room + noise.order
    windows = np.stack([cut(own, evenly(onsets, DECIDING) - before, before + room + length) for own in values], axis=1)
    differences = np.diff(windows)
    white = noise.whitened(np.nan_to_num(differences), 0) * np.isfinite(differences)
    size = fft.next_fast_len(white.shape[-1] + length, real=True)
    spectra, times = fft.rfft(white[:, 0, noise.order :], size), np.arange(length) - 2 * BLUR - 1

    def score(trial: Guess) -> float:
        kernel = np.convolve(np.diff(trial.curve(times)), noise.filter[0])[:length]
        heights = fft.irfft(spectra * fft.rfft(kernel / np.linalg.norm(kernel), size).conj(), size)[:, : 2 * room]
        return float(np.log(heights.max(1).clip(PEAK)).sum())

    pairs = product(guess.rise * OTHER_RISES, guess.decay * OTHER_DECAYS)
    trials = [replace(guess, rise=rise, decay=decay) for rise, decay in pairs if BLUR / 2 <= rise <= decay / 2]
    return max([guess, *trials], key=score)


def _of_median_record(stretches: Stretches) -> Guess | None:
    """Guess a pulse that is in most records, and that is so smooth and long that whitening has taken it for noise."""
    records = stretches.values[0].reshape(len(stretches.spans), -1)
    records = records[np.isfinite(records).all(1)]
    if len(records) < SEVERAL:
        return None
    records = records - baseline(records)
    median = np.median(records, axis=0)
    if not np.abs(median).max() > sigma_about_zero(records - median):
        return None
    marks = Marks.of(median, np.arange(len(median)))
    onsets = stretches.spans[:, 0] + int(marks.onset)
    return Guess(marks.rise / 2, max(marks.decay, marks.rise), int(np.sign(marks.height)), onsets, 0.0, 0)


def _whitened(differences: np.ndarray, are_records: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the differences after whitening, with NaN where that is not possible, and the taps that did it."""
    holes = np.cumsum(np.r_[0, ~np.isfinite(differences)])
    whole = np.flatnonzero(holes[ORDER + 1 :] == holes[: -ORDER - 1])
    if len(whole) < FEWEST_SAMPLES:
        return None
    rows = kept = sliding_window_view(differences, ORDER + 1)[evenly(whole, FITTED_SAMPLES)][:, ::-1]
    scale = np.abs(rows).max() or 1.0
    for _ in range(3):
        gram = (kept / scale).T @ (kept / scale)
        taps = np.linalg.solve(gram + (1e-9 * gram[0, 0] + 1e-30) * np.eye(ORDER + 1), np.eye(ORDER + 1)[0])
        taps /= taps[0] * scale
        errors = np.abs(rows @ taps)
        kept = rows[errors <= QUIET * sigma_about_zero(errors)]
    if not are_records:
        return np.convolve(differences, taps)[: len(differences)], taps
    # A record's pulse may come before the filter has settled.
    return np.convolve(np.nan_to_num(differences), taps)[: len(differences)] + 0 * differences, taps


def _around(samples: np.ndarray, centres: np.ndarray, length: int) -> np.ndarray:
    return np.asarray(samples[(centres[:, None] + np.arange(length) - length // 2).clip(0, len(samples) - 1)])


def _peaks(
    white: np.ndarray, taps: np.ndarray, decay: float, are_records: bool
) -> Iterator[tuple[float, int, np.ndarray, float, int]]:
    """Yield each rise and sign with its peaks, their score, and the count of those that are steps or spikes."""
    seen = np.flatnonzero(np.isfinite(white))
    size, times = fft.next_fast_len(len(white) + KERNEL + ORDER, real=True), np.arange(KERNEL)
    spectrum = fft.rfft(np.nan_to_num(white).astype(np.float32), size)

    def filtered(shape: np.ndarray) -> np.ndarray:
        kernel = np.convolve(np.diff(shape, prepend=0), taps)
        kernel = (kernel / np.linalg.norm(kernel)).astype(np.float32)
        return np.asarray(fft.irfft(spectrum * fft.rfft(kernel, size).conj(), size)[: len(white)])

    # A record may end long before its pulse does, so there a step is a pulse.
    rivals = [times == 1] if are_records else [times == 1, times > 0, 1 - np.exp(-times / (decay * RISES[1]))]
    rival = np.max([np.abs(filtered(1.0 * shape)) for shape in rivals], axis=0)
    energy, reach = np.cumsum(np.nan_to_num(white) ** 2), int(ORDER + 4 * decay)
    power = sigma_about_zero(white[evenly(seen, FITTED_SAMPLES)]) ** 2
    for rise in decay * np.array(RISES):
        output = filtered(_two_exponentials(times, rise, decay))
        usual, levels = local_levels(output[seen], CELL)
        heights = np.abs(output)
        at = np.flatnonzero(heights > PEAK * usual)
        at = at[np.isfinite(white[at]) & (heights[at] >= _around(heights, at, 3).max(1))]
        near = _around(output, at, reach)
        extremes = np.sort(np.sign(output[at])[:, None] * np.c_[near.min(1), near.max(1)])
        is_highest = heights[at] == extremes[:, 1]
        at, opposite = at[is_highest], -extremes[is_highest, 0]
        noise = usual * levels[(np.searchsorted(seen, at) // CELL).clip(max=len(levels) - 1)]
        is_peak = heights[at] > PEAK * noise
        # A pulse comes out of quiet data, unlike its own undershoot or the swing of a burst.
        first, last = (at - ORDER - int(3 * decay)).clip(0), (at - 2 - int(2 * rise)).clip(0)
        before = energy[last] - energy[first] - (last - first) * power
        is_sudden = before < SUDDEN * heights[at] ** 2 + QUIET * power * np.sqrt(2 * (last - first))
        is_like = is_peak & (heights[at] > _around(rival, at, ORDER // 2).max(1))
        # A wrong shape sees each pulse with both signs.
        merits = (heights[at] - opposite.clip(0, heights[at]) / 2) / noise
        for sign in (1, -1):
            own = is_like & (sign * output[at] > 0)
            # Only where none is sudden may they be pulses with a round foot.
            is_round = (own & is_sudden).sum() < SEVERAL
            own &= is_sudden | is_round
            score = float(np.log(np.sort(merits[own])[-DECIDING:] / PEAK * np.e).clip(ROUND).sum())
            yield rise, sign, at[own], score * (ROUND if is_round else 1), int((is_peak & is_sudden & ~is_like).sum())
