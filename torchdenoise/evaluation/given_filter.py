"""Is an earlier filter still good? It is scored beside the new fits, as a whole and over time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import Metrics, leave_block_out
from torchdenoise.evaluation.scoring import Result
from torchdenoise.evaluation.study import GIVEN
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.streams import Streams
from torchdenoise.quality.live import live
from torchdenoise.sources import Source
from torchdenoise.spectral.jackknife import jackknife_error

# The held-out data are cut into at most this many blocks, of at least this many noise windows each.
MOST_BLOCKS, FEWEST_WINDOWS = 8, 12
# A refit is worth the trouble if it gains this share, and two errors.
WORTH_REFITTING = 0.01


def with_given_version(streams: Streams, model: Denoiser, source: Source, guard: bool) -> Streams:
    cleaned = spooling.cleaned(model, live(source, streams.fs)[0], guard, watch=True)[0][0]
    return replace(streams, versions={**streams.versions, GIVEN: cleaned})


def add_given_figures(result: Result) -> None:
    """Enter the given filter's figures over time into a result's metrics, and say in its verdict whether to refit."""
    metrics, analysis, spectra = result.metrics, result.analysis, result.spectra
    assert spectra is not None
    verdict, fitted = metrics["verdict"], [name for name in metrics["methods"] if name not in ("raw", "notch", GIVEN)]
    refit = verdict["method"] if verdict["method"] in fitted else fitted[0]
    if analysis is None:
        starts, length = spectra.starts, spectra.framing.length
        squares = [spectra.window_rms[name] ** 2 for name in ("raw", GIVEN, refit)]
    else:
        starts, length = analysis.noise_starts, analysis.noise_choice.length
        measured = (analysis.methods[name] for name in ("raw", GIVEN, refit))
        squares = [own.sliding[:, 0] * own.filter.penalty**2 for own in measured]
    powers, count = np.transpose(squares), int(np.clip(len(starts) // FEWEST_WINDOWS, 1, MOST_BLOCKS))
    blocks = []
    # Separate noise has a time of its own, which says nothing of these data.
    for rows in np.array_split(np.arange(len(starts)), count) if metrics["noise_origin"] != "separate" else ():
        first, last = result.timeline.to_source(starts[rows[[0, -1]]]) + [0, length]
        blocks.append({"start": first / metrics["fs"], "stop": last / metrics["fs"], **_ratios(powers[rows])})
    whole = _ratios(powers)
    metrics.update(refit=refit, given_over_time=blocks)
    verdict.update(given_over_refit=whole["given_over_refit"], given_over_refit_error=whole["given_over_refit_error"])
    verdict["text"] += " " + _sentence(whole, blocks, refit, verdict["quantity"])


def _ratios(powers: np.ndarray) -> Metrics:
    """``powers`` is ``[window, 3]``: of raw, the given filter and the refit."""
    raw, given, refit = np.sqrt(leave_block_out(powers).clip(np.finfo(float).tiny)).T
    figures: Metrics = {}
    for key, replicas in {
        "given_ratio": given / raw,
        "refit_ratio": refit / raw,
        "given_over_refit": given / refit,
    }.items():
        figures |= {key: float(replicas[0]), f"{key}_error": jackknife_error(replicas)}
    return figures


def _is_worse(figures: Metrics, errors: float) -> bool:
    return bool(figures["given_over_refit"] - 1 > max(WORTH_REFITTING, errors * figures["given_over_refit_error"]))


def _sentence(whole: Metrics, blocks: list[Metrics], refit: str, quantity: str) -> str:
    excess, error = 100 * (whole["given_over_refit"] - 1), max(0.1, 100 * whole["given_over_refit_error"])
    if _is_worse(whole, 2):
        is_harmful = whole["given_ratio"] - 1 > max(WORTH_REFITTING, 2 * whole["given_ratio_error"])
        return (
            f"With the given filter the {quantity} is {excess:.1f} ± {error:.1f}% worse than with {refit}"
            f"{', and worse than raw' if is_harmful else ''}. Use the new fit."
        )
    # One of several blocks is more likely to stray by chance than the whole is.
    worse = [block for block in blocks if _is_worse(block, 4)]
    caveat = f" It is worse from {worse[0]['start']:.0f} to {worse[0]['stop']:.0f} s, though." if worse else ""
    return (
        f"The given filter is still good: its {quantity} differs from that of {refit} by {excess:+.1f} ± {error:.1f}%."
        f"{caveat}"
    )
