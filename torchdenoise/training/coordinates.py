"""The coordinates in which an optimiser moves a model's parameters.

Sensors repeat each other, and their spectra span many decades, so a plain step in the weights is far too large in one
direction and far too small in another. Gradients are taken of the model's own parameters, and the steps are made in
coordinates in which the loss curves alike in all directions. Only the features' spectra and the residual's power set
those, never the cross-spectra of features and target.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdenoise.spectral.framing import ratio

# The penalty empties a coordinate that is not so many statistical errors from zero.
THRESHOLD = 2.0
# Its pull is halved for one of so many errors, so that a clear coupling keeps its size.
CLEAR = 2.0
# Within this share of an error it is smooth, so that any optimiser can settle.
SMOOTH = 0.25


@dataclass(frozen=True)
class Survey:
    """The training data of some targets, as the model leaves them now. Spectra are means over windows.

    Attributes:
        g_xx: The features' cross-spectra. Summed spectra have had their delays already, and samples have not.
        residual: The power that is left, ``[target, frequency]``.
        shares: The slope of the loss against the logarithm of that power.
        windows: How many windows all the training data have.
    """

    g_xx: Tensor
    residual: Tensor
    shares: Tensor
    windows: float

    @property
    def weights(self) -> Tensor:
        """Near here, the loss is the sum of the residual power times these."""
        return ratio(self.shares, self.residual)

    def of_targets(self, rows: list[int]) -> Survey:
        return Survey(self.g_xx, self.residual[rows], self.shares[rows], self.windows)


class Coordinates:
    """Gives some ``rows`` of one of the model's parameters from the values ``free``, which the optimiser moves.

    Attributes:
        is_whitened: Whether the gradient of ``free`` is the distance to the minimum, once it is ``rescaled``.
    """

    free: Tensor
    is_whitened = False

    def __init__(self, parameter: Tensor, rows: Any = ...) -> None:
        self.parameter, self.rows = parameter, rows

    def values(self) -> Tensor:
        """Return the parameter's rows, differentiable in ``free``."""
        raise NotImplementedError

    def state(self) -> Tensor | None:
        """Return what a resumed training needs beside the parameter."""
        return self.free.detach().clone()

    def restore(self, state: Tensor) -> None:
        self.free.detach().copy_(state)

    def penalty(self) -> Tensor | float:
        return 0.0

    def after_step(self, rate: float) -> None:
        """Act on ``free`` after a step of Adam at this learning rate."""


class Increments(Coordinates):
    """Coordinates for the transfer functions, which are measured anew for each epoch, and then start at zero.

    A step of 1 predicts as much power as the residual still has, so the steps get finer as the noise falls.

    Args:
        is_searching: Whether the optimiser searches along its direction, and so needs the loss's true gradient.
    """

    is_whitened = True

    def __init__(self, parameter: Tensor, rows: list[int], is_regularized: bool, is_searching: bool) -> None:
        super().__init__(parameter, rows)
        self.is_regularized, self.is_searching = is_regularized, is_searching

    def begin_epoch(self, survey: Survey, is_early: bool) -> None:
        """Measure the units. While it ``is_early`` in the training, the weights may still change by much."""
        raise NotImplementedError

    def _start_from(self, position: Tensor, curvature: Tensor, error: Tensor | float) -> None:
        """Take the present ``position``, near which the loss is ``curvature`` times the square of the distance."""
        self._origin = self.parameter.detach()[self.rows].clone()
        self._position, self._curvature, self._error = position, curvature, error
        self._inverse = ratio(torch.ones_like(curvature), 2 * curvature)
        self.free.detach().zero_()

    @property
    def step(self) -> Tensor:
        """How far the coordinates have moved in this epoch."""
        return self.free * self._inverse.sqrt() if self.is_searching else self.free

    def rescale_gradient(self) -> None:
        if self.free.grad is not None and not self.is_searching:
            self._bound(self.free.grad.mul_(self._inverse))

    def _bound(self, step: Tensor) -> None:
        """No step can usefully predict more than the power that is left."""
        step.clamp_(-1, 1)

    def penalty(self) -> Tensor | float:
        """With ``t`` a coordinate in errors, its pull equals the loss's at ``THRESHOLD / (1 + t²/CLEAR²)`` errors."""
        if not self.is_regularized:
            return 0.0
        errors = (((self._position + self.step) / self._error).square().sum(-1, keepdim=True) + SMOOTH**2).sqrt()
        return (self._curvature * self._error**2 * (2 * THRESHOLD * CLEAR) * (errors / CLEAR).atan()).sum()
