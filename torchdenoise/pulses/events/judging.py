"""Which events can be used, and what a user should know about the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.events.event_shapes import EventShapes, event_shapes
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.families import CLEAR_SIZE
from torchdenoise.pulses.events.optimal_filter import OptimalFilter
from torchdenoise.pulses.events.selection import NOISY, Selection
from torchdenoise.pulses.events.shape_score import ShapeSample
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.events.survey import Survey
from torchdenoise.pulses.model.fit_quality import CHI2_MARGIN
from torchdenoise.pulses.model.recognition import MIN_PULSES, TIDY, variation

# The factor on the usual χ², which leaves room for noise whose level changes.
DISTURBED = 4.0
# A pulser is worth a warning if under this share of its given times have an event.
FOUND_SHARE = 0.5
# A change of the decay time with size is worth a warning from this logarithm on.
LARGE_CHANGE = 0.25
# Louder noise, or saturation that is poorly fitted, is worth a warning if it touches this share of the events.
NOTABLE_SHARE = 0.05


@dataclass(frozen=True)
class Verdicts:
    """Per event.

    An event is whole if it is neither saturated nor incomplete. It is trusted if, beyond that, it is well fitted, lies
    in the usual noise and loses little to its neighbours. It is ``usable`` if it also passes the shape cut.
    ``in_spectrum`` adds the pulser's trusted events to those.
    """

    flags: dict[str, np.ndarray]
    shapes: EventShapes
    is_trusted: np.ndarray
    usable: np.ndarray
    in_spectrum: np.ndarray


@dataclass(frozen=True)
class Standards:
    """What sound events were like in another run: its ``particles``, and the ``usual_misfit`` of its template.

    ``noise_chi2`` is the factor by which the present run's noise raises the χ² of any event.
    """

    particles: ShapeSample
    misfit: float
    noise_chi2: float = 1.0


def judge_events(
    survey: Survey,
    events: Selection,
    of: ExactFilter,
    fits: tuple[np.ndarray, np.ndarray, np.ndarray],
    shape_cut: float | None,
    standards: Standards | None = None,
) -> Verdicts:
    """Judge the events by their amplitudes, shifts and χ² in the cleanest data, where ``of`` is the filter.

    Without ``standards``, they are held against each other.
    """
    amplitude, shift, chi2 = fits
    particles, misfit = (None, None) if standards is None else (standards.particles, standards.misfit)
    chi2 = chi2 if standards is None else chi2 / standards.noise_chi2
    flags = events.flags | {"incomplete": events.flags["incomplete"] | ~np.isfinite(amplitude)}
    is_disturbed = disturbed(of, amplitude, chi2, misfit) & ~flags["saturated"] & ~flags["noisy"]
    flags["chi2"] = flags["chi2"] | is_disturbed
    is_whole = ~(flags["saturated"] | flags["incomplete"])
    is_trusted = events.resolved & is_whole & ~(flags["chi2"] | flags["noisy"])
    shapes = event_shapes(survey, events, of, shift, is_whole, is_trusted, particles)
    is_unlike = shapes.score > (np.inf if shape_cut is None else shape_cut)
    # A pulser's pulse is no particle's, but nothing is wrong with it.
    flags["chi2"] = flags["chi2"] | (is_unlike & ~events.is_pulser)
    usable = is_trusted & ~is_unlike
    return Verdicts(flags, shapes, is_trusted, usable, usable | (is_trusted & events.is_pulser & (events.family != 0)))


def usual_misfit(of: OptimalFilter, amplitude: np.ndarray, chi2: np.ndarray) -> float:
    """Return the share of a large pulse's χ² that one template leaves, in nine events out of ten."""
    freedom, size = of.degrees_of_freedom, amplitude / of.resolution
    clear = np.abs(size) > np.sqrt(freedom)
    return float(np.quantile((chi2[clear] - freedom) / size[clear] ** 2, 0.9).clip(0)) if clear.any() else 0.0


def disturbed(of: OptimalFilter, amplitude: np.ndarray, chi2: np.ndarray, misfit: float | None = None) -> np.ndarray:
    """Mark the events whose χ² is far above what noise and the usual ``misfit`` give, as a burst's is."""
    freedom, size = of.degrees_of_freedom, amplitude / of.resolution
    misfit = usual_misfit(of, amplitude, chi2) if misfit is None else misfit
    return np.asarray(chi2 > DISTURBED * (freedom + CHI2_MARGIN * np.sqrt(freedom) + misfit * size**2))


def doubts_about(survey: Survey, events: Selection, verdicts: Verdicts, options: PulseOptions) -> list[str]:
    """Return what a user should know of the events before quoting them."""
    notes = _about_pulser(survey, events, verdicts, options) + _about_families(events, verdicts.shapes)
    notes += _about_change_with_size(events, verdicts) + _about_saturation(events)
    flags, varied = verdicts.flags, variation(survey.learned.fitter)
    if len(survey.learned.typical) >= MIN_PULSES and varied > TIDY:
        notes.append(
            f"Pulses of one size differ in shape by {varied:.0%}: they are of several kinds, or rise within a sample. "
            "One optimal filter measures them all, so their amplitudes can be off by far more than the resolution."
        )
    if len(events.starts) and (share := (flags["chi2"] & (events.family == 0)).mean()) > TIDY:
        notes.append(f"{share:.0%} of the events do not have the shape of the others. They have the flag chi2.")
    return notes + about_loud_noise(flags["noisy"])


def about_loud_noise(is_noisy: np.ndarray) -> list[str]:
    if not len(is_noisy) or is_noisy.mean() <= NOTABLE_SHARE:
        return []
    return [
        f"{is_noisy.mean():.0%} of the events lie in noise that is over {NOISY:g} times as loud as usual. They have "
        "the flag noisy and are not usable. The threshold is higher there. One resolution cannot describe both levels."
    ]


def _about_change_with_size(events: Selection, verdicts: Verdicts) -> list[str]:
    rows = np.flatnonzero(verdicts.usable & (events.own >= 0) & (events.family == 0))
    sizes = np.abs(events.pulses.size[events.own[rows]])
    rows = rows[np.argsort(sizes)][np.sort(sizes) > CLEAR_SIZE]
    if len(rows) < 4 * MIN_PULSES:
        return []
    small, *_, large = (float(np.median(verdicts.shapes.decay_time[part])) for part in np.array_split(rows, 4))
    if abs(np.log(large / small)) < LARGE_CHANGE:
        return []
    return [
        f"The decay time is {small:.3g} s in the smallest pulses and {large:.3g} s in the largest. One optimal filter "
        "measures them all, so the amplitudes are not in proportion to the heights. Calibrate with several lines. If "
        "these are two kinds of pulse, give the particles' shape as the template."
    ]


def _about_saturation(events: Selection) -> list[str]:
    saturated = np.flatnonzero(events.flags["saturated"] & (events.own >= 0))
    misfits = int(events.pulses.poor[events.own[saturated]].sum())
    if misfits < max(MIN_PULSES, NOTABLE_SHARE * len(events.starts)):
        return []
    return [
        f"{misfits} saturated pulses do not have the shape of any family, and none can be learned from clipped "
        "pulses. What their fits leave behind gives false events and worsens the resolution. If they are a pulser's, "
        "lower its amplitude."
    ]


def _about_families(events: Selection, shapes: EventShapes) -> list[str]:
    def described(members: np.ndarray) -> str:
        rise, decay = (np.median(times[members]) for times in (shapes.rise_time, shapes.decay_time))
        return f"{members.sum()} events with a rise of {rise:.3g} s and a decay of {decay:.3g} s"

    is_measured = ~events.is_pulser & np.isfinite(shapes.rise_time)
    families = [is_measured & (events.family == index) for index in range(len(events.other_templates) + 1)]
    others = [described(members) for members in families[1:] if members.sum() >= MIN_PULSES]
    if not others or not families[0].any():
        return []
    return [
        f"The pulses have more than one shape. {described(families[0])} are taken for the particles. Beside them are "
        f"{', and '.join(others)}, which fail the shape cut. If those are the particles, give their shape as the "
        "template. If they are a pulser's, set pulser.channel, pulser.times or pulser.period."
    ]


def _about_pulser(survey: Survey, events: Selection, verdicts: Verdicts, options: PulseOptions) -> list[str]:
    tagged = int(events.is_pulser.sum())
    if options.pulser_period is not None and not tagged:
        return [
            f"No pulses repeat with pulser.period={options.pulser_period:g} s, so none is tagged. Check the period."
        ]
    if options.pulser_times is not None and tagged < FOUND_SHARE * max(1, given := np.size(options.pulser_times)):
        return [
            f"The pulser fires {given} times in these data, and only {tagged} events were found at those times. Check "
            "pulser.channel, pulser.times or pulser.period. "
            "If its pulses have the other sign, set trigger.polarity=both."
        ]
    others = ~events.is_pulser & (events.family == 0)
    is_pulsers_shape = tagged > others.sum() and not events.family[events.is_pulser].any()
    if is_pulsers_shape and options.template is None and verdicts.flags["chi2"][others].sum() > others.sum() / 2:
        return [
            f"The template is the pulser's, and most of the {others.sum()} other events do not have its shape. They "
            "are too few, or too unlike each other, to give their own. Give the particles' shape as the template."
        ]
    return []
