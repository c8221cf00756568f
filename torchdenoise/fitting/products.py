"""The mixing model's features: learned products of the sensors, and the paper's squares if those help too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.fitting.assembly import closed_form_model
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.spectra import Measured, with_features
from torchdenoise.fitting.untrained import give_unmixing
from torchdenoise.fitting.validation import MARGIN, Choice, Shortage, validate
from torchdenoise.training.outcome import Training


def learn_products(measured: Measured, pulses: PulseFit) -> tuple[Measured, Choice | Shortage, Training | None]:
    """Train the branches on what a linear filter leaves. Then validate the closed form with them as features."""
    from torchdenoise.training.mixing import learn_branches

    spectra, options = measured.spectra, measured.setup.options
    closed_form = replace(options.closed_form, degree=options.degree)
    two_sided = replace(spectra, options=replace(closed_form, latency=None))
    outcome = validate(two_sided, spectra.framing.length, pulses.known)
    if isinstance(outcome, Shortage):
        return measured, outcome, None
    # With a latency the taps are trained afterwards, and the logs and checkpoints are theirs.
    own = options if options.latency is None else options.without_records
    linear = closed_form_model(two_sided, outcome)
    give_unmixing(linear, pulses)
    branches, training = learn_branches(linear, spectra, own)

    oversample = None
    if branches is not None:
        oversample = options.oversampling(
            spectra.framing.fs, options.oversample or max(2, spectra.windows.features.oversample)
        )
        measured = with_features(measured, options, oversample, branches)
    if branches is not None or options.latency is not None:
        outcome = validate(measured.spectra, measured.length, pulses.known)
    if options.degree is None and isinstance(outcome, Choice):
        # A branch learns a broadband square only slowly.
        squared = with_features(measured, replace(options, degree=2), oversample, branches)
        rival = validate(squared.spectra, squared.length, pulses.known)
        if isinstance(rival, Choice) and _mean_score(rival) < _mean_score(outcome) - MARGIN:
            measured, outcome = squared, rival
    return measured, outcome, replace(training, summary=training.summary | {"finish": "direct solve"})


def _mean_score(choice: Choice) -> float:
    """Where no samples could be held out, what the folds of the spectra expect stands in."""
    return float(
        np.mean([own.scores.of(own.taken) if own.scores else own.fitted.expected_loss for own in choice.targets])
    )
