"""The paper's three studies, shortened. ``experiments/studies.py`` runs them at full length."""

import numpy as np
import pytest
from scenes.synthetic import pulse, simple

import torchdenoise as td

LINEAR, QUADRATIC = "linear-analytic", "quadratic-analytic"


def study(scenario, duration, window, energies, methods=(LINEAR,), **pulses):
    made = td.simulate(scenario, duration, seed=7)
    if made.trigger is not None:
        pulses["times"] = td.external_trigger(made.trigger, made.fs)
    settings = td.Study(
        methods,
        pulses=td.PulseOptions(made.template, **pulses),
        scale=td.EnergyScale(energies, truth=made.lines),
        floor=made.floor + made.pulses,
    )
    return made, td.compare(made.target, made.aux, made.fs, window, settings)


@pytest.mark.slow
def test_the_simulation_reaches_the_floor_at_every_amplitude_without_bias():
    made, comparison = study("simulation", 3000, 5, [1, 2])
    linear = comparison.metrics["methods"][LINEAR]
    assert linear["resolution_ratio"] < 0.78 and linear["resolution"] == pytest.approx(made.floor_resolution, rel=0.05)
    assert linear["resolution_over_floor"] < 1.03 and comparison.metrics["verdict"]["method"] == LINEAR
    for peak in linear["peaks"]:
        assert abs(peak["ratio"] - linear["resolution_ratio"]) < 3 * peak["ratio_error"]
        assert abs(peak["bias"]) < 3 * peak["amplitude_error"]


@pytest.mark.slow
def test_the_light_detectors_line_goes_without_the_notchs_ringing():
    metrics = study("light_detector", 400, 5, [1, 2], rebuild=True, sensor_cut=5.0)[1].metrics
    notch, linear = metrics["methods"]["notch"], metrics["methods"][LINEAR]
    assert metrics["notch_frequency"] == 60 and linear["line_drop_db"] > 30
    assert notch["ringing"] > 0.005 and linear["ringing"] < 0.1 * notch["ringing"]
    assert linear["resolution"] < notch["resolution"]
    # The line's leakage misleads the spectrum's prediction, but not the figure that is reported.
    noise = linear["peaks"][0]
    assert abs(noise["ratio"] - linear["resolution_ratio"]) < 3 * noise["ratio_error"]


@pytest.mark.slow
def test_cuore_comes_out_in_the_papers_order_and_shows_its_sidebands():
    made, comparison = study("cuore", 4000, 50, [960, 3500], (LINEAR, QUADRATIC), rebuild=True)
    methods = comparison.metrics["methods"]
    for key in ("rms", "energy_resolution", "timing_resolution"):
        assert methods["raw"][key] > methods[LINEAR][key] > methods[QUADRATIC][key]
    result = td.bicoherence(made.target - made.pulses, made.fs, 50, (280.3, 280.3), (0.6, 1.0))
    assert result.values[0, 0] > 0.9 and result.values[0, -1] < result.level(0.001)


@pytest.mark.slow
def test_held_out_data_never_reach_a_fit():
    y, x, _ = simple(0)
    spoiled = np.where(np.arange(len(y)) < 20_000, y, -y)
    settings = td.Study(("linear-gradient", QUADRATIC))
    first, second = (td.compare(target, x, 100, 2, settings, template=pulse(100)) for target in (y, spoiled))
    assert all(np.array_equal(first.models[name].transfer, second.models[name].transfer) for name in first.models)
    # The guard leaves out the sensors that would double the turned half.
    assert first.metrics["methods"][QUADRATIC]["rms_ratio"] < 0.5
    assert second.metrics["methods"][QUADRATIC]["rms_ratio"] == pytest.approx(1, abs=0.02)
    assert second.metrics["verdict"]["method"] == "raw"


@pytest.mark.slow
def test_stated_errors_match_the_scatter_between_recordings():
    runs = [td.compare(*simple(0, 20_000, noise=1)[:2], 100, 1, td.Study([LINEAR]))]
    model, ratios, errors = runs[0].models[LINEAR], [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((2, 20_000))
        y = rng.standard_normal(20_000) - model.denoise(np.zeros(20_000), x)
        figures = td.compare(y, x, 100, 1, td.Study([LINEAR]), template=pulse(100)).metrics["methods"][LINEAR]
        ratios.append([figures["rms_ratio"], figures["resolution_ratio"]])
        errors.append([figures["rms_ratio_error"], figures["resolution_ratio_error"]])
    np.testing.assert_allclose(np.mean(errors, 0), np.std(ratios, 0), rtol=0.4)
