"""A feature module of the user's own, and how far it reaches in time."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from torchdenoise.components import Component, built, name_of
from torchdenoise.errors import InputError, whole_number
from torchdenoise.nn.network import Filtering, Network

# A module of the user's is tried on so many samples, to see how many features it makes and how far it looks.
TRIAL_SAMPLES = 2**13
# A change in its output below this share of the largest is rounding error.
ROUNDING = 1e-5


class OwnBranch(Network):
    """A copy of the user's ``module``, which maps ``[batch, input, samples]`` to ``[batch, output, samples]``.

    The module may return fewer samples, as a convolution without padding does. They are then the central ones.
    """

    def __init__(self, module: nn.Module, outputs: int, reach: int, lookahead: int) -> None:
        super().__init__()
        self.module, self.outputs, self.reach, self._lookahead = module.eval(), outputs, reach, lookahead

    @property
    def lookahead(self) -> int:
        return self._lookahead

    @classmethod
    @torch.no_grad()
    def of(cls, branch: Component | None, inputs: int, fs: float) -> OwnBranch:
        """Build the module, and find its outputs and its reach by changing one sample of a trial input."""
        module = own_module(branch, inputs, fs).eval()
        stated = getattr(module, "reach", None)
        whole_number(f"{name_of(module)}.reach", stated, 0, 2**20, optional=True)
        samples = max(TRIAL_SAMPLES, 8 * (stated or 0))
        x = torch.randn(8, inputs, samples, generator=torch.Generator().manual_seed(0))
        before = _checked_output(module, x)
        trimmed = (samples - before.shape[-1]) // 2
        # Each row is kicked with another size and sign, so that a rectifier that is off in one is on in another.
        x[..., samples // 2] += 5 * x[..., 0]
        change = (_checked_output(module, x) - before).abs().amax((0, 1))
        lags = (change > ROUNDING * change.max()).nonzero()[:, 0] + trimmed - samples // 2
        lookahead, memory = (max(0, -int(lags.min())), max(0, int(lags.max()))) if len(lags) else (0, 0)
        found = max(lookahead, memory)
        if found > (samples // 4 if stated is None else stated):
            raise InputError(
                f"One sample of a sensor changes the output of the branch {name_of(module)} {found} samples away, so "
                "data could not be cleaned in pieces. Give the module an attribute 'reach', in samples, that covers "
                "this, and use no layer that acts on the whole length."
            )
        trimmed_ahead = samples - before.shape[-1] - trimmed
        reach = max(found, trimmed_ahead, stated or 0)
        # A module whose weights start at zero shows nothing yet.
        return cls(module, before.shape[1], reach, lookahead if len(lags) else reach)

    def forward(self, x: Tensor, filtering: Filtering) -> Tensor:
        rows = _call(self.module, x.reshape(-1, *x.shape[-2:]))
        samples = x.shape[-1] - 2 * self.reach
        first = self.reach - (x.shape[-1] - rows.shape[-1]) // 2
        return rows[..., first : first + samples].reshape(*x.shape[:-2], self.outputs, samples).to(x.dtype)


def own_module(branch: Component | None, inputs: int, fs: float) -> nn.Module:
    """Return a copy of a module, or the one that a class or a function makes for so many ``inputs``."""
    module = built("branch", branch, inputs=inputs, in_channels=inputs, fs=fs)
    if not isinstance(module, nn.Module):
        raise InputError(f"The branch {name_of(branch)} is no torch.nn.Module. Pass a module, or a class of one.")
    return copy.deepcopy(module)


def _call(module: nn.Module, x: Tensor) -> Tensor:
    """Call a module in the precision of its weights, or in single precision if it has none."""
    types = (tensor.dtype for tensor in (*module.parameters(), *module.buffers()) if tensor.is_floating_point())
    output: Tensor = module(x.to(next(types, torch.float32)))
    return output


def _checked_output(module: nn.Module, x: Tensor) -> Tensor:
    wanted = f"It must map [batch, {x.shape[1]} sensors, samples] to [batch, features, samples] at the same rate."
    try:
        output = _call(module, x)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The branch {name_of(module)} fails on a trial input: {error}. {wanted}") from error
    shape = tuple(getattr(output, "shape", ()))
    if len(shape) != 3 or shape[0] != len(x) or not 3 * x.shape[-1] / 4 <= shape[-1] <= x.shape[-1]:
        raise InputError(f"The branch {name_of(module)} makes the shape {shape} of {tuple(x.shape)}. {wanted}")
    return output
