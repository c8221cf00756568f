"""The events of several channels as one table, and the summary that goes with it."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdenoise.campaign.channel_events import ChannelEvents, Columns, Summary
from torchdenoise.campaign.further_channels import companion_names
from torchdenoise.drawing.events import checked_event, companion_panel, spectrum_panel
from torchdenoise.drawing.figures import notebook_figure, subplots
from torchdenoise.drawing.traces import Spec
from torchdenoise.errors import Note, stored_notes
from torchdenoise.io.units import date_unit
from torchdenoise.pulses.recipes.efficiency import cut_off
from torchdenoise.sources import evenly
from torchdenoise.version import __version__

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

SUMMARY_VERSION = 1
# A group's number is a number made from its run's name, followed by its own count within the run. Together they stay
# below 2**53, so that a reader of floats keeps them apart.
RUN_NUMBERS, GROUPS_PER_RUN = 9 * 10**7, 10**8
# The channels' efficiencies in several runs are averaged at this many energies.
POINTS = 128
# In seconds. Many files state their start only to a second.
LEAST_OVERLAP = 2.0
# Programs may read a table's columns by their place, so new ones come last.
LAST_COLUMNS = ("amplitude_error", "record")
# So many channels are listed or drawn one by one.
MOST_LINES = 12


class Events(dict[str, np.ndarray]):
    """One array per column, so that ``pandas.DataFrame(events)`` works. ``summary`` is what the JSON file holds."""

    def __init__(self, columns: Columns, summary: Summary, draw: Callable[[int, Sequence[str]], Spec]) -> None:
        super().__init__(columns)
        self.summary, self._draw = summary, draw

    def __repr__(self) -> str:
        lines = []
        for name, own in self.summary["channels"].items():
            events, usable = (sum(run[key] for run in own["runs"]) for key in ("events", "usable_particles"))
            scale = f"Energies are in {own['energy_unit']}" if own["is_calibrated"] else "It is not calibrated"
            lines.append(f"{name}: {events} events in {own['live_time']:.6g} s, {usable} usable particles. {scale}.")
        more = [f"There are {len(lines) - MOST_LINES} more channels."] * (len(lines) > MOST_LINES)
        return "\n".join([*lines[:MOST_LINES], *more, f"Columns: {', '.join(self)}."])

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """IPython would otherwise print it as the dictionary that it is."""
        printer.text(repr(self))

    def plot(self) -> Figure:
        """Return the spectrum of the usable particles as a Plotly figure, with the companions' amplitudes below it."""
        is_calibrated = np.isfinite(self["energy"]).any()
        column = self["energy" if is_calibrated else "corrected_amplitude"]
        label = f"Energy [{self.summary['energy_unit']}]" if is_calibrated else "Amplitude"
        is_counted, names = self["usable"] & (self["kind"] == "particle"), list(self.summary["channels"])
        shown = {name: is_counted & (self["channel"] == name) for name in names[: MOST_LINES + 1]}
        shown = shown if len(shown) <= MOST_LINES else {"All channels": is_counted}
        panels = [spectrum_panel({name: column[rows] for name, rows in shown.items()}, label)]
        for key in (key for key in self if key.startswith(companion_names(1)[0])):
            points = {name: np.stack([column[rows], self[key][rows]]) for name, rows in shown.items()}
            panels.append(companion_panel(points, label, key))
        return notebook_figure(subplots([[one] for one in panels], shared_x=True))

    def plot_event(self, row: int) -> Figure:
        """Return one row's samples with their fit as a Plotly figure. That reads and measures its run again."""
        row = checked_event(row, len(self["flags"]))
        return notebook_figure(self._draw(row, [flag for flag in self["flags"][row].split("|") if flag]))


def run_table(channels: Sequence[ChannelEvents], window: float, name: str, companions: int = 0) -> Columns:
    """Join the channels of the run with this ``name``, and group the particles within ``window`` seconds.

    Every row gets the columns of so many ``companions``.
    """
    further = [key for number in range(1, companions + 1) for key in companion_names(number)]
    filled = ({key: np.full(len(own.clock), np.nan) for key in further} | own.columns for own in channels)
    columns = stacked(list(filled))
    clock, count = np.concatenate([own.clock for own in channels]), len(columns["time"])
    channel = np.repeat(np.arange(len(channels)), [len(own.clock) for own in channels])
    rows = np.flatnonzero(columns["kind"] == "particle")
    rows = rows[np.argsort(clock[rows], kind="stable")]
    within = np.cumsum(np.diff(clock[rows], prepend=-np.inf) > window) - 1
    hit = np.unique(within * len(channels) + channel[rows]) // len(channels)
    group, multiplicity, total = np.full(count, -1), np.zeros(count, dtype=np.int64), np.full(count, np.nan)
    group[rows] = zlib.crc32(name.encode()) % RUN_NUMBERS * GROUPS_PER_RUN + within
    multiplicity[rows] = np.bincount(hit)[within]
    total[rows] = np.bincount(within, columns["energy"][rows])[within]
    last = {name: columns.pop(name) for name in (*LAST_COLUMNS, *further) if name in columns}
    return columns | {"group": group, "multiplicity": multiplicity, "total_energy": total} | last


def stacked(tables: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _with_overlaps_noted(runs: list[Summary]) -> list[Summary]:
    """Add a note to each run that covers the time of an earlier one. Clocks that start anew in each run say nothing."""
    noted, reached, holder = list(runs), -np.inf, ""
    dated = [row for row, run in enumerate(runs) if run["good_time"] and date_unit(run["start"] or 0) == 1]
    for row in sorted(dated, key=lambda row: runs[row]["start"]):
        run = runs[row]
        first, last = run["start"] + run["good_time"][0][0], run["start"] + run["good_time"][-1][1]
        if (overlap := min(last, reached) - first) > LEAST_OVERLAP:
            note = f"It overlaps {holder} for {overlap:.0f} s. Their samples differ, so both are counted."
            notes = [*map(Note.from_record, run["warnings"]), Note("runs-overlap", note, seconds=overlap)]
            noted[row] = run | stored_notes(notes, run["channel"])
        if last > reached:
            reached, holder = last, run["file"]
    return noted


def campaign_summary(done: Sequence[Summary], failed: Sequence[Summary], about: dict[str, Any]) -> Summary:
    """Gather the summaries of each channel's runs. Those that ``failed`` have a file, a channel and a cause."""
    by_channel: dict[str, list[Summary]] = {}
    for own in done:
        by_channel.setdefault(own["channel"], []).append(own)
    channels = {name: _over_runs(_with_overlaps_noted(runs), about["energy_unit"]) for name, runs in by_channel.items()}
    header = {"format_version": SUMMARY_VERSION, "kind": "events", "version": __version__}
    return header | about | {"channels": channels, "failed": list(failed)}


def _over_runs(runs: Sequence[Summary], energy_unit: str) -> Summary:
    good_time = [[(run["start"] or 0.0) + edge for edge in span] for run in runs for span in run["good_time"]]
    thresholds = [run["threshold"] for run in runs if run["threshold"] is not None]
    left_out = "channel", "unit", "is_calibrated", "scale_error"
    return {
        "energy_unit": energy_unit if runs[0]["is_calibrated"] else runs[0]["unit"] or "data units",
        "is_calibrated": runs[0]["is_calibrated"],
        "scale_error": runs[0]["scale_error"],
        "good_time": good_time,
        "live_time": sum(run["live_time"] for run in runs),
        "threshold": max(thresholds, default=None),
        "efficiency": _mean_efficiency([run for run in runs if run["efficiency"] and run["live_time"]]),
        "runs": [{key: value for key, value in run.items() if key not in left_out} for run in runs],
    }


def _mean_efficiency(runs: Sequence[Summary]) -> Summary | None:
    """Average the runs' curves, each weighted by its live time."""
    if not runs:
        return None
    curves = [(run["efficiency"]["energy"], run["efficiency"]["efficiency"]) for run in runs]
    every = np.unique(np.concatenate([energies for energies, _ in curves]))
    grid = evenly(every, POINTS)
    limits = [run["clips_at"] for run in runs if run["clips_at"] is not None]
    # A run in which no pulse was large enough to clip has the same limit as the others.
    curves = [
        (energies[:-1], shares[:-1]) if run["clips_at"] else (energies, shares)
        for run, (energies, shares) in zip(runs, curves, strict=True)
    ]
    shares = np.average([np.interp(grid, *curve) for curve in curves], axis=0, weights=[r["live_time"] for r in runs])
    grid, shares = cut_off(grid, shares, float(np.median(limits)) if limits else None)
    trials = sum(run["efficiency"]["trials"] for run in runs)
    return {"energy": grid.tolist(), "efficiency": shares.tolist(), "trials": trials}
