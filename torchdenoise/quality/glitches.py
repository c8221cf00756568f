"""Finding what happens within one sample, and so is no pulse: glitches and steps."""

from collections.abc import Sequence

import numpy as np

from torchdenoise.quality.clipping import PIECE, saturated_spans
from torchdenoise.quality.dropouts import dropout_spans
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Sliceable, Span, as_floats, pieces_of
from torchdenoise.spectral.robust import sigma_about_zero

# In σ of such changes, and the share by which the samples beside one may miss the pattern.
FAR_OUT, BACK = 10.0, 0.2


def _far_out(sizes: np.ndarray) -> np.ndarray:
    sampled = sizes[:: max(1, len(sizes) // 2**14)]
    sampled = sampled[sampled > 0]
    return np.flatnonzero(sizes > (FAR_OUT * sigma_about_zero(sampled) if len(sampled) else np.inf))


def steps_in(x: np.ndarray) -> np.ndarray:
    """The samples at which the level has jumped at once. A pulse with a rise that short looks the same."""
    change = np.abs(np.diff(x))
    at = _far_out(change[1:-1]) + 1
    return np.asarray(at[np.maximum(change[at - 1], change[at + 1]) < BACK * change[at]] + 1)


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
