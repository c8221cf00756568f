"""What a limit on the look-ahead costs, and when the user must be told."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torchdenoise.errors import Note
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.validation import Choice
from torchdenoise.nn.losses import residual_loss, signal_density
from torchdenoise.pulses.engine.discovery import pulse_of
from torchdenoise.solvers.causal_taps import LongSpectra
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.smoothing import coarsen

# In the log of the power. It is the 2% in amplitude that the no-harm promise allows.
HARM = 0.04


def with_found_template(options: FitOptions, pulses: PulseFit) -> FitOptions:
    """Where no template is given, the shape of the pulses that the fit subtracted is one."""
    if options.template is not None or not pulses.removals:
        return options
    most = max(pulses.removals.values(), key=lambda removal: len(removal.found.pulses))
    return replace(options, template=pulse_of(most.found.pulses))


@torch.no_grad()
def least_squares_warnings(spectra: Spectra, choice: Choice, options: FitOptions) -> list[Note]:
    """Least squares serves the loudest band, at the cost of the quiet ones. Say where that does harm."""
    template = options.template
    density = None if template is None else coarsen(signal_density(checked_template(template).cpu(), spectra.framing))
    messages = []
    for row, (name, chosen) in enumerate(zip(spectra.windows.source.target_names, choice.targets, strict=True)):
        fitted = chosen.fitted
        long = LongSpectra.of(spectra, row, chosen.spectral)
        # In the long windows, since a line hides its neighbourhood in short ones.
        sums = long.left_by(fitted.support, fitted.taps)
        residual = sums.yy[0] / sums.windows if 2 * sums.windows >= fitted.windows else fitted.residual
        left, raw = (coarsen(power)[None].cpu() for power in (residual, fitted.raw))
        loss = float(residual_loss(left, raw, density, float(density is None)))
        if loss > HARM and fitted.taps.any():
            what = "typical band's noise" if density is None else "optimal-filter resolution"
            messages.append(
                Note(
                    "causal-band",
                    f"The least-squares taps lower the RMS of {name!r}, but raise its {what} by about "
                    f"{math.expm1(loss / 2):.0%}. Use solver='gradient' with a template, or allow more latency.",
                    name,
                    excess=math.expm1(loss / 2),
                )
            )
    return messages


def untemplated_warnings(trained: list[Filter], two_sided: list[Filter], options: FitOptions) -> list[Note]:
    """If the latency costs nothing, the loss had nothing to decide, and no template is missed."""
    costs = (ratio(own.residual.sum(), free.residual.sum()) for own, free in zip(trained, two_sided, strict=True))
    if options.template is None and any(cost > 1 + 2 * HARM for cost in costs):
        return [
            Note(
                "causal-band",
                "With no template the taps serve all bands alike, and may worsen the resolution. Give the pulse shape "
                "as a template.",
            )
        ]
    return []
