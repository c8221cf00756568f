"""Statistics that a few pulses or glitches do not sway."""

import numpy as np

# The σ of a Gaussian over the median of its absolute values.
SIGMA_PER_MEDIAN = 1.4826
# A window that is this many times louder than an ordinary one holds something other than noise.
LOUD = 3.0
# The lowest octave ends at this bin, since fewer bins would scatter too much to tell a loud window.
FIRST_OCTAVE = 4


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


def octave_powers(powers: np.ndarray, first: int = FIRST_OCTAVE) -> np.ndarray:
    """Sum ``[..., frequency]`` into octaves. Pulses raise the low frequencies most, so each octave must count alike."""
    edges = 2 ** np.arange(first.bit_length() - 1, powers.shape[-1].bit_length() - 1)
    return np.asarray(np.add.reduceat(powers, np.r_[0, edges], axis=-1))


def loudness(bands: np.ndarray, ordinary: np.ndarray | None = None) -> np.ndarray:
    """Return the power of each window over the ``ordinary`` power, averaged over ``[..., window, band]``.

    By default the ordinary power is that of the median window.
    """
    ordinary = np.median(bands, axis=-2, keepdims=True) if ordinary is None else ordinary
    return np.asarray(np.divide(bands, ordinary, out=np.zeros_like(bands), where=ordinary > 0).mean(-1))


def loud_windows(bands: np.ndarray, factor: float = LOUD) -> np.ndarray:
    """Flag the windows of ``[..., window, band]`` that are ``factor`` times louder than the median one."""
    levels = loudness(bands)
    return np.asarray(levels > factor * np.median(levels, axis=-1, keepdims=True))
