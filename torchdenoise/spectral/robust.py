"""Statistics that a few pulses or glitches do not sway."""

import numpy as np

# The σ of a Gaussian over the median of its absolute values.
SIGMA_PER_MEDIAN = 1.4826


def sigma_about_zero(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the σ of a Gaussian of zero mean whose absolute values have the same median as these."""
    return np.asarray(SIGMA_PER_MEDIAN * np.median(np.abs(values), axis=axis))


def robust_spread(values: np.ndarray) -> float:
    """Return the σ of a Gaussian with the same median absolute deviation, or NaN if there are no values."""
    return float(sigma_about_zero(values - np.median(values))) if len(values) else np.nan


def local_spreads(x: np.ndarray, block: int, usual: float) -> np.ndarray:
    """The σ of zero-mean noise in each ``block`` of samples, where it is above the ``usual``."""
    blocks = x[: len(x) // block * block].reshape(-1, block)[:, :: max(1, block // 128)]
    spreads = np.r_[usual, sigma_about_zero(blocks, axis=1), usual, usual]
    # One loud block may be a pulse. Two in a row are louder noise, which begins and ends within their neighbours.
    lasting = np.r_[usual, np.minimum(spreads[:-1], spreads[1:]), usual]
    return np.asarray(np.max([lasting[shift : shift + len(blocks) + 1] for shift in range(4)], axis=0).clip(usual))
