"""Finding the sensors that keep making a target louder, as after their leads were swapped or their gain was changed.

Such a sensor may look quite ordinary by itself. So versions of the cleaned target are compared in blocks of samples,
each of which has one bounded vote. A pulse or a glitch then decides nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.convolution import convolve
from torchdenoise.spectral.framing import power, ratio

# The last so many blocks vote, and their sum must be so many times its error.
BLOCKS, SIGNIFICANCE = 32, 4.0
# A long block is this share of the window, and has at least so many samples.
LONG_SHARE, FEWEST_SAMPLES = 1 / 8, 64
# Short blocks are this many times shorter. They answer sooner, and frequent pulses leave more of them free.
SHORTER = 4
# Leaving sensors out must lower the logarithm of the RMS by about this much.
WORTHWHILE = 0.05
# It is tried where what is left is anticorrelated with the prediction by this much, or lies so far above this
# multiple of its usual power.
SUSPICIOUS, FAR_LOUDER = 0.15, 3.0
# Rounding alone leaves a constant target this share of the cleaned one's power.
CONSTANT = 1e-5

# Gives one target's samples, as they are cleaned without the marked sensors.
Without = Callable[[Tensor], Tensor]


class LastingHarm:
    """Its results are flags on the guard's cells of ``cell`` samples, and depend on no later sample than those.

    Args:
        variances: Each frequency's part in the noise before and after cleaning, ``[2, target, frequency]``.
        whitening: The taps that make each cleaned target's noise white.
        allowance: The factor by which the filter may raise the power beyond what those say, and still be sound.
    """

    def __init__(self, window: int, cell: int, variances: Tensor, whitening: Tensor, allowance: float) -> None:
        self.cell, self.whitening, self.allowance = cell, whitening, allowance
        self.short = cell * max(1, round(max(FEWEST_SAMPLES, LONG_SHARE * window) / (SHORTER * cell)))
        self.long = SHORTER * self.short
        self.memory = (BLOCKS + 1) * self.long + whitening.shape[-1]
        self._white = (variances * power(torch.fft.rfft(whitening, window))).sum(-1)
        frequencies = torch.fft.rfftfreq(window, dtype=torch.float64, device=variances.device)
        # Taking off a block's mean leaves this much of each frequency.
        self._usual = {
            size: size * variances[1] @ (1 - torch.sinc(size * frequencies) ** 2) for size in (self.short, self.long)
        }

    def suspicious(self, raw: Tensor, cleaned: Tensor, is_excused: Tensor) -> Tensor:
        """Flag the cells of ``[..., target, samples]`` that have lately had too much subtracted, or too much left."""

        def votes(moments: Tensor, samples: int) -> Tensor:
            predicted, both, left = moments
            # A constant target measures nothing, and is how one asks for the prediction alone.
            is_live = predicted + 2 * both + left > CONSTANT * left
            overshoot = -ratio(both, (predicted * left).sqrt())
            usual = FAR_LOUDER * self._usual[samples][:, None].to(left)
            return torch.stack([overshoot, ratio(left - usual, left + usual) * (usual > 0)]) * is_live

        is_excused = is_excused.expand(2, *is_excused.shape)
        return (self._lasting(votes, raw - cleaned, cleaned, is_excused, SUSPICIOUS) > 0).any(0)

    def culprits(
        self, target: int, without: Without, dropped: Tensor, cleaned: Tensor, where: Tensor, is_excused: Tensor
    ) -> Tensor:
        """Return the cells in which each sensor is to be left out, ``[input, cell]``, among those marked in ``where``.

        One sensor after another joins the ``dropped`` ones, for as long as that clearly helps. All may also go at once.
        """
        singles = torch.eye(len(dropped), dtype=torch.bool, device=dropped.device)
        choices = [dropped | single for single in singles[~dropped]]
        choices += [torch.ones_like(dropped)] if len(choices) > 1 else []
        versions = [without(choice) for choice in choices]
        white = [self._whitened(target, version) for version in (cleaned, *versions)]
        gains = [
            self._lasting(partial(self._contrast, target), white[0], version, is_excused, WORTHWHILE)
            for version in white[1:]
        ]
        best = torch.stack([torch.zeros_like(where, dtype=cleaned.dtype), *gains]).argmax(0) - 1
        found = dropped[:, None] & where
        for index in best[where & (best >= 0)].unique().tolist():
            found |= self.culprits(
                target, without, choices[index], versions[index], where & (best == index), is_excused
            )
        return found

    def _whitened(self, target: int, samples: Tensor) -> Tensor:
        """In plain samples, a line of the target's own that beats with a sensor's would decide for all frequencies."""
        taps = self.whitening[target : target + 1]
        centred = (samples - samples.nanmedian()).double().nan_to_num(0, 0, 0)
        white = convolve(pad(centred, (taps.shape[-1] - 1, 0))[None], taps)[0]
        return white.masked_fill(~samples.isfinite(), torch.nan)

    def _contrast(self, target: int, moments: Tensor, samples: int) -> Tensor:
        """Return votes from −1 to 1. Near 0 they are the logarithm of a whitened block's RMS before, over after.

        A block that is far quieter than the usual noise, as most are between the counts of a quiet ADC, has little say.
        """
        louder, _, quieter = moments
        raw, left = (samples * self._white[:, target]).tolist()
        quieter = quieter * self.allowance * (left / raw if left > raw > 0 else 1)
        return ratio(louder - quieter, (louder + quieter).clamp(min=2 * left))

    def _lasting(
        self, votes: Callable[[Tensor, int], Tensor], first: Tensor, second: Tensor, is_excused: Tensor, least: float
    ) -> Tensor:
        """Return the recent blocks' mean vote in each cell, where that is clearly above ``least``, and otherwise 0."""
        result = torch.zeros_like(is_excused, dtype=first.dtype)
        for samples, moments in zip((self.short, self.long), _block_moments(first, second, self.short), strict=True):
            count, cells = moments.shape[-1], samples // self.cell
            cast = votes(moments, samples).nan_to_num(0, 0, 0)
            cast = cast * ~is_excused[..., : count * cells].unflatten(-1, (count, cells)).any(-1)
            totals = torch.stack([cast, cast.square(), cast != 0]).double().cumsum(-1)
            total, squares, voters = totals - pad(totals, (BLOCKS, 0))[..., :count]
            is_clear = (total > SIGNIFICANCE * squares.sqrt()) & (total > least * voters.clamp(min=BLOCKS / 2))
            if is_clear.any():
                # A verdict holds from the last cell of its block until the next one.
                held = pad((ratio(total, voters) * is_clear).repeat_interleave(cells, -1), (cells - 1, cells))
                result = result.maximum(held[..., : result.shape[-1]].to(result))
        return result


def _block_moments(first: Tensor, second: Tensor, short: int) -> tuple[Tensor, Tensor]:
    """Return the sums of first², first·second and second² about each block's mean, in short blocks and in long ones."""

    def in_blocks(values: Tensor, size: int) -> Tensor:
        return values[..., : values.shape[-1] // size * size].unflatten(-1, (values.shape[-1] // size, size))

    def about_means(pair: list[Tensor], size: int) -> tuple[Tensor, list[Tensor]]:
        blocks = [in_blocks(values, size) for values in pair]
        means = [own.mean(-1) for own in blocks]
        a, b = (own - mean[..., None] for own, mean in zip(blocks, means, strict=True))
        return torch.stack([torch.linalg.vecdot(*factors) for factors in ((a, a), (a, b), (b, b))]), means

    within, means = about_means([first, second], short)
    between = short * about_means(means, SHORTER)[0]
    return within, in_blocks(within, SHORTER).sum(-1) + between
