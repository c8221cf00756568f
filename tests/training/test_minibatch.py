import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from scenes.synthetic import halves, hard_case, mode, rattling, resolution, shaken
from scipy import signal

import torchdenoise as td
from torchdenoise.io import apply_filter

FS = 125.0
TEMPLATE = td.pulse_shape(FS, 4, 0.03, 0.3)
REFERENCE = Path(__file__).parents[2] / "checkpoints" / "reference_v3_network"
pytestmark = pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning")


def small_scene(seed=0, samples=24_000):
    rng = np.random.default_rng(seed)
    aux, own = rng.standard_normal((2, samples)), rng.standard_normal(samples)
    return own + 4 * mode(aux[0], 20, 1, FS) / mode(aux[0], 20, 1, FS).std() + np.roll(aux[1], 2), aux, own


def knocking(seed=0, samples=24_000):
    target, aux, own = small_scene(seed, samples)
    return target + 8 * np.maximum(aux[1] - 0.5, 0), aux, own


@pytest.mark.slow
def test_loud_lines_in_windows_far_longer_than_the_template_do_not_upset_the_training():
    run = td.simulate("simulation", 1200, seed=3)
    (target, aux), (test, test_aux) = halves(run.target - run.pulses, np.stack(list(run.aux.values())))
    left = [
        td.fit(target, aux, run.fs, 5, template=run.template, solver=solver).denoise(test, test_aux).std()
        for solver in ("analytic", "minibatch")
    ]
    assert left[1] < 1.02 * left[0]


def trained(target, aux, epochs=5, window=0.256, trainer=None, **options):
    trainer = {"max_epochs": epochs, **(trainer or {})}
    return td.fit(target, aux, FS, window, solver="minibatch", trainer=trainer, **options)


class Watcher(lightning.Callback):
    def on_after_backward(self, trainer, task):
        self.moved = {id(own) for own in task.parameters() if own.grad is not None and own.grad.any()}


class Interrupter(lightning.Callback):
    def on_train_epoch_start(self, trainer, task):
        if trainer.current_epoch == 6:
            raise RuntimeError("the power has failed")


class Rectified(torch.nn.Module):
    def __init__(self, inputs, padding=0):
        super().__init__()
        self.layer = torch.nn.Conv1d(inputs, 4, 5, padding=padding)

    def forward(self, x):
        return self.layer(x).relu()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "unit", "rate"), [("linear", 1e-9, 0), ("quadratic", 1, 0.1)])
def test_training_from_zero_ends_within_two_percent_of_the_closed_form(model, unit, rate):
    (train, train_aux), (test, aux) = halves(*(unit * part for part in shaken(40)[:2]))
    rng = np.random.default_rng(0)
    train = train + signal.lfilter(TEMPLATE, 1, (rng.random(len(train)) < rate / FS) * rng.uniform(30, 999, len(train)))
    solvers = "minibatch", "analytic"
    fits = (td.fit(train, train_aux, FS, 4, model=model, solver=own, template=TEMPLATE) for own in solvers)
    ours, closed_form = (resolution(own.denoise(test, aux), TEMPLATE, FS) for own in fits)
    assert ours < 1.02 * closed_form and closed_form < 0.85 * resolution(test, TEMPLATE, FS)


@pytest.mark.parametrize("model", ["quadratic", "network"])
def test_gradients_reach_every_layer_of_the_model_that_is_returned(model):
    watcher = Watcher()
    fitted = trained(*knocking()[:2], model=model, trainer={"callbacks": [watcher]})
    assert {id(own) for own in fitted.parameters()} <= watcher.moved
    assert len(list(fitted.parameters())) == (5 if model == "network" else 1) and fitted.features.count == 4


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["minibatch", "gradient"])
@pytest.mark.parametrize("case", ["delay", "resonance", "line", "red"])
def test_training_reaches_the_floor_in_loud_noise(case, solver):
    (train, train_aux, _), (test, aux, own) = halves(*hard_case(case, 11, 600))
    model = td.fit(train, train_aux, 500, 10, solver=solver)
    assert model.info["training"]["finish"] == "none" and test.std() > 9 * own.std()
    assert model.denoise(test, aux)[5000:-5000].std() < 1.03 * own.std()


def test_no_closed_form_makes_up_for_a_training_that_hardly_moves():
    target, aux, _ = small_scene()
    with pytest.warns(td.DataWarning, match="more held-out noise than the closed form"):
        model = trained(target, aux, 1, trainer={"learning_rate": 1e-4})
    left = model.denoise(target, aux).std() / target.std()
    assert left > 0.97 and not model.info["training"]["converged"]
    assert model.expected_gain([1, 62]).total == pytest.approx(-20 * np.log10(left), abs=0.3)


def test_a_training_that_does_harm_subtracts_nothing_and_takes_the_blame():
    target, aux, _ = small_scene()
    with pytest.warns(td.DataWarning) as caught:
        model = trained(target, aux, 1, trainer={"loss": lambda residual: -residual.square().mean()})
    said = " ".join(str(own.message) for own in caught)
    assert not model.transfer.any() and "although the closed form does" in said and "sensors do not see" not in said


@pytest.mark.slow
def test_a_causal_filter_reads_no_later_sample():
    target, aux, own = knocking()
    model = trained(target, aux, 10, latency=0, model="network")
    changed = aux + (np.arange(aux.shape[-1]) >= 9000)
    assert model.latency == 0 and model.denoise(target, aux).std() < 1.3 * own.std()
    np.testing.assert_allclose(model(target, changed)[:9000], model(target, aux)[:9000], atol=1e-9)


@pytest.mark.slow
def test_records_train_without_samples_around_them():
    target, aux, own = small_scene(samples=38_400)
    records, sensors = target.reshape(-1, 128), aux.reshape(2, -1, 128).swapaxes(0, 1)
    assert trained(records, sensors, 10, "auto").denoise(records, sensors).std() < 1.15 * own.std()


def test_too_few_samples_subtract_nothing_and_say_so():
    target, aux, _ = small_scene(samples=100)
    with pytest.warns(td.DataWarning, match="both to train on and to hold out"):
        assert np.array_equal(trained(target, aux).denoise(target, aux), target)


@pytest.mark.slow
def test_each_member_of_an_array_trains_into_its_own_run_and_resumes(tmp_path):
    shared, *own = np.random.default_rng(1).standard_normal((3, 16_000))
    targets, folders = 5 * shared + np.array(own), {"log_dir": tmp_path / "logs", "checkpoint_dir": tmp_path / "saved"}
    model = trained(targets, None, neighbours="all", trainer=folders)
    assert model.denoise(targets).std() < 1.5
    assert len({path.parent for path in tmp_path.glob("logs/*/events.*")}) == len(list(tmp_path.glob("saved/*/*"))) == 2
    again = trained(targets, None, neighbours="all", trainer={"resume": tmp_path / "saved"})
    np.testing.assert_allclose(again.denoise(targets), model.denoise(targets), atol=1e-9)


@pytest.mark.slow
def test_a_resumed_training_ends_where_an_unbroken_one_does(tmp_path):
    target, aux, _ = knocking()
    with pytest.raises(RuntimeError, match="power"):
        trained(target, aux, 8, model="network", trainer={"checkpoint_dir": tmp_path, "callbacks": [Interrupter]})
    early = td.load(tmp_path / "last.ckpt").denoise(target, aux)
    assert early.std() < 0.5 * target.std() and abs(early.mean() - target.mean()) < 0.1
    resumed = trained(target, aux, 8, model="network", trainer={"resume": str(tmp_path / "last.ckpt")})
    whole = trained(target, aux, 8, model="network")
    np.testing.assert_allclose(resumed.denoise(target, aux), whole.denoise(target, aux), atol=1e-3)
    with pytest.raises(td.InputError, match="trained with other"):
        trained(target, aux, 8, trainer={"resume": str(tmp_path / "last.ckpt")})


@pytest.mark.slow
def test_two_processes_train_one_network():
    target, aux, own = knocking()
    model = trained(target, aux, 10, model="network", trainer={"devices": 2})
    assert model.denoise(target, aux).std() < 1.1 * own.std()


@pytest.mark.parametrize(("fails_from", "last_step"), [(0, "1,"), (120, r"1\d\d,")])
def test_a_loss_that_gives_nan_stops_the_training_and_spares_the_checkpoint(tmp_path, fails_from, last_step):
    target, aux, _ = small_scene()
    trained(target, aux, 3, trainer={"checkpoint_dir": tmp_path})
    calls = iter(range(1000))

    def fragile(residual):
        return residual.square().mean() * (1.0 if next(calls) < fails_from else np.nan)

    with pytest.raises(td.InputError, match=f"fragile is NaN or infinite at step {last_step}"):
        trained(target, aux, 10, trainer={"checkpoint_dir": tmp_path, "loss": fragile})
    assert td.load(tmp_path / "last.ckpt").denoise(target, aux).std() < 0.5 * target.std()


@pytest.mark.parametrize(
    "trainer",
    [
        {"loss": torch.nn.L1Loss},
        {"optimizer": "LBFGS", "max_epochs": 1},
        {"optimizer": torch.optim.RMSprop, "scheduler": torch.optim.lr_scheduler.OneCycleLR},
    ],
)
def test_other_losses_optimisers_and_schedules_train_too(trainer):
    target, aux, own = small_scene()
    assert trained(1e-9 * target, aux, trainer=trainer).denoise(1e-9 * target, aux).std() < 1.15e-9 * own.std()


def test_settings_that_need_training_are_not_ignored():
    target, aux, _ = small_scene(samples=4000)
    with pytest.raises(td.InputError, match="solver='minibatch'"):
        td.fit(target, aux, FS, 0.256, solver="gradient", trainer={"loss": torch.nn.MSELoss})
    with pytest.warns(td.DataWarning, match="no effect: callbacks"):
        td.fit(target, aux, FS, 0.256, trainer={"callbacks": [Watcher()]})
    with pytest.raises(td.InputError, match="one number"):
        trained(target, aux, trainer={"loss": lambda residual: residual.square()})
    with torch.inference_mode():
        assert trained(torch.tensor(target), torch.tensor(aux)).transfer.any()


@pytest.mark.slow
@pytest.mark.parametrize("accumulated", [1, 2])
def test_a_trainer_of_ones_own_runs_the_task(accumulated):
    target, aux, own = (1e-6 * part + 3 for part in knocking())
    model = td.Denoiser.blank(fs=FS, window=0.256, inputs=2, model="network")
    quiet = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(max_epochs=10 * accumulated, accumulate_grad_batches=accumulated, **quiet)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer.fit(td.DenoiserTask(model), datamodule=td.NoiseWindows(model, target, aux))
    clean = model.denoise(target, aux)
    assert clean.std() < 1.1 * own.std() and abs(clean.mean() - target.mean()) < 0.2 * own.std()


@pytest.mark.slow
def test_a_network_follows_a_mode_that_hits_a_stop():
    (train, train_aux, _), (test, aux, own) = halves(*rattling(41))
    model = td.fit(train, train_aux, FS, model="network", template=TEMPLATE)
    raw, clean, floor = (resolution(x, TEMPLATE, FS) for x in (test, model.denoise(test, aux), own))
    assert clean < 1.15 * floor and raw > 3 * floor


def test_a_network_that_does_not_help_is_left_out():
    target, aux, _ = small_scene()
    with pytest.warns(td.DataWarning, match="network is left out"):
        model = td.fit(target, aux, FS, 0.256, model="network", trainer={"max_epochs": 3})
    assert np.array_equal(model.transfer, td.fit(target, aux, FS, 0.256).transfer)


def test_a_network_is_stored_streamed_guarded_and_exported(tmp_path):
    target, aux, own = knocking()
    model = trained(target, aux, 10, model="network")
    clean = model.denoise(target, aux)
    assert clean.std() < 1.1 * own.std() and abs(clean.mean() - target.mean()) < 0.1
    stored = td.export(model, tmp_path / "portable") / "filter.npz"
    assert np.load(stored)["format_version"] == 4 and np.array_equal(td.load(stored).denoise(target, aux), clean)
    np.testing.assert_allclose(apply_filter.denoise(stored, target, aux), model(target, aux), atol=1e-9)
    stream = model.stream()
    pieces = [stream.push(target[at : at + 777], aux[:, at : at + 777]) for at in range(0, len(target), 777)]
    np.testing.assert_allclose(np.concatenate([*pieces, stream.flush()]), clean, atol=1e-8)
    aux[1, 5000] += 1e4
    assert abs(model.denoise(target, aux) - target.mean()).max() < abs(target - target.mean()).max()


@pytest.mark.slow
@pytest.mark.parametrize("padding", [0, 2])
def test_a_branch_of_ones_own_trains_and_loads_only_when_it_is_handed_in(tmp_path, padding):
    target, aux, own = knocking()
    torch.manual_seed(0)
    model = td.fit(target, aux, FS, 0.256, branch=Rectified(2, padding), trainer={"max_epochs": 12})
    clean = model.denoise(target, aux)
    assert clean.std() < 1.2 * own.std() and model.features.network.reach == 2
    model.save(path := tmp_path / "filter.npz")
    assert np.array_equal(td.load(path, Rectified(2, padding)).denoise(target, aux), clean)
    with pytest.raises(td.InputError, match="Rectified.*branch="):
        td.load(path)
    with pytest.raises(td.InputError, match="does not fit the weights"):
        td.load(path, torch.nn.Conv1d(2, 4, 5))
    other = Rectified(2, padding)
    other.forward = lambda x: other.layer(x).abs()
    with pytest.raises(td.InputError, match="does not give the outputs"):
        td.load(path, other)
    blank = td.Denoiser.blank(fs=FS, window=0.256, inputs=2, branch=Rectified(2, padding))
    blank.load_state_dict(model.state_dict())
    assert np.array_equal(blank.denoise(target, aux), clean)
    blank.features.network.module.forward = other.forward
    with pytest.raises(td.InputError, match="does not give the outputs"):
        blank.load_state_dict(model.state_dict())
    for source in (model, path):
        with pytest.raises(td.InputError, match="cannot carry the branch Rectified"):
            td.export(source, tmp_path / "portable")


@pytest.mark.parametrize(
    ("branch", "message"),
    [(torch.nn.InstanceNorm1d(2), "in pieces"), (torch.nn.Conv1d(3, 1, 1), "fails"), (torch.nn.Flatten(), "shape")],
)
def test_a_branch_that_cannot_serve_is_refused(branch, message):
    with pytest.raises(td.InputError, match=message):
        td.Denoiser.blank(fs=FS, window=1, inputs=2, branch=branch)


def test_the_stored_network_of_format_version_3_cleans_as_it_did(tmp_path):
    data = np.load(f"{REFERENCE}_data.npz")
    target, aux = data["target"][:400].astype(float), data["aux"][:, :400]
    blank = td.Denoiser.blank(fs=100, window=0.32, inputs=1)
    blank.load_state_dict(torch.load(f"{REFERENCE}_state.pt", weights_only=True))
    trainer = {"max_epochs": 5, "resume": f"{REFERENCE}.ckpt"}
    resumed = td.fit(data["target"], data["aux"], 100, 0.32, model="network", solver="minibatch", trainer=trainer)
    for model in (td.load(f"{REFERENCE}.npz"), td.load(f"{REFERENCE}.ckpt"), blank, resumed):
        np.testing.assert_allclose(model.denoise(target, aux), data["cleaned"], atol=1e-4)
    np.testing.assert_allclose(apply_filter.denoise(f"{REFERENCE}.npz", target, aux), data["cleaned"], atol=1e-4)


@pytest.mark.slow
def test_a_network_follows_a_sensor_whose_coupling_clips():
    sensor, own = np.random.default_rng(2).standard_normal((2, 24_000))
    target = own + 20 * sensor.clip(-1, 1)
    assert td.fit(target, sensor, FS, 0.256, model="network").denoise(target, sensor).std() < 1.1
