"""Which channels tell most about each other's noise.

All pairs are compared on a short sample in a few wide bands, which is cheap beside any one channel's fit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.fitting.channels.pulses import Known, sampled_noise
from torchdenoise.sources import Source, sampled_spans
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, ratio, window_spectra
from torchdenoise.spectral.robust import loud_windows

SAMPLES, WINDOWS, LONGEST = 2**17, 128, 2**12
# Each band is an octave, and gives at most this many bins.
BINS = 12
# One more neighbour must lower the held-out noise power by this share, in the mean over bands.
WORTHWHILE = 0.004
READ_AT_ONCE = 32


def _band_spectra(source: Source, known: Known, channels: Sequence[int]) -> list[np.ndarray]:
    """Per band, ``[channel, window, bin]``. A window that is missing or an outlier in a channel is zero there."""
    spans = sampled_spans(source.segments, SAMPLES, source.event_length)
    lengths = [stop - start for start, stop in spans]
    length = max(MIN_WINDOW_SAMPLES, min(LONGEST, max(lengths), 2 * sum(lengths) // WINDOWS))
    edges = np.unique(np.r_[1, 2 ** np.arange(2, (length // 2).bit_length()), length // 2 + 1])
    bins = [
        np.unique(np.linspace(low, high - 1, BINS).astype(int)) for low, high in zip(edges, edges[1:], strict=False)
    ]
    parts = []
    for first in range(0, len(channels), READ_AT_ONCE):
        noise, segments = sampled_noise(source, channels[first : first + READ_AT_ONCE], known, spans)
        index = Framing(length, 1.0).starts(segments)[:, None] + np.arange(length)
        if len(index) < 4:
            raise InputError(f"{sum(lengths)} samples are too few to choose neighbours. Give more data.")
        spectra = window_spectra(torch.from_numpy(noise[:, index]))[..., np.concatenate(bins)].nan_to_num(0, 0, 0)
        spectra = spectra * torch.from_numpy(~loud_windows(power(spectra).numpy()))[..., None]
        parts.append(ratio(spectra, power(spectra).mean((1, 2), keepdim=True).sqrt()))
    spectra = torch.cat(parts)
    # One weight per bin for all channels, which keeps a flat coupling flat.
    spectra = ratio(spectra, power(spectra).mean((0, 1)).sqrt())
    return [band.numpy() for band in spectra.split([len(own) for own in bins], dim=-1)]


def _held_out(halves: np.ndarray, target: int, chosen: list[int]) -> np.ndarray:
    """Per band, the log of the power that a fit on one half leaves in the other."""
    if not chosen:
        return np.asarray(np.log(halves[..., target, target].real.sum(0) + 1e-300))
    g_xx, g_xy = halves[..., chosen, :][..., chosen], halves[..., chosen, target]
    ridge = 1e-9 * np.einsum("...ii", g_xx).real[..., None, None] * np.eye(len(chosen)) + 1e-300 * np.eye(len(chosen))
    h = np.linalg.solve(g_xx + ridge, g_xy[..., None])[::-1, ..., 0]
    left = halves[..., target, target] + np.einsum("...i,...i", h.conj(), (g_xx @ h[..., None])[..., 0] - 2 * g_xy)
    return np.asarray(np.log(left.real.sum(0).clip(1e-300)))


def _ranked(
    total: np.ndarray, values: np.ndarray, target: int, given: Sequence[int], offered: Sequence[int], most: int
) -> list[int]:
    """Each next one explains most of what those ``given`` and those before it leave."""
    own, shared = total.diagonal(axis1=1, axis2=2).real.copy(), total[:, :, target].copy()
    floor, columns, order = 1e-9 * own + 1e-100, list[np.ndarray](), list[int]()
    for step in range(len(given) + most):
        coherence = np.abs(shared) ** 2 / (np.maximum(own, floor) * np.maximum(own, floor)[:, [target]]) * (own > floor)
        score = (-np.log1p(-coherence.clip(max=1 - 1e-9)) - 2 / values[:, None]).clip(0).sum(0)
        best = given[step] if step < len(given) else max(set(offered) - set(order), key=lambda c: (score[c], -c))
        column = total[:, :, best] - sum(earlier * earlier[:, [best]].conj() for earlier in columns)
        column = column * (own > floor)[:, [best]] / np.sqrt(np.maximum(own, floor)[:, [best]])
        own, shared = own - np.abs(column) ** 2, shared - column * column[:, [target]].conj()
        columns.append(column)
        order.append(best)
    return order[len(given) :]


def choose_helpers(
    source: Source,
    known: Known,
    targets: Sequence[int],
    given: Sequence[int],
    offered: Sequence[int],
    least: int,
    most: int,
) -> dict[int, list[int]]:
    """For each of the ``targets``, the best of the channels ``offered``, beside those ``given``.

    Between ``least`` and ``most``, there are as many as help on held-out data. Channels count the targets first.
    """
    channels = sorted({*targets, *given, *offered})
    bands, number = _band_spectra(source, known, channels), {channel: row for row, channel in enumerate(channels)}
    # Alternate runs of windows, so that both halves see all of the recording.
    half = np.arange(bands[0].shape[1]) * 8 // bands[0].shape[1] % 2
    flat = [[band[:, half == side].reshape(len(band), -1) for band in bands] for side in (0, 1)]
    halves = np.array([[rows.conj() @ rows.T for rows in side] for side in flat])
    total, values, chosen = halves.sum(0), np.array([band[0].size / 2 for band in bands]), {}
    for target in targets:
        row, fixed = number[target], [number[channel] for channel in given]
        others = [number[channel] for channel in offered if channel != target]
        order = _ranked(total, values, row, fixed, others, min(most, len(others)))
        if least < len(order):
            left = np.array([_held_out(halves, row, fixed + order[:count]) for count in range(len(order) + 1)])
            # The final fit leaves alone the bands where neighbours do not help, so a loss there costs nothing.
            gains = np.maximum.accumulate((left[0] - left - 2 / values).clip(0), axis=0).mean(1)
            order = order[: max(least, int((gains - WORTHWHILE * np.arange(len(gains))).argmax()))]
        chosen[target] = [channels[row] for row in order]
    return chosen
