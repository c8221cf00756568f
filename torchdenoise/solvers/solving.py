"""From a setup to a model that holds the closed form."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from torchdenoise.errors import InputError
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.features import Features
from torchdenoise.solvers.assemble import finish, install, note
from torchdenoise.solvers.closed_form import Problem, solve_targets
from torchdenoise.solvers.precision import check_precision
from torchdenoise.solvers.setup import Setup, targets_per_group, unmasked
from torchdenoise.solvers.sharing import is_sharing, shared
from torchdenoise.sources import sample_count
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.solve import RANK_TOLERANCE
from torchdenoise.threads import threaded
from torchdenoise.version import __version__

PILOT_SAMPLES, PILOT_WINDOW = 2**20, 2**13


def choose_oversampling(setup: Setup) -> int:
    """Whether products should alias depends on the data: a detector's do not, a digital one's do."""
    options = setup.options
    products = options.products(len(setup.source.input_names))
    if options.oversample is not None or not products:
        return options.oversampling(setup.framing.fs, options.oversample or 1)
    if options.regularize == "none" or options.oversampling(setup.framing.fs, 2) == 1:
        return 1
    return shared(setup, "oversampling", partial(_better_oversampling, setup, max(map(len, products)) // 2 + 1))


def _better_oversampling(setup: Setup, finer: int) -> int:
    options = setup.options
    framing = Framing(min(setup.framing.length, PILOT_WINDOW), setup.framing.fs)
    starts, count = (
        unmasked(framing.starts(setup.source.segments), framing, setup.source, options),
        PILOT_SAMPLES // framing.length,
    )
    pilot = replace(setup, framing=framing, starts=starts[max(0, (len(starts) - count) // 2) :][:count])
    scores = {}
    for factor in (1, finer):
        windows = pilot.windows(pilot.features(factor), list(range(min(4, len(setup.offset)))))
        try:
            problems = solve_targets(windows, replace(options, regularize="auto"), threaded, thorough=False)
            scores[factor] = sum(problem.score * len(problem.targets) for problem in problems)
        except InputError:
            return 1
    return max(scores) if scores[max(scores)] < scores[1] - 1e-3 else 1


def solve_all(setup: Setup, features: Features) -> tuple[Denoiser, Iterator[Problem]]:
    """A model, and the problems that fill it as they are drawn. Their targets are the model's rows."""
    options, source = setup.options, setup.source
    model = Denoiser(setup.framing, features, source.input_names, source.target_names).to(setup.offset.device)
    model.precision = setup.precision
    model.target_scale.copy_(setup.scale)
    model.info = {
        "version": __version__,
        "model": options.model,
        "solver": options.resolved_solver,
        "regularize": options.regularize if isinstance(options.regularize, str) else options.ridge,
        "veto_mode": options.veto if isinstance(options.veto, str) else "mask",
        "seed": int(options.seed),
        "template": options.template is not None,
        "duration": sample_count(source) / setup.framing.fs,
        "veto": [None] * len(setup.offset),
        "warnings": [],
    }
    for message in setup.notes:
        note(model, message)

    def problems() -> Iterator[Problem]:
        step, count = targets_per_group(features.count, setup.framing.length), len(setup.offset)
        for first in range(0, count, step):
            windows = setup.windows(copy.deepcopy(features), list(range(first, min(count, first + step))))
            solved: Iterable[Problem] = solve_targets(windows, options, setup.mapper)
            if is_sharing() and not features.branches:
                solved = shared(setup, (first, features.oversample), partial(list, solved))
            for problem in solved:
                if setup.provisional and not features.branches:
                    check_precision(problem, features.inputs, RANK_TOLERANCE[windows.dtype])
                install(model, problem, first, windows, options)
                yield replace(problem, targets=[first + target for target in problem.targets])
        finish(model)

    return model, problems()


def closed_form(setup: Setup, features: Features) -> Denoiser:
    model, problems = solve_all(setup, features)
    while next(problems, None) is not None:
        pass
    return model
