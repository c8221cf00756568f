import numpy as np
import pytest

from torchdenoise.cli.config import compose
from torchdenoise.cli.schema import SETTINGS
from torchdenoise.cli.settings import leaves


def test_the_commands_configs_have_exactly_the_settings_that_have_defaults():
    assert set(SETTINGS) == {key for key, _ in leaves(compose("fit", []))}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["holdout=0.3", "trigger.threshold=5"], "holdout, trigger.threshold have no effect here, because fit has"),
        (["duration=5"], "duration has no effect here, because they describe a simulation"),
        (["solver=analytic", "trainer.max_epochs=3"], "trainer.max_epochs has no effect here, because the closed"),
        (["data.max_offset=5"], "data.align is false"),
    ],
)
def test_a_setting_without_effect_is_named(cli, settings, words):
    noise = np.random.default_rng(0).standard_normal((2, 4000))
    np.savez("run.npz", fs=100.0, det=noise.sum(0), acc=noise[0])
    assert words in cli("fit", "run.npz", "data.target=det", "window=0.5", *settings)


def test_what_a_built_in_experiment_sets_for_other_commands_is_no_news(cli):
    assert "warning" not in cli("simulate", "experiment=calibration", "duration=20")
    assert "warning" not in cli("simulate", "duration=20", "out=other.h5")
