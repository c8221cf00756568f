"""One page for a fit of many channels: the gain of each, the failures, and what helps where."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdenoise.campaign.outcomes import Outcome
from torchdenoise.cleaning.diagnostics import SensorGains
from torchdenoise.drawing.chart import Axis, Chart, Curve, Panel
from torchdenoise.drawing.style import series_look
from torchdenoise.report import markup
from torchdenoise.report.gains import band_names, by_band
from torchdenoise.report.tables import Table

MOST_SENSORS, MOST_NAMED, MOST_ROWS = 12, 3, 2000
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


def _gain_chart(outcomes: Sequence[Outcome], simulated: bool) -> Chart:
    gains = np.array([outcome.gain_db for outcome in outcomes], dtype=float)
    numbers, names = np.arange(len(gains)) + 1.0, np.array([outcome.channel for outcome in outcomes])
    failed = np.array([outcome.status == "failed" for outcome in outcomes])
    curves = [
        Curve(numbers[~failed], gains[~failed], series_look("fitted", 0), "points", names=names[~failed].tolist()),
        Curve(numbers[failed], 0 * numbers[failed], series_look("failed", 1), "crosses", names=names[failed].tolist()),
    ]
    return Chart(
        [
            [
                Panel(
                    Axis("Channel, in the order given", step=1 if len(gains) <= 16 else None),
                    Axis("Expected gain [dB]"),
                    curves,
                )
            ]
        ],
        simulated=simulated,
    )


def _help_by_band(gains: Sequence[SensorGains], sensors: Sequence[str]) -> str:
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


def _help_by_channel(outcomes: Sequence[Outcome], gains: Sequence[SensorGains], sensors: Sequence[str]) -> str:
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
    return markup.table(table, shades=best[:MOST_ROWS, shown] / max(1.0, best.max(initial=0)))


def overview_page(
    outcomes: Sequence[Outcome], sensors: Sequence[str], simulated: bool = False, held_out: Table | None = None
) -> str:
    """Return the page for the ``outcomes``, which are in the channels' own order.

    Inputs beyond the ``sensors`` are neighbours. ``held_out`` is what a run has measured, and comes first.
    """
    parts = [] if held_out is None else [markup.table(held_out), markup.heading("What the fits expect")]
    parts += [markup.paragraph(_summary(outcomes) + " (Simulated.)" * simulated, "verdict"), markup.paragraph(EXPECTED)]
    failures = [[o.channel, o.message] for o in outcomes if o.status == "failed"]
    parts += [markup.table(Table("Failures", ["Channel", "Cause"], failures[:MOST_ROWS]))] * bool(failures)
    chart = _gain_chart(outcomes, simulated)
    parts.append(markup.chart_section("Gain per channel", "Point at a channel for its name.", chart, 10**6))
    known = [outcome for outcome in outcomes if outcome.expected is not None]
    if gains := [outcome.expected for outcome in known if outcome.expected is not None]:
        parts.append(
            markup.section(
                "What helps in which band", "Each cell is the mean over the channels.", _help_by_band(gains, sensors)
            )
        )
        parts += [markup.heading("What helps which channel"), _help_by_channel(known, gains, sensors)]
    warned: dict[str, list[str]] = {}
    for outcome in (outcome for outcome in outcomes if outcome.message and outcome.status != "failed"):
        warned.setdefault(outcome.message, []).append(outcome.channel)
    rows = [
        [", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4), text]
        for text, names in warned.items()
    ]
    parts += [markup.table(Table("Warnings", ["Channels", "Warning"], rows[:MOST_ROWS]))] * bool(rows)
    return markup.document(f"{len(outcomes)} channels", parts)
