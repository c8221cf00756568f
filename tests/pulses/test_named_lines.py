"""Lines by name, and calibrations that are right or withheld. X-rays are drawn from a table of their own."""

import numpy as np
import pandas as pd
import pytest
from scenes.two_channels import FS, pulse

import torchdenoise as td
from torchdenoise.energy.known_lines import X_RAYS, x_ray_line

FWHM = 2 * np.sqrt(2 * np.log(2))
# Each Lorentzian's energy and width in eV, and its share, as Hölzer et al. give them for Mn Kα and Kβ.
ALPHA = (
    [5898.853, 5897.867, 5894.829, 5896.532, 5899.417, 5902.712, 5887.743, 5886.495],
    [1.715, 2.043, 4.499, 2.663, 0.969, 1.553, 2.361, 4.216],
    [0.353, 0.141, 0.079, 0.066, 0.018, 0.004, 0.229, 0.110],
)
BETA = (
    [6490.89, 6486.31, 6477.73, 6490.06, 6488.83],
    [1.83, 9.40, 13.22, 1.81, 2.81],
    [0.254, 0.234, 0.234, 0.164, 0.114],
)


def drawn(rng, line, count):
    energies, widths, shares = map(np.array, line)
    part = rng.choice(len(shares), count, p=shares)
    return energies[part] + widths[part] / 2 * rng.standard_cauchy(count)


@pytest.mark.parametrize("fwhm", [2, 4, 10])
def test_a_named_line_gives_the_detectors_own_width_with_an_honest_error(fwhm):
    pulls = []
    for rng in map(np.random.default_rng, range(6)):
        values = drawn(rng, ALPHA, 5000) + fwhm / FWHM * rng.standard_normal(5000)
        peak = td.fit_peak(values, line="MnKAlpha", unit="eV")
        pulls.append([(peak.sigma - fwhm / FWHM) / peak.sigma_error, (peak.mean - 5898.802) / peak.mean_error])
        assert FWHM * peak.sigma_error < 0.1 + 0.03 * fwhm
    assert np.abs(pulls).max() < 3.3 and np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_a_tail_a_background_and_another_unit_do_not_change_that_width():
    rng = np.random.default_rng(0)
    values = drawn(rng, ALPHA, 20_000) + 1.5 * rng.standard_normal(20_000) + 7
    values -= rng.exponential(9, 20_000) * (rng.random(20_000) < 0.2)
    peak = td.fit_peak(np.r_[values, rng.uniform(5000, 7000, 20_000)] / 1000, line="mn k-alpha")
    assert abs(peak.sigma - 1.5e-3) < 3 * peak.sigma_error < 0.2e-3 and peak.mean == pytest.approx(5.9058, abs=2e-4)


@pytest.mark.parametrize("name", X_RAYS)
def test_each_table_peaks_at_its_published_energy(name):
    offsets = np.linspace(-25, 25, 2001)
    assert abs(offsets[x_ray_line(name, "eV").shape.blurred(offsets, 1e-3).argmax()]) < 0.7


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"line": "MnKAlfa"}, "MnKAlpha"),
        ({"line": "MnKAlpha"}, "unit="),
        ({"line": "MnKAlpha", "unit": "V"}, "eV, keV"),
    ],
)
def test_a_wrong_name_or_unit_is_refused(options, said):
    with pytest.raises(td.InputError, match=said):
        td.fit_peak(drawn(np.random.default_rng(0), ALPHA, 100).clip(5000), **options)


def write(path, amplitudes, noise=1.0, seed=0, heater=None):
    """With a ``heater`` amplitude for each, every sixth pulse is the heater's."""
    rng = np.random.default_rng(seed)
    data, flag = noise * rng.standard_normal(300 * len(amplitudes) + 600), np.zeros(300 * len(amplitudes) + 600)
    for index, amplitude in enumerate(amplitudes):
        is_heater = heater is not None and index % 6 == 0
        onset = 300 * (index + 1) + (0 if is_heater else rng.uniform(-40, 40))
        at = int(onset) + np.arange(200)
        data[at] += (heater[index] if is_heater else amplitude) * pulse(at - onset, 4, 12)
        flag[at[:4]] = is_heater
    np.savez(path, det=data, fs=FS, **({} if heater is None else {"heater": flag}))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("energies", ["Fe55", "[MnKAlpha]", "[5898.8,MnKBeta]"])
def test_iron_55_calibrates_a_detector_that_saturates_and_its_line_has_the_width_of_the_noise(cli, energies):
    rng = np.random.default_rng(1)
    truth = rng.permutation(np.r_[drawn(rng, ALPHA, 2200), drawn(rng, BETA, 300)]).clip(5000, 7000)
    write("iron.npz", truth * (1 - truth / 60_000 * (energies != "[MnKAlpha]")), noise=3)
    said = cli("pulses", "iron.npz", f"calibration.energies={energies}", "calibration.unit=eV")
    errors = (events := pd.read_csv("events.csv")).energy - truth
    assert abs(errors[events.usable & (np.abs(truth - 5895) < 20)].mean()) < 0.2
    width, _, error = next(line for line in said.splitlines() if line.strip().startswith("5898.8")).split()[9:12]
    assert abs(float(width) - errors[events.usable & (np.abs(truth - 5895) < 20)].std()) < 3 * float(error) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "named"),
    [([583.2, 2614.5], [2614.5]), ([583.2, 1173.2], [583.2, 911.2]), ([1173.2, 1332.5, 1460.8], "Th232")],
)
def test_lines_that_do_not_decide_the_match_give_no_energies(tmp_path, lines, named):
    path = write(tmp_path / "cal.npz", np.random.default_rng(2).choice(lines, 120))
    with pytest.warns(td.DataWarning, match="not calibrated"):
        assert np.isnan(td.Recipe.fit(path, "det", energies=named).process(path)["energy"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("saturation", [6e3, 12e3, 1e9])
def test_the_scale_error_covers_the_curve_beyond_the_lines_and_is_small_between_them(tmp_path, saturation):
    def made(name, energies):
        return write(tmp_path / name, saturation * np.tanh(np.array(energies) / saturation))

    recipe = td.Recipe.fit(made("cal.npz", np.resize([583.187, 911.204, 2614.511], 150)), "det", energies="Th232")
    events = recipe.process(made("run.npz", [1500] * 20 + [5000] * 20))
    scale = events.summary["channels"]["det"]["scale_error"]
    errors = np.interp([1500, 5000], scale["energy"], scale["error"])
    misses = np.abs(events["energy"].reshape(2, -1).mean(1) - [1500, 5000])
    assert (misses < 3 * errors).all() and (errors < 3 * misses + [3, 25]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "setting"), [(1, 1.1), (1.03, 1), (1.04, 0.9), (1, np.repeat([1, 1.05], 120))])
def test_known_lines_overrule_a_pulser_whose_setting_has_changed(tmp_path, gain, setting):
    truth, heater = np.random.default_rng(3).choice([583.187, 911.204, 2614.511], 240), np.full(240, 2000)
    calibration = write(tmp_path / "cal.npz", truth, heater=heater)
    recipe = td.Recipe.fit(calibration, "det", energies="Th232", pulser_channel="heater")
    events = recipe.process(write(tmp_path / "run.npz", gain * truth, seed=1, heater=gain * setting * heater))
    counted = events["usable"] & (events["kind"] == "particle")
    assert counted.sum() > 185 and np.abs(events["energy"] / truth - 1)[counted].max() < 0.003
    assert ("follow the lines" in str(events.summary)) == bool(np.any(setting != 1))
