"""The mixing model's features: learned products of the sensors, and the paper's squares if those help too."""

from __future__ import annotations

from dataclasses import replace

from torchdenoise.fitting.assembly import closed_form_model
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.spectra import Measured, with_features
from torchdenoise.fitting.untrained import give_unmixing
from torchdenoise.fitting.validation import Choice, Shortage, validate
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

    learned = None
    if branches is not None:
        wanted = options.oversample or max(2, spectra.windows.features.oversample)
        learned = branches, options.oversampling(spectra.framing.fs, wanted)
    # A branch learns a broadband square only slowly.
    choices = [options] if options.degree is not None else [options, replace(options, degree=2)]
    measured = with_features(measured, pulses, choices, learned)
    outcome = validate(measured.spectra, measured.length, pulses.known)
    return measured, outcome, replace(training, summary=training.summary | {"finish": "direct solve"})
