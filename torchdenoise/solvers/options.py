"""The settings of a fit, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np
import torch

from torchdenoise.components import Component
from torchdenoise.errors import InputError, Note, one_of, positive, suggestion, warn, whole_number
from torchdenoise.nn.features import BRANCHES, MODELS, fixed_products
from torchdenoise.sources import Samples
from torchdenoise.spectral.convolution import SINC_HALF_WIDTH
from torchdenoise.spectral.pulse import checked_template

SOLVERS = ("analytic", "gradient", "minibatch")
CHECKPOINT_NAME = "last.ckpt"
# Where a logger of the user's writes if neither it nor ``trainer.log_dir`` names a folder.
LOG_DIR = "logs"


@dataclass(frozen=True)
class TrainerOptions:
    """The settings of a training with Lightning. A setting that is ``None`` gets the value that suits the model.

    Attributes:
        start: The weights to start from: ``"zero"``, or ``"analytic"`` for the closed form.
        optimizer: A class, a partial of one, or a name in ``torch.optim``. ``optimizer_options`` are its keywords.
        patience: Epochs without a better validation loss, after which ``callbacks=early_stopping`` ends a training.
        devices: Above 1, that many processes train with DDP.
        log_dir: The TensorBoard run's folder.
        checkpoint_dir: Where ``last.ckpt`` is kept.
        resume: A checkpoint to continue from.
        rms_limit: With a latency, the most that the RMS may be, over raw's. None lifts the limit.
        loss: What the minibatch solver minimises: a module or a function of the residual, or a class of one.
        batch_size: The stretches in each of its batches.
        scheduler: A class of learning-rate schedule, or a partial of one. It steps with the optimiser.
        callbacks: Lightning callbacks, or classes of them.
        logger: A Lightning logger or a class of one, in the place of TensorBoard. False turns logging off.
    """

    start: str = "zero"
    optimizer: str | Callable[..., torch.optim.Optimizer] = "Adam"
    optimizer_options: dict[str, object] = field(default_factory=dict)
    learning_rate: float | None = None
    max_epochs: int | None = None
    patience: int = 6
    devices: int = 1
    log_dir: str | None = None
    checkpoint_dir: str | None = None
    resume: str | None = None
    rms_limit: float | None = 1.0
    loss: Component | None = None
    batch_size: int | None = None
    scheduler: Component | None = None
    callbacks: Sequence[object] = ()
    logger: object = None

    def __post_init__(self) -> None:
        one_of("trainer.start", self.start, ["zero", "analytic"])
        known = [name for name, value in vars(torch.optim).items() if isinstance(value, type)]
        if not callable(self.optimizer):
            one_of("trainer.optimizer", self.optimizer, sorted(set(known) - {"Optimizer"}))
        if not isinstance(self.callbacks, list | tuple):
            raise InputError(f"trainer.callbacks={self.callbacks!r} must be a list of Lightning callbacks.")
        whole_number("trainer.batch_size", self.batch_size, 1, 2**16, optional=True)
        if self.learning_rate is not None:
            positive("trainer.learning_rate", self.learning_rate)
        if self.rms_limit is not None:
            positive("trainer.rms_limit", self.rms_limit)
        for name in ("max_epochs", "patience", "devices"):
            whole_number(f"trainer.{name}", getattr(self, name), 1, 10**6, optional=name == "max_epochs")
        # A NumPy number would keep a checkpoint from loading safely.
        for name, value in vars(self).items():
            object.__setattr__(self, name, plain(value))

    @property
    def own_components(self) -> list[str]:
        """The names of the objects that the user has plugged in."""
        names = [name for name in ("loss", "scheduler", "callbacks", "logger") if getattr(self, name)]
        return names + ["optimizer"] * callable(self.optimizer)

    def within(self, folder: str) -> TrainerOptions:
        """Return the options for one of several trainings, whose logs and checkpoint go into this ``folder``."""
        paths: dict[str, Any] = {
            key: str(Path(parent, folder).absolute())
            for key in ("log_dir", "checkpoint_dir")
            if (parent := getattr(self, key))
        }
        if self.resume:
            if not Path(self.resume).is_dir():
                raise InputError(
                    f"trainer.resume={self.resume} is no folder. Here each channel has a checkpoint of its own, so "
                    "name the trainer.checkpoint_dir that holds them all."
                )
            # A training that was broken off may not have reached this channel.
            own = Path(self.resume, folder, CHECKPOINT_NAME)
            paths["resume"] = str(own) if own.exists() else None
        return replace(self, **paths)


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: plain(own) for key, own in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def trainer_options(given: TrainerOptions | Mapping[str, Any] | None) -> TrainerOptions:
    if isinstance(given, TrainerOptions):
        return given
    check_option_names(given or {}, TrainerOptions, "trainer")
    return TrainerOptions(**(given or {}))


def check_option_names(given: Mapping[str, Any], options: type, owner: str) -> None:
    known = [own.name for own in fields(options)]
    for name in given:
        if name not in known:
            raise InputError(f"{owner} has no option {name!r}.{suggestion(name, known)} It has: {', '.join(known)}.")


Neighbours: TypeAlias = str | int | Mapping[Any, Sequence[str | int]] | None
MAX_NEIGHBOURS = 64


class FitKeywords(TypedDict, total=False):
    """The fields of ``FitOptions`` as keywords, for editors and type checkers."""

    model: str
    solver: str | None
    template: Samples | None
    regularize: str | float
    veto: str | Samples
    seed: int
    degree: int | None
    pairs: bool
    oversample: int | None
    branches: int
    branch_length: float | None
    precision: str
    device: str | torch.device | None
    trainer: TrainerOptions | Mapping[str, object] | None
    neighbours: Neighbours
    latency: float | None
    transients: str
    branch: Component | None


@dataclass(frozen=True)
class FitOptions:
    """The keywords of ``torchdenoise.fit``, which describes them."""

    model: str = "linear"
    solver: str | None = None
    template: Samples | None = None
    regularize: str | float = "auto"
    veto: str | Samples = "auto"
    seed: int = 0
    degree: int | None = None
    pairs: bool = False
    oversample: int | None = None
    branches: int = BRANCHES
    branch_length: float | None = None
    precision: str = "auto"
    device: str | torch.device | None = None
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    neighbours: Neighbours = None
    latency: float | None = None
    transients: str = "auto"
    branch: Component | None = None

    def __post_init__(self) -> None:
        one_of("model", self.model, MODELS)
        one_of("solver", self.solver, [None, *SOLVERS])
        one_of("transients", self.transients, ["auto", "signal", "noise"])
        if self.transients == "signal" and not self.checks_data:
            raise InputError("transients='signal' needs the veto, which finds the transients. Leave veto unset.")
        one_of("precision", self.precision, ["auto", "single", "double"])
        if self.model == "mixing" and self.solver == "analytic":
            raise InputError("model='mixing' has no closed form. Use solver='gradient', or leave it unset.")
        if self.minibatch_reason and self.solver in ("analytic", "gradient"):
            raise InputError(
                f"{self.minibatch_reason} needs training on samples, which solver={self.solver!r} does not do. Use "
                "solver='minibatch', or leave it unset."
            )
        is_ridge = isinstance(self.regularize, numbers.Real) and not isinstance(self.regularize, bool)
        if not (0 <= float(self.regularize) < np.inf if is_ridge else self.regularize in ("auto", "none")):
            raise InputError(
                f"regularize={self.regularize!r} is not known. Use 'auto', 'none' or a ridge strength of 0 or more."
            )
        if self.ridge and self.resolved_solver == "minibatch":
            raise InputError("The minibatch solver has no ridge. Use regularize='auto' or 'none', or another solver.")
        if isinstance(self.veto, str) or np.ndim(self.veto) == 0:
            one_of("veto", self.veto, ["auto", "none"])
        whole_number("seed", self.seed, 0, 2**63 - 1)
        whole_number("degree", self.degree, 1, 7, optional=True)
        whole_number("oversample", self.oversample, 1, 8, optional=True)
        whole_number("branches", self.branches, 1, 64)
        if isinstance(self.neighbours, str):
            one_of("neighbours", self.neighbours, ["auto", "all", "none"])
        elif not isinstance(self.neighbours, Mapping):
            whole_number("neighbours", self.neighbours, 0, MAX_NEIGHBOURS, optional=True)
        is_time = isinstance(self.latency, numbers.Real) and not isinstance(self.latency, bool)
        if self.latency is not None and not (is_time and 0 <= self.latency < np.inf):
            raise InputError(f"latency={self.latency!r} must be 0 or more seconds, or unset for a two-sided filter.")
        if self.branch_length is not None:
            positive("branch_length", self.branch_length, "seconds")
        if self.template is not None:
            checked_template(self.template)

    @property
    def minibatch_reason(self) -> str | None:
        """The setting that only the minibatch solver can follow, if there is one."""
        reasons = {
            "model='network'": self.model == "network",
            "A branch of your own": self.branch is not None,
            "A loss of your own": self.trainer.loss is not None,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    @property
    def resolved_solver(self) -> str:
        if self.solver is None and self.minibatch_reason:
            return "minibatch"
        return self.solver or ("gradient" if self.model == "mixing" else "analytic")

    @property
    def trains(self) -> bool:
        return self.resolved_solver != "analytic"

    @property
    def trains_products_on_spectra(self) -> bool:
        return self.model == "mixing" and self.resolved_solver == "gradient"

    @property
    def learns_features(self) -> bool:
        return self.model in ("mixing", "network") or self.branch is not None

    @property
    def without_learned_features(self) -> FitOptions:
        return replace(self, model="linear" if self.model in ("mixing", "network") else self.model, branch=None)

    @property
    def closed_form(self) -> FitOptions:
        """The nearest settings that need no training, for trial fits."""
        return replace(self.without_learned_features, solver="analytic", trainer=replace(self.trainer, loss=None))

    @property
    def first_look(self) -> FitOptions:
        """The closed form that brings out the pulses and tries the windows.

        For the minibatch solver it leaves out the products, which would make it take longer than the training.
        """
        if self.resolved_solver == "minibatch":
            return replace(self.closed_form, model="linear", degree=None, pairs=False)
        return self.closed_form

    def latency_samples(self, fs: float) -> int | None:
        """Rounded down, but not by the rounding error of a product such as 0.29 × 100."""
        return None if self.latency is None else int(min(self.latency * fs * (1 + 1e-9), 2**40))

    def oversampling(self, fs: float, wanted: int) -> int:
        """Products at a higher rate look ahead, which a short latency has no room for."""
        latency = self.latency_samples(fs)
        if latency is None or latency >= 2 * SINC_HALF_WIDTH:
            return wanted
        if (self.oversample or 1) > 1:
            raise InputError(
                f"oversample={self.oversample} looks {2 * SINC_HALF_WIDTH / fs:.3g} s ahead, which is more than "
                f"latency={self.latency:g}. Leave it unset."
            )
        return 1

    @property
    def has_neighbours(self) -> bool:
        return self.neighbours not in (None, "none", 0)

    @property
    def without_records(self) -> FitOptions:
        """For a training that only serves another, and must not mix with that one's logs and checkpoints."""
        trainer = replace(self.trainer, log_dir=None, checkpoint_dir=None, resume=None, logger=None, callbacks=())
        return replace(self, trainer=trainer)

    def within(self, folder: str) -> FitOptions:
        """Return the options for one of many fits. If it trains, its logs and checkpoint go into this ``folder``."""
        return replace(self, trainer=self.trainer.within(folder)) if self.trains else self

    @property
    def ridge(self) -> float:
        return 0.0 if isinstance(self.regularize, str) else float(self.regularize)

    @property
    def checks_data(self) -> bool:
        """Whether the fit looks for pulses, glitches and other faults. A mask adds to those checks."""
        return not (isinstance(self.veto, str) and self.veto == "none")

    @property
    def is_validated(self) -> bool:
        """Whether held-out data choose the estimate. A stated ``regularize`` asks for one estimate alone."""
        return self.regularize == "auto"

    def products(self, inputs: int) -> list[tuple[int, ...]]:
        return fixed_products(inputs, self.degree or (2 if self.model == "quadratic" else 1), self.pairs)


def warn_if_nothing_trains(options: FitOptions, trains: bool) -> None:
    if not trains and (names := options.trainer.own_components):
        warn(
            Note(
                "unused-setting",
                f"The closed form does not train, so these settings have no effect: {', '.join(names)}. To use them, "
                "choose the solver 'minibatch' or 'gradient'.",
                settings=list(names),
            )
        )


def checked_device(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device={device!r} is not available with double precision here. Use device='cpu'.") from error
