"""Whether rounding in single precision would limit a fit."""

from torchdenoise.solvers.closed_form import Problem
from torchdenoise.spectral.cross_spectra import auto_spectra
from torchdenoise.spectral.solve import Factor

# Sensors that all see a line repeat each other there, and dropping one in so few bins costs nothing.
LINES_SHARE = 0.02
SAMPLED_BINS = 2048


class TooCoarse(Exception):
    """The fit is to be made again in double precision."""


def check_precision(problem: Problem, inputs: int, tolerance: float) -> None:
    """Raises where what is left of a target, or what is new in a sensor, comes near the rounding error."""
    folds = problem.folds
    is_deep = (problem.solution.residual * folds.windows.sum() < tolerance * folds.yy.sum(0)).any()
    g_xx = folds.xx[:, :inputs, :inputs, :: max(1, folds.xx.shape[-1] // SAMPLED_BINS)].sum(0)
    dropped = (Factor.of(g_xx, 2 * tolerance).inverse_pivots == 0) & (auto_spectra(g_xx) > 0)
    if is_deep or dropped.any(0).double().mean() > LINES_SHARE:
        raise TooCoarse
