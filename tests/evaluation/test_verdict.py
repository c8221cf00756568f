"""The end-to-end checks, and what the verdict makes of them."""

import numpy as np
import pytest
from scenes import calibration_runs as runs
from scenes.energy_runs import METHOD, gaussian_threshold, verdict_and_truth, white_scene

import torchdenoise as td
from torchdenoise.sources import array_source

HALF = 150_000
TIMES = np.arange(2000, 2 * HALF - 2000, 3100)


def with_pulses(values, times, size):
    values = values.copy()
    for time in times:
        values[time : time + 400] += size * runs.shape(np.arange(400.0), 6, 30)
    return values


def compared(y, x, template, **study):
    return td.compare(y, x, 1000.0, 0.5, td.Study([METHOD], **study), template=template).metrics


@pytest.mark.parametrize("false_rate", [None, 1e-4])
def test_injection_and_threshold_agree_with_theory_on_white_noise(false_rate):
    y, x, template = white_scene(0)
    metrics = compared(y, x, template, false_rate=false_rate)
    for name, sigma in (("raw", 2**0.5), (METHOD, 1)):
        figures = metrics["methods"][name]
        assert figures["resolution_injected"] == pytest.approx(
            sigma / np.linalg.norm(template - template.mean()), rel=0.08
        )
        assert figures["threshold"] == pytest.approx(
            gaussian_threshold(template, sigma, 1000, figures["false_rate"]), rel=0.05
        )
        assert figures["added_triggers"] == 0 and figures["pulse_gain"] is None
    assert metrics["verdict"]["text"].startswith(f"{METHOD} improves")
    assert any("Gaussian tails" in note for note in metrics["notes"]) == bool(false_rate)


@pytest.mark.slow
def test_heavy_tails_raise_the_threshold_above_its_gaussian_prediction():
    y, x, template = white_scene(1, 2 * HALF)
    y *= np.repeat(np.where(np.random.default_rng(0).random(600) < 0.05, 3, 1), 500)
    figures = compared(y, x, template, pulses=td.PulseOptions(threshold=12, rms_cut=100))["methods"]["raw"]
    assert figures["threshold"] > 1.08 * figures["threshold_predicted"]


@pytest.mark.slow
def test_errors_of_the_learned_shape_are_no_false_triggers_in_a_version_with_a_quieter_band():
    made = td.simulate("online")
    study = td.Study(["linear-gradient"], floor=made.floor + made.pulses)
    floor = td.compare(made.target, made.aux, made.fs, 1.0, study, template=made.template, latency=0).metrics["floor"]
    assert floor["threshold"] == pytest.approx(floor["threshold_predicted"], rel=0.05)


@pytest.mark.slow
def test_a_filter_whose_coupling_has_flipped_is_called_harmful():
    y, x, template = white_scene(2, 2 * HALF)
    x[HALF:] *= -1
    guarded = compared(with_pulses(y, TIMES, 2.5), x, template)
    assert guarded["verdict"]["method"] == "raw" and guarded["methods"][METHOD]["resolution_ratio"] < 1.02
    metrics = compared(with_pulses(y, TIMES, 2.5), x, template, guard=False)
    verdict = metrics["verdict"]
    assert verdict["method"] == "raw" and verdict["harmful"] == [METHOD] and "harmful" in verdict["text"][:50]
    # The noise of 1 + 1 becomes 1 + 4.
    assert metrics["methods"][METHOD]["resolution_ratio"] == pytest.approx(2.5**0.5, rel=0.04)


def test_crosstalk_that_the_fit_never_saw_shows_in_the_real_pulses_alone():
    y, x, template = white_scene(3, 2 * HALF)
    metrics = compared(with_pulses(y, TIMES, 100), with_pulses(x, TIMES[TIMES > HALF], 1), template)
    figures, verdict = metrics["methods"][METHOD], metrics["verdict"]
    assert figures["pulse_gain"] == pytest.approx(0.99, abs=0.001) and figures["resolution_ratio"] < 0.75
    assert verdict["method"] != METHOD and verdict["text"].startswith(f"{METHOD}: the real pulses' height")


@pytest.mark.slow
def test_a_sensors_pulses_that_get_through_are_counted():
    y, x, template = white_scene(4, 2 * HALF)
    x = with_pulses(x, TIMES[-7:] + 1500, -4)
    metrics = compared(with_pulses(y, TIMES, 20), x, template, guard=False)
    assert metrics["methods"][METHOD]["added_triggers"] == 7 and metrics["verdict"]["rejected"] == [METHOD]
    assert metrics["verdict"]["text"].startswith(f"{METHOD}: cleaning adds triggers")


def test_a_noise_run_that_is_quieter_than_the_data_shows_in_the_injected_pulses():
    (y, x, template), (quiet, sensor, _) = white_scene(5, 2 * HALF), white_scene(6, HALF)
    verdict = compared(y, x, template, noise=array_source(0.75 * quiet, 0.75 * sensor))["verdict"]
    assert "the σ of injected pulses differs from the resolution by" in verdict["text"].partition("improves")[0]


@pytest.mark.slow
def test_records_get_the_checks_too():
    y, x, template = white_scene(6, 512 * 600)
    y = y.reshape(-1, 512) + np.random.default_rng(0).uniform(50, 100, (600, 1)) * template
    metrics = td.compare(y, x.reshape(-1, 1, 512), 1000.0, study=td.Study([METHOD])).metrics
    figures = metrics["methods"][METHOD]
    assert figures["resolution_injected"] == pytest.approx(1 / np.linalg.norm(template - template.mean()), rel=0.12)
    assert figures["pulse_gain"] == pytest.approx(1, abs=1e-3) and metrics["verdict"]["method"] == METHOD


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7002, 7003])
def test_the_verdicts_gain_is_true_in_a_crowded_run_and_with_pulsing_sensors(seed):
    metrics, truth = verdict_and_truth(seed)
    verdict = metrics["verdict"]
    assert verdict["method"] == METHOD and abs(verdict["gain_percent"] - truth) < 3 * verdict["gain_percent_error"] < 4


def test_a_dead_target_does_not_cost_the_others_their_verdict():
    x, own = np.random.default_rng(0).standard_normal((2, 20_000))
    study = td.Study(methods=["linear-analytic"])
    dead, live = td.compare(np.stack([0 * x, own + x]), x, 1000.0, 0.25, study, template=np.hanning(100)).results
    assert any("No resolution" in note for note in dead.metrics["notes"])
    assert live.metrics["methods"]["linear-analytic"]["resolution_ratio"] == pytest.approx(0.5**0.5, rel=0.1)
