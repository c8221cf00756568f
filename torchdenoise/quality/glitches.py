"""Finding glitches of one sample, and all else that a pulse fit must treat as a hole."""

from collections.abc import Sequence

import numpy as np

from torchdenoise.quality.clipping import PIECE, saturated_spans
from torchdenoise.quality.dropouts import dropout_spans
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Sliceable, Span, as_floats, pieces_of
from torchdenoise.spectral.robust import sigma_about_zero

# In σ of such changes, and the share by which the samples beside one may miss the pattern.
FAR_OUT, BACK = 10.0, 0.2
# The noise around a glitch is measured over this many samples on each side.
AROUND = 32


def _far_out(sizes: np.ndarray) -> np.ndarray:
    sampled = sizes[:: max(1, len(sizes) // 2**14)]
    sampled = sampled[sampled > 0]
    at = np.flatnonzero(sizes > (FAR_OUT * sigma_about_zero(sampled) if len(sampled) else np.inf))
    # In a stretch of louder noise, they must stand out from that.
    around = sizes[(at[:, None] + np.arange(-AROUND, AROUND + 1, 2)).clip(0, len(sizes) - 1)]
    return np.asarray(at[sizes[at] > FAR_OUT / 2 * sigma_about_zero(np.nan_to_num(around), axis=1)])


def glitch_spans(stream: Sliceable, segments: Sequence[Span]) -> np.ndarray:
    found = [np.zeros(0, dtype=np.int64)]
    for start, stop in pieces_of(list(segments), PIECE):
        x = as_floats(stream[start:stop])
        departure = x[1:-1] - (x[:-2] + x[2:]) / 2
        at = _far_out(np.abs(departure[2:-2])) + 2
        # Each neighbour of a glitch departs half as far the other way, and theirs not at all. On a pulse they do.
        around = departure[at[:, None] + [-2, -1, 1, 2]] / departure[at, None]
        found.append(start + 1 + at[(np.abs(around + [0, 0.5, 0.5, 0]) < BACK * np.array([2, 1, 1, 2])).all(1)])
    return np.concatenate(found)[:, None] + np.arange(2)


def unusable_spans(raw: Sliceable, segments: Sequence[Span]) -> tuple[np.ndarray, np.ndarray]:
    """The spans that a pulse fit must treat as holes, and the saturated ones among them."""
    saturated = saturated_spans(raw, segments)
    return merged(np.concatenate([saturated, glitch_spans(raw, segments), dropout_spans(raw, segments)])), saturated
