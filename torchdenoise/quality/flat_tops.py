"""Finding the level at which an amplifier clips, where noise is added afterwards and no two samples are equal."""

from __future__ import annotations

import numpy as np

from torchdenoise.quality.spans import runs
from torchdenoise.spectral.robust import robust_spread

# In σ of the noise of one sample: the least height of a clipped pulse, and the narrowest band that holds its top.
LEAST_HEIGHT, NARROWEST_BAND = 25.0, 2.0
# The widest such band, as a share of the height. The noise on a top may be slow, and so larger than it seems.
WIDEST_BAND, BANDS_TRIED = 0.08, 8
# A flat top has this many samples in a row. Fewer can lie side by side at a smooth peak.
LEAST_RUN = 5
# Under a flat top, this many more bands hold less than this share of its samples. Under a smooth peak they hold 0.73.
BANDS_BELOW, FLAT_SHARE = 3, 0.35
# A clipped pulse takes this many times longer to fall to this share of its height than it took to rise from there.
# A square pulse and a jump of the baseline are flat too, but have two edges that are alike.
SLOWER_FALL, EDGE_SHARE = 1.5, 0.6
# Even a pulse of a hundred times the limit stays there for under this many of its falls. A level of the baseline lasts.
LONGEST_TOP = 10.0
# A decay drops by 0.6 of its fall from its first third to its last. This much is asked for.
STEADY_FALL = 0.3
# This share of the samples at the top must lie in such pulses. Others are cut by a gap, or too brief to tell.
CLIPPED_SHARE = 0.3
# In σ of the noise on the top: samples that are this near to it count as clipped.
MARGIN = 3.5


def clipping_level(x: np.ndarray) -> float | None:
    """Return the value above which the samples of upward pulses are clipped, or None if their tops are not flat."""
    finite = x[np.isfinite(x)]
    if len(finite) < 4 * LEAST_RUN:
        return None
    stride = max(1, len(finite) // 2**14)
    base, noise = np.median(finite[::stride]), robust_spread(np.diff(finite)[::stride]) / np.sqrt(2)
    # A glitch may reach beyond the top, but does not stay there.
    highest = np.minimum(np.minimum(finite[:-2], finite[1:-1]), finite[2:]).max()
    if not highest - base > LEAST_HEIGHT * noise > 0:
        return None
    high = x > base + EDGE_SHARE * (highest - base)
    values = x[high]
    for band in np.geomspace(NARROWEST_BAND * noise, WIDEST_BAND * (highest - base), BANDS_TRIED):
        top = np.median(values[values > highest - 2 * band])
        on_top = np.count_nonzero(values > top - band)
        below = np.count_nonzero(values > top - (1 + BANDS_BELOW) * band) - on_top
        if below + 1 + np.sqrt(below) < FLAT_SHARE * on_top:
            level = top - max(band, MARGIN * robust_spread(values[values > top - 2 * band]))
            return float(level) if _are_clipped_pulses(x, high, level) else None
    return None


def _are_clipped_pulses(x: np.ndarray, high: np.ndarray, level: float) -> bool:
    """Whether most samples above the level are in ``high`` stretches that rise fast, stay there a while and decay."""
    clipped = 0
    for start, stop in runs(high):
        on_top = np.flatnonzero(x[start:stop] > level)
        if len(on_top) < LEAST_RUN or start == 0 or stop == len(x) or not np.isfinite(x[[start - 1, stop]]).all():
            continue
        fall = x[start + on_top[-1] + 1 : stop + 1]
        third = max(1, len(fall) // 3)
        is_decay = fall[:third].mean() - fall[-third:].mean() > STEADY_FALL * (level - fall[-1])
        if is_decay and len(fall) > max(SLOWER_FALL * on_top[0] + 2, len(on_top) / LONGEST_TOP):
            clipped += len(on_top)
    return bool(clipped > CLIPPED_SHARE * np.count_nonzero(x > level))
