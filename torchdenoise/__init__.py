"""Remove environmental noise from a detector with auxiliary sensors.

Names are imported on first use, so that the command line starts without PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchdenoise.api import fit as fit
    from torchdenoise.errors import InputError as InputError
    from torchdenoise.io.filter_file import load as load
    from torchdenoise.nn.denoiser import Denoiser as Denoiser
    from torchdenoise.pulses.optimal_filter import OptimalFilter as OptimalFilter
    from torchdenoise.spectral.bicoherence import bicoherence as bicoherence

_HOMES = {
    "api": ["fit"],
    "batch.detector": ["fit_detector", "apply_detector"],
    "batch.recordings": ["fit_recording", "apply"],
    "errors": ["InputError", "DataWarning"],
    "estimation.options": ["TrainerOptions"],
    "evaluation.comparison": ["compare"],
    "evaluation.study": ["Study"],
    "evaluation.metrics": ["EnergyScale"],
    "io.export": ["export"],
    "io.filter_file": ["load"],
    "io.opening": ["open_recording"],
    "io.channel": ["Channel"],
    "io.recording": ["Recording"],
    "nn.denoiser": ["Denoiser"],
    "pulses.analysis": ["analyze_pulses"],
    "pulses.streams": ["PulseOptions"],
    "pulses.calibration": ["calibrate", "fit_peak", "resolution_ratio"],
    "pulses.fused": ["FusedFilter"],
    "pulses.noise": ["noise_windows"],
    "pulses.optimal_filter": ["OptimalFilter"],
    "pulses.template": ["average_pulse", "pulse_shape"],
    "pulses.trigger": ["threshold_trigger", "external_trigger"],
    "simulation.scenarios": ["simulate"],
    "spectral.bicoherence": ["bicoherence"],
    "spectral.notch": ["notch"],
    "streaming.stream": ["Stream"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchdenoise' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchdenoise.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
