"""The last word on a filter: where it cannot be shown to help, it subtracts nothing."""

from __future__ import annotations

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pipeline.pulse_removal import cleaned_stream
from torchdenoise.pipeline.solvers import fit_source
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.solvers.assemble import describe_residual, note
from torchdenoise.solvers.clear_gains import keep_clear_gains
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source, sample_count, split
from torchdenoise.spectral.framing import Framing, power, ratio, window_spectra
from torchdenoise.spectral.smoothing import coarsen

# A fit that expects to take less than this share of the power out of every band has found nothing.
LEAST_GAIN = 0.005
TESTED_SAMPLES = 2**21
CALM_SHARE, MIN_FRAMES = 0.3, 8
# Below this bin, short frames cannot tell what a filter does.
RESOLVED_BINS = 3
# Transients stand this far above the calm frames, and have coupled if cleaning leaves less than this share of them.
STANDING_OUT, CANCELLED = 3.0, 0.5
# An octave may be louder after cleaning by this factor, beyond twice its error.
TOLERATED = 1.02


@torch.no_grad()
def _mute(model: Denoiser, target: int, reason: str) -> None:
    model.transfer_layer.weight[target] = 0
    model.statistics.residual[target] = model.statistics.raw[target]
    describe_residual(model)
    note(model, f"Nothing is subtracted from {model.target_names[target]!r}: {reason}")


def mute_the_useless(model: Denoiser) -> None:
    raw, residual = model.statistics.raw, model.statistics.residual
    # In narrow bands, so that one line is enough.
    best = (1 - ratio(coarsen(residual), coarsen(raw))).where(coarsen(raw) > 0, 0).amax(-1)
    trained = model.transfer_layer.weight.flatten(1).any(-1)
    for target in ((best < LEAST_GAIN) & trained).nonzero()[:, 0].tolist():
        _mute(model, target, "on held-out data the sensors explain none of its noise.")


def mute_unless_shown(model: Denoiser, source: Source, target: int, spacing: int, options: FitOptions) -> None:
    """For a target with transients about ``spacing`` samples apart, which could be neither fitted nor cut.

    They outweigh the noise in every window, so the folds of the fit cannot see what a filter does to the noise. Here
    a fit on three quarters of the data is judged on the short, calm stretches of the rest. So is the filter itself,
    on all of them, because with few windows one fit says little about another.
    """
    whole = source.select([target])
    sample = split(whole, TESTED_SAMPLES)[0]
    train, test = split(sample, 3 * sample_count(sample) // 4)
    framing = Framing(int(np.clip(spacing // 3, 16, max(16, model.framing.length))), model.fs)

    transients = f"a transient about every {spacing / model.fs:.2g} s that can be neither fitted nor cut"

    def spectra(tried: Denoiser, part: Source) -> np.ndarray:
        return _frame_powers(
            [Sample.of(cleaned_stream(which, whole, 0), part.segments) for which in (None, tried)], framing
        )

    own = spectra(gather_targets([(model, target)]), sample)
    try:
        trial = spectra(fit_source(train, model.framing, options.closed_form), test)
    except InputError:
        trial = own[:, :0]
    if _cancels_transients(trial):
        return
    if _quieter_between(own) and _quieter_between(trial):
        keep_clear_gains(model, target, CANCELLED, below=RESOLVED_BINS / framing.seconds)
        note(
            model,
            f"{model.target_names[target]!r} has {transients}. The filter helps, "
            "but a fit on a quieter run or with a shorter window may do far better.",
        )
    else:
        _mute(
            model,
            target,
            f"it has {transients}, and between them a filter did not lower the held-out noise. "
            "Use a shorter window, or fit on a quieter run.",
        )


def _frame_powers(versions: list[Sample], framing: Framing) -> np.ndarray:
    """``[version, frame, frequency]``, of the frames without holes."""
    index = framing.starts(versions[0].segments)[:, None] + np.arange(framing.length)
    frames = np.stack([version.values[index] for version in versions])
    frames = frames[:, np.isfinite(frames).all((0, 2))]
    return power(window_spectra(torch.from_numpy(frames))).numpy() if frames.size else frames


def _cancels_transients(spectra: np.ndarray) -> bool:
    """Footsteps and earthquakes are transients too, but the sensors see them."""
    if spectra.shape[1] < MIN_FRAMES:
        return False
    totals = spectra.sum(-1)
    loud, usual = totals[:, totals[0] >= np.quantile(totals[0], 0.9)].mean(1), np.quantile(totals, CALM_SHARE, axis=1)
    return bool(loud[0] > STANDING_OUT * usual[0] and loud[1] - usual[1] < CANCELLED * (loud[0] - usual[0]))


def _quieter_between(spectra: np.ndarray) -> bool:
    if spectra.shape[1] < MIN_FRAMES:
        return False
    octaves = np.add.reduceat(spectra, np.r_[0, 2 ** np.arange(1, (spectra.shape[-1] - 1).bit_length() - 1)], axis=-1)
    # Judged by both versions alike, so that the choice of frames favours neither.
    loudness = (octaves / np.median(octaves, axis=1, keepdims=True).clip(1e-300)).mean((0, 2))
    before, after = octaves[:, loudness <= np.quantile(loudness, CALM_SHARE)]
    level = before.mean(0).clip(1e-300)
    change, error = (after - before).mean(0) / level, (after - before).std(0) / level / np.sqrt(len(before))
    return bool(np.log1p(change.clip(-0.999)).mean() < 0 and (change < TOLERATED - 1 + 2 * error).all())
