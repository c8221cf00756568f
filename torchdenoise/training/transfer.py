"""Training the transfer layer by gradient descent.

The residual's power is quadratic in the weights, so cross-spectra hold all that training needs and every
step sees all windows. The last contiguous fold is for validation. Once that stops improving it joins the
training set for a short refit, so that the gradient solver and the closed form end up using the same data.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import figures_of_merit, residual_loss, signal_density
from torchdenoise.solvers.closed_form import Problem, response_of, solve
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.regularize import blend, candidates
from torchdenoise.spectral.cross_spectra import CrossSpectra, implied_cross_spectra, residual_power
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.smoothing import Pyramid
from torchdenoise.spectral.solve import Factor, transfer_functions
from torchdenoise.training.base import (
    MONITORED,
    STEPS_PER_EPOCH,
    ModelMaker,
    SpectraData,
    Trained,
    Training,
    convergence,
    train,
)
from torchdenoise.training.gradients import trained_residual_power
from torchdenoise.training.records import filter_bytes

DECAY_PER_STEP = 0.955
REFIT_EPOCHS = 12
# The refit ends early once the loss, a log of the noise power, stays this steady over three epochs.
REFIT_SETTLED = 1e-6


class _Protection:
    """Gives free weights the closed form's regularisation: the same smoothing and shrinkage per band."""

    def __init__(self, total: CrossSpectra, weights: Tensor | None, inputs: int, ridge: float, tolerance: float):
        self.total, self.weights, self.inputs, self.ridge, self.tolerance = (
            total,
            weights,
            inputs,
            ridge,
            tolerance,
        )
        self.pyramid = None if weights is None else Pyramid(total.xx, total.windows, tolerance)

    def __call__(self, free: Tensor) -> Tensor:
        g_xy = implied_cross_spectra(self.total.xx, free)
        if self.pyramid is not None and self.weights is not None:
            return blend(candidates(self.pyramid, g_xy, self.total.yy, self.inputs), self.weights, g_xy)
        return transfer_functions(self.total.xx, g_xy, self.tolerance, self.ridge) if self.ridge else free


class _Task:
    """One problem in whitened units, where the features are orthonormal and the target has unit power.

    In the data's own units Adam and L-BFGS can sit at the starting point without any error.
    """

    def __init__(self, problem: Problem, options: FitOptions, inputs: int) -> None:
        tolerance = problem.tolerance
        self.targets, self.delays, self.auto = problem.targets, problem.delays, problem.auto
        total, train, self.validation = problem.folds.total(), problem.folds[:-1].total(), problem.folds[-1]
        self.solution = problem.solution
        self.basis = Factor.of(total.xx, tolerance).whitening()
        self.size = total.yy.sqrt()[:, None]
        self.whitened = {False: self._whiten(train, features=True), True: self._whiten(total, features=False)}
        reference = solve(problem.folds[:-1], options, inputs, tolerance)
        self.closed_form = {False: reference.h, True: problem.solution.h}
        self.protection = {
            False: _Protection(train, reference.weights, inputs, options.ridge, tolerance),
            True: _Protection(total, problem.solution.weights, inputs, options.ridge, tolerance),
        }

    def _whiten(self, spectra: CrossSpectra, features: bool) -> CrossSpectra:
        adjoint = torch.conj_physical(self.basis.transpose(0, 1))
        # On all folds the features are orthonormal by construction, so training does not ask for their G_xx.
        columns = implied_cross_spectra(spectra.xx, self.basis.transpose(0, 1)) if features else spectra.xx[:0]
        xx = implied_cross_spectra(adjoint, columns).transpose(0, 1).contiguous()
        xy = ratio(implied_cross_spectra(adjoint, spectra.xy), self.size)
        return replace(spectra, xx=xx, xy=xy, yy=ratio(spectra.yy, self.size[:, 0] ** 2))

    def start(self, analytic: bool) -> Tensor:
        train = self.whitened[False]
        weights = transfer_functions(train.xx, train.xy) if analytic else torch.zeros_like(train.xy)
        return torch.view_as_real(weights).clone()

    def protected(self, weights: Tensor, refit: bool) -> Tensor:
        free = implied_cross_spectra(self.basis, torch.view_as_complex(weights.detach()).to(self.size.device))
        return self.protection[refit](free * self.size)

    def expected_residual(self, h: Tensor) -> Tensor:
        """The closed form's held-out residual, plus what ``h`` leaves beyond the closed form."""
        total = self.protection[True].total
        beyond = residual_power(total, h) - residual_power(total, self.solution.h)
        return self.solution.residual + beyond.clamp(min=0) / total.windows

    def gap(self, h: Tensor, refit: bool) -> float:
        """The log of the power that ``h`` leaves over the closed form's: in all, or in the typical bin."""
        change, sums = h - self.closed_form[refit], self.protection[refit].total
        beyond = (change.conj() * implied_cross_spectra(sums.xx, change)).real.sum(-2) / sums.windows
        residual = self.solution.residual
        return float(
            torch.maximum(
                ratio(beyond.sum(-1), residual.sum(-1)).log1p(), ratio(beyond, residual).log1p().mean(-1)
            ).max()
        )

    def distance(self, h: Tensor, refit: bool) -> float:
        """The RMS difference between the two predictions, over the RMS of the closed form's."""
        g_xx, reference = self.protection[refit].total.xx, self.closed_form[refit]
        sizes = [(w.conj() * implied_cross_spectra(g_xx, w)).real.sum() for w in (h - reference, reference)]
        return float(ratio(*sizes).clamp(min=0).sqrt())


class TransferTraining(Training):
    def __init__(
        self,
        model: Denoiser,
        filters: list[Filter],
        problems: list[Problem],
        make_model: ModelMaker,
        options: FitOptions,
    ) -> None:
        analytic = options.trainer.start == "analytic"
        super().__init__(options.trainer, 1e-4 if analytic else 0.1, epochs=200)
        # In a list, the model is no submodule: its weights are written from ours, not trained.
        self._model = [model]
        self.closed_forms, self.make_model = [replace(own, problem=None) for own in filters], make_model
        self.fit_options = replace(options, template=None, veto="none", transients="auto")
        self.tasks = [_Task(problem, options, model.features.inputs) for problem in problems]
        self.weights = nn.ParameterList([task.start(analytic) for task in self.tasks])
        self.density = None
        if options.template is not None:
            self.density = signal_density(checked_template(options.template), model.framing).to(model.device)
        self.progress["refit_from"] = None

    @property
    def refitting(self) -> bool:
        return self.progress["refit_from"] is not None

    def annealing(self, step: int) -> float:
        if self.refitting:
            return max(0.3, 0.01 / self.learning_rate) * DECAY_PER_STEP ** max(0, step - self.progress["refit_from"])
        return DECAY_PER_STEP**step

    def _loss(self, rank: int = 0, processes: int = 1) -> Tensor:
        """Over this process's bins, with the others' residuals as constants."""
        residuals, raws = [], []
        for task, weights in zip(self.tasks, self.weights, strict=True):
            spectra = task.whitened[self.refitting]
            mine = ..., slice(rank, None, processes)
            xx, xy, yy = (part[mine].to(self.device) for part in spectra.parts[:3])
            share = CrossSpectra(xx, xy, yy, spectra.windows)
            residual = torch.zeros_like(spectra.yy, device=self.device)
            residual[mine] = trained_residual_power(share, weights[..., rank::processes, :], self.refitting)
            if processes > 1:
                whole = self.trainer.strategy.reduce(residual.detach().clone(), reduce_op="sum")
                residual = whole + processes * (residual - residual.detach())
            power = task.size[:, 0].to(self.device) ** 2
            residuals.append(residual * power)
            raws.append(spectra.yy.to(self.device) * power)
        density = None if self.density is None else self.density.to(self.device)
        return residual_loss(torch.cat(residuals), torch.cat(raws), density)

    def training_step(self, batch: Tensor, index: int) -> Tensor:
        # Scaled so that each bin's gradient is of order one, whatever the number of bins.
        return self._loss(*batch.tolist()) * sum(task.size.numel() for task in self.tasks)

    def validation_metrics(self, estimates: list[Tensor]) -> dict[str, float]:
        model = self._model[0]
        folds = [task.validation for task in self.tasks]
        residual = torch.cat([residual_power(fold, h) / fold.windows for fold, h in zip(folds, estimates, strict=True)])
        raw = torch.cat([fold.yy / fold.windows for fold in folds])
        scale = model.target_scale[[target for task in self.tasks for target in task.targets]]
        return figures_of_merit(residual, raw, scale, model.framing, self.density)

    def _distance(self, estimates: list[Tensor]) -> dict[str, float]:
        distances = [task.distance(h, self.refitting) for task, h in zip(self.tasks, estimates, strict=True)]
        return {"distance_from_closed_form": sum(distances) / len(distances)}

    @torch.no_grad()
    def _measure(self) -> None:
        estimates = [t.protected(w, self.refitting) for t, w in zip(self.tasks, self.weights, strict=True)]
        metrics = {"loss/train": float(self._loss())} | self._distance(estimates)
        self.record(metrics | self.validation_metrics(estimates))

    def on_fit_start(self) -> None:
        if not self.progress["history"]:
            estimates = [t.protected(w, False) for t, w in zip(self.tasks, self.weights, strict=True)]
            self.record_start(self.validation_metrics(estimates) | self._distance(estimates))

    def validation_step(self, batch: Any, index: int) -> None:
        self._measure()

    @torch.no_grad()
    def fitted(self) -> Trained:
        filters, gaps, length = list(self.closed_forms), [], self._model[0].framing.length
        for task, weights in zip(self.tasks, self.weights, strict=True):
            h = task.protected(weights, self.refitting)
            gaps.append(task.gap(h, self.refitting))
            response = response_of(h, task.auto, task.delays, length, self.fit_options)
            for target, own, residual in zip(task.targets, response, task.expected_residual(h), strict=True):
                taps = filters[target].support.taps(own, length)
                filters[target] = replace(filters[target], taps=taps, residual=residual)
        ending, warnings = convergence(max(gaps), self)
        references = {
            "closed_form": self.validation_metrics([task.closed_form[False] for task in self.tasks]),
            "raw": self.validation_metrics([0 * task.closed_form[False] for task in self.tasks]),
        }
        finish = {"finish": "smoothed" if self.fit_options.is_validated or self.fit_options.ridge else "none"}
        finish["refit_from"] = self.progress["refit_from"]
        return filters, self.summary() | references | finish | ending, warnings

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["filter"] = filter_bytes(self.make_model(*self.fitted()[:2]))


class StopThenRefit(EarlyStopping):
    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if module.refitting:
            epochs = (trainer.global_step - module.progress["refit_from"]) // STEPS_PER_EPOCH
            losses = [entry["loss/train"] for entry in module.progress["history"][-min(epochs, 3) :]]
            done = epochs >= REFIT_EPOCHS or (epochs >= 3 and max(losses) - min(losses) < REFIT_SETTLED)
            module.progress["finished"] = trainer.should_stop = done
            return
        super().on_validation_end(trainer, module)
        if trainer.should_stop:
            trainer.should_stop = False
            module.progress["refit_from"] = trainer.global_step
            for optimizer in trainer.optimizers:
                optimizer.state.clear()


def train_transfer(
    model: Denoiser, filters: list[Filter], problems: list[Problem], make_model: ModelMaker, options: FitOptions
) -> tuple[*Trained, Logger | None]:
    """Train each problem's weights. ``filters`` are their closed forms by target, and ``model`` holds those."""
    with torch.no_grad():
        module = TransferTraining(model, filters, problems, make_model, options)
    stopping = StopThenRefit(
        MONITORED, min_delta=1e-4, patience=options.trainer.patience, check_on_train_epoch_end=False
    )
    logger = train(module, SpectraData(), stopping, model.device, options)
    return *module.fitted(), logger
