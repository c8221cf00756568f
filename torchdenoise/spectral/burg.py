"""Burg's estimate of an autoregressive noise model, from many separate pieces, in about N·log²N steps.

An autocovariance that is summed over pieces of data treats the end of each piece as a step. Beside a loud line, those
steps hide the noise between the lines. Burg's method sums only prediction errors that lie wholly inside a piece, so it
has no such leakage, and its model is always a valid covariance.

At each order, the forward errors ``f`` and the backward errors ``b`` give the reflection coefficient
``k = −2·Σ f·b / Σ (f² + b²)``. The errors of the next order are ``f + k·b`` and ``b + k·f``, and each piece loses one
sample. Here the errors are not formed at every order. Their correlations are carried from order to order, and so are
the samples at the ends of the pieces, whose products must be taken out again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from torchdenoise.sources import evenly
from torchdenoise.spectral.convolution import convolve

# Up to this many orders, single steps are faster than splitting the work in two with FFTs.
SINGLE_STEPS = 48
# White noise of this share of the power is added, so that rounding errors cannot make the model unstable.
# Those errors grow with the order to the power 1.5, and the second number keeps the floor well above them.
ROUNDING_FLOOR, FLOOR_GROWTH = 1e-13, 1e-18
# The early orders end where the errors have come within this factor of their last power.
NEARLY_WHITE = 1.03
# They are estimated again on stretches of this many samples per order, and on this many samples per order in all.
STRETCH_PER_ORDER, SAMPLES_PER_ORDER = 64, 2000
# That costs orders times samples. This product takes about a second, and leaves the most orders 100 samples each.
WEIGHTED_COST, MOST_EARLY = 3e8, 1700
LARGEST_REFLECTION = 1 - 1e-12
# The correlations are summed in blocks of at least this many samples, and this many samples are transformed at once.
BLOCK_SAMPLES, BATCH_SAMPLES = 2**11, 2**17


@dataclass(frozen=True)
class _Errors:
    """What is needed of the prediction errors in order to go on for ``steps`` more orders.

    Attributes:
        auto: ``Σ f[t]·f[t + lag] + b[t]·b[t + lag]``, for lags from 0 to ``steps``.
        cross: ``Σ f[t]·b[t + lag]``, for lags from ``−steps`` to ``steps``.
        ends: ``[f or b, end, steps]``, the first errors of each piece. Its last errors are listed as the first of the
            piece played backwards, in which ``f`` and ``b`` change places.
    """

    auto: np.ndarray
    cross: np.ndarray
    ends: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.auto) - 1

    def shortened(self, steps: int) -> _Errors:
        cross = self.cross[self.steps - steps : self.steps + steps + 1]
        return _Errors(self.auto[: steps + 1], cross, self.ends[..., :steps])


@dataclass(frozen=True)
class _Orders:
    """Some reflection coefficients, the sum of the squared errors after each, and the ``_lattice`` of them all."""

    reflection: np.ndarray
    squares: np.ndarray
    lattice: np.ndarray


def burg(pieces: Sequence[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reflection coefficients up to ``order``, and the mean squared prediction error that each leaves.

    Every piece must have more than ``order`` samples.
    """
    # Both errors start as the data themselves. A step that reflects nothing puts them one sample apart.
    start = _correlated(pieces, pieces, order + 1)
    orders = _recurse(_advanced(start, _lattice(np.zeros(1))))
    return orders.reflection, _powers(orders, pair_counts(pieces, order))


def refined(pieces: Sequence[np.ndarray], reflection: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Improve the result of ``burg`` for loud noise.

    The early orders remove most of such noise. They are estimated again with more care, and the later orders start
    anew from the errors that those leave, which also frees them of the loud noise's rounding errors.
    """
    order = len(reflection)
    pairs = pair_counts(pieces, order)
    # Each order lowers the power a little by chance alone.
    true_powers = powers * np.exp(np.cumsum(1 / pairs))
    early = min(order - 1, MOST_EARLY, 1 + int(np.argmax(true_powers <= NEARLY_WHITE * true_powers[-1])))
    if early == 0:
        return reflection, powers
    first = _weighted_reflection(pieces, early)
    later = _recurse(_correlated(*_prediction_errors(pieces, first), order - early))
    later_powers = _powers(later, pairs[early:])
    return np.r_[first, later.reflection], np.r_[powers[:early], later_powers]


def _powers(orders: _Orders, pairs: np.ndarray) -> np.ndarray:
    """Return the mean squared errors. Once the pieces have lost half their samples, the reflections give them."""
    powers = orders.squares / (2 * pairs)
    measured = int((2 * pairs >= pairs[0]).sum())
    powers[measured:] = powers[measured - 1] * np.cumprod(1 - orders.reflection[measured:] ** 2)
    return np.asarray(powers)


def pair_counts(pieces: Sequence[np.ndarray], order: int) -> np.ndarray:
    """Return the number of samples that measure each reflection coefficient up to ``order``."""
    return np.asarray(sum(map(len, pieces)) - len(pieces) * np.arange(1, order + 1))


def prediction_taps(reflection: np.ndarray) -> np.ndarray:
    """Return the prediction-error filter of these reflection coefficients. Its first tap is 1."""
    from_forward, from_backward = _lattice(reflection)
    return np.asarray(from_forward + np.roll(from_backward, 1))


def _weighted_reflection(pieces: Sequence[np.ndarray], order: int) -> np.ndarray:
    """Return the first reflection coefficients, from errors whose weights fall smoothly to the ends of a stretch.

    Over a stretch with sharp ends, the products of two loud lines do not average to zero. That misplaces the lines a
    little, and mending it costs the later orders a few percent of the resolution. Unlike a taper on the data, a weight
    on the errors does not broaden the lines.
    """
    length = min(STRETCH_PER_ORDER * order, int(np.median([len(piece) for piece in pieces])))
    hop = max(1, length // 4)
    stretches = [piece[first : first + length] for piece in pieces for first in range(0, len(piece) - length + 1, hop)]
    samples = min(SAMPLES_PER_ORDER * max(order, STRETCH_PER_ORDER), WEIGHTED_COST // order)
    rows = np.array(evenly(stretches, max(1, int(samples) // length)))
    forward, backward = rows[:, 1:], rows[:, :-1]
    reflection = np.zeros(order)
    for step in range(order):
        count = forward.shape[1]
        weights = (np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2) ** 2
        power = (np.einsum("ij,ij->j", forward, forward) + np.einsum("ij,ij->j", backward, backward)) @ weights
        reflection[step] = k = _reflection_of(float(np.einsum("ij,ij->j", forward, backward) @ weights), float(power))
        forward, backward = forward[:, 1:] + k * backward[:, 1:], backward[:, :-1] + k * forward[:, :-1]
    return reflection


def _reflection_of(cross: float, power: float) -> float:
    # In data without any noise, rounding errors are all that is left to predict.
    return -2 * cross / power if 2 * abs(cross) < LARGEST_REFLECTION * power else 0.0


def _prediction_errors(
    pieces: Sequence[np.ndarray], reflection: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each piece's forward and backward errors, lined up for the next reflection."""
    taps = prediction_taps(reflection)
    both_ways = torch.from_numpy(np.stack([taps, taps[::-1]]))
    errors = [convolve(torch.from_numpy(piece).expand(2, -1), both_ways).numpy() for piece in pieces]
    return [pair[0, 1:] for pair in errors], [pair[1, :-1] for pair in errors]


def _correlated(forward: Sequence[np.ndarray], backward: Sequence[np.ndarray], steps: int) -> _Errors:
    if forward is backward:
        auto = 2 * _lag_sums(forward, forward, steps)
        ahead = behind = auto / 2
    else:
        auto = _lag_sums(forward, forward, steps) + _lag_sums(backward, backward, steps)
        ahead = _lag_sums(forward, backward, steps)
        behind = _lag_sums(backward, forward, steps)
    auto[0] *= 1 + ROUNDING_FLOOR + FLOOR_GROWTH * steps**1.5

    def ends(own: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [piece[:steps] for piece in own] + [piece[::-1][:steps] for piece in other]

    return _Errors(auto, np.r_[behind[:0:-1], ahead], np.array([ends(forward, backward), ends(backward, forward)]))


def _lag_sums(earlier: Sequence[np.ndarray], later: Sequence[np.ndarray], most: int) -> np.ndarray:
    """Return ``Σ earlier[t]·later[t + lag]`` over all pieces, for lags from 0 to ``most``."""
    block = fft.next_fast_len(max(most, min(BLOCK_SAMPLES, max(map(len, earlier)))), real=True)
    blocks_at_once = max(4, BATCH_SAMPLES // block)

    def block_spectra(piece: np.ndarray, first: int) -> np.ndarray:
        samples = piece[first : first + (blocks_at_once + 1) * block]
        padded = np.concatenate([samples, np.zeros(-len(samples) % block)])
        return np.asarray(fft.rfft(padded.reshape(-1, block), 2 * block))

    # A block that follows another lies half a transform later, which turns the sign of every other bin.
    half_turn = (-1.0) ** np.arange(block + 1)
    total = np.zeros(block + 1, dtype=complex)
    for one, other in zip(earlier, later, strict=True):
        for first in range(0, len(one), blocks_at_once * block):
            spectra = block_spectra(other, first)
            conjugate = (spectra if one is other else block_spectra(one, first))[:blocks_at_once].conj()
            total += np.einsum("ij,ij->j", conjugate, spectra[:blocks_at_once])
            total += half_turn * np.einsum("ij,ij->j", conjugate[: len(spectra) - 1], spectra[1:])
    return np.asarray(fft.irfft(total, 2 * block)[: most + 1])


def _recurse(errors: _Errors) -> _Orders:
    if errors.steps <= SINGLE_STEPS:
        return _single_steps(errors)
    early = _recurse(errors.shortened(errors.steps // 2))
    late = _recurse(_advanced(errors, early.lattice))
    reflection, squares = (
        np.concatenate([early.reflection, late.reflection]),
        np.concatenate([early.squares, late.squares]),
    )
    return _Orders(reflection, squares, _in_series(early.lattice, late.lattice))


def _single_steps(errors: _Errors) -> _Orders:
    steps, auto, cross = errors.steps, errors.auto, errors.cross
    forward, backward = errors.ends.transpose(0, 2, 1).copy()
    reflection, squares = np.zeros(steps), np.zeros(steps)
    for step in range(steps):
        left = steps - step
        power = float(auto[0])
        k = _reflection_of(float(cross[left]), power)
        reflection[step], squares[step] = k, power * (1 - k * k)
        mirrored = cross[::-1]
        both_ways = np.concatenate([auto[:0:-1], auto])
        auto = (1 + k * k) * auto[:left] + 2 * k * (cross[left:-1] + mirrored[left:-1])
        cross = (cross + k * both_ways + k * k * mirrored)[:-2]
        forward, backward = forward + k * backward, backward + k * forward
        auto -= forward @ forward[0]
        cross[left:] -= backward[:-1] @ forward[0]
        forward, backward = forward[1:], backward[:-1]
    return _Orders(reflection, squares, _lattice(reflection))


def _lattice(reflection: np.ndarray) -> np.ndarray:
    """Return the two filters that make the later forward errors of the earlier forward and backward ones.

    The backward errors are made by the same two filters, reversed and in the other order.
    """
    steps = len(reflection)
    groups = 1 << (max(0, steps - 1) // SINGLE_STEPS).bit_length()
    each = -(-steps // groups)
    # Reflections of zero at the end change neither filter.
    grouped = np.concatenate([reflection, np.zeros(groups * each - steps)]).reshape(groups, each, 1, 1)
    filters = np.zeros((groups, 2, each + 1))
    filters[:, 0, 0] = 1
    for step in range(each):
        filters[..., : step + 1] += grouped[:, step] * filters[:, ::-1, step::-1]
    while len(filters) > 1:
        filters = _in_series(filters[::2], filters[1::2])
    return filters[0, :, : steps + 1]


def _in_series(early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Return the lattice of one set of reflections after another. Each is ``[..., 2, taps]``."""
    taps = early.shape[-1] + late.shape[-1] - 1
    size = fft.next_fast_len(taps, real=True)
    late_spectra = fft.rfft(late, size)
    through_forward = late_spectra[..., :1, :] * fft.rfft(early, size)
    through_backward = late_spectra[..., 1:, :] * fft.rfft(early[..., ::-1, ::-1], size)
    return np.asarray(fft.irfft(through_forward + through_backward, size)[..., :taps])


def _advanced(errors: _Errors, filters: np.ndarray) -> _Errors:
    """Return the errors after some reflections, which are given as their ``_lattice``."""
    done, steps = filters.shape[1] - 1, errors.steps
    left, size = steps - done, fft.next_fast_len(2 * steps + 1, real=True)
    f_of_f, f_of_b = fft.rfft(filters, size)
    b_of_b, b_of_f = fft.rfft(filters[:, ::-1], size)
    # These are the correlations of pieces that are filtered with zeros before and after them.
    auto = 2 * fft.rfft(errors.auto, size).real - errors.auto[0]
    cross = fft.rfft(np.roll(np.pad(errors.cross, (0, size - len(errors.cross))), -steps))
    new_auto = (np.abs(f_of_f) ** 2 + np.abs(f_of_b) ** 2) * auto + 4 * (f_of_f.conj() * f_of_b * cross).real
    new_cross = f_of_f.conj() * (b_of_f * auto + b_of_b * cross) + f_of_b.conj() * b_of_f * cross.conj()
    ends = np.empty((2, errors.ends.shape[1], left))
    batch = max(1, BATCH_SAMPLES // (4 * size))
    for first in range(0, ends.shape[1], batch):
        f, b = fft.rfft(errors.ends[:, first : first + batch], size)
        whole = np.stack([f_of_f * f + f_of_b * b, b_of_f * f + b_of_b * b])
        filtered = fft.irfft(whole, size)
        ends[:, first : first + batch] = filtered[..., done:steps]
        # The first errors reach back into those zeros. Every product that holds one of them is taken out.
        lost = fft.rfft(filtered[..., :done], size)
        kept = whole - lost
        lost_conjugate = lost.conj()
        new_auto -= np.einsum("ijk,ijk->k", lost_conjugate, whole + kept).real
        new_cross -= np.einsum("jk,jk->k", lost_conjugate[0], whole[1])
        new_cross -= np.einsum("jk,jk->k", lost_conjugate[1], kept[0]).conj()
    lags = np.arange(-left, left + 1)
    return _Errors(fft.irfft(new_auto, size)[: left + 1], fft.irfft(new_cross, size)[lags], ends)
