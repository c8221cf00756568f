"""The settings of a fit, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypedDict

import numpy as np
import torch

from torchdenoise.errors import InputError, one_of, positive, whole_number
from torchdenoise.nn.features import BRANCHES, MODELS, fixed_products
from torchdenoise.pulses.model.template import checked_template
from torchdenoise.sources import Samples
from torchdenoise.spectral.convolution import SINC_HALF_WIDTH


@dataclass(frozen=True)
class TrainerOptions:
    """How Lightning trains. ``None`` takes the value that suits the model.

    Attributes:
        start: ``"zero"`` or ``"analytic"``.
        optimizer: The name of a class in ``torch.optim``, with ``optimizer_options`` as its keywords.
        patience: Epochs without a better validation loss before training stops.
        devices: Above 1, that many processes train with DDP.
        log_dir: The TensorBoard run's folder.
        checkpoint_dir: Where ``last.ckpt`` is kept.
        resume: A checkpoint to continue from.
        rms_limit: With a latency, the most that the RMS may be, over raw's. None lifts the limit.
    """

    start: str = "zero"
    optimizer: str = "Adam"
    optimizer_options: dict[str, object] = field(default_factory=dict)
    learning_rate: float | None = None
    max_epochs: int | None = None
    patience: int = 6
    devices: int = 1
    log_dir: str | None = None
    checkpoint_dir: str | None = None
    resume: str | None = None
    rms_limit: float | None = 1.0

    def __post_init__(self) -> None:
        one_of("trainer.start", self.start, ["zero", "analytic"])
        known = [name for name, value in vars(torch.optim).items() if isinstance(value, type)]
        one_of("trainer.optimizer", self.optimizer, sorted(set(known) - {"Optimizer"}))
        if self.learning_rate is not None:
            positive("trainer.learning_rate", self.learning_rate)
        if self.rms_limit is not None:
            positive("trainer.rms_limit", self.rms_limit)
        for name in ("max_epochs", "patience", "devices"):
            whole_number(f"trainer.{name}", getattr(self, name), 1, 10**6, optional=name == "max_epochs")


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

    def __post_init__(self) -> None:
        one_of("model", self.model, MODELS)
        one_of("solver", self.solver, [None, "analytic", "gradient"])
        one_of("transients", self.transients, ["auto", "signal", "noise"])
        if self.transients == "signal" and not self.checks_data:
            raise InputError("transients='signal' needs the veto, which finds the transients. Leave veto unset.")
        one_of("precision", self.precision, ["auto", "single", "double"])
        if self.model == "mixing" and self.solver == "analytic":
            raise InputError("model='mixing' has no closed form. Use solver='gradient', or leave it unset.")
        is_ridge = isinstance(self.regularize, numbers.Real) and not isinstance(self.regularize, bool)
        if not (0 <= float(self.regularize) < np.inf if is_ridge else self.regularize in ("auto", "none")):
            raise InputError(
                f"regularize={self.regularize!r} is not known. Use 'auto', 'none' or a ridge strength of 0 or more."
            )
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
    def resolved_solver(self) -> str:
        return self.solver or ("gradient" if self.model == "mixing" else "analytic")

    @property
    def closed_form(self) -> FitOptions:
        """The nearest settings that need no training, for trial fits."""
        return replace(self, solver="analytic", model="linear" if self.model == "mixing" else self.model)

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
    def without_files(self) -> FitOptions:
        """For one of many fits, which would write over each other's logs and checkpoints."""
        return replace(self, trainer=replace(self.trainer, log_dir=None, checkpoint_dir=None, resume=None))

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


def checked_device(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device={device!r} is not available with double precision here. Use device='cpu'.") from error
