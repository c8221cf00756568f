"""Resolution against latency: the linear model at each, with both solvers, on the same held-out noise."""

from __future__ import annotations

from collections.abc import Sequence

from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.rescoring import rescored
from torchdenoise.evaluation.scoring import Result
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.sources import Source
from torchdenoise.spectral.jackknife import jackknife_error

SOLVERS = ("analytic", "gradient")


def figures_at(model: Denoiser, held_out: Source, results: Sequence[Result], guard: bool) -> list[Metrics]:
    """Per target, its RMS and resolution over raw's. The pulses are those that were fitted in raw."""
    rows = []
    for cleaned, result in zip(spooling.cleaned(model, held_out, guard)[0], results, strict=True):
        raw, row = result.streams.versions["raw"], dict[str, float]()
        for figure in ("rms", "resolution") if result.analysis else ("rms",):
            ratio = rescored(result, figure, raw, cleaned) / rescored(result, figure, raw, raw)
            row |= {f"{figure}_ratio": float(ratio[0]), f"{figure}_ratio_error": jackknife_error(ratio)}
        rows.append(row)
    return rows
