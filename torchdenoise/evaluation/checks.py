"""The figures that test a resolution from end to end, and what they have against each method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import Note
from torchdenoise.evaluation.injection import Injected
from torchdenoise.evaluation.length_scan import LengthScan
from torchdenoise.evaluation.metrics import Metrics, leave_block_out, with_ratio
from torchdenoise.evaluation.real_pulses import (
    added_triggers,
    height_change,
    line_excess,
    removed_faint_pulses,
    transient_excess,
)
from torchdenoise.evaluation.responses import Responder
from torchdenoise.evaluation.study import FLOOR
from torchdenoise.evaluation.threshold import Thresholds, thresholds
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.spectral.jackknife import jackknife_error

# A finding counts if it exceeds this many errors, and also its own share below.
ERRORS = 3.0
# A change of the pulses' height by this share moves a narrow line visibly.
HEIGHT_TOLERANCE = 0.002
# The shares by which injected pulses may miss the resolution, and its ratio to raw. Pile-up alone costs a few percent.
RESOLUTION_TOLERANCE, RATIO_TOLERANCE = 0.1, 0.05
# Real pulses may scatter by this many times the quoted resolution before it is doubted. That σ is known only roughly.
SCATTER = 1.5
# A line that is this many times as wide as the resolution takes back much of a gain.
WIDE_LINE = 2.0
# Transients matter in a noise whose σ is this many times its σ between them. Gaussian noise gives about 1.
TRANSIENTS = 1.2
# If cleaning scatters the injected pulses' heights by less than this share of the resolution, that widens a line by
# 1% at most. The resolution from the noise then stands, as it is more precise than the σ of injected pulses.
HARMLESS_SCATTER = 0.15
FROM_INJECTION = ("resolution_injected", "injected_gain", "threshold", "threshold_predicted", "false_rate")


@dataclass(frozen=True)
class Doubt:
    """``finding`` has ``{}`` for the ``figure``. ``size`` ranks those alike."""

    method: str
    finding: str
    figure: str
    size: float
    disqualifies: bool = True


def check_real_pulses(analysis: Analysis, methods: dict[str, Metrics]) -> None:
    def figures_of(name: str) -> Metrics:
        added = np.zeros(0, dtype=np.int64) if name in ("raw", FLOOR) else added_triggers(analysis, name)
        change = height_change(analysis, name, added)
        return {
            "pulse_gain": change.gain,
            "pulse_gain_error": change.error,
            "pulse_scatter": change.scatter,
            "added_triggers": len(added),
            "transient_excess": transient_excess(analysis, name),
            "removed_pulses": removed_faint_pulses(analysis, name),
            "line_excess": line_excess(analysis, name),
        }

    for name, figures in analysis.streams.by_method(figures_of, "Checking the real pulses").items():
        methods[name] |= figures


def _spread_replicas(analysis: Analysis, name: str, injected: Injected) -> np.ndarray:
    """Return the σ of injected pulses. It is divided by their gain, or a method that shrinks them would look better."""
    offsets = injected.amplitude - injected.truth
    mean, square = leave_block_out(np.c_[offsets, offsets**2]).T
    # In a stream they lie on the noise that the filter was made from.
    penalty = 1 if analysis.streams.event_length else analysis.methods[name].filter.penalty
    return np.asarray(penalty * np.sqrt((square - mean**2).clip(0)) / np.abs(1 + mean / injected.truth))


def allowing_for_carried_pulses(
    scan: LengthScan, analysis: Analysis, respond: Responder, injected: dict[str, Injected] | None, notes: list[Note]
) -> LengthScan:
    """Where a sensor carries the pulses and they are measured worse than the noise says, quote what they get."""
    for name in respond.carried:
        sensors = " and ".join(map(repr, respond.carrying_sensors(name)))
        if injected is None:
            notes.append(
                Note(
                    "sensor-carries-pulses",
                    f"{sensors} carries the target's pulses, so the resolution after cleaning may be far worse than is "
                    "quoted. Too few injected pulses came through as usable events to tell. Check the width of a line.",
                    sensors=respond.carrying_sensors(name),
                )
            )
            continue
        if injected[name].gains.std() * abs(injected[name].truth) < HARMLESS_SCATTER * scan.at_event_length[name][0]:
            continue
        ratio = _spread_replicas(analysis, name, injected[name]) / _spread_replicas(analysis, "raw", injected["raw"])
        factor = float(ratio[0] * scan.at_event_length["raw"][0] / scan.at_event_length[name][0])
        error = jackknife_error(ratio) / float(ratio[0])
        if factor > 1:
            scan = scan.worsened(name, factor, error)
            notes.append(
                Note(
                    "sensor-carries-pulses",
                    f"{sensors} carries the target's pulses, so cleaning helps less at a pulse than between the "
                    "pulses. The resolution after cleaning is that of injected pulses which the sensor carries too. "
                    "Pulses that are too small to stand out in the sensor can come out far too large or too small.",
                    sensors=respond.carrying_sensors(name),
                    factor=factor,
                )
            )
    return scan


def check_by_injection(
    analysis: Analysis,
    methods: dict[str, Metrics],
    injected: dict[str, Injected] | None,
    false_rate: float | None,
    notes: list[Note],
) -> Thresholds | None:
    if injected is None:
        notes.append(
            Note("not-checked", "The held-out data have no room for injected pulses, so the resolution is not checked.")
        )
        for figures in methods.values():
            figures |= dict.fromkeys(FROM_INJECTION)
        return None
    with_ratio(
        "resolution_injected", {name: _spread_replicas(analysis, name, own) for name, own in injected.items()}, methods
    )
    resolutions, added = ({name: m[key] for name, m in methods.items()} for key in ("resolution", "added_triggers"))
    made = thresholds(analysis, injected, resolutions, added, false_rate)
    for name, figures in methods.items():
        figures["injected_gain"] = float(injected[name].gains.mean())
        figures |= {"threshold": made.threshold(name), "threshold_predicted": made.predicted[name]}
        figures |= {"threshold_ratio": made.threshold(name) / made.threshold("raw"), "false_rate": made.false_rate}
    if made.measured_rate is None or made.false_rate < made.measured_rate:
        notes.append(
            Note(
                "threshold-predicted",
                "The noise is too short to show so few false triggers, so the threshold assumes Gaussian tails.",
                false_rate=made.false_rate,
            )
        )
    return made


def _mismatch(figures: Metrics, ending: str, share: float) -> float:
    """The share by which the injected figure exceeds the quoted one, or 0 if that is not clear."""
    if not figures.get("resolution_injected"):
        return 0.0
    keys = f"resolution_injected{ending}", f"resolution{ending}"
    excess = float(np.log(figures[keys[0]] / figures[keys[1]]))
    error = np.hypot(*(figures[f"{key}_error"] / figures[key] for key in keys))
    return float(np.expm1(excess)) if abs(excess) > max(share, share / 2 + ERRORS * error) else 0.0


def _doubts_from_real_data(name: str, figures: Metrics, raw: Metrics) -> list[Doubt]:
    if name in ("raw", "notch") or not figures["resolution"]:
        return []
    doubts = []
    if (scatter := figures["pulse_scatter"] / figures["resolution"]) > SCATTER:
        finding = (
            "cleaning scatters the real pulses' heights by {} times the quoted resolution, so a sensor carries a "
            "varying share of them"
        )
        doubts.append(Doubt(name, finding, f"{scatter:.1f}", scatter))
    if (excess := raw["transient_excess"] / figures["transient_excess"]) > TRANSIENTS:
        finding = (
            "cleaning removes transients that raise the σ of the raw data by a factor of {} or more, and the gain "
            "counts them as noise. If they are the detector's own pulses, which a sensor carries, set "
            "transients=signal"
        )
        doubts.append(Doubt(name, finding, f"{excess:.1f}", excess, disqualifies=False))
    elif removed := figures["removed_pulses"]:
        finding = (
            "cleaning removes {} faint pulses of one sign that the raw data show, and the gain counts them as noise. "
            "If they are the detector's own, a sensor carries them and the gain is false. Leave that sensor out"
        )
        doubts.append(Doubt(name, finding, str(removed), removed, disqualifies=False))
    if (width := figures["line_excess"] or 0) > WIDE_LINE and raw["line_excess"] < SCATTER:
        finding = (
            "the narrowest line is {} times as wide as the resolution after cleaning, but not in the raw data. The "
            "gain holds for the baseline. At the line's energy it is smaller, so quote the line's own width there"
        )
        doubts.append(Doubt(name, finding, f"{width:.1f}", width, disqualifies=False))
    return doubts


def doubts_of(methods: dict[str, Metrics]) -> list[Doubt]:
    doubts = []
    for name, figures in ((name, figures) for name, figures in methods.items() if name != FLOOR):
        change = (figures.get("pulse_gain") or 1) - 1
        if abs(change) > HEIGHT_TOLERANCE / 2 + max(HEIGHT_TOLERANCE / 2, ERRORS * figures.get("pulse_gain_error", 0)):
            finding = "the real pulses' height changes by {}, so a sensor carries them"
            doubts.append(Doubt(name, finding, f"{change:+.2%}", abs(change)))
        elif name != "notch" and abs(change := (figures.get("injected_gain") or 1) - 1) > HEIGHT_TOLERANCE:
            doubts.append(Doubt(name, "injected pulses' height changes by {}", f"{change:+.2%}", abs(change)))
        doubts += _doubts_from_real_data(name, figures, methods["raw"])
        if added := figures.get("added_triggers"):
            doubts.append(
                Doubt(name, "cleaning adds triggers where the raw data show no pulse ({} of them)", str(added), added)
            )
        if (excess := _mismatch(figures, "_ratio", RATIO_TOLERANCE)) > 0:
            finding = (
                "injected pulses gain less than the resolution says (the ratio of their σ to that in the raw data is "
                "{} larger)"
            )
            doubts.append(Doubt(name, finding, f"{excess:.0%}", excess))
        elif excess := _mismatch(figures, "", RESOLUTION_TOLERANCE):
            # What raw shares is a doubt about the number, but no reason to prefer raw.
            is_own = excess > 0 and not _mismatch(methods["raw"], "", 0)
            finding = "the σ of injected pulses differs from the resolution by {}, so quote the larger of the two"
            doubts.append(Doubt(name, finding, f"{excess:+.0%}", abs(excess), is_own))
    return doubts
