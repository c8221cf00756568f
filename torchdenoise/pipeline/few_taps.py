"""Filters of limited length or look-ahead, solved from spectra in longer windows than their own."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torchdenoise.errors import InputError
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.losses import residual_loss, signal_density
from torchdenoise.pipeline.pulse_removal import WithoutPulses
from torchdenoise.pipeline.solvers import fit_features, fit_source
from torchdenoise.pipeline.window_choice import POWER_SHARE, cramping
from torchdenoise.pulses.model.template import checked_template
from torchdenoise.solvers.assemble import note
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.tap_model import LongSpectra, Taps, model_of
from torchdenoise.solvers.tap_problems import best_support, shorter_supports
from torchdenoise.sources import Source, sample_count
from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, ratio
from torchdenoise.spectral.smoothing import coarsen
from torchdenoise.spectral.wiener import Support
from torchdenoise.threads import Mapper

# The spectra's windows, in lengths of the filter: as wanted, and at least. They shrink until the data hold so many.
WANTED_LENGTHS, LEAST_LENGTHS, WANTED_WINDOWS = 8, 2, 48
SHORTEST, LONGEST = 1024, 2**16
# From this much cramping on, a two-sided filter of up to so many taps is solved for anew.
CRAMPED, LONGEST_CRAMPED = 0.003, 2048
# In the log of the power.
WORTHWHILE, HARM = 0.004, 0.04
LEAKY = 1e3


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


def _leaks(model: Denoiser) -> bool:
    """Whether a target's spectrum is so uneven that its windows carry the loud bins into the quiet ones."""
    raw = model.statistics.raw[:, 1:]
    return bool((raw.amax(-1) > LEAKY * raw.quantile(0.25, -1)).any())


def _chance(taps: int, source: Source) -> float:
    """Each tap fits a little of the noise that it is judged on."""
    return WORTHWHILE + 2 * taps / sample_count(source)


def _least_squares(spectra: LongSpectra, target: int, support: Support, mapper: Mapper) -> Taps:
    folds, is_auto = spectra.folds(target), spectra.options.regularize == "auto"
    train, weight = spectra.problem(folds[:-1].total(), support), torch.ones_like(folds.yy[0, 0])
    own, tried = best_support(train, folds[-1], weight, shorter_supports(support) if is_auto else [support])
    values = spectra.problem(folds.total(), own).solve(weight, tried)
    source, is_plain = spectra.windows.source, spectra.options.regularize == "none"
    if source.event_length is None and (is_plain or is_auto and _leaks(spectra.model)):
        exact, gain = spectra.without_window_bias(target, own, values, mapper)
        values = exact if is_plain or gain > _chance(values.numel(), source) else values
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
        _warn_of_harm(model, spectra, taps, mapper)
    model.info |= {"solver": options.resolved_solver, "latency": model.latency, "rms_limit": options.trainer.rms_limit}
    return model


def _falls_short(model: Denoiser, two_sided: Denoiser) -> bool:
    """Whether the latency costs anything. If not, the loss had nothing to decide."""
    left = [ratio(m.statistics.residual.sum(-1), m.statistics.raw.sum(-1)) for m in (model, two_sided)]
    return bool((left[0] > (1 + 2 * HARM) * left[1]).any())


def _warn_of_harm(model: Denoiser, spectra: LongSpectra, taps: list[Taps], mapper: Mapper) -> None:
    """Least squares serves the loudest band, at the cost of the quiet ones."""
    template = spectra.options.template
    density = None if template is None else signal_density(checked_template(template), spectra.model.framing)
    for row, (name, own) in enumerate(zip(model.target_names, taps, strict=True)):
        # In the long windows, since a line hides its neighbourhood in short ones.
        problem = spectra.problem(spectra.measured[row].total(), own.support)
        real = replace(problem, sums=spectra.left_by(row, own.support, own.values, mapper))
        residual = real.raw if 2 * real.sums.windows >= problem.sums.windows else problem.residual(own.values)
        left, raw = (coarsen(power)[None].cpu() for power in (residual, problem.raw))
        loss = float(residual_loss(left, raw, None if density is None else coarsen(density), float(density is None)))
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
    if options.regularize != "auto" or source.event_length or length > LONGEST_CRAMPED:
        return model
    if cramping(model, samples) < CRAMPED and not _leaks(model):
        return model
    # Of a mixing model only the features are trained.
    is_trained = options.resolved_solver == "gradient" and options.model != "mixing"
    is_mixing, options = options.model == "mixing", options.without_files.closed_form
    framing = spectra_framing(source, model.framing, options)
    try:
        if is_mixing:
            long = fit_features(source, framing, options, model.features, mapper)
        else:
            long = fit_source(source, framing, replace(options, oversample=model.features.oversample), mapper)
        spectra = LongSpectra.of(long, source, options, mapper)
    except InputError:
        return model
    supports = [Support(length, future) for future in sorted({length // 2, length // 8, length // 32, 7 * length // 8})]
    if len(long.target_names) == 1:
        supports += (
            shorter_supports(Support(length, length // 8))[1:] + shorter_supports(Support(length, length // 2))[1:]
        )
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
        before, after = (
            spectra.problem(spectra.left_by(row, *own, mapper), support).raw
            for own in ((centred, direct), (support, values))
        )
        gains.append(
            [float(loss(before) - loss(after)), float((real.power_ratio(before) / real.power_ratio(after)).log())]
        )
    gain = torch.tensor(gains).nan_to_num(0)
    # As in the choice of the window, the quiet bands count for more than the RMS.
    overall, chance = gain[:, 0] + POWER_SHARE * gain[:, 1], _chance(model.features.count * length, source)
    if gain.mean(0).max() < chance or overall.min() < 0 or gain[:, 0].min() < -WORTHWHILE:
        return model
    if is_trained:
        if (most := float(gain.max())) > chance + HARM:
            note(
                model,
                f"window={model.window:g} is too short for these spectra, and the trained filter leaves about "
                f"{10 / math.log(10) * most:.2g} dB more than so many taps need. "
                "Use a longer one, or solver='analytic'.",
            )
        return model
    refined = model_of(spectra, taps, Support(length, supports[0].future), None)
    refined.info, refined.precision = model.info | {"spectra_window": long.window}, model.precision
    return refined
