import warnings

import numpy as np
import pytest
from scipy import signal

import torchdenoise as td

FS, COUNT = 500.0, 40_000


def scene(seed):
    own, left, right = np.random.default_rng(seed).standard_normal((3, COUNT))
    return own + 4 * signal.lfilter([0.3], [1, -0.7], left) + right, {"left": left, "right": right}


@pytest.fixture(scope="module")
def model():
    return td.fit(*scene(0), FS, 0.5)


def by_stream(model, target, aux):
    stream = model.stream()
    for first in range(0, COUNT, 700):
        stream.push(target[first : first + 700], {name: own[first : first + 700] for name, own in aux.items()})


@pytest.mark.parametrize("clean", [td.Denoiser.denoise, by_stream])
@pytest.mark.parametrize(("factor", "words"), [(-1, "opposite sign"), (3, "its gain had changed")])
def test_a_changed_sensor_is_named_once_even_among_pulses(model, clean, factor, words):
    target, aux = scene(1)
    target += signal.lfilter([1], [1, -0.99], 500.0 * (np.arange(COUNT) % 900 == 0))
    with pytest.warns(td.DataWarning) as said:
        clean(model, target, aux | {"left": factor * aux["left"]})
    (note,) = (str(own.message) for own in said if "louder" in str(own.message))
    assert "'left'" in note and words in note


def test_a_sensor_that_is_reversed_half_way_is_noticed_by_apply(model, tmp_path):
    target, aux = scene(1)
    aux["left"][COUNT // 2 :] *= -1
    with pytest.warns(td.DataWarning, match="louder.*% of the data.*'left'"):
        td.apply(model, td.Recording.from_arrays({"target": target, **aux}, FS), tmp_path / "clean.h5")


def test_sound_data_give_no_warning_however_short_rough_or_spiked(model):
    target, aux = scene(1)
    spiked = aux | {"left": aux["left"] + 300 * (np.arange(COUNT) == 9000)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.denoise(target, spiked, guard=False)
        model.denoise(target + 1e6, aux)
        by_stream(model, target, aux)
        for length in (10, 200, 3000):
            model.denoise(target[:length], {name: own[:length] for name, own in aux.items()})
