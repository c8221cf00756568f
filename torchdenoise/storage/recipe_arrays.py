"""One channel's pulse recipe as plain arrays, inside a recipe file. ``docs/outputs.md`` lists them."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.energy.calibration import Calibration
from torchdenoise.energy.causes import LastingGain
from torchdenoise.energy.pulser import Pulser
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.noise_model import NoiseModel
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.joint.combiner import Combiner
from torchdenoise.pulses.joint.companions import Companion
from torchdenoise.pulses.recipes.pulse_recipe import EnergyRecipe, PulseRecipe
from torchdenoise.pulses.template import Landmarks
from torchdenoise.storage.archive import Arrays, as_json, inside, nested
from torchdenoise.storage.pulse_model import model_arrays, model_from_arrays
from torchdenoise.storage.sampled_shapes import Measure, migrated

SETTINGS = ("polarity", "shape_cut", "rms_cut", "resolution", "largest", "notes")


def pulse_recipe_arrays(recipe: PulseRecipe) -> Arrays:
    of = recipe.filter
    return {
        "settings": as_json({name: getattr(recipe, name) for name in SETTINGS}),
        "baselines": np.array(recipe.baselines),
        "template": of.template,
        "kernel": of.kernel,
        "noise/psd": of.psd,
        "noise/reflection": of.model.reflection,
        "noise/powers": of.model.powers,
        "noise/pairs": of.model.pairs,
        **nested(model_arrays(recipe.model), "model"),
        **_fields(recipe.pulser, "pulser"),
        **nested(recipe.lasting.curves, "gain/curve"),
        **nested(_calibration_arrays(recipe.energies), "calibration"),
    }


def pulse_recipe_from_arrays(arrays: Arrays, fs: float) -> PulseRecipe:
    template, noise, settings = arrays["template"], inside(arrays, "noise"), json.loads(str(arrays["settings"]))
    if not all(np.isfinite(array).all() for array in (template, *noise.values())):
        raise ValueError("an optimal filter in it is not finite")
    noise_model = NoiseModel(noise["reflection"], noise["powers"], noise["pairs"], np.zeros((0, len(template))))
    of = ExactFilter(template, noise_model, noise["psd"], fs)
    model, pulser = inside(arrays, "model"), inside(arrays, "pulser")
    family = int(pulser.pop("family", 0))
    fields: dict[str, Any] = {name: own if own.ndim else own.item() for name, own in pulser.items()}
    curves = dict(inside(arrays, "gain/curve"))
    if not model:
        # Version 1 had a factor on all amplitudes, which is a constant in a curve that all events pass.
        tails, gains = curves.get("pile-up", np.array([[0.0, 1.0], [0.0, 0.0]]))
        curves["pile-up"] = np.stack([tails, gains - np.log(settings["scale"])])
        fields |= {"levels": fields["levels"] * settings["scale"]} if pulser else {}
    low, high = arrays["baselines"].tolist()
    return PulseRecipe(
        model=model_from_arrays(model) if model else _of_version_1(arrays, of, settings["floor"], family),
        filter=of,
        lasting=LastingGain(curves),
        pulser=Pulser(**fields) if pulser else None,
        energies=_energies(inside(arrays, "calibration")),
        baselines=(low, high),
        **{name: settings[name] for name in SETTINGS},
    )


def combiner_arrays(combiner: Combiner) -> Arrays:
    return {"taps": combiner.taps, "future": np.array(combiner.future), "predictors": combiner.predictors}


def combiners_from_arrays(arrays: Arrays) -> dict[str, Combiner]:
    """Each version of the data has a folder."""
    folders = {version: inside(arrays, version) for version in (name.partition("/")[0] for name in arrays)}
    return {version: Combiner(own["taps"], int(own["future"]), own["predictors"]) for version, own in folders.items()}


def companion_arrays(companion: Companion | None) -> Arrays:
    if companion is None:
        return {}
    numbers = {"delay": np.array(companion.delay), "length": np.array(companion.length)}
    return numbers | nested(model_arrays(companion.model), "model")


def companion_from_arrays(arrays: Arrays) -> Companion | None:
    if not arrays:
        return None
    return Companion(model_from_arrays(inside(arrays, "model")), float(arrays["delay"]), int(arrays["length"]))


def _of_version_1(arrays: Arrays, of: ExactFilter, floor: float, pulser: int) -> Model:
    """There, each family had an optimal filter of its own. Their amplitudes are kept."""
    templates = [of.template, *arrays["other_templates"]]

    def measure_with(template: np.ndarray) -> Measure:
        own, onset = of.for_template(template), Landmarks.of(template).onset

        def measure(pulse: np.ndarray, begins: int) -> tuple[float, float]:
            event = np.pad(pulse, of.length)[of.length + begins - onset :][: of.length]
            fit = own.fit(event, of.length / 8 / of.fs)
            return abs(float(fit.amplitude)), float(fit.time) * of.fs

        return measure

    families = [inside(arrays, f"family/{index}") for index in range(len(templates))]
    model = migrated(families, Noise.of_model(of.model, of.order, floor), list(map(measure_with, templates)))
    # The step's shape now comes second.
    return replace(model, pulser=pulser + (pulser > 0))


def _fields(record: Any, folder: str) -> Arrays:
    """Return the numbers and arrays of a dataclass under their own names, and nothing for None."""
    return {} if record is None else nested({name: np.asarray(own) for name, own in vars(record).items()}, folder)


def _calibration_arrays(energies: EnergyRecipe | None) -> Arrays:
    if energies is None:
        return {}
    made, fields = energies.calibration, vars(energies) | vars(energies.calibration)
    arrays = {name: np.asarray(own) for name, own in fields.items() if name not in ("calibration", "spline")}
    return arrays | ({} if made.spline is None else {"spline/x": made.spline.x, "spline/c": made.spline.c})


def _energies(arrays: Arrays) -> EnergyRecipe | None:
    if not arrays:
        return None
    return EnergyRecipe(_calibration(arrays), arrays["errors"], float(arrays["margin"]), bool(arrays["follows_gain"]))


def _calibration(arrays: Arrays) -> Calibration:
    lines: dict[str, Any] = {name: tuple(arrays[name].tolist()) for name in ("amplitudes", "energies", "leave_one_out")}
    terms: dict[str, Any] = {name: float(arrays[name]) for name in ("linear", "quadratic", "straight_from")}
    made = Calibration(**terms, **lines)
    if "spline/x" not in arrays:
        return made
    from scipy.interpolate import PPoly

    return replace(made, spline=PPoly(arrays["spline/c"], arrays["spline/x"]))
