"""The solvers of a comparison side by side: by their loss on held-out data and their transfer functions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import torch

from torchdenoise.cleaning.targets import filter_of, own_module_of
from torchdenoise.components import name_of
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.scoring import Result
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import residual_loss, signal_density
from torchdenoise.spectral.cross_spectra import predicted_power, unpack_hermitian
from torchdenoise.spectral.framing import ratio

FINISHES = {
    "none": "The trained weights, as they are",
    "smoothed": "Trained, then smoothed as the closed form is",
    "direct solve": "Trained, then finished by a direct solve",
    "replaced": "Trained, then replaced by what validation preferred",
}


def closed_form_of(method: str) -> str:
    """Return the name of the method that solves the same model directly."""
    return f"{method.partition('-')[0]}-analytic"


@torch.no_grad()
def solver_figures(models: Mapping[str, Denoiser], methods: Iterable[str], result: Result) -> dict[str, Metrics]:
    """Return one target's figures for each fitted method. The loss is the same for all, whatever they trained on."""
    noise, analysis = result.spectra, result.analysis
    assert noise is not None
    density = None
    if analysis is not None:
        density = signal_density(torch.from_numpy(analysis.methods["raw"].filter.template), noise.framing)[1:]
    figures = {}
    for name in methods:
        (model, row), twin = filter_of(models[name], result.row), models.get(closed_form_of(name))
        residual, raw = (torch.from_numpy(noise.psd[own][0, 1:]) for own in (name, "raw"))
        figures[name] = {
            "loss": float(residual_loss(residual, raw, density)),
            "distance_from_closed_form": None
            if twin is None
            else _distance(model, filter_of(twin, result.row)[0], row),
            "finish": _finish(model),
        }
    return figures


def _distance(model: Denoiser, closed_form: Denoiser, row: int) -> float | None:
    """Return the RMS of the difference between two predictions, over the RMS of the closed form's."""
    if model.feature_names != closed_form.feature_names or model.framing != closed_form.framing:
        return None
    own, reference = (each.transfer_layer.response[row] for each in (model, closed_form))
    powers = predicted_power(
        unpack_hermitian(closed_form.statistics.packed_xx), torch.stack([own - reference, reference])
    )
    return float(ratio(*powers.sum(-1).clamp(min=0)).sqrt()) if reference.any() else None


def _finish(model: Denoiser) -> str:
    training = model.info.get("training")
    if training is None:
        return "Solved directly"
    text = FINISHES[training["finish"]]
    if training.get("start") == "analytic":
        text += ", from the closed form as a start"
    if (module := own_module_of(model)) is not None:
        text += f", with the further features of {name_of(module)}"
    return text
