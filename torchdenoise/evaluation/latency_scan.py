"""Resolution against latency: the linear model at each, with both solvers, on the same held-out noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import Metrics, filtered_squares, jackknife_error, leave_block_out, window_psds
from torchdenoise.evaluation.scoring import Result
from torchdenoise.io.lazy import by_rows
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.sources import Sliceable, Source

SOLVERS = ("analytic", "gradient")


def _squares(noise: Sliceable, result: Result) -> np.ndarray:
    """Per noise window, the squared amplitudes of this noise's own optimal filter."""
    assert result.analysis is not None
    choice = replace(result.analysis.noise_choice, versions={"scanned": noise})
    return filtered_squares(choice, "scanned", result.analysis.methods["raw"].filter)


def figures_at(model: Denoiser, held_out: Source, results: Sequence[Result], guard: bool) -> list[Metrics]:
    """Per target, its RMS and resolution over raw's. The pulses are those that were fitted in raw."""
    rows = []
    for cleaned, result in zip(spooling.cleaned(model, held_out, guard)[0], results, strict=True):
        assert result.spectra is not None
        raw = result.streams.versions["raw"]
        before = raw if result.analysis is None else result.analysis.noise["raw"]
        after = by_rows((len(raw),), float, lambda a, b, c=cleaned, r=raw, n=before: n[a:b] + c[a:b] - r[a:b])  # type: ignore[misc]
        starts, framing = result.spectra.starts, result.spectra.framing
        powers = {"rms_ratio": [window_psds(noise, starts, framing)[:, 2:].sum(-1) for noise in (after, before)]}
        if result.analysis is not None:
            powers["resolution_ratio"] = [_squares(noise, result) for noise in (after, before)]
        row: Metrics = {}
        for key, pair in powers.items():
            replicas = np.sqrt(np.divide(*leave_block_out(np.nan_to_num(np.transpose(pair))).T))
            row |= {key: float(replicas[0]), f"{key}_error": jackknife_error(replicas)}
        rows.append(row)
    return rows
