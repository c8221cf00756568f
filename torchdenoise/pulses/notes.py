"""What a user should know of a run's events before quoting them."""

from __future__ import annotations

import numpy as np

from torchdenoise.errors import Note
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.model import PARTICLE, STEP
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.judging import NOISY, Judged
from torchdenoise.pulses.streams import PulseOptions

# Pulses that differ by this share, or this share of events that differ from the rest, are worth a warning.
UNTIDY = 0.1
# So is a change of the decay time with size from this logarithm on, among pulses of this many σ.
LARGE_CHANGE, CLEAR_SIZE = 0.25, 30.0
# So is louder noise, or saturation that is poorly fitted, if it touches this share of the events.
NOTABLE_SHARE = 0.05


def doubts_about(events: Events, judged: Judged, options: PulseOptions, fs: float) -> list[Note]:
    chosen = events[judged.own]
    notes = _about_pulser(judged, options) + _about_families(chosen, judged, fs)
    notes += _about_change_with_size(chosen, judged, fs) + _about_saturation(chosen, judged)
    if (varied := float(np.sqrt(np.trace(events.model.shapes[PARTICLE].scatter)))) > UNTIDY:
        notes.append(
            Note(
                "shapes-differ",
                f"Pulses of one size differ in shape by {varied:.0%}: they are of several kinds, or rise within a "
                "sample. One shape measures them all, so their amplitudes can be off by far more than the resolution.",
                scatter=varied,
            )
        )
    if len(chosen) and (share := (judged.flags["chi2"] & judged.is_particle).mean()) > UNTIDY:
        notes.append(
            Note(
                "shapes-differ",
                f"{share:.0%} of the events do not have the shape of the others. They have the flag chi2.",
                share=share,
            )
        )
    return notes + about_loud_noise(judged.flags["noisy"])


def about_loud_noise(is_noisy: np.ndarray) -> list[Note]:
    if not len(is_noisy) or is_noisy.mean() <= NOTABLE_SHARE:
        return []
    return [
        Note(
            "loud-stretches",
            f"{is_noisy.mean():.0%} of the events lie in noise that is over {NOISY:g} times as loud as usual. They "
            "have the flag noisy and are not usable. The threshold is higher there. One resolution cannot describe "
            "both levels.",
            share=is_noisy.mean(),
        )
    ]


def _about_change_with_size(chosen: Events, judged: Judged, fs: float) -> list[Note]:
    size = np.abs(chosen.size)
    rows = np.flatnonzero(judged.is_trusted & judged.is_particle & (size > CLEAR_SIZE))
    if len(rows) < 4 * SEVERAL:
        return []
    small, *_, large = (np.median(judged.decay[part]) / fs for part in np.array_split(rows[np.argsort(size[rows])], 4))
    if abs(np.log(large / small)) < LARGE_CHANGE:
        return []
    return [
        Note(
            "shape-changes-with-size",
            f"The decay time is {small:.3g} s in the smallest pulses and {large:.3g} s in the largest, so the "
            "amplitudes are not in proportion to the heights. Calibrate with several lines. If these are two kinds of "
            "pulse, give the particles' shape as the template.",
            small=small,
            large=large,
        )
    ]


def _about_saturation(chosen: Events, judged: Judged) -> list[Note]:
    is_odd = chosen.is_poor | (chosen.rows["freedom"] > UNTIDY / 2)
    misfits = int((judged.flags["saturated"] & is_odd).sum())
    if misfits < max(SEVERAL, NOTABLE_SHARE * len(chosen)):
        return []
    return [
        Note(
            "family-clipped",
            f"{misfits} saturated pulses do not have the shape of any family, and none can be learned from clipped "
            "pulses. What their fits leave behind spoils the events near them. If they are a pulser's, lower its "
            "amplitude.",
            pulses=misfits,
        )
    ]


def _about_families(chosen: Events, judged: Judged, fs: float) -> list[Note]:
    def described(members: np.ndarray) -> str:
        rise, decay = (np.median(times[members]) / fs for times in (judged.rise, judged.decay))
        return f"{members.sum()} events with a rise of {rise:.3g} s and a decay of {decay:.3g} s"

    is_measured = ~judged.is_pulser & np.isfinite(judged.rise)
    families = [is_measured & (chosen.rows["shape"] == index) for index in range(len(chosen.model.shapes))]
    unnamed = [members for index, members in enumerate(families) if index > STEP and index != chosen.model.pulser]
    others = [described(members) for members in unnamed if members.sum() >= SEVERAL]
    if not others or not families[PARTICLE].any():
        return []
    return [
        Note(
            "several-families",
            f"The pulses have more than one shape. {described(families[PARTICLE])} are taken for the particles. "
            f"Beside them are {', and '.join(others)}, which fail the shape cut. If those are the particles, give "
            "their shape as the template. If they are a pulser's, set pulser.channel, pulser.times or pulser.period.",
        )
    ]


def _about_pulser(judged: Judged, options: PulseOptions) -> list[Note]:
    tagged, others = int(judged.is_pulser.sum()), ~judged.is_pulser & judged.is_particle
    if options.pulser_period is not None and not tagged:
        return [
            Note(
                "pulser-not-found",
                f"No pulses repeat with pulser.period={options.pulser_period:g} s, so none is tagged. Check the "
                "period.",
                period=options.pulser_period,
            )
        ]
    if options.pulser_times is not None and 2 * tagged < max(1, given := np.size(options.pulser_times)):
        return [
            Note(
                "pulser-not-found",
                f"The pulser fires {given} times in these data, and only {tagged} events were found at those times. "
                "Check pulser.channel, pulser.times or pulser.period. If its pulses have the other sign, set "
                "trigger.polarity=both.",
                fired=given,
                found=tagged,
            )
        ]
    is_pulsers_shape = tagged > others.sum() and judged.is_particle[judged.is_pulser].all()
    if is_pulsers_shape and options.template is None and judged.flags["chi2"][others].sum() > others.sum() / 2:
        return [
            Note(
                "several-families",
                f"The template is the pulser's, and most of the {others.sum()} other events do not have its shape. "
                "They are too few, or too unlike each other, to give their own. Give the particles' shape as the "
                "template.",
                others=others.sum(),
            )
        ]
    return []
