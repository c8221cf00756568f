import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.noise_windows import slid


@given(st.lists(st.integers(-30, 130), max_size=12), st.integers(1, 20))
def test_events_are_cut_in_any_order_and_past_the_ends(starts, length):
    stream = np.arange(100.0)
    padded = np.pad(stream, 60, constant_values=np.nan)
    expected = np.reshape([padded[60 + start :][:length] for start in starts], (-1, length))
    np.testing.assert_array_equal(cut(stream, np.array(starts, dtype=np.int64), length), expected)


def test_a_filter_slides_only_as_far_as_it_may_and_never_over_a_hole():
    rng = np.random.default_rng(0)
    stream, kernel = 1e6 + rng.standard_normal(1000), rng.standard_normal(32)
    kernel -= kernel.mean()
    stream[[100, 437]] = np.nan
    starts, counts = np.array([0, 60, 100, 300, 400, 960]), np.array([32, 32, 5, 1, 20, 9])
    traces = [np.correlate(stream[a : a + n + 31] - 1e6, kernel) for a, n in zip(starts, counts, strict=True)]
    expected = [(np.nansum(trace**2), np.isfinite(trace).sum()) for trace in traces]
    np.testing.assert_allclose(slid(stream, kernel, starts, counts), expected, rtol=1e-8)
