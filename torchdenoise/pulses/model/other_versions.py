"""Carrying what was learned of the pulses over to another version of the same data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.pulses.model.fit_quality import CHI2_MARGIN
from torchdenoise.pulses.model.fitter import Chunk, Family, PulseFitter, whole_segments
from torchdenoise.pulses.model.joint_fit import projections
from torchdenoise.pulses.model.learning import MAX_ROUNDS, PRECISE, Learned, noise_metric
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.shape import Basis
from torchdenoise.pulses.model.transient_model import TransientModel
from torchdenoise.spectral.whitening import Whitener

# A version whose resolution is below this share of the reference's is the better one to fit in.
QUIETER = 0.97
# In σ of their χ²: how far the heights may miss before the version gets its own fit. That only costs time.
HEIGHT_MARGIN = 3.0


def describes(learned: Learned, sample: Sample) -> bool:
    """Whether the fitted pulses also fit this version, which is no quieter than the one that they came from."""
    pulses, shape = learned.pulses, learned.fitter.shape
    whitener = noise_metric(sample, pulses, shape, PRECISE, None)
    if whitener is None:
        return True
    basis = Basis(shape.plain, whitener)
    left = sample.values - pulses.signal(0, len(sample.values)) - pulses.baseline(0, len(sample.values))
    chunk = Chunk(left, whole_segments(sample.segments), TransientModel([basis]))
    guess, rows = chunk.placed(replace(pulses, steps=None, family=0 * pulses.family).seeds())
    starts, sizes, curves = guess.starts, (pulses.size * ~pulses.poor / pulses.level**2)[rows], basis.core[1]
    common = sizes @ projections(chunk.fit.whitened, starts, curves)
    limit = len(curves) + CHI2_MARGIN * np.sqrt(2 * len(curves))
    has_same_shape = common @ common <= limit * (sizes @ sizes)
    # A sensor that carries a varying share of the pulses changes each one's height by another amount.
    missed = projections(chunk.fit.whitened, starts[sizes != 0], basis.whitened[:1])[:, 0]
    missed /= pulses.level[rows][sizes != 0]
    has_same_heights = missed @ missed <= len(missed) + HEIGHT_MARGIN * np.sqrt(2 * len(missed))
    return bool(has_same_shape and has_same_heights and basis.resolution > QUIETER * pulses.resolution)


def adapted(learned: Learned, sample: Sample, families: Sequence[Family], whitener: Whitener | None) -> PulseFitter:
    """The fitter for this version, with its own ``families`` and noise. ``whitener`` is that, if it is known."""
    fitter, pulses = learned.fitter.with_families(families), learned.pulses
    for _ in range(MAX_ROUNDS):
        before = fitter.basis.resolution
        metric = noise_metric(sample, pulses, learned.fitter.shape, PRECISE, whitener)
        fitter = replace(fitter, whitener=metric or fitter.whitener)
        if pulses is not learned.pulses and abs(fitter.basis.resolution / before - 1) < PRECISE.settled:
            break
        pulses = fitter.refit(sample.values, sample.segments, learned.pulses)
    return fitter
