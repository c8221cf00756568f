"""A whole fit of a source at one window, by the solver that was asked for."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import replace

import torch

from torchdenoise.limits import check_model_size, is_large
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.features import Features
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.precision import TooCoarse
from torchdenoise.solvers.setup import Setup, set_up
from torchdenoise.solvers.sharing import sharing
from torchdenoise.solvers.solving import choose_oversampling, closed_form
from torchdenoise.sources import Source
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper, serially, threaded


def fit_source(source: Source, framing: Framing, options: FitOptions, mapper: Mapper = threaded) -> Denoiser:
    with torch.no_grad():
        setup = set_up(source, framing, options, mapper)
    with contextlib.suppress(TooCoarse):
        return _fit(replace(setup, provisional=options.precision == "auto" and setup.precision == "single"))
    return _fit(replace(setup, precision="double"))


@torch.no_grad()
def fit_features(source: Source, framing: Framing, options: FitOptions, features: Features, mapper: Mapper) -> Denoiser:
    """The closed form for features that are already learned."""
    check_model_size(framing.length, features.count)
    setup = replace(set_up(source, framing, options, mapper), precision="double")
    with sharing(False):
        return closed_form(setup, copy.deepcopy(features))


def _fit(setup: Setup) -> Denoiser:
    options, framing = setup.options, setup.framing
    with torch.no_grad(), serially(is_large(setup.features().count, framing.length)):
        features = setup.features(choose_oversampling(setup))
        if options.resolved_solver == "analytic":
            return closed_form(setup, features)
    if options.model == "mixing":
        from torchdenoise.training.mixing import fit_mixing

        return fit_mixing(setup, features)
    from torchdenoise.training.transfer import fit_gradient

    return fit_gradient(setup, features)
