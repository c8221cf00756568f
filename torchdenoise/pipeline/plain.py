"""A fit of a source as it is: at the given window, or at the best one."""

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.pipeline.solvers import fit_source
from torchdenoise.pipeline.window_choice import choose_window
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper


def stated_framing(source: Source, fs: float, window: float | str) -> Framing | None:
    """None where the window is still to be chosen."""
    if not (isinstance(window, str) and window == "auto"):
        return Framing.from_seconds(window, fs)
    return Framing.from_seconds(source.event_length / fs, fs) if source.event_length else None


def fit_plainly(source: Source, fs: float, framing: Framing | None, options: FitOptions, mapper: Mapper) -> Denoiser:
    if framing is not None:
        return fit_source(source, framing, options, mapper)
    framing, tried = choose_window(source, fs, options)
    model = fit_source(source, framing, options, mapper)
    model.info["windows_tried"] = tried
    return model
