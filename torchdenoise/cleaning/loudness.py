"""Telling the user that a filter no longer suits the data, and which sensor has changed."""

from __future__ import annotations

from collections import Counter
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchdenoise.cleaning.blocks import Block, Cleaner
from torchdenoise.errors import Note, listing, warn
from torchdenoise.sources import Source, Span, evenly

if TYPE_CHECKING:
    from torchdenoise.cleaning.model import FittedModel

# A stretch of this many windows is judged at once, cell by cell, so that a pulse or a glitch counts only as one cell.
STRETCH_WINDOWS, FEWEST_CELLS = 16, 16
# Cells are a window long, and also this many times shorter. Frequent pulses leave only the short ones free.
SHORT_CELLS, SHORTEST_CELL = 16, 8
# The output is louder if its RMS exceeds what the fit expected by this factor, and by this many errors.
LOUDER, ERRORS = 1.05, 4.0
# An array in memory is judged on this many stretches.
MOST_STRETCHES = 16
# A stretch is judged without the guard if that has flagged this share of it.
MOSTLY = 0.5
LEFT_OUT = "The guard has left out the sensors that do harm, and has flagged those samples. "
# A sensor is named if rescaling it alone would take away this share of the added noise.
EXPLAINED_SHARE = 0.5
# Its coupling has reversed or gone if the best factor on its prediction is below the first or the second number.
REVERSED, GONE = -0.3, 0.3


def _cells(values: np.ndarray, length: int) -> np.ndarray:
    """Return ``[..., cell, samples]``, each without its mean."""
    count = values.shape[-1] // length
    cells = values[..., : count * length].reshape(*values.shape[:-1], count, length)
    return np.asarray(cells - cells.mean(-1, keepdims=True))


def _powers(cells: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...i,...i->...", cells, cells))


def _within_records(length: int, event_length: int | None) -> int:
    """Return the longest cell up to this length that spans no two records, whose baselines would differ."""
    if event_length is None:
        return length
    sizes = np.arange(1, min(length, event_length) + 1)
    return int(sizes[event_length % sizes == 0].max(initial=0))


class LoudnessWatch:
    """Compares stretches of a model's output with its input, and warns once for all of them."""

    def __init__(self, model: FittedModel) -> None:
        self.model, self.stretch = model, STRETCH_WINDOWS * model.framing.length
        self.looks, self._was_guarded = 0, False
        self._louder: Counter[int] = Counter()
        self._findings: dict[int, tuple[float, str]] = {}

    def look(self, source: Source, span: Span, cleaned: np.ndarray, flags: np.ndarray) -> None:
        """Judge ``cleaned``, which is ``[target, samples]``, against that span of the source."""
        if flags.mean(-1).max() > MOSTLY:
            # The guard has hidden what the filter does here.
            bare = self.model.cleaner(guard=False).block(source, Block(*span, span))[0]
            cleaned, self._was_guarded = bare.detach().cpu().numpy(), True
        raw = source.read_targets(*span).detach().cpu().numpy()
        window = min(self.model.framing.length, raw.shape[-1] // FEWEST_CELLS)
        lengths = [_within_records(size, source.event_length) for size in (window, window // SHORT_CELLS)]
        self.looks += 1
        for row, (before, after) in enumerate(zip(raw, cleaned, strict=True)):
            ratios = {size: self._excess(row, before, after, size) for size in lengths if size >= SHORTEST_CELL}
            if any(ratios.values()):
                self._louder[row] += 1
                size = max(ratios, key=lambda own: ratios[own])
                if row not in self._findings:
                    self._findings[row] = ratios[size], self._cause(source, span, row, before, after, size)

    def look_over(
        self, source: Source, cleaned: np.ndarray, flags: np.ndarray, first: int = 0, most: int = MOST_STRETCHES
    ) -> None:
        """Judge some stretches of ``cleaned``, which begins at the source's sample ``first``."""
        unit = source.event_length or 1
        units = cleaned.shape[-1] // unit
        count = max(1, min(units // FEWEST_CELLS, units * unit // self.stretch))
        edges = (np.linspace(0, units, count + 1).astype(np.int64) * unit).tolist()
        for start, stop in evenly(list(pairwise(edges)), most) if units else ():
            self.look(source, (first + start, first + stop), cleaned[:, start:stop], flags[:, start:stop])

    @property
    def has_found(self) -> bool:
        return bool(self._findings)

    def warn(self) -> None:
        """Give the warning if any stretch was louder."""
        by_cause: dict[str, list[int]] = {}
        for row, (_, cause) in self._findings.items():
            by_cause.setdefault(cause, []).append(row)
        for cause, rows in by_cause.items():
            names = listing((repr(self.model.target_names[row]) for row in rows), 4)
            share = max(self._louder[row] for row in rows) / self.looks
            factor = max(self._findings[row][0] for row in rows)
            warn(
                Note(
                    "louder",
                    f"The bare filter makes {names} louder than the input, by a factor of about "
                    f"{factor:.2g}{f' in {share:.0%} of the data' * (share < 0.9)}. "
                    f"{cause} {LEFT_OUT * self._was_guarded}Check the sensors, or fit the filter again on data like "
                    "these.",
                    self.model.target_names[rows[0]] if len(rows) == 1 else None,
                    factor=factor,
                    share=share,
                )
            )

    def _excess(self, row: int, before: np.ndarray, after: np.ndarray, length: int) -> float:
        """Return the typical RMS of a cell after cleaning over that before, or 0 unless that is clearly too high."""
        raw, cleaned = _powers(_cells(before.astype(float), length)), _powers(_cells(after.astype(float), length))
        is_known = np.isfinite(raw + cleaned) & (raw > 0)
        if is_known.sum() < FEWEST_CELLS:
            return 0.0
        # This contrast lies between −1 and 1, so no single cell can decide its mean.
        contrast = ((cleaned - raw)[is_known]) / ((cleaned + raw)[is_known])
        limit = LOUDER**2 * max(1.0, self._expected_ratio(row, length))
        mean, error = min(contrast.mean(), 1 - 1e-12), contrast.std() / np.sqrt(len(contrast))
        is_louder = mean > (limit - 1) / (limit + 1) and mean > ERRORS * error
        return float(np.sqrt((1 + mean) / (1 - mean))) if is_louder else 0.0

    def _own(self, row: int) -> tuple[FittedModel, int]:
        members = getattr(self.model, "members", None)
        return (self.model, row) if members is None else (members[row], 0)

    def _expected_ratio(self, row: int, length: int) -> float:
        """A filter that is trained for the optimal filter may add power where the pulses have none."""
        model, row = self._own(row)
        lowest = max(1, model.framing.length // (2 * length))
        raw, residual = (
            float(power[row, lowest:].sum()) for power in (model.statistics.raw, model.statistics.residual)
        )
        return residual / raw if raw > 0 else 1.0

    @torch.no_grad()
    def _cause(self, source: Source, span: Span, row: int, before: np.ndarray, after: np.ndarray, length: int) -> str:
        """Name the sensor whose prediction, if it were rescaled, would take most of the added noise away."""
        model, own_row = self._own(row)
        view = self.model.views(source)[row] if model is not self.model else source
        sensors, cleaner = view.read_inputs(*span).detach().to(model.device, torch.float64), Cleaner(model, False)
        nothing = sensors.new_zeros(len(model.target_names), sensors.shape[-1])
        raw, left = _cells(before.astype(float), length), _cells(after.astype(float), length)
        weights = np.nan_to_num(1 / (_powers(raw) + _powers(left)).clip(1e-300)) * (_powers(raw) > 0)
        raw, left, findings = np.nan_to_num(raw), np.nan_to_num(left), []
        for index, name in enumerate(view.input_names):
            alone = model.features.offset[:, None].expand_as(sensors).clone()
            alone[index] = sensors[index]
            prediction = _cells(-cleaner.span(nothing, alone, (0, alone.shape[-1]))[0][own_row].cpu().numpy(), length)
            shared, power = weights @ (left * prediction).sum(-1), weights @ _powers(prediction)
            findings += [(shared**2 / power, 1 + shared / power, name)] if power > 0 else []
        removed, factor, name = max(findings, default=(0.0, 1.0, ""))
        if removed < EXPLAINED_SHARE * (weights @ (_powers(left) - _powers(raw))):
            return "No single sensor explains that."
        if factor < REVERSED:
            return f"The sensor {name!r} now has the opposite sign, as if its leads were swapped."
        if factor < GONE:
            return f"The sensor {name!r} has lost most of its coupling, or has gained noise of its own."
        return f"The sensor {name!r} now predicts {1 / factor:.2g} times its noise, as if its gain had changed."
