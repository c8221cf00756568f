"""Training FIR taps of limited look-ahead on the optimal-filter loss.

The bins are tied to each other here, so the loss decides what is given up, and least squares is not its minimum. The
taps train in coordinates that are white under the loss's own weighting. The last fold is for validation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn

from torchdenoise.nn.losses import figures_of_merit, signal_density
from torchdenoise.solvers.causal_taps import LongSpectra, causal_filter
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.tap_problems import best_support, shorter_supports
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.wiener import Support
from torchdenoise.training.base import (
    CONVERGED,
    ModelMaker,
    SpectraData,
    Trained,
    Training,
    convergence,
    train,
)
from torchdenoise.training.records import filter_bytes

DECAY_PER_STEP = 0.98
OBJECTIVE = "objective"


class _Task:
    def __init__(self, spectra: LongSpectra, support: Support, density: Tensor | None) -> None:
        folds, options, two_sided = spectra.folds, spectra.spectra.options, spectra.two_sided.residual
        self.base = replace(spectra.two_sided, problem=None)
        self.limit, train = options.trainer.rms_limit, spectra.problem(folds[:-1].total(), support)
        self.loss = train.loss(density, self.limit)
        # A few reweighted solves show which weighting the loss will end at. They only set the coordinates.
        self.two_sided = two_sided
        weight = train.weight_of(self.loss, train.residual(train.reweighted(self.loss, two_sided)))
        if options.regularize == "auto":
            support = best_support(train, folds[-1], weight, shorter_supports(support))[0]
        self.train, self.validation = replace(train, support=support), spectra.problem(folds[-1], support)
        self.equations, self.closed_form = self.train.equations(weight), self.train.least_squares()
        self.start = self.closed_form * (options.trainer.start == "analytic")
        sums = self.train.sums
        self.unit = self.equations.whitened(self.equations.right_side(sums.xy[0] / sums.windows)).abs().max()

    def taps(self, free: Tensor) -> Tensor:
        return self.start + self.equations.unwhitened(self.unit * free.to(self.start.device))

    def finished(self, taps: Tensor) -> Tensor:
        """Where the noise can fall by many decades, Adam's steps are too coarse for the last of them."""
        others = self.train.settled(self.loss, taps), self.train.reweighted(self.loss, self.two_sided)
        return min(others, key=lambda own: float(self.loss(self.train.residual(own))))


class TapTraining(Training):
    def __init__(
        self, spectra: list[LongSpectra], support: Support, make_model: ModelMaker, options: FitOptions
    ) -> None:
        super().__init__(options.trainer, 0.05, epochs=100)
        self.make_model, self.framing = make_model, spectra[0].spectra.framing
        self.scale = torch.cat([own.spectra.windows.target_scale for own in spectra])
        self.density = None
        if options.template is not None:
            self.density = signal_density(checked_template(options.template), self.framing).to(self.scale.device)
        self.tasks = [_Task(own, support, self.density) for own in spectra]
        self.free = nn.ParameterList([torch.zeros_like(task.start) for task in self.tasks])

    def annealing(self, step: int) -> float:
        return DECAY_PER_STEP**step

    def _taps(self) -> list[Tensor]:
        return [task.taps(free) for task, free in zip(self.tasks, self.free, strict=True)]

    def _loss(self) -> Tensor:
        losses = [task.loss(task.train.residual(taps)) for task, taps in zip(self.tasks, self._taps(), strict=True)]
        return torch.stack(losses).mean()

    def training_step(self, batch: Tensor, index: int) -> Tensor:
        return self._loss()

    def _figures(self, taps: list[Tensor]) -> dict[str, float]:
        residual = torch.stack([task.validation.residual(own) for task, own in zip(self.tasks, taps, strict=True)])
        raw = torch.stack([task.validation.raw for task in self.tasks])
        return figures_of_merit(residual, raw, self.scale, self.framing, self.density)

    @torch.no_grad()
    def on_fit_start(self) -> None:
        if not self.progress["history"]:
            self.record_start(self._figures(self._taps()))

    @torch.no_grad()
    def validation_step(self, batch: Any, index: int) -> None:
        self.log(OBJECTIVE, loss := float(self._loss()), logger=False, batch_size=1)
        self.record({"loss/train": loss} | self._figures(self._taps()))

    def on_train_end(self) -> None:
        self.progress["finished"] = self.trainer.should_stop
        super().on_train_end()

    @torch.no_grad()
    def fitted(self) -> Trained:
        results, gaps, is_reweighted, options = [], [], False, self.options
        may_finish = options.learning_rate is None and options.max_epochs is None and self.progress["finished"]
        for task, taps in zip(self.tasks, self._taps(), strict=True):
            if may_finish and task.train.improved(task.loss, taps)[1] >= CONVERGED:
                taps, is_reweighted = task.finished(taps), True
            gaps.append(task.train.improved(task.loss, taps)[1])
            taps = task.validation.within_limit(
                task.train.within_limit(taps, task.limit, task.closed_form), task.limit, task.closed_form
            )
            weight = task.train.weight_of(task.loss, task.train.residual(taps))
            results.append(causal_filter(task.base, taps, taps, task.validation, weight))
        ending, warnings = convergence(max(gaps), self)
        references = {
            "finish": "direct solve" if is_reweighted else "none",
            "finished_by_reweighting": is_reweighted,
            "closed_form": self._figures([task.closed_form for task in self.tasks]),
            "raw": self._figures([0 * task.closed_form for task in self.tasks]),
        }
        return results, self.summary() | references | ending, warnings

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["filter"] = filter_bytes(self.make_model(*self.fitted()[:2]))


def train_taps(
    spectra: list[LongSpectra], support: Support, make_model: ModelMaker, options: FitOptions
) -> tuple[*Trained, Logger | None]:
    """Train the taps within the ``support``, for each target's ``spectra``."""
    with torch.no_grad():
        module = TapTraining(spectra, support, make_model, options)
    # The length is what keeps the taps from overfitting, so training goes on for as long as its own loss falls.
    stopping = EarlyStopping(
        OBJECTIVE, min_delta=1e-4, patience=options.trainer.patience, check_on_train_epoch_end=False
    )
    logger = train(module, SpectraData(), stopping, module.scale.device, options)
    return *module.fitted(), logger
