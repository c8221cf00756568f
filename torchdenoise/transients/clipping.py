"""Finding samples held at an ADC's limit."""

import numpy as np

from torchdenoise.transients.spans import runs

MIN_RUN = 3


def clipped_samples(x: np.ndarray) -> np.ndarray:
    """A mask of the flat runs at the highest or lowest value of a 1-D array.

    A smooth, quantised peak is flat too, but its neighbours are only a few counts away.
    """
    mask = np.zeros(len(x), dtype=bool)
    finite = x[np.isfinite(x)]
    if len(finite) < MIN_RUN:
        return mask
    for rail in (finite.max(), finite.min()):
        at_rail = x == rail
        if np.count_nonzero(at_rail) < MIN_RUN:
            continue
        starts, stops = np.array(list(runs(at_rail))).T
        long = stops - starts >= MIN_RUN
        steps = np.abs(np.diff(np.unique(finite[:: max(1, len(finite) // 65536)]).astype(float)))
        if not long.any() or not len(steps):
            continue
        beside = x[np.clip([starts[long] - MIN_RUN, stops[long] + MIN_RUN - 1], 0, len(x) - 1)]
        if (np.abs(beside - float(rail)) > 16 * steps.min()).any():
            mask |= at_rail
    return mask
