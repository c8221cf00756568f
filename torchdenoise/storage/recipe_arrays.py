"""One channel's pulse recipe as plain arrays, inside a recipe file. ``docs/outputs.md`` lists them."""

import json
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from torchdenoise.pulses.energy.aliasing import Aliasing
from torchdenoise.pulses.energy.calibration import Calibration
from torchdenoise.pulses.energy.gain_terms import SizeTrend
from torchdenoise.pulses.energy.lasting import LastingGain
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.judging import Standards
from torchdenoise.pulses.engine.noise_model import NoiseModel
from torchdenoise.pulses.events.shape_score import ShapeSample
from torchdenoise.pulses.model.fitter import Family, PulseFitter
from torchdenoise.pulses.recipes.pulse_recipe import EnergyRecipe, PulseRecipe
from torchdenoise.pulses.recipes.pulser import Pulser
from torchdenoise.storage.archive import Arrays, as_json, inside, nested
from torchdenoise.storage.fitter_arrays import fitter_arrays, fitter_from_arrays

SETTINGS = ("polarity", "shape_cut", "rms_cut", "joins_pairs", "floor", "scale", "resolution", "largest", "notes")


def pulse_recipe_arrays(recipe: PulseRecipe) -> Arrays:
    of, fitter = recipe.filter, recipe.fitter
    arrays = {
        "settings": as_json({name: getattr(recipe, name) for name in SETTINGS}),
        "baselines": np.array(recipe.baselines),
        "template": of.template,
        "other_templates": recipe.other_templates,
        "kernel": of.kernel,
        "noise/psd": of.psd,
        "noise/reflection": of.model.reflection,
        "noise/powers": of.model.powers,
        "noise/pairs": of.model.pairs,
        "misfit": np.array(recipe.standards.misfit),
        **_fields(recipe.standards.particles, "particles"),
        **_fields(recipe.pulser, "pulser"),
        **nested(_gain_arrays(recipe.lasting), "gain"),
        **nested(_calibration_arrays(recipe.energies), "calibration"),
    }
    for index, family in enumerate(fitter.families):
        arrays |= fitter_arrays(fitter.with_families([family]), f"family/{index}")
    return arrays


def pulse_recipe_from_arrays(arrays: Arrays, fs: float) -> PulseRecipe:
    template, noise = arrays["template"], inside(arrays, "noise")
    if not all(np.isfinite(array).all() for array in (template, *noise.values())):
        raise ValueError("an optimal filter in it is not finite")
    model = NoiseModel(noise["reflection"], noise["powers"], noise["pairs"], np.zeros((0, len(template))))
    low, high = arrays["baselines"].tolist()
    return PulseRecipe(
        fitter=_fitter(arrays),
        filter=ExactFilter(template, model, noise["psd"], fs),
        other_templates=arrays["other_templates"],
        standards=Standards(_made(ShapeSample, arrays, "particles"), float(arrays["misfit"])),
        lasting=_gain(inside(arrays, "gain")),
        pulser=_made(Pulser, arrays, "pulser"),
        energies=_energies(inside(arrays, "calibration")),
        baselines=(low, high),
        **json.loads(str(arrays["settings"])),
    )


def _fields(record: Any, folder: str) -> Arrays:
    """Return the numbers and arrays of a dataclass under their own names, and nothing for None."""
    return {} if record is None else nested({name: np.asarray(own) for name, own in vars(record).items()}, folder)


def _made(kind: type, arrays: Arrays, folder: str) -> Any:
    own = {name: array if array.ndim else array.item() for name, array in inside(arrays, folder).items()}
    return kind(**own) if own else None


def _fitter(arrays: Arrays) -> PulseFitter:
    fitters: list[PulseFitter] = []
    while fitter := fitter_from_arrays(arrays, f"family/{len(fitters)}"):
        fitters.append(fitter)
    return fitters[0].with_families([Family(own.shape, own.tolerance) for own in fitters])


def _gain_arrays(lasting: LastingGain) -> Arrays:
    arrays = nested(lasting.curves, "curve") | _fields(lasting.sharpness_trend, "sharpness_trend")
    if lasting.aliasing is None:
        return arrays
    return (
        arrays
        | _fields(lasting.aliasing.trend, "aliasing_trend")
        | {"aliasing": np.array(astuple(lasting.aliasing)[1:])}
    )


def _gain(arrays: Arrays) -> LastingGain:
    trend = _made(SizeTrend, arrays, "aliasing_trend")
    aliasing = None if trend is None else Aliasing(trend, *arrays["aliasing"].tolist())
    return LastingGain(inside(arrays, "curve"), _made(SizeTrend, arrays, "sharpness_trend"), aliasing)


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
