"""The candidates of few taps: which lengths and placements are tried, and which of them go on to validation."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.ridge_taps import LaggedProducts, WhitenedSample, ridge_taps, toeplitz_taps
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.solvers.survey import SMALL
from torchdenoise.sources import sample_count
from torchdenoise.spectral.cross_spectra import predicted_power
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.transforms import irfft, rfft
from torchdenoise.spectral.wiener import Support

# Each name stands for the best ridge taps of up to so many taps per feature, and of more than the name before.
MOST_TAPS = {"one tap": 1, "few taps": 32, "many taps": 512}
# All of the model's taps, moved to where a causal response lies.
OFF_CENTRE = "off-centre taps"
TAP_NAMES = (*MOST_TAPS, OFF_CENTRE)

# The time of a solve grows with the cube of its unknowns, and for the Toeplitz form with their square.
MAX_UNKNOWNS, MAX_TOEPLITZ_UNKNOWNS = 512, 2**13
# Taps are solved from so many samples at most: in a trial, and once they have won it.
TRIAL_SAMPLES, FINAL_SAMPLES = 2**16, 2**20
# Taps span at most this share of a run of samples, since each run loses that many.
RUN_SHARE = 1 / 4
# A causal response still needs this share of the taps to look ahead, for the tails of a fractional delay.
CAUSAL_LEAD = 1 / 8
# If the outer half of the default's taps predicts this share of the residual power, the response may not fit them.
TRUNCATED = 0.003


def tap_candidates(
    spectra: Spectra, target: int, default: Filter, room: Support, g_xx: tuple[Tensor, int], names: Collection[str]
) -> dict[str, Filter]:
    """Return those of the named tap filters that fit into the model's ``room`` and that the data can support.

    Args:
        g_xx: The features' mean cross-spectra, and the number that they are still to be divided by.
    """
    names = [name for name in TAP_NAMES if name in names]
    if not names or not default.residual.any():
        return {}
    features, is_trial = spectra.windows.features, bool(len(spectra.held_out))
    is_causal = spectra.options.latency is not None
    weight = torch.ones_like(default.raw) if is_causal else _weight_of_score(default.residual)
    # In a long recording the default has too little noise of its own to lose to many taps, and few need few samples.
    is_long = sample_count(spectra.windows.source) > SMALL
    sample = WhitenedSample.of(
        spectra, target, weight, TRIAL_SAMPLES // (2 if is_long else 1) if is_trial else FINAL_SAMPLES
    )
    longest = int(RUN_SHARE * sample.run_length)
    most = min(longest, max(1, MAX_UNKNOWNS // features.count), MOST_TAPS["few taps" if is_long else "many taps"])
    supports = {name: own for name, own in _supports(most, room).items() if name in names}
    found = _best_ridge_taps(sample, supports, {features.inputs, features.count})

    shifted = Support(room.count, int(CAUSAL_LEAD * room.count))
    unknowns = room.count * features.count
    if OFF_CENTRE in names and not is_causal and room.count <= longest:
        if unknowns <= MAX_UNKNOWNS:
            found |= _best_ridge_taps(sample, {OFF_CENTRE: [shifted]}, {features.count})
        elif unknowns <= min(MAX_TOEPLITZ_UNKNOWNS, RUN_SHARE * int(sample.good.sum())) and _is_truncated(
            default, *g_xx
        ):
            found[OFF_CENTRE] = toeplitz_taps(sample, shifted), shifted
    return {
        name: replace(
            default,
            taps=taps / sample.size[:, None],
            future=support.future,
            delays=torch.zeros_like(default.delays),
            weight=weight,
            problem=None,
            two_sided=None,
        )
        for name, (taps, support) in found.items()
    }


def _weight_of_score(residual: Tensor) -> Tensor:
    """Weight each bin as the score does: by its own noise for the typical band, and by the mean noise for the RMS."""
    relative = residual / residual.mean()
    return 1 + 1 / relative.clamp(min=torch.finfo(relative.dtype).eps)


def _supports(most: int, room: Support) -> dict[str, list[Support]]:
    """Return each name's supports: the powers of two, centred and nearly causal, cut down to the ``room``."""
    supports: dict[str, list[Support]] = {}
    for count in (2**power for power in range(most.bit_length())):
        name = next(name for name, limit in MOST_TAPS.items() if count <= limit)
        for lead in sorted({count // 2, int(CAUSAL_LEAD * count)}):
            future = min(lead, room.future)
            support = Support(min(count, room.count - room.future + future), future)
            if not any(support in own for own in supports.values()):
                supports.setdefault(name, []).append(support)
    return supports


def _best_ridge_taps(
    sample: WhitenedSample, supports: dict[str, list[Support]], feature_counts: set[int]
) -> dict[str, tuple[Tensor, Support]]:
    """For each name, solve all its supports with and without the products, and keep the taps that leave least."""
    every = [support for own in supports.values() for support in own]
    if not every:
        return {}
    future = max(support.future for support in every)
    enclosing = Support(future + max(support.count - support.future for support in every), future)
    halves = [LaggedProducts.of(half, enclosing) for half in sample.halves()]
    best = {}
    for name, own in supports.items() if all(half.rows for half in halves) else ():
        solved = [(*ridge_taps(halves, support, count), support) for support in own for count in sorted(feature_counts)]
        taps, _, support = min(solved, key=lambda entry: entry[1])
        best[name] = taps, support
    return best


def _is_truncated(default: Filter, g_xx: Tensor, divisor: int) -> bool:
    length = default.taps.shape[-1]
    is_outer = torch.fft.fftfreq(length, device=g_xx.device).abs() > 1 / 4
    outer = rfft(irfft(default.support.response(default.taps, length), length) * is_outer)
    predicted = predicted_power(g_xx, outer[None])[0] / divisor
    shares = ratio(predicted, default.residual).mean(), ratio(predicted.sum(), default.residual.sum())
    return bool(max(shares) > TRUNCATED)
