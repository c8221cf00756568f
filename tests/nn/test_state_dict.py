import inspect
import io
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdenoise as td

CHECKPOINTS = Path(__file__).parents[2] / "checkpoints"


def through_a_file(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", ["v1_filter", "v2_causal", "v2_array", "v3_filter", "v3_network"])
def test_a_blank_model_becomes_the_model_whose_state_it_loads(name, tmp_path):
    model = td.load(CHECKPOINTS / f"reference_{name}.npz")
    blank = type(model).blank(fs=model.fs, window=model.window, inputs=model.input_names, targets=model.target_names)
    blank.load_state_dict(through_a_file(model))
    for own, path in ((model, "before.npz"), (blank, "after.npz")):
        own.save(tmp_path / path)
    before, after = np.load(tmp_path / "before.npz"), np.load(tmp_path / "after.npz")
    assert sorted(before) == sorted(after) and all(np.array_equal(before[key], after[key]) for key in before)


def test_the_state_dict_of_an_earlier_release_still_loads():
    model = td.load(CHECKPOINTS / "reference_v1_filter.npz")
    earlier = {key: value for key, value in model.state_dict().items() if key != "settings"}
    other = td.load(CHECKPOINTS / "reference_v1_filter.npz")
    other.transfer_layer.weight.data.zero_()
    other.load_state_dict(earlier)
    assert np.array_equal(other.transfer, model.transfer) and other.info == model.info


def test_a_state_dict_of_other_channels_is_refused():
    state = td.Denoiser.blank(fs=10, window=3.2, inputs=2).state_dict()
    with pytest.raises(RuntimeError, match="2 sensors"):
        td.Denoiser.blank(fs=10, window=3.2, inputs=3).load_state_dict(state)


def test_an_array_answers_all_that_a_denoiser_does():
    shared, sensor, *own = np.random.default_rng(0).standard_normal((4, 8000))
    targets = np.array(own) + np.outer([3, 6], shared) + np.outer([2, 0], sensor)
    model = td.fit(targets, sensor, 100, 0.32, neighbours="all")
    for name, _ in inspect.getmembers(td.Denoiser, lambda member: isinstance(member, property)):
        getattr(model, name)
    assert model.feature_names == ["aux0", "target0", "target1"]
    np.testing.assert_allclose(model.transfer[0, :, 8], [2, 0, 18 / 37], atol=0.05)
    assert model.expected_gain([5, 45]).unique[0, :, 0].argmax() == 2 and model.branches() == []
    bare = model.core(torch.tensor(targets), torch.tensor(sensor)).detach().numpy()
    np.testing.assert_allclose(bare[:, 32:-32], model(targets, sensor)[:, 32:-32], atol=1e-9)
    assert model.features_using([2]).tolist() == [False, False, True]
    response = model.response_without(0, model.features_using([0]))
    assert not response[:2].any() and abs(model.in_data_units(torch.stack([response] * 2))[0, 2, 8] - 0.49) < 0.05
