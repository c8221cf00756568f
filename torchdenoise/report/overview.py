"""One page for a fit of many channels: the gain of each, the failures, and what helps where."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdenoise.campaign.outcomes import Outcome
from torchdenoise.cleaning.diagnostics import SensorGains
from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.style import series_look
from torchdenoise.drawing.traces import Spec, axis, trace
from torchdenoise.errors import listing
from torchdenoise.report.gains import band_names, by_band
from torchdenoise.report.markup import Highlighted, Plot, Section, Text, document
from torchdenoise.report.tables import Table

MOST_SENSORS, MOST_NAMED, MOST_ROWS = 12, 3, 2000
# Up to so many channels, each gets a tick.
MOST_NUMBERED = 16
# In dB.
WORTH_NAMING = 0.5
EXPECTED = (
    "These gains are reductions of the noise power. Each fit estimates its own, on parts of its training data that "
    "it left out in turn. A lower RMS does not always improve the resolution: 'torchdenoise run' measures that for a "
    "channel."
)


def _summary(outcomes: Sequence[Outcome]) -> str:
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    sentence = (
        f"{len(outcomes) - failed} of {len(outcomes)} channels have a filter{f', and {failed} failed' * bool(failed)}."
    )
    if gains := [outcome.gain_db for outcome in outcomes if outcome.gain_db is not None]:
        sentence += (
            f" The expected gain is {np.median(gains):.1f} dB in the median, from {min(gains):.1f} to {max(gains):.1f}."
        )
    return sentence


def _gain_chart(outcomes: Sequence[Outcome]) -> Spec:
    gains = np.array([outcome.gain_db for outcome in outcomes], dtype=float)
    numbers, names = np.arange(len(gains)) + 1.0, np.array([outcome.channel for outcome in outcomes])
    failed = np.array([outcome.status == "failed" for outcome in outcomes])
    curves = [
        trace(numbers[~failed], gains[~failed], series_look("fitted", 0), "points", names=names[~failed].tolist()),
        trace(numbers[failed], 0 * numbers[failed], series_look("failed", 1), "crosses", names=names[failed].tolist()),
    ]
    order = axis("Channel, in the order given", step=int(len(gains) <= MOST_NUMBERED))
    return subplots([[panel(order, axis("Expected gain [dB]"), curves)]])


def _help_by_band(gains: Sequence[SensorGains], sensors: Sequence[str]) -> Highlighted:
    rows = {name: [gain.alone[0, gain.sensors.index(name)] for gain in gains] for name in sensors}
    names, values = list(rows), [np.mean(own, axis=0) for own in rows.values()]
    if neighbours := [gain.alone[0, len(sensors) :].max(0) for gain in gains if gain.sensors[len(sensors) :]]:
        names, values = [*names, "the best neighbour"], [*values, np.mean(neighbours, axis=0)]
    total, title = np.mean([gain.total[0] for gain in gains], axis=0), "Noise reduction with this input alone [dB]"
    return by_band(title, [*names, "all together"], np.array([*values, total]), gains[0].edges, total.max())


def _most_useful(gain: SensorGains, rows: range) -> str:
    alone, bands = gain.alone[0], band_names(gain.edges)
    best = sorted(rows, key=lambda row: -alone[row].max())[:MOST_NAMED]
    return "; ".join(
        f"{gain.sensors[row]}: {alone[row].max():.1f} dB at {bands[alone[row].argmax()]} Hz"
        for row in best
        if alone[row].max() > WORTH_NAMING
    )


def _help_by_channel(outcomes: Sequence[Outcome], gains: Sequence[SensorGains], sensors: Sequence[str]) -> Highlighted:
    best = np.array([gain.alone[0, : len(sensors)].max(-1) for gain in gains]).clip(0)
    shown = np.sort(np.argsort(-best.mean(0))[:MOST_SENSORS])
    header = ["Channel", *(sensors[index] for index in shown), "Gain [dB]", "Best sensor", "Best neighbours"]
    rows = [
        [
            outcome.channel,
            *(f"{value:.1f}" for value in own[shown]),
            f"{outcome.gain_db:.2f}",
            _most_useful(gain, range(len(sensors))).split("; ")[0],
            _most_useful(gain, range(len(sensors), len(gain.sensors))),
        ]
        for outcome, gain, own in zip(outcomes[:MOST_ROWS], gains, best, strict=False)
    ]
    columns = [index for index in range(len(header)) if any(row[index] for row in rows)]
    title = "What each sensor alone gains in its best band [dB]" if sensors else "The gain of each channel"
    title += f", for the first {MOST_ROWS} channels" * (len(outcomes) > MOST_ROWS)
    table = Table(title, [header[index] for index in columns], [[row[index] for index in columns] for row in rows])
    return Highlighted(table, shades=best[:MOST_ROWS, shown] / max(1.0, best.max(initial=0)))


def overview_page(
    outcomes: Sequence[Outcome], sensors: Sequence[str], simulated: bool = False, held_out: Table | None = None
) -> str:
    """Return the page for the ``outcomes``, which are in the channels' own order.

    Inputs beyond the ``sensors`` are neighbours. ``held_out`` is what a run has measured, and comes first.
    """
    summary = Text(_summary(outcomes) + " (Simulated.)" * simulated, "verdict")
    failures = [[o.channel, o.message] for o in outcomes if o.status == "failed"]
    sections = [
        Section("", [held_out, summary, Text(EXPECTED)]),
        Section("Failures", [Table("", ["Channel", "Cause"], failures[:MOST_ROWS]) if failures else None]),
        Section("Gain per channel", [Plot(_gain_chart(outcomes), "Point at a channel for its name.")]),
    ]
    known = [outcome for outcome in outcomes if outcome.expected is not None]
    if gains := [outcome.expected for outcome in known if outcome.expected is not None]:
        mean = Text("Each cell is the mean over the channels.")
        sections.append(Section("What helps in which band", [mean, _help_by_band(gains, sensors)]))
        sections.append(Section("What helps which channel", [_help_by_channel(known, gains, sensors)]))
    warned: dict[str, list[str]] = {}
    for outcome in (outcome for outcome in outcomes if outcome.message and outcome.status != "failed"):
        warned.setdefault(outcome.message, []).append(outcome.channel)
    if rows := [[listing(names, 4), words] for words, names in warned.items()]:
        sections.append(Section("Warnings", [Table("", ["Channels", "Warning"], rows[:MOST_ROWS])]))
    return document(f"{len(outcomes)} channels", sections, simulated)
