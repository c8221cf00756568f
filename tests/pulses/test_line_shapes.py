"""Lines on steps, with tails and beside each other, and baselines that jump by flux quanta."""

import numpy as np
import pytest
from scenes.calibration_runs import shape

import torchdenoise as td
from torchdenoise.energy.flux_jumps import without_flux_jumps
from torchdenoise.energy.lines import find_lines, with_pairs_split
from torchdenoise.energy.peaks import fitted_together, peak_near


def line_with(rng, extra):
    below = {"step": rng.uniform(-20, 0, 3000), "tail": -rng.exponential(3, 900), "nothing": []}
    below = (below | {"slope": rng.exponential(15, 6000) - 20})[extra]
    true = np.r_[np.zeros(2000), rng.uniform(-20, 20, 600), below]
    return 600 + true + rng.standard_normal(len(true))


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["nothing", "step", "tail", "slope"])
def test_a_step_a_tail_or_a_slope_does_not_move_a_line_and_the_errors_cover_the_truth(extra):
    peaks = [td.fit_peak(line_with(np.random.default_rng(seed), extra), (588, 612)) for seed in range(20)]
    pulls = np.array([[(p.mean - 600) / p.mean_error, (p.sigma - 1) / p.sigma_error] for p in peaks])
    assert np.abs(pulls.mean(0)).max() < 0.8 and 0.6 < pulls.std(0).min() <= pulls.std(0).max() < 1.5


def test_lines_that_overlap_are_fitted_together():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(100, 1, 6000), rng.normal(104, 1, 1500), rng.uniform(80, 120, 400)]
    apart = [peak_near(values, centre, 1.0, 0.5, [100, 104]) for centre in (100, 104)]
    for peak, centre in zip(fitted_together(values, apart, 0.5), (100, 104), strict=True):
        assert abs(peak.mean - centre) < 3 * peak.mean_error < 0.12 and abs(peak.sigma - 1) < 3 * peak.sigma_error


@pytest.mark.parametrize("seed", range(4))
def test_two_sparse_lines_are_told_apart_and_one_is_not_split(seed):
    rng = np.random.default_rng(seed)
    values = np.r_[rng.normal(1000, 14, 60), rng.normal(1570, 11, 22), rng.normal(1655, 10, 12)]
    means = [line.peak.mean for line in with_pairs_split(values, find_lines(values, 1.5), 1.5)]
    np.testing.assert_allclose(means, [1000, 1570, 1655], atol=10)


def test_only_whole_quanta_are_taken_out_of_a_baseline():
    rng = np.random.default_rng(1)
    smooth = 30 * np.sin(np.arange(400) / 40) + rng.standard_normal(400)
    unwrapped = without_flux_jumps(smooth + 4096 * rng.integers(-2, 3, 400))
    assert np.ptp(unwrapped - smooth) < 3
    assert without_flux_jumps(smooth + np.repeat(rng.uniform(0, 4096, 40), 10)) is None


def test_flux_jumps_between_records_do_not_hide_the_gains_drift():
    rng = np.random.default_rng(2)
    level = np.cumsum(3 * rng.standard_normal(400))
    pulses = (2000 * (1 - 3e-4 * level))[:, None] * shape(np.arange(256.0) - 64, 6, 25)
    jumps = 4096 * np.cumsum(rng.choice([-1, 0, 1], 400, p=[0.1, 0.8, 0.1]))
    analysis = td.analyze_pulses(pulses + (level + jumps)[:, None] + rng.standard_normal((400, 256)), 1.0)
    raw = analysis.methods["raw"]
    assert (
        "baseline" in analysis.corrections and raw.corrected.std() < 2 * raw.filter.resolution < raw.amplitude.std() / 5
    )


def test_a_doublet_that_is_fitted_as_one_peak_gets_a_warning():
    values = np.random.default_rng(3).normal([[100], [103.5]], 1, (2, 2000))
    with pytest.warns(td.DataWarning, match="second line"):
        td.fit_peak(values, (90, 115))
