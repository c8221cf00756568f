"""The resolution against the length of the optimal filter.

A long filter rejects steady lines without any sensor. So what cleaning gains depends on the length, and the gain at the
events' length is only half of the answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchdenoise.evaluation.metrics import (
    BLOCKS,
    Metrics,
    resolution_replicas,
    sigma_replicas,
    template_replicas,
)
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.channel import WANTED_WINDOWS
from torchdenoise.pulses.engine.noise_model import NoiseModel
from torchdenoise.pulses.exact_filter import least_variance_kernel
from torchdenoise.pulses.noise_choice import through_pulses
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.pulses.template import PRETRIGGER, lengthened
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.spectral.convolution import mix
from torchdenoise.spectral.jackknife import jackknife_error

# The lengths that are tried, in units of the events' length, as far as the data hold enough filters of that length.
FACTORS, LONGEST = (1, 2, 4, 8), 2**17
# The best length is the shortest whose resolution is within this share of the lowest.
AS_GOOD = 0.005
# A longer filter is advised where it improves the resolution by more than this share, and by two errors.
WORTHWHILE = 0.03
# Piled-up events are usable but less sure, so a filter that flags them all must gain this much more.
PILE_UP_COST = 0.1


@dataclass(frozen=True)
class LengthScan:
    """By method, the ``replicas`` of its resolution at each of the lengths in ``seconds``. The first is the events'.

    Replicas are a figure's value, followed by its values without each block of the data in turn. They give its error.

    Attributes:
        penalties: At each length, the factor in the resolution for the errors of the filter's noise model.
        piled_up: At each length, the share of the events that another pulse would reach into.
        factors: For some methods, how many times worse pulses are measured than the noise between them says.
    """

    seconds: list[float]
    replicas: dict[str, list[np.ndarray]]
    penalties: dict[str, list[float]]
    piled_up: Sequence[float] = (0.0,)
    factors: dict[str, float] = field(default_factory=dict)

    def worsened(self, name: str, factor: float, error: float) -> LengthScan:
        """Return the scan with one method's resolutions multiplied by a factor that has this relative ``error``."""
        count = len(self.replicas[name][0]) - 1
        # The factor's error must reach the jackknife. So the replicas get the factor too high and too low in turn, by
        # as much as gives that error. A pattern that alternates is not correlated with the noise's own replicas.
        factors = factor * (1 + np.r_[0, (-1.0) ** np.arange(count)] * error / np.sqrt(count - 1))
        own = [replicas * factors for replicas in self.replicas[name]]
        return replace(self, replicas=self.replicas | {name: own}, factors=self.factors | {name: factor})

    @property
    def event_seconds(self) -> float:
        return self.seconds[0]

    @property
    def at_event_length(self) -> dict[str, np.ndarray]:
        return {name: own[0] for name, own in self.replicas.items()}

    def at_best(self, name: str) -> np.ndarray:
        return self.replicas[name][self._best(name)]

    def best_seconds(self, name: str) -> float:
        return self.seconds[self._best(name)]

    def penalty_difference(self, name: str, at_best: bool) -> float:
        """Return the share of a method's ratio to raw that comes from the errors of the two noise models."""
        own, raw = (self.penalties[key][self._best(key) if at_best else 0] for key in (name, "raw"))
        # A penalty leads from the model's own noise to new noise. A perfect model's σ lies halfway between the two.
        return abs(own / raw - 1) / 2

    def _best(self, name: str) -> int:
        values = np.array([replicas[0] for replicas in self.replicas[name]])
        return int(np.argmax(values <= (1 + AS_GOOD) * values.min()))

    def rows(self, name: str) -> list[Metrics]:
        """Return one method's scan as ``metrics.json`` holds it."""
        return [
            {"length": seconds, "resolution": float(replicas[0]), "resolution_error": jackknife_error(replicas)}
            for seconds, replicas in zip(self.seconds, self.replicas[name], strict=True)
        ]

    def advice(self, name: str) -> str:
        """Name the setting for a longer filter, if one gains enough to be worth the pile-up that it brings."""
        ratios = np.array(self.replicas[name]) / self.replicas[name][0]
        gains = 1 - ratios[:, 0] - PILE_UP_COST * (np.array(self.piled_up) - self.piled_up[0])
        best = int(np.argmax(gains >= gains.max() - AS_GOOD))
        ratio = ratios[best]
        if not gains[best] > max(WORTHWHILE, 2 * jackknife_error(ratio)):
            return ""
        return (
            f"With template.length={self.seconds[best]:.6g} the resolution would be {1 - ratio[0]:.0%} better, and "
            f"{self.piled_up[best]:.0%} of the events would be flagged as pile-up."
        )


@dataclass(frozen=True)
class _Slid:
    """The ``replicas`` of one filter's σ, which include its ``penalty``."""

    replicas: np.ndarray
    penalty: float


def scan_lengths(analysis: Analysis, options: PulseOptions) -> LengthScan:
    """Measure every method with filters of several lengths. Pre-cut events have only their own."""
    length = analysis.noise_choice.length
    first = {
        name: resolution_replicas(own) * template_replicas(analysis, name) for name, own in analysis.methods.items()
    }
    penalties = {name: [own.filter.penalty] for name, own in analysis.methods.items()}
    alone = LengthScan([length / analysis.fs], {name: [own] for name, own in first.items()}, penalties)
    if analysis.streams.event_length or len(analysis.noise_starts) < BLOCKS:
        return alone
    noise = through_pulses(analysis.quiet or analysis.streams, analysis.noise_choice, analysis.spoiled, options)
    sizes = np.diff(noise.spans)[:, 0]
    lengths = [factor * length for factor in FACTORS if factor == 1 or _has_room(sizes, factor * length)]
    if len(lengths) == 1:
        return alone

    def scanned(name: str) -> list[_Slid]:
        return _slid(noise.pieces(name), [_template(analysis, name, own) for own in lengths])

    replicas = {}
    for name, (same, *longer) in analysis.streams.by_method(scanned, "Longer filters").items():
        # What the pulse fit leaves behind is in these stretches at every length, so only their ratios are used.
        scale = first[name] / same.replicas
        replicas[name] = [first[name], *(scale * own.replicas for own in longer)]
        penalties[name] += [own.penalty for own in longer]
    piled_up = [_piled_up(analysis, own) for own in lengths]
    return LengthScan([own / analysis.fs for own in lengths], replicas, penalties, piled_up)


def _piled_up(analysis: Analysis, length: int) -> float:
    """Return the share of the events that would hold another pulse at this length."""
    pulses = analysis.events[analysis.events.is_pulse]
    starts = np.round(pulses.onsets - PRETRIGGER * length).astype(np.int64)
    return float((overlap_counts(pulses.occupied(), starts, length) > 1).sum() / max(1, len(pulses)))


def _has_room(sizes: np.ndarray, length: int) -> bool:
    """Whether a filter of this length can slide over enough of the stretches that have these ``sizes``."""
    positions = (sizes - length).clip(0).sum()
    return bool(length <= LONGEST and positions >= WANTED_WINDOWS * length and 2 * positions >= sizes.sum())


def _template(analysis: Analysis, name: str, length: int) -> np.ndarray:
    distortion = analysis.streams.distortions.get(name)
    if distortion is None:
        return lengthened(analysis.methods[name].filter.template, length)
    return distortion(lengthened(analysis.methods["raw"].filter.template, length))


def _slid(pieces: list[np.ndarray], templates: list[np.ndarray]) -> list[_Slid]:
    """Slide each template's filter along the noise. All are measured for pulses at the same times."""
    longest = len(templates[-1])
    pieces = [piece for piece in pieces if len(piece) >= longest]
    model = NoiseModel.of(pieces, longest)
    kernels = [least_variance_kernel(template, model) for template in templates]
    taps = np.zeros((len(kernels), 1, longest))
    for row, kernel in zip(taps[:, 0], kernels, strict=True):
        first = round(PRETRIGGER * (longest - len(kernel.weights)))
        row[first : first + len(kernel.weights)] = kernel.weights
    reversed_taps = torch.from_numpy(taps).flip(-1)
    total = sum(len(piece) - longest + 1 for piece in pieces)
    sums, done = np.zeros((len(kernels), BLOCKS, 2)), 0
    for piece in pieces:
        squares = mix(torch.from_numpy(piece - piece[0])[None], reversed_taps).square_().numpy()
        edges = (np.arange(BLOCKS + 1) * total // BLOCKS - done).clip(0, squares.shape[-1])
        for block in np.flatnonzero(np.diff(edges)).tolist():
            sums[:, block, 0] += squares[:, edges[block] : edges[block + 1]].sum(-1)
        sums[..., 1] += np.diff(edges)
        done += squares.shape[-1]
    return [
        _Slid(sigma_replicas(own) * kernel.penalty, kernel.penalty) for own, kernel in zip(sums, kernels, strict=True)
    ]
