import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scenes.synthetic import simple

import torchdenoise as td

REFERENCES = Path(__file__).parents[2] / "checkpoints"

# Runs the exported script where nothing but NumPy and the standard library can be imported.
ALONE = """
import sys
class OnlyNumpy:
    def find_spec(self, name, *_):
        if name.split(".")[0] not in {*sys.stdlib_module_names, "numpy", "apply_filter"}:
            raise ImportError(name)
sys.meta_path.insert(0, OnlyNumpy())
import numpy as np
from apply_filter import denoise
data = np.load("data.npz")
np.savez("clean.npz", *(denoise("filter.npz", data[f"y{i}"], data[f"x{i}"]) for i in range(3)))
"""


@pytest.mark.parametrize("options", [{}, {"model": "quadratic", "degree": 3, "pairs": True, "oversample": 2}])
def test_the_exported_script_matches_the_model_with_numpy_alone(tmp_path, options):
    y, x, own = simple(0)
    y, x = 1e-9 * np.stack([y + x[0] ** 2, x[0] * x[1] + own]), x.cumsum(-1) * 1e-3 + x + 7
    model = td.fit(y, x, 100, 2.55, **options)
    x[1, 500] = np.nan
    events = [array[:, :3000].reshape(2, 10, 300).swapaxes(0, 1) for array in (y, x)]
    cases = [(y, x), (y[:, :30], x[:, :30]), events]
    td.export(model, tmp_path)
    np.savez(
        tmp_path / "data.npz",
        **{f"{n}{i}": a for i, case in enumerate(cases) for n, a in zip("yx", case, strict=True)},
    )
    subprocess.run([sys.executable, "-c", ALONE], cwd=tmp_path, check=True)
    for case, clean in zip(cases, np.load(tmp_path / "clean.npz").values(), strict=True):
        np.testing.assert_allclose(clean, model.denoise(*case, guard=False), atol=1e-17)


def test_a_filter_file_is_plain_arrays_and_loses_nothing(tmp_path):
    y, x, _ = simple(1)
    model = td.fit(y, {"$x^2$": x[0], "é": x[1]}, 100, 2, model="quadratic")
    model.save(tmp_path / "f.npz")
    x[0, 900] = 1e3
    loaded, arrays = td.load(tmp_path / "f.npz"), dict(np.load(tmp_path / "f.npz", allow_pickle=False))
    assert np.array_equal(loaded.denoise(y, x), model.denoise(y, x)) and loaded.info == model.info
    assert np.array_equal(arrays["transfer"], model.transfer) and loaded.input_names == ["$x^2$", "é"]
    for change, message in [
        ({"format_version": 99}, "newer release"),
        ({"window_samples": 10**12}, "damaged"),
        ({"products": "[[0, 9]]"}, "damaged"),
    ]:
        np.savez(tmp_path / "bad.npz", **arrays | change)
        with pytest.raises(td.InputError, match=f"bad.npz.*{message}"):
            td.load(tmp_path / "bad.npz")


def test_files_of_format_version_1_still_open():
    data = np.load(REFERENCES / "reference_v1_data.npz")
    y, x = data["target"], data["aux"]
    np.testing.assert_allclose(td.load(REFERENCES / "reference_v1_filter.npz").denoise(y, x), data["clean"], atol=1e-6)
    np.testing.assert_allclose(td.load(REFERENCES / "reference_v1.ckpt").denoise(y, x), data["trained"], atol=1e-6)
    resumed = td.fit(
        y,
        x,
        100,
        0.32,
        solver="gradient",
        trainer={"resume": str(REFERENCES / "reference_v1.ckpt"), "max_epochs": 3},
    )
    assert [entry["step"] for entry in resumed.info["training"]["history"]] == [0, 20, 40, 60]
    stream = td.Stream.load(REFERENCES / "reference_v1_stream.npz")
    np.testing.assert_allclose(stream.push(y[1000:1200], x[:, 1000:1200]), data["streamed"], atol=1e-6)
    for suffix in ("h5", "npz", "csv"):
        cleaned = td.open_recording(REFERENCES / f"reference_v1_cleaned.{suffix}")
        assert (
            cleaned.pieces["target"][0].unit,
            cleaned.pieces["target"][0].start,
            cleaned.select("target").fs,
        ) == ("V", 5.0, 100)
        np.testing.assert_allclose(cleaned.read("target")[:100], data["clean"][:100], atol=1e-6)


def test_files_of_format_version_2_still_open():
    data, stream = np.load(REFERENCES / "reference_v2_data.npz"), td.Stream.load(REFERENCES / "reference_v2_stream.npz")
    assert 5 <= stream.members[0].adaptation.pulses.models[0].marks.decay < 10
    np.testing.assert_allclose(stream.push(data["target"], data["aux"]), data["streamed"], atol=0.02)


def test_a_version_2_array_cleans_as_well_as_it_did():
    data, model = np.load(REFERENCES / "reference_v2_array_data.npz"), td.load(REFERENCES / "reference_v2_array.npz")
    assert len(model.members[0].unmixing.pulsing) == 2 and model.crosstalk.corrected.sum() >= 3
    # The reference was made with these draws, so its true signals are known.
    rng, pulse = np.random.default_rng(1), td.pulse_shape(100, 1, 0.02, 0.06, 0)
    common, truth = rng.standard_normal(8000)[:600], np.zeros((3, 600))
    for row in truth:
        noise, kicks = 0.3 * rng.standard_normal(8000), (rng.random(8000) < 1 / 300) * rng.uniform(20, 100, 8000)
        row[:] = (noise + np.convolve(kicks, pulse)[:8000])[:600]
    np.testing.assert_allclose(common + truth + 0.02 * np.roll(truth, 1, axis=0), data["targets"], atol=1e-9)
    cleaned = model.denoise(data["targets"])
    assert np.all((cleaned - truth).std(1) < 1.01 * (data["cleaned"] - truth).std(1))
    assert np.abs(cleaned - data["cleaned"]).max() < (data["cleaned"] - truth).std()


def test_a_version_2_filter_with_a_latency_cleans_as_it_did():
    data, model = np.load(REFERENCES / "reference_v2_causal_data.npz"), td.load(REFERENCES / "reference_v2_causal.npz")
    np.testing.assert_allclose(model.denoise(data["target"], data["aux"]), data["cleaned"], atol=1e-9)
    assert model.latency == 0.02


def test_a_version_3_filter_and_its_stream_still_keep_a_shared_transient():
    data = np.load(REFERENCES / "reference_v3_data.npz")
    y, x, expected = data["target"], data["aux"], data["cleaned"]
    np.testing.assert_allclose(td.load(REFERENCES / "reference_v3_filter.npz").denoise(y, x), expected, atol=1e-6)
    stream = td.Stream.load(REFERENCES / "reference_v3_stream.npz")
    rest = np.r_[stream.push(y[200:], x[:, 200:]), stream.flush()]
    np.testing.assert_allclose(rest, expected[-len(rest) :], atol=1e-6)
    assert expected[300] > 45


def test_a_version_4_filter_and_its_state_dict_still_take_out_a_sensors_pulses():
    data, blank = np.load(REFERENCES / "reference_v4_data.npz"), td.Denoiser.blank(fs=100, window=0.32, inputs=1)
    blank.load_state_dict(torch.load(REFERENCES / "reference_v4_state.pt", weights_only=True))
    for model in (td.load(REFERENCES / "reference_v4_filter.npz"), blank):
        np.testing.assert_allclose(model.denoise(data["target"], data["aux"]), data["cleaned"], atol=0.02)
    assert data["aux"].max() > 20 and np.abs(data["cleaned"]).max() < 2


def test_a_version_4_checkpoint_still_follows_a_sensors_level_and_resumes():
    data, path = np.load(REFERENCES / "reference_v4_trained_data.npz"), str(REFERENCES / "reference_v4.ckpt")
    target, aux = data["target"], data["aux"]
    np.testing.assert_allclose(td.load(path)(target[:2000], aux[:2000] + 2), data["cleaned"], atol=1e-4)
    assert data["cleaned"][1000:-20].std() < 0.4
    resumed = td.fit(target, aux, 100, 0.16, model="quadratic", solver="gradient", trainer={"resume": path})
    assert resumed.info["training"]["history"][-1]["step"] == 300 and resumed.denoise(target, aux).std() < 0.31


def test_a_version_4_stream_still_knows_its_pulses():
    data = np.load(REFERENCES / "reference_v4_stream_data.npz")
    stream = td.Stream.load(REFERENCES / "reference_v4_stream.npz")
    assert 5 <= stream.members[0].adaptation.pulses.models[0].marks.decay < 10
    np.testing.assert_allclose(stream.push(data["target"], data["aux"]), data["streamed"], atol=0.02)
