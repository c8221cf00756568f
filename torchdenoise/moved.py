"""Import paths of earlier releases, and where each leads today.

The table holds the paths that a release's docs, tests or experiments used, and those of the public classes and of
their parts, which a pickled model names.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "clocks": "quality.clocks",
    "clocks.aligning": "quality.clocks.aligning",
    "clocks.estimate": "quality.clocks.estimate",
    "estimation": "solvers",
    "estimation.closed_form": "solvers.closed_form",
    "estimation.options": "solvers.options",
    "estimation.windows": "solvers.windows",
    "nn.unmixing": "pulses.crosstalk.unmixing",
    "pulses.calibration": "pulses.energy.calibration",
    "pulses.corrections": "pulses.energy.corrections",
    "pulses.events.cut": "pulses.model.cutting:cut",
    "pulses.fitted": "pulses.model.fitted",
    "pulses.fitter": "pulses.model.fitter",
    "pulses.gain_terms": "pulses.energy.gain_terms",
    "pulses.learning": "pulses.model.learning",
    "pulses.line_matching": "pulses.energy.line_matching",
    "pulses.lines": "pulses.energy.lines",
    "pulses.noise": "pulses.events.noise",
    "pulses.optimal_filter": "pulses.events.optimal_filter",
    "pulses.peaks": "pulses.energy.peaks",
    "pulses.search": "pulses.model.search",
    "pulses.shape": "pulses.model.shape",
    "pulses.streams": "pulses.events.streams",
    "pulses.template": "pulses.model.template",
    "pulses.trigger": "pulses.events.trigger",
    "pulses.whitening": "spectral.whitening",
}
PREFIX = "torchdenoise."


def moved_attribute(package: str, name: str) -> object:
    """Return what ``package.name`` was in an earlier release. This is a package's ``__getattr__``."""
    home = MOVED.get(f"{package}.{name}".removeprefix(PREFIX))
    if home is None:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    module, _, attribute = home.partition(":")
    found = importlib.import_module(PREFIX + module)
    return getattr(found, attribute) if attribute else found


class MovedModules:
    """An import hook that answers an old module's name with the very module that has taken its place."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        home = MOVED.get(name.removeprefix(PREFIX)) if name.startswith(PREFIX) else None
        if home is None or ":" in home:
            return None
        is_package = any(f"{PREFIX}{old}".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which is all that an old package needs to be."""

    def exec_module(self, module: ModuleType) -> None:
        if not hasattr(module, "__path__"):
            package, _, name = module.__name__.rpartition(".")
            sys.modules[module.__name__] = moved_attribute(package, name)  # type: ignore[assignment]
