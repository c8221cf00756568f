"""Measuring events at the times that an external trigger gives.

A filter that looks for the best time finds the highest noise where there is no pulse, which widens and splits the
zero-photon peak. So each event is measured at its given time. Only a large pulse may move from there, and only as far
as the large pulses show that the trigger jitters.
"""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.events.optimal_filter import OptimalFilter
from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN

# In σ: a pulse of this size tells its own time, and this many of them tell the trigger's delay and jitter.
CLEAR_SIZE, FEWEST_CLEAR = 5.0, 8
# A delay counts if it is this many of its errors.
DELAY_SIGMAS = 3.0


def shifts_at_given_times(
    given: np.ndarray, amplitude: np.ndarray, free: np.ndarray, of: OptimalFilter, average: np.ndarray, max_shift: float
) -> np.ndarray:
    """Return the seconds by which the template is shifted for each event.

    Args:
        given: The shifts that the trigger gives, with NaN for an event that has none.
        amplitude, free: The amplitudes and the shifts of a fit that may choose the time.
        average: The mean of the events, which shows the delay of pulses that are too faint one by one.
    """
    is_given = np.isfinite(given) & np.isfinite(free)
    is_clear = is_given & (np.abs(amplitude) > CLEAR_SIZE * of.resolution)
    errors, offsets = of.timing_resolution / np.abs(amplitude[is_clear]), (free - given)[is_clear]
    if is_clear.sum() < FEWEST_CLEAR:
        delay = _delay_of_average(of, average, int(is_given.sum()), given[is_given], max_shift)
        # Too few to measure a jitter, so each is trusted where it clearly differs from the trigger.
        moves = (offsets - delay) * (np.abs(offsets - delay) > DELAY_SIGMAS * errors)
    else:
        larger = errors <= np.median(errors)
        delay = float(np.median(offsets[larger]))
        jitter_variance = max(0.0, np.median((SIGMA_PER_MEDIAN * (offsets - delay)) ** 2 - errors**2))
        moves = (offsets - delay) * jitter_variance / (jitter_variance + errors**2)
    shifts = np.where(is_given, given + delay, free)
    shifts[is_clear] += moves
    return shifts


def _delay_of_average(of: OptimalFilter, average: np.ndarray, count: int, given: np.ndarray, max_shift: float) -> float:
    if not count:
        return 0.0
    fit = of.fit(average, max_shift)
    height = abs(float(fit.amplitude)) * np.sqrt(count)
    delay = float(fit.time) - float(given.mean())
    is_clear = height > CLEAR_SIZE * of.resolution and abs(delay) > DELAY_SIGMAS * of.timing_resolution / height
    return delay if is_clear else 0.0
