"""Remove environmental noise from a detector with auxiliary sensors.

Names are imported on first use, so that the command line starts without PyTorch. Editors and type checkers read
the imports and ``__all__``; a test holds the three lists together.
"""

import importlib
from typing import TYPE_CHECKING

from torchdenoise.version import __version__ as __version__

__all__ = [
    "Alignment",
    "ArrayDenoiser",
    "Channel",
    "DataWarning",
    "Denoiser",
    "DenoiserTask",
    "EnergyScale",
    "FusedFilter",
    "InputError",
    "NoiseWindows",
    "OptimalFilter",
    "OptimalFilterLoss",
    "PulseOptions",
    "Recipe",
    "Recording",
    "Stream",
    "Study",
    "TrainerOptions",
    "align",
    "align_recording",
    "analyze_pulses",
    "apply",
    "apply_detector",
    "average_pulse",
    "bicoherence",
    "calibrate",
    "compare",
    "export",
    "external_trigger",
    "fit",
    "fit_detector",
    "fit_peak",
    "fit_recording",
    "load",
    "measure",
    "noise_windows",
    "notch",
    "open_recording",
    "pulse_shape",
    "resolution_ratio",
    "simulate",
    "threshold_trigger",
]

if TYPE_CHECKING:
    from torchdenoise.api import fit, measure
    from torchdenoise.campaign.apply_detector import apply_detector
    from torchdenoise.campaign.recipe import Recipe
    from torchdenoise.campaign.recordings import align_recording, apply, fit_recording
    from torchdenoise.energy.calibration import calibrate
    from torchdenoise.energy.peaks import fit_peak, resolution_ratio
    from torchdenoise.errors import DataWarning, InputError
    from torchdenoise.evaluation.energies import EnergyScale
    from torchdenoise.evaluation.study import Study
    from torchdenoise.fitting.noise_windows import NoiseWindows
    from torchdenoise.io.channel import Channel
    from torchdenoise.io.opening import open_recording
    from torchdenoise.io.recording import Recording
    from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser, Stream, load
    from torchdenoise.models.export import export
    from torchdenoise.models.fused import FusedFilter
    from torchdenoise.nn.losses import OptimalFilterLoss
    from torchdenoise.pulses.noise_windows import noise_windows
    from torchdenoise.pulses.optimal_filter import OptimalFilter
    from torchdenoise.pulses.streams import PulseOptions
    from torchdenoise.pulses.template import average_pulse, pulse_shape
    from torchdenoise.pulses.trigger import external_trigger, threshold_trigger
    from torchdenoise.quality.clocks.aligning import Alignment, align
    from torchdenoise.simulation.scenarios import simulate
    from torchdenoise.solvers.options import TrainerOptions
    from torchdenoise.spectral.bicoherence import bicoherence
    from torchdenoise.spectral.notch import notch
    from torchdenoise.training.task import DenoiserTask
    from torchdenoise.workflows.analyze import analyze_pulses
    from torchdenoise.workflows.compare import compare
    from torchdenoise.workflows.fit_detector import fit_detector
else:
    _HOMES = {
        "api": ["fit", "measure"],
        "campaign.apply_detector": ["apply_detector"],
        "workflows.fit_detector": ["fit_detector"],
        "campaign.recordings": ["fit_recording", "apply", "align_recording"],
        "campaign.recipe": ["Recipe"],
        "quality.clocks.aligning": ["align", "Alignment"],
        "errors": ["InputError", "DataWarning"],
        "solvers.options": ["TrainerOptions"],
        "workflows.compare": ["compare"],
        "evaluation.energies": ["EnergyScale"],
        "evaluation.study": ["Study"],
        "io.channel": ["Channel"],
        "io.opening": ["open_recording"],
        "io.recording": ["Recording"],
        "models.denoiser": ["ArrayDenoiser", "Denoiser", "Stream", "load"],
        "nn.losses": ["OptimalFilterLoss"],
        "workflows.analyze": ["analyze_pulses"],
        "energy.calibration": ["calibrate"],
        "energy.peaks": ["fit_peak", "resolution_ratio"],
        "pulses.noise_windows": ["noise_windows"],
        "pulses.optimal_filter": ["OptimalFilter"],
        "pulses.streams": ["PulseOptions"],
        "pulses.template": ["average_pulse", "pulse_shape"],
        "pulses.trigger": ["threshold_trigger", "external_trigger"],
        "simulation.scenarios": ["simulate"],
        "spectral.bicoherence": ["bicoherence"],
        "spectral.notch": ["notch"],
        "models.export": ["export"],
        "models.fused": ["FusedFilter"],
        "training.task": ["DenoiserTask"],
        "fitting.noise_windows": ["NoiseWindows"],
    }
    _HOME_OF = {name: module for module, names in _HOMES.items() for name in names}

    def __getattr__(name: str) -> object:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'torchdenoise' has no attribute {name!r}")
        return getattr(importlib.import_module(f"torchdenoise.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
