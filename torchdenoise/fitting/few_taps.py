"""Filters of limited length or look-ahead, solved from spectra in longer windows than their own."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torchdenoise.errors import InputError
from torchdenoise.estimation.assemble import note
from torchdenoise.estimation.options import FitOptions
from torchdenoise.estimation.tap_model import LongSpectra, Taps, model_of
from torchdenoise.estimation.tap_problems import best_support, shorter_supports
from torchdenoise.fitting.pulse_removal import WithoutPulses
from torchdenoise.fitting.solvers import fit_source
from torchdenoise.fitting.window_choice import cramping
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.losses import residual_loss, signal_density
from torchdenoise.pulses.template import checked_template
from torchdenoise.sources import Source, sample_count
from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, ratio
from torchdenoise.spectral.wiener import Support
from torchdenoise.threads import Mapper

# The spectra's windows, in lengths of the filter: as wanted, and at least. They shrink until the data hold so many.
WANTED_LENGTHS, LEAST_LENGTHS, WANTED_WINDOWS = 8, 2, 48
SHORTEST, LONGEST = 1024, 2**16
# From this much cramping on, a two-sided filter of up to so many taps is solved for anew.
CRAMPED, LONGEST_CRAMPED = 0.003, 2048
# In the log of the power.
WORTHWHILE, HARM = 0.004, 0.04


def spectra_framing(source: Source, framing: Framing, options: FitOptions) -> Framing:
    """The windows in which the spectra are measured, for a filter of this length."""
    length, room = framing.length, max((stop - start for start, stop in source.segments), default=0)
    if source.event_length and room < LEAST_LENGTHS * length:
        raise InputError(
            f"With latency=, a filter can span half a record at most. Use window={room // 2 / framing.fs:.3g} or less."
        )
    template = 0 if options.template is None else len(checked_template(options.template))
    wanted = min(LONGEST, max(WANTED_LENGTHS * length, SHORTEST, 2 * template))
    size = min(wanted, room, 2 * sample_count(source) // WANTED_WINDOWS)
    size = size if size == room else 2 ** max(0, size.bit_length() - 1)
    return Framing(
        max(size, LEAST_LENGTHS * length if source.event_length else fast_length(LEAST_LENGTHS * length)), framing.fs
    )


def length_for(two_sided: Denoiser) -> Framing:
    """``window="auto"``: the longest filter that these spectra can solve for. Taps that are not needed stay zero."""
    return Framing(max(MIN_WINDOW_SAMPLES, two_sided.framing.length // LEAST_LENGTHS), two_sided.fs)


def _least_squares(spectra: LongSpectra, target: int, support: Support, mapper: Mapper) -> Taps:
    folds, is_auto = spectra.folds(target), spectra.options.regularize == "auto"
    train, weight = spectra.problem(folds[:-1].total(), support), torch.ones_like(folds.yy[0, 0])
    own, tried = best_support(train, folds[-1], weight, shorter_supports(support) if is_auto else [support])
    values = spectra.problem(folds.total(), own).solve(weight, tried)
    if spectra.options.regularize == "none" and spectra.windows.source.event_length is None:
        values = spectra.problem(spectra.without_window_bias(target, own, values, mapper), own).solve(weight, values)
    return Taps.of(values, tried, spectra.problem(folds[-1], own), weight)


def with_latency(
    two_sided: Denoiser, source: Source, framing: Framing, options: FitOptions, mapper: Mapper
) -> Denoiser:
    latency = options.latency_samples(framing.fs)
    assert latency is not None
    support = Support(framing.length, min(latency - two_sided.features.lookahead, framing.length // 2))
    if (
        options.template is None
        and isinstance(source, WithoutPulses)
        and (found := next(filter(None, source.removals), None))
    ):
        shape = found.found.learned.fitter.shape
        options = replace(options, template=shape.template(2 * len(shape.mean), len(shape.mean) // 2))
    spectra = LongSpectra.of(two_sided, source, options, mapper)
    if options.resolved_solver == "gradient":
        from torchdenoise.training.taps import train_taps

        model = train_taps(spectra, support, latency)
        if options.template is None and _falls_short(model, two_sided):
            note(model, "With no template the taps serve all bands alike, and may worsen the resolution. Give one.")
    else:
        with torch.no_grad():
            taps = [_least_squares(spectra, row, support, mapper) for row in range(len(spectra.measured))]
        model = model_of(spectra, taps, support, latency)
        _warn_of_harm(model, options)
    model.info |= {"solver": options.resolved_solver, "latency": model.latency, "rms_limit": options.trainer.rms_limit}
    return model


def _falls_short(model: Denoiser, two_sided: Denoiser) -> bool:
    """Whether the latency costs anything. If not, the loss had nothing to decide."""
    left = [ratio(m.statistics.residual.sum(-1), m.statistics.raw.sum(-1)) for m in (model, two_sided)]
    return bool((left[0] > (1 + 2 * HARM) * left[1]).any())


def _warn_of_harm(model: Denoiser, options: FitOptions) -> None:
    """Least squares serves the loudest band, at the cost of the quiet ones."""
    density = None if options.template is None else signal_density(checked_template(options.template), model.framing)
    for name, raw, left in zip(model.target_names, model.statistics.raw, model.statistics.residual, strict=True):
        share = 1.0 if density is None else 0.0
        loss = float(residual_loss(left[None].cpu(), raw[None].cpu(), density, share))
        if loss > HARM:
            what = "typical band's noise" if density is None else "optimal-filter resolution"
            note(
                model,
                f"The least-squares taps lower the RMS of {name!r}, but raise its {what} by about "
                f"{math.expm1(loss / 2):.0%}. Use solver='gradient' with a template, or allow more latency.",
            )


@torch.no_grad()
def uncramped(model: Denoiser, source: Source, options: FitOptions, mapper: Mapper) -> Denoiser:
    """Where a short two-sided filter has no room for its response: as many taps, placed and solved to suit it."""
    length, samples = model.framing.length, sample_count(source)
    is_default = options.regularize == "auto" and options.resolved_solver == "analytic"
    if not is_default or source.event_length or length > LONGEST_CRAMPED or cramping(model, samples) < CRAMPED:
        return model
    framing = spectra_framing(source, model.framing, options)
    try:
        long = fit_source(source, framing, replace(options, oversample=model.features.oversample), mapper)
        spectra = LongSpectra.of(long, source, options, mapper)
    except InputError:
        return model
    supports = [Support(length, future) for future in sorted({length // 2, length // 8, length // 32, 7 * length // 8})]
    centred, taps, gains = Support(length, length // 2), [], []
    for row, measured in enumerate(spectra.measured):
        folds = spectra.folds(row)
        train = spectra.problem(folds[:-1].total(), centred)
        loss = train.loss(None, None)
        support, tried = best_support(train, folds[-1], train.weight_of(loss, long.statistics.residual[row]), supports)
        supports, own = [support], spectra.problem(folds.total(), support)
        values = own.reweighted(loss, long.statistics.residual[row])
        weight = own.weight_of(loss, own.residual(values))
        taps.append(
            Taps.of(
                values,
                replace(train, support=support).solve(weight, tried),
                spectra.problem(folds[-1], support),
                weight,
            )
        )
        direct = model.transfer_layer.taps()[row] * model.target_scale[row] / long.target_scale[row]
        real = spectra.problem(measured.total(), support)
        before, after = replace(real, support=centred).residual(direct), real.residual(values)
        gains.append(
            [float(loss(before) - loss(after)), float((real.power_ratio(before) / real.power_ratio(after)).log())]
        )
    # Each tap fits a little of the noise that both are judged on.
    gain, chance = torch.tensor(gains).nan_to_num(0), 2 * model.features.count * length / samples
    if gain.mean(0).max() < WORTHWHILE + chance or gain.min() < -WORTHWHILE:
        return model
    refined = model_of(spectra, taps, supports[0], None)
    refined.info, refined.precision = model.info | {"spectra_window": long.window}, model.precision
    return refined
