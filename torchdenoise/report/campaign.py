"""One page for a campaign: the summed spectrum, and how each channel fared in each run."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from torchdenoise.campaign.channel_events import Columns, Summary
from torchdenoise.campaign.further_channels import companion_names
from torchdenoise.campaign.processing import failure_sentence, notes_with_places
from torchdenoise.drawing.events import COMPANION, MOST_POINTS, companion_panel
from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.style import series_look
from torchdenoise.drawing.traces import Spec, axis, positive_or_nan, trace
from torchdenoise.errors import listing
from torchdenoise.quantities import quantity
from torchdenoise.report.markup import Plot, Section, Text
from torchdenoise.report.tables import Table

BINS = 2**15
# The page's bins are joined until each event has at most this many, but this many bins are always left.
BINS_PER_EVENT, FEWEST_BINS = 4, 256
MOST_CURVES, MOST_ROWS = 16, 2000
HOUR = 3600.0
KINDS = ("All usable particles", "Alone in their group", "Sum of a coincidence")


class Spectrum:
    """Histograms of the energy whose range doubles as it needs to, so that any number of runs fit in.

    Attributes:
        companions: By column, ``[2, event]``: the energies or amplitudes of the first usable particles, and its values.
    """

    def __init__(self) -> None:
        self.counts, self.top = np.zeros((len(KINDS), BINS)), 0.0
        self.companions: dict[str, np.ndarray] = {}

    def add(self, columns: Columns) -> None:
        is_particle = (columns["kind"] == "particle") & np.isfinite(columns["energy"])
        is_usable, is_alone = is_particle & columns["usable"], columns["multiplicity"] == 1
        x = np.where(np.isfinite(columns["energy"]), columns["energy"], columns["corrected_amplitude"])
        for name in (name for name in columns if name.startswith(companion_names(1)[0])):
            points = np.stack([x, columns[name]])[:, columns["usable"] & (columns["kind"] == "particle")]
            self.companions[name] = np.c_[self.companions.get(name, points[:, :0]), points][:, :MOST_POINTS]
        is_whole = ~np.isin(columns["group"], columns["group"][~is_usable])
        firsts = np.unique(columns["group"], return_index=True)[1]
        sums = columns["total_energy"][firsts[(is_whole & ~is_alone & is_particle)[firsts]]]
        energies = columns["energy"][is_usable], columns["energy"][is_usable & is_alone], sums
        highest = max(float(own.max(initial=0)) for own in energies)
        self.top = self.top or 2.0 ** np.ceil(np.log2(highest or np.finfo(float).tiny)) * (highest > 0)
        while highest > self.top:
            self.counts = np.pad(self.counts.reshape(len(KINDS), -1, 2).sum(-1), ((0, 0), (0, BINS // 2)))
            self.top *= 2
        if self.top:
            self.counts += [np.histogram(own, BINS, (0, self.top))[0] for own in energies]

    def chart(self, unit: str) -> Spec:
        counts = self.counts
        while counts.shape[1] > max(FEWEST_BINS, BINS_PER_EVENT * counts[0].sum()):
            counts = counts.reshape(len(KINDS), -1, 2).sum(-1)
        width, used = self.top / counts.shape[1], np.flatnonzero(counts.sum(0))[-1] + 2
        centres = (np.arange(counts.shape[1]) + 0.5) * width
        curves = [
            trace(centres[:used], own[:used], series_look(label, index), "steps")
            for index, (label, own) in enumerate(zip(KINDS, counts, strict=True))
            if own.any()
        ]
        return subplots([[panel(axis(f"Energy [{unit}]"), axis(f"Events per {width:.3g} {unit}"), curves)]])


def _cell(value: float | None, form: str, factor: float = 1.0) -> str:
    return "–" if value is None or not np.isfinite(value) else format(value * factor, form)


def _rate(run: Summary) -> float | None:
    return run["usable_particles"] / run["live_time"] * HOUR if run["live_time"] else None


def _median(runs: Sequence[Summary], key: str) -> float | None:
    values = [run[key] for run in runs if run.get(key) is not None]
    return float(np.median(values)) if values else None


def channel_table(summary: Summary) -> Table:
    rows = []
    for name, channel in summary["channels"].items():
        runs, unit, efficiency = channel["runs"], channel["energy_unit"], channel["efficiency"]
        resolution = _median(runs, "resolution")
        rows.append(
            [
                name,
                str(len(runs)),
                str(sum(run["usable_particles"] for run in runs)),
                _cell(channel["live_time"], ",.6g"),
                "–" if resolution is None else quantity(resolution, None, unit),
                "–" if channel["threshold"] is None else f"{channel['threshold']:.3g} {unit}",
                _cell(efficiency and max(efficiency["efficiency"]), ".0f", 100),
                _cell(_median(runs, "gain_from_cleaning"), ".0f", 100),
            ]
        )
    header = ["Channel", "Runs", "Usable particles", "Live time [s]", "Resolution (σ)", "Threshold"]
    header += ["Highest efficiency [%]", "Gain from cleaning [%]"]
    return Table("Each channel over all its runs", header, rows)


def _run_table(summary: Summary) -> Table:
    rows = [
        [
            name,
            run["file"],
            _cell(run["resolution"], ".4g"),
            _cell(run["gain_from_cleaning"], ".0f", 100),
            _cell(run.get("gain"), ".4f"),
            _cell(run.get("pulser_scatter"), ".3f", 100),
            _cell(run.get("gain_steps"), "d", 1),
            _cell(_rate(run), ".3g"),
            _cell(run["live_time"], ",.6g"),
        ]
        for name, channel in summary["channels"].items()
        for run in channel["runs"]
    ]
    header = ["Channel", "File", "Resolution (σ)", "Gain from cleaning [%]", "Pulser / recipe's", "Pulser scatter [%]"]
    header += ["Gain steps", "Usable particles per hour", "Live time [s]"]
    cut = f". These are the first {MOST_ROWS} rows, and the JSON file has all" * (len(rows) > MOST_ROWS)
    return Table(f"Each channel in each run{cut}", header, rows[:MOST_ROWS])


def _trends(summary: Summary, unit: str) -> Spec:
    """Past ``MOST_CURVES`` channels, all are drawn as points of one colour, and say their names when pointed at."""
    channels = summary["channels"]
    longest = max((channel["runs"] for channel in channels.values()), key=len)
    figures: dict[str, Callable[[Summary], float | None]] = {
        f"Resolution [{unit}]": lambda run: run["resolution"],
        "Gain from cleaning": lambda run: run["gain_from_cleaning"],
        "Pulser / recipe's": lambda run: run.get("gain"),
        "Pulser scatter": lambda run: run.get("pulser_scatter"),
        "Usable particles per hour": _rate,
        "Live time [h]": lambda run: run["live_time"] / HOUR,
    }
    panels, x_axis = [], axis("Run, in the order given", step=int(len(longest) <= MOST_CURVES))
    for label, figure in figures.items():
        curves = []
        for index, (name, channel) in enumerate(channels.items()):
            runs, is_own = channel["runs"], len(channels) <= MOST_CURVES
            numbers = np.array([run.get("run", 0) + 1.0 for run in runs])
            values = np.array([figure(run) for run in runs], dtype=float)
            look = series_look(name, index) if is_own else series_look("channels", 0)
            names = [f"{name} in {run['file']}" for run in runs]
            curves.append(trace(numbers, values, look, "joined" if is_own else "points", names=names))
        if any(np.isfinite(curve["y"]).any() for curve in curves):
            panels.append(panel(x_axis, axis(label), curves))
    return subplots([panels[first : first + 2] for first in range(0, len(panels), 2)])


def _efficiencies(summary: Summary, unit: str) -> Spec | None:
    measured = {name: own["efficiency"] for name, own in summary["channels"].items() if own["efficiency"]}
    curves = [
        trace(
            positive_or_nan(np.array(own["energy"])),
            100 * np.array(own["efficiency"]),
            series_look(name, index) if len(measured) <= MOST_CURVES else series_look("channels", 0),
        )
        for index, (name, own) in enumerate(measured.items())
    ]
    return subplots([[panel(axis(f"Energy [{unit}]", log=True), axis("Efficiency [%]"), curves)]]) if curves else None


def _headline(summary: Summary) -> str:
    channels = summary["channels"].values()
    runs = [run for channel in channels for run in channel["runs"]]
    count = f"{len(channels)} channels" if len(channels) != 1 else "one channel"
    failed = f" {len(summary['failed'])} channels or files failed." * bool(summary["failed"])
    return (
        f"{sum(run['usable_particles'] for run in runs)} usable particles in {count}, with "
        f"{sum(channel['live_time'] for channel in channels) / HOUR:.4g} hours of live time in all.{failed}"
    )


def _warnings(summary: Summary) -> Table:
    rows = [["", failure_sentence(failure)] for failure in summary["failed"]]
    rows += [[listing(places, 4), note] for note, places in notes_with_places(summary).items()]
    return Table("", ["Where", "What"], rows[:MOST_ROWS])


def campaign_sections(summary: Summary, spectrum: Spectrum) -> list[Section]:
    units = {channel["energy_unit"] for channel in summary["channels"].values()}
    unit = units.pop() if len(units) == 1 else "each channel's unit"
    warnings = _warnings(summary)
    note = Text(f"Read the {len(warnings.rows)} warnings below before you quote these.", "note")
    sections = [Section("", [Text(_headline(summary), "verdict"), note if warnings.rows else None])]
    if spectrum.counts.any():
        caption = (
            "The spectrum holds the usable particles of all calibrated channels and runs. The pulser's pulses are "
            "left out."
        )
        sections.append(Section("Summed spectrum", [Plot(spectrum.chart(summary["energy_unit"]), caption)]))
    sections.append(Section("Channels", [channel_table(summary)]))
    for name, points in spectrum.companions.items():
        if np.isfinite(points).all(0).any():
            dots = subplots([[companion_panel({"All channels": points}, f"Energy [{unit}]", name)]])
            sections.append(Section(f"The {name} against the energy", [Plot(dots, COMPANION)]))
    if (chart := _efficiencies(summary, unit)) is not None:
        caption = (
            "Pulses were added to the data at random live times. The efficiency is the share of them that pass the "
            "trigger and all the cuts."
        )
        sections.append(Section("Efficiency", [Plot(chart, caption)]))
    caption = (
        "The resolution is the σ of the filtered noise. The pulser's scatter is the share by which each of its pulses "
        "misses the gain that the others give, which bounds the error of the gain."
    )
    has_trend = sum(len(channel["runs"]) for channel in summary["channels"].values()) > 1
    trends = Plot(_trends(summary, unit), caption) if has_trend else None
    sections.append(Section("From run to run", [trends, _run_table(summary)]))
    return [*sections, Section("Failures and warnings", [warnings if warnings.rows else None])]
