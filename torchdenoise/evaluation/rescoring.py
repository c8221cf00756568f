"""Scoring any further cleaner on a result's own windows of noise, with the pulses that were fitted in raw."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.evaluation.metrics import filtered_squares, leave_block_out, window_psds
from torchdenoise.evaluation.scoring import Result
from torchdenoise.io.lazy import by_rows
from torchdenoise.sources import Sliceable


def rescored(result: Result, figure: str, raw: Sliceable, cleaned: Sliceable, windows: int | None = None) -> np.ndarray:
    """Return the replicas of the ``rms`` or the ``resolution`` that is left, in an arbitrary but fixed unit.

    Args:
        raw, cleaned: The data in which the noise is measured, before and after the cleaner.
        windows: How many of the windows those data hold, if not all.
    """
    analysis, spectra = result.analysis, result.spectra
    assert spectra is not None
    before = raw if analysis is None else analysis.noise["raw"]
    noise = by_rows((len(raw),), float, lambda a, b: before[a:b] + cleaned[a:b] - raw[a:b])
    if figure == "rms":
        squares = window_psds(noise, spectra.starts[:windows], spectra.framing)[:, 2:].sum(-1)
    else:
        assert analysis is not None
        choice = replace(
            analysis.noise_choice, versions={"own": noise}, windows=analysis.noise_choice.windows[:windows]
        )
        squares = filtered_squares(choice, "own", analysis.methods["raw"].filter)
    return np.asarray(np.sqrt(leave_block_out(np.nan_to_num(squares)[:, None])[:, 0].clip(np.finfo(float).tiny)))
